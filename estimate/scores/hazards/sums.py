"""The product integrals and martingales of fitted hazards, for a few rows at a time.

Both are linear in the payoff. So one pass over the steps gives a mass for each step and cause, and every
horizon of a curve is a product of those masses with its own payoffs.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.follow_up import Followed, FollowUp, Martingale, Payoff, Prospect
from eifkit.derive.core.nodes import unknown_node
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.scores.integration import Position, columns_at
from eifkit.models.hazards.model import PreparedHazards
from eifkit.models.protocol import Array, Values

#: The most pairs of a point and a step that are in memory at once, unless that would be too few points.
PAIRS_AT_ONCE, FEWEST_POINTS = 2**19, 512
#: The most values that are kept for the horizons of one curve, at one set of rows.
MOST_KEPT = 2**23


@dataclass(frozen=True)
class FittedCourse:
    """A node under the `laws` of its `tasks`. `evaluate` gives a formula of the data at a point."""

    node: FollowUp
    tasks: Sequence[Task]
    laws: Laws
    evaluate: Callable[[sp.Expr, Position], Array]

    def at(self, point: Position) -> np.ndarray:
        match self.node:
            case Prospect() | Martingale():
                return self._sums(point, [self.node.payoff])[0]
            case Followed():
                return self._censoring_weight(point)
            case _:
                raise unknown_node(self.node, "the evaluation of a score")

    def with_its_curve(self, key: Hashable, size: int, point: Callable[[], Position]) -> np.ndarray:
        """The value at `size` points that `key` identifies. Those at the other horizons are made with it."""
        payoff, wanted = self.node.payoff, self.tasks[0].payoffs
        if isinstance(self.node, Followed) or not payoff.horizon.is_number:
            return self.at(point())
        key = key, type(self.node), *self.tasks
        if payoff not in self.laws.curves.get(key, ()):
            payoffs = [other for other in wanted if other.horizon.is_number]
            room = max(1, MOST_KEPT // size)
            start = payoffs.index(payoff) // room * room
            window = payoffs[start : start + room]
            self.laws.curves[key] = dict(zip(window, self._sums(point(), window), strict=True))
        return self.laws.curves[key][payoff]

    def _sums(self, point: Position, payoffs: Sequence[Payoff]) -> np.ndarray:
        """An array with a first axis for the payoffs. An unknown horizon has its values on the axis of draws."""
        node, events = self.node, self.laws[self.tasks[0]]
        tables = np.stack([self._payoff_table(payoff) for payoff in payoffs])
        # Steps beyond every horizon add nothing, and a weight there may be infinite.
        count = 1 + np.flatnonzero(tables.any(axis=(0, 1, 2))).max(initial=0)
        values = columns_at(point, node.slots)

        def part(some: Values) -> np.ndarray:
            hazards = events.hazards(self.tasks[0].inputs(some), count)
            if isinstance(node, Prospect):
                return _scored(tables[..., :count], self._known(_event_masses(hazards)))
            return self._martingales(some, hazards, payoffs, tables[..., :count])

        sums = self._in_parts(part, values, count)
        if isinstance(node, Prospect):
            for row, payoff in zip(sums, payoffs, strict=True):
                row += self.evaluate(payoff.otherwise, {})
        return sums

    def _martingales(
        self, values: Values, hazards: np.ndarray, payoffs: Sequence[Payoff], tables: np.ndarray
    ) -> np.ndarray:
        node, events, count = self.node, self.laws[self.tasks[0]], hazards.shape[1]
        times, codes = (values[slot.columns[0]] for slot in node.over)
        steps, causes = events.grid.steps(times, codes), [codes == code for code in events.codes]
        censoring = self.laws[self.tasks[1]].hazards(self.tasks[1].inputs(values), count)[0]
        masses, own_weight = _martingale_masses(hazards, censoring, steps, causes)
        sums = _scored(tables, self._known(masses))
        if not node.payoff.horizon.is_number:
            own_weight = np.nan_to_num(own_weight, posinf=0.0)
        if events.grid.is_grouped:
            # An event scores by its own time, where the masses gave it the mean of its group.
            own = {node.time: (times,), node.event: (codes,)}
            cause, step = np.argmax(causes, axis=0).ravel(), np.minimum(steps, count - 1).ravel()
            for row, payoff, table in zip(sums, payoffs, tables, strict=True):
                gap = self.evaluate(payoff.excess(node.time, node.event), own) - table[:, cause, step]
                with np.errstate(invalid="ignore"):
                    row += np.where(gap == 0, 0.0, gap * own_weight)
        return sums

    def _known(self, masses: np.ndarray) -> np.ndarray:
        """The search for a quantile passes the end of follow-up, where the curve stays flat. Its root is checked."""
        if self.node.payoff.horizon.is_number:
            return masses
        return np.where(np.isfinite(masses) | ~np.isfinite(masses[:, :1]), masses, 0.0)

    def _censoring_weight(self, point: Position) -> np.ndarray:
        """Follow-up counts up to the last event by the horizon, since no estimate asks more of it."""
        node, law, events = self.node, self.laws[self.tasks[0]], prepared_hazards(self.tasks[0]).event_times
        seen = np.searchsorted(events, self.evaluate(node.payoff.horizon, {}), "right")
        final = np.searchsorted(law.grid.ends, events[np.maximum(seen - 1, 0)])

        def part(values: Values) -> np.ndarray:
            times, codes = (values[slot.columns[0]] for slot in node.over)
            steps = np.minimum(law.grid.steps(times, codes), final)
            uncensored = np.ones(steps.shape)
            for step, hazard in enumerate(law.hazards(self.tasks[0].inputs(values), max(1, steps.max()))[0]):
                uncensored = uncensored * np.where(step < steps, 1 - hazard, 1.0)
            with np.errstate(divide="ignore"):
                return np.where((codes == 0) & (steps < final), 0.0, 1 / uncensored)[None]

        return self._in_parts(part, columns_at(point, node.slots), len(law.grid))[0]

    def _payoff_table(self, payoff: Payoff) -> np.ndarray:
        """What an event adds to the payoff, of shape (values of an unknown horizon, causes, steps)."""
        task = self.tasks[0]
        if (known := task.payoffs.get(payoff)) is not None:
            return known
        node, prepared = self.node, prepared_hazards(task)
        times, starts = _times_by_step(prepared)
        sizes, excess = np.diff(starts, append=len(times)), payoff.excess(node.time, node.event)
        points = (
            {node.time: (times[None],), node.event: (np.full((1, 1), code),)} for code in prepared.codes
        )
        values = (self.evaluate(excess, point) + np.zeros((1, len(times))) for point in points)
        table = np.stack([np.add.reduceat(rows, starts, axis=1) / sizes for rows in values], axis=1)
        if payoff.horizon.is_number:
            task.payoffs[payoff] = table
        return table

    def _in_parts(self, function: Callable[[Values], np.ndarray], values: Values, steps: int) -> np.ndarray:
        draws = max(1, *(self.laws[task].draws for task in self.tasks))
        shape = np.broadcast_shapes((draws, 1), *map(np.shape, values.values()))
        values = {name: np.asarray(v)[(None,) * (len(shape) - np.ndim(v))] for name, v in values.items()}
        width = max(1, max(FEWEST_POINTS, PAIRS_AT_ONCE // steps) // prod(shape[:-1]))
        result = None
        for start in range(0, shape[-1], width):
            rows = slice(start, start + width)
            part = function({name: v[..., rows] if v.shape[-1] > 1 else v for name, v in values.items()})
            if result is None:
                result = np.empty((*part.shape[:-1], shape[-1]))
            result[..., rows] = part
        assert result is not None
        return result


def prepared_hazards(task: Task) -> PreparedHazards:
    prepared: Any = task.prepared
    assert isinstance(prepared, PreparedHazards)
    return prepared


def _times_by_step(prepared: PreparedHazards) -> tuple[np.ndarray, np.ndarray]:
    """The times that stand for the steps, in order, and where each step's begin."""
    grid = prepared.grid
    if not grid.is_grouped:
        return grid.ends, np.arange(len(grid))
    times = prepared.event_times
    return times, np.append(0, np.searchsorted(times, grid.ends[:-1], "right"))


def _event_masses(hazards: np.ndarray) -> np.ndarray:
    """S(t-) h(t, d), for hazards of shape (causes, steps, ...)."""
    masses, free = np.empty(hazards.shape), np.ones(hazards.shape[2:])
    for step in range(hazards.shape[1]):
        masses[:, step] = free * hazards[:, step]
        free = free * (1 - hazards[:, step].sum(axis=0))
    return masses


def _martingale_masses(
    hazards: np.ndarray, censoring: np.ndarray, steps: np.ndarray, causes: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The martingale's coefficient on each payoff, and for a row with an event in these steps, its 1 / G.

    The residual at t counts for its own payoff, and through V(t) against each later one. So the residuals are
    carried forward with those who stay free of events, and nothing is divided by S.
    """
    axes = max(hazards.ndim - 2, censoring.ndim - 1, steps.ndim)
    shape = np.broadcast_shapes(hazards.shape[2:], censoring.shape[1:], steps.shape)
    masses, carried, uncensored = np.empty((*hazards.shape[:2], *shape)), np.zeros(shape), np.ones(shape)
    own_weight, has_cause = np.zeros(shape), _with_axes(np.stack(causes), axes)
    with np.errstate(divide="ignore", invalid="ignore"):
        for step in range(hazards.shape[1]):
            hazard, is_last = _with_axes(hazards[:, step], axes), steps == step
            weight = np.where(steps >= step, 1 / uncensored, 0.0)
            residuals = ((has_cause & is_last) - hazard) * weight
            masses[:, step] = residuals - hazard * carried
            carried = carried * (1 - hazard.sum(axis=0)) + residuals.sum(axis=0)
            np.copyto(own_weight, weight, where=is_last)
            uncensored = uncensored * (1 - censoring[step])
    return masses, np.where(has_cause.any(axis=0), own_weight, 0.0)


def _with_axes(by_cause: np.ndarray, axes: int) -> np.ndarray:
    return by_cause[(slice(None), *(None,) * (axes + 1 - by_cause.ndim))]


def _scored(tables: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """The masses times each payoff. A mass that has no value spoils only the payoffs that reach it."""
    if not np.isfinite(masses.sum()):
        is_spoilt = ~np.isfinite(masses)
        spoilt = _scored(1.0 * (tables != 0), 1.0 * is_spoilt) > 0
        return np.where(spoilt, np.nan, _scored(tables, np.where(is_spoilt, 0.0, masses)))
    if tables.shape[1] == 1:
        return np.tensordot(tables[:, 0], masses, 2)
    if masses.shape[-2] == 1:
        return np.moveaxis(np.tensordot(tables, masses[..., 0, :], 2), 1, -2)
    return np.einsum("pucs,cs...ur->p...ur", tables, masses)
