from fractions import Fraction

import numpy as np
import published
import pytest
import sympy as sp
from cases import CASES, A, M, X, Y, mu
from expressions import random_estimand

import eifkit as ek
from eifkit import E, P, Variable

ATE = CASES["ate"]
mu1, mu0, pi = mu.at({A: 1}), mu.at({A: 0}), P(A, given=[X]).at({A: 1})
TREATED = E(mu1)
RESIDUALS = A * (Y - mu1) / pi - (1 - A) * (Y - mu0) / (1 - pi)
AIPW = RESIDUALS + mu1 - mu0 - ATE
T = Variable("T", kind="continuous")


def assert_reproduces(estimand, report):
    """The table's derivative is what ek.exact finds, and its candidate is not."""
    table = report.counterexample
    influence = ek.exact(estimand, table).influence
    np.testing.assert_allclose(table["derivative"], influence, rtol=1e-9, atol=1e-12)
    assert not np.allclose(table["candidate"], influence, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("theorem", [published.shi, published.wei_zeta, published.wei_rho])
def test_a_misprint_is_rejected_and_its_correction_is_proved(theorem):
    estimand, printed = theorem(corrected=False)
    report = ek.verify(estimand, printed)
    assert not report
    assert "in Y's part of the score" in report.problems[0]
    assert len(report.counterexample) <= 16
    assert_reproduces(estimand, report)
    assert ek.verify(*theorem(corrected=True)).status == "proved"


@pytest.mark.parametrize("theorem", [published.wei_zeta, published.wei_rho])
def test_the_misprints_of_wei_are_wrong_in_the_reference_arm_too(theorem):
    assert not ek.verify(*theorem(corrected=False, a=0), laws=1)
    assert ek.verify(*theorem(corrected=True, a=0), laws=1)


def test_theorem_1_of_miles_is_proved():
    assert ek.verify(*published.miles()).status == "proved"


@pytest.mark.parametrize(
    "weight",
    [
        A,
        ek.indicator(A, 1),
        A > 0,
        sp.KroneckerDelta(A, 1),
        sp.Piecewise((0, sp.Eq(A, 0)), (1, True)),
        sp.Piecewise((1, sp.Gt(A, 0.5) & sp.Ne(A, 0)), (7, sp.Lt(A, 0) | sp.Ge(A, 2)), (0, True)),
    ],
    ids=str,
)
def test_every_way_to_write_an_arm_is_proved(weight):
    assert ek.verify(TREATED, weight * (Y - mu1) / pi + mu1 - TREATED, laws=1).status == "proved"


def test_status_says_how_much_is_known():
    assert str(ek.verify(ATE, AIPW)) == "Proved: the candidate is the efficient influence function."
    assert ek.verify(ATE).status == ek.verify(ATE, ek.eif(ATE)).status == "checked exactly on 4 laws"
    assert ek.verify(E(ek.exp(mu1)), laws=1).status == "checked to 45 digits on 1 law"
    # True, but by an identity that the normal form does not know.
    assert ek.verify(E(Y), Y - E(Y) + sp.sin(Y) ** 2 + sp.cos(Y) ** 2 - 1).status.startswith("checked to")
    assert ek.verify(ATE, ek.eif(TREATED)).status == "failed"


@pytest.mark.parametrize(
    ("candidate", "problems"),
    [
        (AIPW + ATE, ["merely uncentred: subtract the estimand"]),
        (AIPW + 1, ["merely uncentred: subtract its mean"]),
        (AIPW + Fraction(1, 10**60), ["not mean zero"]),
        (RESIDUALS, ["in X's part of the score, where p(X) changes"]),
        (AIPW + (A - pi) * X, ["in A's part of the score, where p(A | X) changes"]),
        (AIPW + RESIDUALS, ["in Y's part of the score, where p(Y | A, X) changes"]),
        (A * Y / pi - (1 - A) * Y / (1 - pi), ["not mean zero", "A's part"]),
        (AIPW + M - E(M, given=[A, X, Y]), ["depends on M, which the estimand does not involve"]),
    ],
)
def test_a_failure_says_what_went_wrong_and_nothing_else(candidate, problems):
    report = ek.verify(ATE, candidate)
    assert len(report.problems) == len(problems)
    assert all(part in problem for part, problem in zip(problems, report.problems, strict=True))
    assert ("merely" in str(report)) == ("part" not in str(report) and "depends" not in str(report))
    assert len(report.counterexample) <= 8


def test_a_candidate_that_is_uncentred_on_one_law_and_worse_on_another_is_not_called_merely_so():
    # sqrt(Y^2) is Y on positive laws only, and the constant hides nothing on the others.
    assert "merely" not in str(ek.verify(E(ek.log(X) * Y), ek.log(X) * ek.sqrt(Y**2)))


def mean_of(function):
    return function - E(function)


def truncated(event):
    estimand = E(event * T) / E(event)
    return estimand, 2 * event * (T - estimand) / E(event)


U, V = Variable("U", kind="discrete"), Variable("V", levels=(2, 5))
THIRD, OWN = E(Y, given=[U]).at({U: 1}), P(A, given=[X])
NEARLY_RIGHT = {
    "far threshold": (E(Y), mean_of(Y * (Y <= 1000))),
    "nearby thresholds": (E(Y <= 2), mean_of(Y <= 2.001)),
    "strict inequality": (E(Y <= 2), mean_of(Y < 2)),
    "curved threshold": (E(Y), mean_of(Y * (Y**2 <= 10**6))),
    "narrow window": (E(Y), mean_of(Y * ((Y - 300) ** 2 > 1))),
    "logarithmic threshold": (E(ek.log(Y)), mean_of(ek.log(Y) * (ek.log(Y) <= 10))),
    "threshold on a sum": (E(X + Y), mean_of((X + Y) * (X + Y <= 1000))),
    "tie of two variables": (E(X <= Y), mean_of(X < Y)),
    "one exceptional value": (E(Y), mean_of(Y + ek.indicator(Y, 77))),
    "variation beyond a threshold": truncated(T > 500),
    "variation between thresholds": truncated((T > 1) * (T < 1.01)),
    "positive values only": (E(Y), mean_of(ek.sqrt(Y**2))),
    "positive values beside a logarithm": (E(ek.log(X) * Y), mean_of(ek.log(X) * ek.sqrt(Y**2))),
    "three points only": (E(Y), mean_of(Y) * E(1 / P(Y)) / 3),
    "binary treatment only": (THIRD, U * (Y - THIRD) / E(U)),
    "binary outcome only": (E(Y**2), mean_of(Y)),
    "levels other than 0 and 1": (E(ek.indicator(V, 5)), mean_of(V)),
    "propensity clipped at 0.1": (
        ATE,
        (2 * A - 1) * (Y - mu) * 2 / (OWN + 0.1 + ek.sqrt((OWN - 0.1) ** 2)) + mu1 - mu0 - ATE,
    ),
    "independent covariate only": (TREATED, A * (Y - mu1) / E(A) + mu1 - TREATED),
    "an extra covariate": (TREATED, ek.eif(E(E(Y, given=[A, X, M]).at({A: 1})))),
}


@pytest.mark.parametrize("name", NEARLY_RIGHT)
def test_a_candidate_that_is_right_on_some_laws_only_fails(name):
    estimand, candidate = NEARLY_RIGHT[name]
    report = ek.verify(estimand, candidate)
    assert not report
    assert_reproduces(estimand, report)
    assert ("no declared levels" in str(report)) == (name == "binary treatment only")


@pytest.mark.parametrize("zero", [ek.log(Y**3) - 3 * ek.log(Y), (Y**2 + Y) / Y - Y - 1])
def test_a_candidate_that_is_undefined_where_the_estimand_is_defined_fails(zero):
    report = ek.verify(E(Y), Y - E(Y) + zero)
    assert "undefined" in report.problems[0]
    assert report.counterexample["candidate"].isna().any()
    assert ek.exact(E(Y), report.counterexample).influence.notna().all()


@pytest.mark.parametrize(
    "estimand",
    [
        E(ek.log(Y / (1 - Y)) * X),
        E(ek.log(Y - 100)),
        E(ek.sqrt(-Y)),
        E(1 / Y),
        E(E(Y, given=[U, X]).at({U: X > 3})),
        E(E(Y, given=[U, V]).at({U: V})),
        ek.catalog.ate("arm", "Y", ["u", "v"], contrast=("yes", "no")),
    ],
    ids=range(7),
)
def test_laws_are_found_where_the_estimand_has_a_value(estimand):
    assert ek.verify(estimand)
    assert_reproduces(estimand, ek.verify(estimand, 2 * ek.eif(estimand)))


def test_rounding_does_not_decide_a_tie():
    assert all(ek.verify(E(ek.sqrt(Y) <= k), mean_of(k * k >= Y), laws=1) for k in (2, 3, 5, 7))


@pytest.mark.parametrize("seed", range(12))
def test_the_counterexample_to_a_spoiled_random_function_reproduces(seed):
    estimand = random_estimand(seed, depth=3, smooth=False) + E(A * X)
    report = ek.verify(estimand, ek.eif(estimand) + mean_of(A * X), seed=seed)
    assert len(report.counterexample) <= 32
    assert_reproduces(estimand, report)


def test_a_column_named_as_the_table_names_its_own_is_kept():
    odd = Variable("candidate")
    assert list(ek.verify(E(odd), odd**2).counterexample) == ["candidate", "mass", "candidate_", "derivative"]


def test_one_seed_gives_one_report():
    assert str(ek.verify(ATE, RESIDUALS, seed=5)) == str(ek.verify(ATE, RESIDUALS, seed=np.int64(5)))


def test_remainders_and_robust_sets_are_checked_in_the_form_that_is_named():
    mediation = CASES["mediation"]
    derived = ek.remainder(mediation, form="regression")
    assert "regression form" in str(report := ek.verify(mediation, derived, laws=1))
    assert report
    bias = E((ek.fitted(pi) - pi) * (ek.fitted(mu1) - mu1) / ek.fitted(pi))
    assert ek.verify(TREATED, remainder=bias, laws=1)
    assert not ek.verify(TREATED, remainder=-bias, laws=1)
    assert ek.verify(TREATED, robust=[mu], laws=1)
    assert not ek.verify(TREATED, robust=[], laws=1)
    classifiers = [P(A, given=[X]), P(A, given=[M, X])]
    assert ek.verify(mediation, robust=classifiers, form="regression", laws=1)


MANY = [Variable(f"X{i}") for i in range(10)]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ek.verify(E(E(Y, given=[T]).at({T: 1})), Y), "not pathwise differentiable"),
        (lambda: ek.verify(mu, Y), "not an estimand"),
        (lambda: ek.verify(ATE, "Y - mu"), "Expected an expression"),
        (lambda: ek.verify(ek.catalog.ate("A", "Y", "X"), AIPW), "from the same Variables"),
        (lambda: ek.verify(ATE + ek.catalog.ate("B", "Y", ["X", "W"])), "on its own"),
        (lambda: ek.verify(ATE, ek.remainder(ATE), form="regression"), "is in the density form"),
        (lambda: ek.verify(ATE, E(ek.fitted(mu) - mu)), "as remainder="),
        (lambda: ek.verify(ATE, laws=0), "1 or more"),
        (lambda: ek.verify(ATE, seed="x"), "seed must be"),
        (lambda: ek.verify(ATE, form="other"), "form must be"),
        (lambda: ek.verify(ATE, AIPW, form="density"), "same in either form"),
        (lambda: ek.verify(ATE, AIPW, robust=[mu]), "one claim at a time"),
        (lambda: ek.verify(E(ek.log(-1 - Y**2))), "no value on any law"),
        (lambda: ek.verify(ek.sqrt(E(Y) - E(E(Y, given=[X])))), "no derivative"),
        (lambda: ek.verify(E(E(Y, given=MANY))), "over the limit"),
        (lambda: E(sp.Piecewise((Y, sp.Eq(A, 1)))), "cover every case"),
        (lambda: E(sp.Piecewise((Y, sp.Gt(mu, 0)), (0, True))), "compare data only"),
    ],
)
def test_refusals_name_the_cause(attempt, message):
    with pytest.raises(ek.EifkitError, match=message):
        attempt()
