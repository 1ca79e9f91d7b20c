"""Columns, links, kinks and copies, against sums by hand on small laws."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import A, X, Y, mu, table
from scipy.special import expit, logit

import eifkit as ek
from eifkit import E, P, Variable

W = Variable("W", columns=["age", "site"])
CELLS = pd.DataFrame(
    {
        "age": [20, 30, 30, 70],
        "site": ["n", "n", "s", "s"],
        "Y": [1, -2, 4, 4],
        "X": [0, 2, 1, 3],
        "mass": [1, 2, 3, 4],
    }
)
mass, age, y, x = CELLS.mass.to_numpy() / 10, CELLS.age.to_numpy(), CELLS.Y.to_numpy(), CELLS.X.to_numpy()
other = Y.copy()
mu1, mu0 = mu.at({A: 1}), mu.at({A: 0})
BEST = E(ek.maximum(mu1, mu0))

BY_HAND = {
    "a column": (E(W["age"] * Y), mass @ (age * y)),
    "a column of text": (E(ek.indicator(W["site"], "s") * (W["age"] < 50)), 0.3),
    "expit": (E(ek.expit(Y - E(Y))), mass @ expit(y - mass @ y)),
    "logit": (ek.logit(E(Y > 0)), logit(0.8)),
    "three options": (E(ek.minimum(Y, X, E(X))), mass @ np.minimum(np.minimum(y, x), mass @ x)),
    "abs": (E(abs(Y - E(Y))), mass @ np.abs(y - mass @ y)),
    "two draws": (E(E(abs(Y - other), over=[other])), mass @ np.abs(y[:, None] - y) @ mass),
    "both at once": (E(Y * other), (mass @ y) ** 2),
    "three draws": (E(Y * other * other.copy()), (mass @ y) ** 3),
    "copies share a row": (E(other * X.copy()), mass @ (x * y)),
    "and not the first": (E(other * X), (mass @ x) * (mass @ y)),
    "a copy of a block": (E(W.copy()["age"] > W["age"]), mass @ (age[:, None] > age) @ mass),
    "a copy of a column": (E(W["age"].copy() * Y), (mass @ age) * (mass @ y)),
    "the mass of a copy": (E(P(other) * Y), (0.1**2 + 0.2**2 + 0.7**2) * (mass @ y)),
    "given the original": (E(E(Y - other, given=[Y]) ** 2), mass @ (y - mass @ y) ** 2),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_the_value_is_the_sum_by_hand(name):
    estimand, value = BY_HAND[name]
    assert ek.exact(pickle.loads(pickle.dumps(estimand)), CELLS).value == pytest.approx(value, abs=1e-12)


def test_each_row_is_drawn_given_its_own_copy_of_a_condition():
    nested = E(E(other < Y, over=[other], given=[A]).at({A: 0}), given=[A]).at({A: 1})
    at_once = E(other < Y, given=[A, A.copy()]).at({A: 1, A.copy(): 0})
    assert ek.exact(at_once, table("ate")).value == ek.exact(nested, table("ate")).value
    assert ek.remainder(at_once).pairs == ()


def test_the_textbook_function_of_the_best_rule_is_proved_and_the_other_rule_is_refuted():
    def under(rule):
        weight = (rule * A + (1 - rule) * (1 - A)) / P(A, given=[X])
        return weight * (Y - mu) + rule * mu1 + (1 - rule) * mu0 - BEST

    assert ek.verify(BEST, under(mu1 > mu0), laws=1).status == "proved"
    assert ek.verify(BEST, under(mu1 > mu0 + 1), laws=1).status == "failed"


def test_the_remainder_has_the_wrong_side_and_both_print_the_margin_condition():
    result = ek.remainder(BEST)
    assert "(1(μ̂(1, X) > μ̂(0, X)) - 1(μ(1, X) > μ(0, X)))" in str(result)
    assert list(result.robust_sets) == [{"Y given A, X"}]
    for printed in (result, ek.eif(BEST)):
        assert "δ is μ(1, X) - μ(0, X)" in str(printed) and "margin condition" in str(printed)


def test_a_kink_in_the_data_needs_no_margin_and_one_in_an_overall_mean_stays_robust():
    assert "kink" not in str(ek.eif(E(E(ek.maximum(Y, 0), given=[A, X]).at({A: 1}))))
    assert ek.remainder(abs(E(mu1 - mu0))).pairs == (("A given X", "Y given A, X"),)


def test_a_tie_has_a_value_and_no_influence_unless_both_sides_move_alike():
    tied = pd.DataFrame({"X": 0, "A": [0, 0, 1, 1], "Y": [0, 2, -1, 3], "mass": 1})
    assert ek.exact(BEST, tied).value == 1
    with pytest.raises(ek.EifkitError, match="tie"):
        ek.exact(BEST, tied).influence  # noqa: B018
    np.testing.assert_allclose(ek.exact(E(abs(A * mu1)), tied).influence, [-0.5, -0.5, -1.5, 2.5])


def test_a_counterexample_gives_each_column_of_a_block():
    estimand = E(W["age"] * Y)
    found = ek.verify(estimand, W["site"] * Y - E(W["site"] * Y)).counterexample
    np.testing.assert_allclose(ek.exact(estimand, found).influence, found["derivative"], atol=1e-9)


def test_the_textbook_function_of_a_shortfall_is_accepted():
    cut = ek.quantile(E(Y), Y, 0.8)
    shortfall = E(Y * (cut < Y)) / 0.2
    assert ek.verify(shortfall, cut + ek.maximum(Y - cut, 0) / 0.2 - shortfall, laws=1)
    assert ek.verify(shortfall, Y * (cut < Y) / 0.2 - shortfall, laws=1).status == "failed"


D = Variable("D", kind="continuous")
a, b = ek.Parameter("a"), ek.Parameter("b")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: W["height"], "no column 'height'"),
        (lambda: W + 1, r"W\['age'\]"),
        (lambda: E(Y, given=[W["age"]]), "Variable of its own"),
        (lambda: ek.maximum([Y, X]), "two or more"),
        (lambda: ek.eif(E(mu1 > mu0)), "use ek.maximum"),
        (lambda: mu.at({A: mu1 > mu0}), "ek.maximum"),
        (lambda: ek.eif(E(E(Y, given=[D]).at({D: ek.minimum(D + 1, 9)}))), "a cap or a floor"),
        (lambda: ek.eif(E(Y * other, over=[Y])), "function of Y'"),
        (lambda: ek.root([E(Y - a - b)], [a, b]), "one moment for each"),
        (lambda: ek.root([E(Y - a - b), E(X)], [a, b]), "holds no parameter"),
        (lambda: ek.root(E(Y - a - b), a), "solved for"),
        (lambda: ek.root([E(Y - a), E(X - a)], [a, ek.Parameter("a")]), "one name"),
        (lambda: ek.root([E(Y - a), E(X - b)], [a, b], (0, 1)), "between= is for one"),
        (lambda: ek.root([E(Y - a), E(X - b)], [a, b], start=0), "one finite number for each"),
        (lambda: ek.exact(ek.root([E(Y - a - b), E(X - a - b)], [a, b])[0], CELLS), "do not decide"),
        (lambda: ek.exact(ek.quantile(E(Y), Y, E(X)), CELLS), "not between 0 and 1"),
    ],
)
def test_refusals_name_the_cause(attempt, message):
    with pytest.raises(ek.EifkitError, match=message):
        attempt()
