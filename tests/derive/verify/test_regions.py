"""Formulas that are wrong only far from the usual laws, and right ones that must still pass."""

import numpy as np
import pytest
import sympy as sp
from cases import A, M, X, Y, mu
from mutants import larger

import eifkit as ek
from eifkit import E, P, Variable, fitted

mu1, pi = mu.at({A: 1}), P(A, given=[X]).at({A: 1})
TREATED = E(mu1)
D = Variable("D", kind="continuous")


def at_least(x, floor):
    return ek.derive.language.lift(larger(sp.sympify(x), floor))


def positive(x):
    return at_least(x, 0)


def expit(x):
    return 1 / (1 + ek.exp(-x))


def aipw(weight=1 / pi, regression=mu1):
    return A * (Y - regression) * weight + regression - TREATED


def centred(function):
    return function - E(function)


#: Each with its derivative in mu1, by hand.
FAR_OUT = {
    "a step at 140": (expit(mu1 - 140), expit(mu1 - 140) * expit(140 - mu1)),
    "a step at 1e30": (sp.tanh(mu1 - 10**30), 1 - sp.tanh(mu1 - 10**30) ** 2),
    "a steep step": (expit(10**6 * (mu1 - 5)), 10**6 * expit(10**6 * (mu1 - 5)) * expit(10**6 * (5 - mu1))),
    "a narrow bump": (ek.exp(-100 * (mu1 - 140) ** 2), 200 * (140 - mu1) * ek.exp(-100 * (mu1 - 140) ** 2)),
    "a gentle slope": (ek.exp(mu1 / 10**60), ek.exp(mu1 / 10**60) / 10**60),
    "a kink at 1000": (positive(mu1 - 1000), positive(mu1 - 1000) / (mu1 - 1000)),
}


@pytest.mark.parametrize("name", FAR_OUT)
def test_a_term_that_is_negligible_on_usual_laws_is_still_checked(name):
    function, slope = FAR_OUT[name]
    estimand, own = TREATED + E(function), A / pi * (Y - mu1) * slope + function - E(function)
    assert ek.verify(estimand, aipw() + own, laws=1)
    assert ek.verify(estimand, aipw(), laws=1).status == "failed"


def test_zero_is_refuted_by_a_table_that_shows_it():
    estimand = E(expit(mu1 - 140))
    table = ek.verify(estimand, 0 * Y).counterexample
    assert table["derivative"].abs().max() > 1e-6
    np.testing.assert_allclose(table["derivative"], ek.exact(estimand, table).influence, atol=1e-12)


OWN = P(A, given=[X])
WRONG_SOMEWHERE = {
    "a floor of 0.01": aipw(1 / at_least(pi, 0.01)),
    "a floor of 1e-12": aipw(1 / at_least(pi, 1e-12)),
    "a floor in the arm that counts": aipw(1 / at_least(OWN, 0.001)),
    "a ceiling of 0.9999": aipw(-1 / at_least(-pi, -0.9999)),
    "a cap on the weight": aipw(-at_least(-1 / pi, -5000)),
    "a square multiplied out": aipw(2 / (pi + 0.01 + (pi**2 - 0.02 * pi + 0.0001) ** 0.5)),
    "a fourth root": aipw(2 / (pi + 0.01 + ((pi - 0.01) ** 4) ** 0.25)),
    "a smooth floor": aipw(1 / (pi**40 + sp.Rational(1, 100) ** 40) ** sp.Rational(1, 40)),
    "a soft floor": aipw(1 / (pi + ek.log(1 + ek.exp(10**4 * (0.001 - pi))) / 10**4)),
    "a clipped regression": aipw(regression=at_least(mu1, -(10**6))),
    "a clipped outcome": aipw() + centred(positive(Y - 10**6)),
    "a narrow window": aipw() + centred(positive(0.001 - ek.sqrt((mu1 - 1000) ** 2))),
    "two conditions at once": aipw() + centred(positive(0.001 - pi) * positive(mu1 - 140)),
    "two oblique thresholds": aipw() + centred((X + Y > 1000) * (X - Y > 1000)),
    "centred given another variable": aipw()
    + (beyond := ek.log(1 + (X + Y) ** 2) > 90)
    - E(beyond, given=[X]),
    "a step in the propensity": aipw() + centred(positive(1e-5 - pi) / (1e-5 - pi)),
    "two tails in one law": aipw() + E(positive(Y - 10**4), given=[X]) * E(positive(-(10**4) - Y), given=[X]),
    "a threshold at e^450": aipw() + centred(ek.log(1 + Y**2) > 900),
    "a kink of the cosine": aipw()
    + ek.sqrt(1 - sp.cos(pi / 10 - 0.0001))
    - sp.sqrt(2) * sp.sin(pi / 20 - 0.00005),
    "a tiny term beside a logarithm": aipw() + centred(ek.log(pi)) / 10**80,
    "a period of one tenth": aipw() + sp.sin(10 * sp.pi * Y.expr),
    "no value far out": aipw() + ek.log((1000 - mu1) ** 3) - 3 * ek.log(1000 - mu1),
}


@pytest.mark.parametrize("name", WRONG_SOMEWHERE)
def test_a_candidate_that_is_wrong_in_one_region_is_refuted(name):
    assert ek.verify(TREATED, WRONG_SOMEWHERE[name], laws=1).status == "failed"


@pytest.mark.parametrize(
    ("estimand", "candidate"),
    [
        (TREATED, aipw(1 / ek.sqrt(pi**2))),
        (TREATED, aipw(regression=positive(mu1 - 1000) - positive(1000 - mu1) + 1000)),
        (E(ek.log(Y)), centred(ek.log(ek.sqrt(Y**2)))),
        (E(Y * (Y > 5)), centred((Y > 5) * (ek.sqrt((Y - 1) ** 2) + 1) * (Y**2 > -1))),
        (E(Y) - E(E(Y, given=[X])), 0),
    ],
    ids=range(5),
)
def test_a_right_candidate_passes_whatever_its_kinks(estimand, candidate):
    assert ek.verify(estimand, candidate, laws=2)


def test_a_region_that_no_law_reaches_leaves_the_claim_undecided():
    # A density can exceed 5, but not on a finite law.
    report = ek.verify(E(D), centred(D) + centred(positive(P(D) - 5)), laws=1)
    assert not report
    assert (report.status, report.problems, report.counterexample) == ("undecided", (), None)
    assert "(D) - 5 is positive" in report.untested[0]
    assert "checked" not in str(report).lower()


def test_laws_on_which_the_derivative_vanishes_decide_nothing():
    assert ek.verify(E(positive(P(D) - 5)), 0, laws=1).status == "undecided"
    assert ek.verify(E(ek.indicator(Y**2, 2)), 0, laws=1).status == "undecided"


PRODUCT = (fitted(mu1) - mu1) * (fitted(pi) - pi)
TEXTBOOK = E(PRODUCT / fitted(pi))


@pytest.mark.parametrize(
    "claim",
    [
        E(PRODUCT / at_least(fitted(pi), 1e-4)),
        E(PRODUCT / fitted(pi) * (X <= 10**6)),
        TEXTBOOK + E(positive(fitted(mu1) - 1000)),
        TEXTBOOK + E(expit(mu1 - 300)),
        TEXTBOOK + E(ek.log(pi)) / 10**80,
    ],
    ids=range(5),
)
def test_a_remainder_that_is_wrong_in_one_region_is_refuted(claim):
    assert ek.verify(TREATED, remainder=claim, laws=1).status == "failed"


def test_a_term_in_an_error_that_is_held_at_zero_is_not_called_checked():
    share = P(A).at({A: 1})
    assert ek.verify(TREATED, remainder=TEXTBOOK + 7 * (fitted(share) - share), laws=1).status == "undecided"
    assert ek.verify(TREATED, remainder=TEXTBOOK + (fitted(E(M)) - E(M)) ** 2, laws=1).status == "undecided"
