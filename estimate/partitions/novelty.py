"""Rows that are unlike any that their models learned from: of another level, or beyond a covariate's range.

Every model may be wrong there, and all the folds alike, so the folds' differences do not show it.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eifkit.estimate.checks.misfit import MATERIAL
from eifkit.estimate.data.table import Table
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.partitions.sums import WIDTH, Scatter
from eifkit.estimate.planning.plans import Plan
from eifkit.models.design.factors import MOST_CATEGORIES
from eifkit.models.protocol import traits_of

#: The corrections of such rows are not chance if they add up to this many of their own standard errors.
CLEAR = 3.0
#: Stands for a level where a column has none.
BEYOND = ""
#: Rows by a column's name, and a level of it or `BEYOND`.
Novel = Counter[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Experience:
    """What one fold's models saw of one predictor."""

    table: Table
    name: str
    #: Its levels, or else its least and greatest value.
    values: np.ndarray
    has_levels: bool


def factors_of(plan: Plan) -> dict[str, Table]:
    """The predictors whose levels each get an effect of their own."""
    return {name: task.table for task in plan.tasks for name in task.factors if _is_factor(task, name)}


def _is_factor(task: Task, name: str) -> bool:
    if traits_of(task.model).fixed:
        return False
    if task.table.columns[name].levels is not None:
        return True
    formula = getattr(task.model, "formula", None)
    if task.source or (isinstance(formula, str) and not re.search(rf"C\(\W*{re.escape(name)}\W", formula)):
        return False
    return len(pd.unique(task.table.values[name])) <= MOST_CATEGORIES


def experience_of(plan: Plan, weights: np.ndarray) -> list[Experience]:
    """For the fold whose training rows have these weights."""
    learning = [task for task in plan.tasks if not traits_of(task.model).fixed]
    tables, factors = {name: task.table for task in learning for name in task.predictors}, factors_of(plan)
    found = []
    for name, table in (tables | factors).items():
        seen = table.values[name][(weights > 0) & ~table.incomplete([name])]
        if name in factors or not len(seen):
            found.append(Experience(table, name, np.unique(seen), True))
        else:
            found.append(Experience(table, name, np.array([seen.min(), seen.max()]), False))
    return found


def novel_rows(
    tables: dict[Table, Table], size: int, known: Sequence[Experience]
) -> tuple[np.ndarray, Novel]:
    """Which of the first rows of a block are novel, and in what."""
    rows, counts = np.zeros(size, dtype=bool), Novel()
    for own in known:
        # A task's table is that of the first score that needs it.
        table = tables[own.table]
        values, column = table.values[own.name][:size], table.columns[own.name]
        if own.has_levels:
            is_new = ~np.isin(values, own.values)
        else:
            is_new = (values < own.values[0]) | (values > own.values[1])
        if own.name in table.missing:
            is_new &= ~table.missing[own.name][:size]
        if own.has_levels:
            levels = Counter(values[is_new].tolist())
            counts.update({(own.name, repr(column.label(level))): count for level, count in levels.items()})
        elif is_new.any():
            counts[own.name, BEYOND] += int(is_new.sum())
        rows |= is_new
    return rows, counts


def novelty_findings(
    counts: Novel,
    novel: Scatter,
    units: Scatter,
    rows: int,
    coefficients: np.ndarray,
    errors: dict[Hashable, float],
    advice: str,
) -> Iterator[Finding]:
    """Under right models the corrections of any rows average zero. So the sum of those of the `novel` is a doubt."""
    is_correction = np.arange(coefficients.shape[1]) % WIDTH == 0
    corrections, sizes = coefficients * is_correction, np.array(list(errors.values()))
    total = np.abs(corrections @ novel.sums)
    is_clear = total > CLEAR * np.sqrt(np.diag(novel.products(corrections)))
    moves = is_clear * total / units.sums[-1] / np.where(sizes > 0, sizes, np.inf)
    levels = Novel({key: count for key, count in counts.items() if key[1] != BEYOND})
    if moves.max() > MATERIAL:
        yield caution(
            f"{novel.count:,} rows are unlike any that their models learned from ({_in_words(counts)}), and they move "
            f"{list(errors)[moves.argmax()]!r} by {moves.max():.2g} standard errors. They may not be adjusted "
            f"for. {advice}"
        )
    elif levels:
        text = (
            f"Up to {min(levels.total(), rows):,} rows are scored by models that saw no row with their level: "
            f"{_in_words(levels)}."
        )
        # Their share is the bias, in standard deviations, if the models are off by one there.
        if levels.total() / rows * np.sqrt(units.count) > MATERIAL:
            yield caution(f"{text} They are not adjusted for it. {advice}")
        else:
            yield note(f"{text} They are too few to move the estimate by much of its error.")


def _in_words(counts: Novel) -> str:
    worst = sorted(counts, key=lambda key: (-counts[key], key))
    named = [
        f"{name} beyond its range" if level == BEYOND else f"{name} = {level}" for name, level in worst[:3]
    ]
    return ", ".join(named) + (f" and {len(worst) - 3:,} more" if len(worst) > 3 else "")
