"""Jumps and indicators of one value are refused however they are written, and their neighbours are not."""

import pytest
import sympy as sp
from cases import A, X, Y, mu

import eifkit as ek
from eifkit import E, P, Variable

D, T = Variable("D", kind="continuous"), Variable("T", kind="continuous")
tau, pi = mu.at({A: 1}) - mu.at({A: 0}), P(A, given=[X]).at({A: 1})
WEIGHT = Y / P(D, given=[X])


def size(x):
    return ek.sqrt(x**2)


ONE_VALUE = {
    "indicator": ek.indicator(D, 1) * WEIGHT,
    "no weight": ek.indicator(D, 1) * Y,
    "a function": ek.indicator(D**2, 2) * WEIGHT,
    "another variable": ek.indicator(D, T) * WEIGHT,
    "Eq": sp.Piecewise((WEIGHT.expr, sp.Eq(D, 1)), (0, True)),
    "delta": sp.KroneckerDelta(D, 1) * WEIGHT,
    "a product": (D <= 1) * (D >= 1) * WEIGHT,
    "a difference": (D <= 1) * WEIGHT - (D < 1) * WEIGHT + Y,
    "a complement": WEIGHT - (D < 1) * WEIGHT - (D > 1) * WEIGHT + Y,
    "two scales": (ek.log(D) <= 0) * (3 * D >= 3) * WEIGHT,
    "an irrational value": (ek.log(D) <= 1) * (D >= sp.E) * WEIGHT,
    "a square": ((D - 1000) ** 2 <= 0) * WEIGHT,
    "a distance": (size(D - 1) <= 0) * WEIGHT,
    "across a mean": (D <= 1) * E((D >= 1) * WEIGHT, given=[D, X]),
    "in a rule": mu.at({A: (D <= 1) * (D >= 1)}),
}


@pytest.mark.parametrize("name", ONE_VALUE)
def test_one_value_of_a_continuous_variable_is_refused(name):
    for derive in (ek.eif, ek.remainder, ek.verify):
        with pytest.raises(ek.EifkitError, match="picks out one value of"):
            derive(E(ONE_VALUE[name]))


@pytest.mark.parametrize(
    "function",
    [
        (D <= 1 + 1e-12) * (D >= 1) * WEIGHT,
        (D < 1) * D + (D > 1),
        (D < 1) * Y - (D > 1) * Y,
        (D <= 1) * D + (D >= 1) * (2 - D),
        (D <= 1) * E(D >= 1),
        (D <= T) * (D >= 0),
        ek.indicator(Y, 0) * D,
    ],
    ids=range(7),
)
def test_intervals_and_values_with_mass_are_not(function):
    assert ek.eif(E(function)).expr != 0


JUMPS = {
    "a sign": tau / size(tau),
    "by abs": abs(tau) / tau,
    "by a maximum": ek.maximum(pi - 0.1, 0) / (pi - 0.1) * Y,
    "by a minimum": tau / (tau - 2 * ek.minimum(tau, 0)),
    "a rule's cost": (1 + (tau**2) ** -0.5 * tau) / 2 * X,
    "trimming": tau * (1 + (pi - 0.1) / size(pi - 0.1)) / 2,
    "multiplied out": (pi - 0.1) / ek.sqrt(pi**2 - 0.2 * pi + 0.01),
    "on the log scale": (ek.log(pi) + 3) / size(ek.log(pi) + 3),
    "in one arm": tau / ek.sqrt(tau**2 + A),
    "tiny": tau + tau / size(tau) / 10**40,
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_in_a_mean_or_a_density_is_refused(name):
    with pytest.raises(ek.EifkitError, match="jumps"):
        ek.eif(E(JUMPS[name]))


def test_a_jump_in_a_parameter_is_refused():
    theta = ek.Parameter()
    with pytest.raises(ek.EifkitError, match="jumps"):
        ek.eif(ek.root(E((Y - theta) / size(Y - theta)), theta, (-9, 9)))


@pytest.mark.parametrize(
    "function",
    [
        size(tau),
        tau * (1 + tau / size(tau)),
        Y / size(Y) * tau,
        tau / ek.sqrt(tau**2 + 1e-30),
        pi / size(pi) * Y,
    ],
    ids=range(5),
)
def test_a_kink_without_a_jump_has_an_influence_function(function):
    assert ek.verify(E(function), laws=1)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: sp.Abs(x),
        lambda x: sp.Max(x, 0),
        lambda x: sp.Min(x, 0),
        lambda x: sp.sign(x),
        lambda x: sp.Heaviside(x),
        lambda x: sp.Piecewise((x, x > 0), (0, True)),
        lambda x: tau * (tau > 0),
    ],
)
def test_other_ways_to_write_a_kink_are_refused(write):
    with pytest.raises(ek.EifkitError, match=r"not in the language|compare data only"):
        ek.eif(E(write(tau.expr)))
