"""Remainders whose curvature is zero, or too small to see, at most points."""

import pandas as pd
import pytest
import sympy as sp
from cases import A, M, X, Y, mu

import eifkit as ek
from eifkit import E, Variable

mu1, mu0 = mu.at({A: 1}), mu.at({A: 0})
tau = mu1 - mu0
OUTCOME = "Y given A, X"
BEST_RULE = E(mu0 + (tau + ek.sqrt(tau**2)) / 2)

CURVED = {
    "the best rule": BEST_RULE,
    "a sign times its argument": E(tau * (1 + tau / (tau**2) ** 0.5) / 2),
    "a fourth root": E((tau**4) ** 0.25),
    "a square multiplied out": E(ek.sqrt(mu1**2 - 2000 * mu1 + 10**6)),
    "a kink in one arm": E(ek.sqrt((A * mu1) ** 2)),
    "a steep step": E(mu0 + tau * (1 + sp.tanh(10**6 * tau.expr)) / 2),
    "a far step": E(mu1 + 1 / (1 + ek.exp(140 - mu1))),
    "a tiny square": E(mu1 + mu1**2 / 10**60),
    "a kink in the data": E(mu1 + (X - 1000 + ek.sqrt((X - 1000) ** 2)) * mu1**2),
    "two oblique thresholds": E(mu1 + (X + M > 1000) * (X - M > 1000) * mu1**2),
}


@pytest.mark.parametrize("name", CURVED)
def test_the_propensity_does_not_protect_a_function_of_the_regression(name):
    result = ek.remainder(CURVED[name])
    assert (OUTCOME, OUTCOME) in result.pairs
    assert all(OUTCOME in names for names in result.robust_sets)
    assert ek.verify(CURVED[name], robust=[A], laws=1).status == "failed"


@pytest.mark.parametrize("name", ["the best rule", "a far step"])
def test_the_formula_is_exact_on_both_sides_and_the_outcome_model_is_enough(name):
    assert ek.verify(CURVED[name], ek.remainder(CURVED[name]), laws=1)
    assert ek.verify(CURVED[name], robust=[Y], laws=1)


def test_the_rate_at_a_kink_is_not_promised():
    text = str(ek.remainder(BEST_RULE))
    assert "are enough" not in text
    assert "margin condition" in text
    assert "kink" not in str(ek.remainder(E(ek.sqrt(E(Y**2, given=[X]) - E(Y, given=[X]) ** 2))))


def test_a_kink_in_an_overall_mean_keeps_double_robustness():
    assert ek.remainder(ek.sqrt(E(tau) ** 2)).pairs == (("A given X", OUTCOME),)


def test_a_steep_step_is_seen_where_no_finite_law_is_small_enough():
    many = [Variable(f"X{i}") for i in range(10)]
    arm = E(Y, given=[A, *many]).at({A: 1})
    pairs = ek.remainder(E(arm + sp.tanh(10**6 * arm.expr))).pairs
    assert sorted(len(set(names)) for names in pairs) == [1, 2]
    assert all(len(names) == 2 for names in pairs)


def test_exact_values_far_out():
    table = pd.DataFrame({"Y": [-5000, 1], "mass": [1, 3]})
    assert ek.exact(E(1 / (1 + ek.exp(-(10**6) * Y))), table).value == pytest.approx(0.75)
    with pytest.raises(ek.EifkitError, match="rounding hides"):
        ek.exact(E(ek.exp(-Y) + Y) - E(ek.exp(-Y)), table)
