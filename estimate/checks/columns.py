"""Columns that cannot play the part that the estimand gives them."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np

from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import Density, Equals, Slot
from eifkit.derive.core.walks import definitions, parts_under
from eifkit.estimate.checks.misfit import checked_rows
from eifkit.estimate.data.table import Reading, Table
from eifkit.estimate.data.uses import columns_of, covariate_columns, statements
from eifkit.estimate.findings import Finding, caution
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import FEW_ROWS
from eifkit.estimate.planning.blocks import is_balanced
from eifkit.estimate.planning.plans import Plan
from eifkit.models.protocol import traits_of

#: With fewer rows than this in a level, a row has over 5% of the say in its own fit.
FEW_IN_LEVEL = 20


def constant_outcomes(fit: Fit) -> Iterator[Finding]:
    for name, value in constant_columns(fit.plan).items():
        yield caution(
            f"The outcome {name} is {value!r} in every row, so the data show no effect on it and no error. "
            "Check that it is the right column, and how it is coded."
        )


def ratios_of_codes(fit: Fit) -> Iterator[Finding]:
    """A difference is the same for the codes 1 and 2 as for 0 and 1, and a ratio is not."""
    ratios = [estimand for estimand in fit.plan.estimands.values() if estimand._is_ratio]
    for name in columns_of(filter(None, (own.outcome for ratio in ratios for own in statements(ratio)))):
        column = fit.plan.table.columns[name]
        if (
            column.labels is None
            and column.levels is not None
            and len(column.levels) == 2
            and column.levels[0]
        ):
            low, high = column.levels
            yield caution(
                f"The outcome {name} is only ever {low:g} or {high:g}, so a ratio of its means is not a ratio of "
                "risks. Recode it as 1 for the event and otherwise 0."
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
    treatments = _discrete_treatments(plan)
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


def products_with_a_treatment(fit: Fit) -> Iterator[Finding]:
    """Such a column keeps its value when the treatment is set, so the models answer another question."""
    plan, rows = fit.plan, checked_rows(fit.plan.sample)
    treatments = _discrete_treatments(plan)
    for treatment, name in product(treatments, covariate_columns(list(plan.estimands.values()))):
        values, arms = plan.table.values[name][rows], plan.table.values[treatment][rows]
        if plan.table.columns[name].levels is not None or values.all():
            continue
        for arm in (arms == level for level in plan.table.columns[treatment].levels or ()):
            if (
                min(arm.sum(), (~arm).sum()) >= FEW_ROWS
                and not values[arm].any()
                and np.mean(values[~arm] != 0) > 0.5
            ):
                yield caution(
                    f"The covariate {name} is zero throughout one arm of {treatment}, as a product with the "
                    "treatment would be. It stays as it is when the treatment is set, so the estimate is wrong. "
                    "Leave it out, and put the product in the model."
                )


def overfitted_levels(fit: Fit) -> Iterator[Finding]:
    """A propensity that has seen a row leans towards that row's arm, which shrinks its weight and so the variance."""
    plan = fit.plan
    if fit.inference.kind != "eif" or fit.trained.points.folds.any():
        return
    treatments = columns_of(plan.treatments)
    for name, values in plan.thin_factors(FEW_IN_LEVEL).items():
        if treatments and name not in treatments and not is_balanced(plan, values):
            yield caution(
                f"The levels of {name} have a few rows each, and without folds each row helps to fit its own. The "
                'standard error is then too small. Cross-fit with folds=5, or use variance="sandwich".'
            )


def overfitted_columns(fit: Fit) -> Iterator[Finding]:
    """A model with nearly as many columns as rows leaves residuals in its own rows that are far too small."""
    plan = fit.plan
    if fit.inference.kind not in ("eif", "sandwich") or fit.trained.points.folds.any():
        return
    learned = (task for task in plan.tasks if not traits_of(task.model).fixed)
    # A formula may use only a few of the predictors.
    widths = [len(task.predictors) for task in learned if not traits_of(task.model).names_predictors]
    widest, rows = max(widths, default=0), plan.sample.size
    if rows >= FEW_ROWS and 2 * widest > rows:
        yield caution(
            f"A model has {widest:,} predictors for {rows:,} rows, and without folds each row helps to fit itself. "
            'The standard error is then too small. Cross-fit, with method="one-step" and folds=5.'
        )


def point_indicators(fit: Fit) -> Iterator[Finding]:
    """An undeclared column of fractions is read as continuous, so one value of it has a density and no mass."""
    for score in fit.plan.scores:
        table = score.binding.table
        densities = {node.over[0].variable for node in definitions(score.mean) if isinstance(node, Density)}
        # The code of an event has checks of its own, and a study need have no censoring.
        events = {node.event for node in definitions(score.mean) if isinstance(node, FollowUp)}
        for indicator in parts_under(Equals, score.mean):
            slot, value = indicator.args
            if type(indicator) is not Equals or not (isinstance(slot, Slot) and value.is_number):
                continue
            name = slot.columns[0]
            if table.columns[name].levels is not None or slot in events:
                continue
            values = table.observed(name)
            if not (values == float(value)).any():
                yield caution(f"No row has {name} = {float(value):g}, so its indicator is zero throughout.")
            elif slot.variable in densities and (values % 1).any():
                yield caution(
                    f"{name} is read as continuous, so its model gives a density, where 1({name} = {float(value):g}) "
                    f"calls for a probability. Declare it with Variable({name!r}, kind='discrete')."
                )


def _discrete_treatments(plan: Plan) -> list[str]:
    return [slot.columns[0] for slot in plan.treatments if slot.nature == "discrete"]


def _names_rows(reading: Reading) -> str | None:
    levels, values = reading.column.levels, reading.values
    if levels is not None:
        if 2 * len(levels) > len(values):
            return f"has {len(levels):,} levels in {len(values):,} rows, as an identifier would"
        return None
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
    for name in (name for name in treatments if np.ptp(table.values[name])):
        arms = (table.values[name] == arm for arm in table.columns[name].levels or ())
        shares = (np.mean((np.bincount(level, rows) == sizes)[level[rows]]) for rows in arms)
        if all(share > 0.5 for share in shares):
            return f"has most rows in levels that hold one arm of {name} only, so the arms cannot be compared there"
    return None
