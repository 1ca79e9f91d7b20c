"""Columns that cannot play the part that the estimand gives them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eifkit.estimate.data.table import Reading, Table
from eifkit.estimate.data.uses import covariate_columns, statements
from eifkit.estimate.findings import Finding, caution
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import FEW_ROWS
from eifkit.estimate.planning.plans import Plan


def constant_outcomes(fit: Fit) -> Iterator[Finding]:
    for name, value in constant_columns(fit.plan).items():
        yield caution(
            f"The outcome {name} is {value!r} in every row, so the data show no effect on it and no error. "
            "Check that it is the right column, and how it is coded."
        )


def constant_columns(plan: Plan) -> dict[str, object]:
    """The outcomes that have one value, with that value."""
    outcomes = {
        statement.outcome for estimand in plan.estimands.values() for statement in statements(estimand)
    }
    found: dict[str, object] = {}
    for table in dict.fromkeys(score.binding.table for score in plan.scores):
        for name in sorted(outcome.columns[0] for outcome in outcomes if outcome is not None):
            if name in table.columns and not np.ptp(values := table.observed(name)):
                found[name] = table.columns[name].label(values[0])
    return found


def identifiers(fit: Fit) -> Iterator[Finding]:
    """A covariate that names its rows adjusts for nothing, and one that fixes the treatment leaves no overlap."""
    plan = fit.plan
    if plan.sample.size < FEW_ROWS:
        return
    treatments = [slot.columns[0] for slot in plan.treatments if slot.nature == "discrete"]
    for name in covariate_columns(list(plan.estimands.values())):
        reading = plan.table.readings[name]
        if name == plan.sample.cluster_column and name not in plan.factors:
            yield caution(
                f"The covariate {name} names the clusters, and is read as a number, so the models give it one slope. "
                "Give its column the dtype 'category' to adjust for each cluster, or leave it out."
            )
        elif fault := _names_rows(reading) or _fixes_a_treatment(reading, treatments, plan.table):
            yield caution(
                f"The covariate {name} {fault}. Leave it out of the covariates, or merge its levels. If it groups "
                "rows that depend on each other, give it as cluster=."
            )


def _names_rows(reading: Reading) -> str | None:
    levels, values = reading.column.levels, reading.values
    if levels is not None:
        is_identifier = 2 * len(levels) > len(values)
        return (
            f"has {len(levels):,} levels in {len(values):,} rows, as an identifier would"
            if is_identifier
            else None
        )
    first = values[:200]
    if (first % 1).any() or len(np.unique(first)) < len(first) or (values % 1).any():
        return None
    steps = np.diff(np.sort(values))
    # Distinct whole numbers may be measurements, but not if they also fill their range, or follow the rows' order.
    if steps.all() and (steps.mean() < 2 or (np.diff(values) > 0).all()):
        return "has another whole number in every row, as an identifier would"
    return None


def _fixes_a_treatment(reading: Reading, treatments: list[str], table: Table) -> str | None:
    if reading.column.levels is None or len(reading.column.levels) < 2:
        return None
    level = np.searchsorted(reading.column.levels, reading.values)
    sizes = np.bincount(level)
    for name in treatments:
        arms = (table.values[name] == arm for arm in table.columns[name].levels or ())
        shares = (np.mean((np.bincount(level, rows) == sizes)[level[rows]]) for rows in arms)
        if all(share > 0.5 for share in shares):
            return f"has most rows in levels that hold one arm of {name} only, so the arms cannot be compared there"
    return None
