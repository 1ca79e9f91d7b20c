"""What cancels is neither fitted, nor stabilised, nor warned of."""

import numpy as np
import pandas as pd
import pytest
from cases import A, X, Y, mu
from claims import assert_exact_and_minimal
from scipy.special import expit

import eifkit as ek
from eifkit import E, P, Variable

tau = mu.at({A: 1}) - mu.at({A: 0})
PROPENSITIES = {
    "a probability": P(A, given=[X]).at({A: 1}),
    "a complement": 1 - P(A, given=[X]).at({A: 0}),
    "a mean": E(A, given=[X]),
    "the mean of an indicator": E(ek.indicator(A, 1), given=[X]),
}


@pytest.fixture(scope="module")
def separated():
    """Most people have almost no chance of one arm."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    a = rng.binomial(1, expit(5 * x))
    return pd.DataFrame({"X": x, "A": a, "Y": a + x + rng.normal(size=1500)})


@pytest.mark.parametrize("name", PROPENSITIES)
def test_no_weight_is_left_however_the_propensity_is_written(name, separated):
    pi = PROPENSITIES[name]
    psi = E((2 * pi * mu.at({A: 1}) + (1 - pi) * mu.at({A: 0})) / (1 + pi))
    assert ek.fit(psi, separated, folds=1).weights.empty


def test_options_for_weights_leave_such_an_estimate_alone(separated):
    psi = ek.catalog.overlap_effect("A", "Y", "X")
    plain = ek.fit(psi, separated, folds=1)
    for options in {"stabilise": "capped"}, {"stabilise": "hajek"}, {"clip": 0.1}:
        assert ek.fit(psi, separated, folds=1, **options).estimate == pytest.approx(plain.estimate, abs=1e-12)
    assert not ek.plan(psi, separated, riesz=ek.models.GLM()).nuisance.str.contains("weight").any()


def test_a_weight_that_does_not_cancel_is_still_warned_of(separated):
    pi = PROPENSITIES["a mean"]
    with pytest.warns(UserWarning, match=r"1\(A = 0\) / p\(A = 0 \| X\)"):
        result = ek.fit(E(pi * tau) / E(pi), separated, folds=1)
    assert len(result.weights) == 1


@pytest.mark.parametrize("cancelled", ["A", "B"])
def test_what_is_left_of_a_weight_averages_one(cancelled):
    B, L = Variable("B", levels=(0, 1)), Variable("L")
    chances = {"A": 1 - P(A, given=[X]).at({A: 0}), "B": 1 - P(B, given=[L, A, X]).at({B: 0, A: 1})}
    inner = E(Y, given=[B, L, A, X]).at({B: 1, A: 1}) * (chances["B"] if cancelled == "B" else 1)
    psi = E(E(inner, given=[A, X]).at({A: 1}) * (chances["A"] if cancelled == "A" else 1))
    frame = pd.DataFrame(np.random.default_rng(1).integers(2, size=(1200, 5)), columns=[*"XALBY"])
    result = ek.fit(psi, frame, ek.models.Saturated(), folds=1, stabilise="hajek")
    assert result.weights["mean"].to_numpy() == pytest.approx(1)
    assert not any(f"p({cancelled} = 1" in name for name in result.weights.index)
    exact = ek.exact(psi, frame.assign(mass=1))
    assert result.influence.to_numpy() == pytest.approx(exact.influence.to_numpy())


@pytest.mark.parametrize(
    ("estimand", "steps"),
    [
        (E((tau - E(tau)) ** 2), 3),
        (E((Y - mu) * E(X)), 2),
        (E(E(Y, given=[X]) * (P(A, given=[X]).at({A: 0}) + E(A, given=[X]) - 1) + X), 3),
    ],
    ids=["linearity", "the tower", "a sum to one"],
)
def test_a_term_that_vanishes_is_dropped(estimand, steps):
    assert len(ek.eif(estimand).steps()) == steps
    assert ek.verify(estimand, laws=1)
    assert_exact_and_minimal(estimand)


def test_the_chance_of_matching_another_variable_is_no_propensity():
    B = Variable("B", levels=(0, 1))
    agreeing = E(ek.indicator(A, B), given=[B, X]).at({B: 1})
    assert ek.verify(E(agreeing * E(Y, given=[A, B, X]).at({A: 1, B: 1})), laws=1)
