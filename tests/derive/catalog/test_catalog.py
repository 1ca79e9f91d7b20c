"""Every catalog entry, through one table of properties. A new entry is tested by being listed."""

import random

import numpy as np
import pandas as pd
import pytest
from claims import assert_exact_and_minimal
from entries import ENTRIES, SMOOTHED, WITH_DENSITIES, estimands_of

import eifkit as ek
from eifkit.derive.core.walks import settings, variables
from eifkit.derive.finite.arithmetic import agree
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.language import plain


def estimands(names):
    for name in names:
        for label, estimand in estimands_of(name).items():
            yield pytest.param(estimand, id=label)


every_estimand = pytest.mark.parametrize("estimand", list(estimands(ENTRIES)))
every_differentiable = pytest.mark.parametrize(
    "estimand", list(estimands(name for name in ENTRIES if name not in SMOOTHED))
)


def test_every_entry_is_listed():
    assert sorted(ENTRIES) == sorted(ek.catalog.__all__)


@pytest.mark.parametrize("estimand", list(estimands(sorted(set(ENTRIES) - SMOOTHED - WITH_DENSITIES))))
def test_influence_has_mean_zero(estimand):
    score = ek.eif(estimand).expr
    law = next(generic_laws([estimand.expr], random.Random(1), estimand.expr))
    mean = sum(mass * law.evaluate(score, law.row(cell)) for cell, mass in law.masses.items())
    assert agree(mean, 0)


@every_differentiable
def test_influence_is_the_exact_derivative(estimand):
    assert ek.verify(estimand, laws=1)


@every_estimand
def test_remainder_is_exact_and_of_second_order_with_minimal_robust_sets(estimand):
    remainder = assert_exact_and_minimal(estimand)
    assert all(len(pair) >= 2 for pair in remainder.pairs)


@pytest.mark.filterwarnings("ignore:The estimand inverts")
@pytest.mark.parametrize(
    "estimand",
    list(
        estimands(
            name
            for name in ENTRIES
            if name not in {*SMOOTHED, *WITH_DENSITIES, "quantile_effect", "median_survival"}
        )
    ),
)
@pytest.mark.filterwarnings("ignore:'share' divides by")
@pytest.mark.filterwarnings("ignore:.* is near a kink")
def test_saturated_fit_is_the_plug_in(estimand):
    slots = variables(estimand.expr)
    levels = {
        slot: [plain(v) for v in slot.levels or settings(estimand.expr).get(slot, ()) if v.is_Atom]
        for slot in slots
    }
    supports = {slot.columns[0]: values if values[1:] else [0, 1] for slot, values in levels.items()}
    cells = pd.MultiIndex.from_product(supports.values(), names=supports).to_frame(index=False)
    rng = np.random.default_rng(0)
    cells["mass"] = 2 + rng.multinomial(600 - 2 * len(cells), rng.dirichlet(np.full(len(cells), 3)))
    result = ek.fit(estimand, cells.loc[cells.index.repeat(cells.mass)], ek.models.Saturated(), folds=1)
    assert result.estimate == pytest.approx(ek.exact(estimand, cells).value, abs=1e-9)
