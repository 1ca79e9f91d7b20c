"""A function of one number that may step, by lines between knots."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from eifkit.estimate.scores.pairs.pieces import TOLERANCE
from eifkit.models.protocol import Array

#: The knots that are evaluated at once. One size compiles once.
BATCH = 32


class Interpolant:
    """Each stretch is halved until its middle lies on its line, to a share of the range, or the budget is spent."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._knots, self._values = np.zeros(0), np.zeros((0, 1))
        #: For the stretch that ends at each knot, how far from a line it was when it was last halved.
        self._errors = np.zeros(0)

    def __call__(self, points: np.ndarray, exact: Callable[[np.ndarray], Array]) -> Array:
        """The function at some sorted, distinct points, of shape (points, 1 or draws), as `exact` gives it."""

        def at(knots: np.ndarray) -> np.ndarray:
            return exact(np.resize(knots, BATCH))[: len(knots)]

        if not len(self._knots):
            knots = spread(points, BATCH)
            self._knots, self._values, self._errors = knots, at(knots), np.full(BATCH, np.inf)
        if len(beyond := points[[0, -1]][[points[0] < self._knots[0], points[-1] > self._knots[-1]]]):
            self._add(beyond, at(beyond), np.full(len(beyond), np.inf))
        while len(self._knots) < self._budget and self._refine(points, at):
            pass
        return on_lines(points, self._knots, self._values)

    def error(self, points: np.ndarray) -> float:
        """The mean error at points that it has been called with, as a share of its range."""
        places, extent = np.searchsorted(self._knots, points), np.ptp(self._values, axis=0).max()
        # A range this small is what rounding leaves of terms that cancel.
        if not extent > 1e-12 * max(1.0, np.abs(self._values).max()):
            return 0.0
        errors = np.where(self._knots[places] == points, 0.0, self._errors[places])
        return float(np.minimum(errors / extent, 1.0).mean())

    def _refine(self, points: np.ndarray, at: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Halve the worst stretches that hold a point. One that holds only one is cut there, which pins a jump."""
        first = np.searchsorted(points, self._knots[:-1], "right")
        last = np.searchsorted(points, self._knots[1:])
        limit = TOLERANCE * np.ptp(self._values, axis=0).max()
        pending = np.flatnonzero((self._errors[1:] > limit) & (last > first))
        if not len(pending):
            return False
        worst = np.sort(pending[np.argsort(-self._errors[pending + 1], kind="stable")[:BATCH]])
        is_lone = last[worst] - first[worst] == 1
        knots = np.where(is_lone, points[first[worst]], (self._knots[worst] + self._knots[worst + 1]) / 2)
        values = at(knots)
        errors = np.abs(values - on_lines(knots, self._knots, self._values)).max(axis=1)
        self._add(knots, values, np.where(is_lone, self._errors[worst + 1], errors))
        return True

    def _add(self, knots: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        places = np.searchsorted(self._knots, knots)
        is_inside = places < len(self._knots)
        self._errors[places[is_inside]] = errors[is_inside]
        self._knots = np.insert(self._knots, places, knots)
        self._errors = np.insert(self._errors, places, errors)
        self._values = np.insert(self._values, places, values, axis=0)


def on_lines(points: np.ndarray, knots: np.ndarray, values: Array) -> Array:
    right = np.clip(np.searchsorted(knots, points), 1, len(knots) - 1)
    share = ((points - knots[right - 1]) / (knots[right] - knots[right - 1]))[:, None]
    return (1 - share) * values[right - 1] + share * values[right]


def spread(points: np.ndarray, count: int) -> np.ndarray:
    return points[np.linspace(0, len(points) - 1, count).round().astype(int)]
