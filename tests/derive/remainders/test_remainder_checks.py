import pytest
from cases import CASES, A, M, S, X, Y, mu, survivor

import eifkit as ek
from eifkit import E, P, Variable, fitted

ARM, CHANCE = mu.at({A: 1}), P(A, given=[X]).at({A: 1})
MEAN = E(ARM)
PRODUCT = (fitted(ARM) - ARM) * (fitted(CHANCE) - CHANCE)
TEXTBOOK = E(PRODUCT / fitted(CHANCE))


def test_the_textbook_remainder_is_accepted():
    assert ek.verify(MEAN, remainder=TEXTBOOK, laws=3).status == "checked exactly on 3 laws"


@pytest.mark.parametrize("candidate", [E(PRODUCT / CHANCE), E(PRODUCT), 0, TEXTBOOK * 1.000000001])
def test_a_wrong_remainder_is_refuted(candidate):
    assert not ek.verify(MEAN, remainder=candidate)


def test_a_counterexample_is_small_and_can_be_recomputed_by_hand():
    report = ek.verify(MEAN, remainder=-TEXTBOOK)
    assert "sign is reversed" in report.problems[1]
    table = report.counterexample
    assert len(table) == 8
    treated = table[table.A == 1]
    regression = table.X.map(dict(zip(treated.X, treated["μ̂(A, X)"], strict=True)))
    score = regression + table.A / table["π̂(A | X)"] * (table.Y - regression)
    remainder = score @ table.mass / table.mass.sum() - ek.exact(MEAN, table).value
    assert f"The remainder is {remainder:.6g}," in report.problems[0]


def test_the_estimate_of_a_scalar_may_take_any_value():
    variance, error = E((Y - E(Y)) ** 2), fitted(E(Y)) - E(Y)
    assert ek.verify(variance, remainder=error**2)
    assert "plug-in value" in ek.verify(variance, remainder=5 * error**2).problems[1]


def test_a_remainder_holds_in_its_own_form_only():
    by_regression = ek.remainder(CASES["mediation"], form="regression").expr
    assert ek.verify(CASES["mediation"], remainder=by_regression, form="regression", laws=1)
    assert not ek.verify(CASES["mediation"], remainder=by_regression, laws=1)


def test_a_derived_formula_with_divided_differences_can_be_passed_as_sympy():
    entropy = -E(ek.log(P(Y)))
    report = ek.verify(entropy, remainder=ek.remainder(entropy).expr, laws=3)
    assert report.status == "checked to 45 digits on 3 laws"
    assert ek.verify(entropy, remainder=E(ek.log(P(Y) / fitted(P(Y)))))


@pytest.mark.parametrize("right", [mu, Y, "Y", "Y given A, X", [P(A, given=[X])], [ARM, mu.at({A: 0})]])
def test_a_nuisance_can_be_named_in_several_ways(right):
    assert ek.verify(CASES["ate"], robust=right, laws=1)


@pytest.mark.parametrize("right", [[], [ARM], ["Y given A = 0, X"]])
def test_too_few_right_models_are_refuted(right):
    report = ek.verify(CASES["ate"], robust=right)
    assert not report
    assert "the estimator tends to" in report.problems[0]
    assert len(report.counterexample) == 8


def test_the_misprinted_sets_for_untreated_survivors_are_refuted():
    survival = P(S, given=[A, X]).at({A: 0})
    assert not ek.verify(survivor(0), robust=[survival])
    assert not ek.verify(survivor(0), robust=[Y])
    assert ek.verify(survivor(0), robust=[survival, Y])
    assert ek.verify(survivor(0), robust=[A])


def test_an_integral_is_not_a_nuisance_of_its_own():
    nested = E(E(Y, given=[A, M, X]).at({A: 1}), given=[A, X])
    assert ek.verify(CASES["mediation"], robust=[nested, Y], form="regression", laws=1)
    with pytest.raises(ek.EifkitError, match="not a modelled nuisance"):
        ek.verify(CASES["mediation"], robust=[nested, Y])


@pytest.mark.parametrize(
    ("claim", "message"),
    [
        ({"robust": ["propensity"]}, "Those are: A given X; Y given A, X"),
        ({"robust": [M]}, "not a modelled nuisance"),
        ({"robust": [P(A)]}, "not a modelled nuisance"),
        ({"robust": [mu.at({A: 1 - A})]}, "not by a rule"),
        ({"robust": [CHANCE]}, "whole law of A"),
        ({"robust": [fitted(mu) - mu]}, "not a modelled nuisance"),
        ({"robust": 3}, "not a modelled nuisance"),
        ({"robust": [mu], "laws": 0}, "laws"),
        ({"remainder": PRODUCT}, "function of X"),
        ({"remainder": "E[...]"}, "Expected an expression"),
        ({"remainder": E(Variable("X", levels=(0, 1)))}, "Two different variables are named X"),
    ],
)
def test_refusals_name_the_cause(claim, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.verify(MEAN, **claim)
