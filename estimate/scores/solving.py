"""Solve estimating equations that are step functions and need not be monotone.

Many equations are solved at once. A function takes an array of shape (points, equations) and gives its
values there, where the equations are posterior draws, or just one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]
#: A value this close to its level has reached it, whatever the rounding.
SLACK = 1e-12


class Solver:
    """Finds where a function rises through given levels. It may jump at the sorted points `jumps`."""

    def __init__(
        self,
        function: Function,
        grid: np.ndarray,
        jumps: np.ndarray,
        equations: int,
        values: np.ndarray | None = None,
    ) -> None:
        """`values` are the function's on the grid, if they are known."""
        self._function, self._grid, self._jumps = function, grid, jumps
        self.values = function(np.repeat(grid[:, None], equations, axis=1)) if values is None else values

    @classmethod
    def around(
        cls,
        function: Function,
        grid: np.ndarray,
        jumps: np.ndarray,
        equations: int,
        levels: np.ndarray,
        start: float,
    ) -> Solver:
        """A solver on only as much of the grid, outwards from `start`, as brackets every level in every equation."""
        first = last = min(int(np.searchsorted(grid, start)), len(grid) - 1)
        values = [function(np.full((1, equations), grid[first]))]
        while first > 0 and (values[0] >= levels.min() - SLACK).any():
            first -= 1
            values.insert(0, function(np.full((1, equations), grid[first])))
        while last < len(grid) - 1 and (values[-1] < levels.max() - SLACK).any():
            last += 1
            values.append(function(np.full((1, equations), grid[last])))
        return cls(function, grid[first : last + 1], jumps, equations, np.concatenate(values))

    def reaches(self, levels: np.ndarray) -> np.ndarray:
        """For each level and equation, whether the function rises through it somewhere on the grid."""
        return np.asarray(self._crossings(levels).any(axis=1))

    def __call__(self, levels: np.ndarray, tolerance: np.ndarray | None = None) -> np.ndarray:
        """The least point of a rising stretch at which each level is reached, of shape (levels, equations).

        With a `tolerance`, the search ends with a straight line once the function changes by less than
        that across the bracket.
        """
        target = levels[:, None] - SLACK
        # Of several crossings, take the one nearest to where the sorted values cross, as rearranging would.
        sorted_crossing = (self.values[None] < target[:, None]).sum(axis=1, keepdims=True)
        distance = np.abs(np.arange(1, len(self._grid))[None, :, None] - sorted_crossing)
        cell = np.argmin(np.where(self._crossings(levels), distance, np.inf), axis=1)
        low, high = self._grid[cell], self._grid[cell + 1]
        below, above = (np.take_along_axis(self.values, index, 0) - target for index in (cell, cell + 1))
        precision = 1e-13 * (np.abs(low) + np.abs(high))
        kept, damping = np.zeros(low.shape), np.ones((2, *low.shape))
        for _ in range(100):
            first = np.searchsorted(self._jumps, low, "right")
            last = np.searchsorted(self._jumps, high, "right")
            at_jump = last > np.searchsorted(self._jumps, high, "left")
            inner = last - at_jump - first
            done = (high - low <= 2 * precision) | ((last == first) & (np.minimum(above, -below) < 1e-10))
            if tolerance is not None:
                done |= above - below < tolerance[:, None]
            if done.all():
                break
            # Halve the jumps inside the bracket, then step off the one at its end, then follow secants.
            secant = low + (high - low) * below * damping[0] / (below * damping[0] - above * damping[1])
            middle = np.append(self._jumps, 0.0)[first + inner // 2]
            point = np.where(
                done, high, np.where(inner > 0, middle, np.where(at_jump, high - precision, secant))
            )
            value = self._function(point) - target
            rises, falls = ~done & (value >= 0), ~done & (value < 0)
            # The Illinois rule halves the pull of an end that has stayed twice, which a plain secant crawls at.
            damping = np.where([rises & (kept < 0), falls & (kept > 0)], damping / 2, 1.0)
            kept = np.where(last > first, 0, np.where(rises, -1, 1))
            low, below = np.where(falls, point, low), np.where(falls, value, below)
            high, above = np.where(rises, point, high), np.where(rises, value, above)
        return np.where(high - low <= 2 * precision, high, low + (high - low) * below / (below - above))

    def _crossings(self, levels: np.ndarray) -> np.ndarray:
        reached = self.values[None] >= levels[:, None, None] - SLACK
        return ~reached[:, :-1] & reached[:, 1:]
