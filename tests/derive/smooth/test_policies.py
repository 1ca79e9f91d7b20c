"""Policies and derivatives, checked on laws with densities."""

import random

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from claims import assert_exact_and_minimal

import eifkit as ek
from eifkit import E, EifkitError, P, Variable

D, D2 = Variable("D", kind="continuous"), Variable("D2", kind="continuous")
X, Y, M, L = Variable("X"), Variable("Y"), Variable("M"), Variable("L", levels=(0, 1))
mu, f = E(Y, given=[D, X]), P(D, given=X)

POLICIES = {
    "shift": D + 0.5,
    "scaling": 0.8 * D,
    "reflection": 1 - 2 * D,
    "piecewise": D + 0.5 * (D <= 0.5),
    "two thresholds": D * (D <= 0) + 2 * D * (D > 0) * (D <= 1) + (D + 1) * (D > 1),
    "far from zero": D - 10 * (D > 40),
    "square": D**2,
    "root": ek.sqrt(D),
    "by a covariate": D * ek.exp(X) + (D <= X),
}
ESTIMANDS = {name: E(mu.at({D: policy})) for name, policy in POLICIES.items()} | {
    "derivative": E(mu.diff(D)),
    "weighted derivative": E(mu.diff(D) * ek.exp(-(D**2))),
    "second derivative": E(mu.diff(D).diff(D)),
    "squared derivative": E(mu.diff(D) ** 2),
    "derivative after a policy": E(mu.diff(D).at({D: 2 * D + 1})),
    "derivative of a nested mean": E(E(E(Y, given=[M, D, X]), given=[D, X]).diff(D)),
    "density at a policy": E(f.at({D: D + 1})),
    "two doses at once": E(E(Y, given=[D, D2]).at({D: D + 1, D2: D2 + D / 2})),
    "quantile": ek.quantile(E(mu.at({D: D + 0.5})), Y, 0.5),
}


def periods(count):
    doses = [Variable(f"D{t}", kind="continuous") for t in range(count)]
    history = [v for t, dose in enumerate(doses) for v in (Variable(f"L{t}", levels=(0, 1)), dose)]
    mean = Y
    for t in reversed(range(count)):
        mean = E(mean, given=history[: 2 * t + 2]).at({doses[t]: doses[t] + 0.3 * (doses[t] <= 1)})
    return E(mean)


def random_estimand(seed):
    rng = random.Random(seed)
    function = rng.choice(
        [mu, E(Y**2, given=[D]), E(E(Y, given=[L, D, X]), given=[D, X]), mu * P(L, given=D)]
    )
    for _ in range(2):
        function = rng.choice([function, function * mu, mu + sp.tanh(function), function + D * X * mu])
    policy = rng.choice([D + X, 1.5 * D - 1, D + 0.5 * (D <= X), D / 2 * (D > 0) + D * (D <= 0)])
    return E(rng.choice([function.at({D: policy}), function.diff(D), function.diff(D) + mu.at({D: policy})]))


@pytest.mark.parametrize("name", ESTIMANDS)
def test_the_influence_function_and_the_remainder_hold_on_smooth_laws(name):
    assert ek.verify(ESTIMANDS[name], laws=1).status == "checked to 6 digits on 1 smooth law"
    assert_exact_and_minimal(ESTIMANDS[name])


@pytest.mark.parametrize("seed", range(8))
def test_random_expressions(seed):
    estimand = random_estimand(seed)
    assert ek.verify(estimand, laws=1, seed=seed)
    assert ek.verify(estimand, remainder=ek.remainder(estimand, form="regression"), laws=1, seed=seed)


@pytest.mark.parametrize("name", [*POLICIES, "derivative"])
def test_either_model_is_enough(name):
    assert set(ek.remainder(ESTIMANDS[name]).robust_sets) == {
        frozenset({"D given X"}),
        frozenset({"Y given D, X"}),
    }


def test_two_periods_hold_and_four_need_one_model_of_each():
    assert ek.verify(periods(2), laws=1)
    assert ek.verify(periods(2), remainder=ek.remainder(periods(2), form="regression"), laws=1)
    assert len(ek.remainder(periods(4), form="regression").robust_sets) == 2**4
    with pytest.raises(EifkitError, match="fewer periods"):
        ek.verify(periods(4))


def test_a_scaling_needs_its_jacobian():
    psi, ratio = ESTIMANDS["scaling"], f.at({D: D / 0.8}) / f
    assert ek.verify(psi, ratio / 0.8 * (Y - mu) + mu.at({D: 0.8 * D}) - psi)
    assert ek.verify(psi, ratio * (Y - mu) + mu.at({D: 0.8 * D}) - psi).status == "failed"


@pytest.mark.parametrize(
    ("name", "weight", "plug_in"),
    [
        ("shift", f.at({D: D + 0.5}) / f, mu.at({D: D + 0.5})),
        ("shift", 1.001 * f.at({D: D - 0.5}) / f, mu.at({D: D + 0.5})),
        ("piecewise", (D > 0.5) + (D <= 0.5) * f.at({D: D - 0.5}) / f, mu.at({D: POLICIES["piecewise"]})),
        ("far from zero", 1, mu.at({D: POLICIES["far from zero"]})),
        ("derivative", f.diff(D) / f, mu.diff(D)),
        ("derivative", -P(D).diff(D) / P(D), mu.diff(D)),
    ],
)
def test_a_wrong_weight_is_refuted(name, weight, plug_in):
    assert ek.verify(ESTIMANDS[name], weight * (Y - mu) + plug_in - ESTIMANDS[name]).status == "failed"


def test_a_wrong_remainder_is_refuted():
    ratio = f.at({D: D - 0.5}) / f
    product = E((ek.fitted(ratio) - ratio) * (ek.fitted(mu) - mu))
    assert ek.verify(ESTIMANDS["shift"], remainder=-product, laws=1)
    assert ek.verify(ESTIMANDS["shift"], remainder=product).status == "failed"


def test_a_quantile_is_verified_with_its_density():
    A = Variable("A", levels=(0, 1))
    theta = ek.quantile(E(E(Y, given=[A, X]).at({A: 1})), Y, 0.3)
    below = theta.solution >= Y
    cdf = E(below, given=[A, X]).at({A: 1})
    moment = A / P(A, given=X).at({A: 1}) * (below - cdf) + cdf - 0.3
    assert ek.verify(theta, -moment / E(P(Y, given=[A, X]).at({A: 1, Y: theta.solution})), laws=1)
    assert ek.verify(theta, -moment / P(Y).at({Y: theta.solution})).status == "failed"


def test_a_stated_density_gives_the_closed_form():
    table = pd.DataFrame({"D": [-1, 0, 0.5, 1], "X": [0, 1, 0, 1], "Y": [0, 1, 1, 0]})
    # The mean of Y is (2 + D) / 4, and that of D is 1 / 28.
    density = (1 - D**2) ** 2 * (2 + D * X) * (Y * (2 + D) + (1 - Y) * (2 - D))
    assert ek.exact(ESTIMANDS["derivative"], table, density).value == pytest.approx(1 / 4, abs=1e-9)
    scaled = ek.exact(ESTIMANDS["scaling"], table, density)
    assert scaled.value == pytest.approx(1 / 2 + 1 / 140, abs=1e-9)
    weight = 1.25 * (1 - 0.625**2) ** 2 / (1 - 0.5**2) ** 2
    assert scaled.influence[2] == pytest.approx(weight * 0.375 + 0.6 - scaled.value, abs=1e-9)
    slope = ek.exact(ESTIMANDS["derivative"], table, density).influence
    assert list(slope) == pytest.approx([np.nan, -0.25, 1, np.nan], nan_ok=True)
    with pytest.raises(EifkitError, match="does not fall to zero at D = -1"):
        _ = ek.exact(ESTIMANDS["derivative"], table, 2 + D * Y).influence
    with pytest.raises(EifkitError, match="leaves their range"):
        ek.exact(ESTIMANDS["shift"], table, density)
    with pytest.raises(EifkitError, match="negative"):
        ek.exact(ESTIMANDS["scaling"], table, D)


def test_a_table_serves_a_policy_that_stays_in_it():
    table = pd.DataFrame({"D": [0, 0, 1, 1], "Y": [0, 1, 0, 1], "mass": [3, 1, 1, 5]})
    found = ek.exact(E(E(Y, given=D).at({D: 1 - D})), table)
    assert found.value == pytest.approx(0.4 * 5 / 6 + 0.6 / 4)
    assert np.average(found.influence, weights=table.mass) == pytest.approx(0)
    with pytest.raises(EifkitError, match="density="):
        ek.exact(E(E(Y, given=D).diff(D)), table.assign(X=0))


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (E(mu.at({D: D * (D <= 2) + 2 * (D > 2)})), "makes an atom"),
        (E(E(Y, given=[D, L]).at({D: D * L})), "makes an atom"),
        (E(mu.at({D: D * (X > 0)})), "makes an atom"),
        (E(mu.at({D: D + ek.exp(D)})), "none in closed form"),
        (E(mu.at({D: X})), "not pathwise differentiable"),
        (E(mu.diff(D) * (D > 0)), "weight that steps"),
        (E(mu.diff(D).at({D: 1})), "derivative at one value"),
    ],
)
def test_what_has_no_influence_function_is_refused(estimand, message):
    with pytest.raises(EifkitError, match=message):
        ek.eif(estimand)


def test_only_a_free_continuous_variable_is_varied():
    with pytest.raises(EifkitError, match="L is discrete"):
        E(Y, given=L).diff(L)
    with pytest.raises(EifkitError, match="cannot vary M"):
        mu.diff(M)
