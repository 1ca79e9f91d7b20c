"""What can go wrong with a model that was handed its draws."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from eifkit.derive.core.follow_up import FollowUp
from eifkit.estimate.checks.misfit import MOST_ROWS
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.planning.blocks import lies_within
from eifkit.estimate.planning.plans import MANY_LEVELS
from eifkit.models.protocol import Law, traits_of

#: With this many parameters for each row, residuals in the sample understate a standard error by 5%.
MOST_PARAMETERS = 0.1
#: With fewer draws than this, the 2.5% and 97.5% points of the draws lie well inside the posterior's.
FEWEST_DRAWS = 40
#: The standard errors by which an arm's mean residual must miss zero. A tight prior explains a few.
MISCODED = 4.0


def given_draws(fit: Fit) -> Iterator[Finding]:
    """What follows from a model's not being fitted here."""
    plan, laws = fit.plan, fit.trained.originals[0]
    for task in plan.tasks:
        if not traits_of(task.model).given_draws:
            continue
        name = task.prepared.description
        text = (
            f"{name} is not fitted here: its draws keep what they learned from any row, held out or dropped."
        )
        if fit.trained.used.folds.any():
            text += " They are the same in every fold, so it is not cross-fitted."
        if np.ptp(plan.sample.weights):
            text += " The sampling weights apply to the averages over rows, and not to its draws."
        yield note(text)
        yield from _few_draws(fit, task)
        yield from _absorbed_noise(fit, task)
        if isinstance(task.node, FollowUp):
            continue
        yield from _miscoded_arms(task, laws[task])
        if (
            plan.options.recipe.is_debiased
            and (share := _parameters_per_row(task, laws[task])) > MOST_PARAMETERS
        ):
            yield caution(
                f"{name} has about {share:.2g} effective parameters for each row of {task.column}. If its draws "
                "have seen these rows, its residuals are too small and the interval may be too narrow. Let it be "
                'sampled here, without posterior=, and cross-fitted by method="one-step".'
            )


def _few_draws(fit: Fit, task: Task) -> Iterator[Finding]:
    count = traits_of(task.model).given_draws
    if fit.plan.options.recipe.keeps_draws and count < FEWEST_DRAWS:
        yield caution(
            f"{task.prepared.description} has too few draws for an interval, which will be too narrow. Give "
            f"{FEWEST_DRAWS} or more, on the first axis of each array."
        )


def _absorbed_noise(fit: Fit, task: Task) -> Iterator[Finding]:
    """An effect for each group takes up that group's noise, and the residuals then show none of it."""
    if fit.plan.options.recipe.keeps_draws:
        return
    values = task.table.values
    for group, treatment in product(task.factors, task.treatments):
        is_grouping = (
            group != treatment and MANY_LEVELS <= len(np.unique(values[group])) <= task.table.size / 2
        )
        if is_grouping and lies_within(values[group], values[treatment]):
            yield caution(
                f"{treatment} is the same within each level of {group}. If {task.prepared.description} has an effect "
                "for each level, its residuals hide their noise, and the interval is far too narrow. Use "
                'method="posterior".'
            )


def _miscoded_arms(task: Task, law: Law) -> Iterator[Finding]:
    """Text reaches a model as codes, which need not be those that it was fitted with."""
    for name in task.treatments:
        if (labels := task.table.columns[name].labels) is None:
            continue
        observed, means = _observed_and_drawn(task, law)
        arms = pd.Series(observed - means.mean(axis=0)).groupby(
            task.table.values[name][task.rows][:MOST_ROWS]
        )
        if (arms.mean().abs() > MISCODED * arms.sem()).any():
            codes = ", ".join(f"{label!r} as {code}" for code, label in enumerate(labels))
            yield caution(
                f"{task.prepared.description} misses the mean of {task.column} in an arm of {name} by far. It is "
                f"handed {codes}. Check that it was fitted with those codes, or recode the column."
            )


def _observed_and_drawn(task: Task, law: Law) -> tuple[np.ndarray, np.ndarray]:
    """The response in some rows, and its mean there under some of the draws."""
    assert task.column is not None
    rows = {name: task.table.values[name][task.rows][:MOST_ROWS] for name in (*task.predictors, task.column)}
    observed = rows.pop(task.column)
    return observed, np.asarray(law.select(slice(0, None, max(1, law.draws // 64))).mean(rows))


def _parameters_per_row(task: Task, law: Law) -> float:
    """The posterior variance of a row's mean over that of its residual, which for least squares is p / n."""
    observed, means = _observed_and_drawn(task, law)
    with np.errstate(all="ignore"):
        return means.var(axis=0).mean() / np.mean((observed - means) ** 2)
