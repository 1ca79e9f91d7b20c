"""The verifier rejects every altered influence function that an independent judge finds different."""

import pytest
import sympy as sp
from cases import CASES, A, Y
from entries import ENTRIES, SMOOTHED, WITH_DENSITIES, estimands_of
from mutants import MUTATIONS, Mutant, awkward_estimand, differs, outcome

import eifkit as ek


@pytest.mark.parametrize(("seed", "name"), list(enumerate(sorted(set(ENTRIES) - SMOOTHED - WITH_DENSITIES))))
def test_a_mutant_of_each_catalog_entry_is_refuted(seed, name):
    estimand = next(iter(estimands_of(name).values()))
    is_different, report = outcome(estimand, MUTATIONS[seed % len(MUTATIONS)], seed)
    assert (is_different, report.status) == (True, "failed")


@pytest.mark.parametrize("seed", range(8))
def test_a_mutant_of_a_random_estimand_passes_only_if_it_is_the_same_function(seed):
    estimand, points = awkward_estimand(seed, depth=1)
    is_different, report = outcome(estimand, MUTATIONS[seed // 2 % len(MUTATIONS)], seed, points)
    assert report.status == "failed" if is_different else report


def test_the_judge_tells_a_rewriting_from_a_change():
    score, arm = ek.eif(CASES["ate"]).expr, A.expr
    assert not differs(score, Mutant(score + (arm**2 - arm) * Y.expr), tries=3)
    assert differs(score, Mutant(score + arm * Y.expr / sp.Integer(10) ** 60))
