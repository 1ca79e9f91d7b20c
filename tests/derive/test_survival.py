"""The calculus of a time to an event."""

import pickle

import numpy as np
import pandas as pd
import pytest
from claims import assert_exact_and_minimal
from timed_studies import FUNCTIONS, A, D, T, X, reference

import eifkit as ek
from eifkit import E, P, indicator

FEW, CODE, LEVEL = (
    ek.Variable("T", levels=(1, 2)),
    ek.Variable("D", levels=(0, 1)),
    ek.Variable("X", levels=(0, 1)),
)
S = ek.survival(FEW, CODE, given=[A, LEVEL], at=2)
EFFECT = S.at({A: 1}) - S.at({A: 0})
M = ek.Variable("M", levels=(0, 1))
DOSE = ek.Variable("Z", kind="continuous")
COMPOSED = {
    "on the treated": E(EFFECT, given=A).at({A: 1}),
    "a rule": E(S.at({A: LEVEL})),
    "no covariates": ek.survival(FEW, CODE, at=2),
    "one arm": ek.restricted_mean(FEW, CODE, given=A, at=2).at({A: 1}),
    "mediation": E(ek.survival(FEW, CODE, given=[M, A], at=2).at({A: 1}), given=A).at({A: 0}),
    "heterogeneity": E(EFFECT**2),
    "a policy": E(ek.survival(FEW, CODE, given=DOSE, at=2).at({DOSE: DOSE + 1})),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_reference_values_and_influence_functions(name):
    estimand, table, value = reference(name)
    exact = ek.exact(estimand, table)
    assert exact.value == pytest.approx(value, abs=1e-12)
    np.testing.assert_allclose(exact.influence, table["eif"], atol=1e-12)


def test_the_robust_sets_with_any_times_and_causes():
    estimand = E(ek.incidence(T, D, given=[A, LEVEL], at=2).at({A: 1}))
    event, censoring = (f"{which} hazard of T given A, X" for which in ("event", "censoring"))
    assert set(ek.remainder(estimand).robust_sets) == {
        frozenset([event]),
        frozenset([censoring, "A given X"]),
    }
    assert ek.verify(estimand, robust="event hazard", laws=1)
    assert ek.verify(estimand, robust=["censoring hazard", A], laws=1)
    assert not ek.verify(estimand, robust="censoring hazard", laws=1)
    assert not ek.verify(estimand, robust=A, laws=1)


@pytest.mark.parametrize("name", COMPOSED)
def test_it_composes(name):
    assert ek.verify(COMPOSED[name], laws=1)
    assert_exact_and_minimal(COMPOSED[name])


def test_the_textbook_formula_is_the_derived_one_only_if_events_come_before_censoring():
    def mean(event):
        return E(event, given=[A, LEVEL]).at({A: 1})

    def candidate(first_censoring):
        hazards = {k: mean(indicator(FEW, k) * CODE) / mean(k - 1 < FEW) for k in (1, 2)}
        first, second = (indicator(FEW, k) * CODE - (k - 1 < FEW) * hazards[k] for k in (1, 2))
        martingale = (1 - hazards[2]) * first + second / (1 - first_censoring)
        weight = indicator(A, 1) / P(A, given=LEVEL).at({A: 1})
        return -weight * martingale + S.at({A: 1}) - E(S.at({A: 1}))

    censored = mean(indicator(FEW, 1) * (1 - CODE))
    assert ek.verify(E(S.at({A: 1})), candidate(censored / (censored + mean(FEW > 1))), laws=1)
    assert not ek.verify(E(S.at({A: 1})), candidate(censored), laws=1)


def test_it_prints_with_one_sum():
    influence = ek.eif(E(ek.survival(T, D, given=[A, X], at=120).at({A: 1})))
    assert str(influence).count("Σ") == influence.latex().count(r"\sum") == 1
    assert {nuisance.name for nuisance in influence.nuisances} == {"S", "h", "G", "π"}
    assert pickle.loads(pickle.dumps(influence.expr)) == influence.expr


def test_a_finite_law_must_reach_the_horizon_unless_all_have_had_events():
    table = pd.DataFrame({"T": [1, 2], "D": [1, 0], "mass": 1})
    with pytest.raises(ek.EifkitError, match="past the end of follow-up"):
        ek.exact(ek.survival(T, D, at=3), table)
    assert ek.exact(ek.restricted_mean(T, D, at=3), table.assign(D=1)).value == 1.5


def test_a_median_that_is_not_reached_has_no_value():
    table = pd.DataFrame({"A": 1, "T": [1, 2, 3], "D": [1, 1, 0], "mass": [1, 1, 3]})
    medians = ek.catalog.median_survival("A", "T", "D", q=[0.3, 0.5])
    assert ek.exact(medians["treated", 0.3], table).value == 2
    with pytest.raises(ek.EifkitError, match="never reaches"):
        ek.exact(medians["treated", 0.5], table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ek.survival(T, D, at=-1), "cannot be negative"),
        (lambda: ek.survival(T, D, at=[1, 2]), "survival_curves"),
        (lambda: ek.survival(T, T, at=1), "both the time and the event"),
        (lambda: ek.survival(T, D, given=T, at=1), "both averaged over and conditioned on"),
        (lambda: ek.survival(T, ek.Variable("D", levels=("dead", "lost")), at=1), "0 where censored"),
        (lambda: ek.incidence(T, D, at=1, cause=0), "0 is censoring"),
        (lambda: ek.incidence(T, CODE, at=1, cause=2), "not among the levels"),
        (lambda: ek.quantile(E(FUNCTIONS["restricted_mean"]), T, 0.5), "median_survival"),
        (lambda: ek.eif(E(ek.eif(E(S)) ** 2)), "not the hazards"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ek.EifkitError, match=message):
        make()
