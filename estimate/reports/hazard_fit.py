"""A fitted hazard at each row, and how well it predicts who leaves in each step."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from eifkit.derive.core.follow_up import CensoringHazard
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.scores.hazards.sums import PAIRS_AT_ONCE, prepared_hazards
from eifkit.models.protocol import Array, Values

#: Gives a function of a fold's law, some rows' predictors and those rows' numbers, at every row.
OutOfFold = Callable[[Callable[[Any, Values, np.ndarray], Array]], np.ndarray]


def hazard_prediction(task: Task, name: str, out_of_fold: OutOfFold) -> tuple[str, np.ndarray]:
    """The chance that the hazard spares a row through the latest horizon, or for censoring until just before it."""
    grid = prepared_hazards(task).grid
    horizons = [payoff.horizon for payoff in task.payoffs if payoff.horizon.is_number]
    until = float(max(horizons, default=grid.ends[-1]))
    count = np.searchsorted(grid.times, until, "left" if isinstance(task.node, CensoringHazard) else "right")

    def spared(law: Any, given: Values, rows: np.ndarray) -> np.ndarray:
        return np.hstack([(1 - hazards[:count]).prod(axis=0) for _, hazards in _in_parts(law, given, rows)])

    return f"chance of outlasting the {name}, at {task.column} = {until:g}", out_of_fold(spared)


def hazard_errors(task: Task, out_of_fold: OutOfFold) -> tuple[int, float, float, float]:
    """The rows, and over their steps at risk the root mean squared error and the R² against the crude hazard.

    There is no log loss, since a step in which no training row leaves has no mass.
    """
    table, grid = task.table, prepared_hazards(task).grid
    times, codes = (table.values[slot.columns[0]] for slot in task.node.over)
    is_censoring = isinstance(task.node, CensoringHazard)
    leaves = (codes == 0) == is_censoring
    # A row that has an event is not at risk of censoring in that step.
    last = grid.steps(times, codes) - (is_censoring & ~leaves)

    def squares(is_crude: bool, law: Any, given: Values, rows: np.ndarray) -> np.ndarray:
        totals, steps = [], np.arange(len(grid))[:, None]
        for some, hazards in _in_parts(law, given, rows):
            errors = ((steps == last[some]) & leaves[some]) - (law.crude[:, None] if is_crude else hazards)
            totals.append(np.sum(errors**2, axis=0, where=steps <= last[some]))
        return np.hstack(totals)

    own, crude = (out_of_fold(partial(squares, is_crude))[task.rows] for is_crude in (False, True))
    used = (table.weights[task.rows] > 0) & np.isfinite(own)
    error, spread, steps = table.weights[task.rows][used] @ np.c_[own, crude, last[task.rows] + 1][used]
    return int(used.sum()), np.sqrt(error / (steps or 1)), 1 - error / spread if spread else np.nan, np.nan


def _in_parts(law: Any, given: Values, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some of the rows at a time, with the hazard of all the law's codes together in each step."""
    width = max(1, PAIRS_AT_ONCE // len(law.grid))
    for start in range(0, len(rows), width):
        part = slice(start, start + width)
        hazards = law.hazards({name: values[:, part] for name, values in given.items()}).sum(axis=0)[:, 0]
        yield rows[part], np.broadcast_to(hazards, (len(hazards), len(rows[part])))
