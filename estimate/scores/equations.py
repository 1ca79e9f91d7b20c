"""Estimate roots and quantiles by solving the estimated moment for its unknown."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from eifkit.derive.core.parameters import Equation, Unknown
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.scores.components import Combination, Estimates
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.estimate.scores.solving import Solver

#: The points at which the function is first evaluated, to bracket every root.
BRACKETS = 33
#: With fewer effective rows than this beyond a quantile, its interval is not to be trusted.
FEWEST_BEYOND = 5
Z = float(ndtri(0.975))


@dataclass(frozen=True)
class Solutions:
    """`values` has shape (roots, 1 or draws), and `influence` (roots, rows)."""

    values: np.ndarray
    influence: np.ndarray | None
    notes: list[str]
    cautions: list[str]


class Family:
    """The roots of f(unknown) = level for one function f and several levels, as a grid of quantiles is."""

    def __init__(
        self, equation: Equation, combination: Combination, table: Table, thresholds: np.ndarray
    ) -> None:
        self.equation, self.combination = equation, combination
        self._table, self._thresholds = table, thresholds
        self.levels: dict[Unknown, float] = {}
        if equation.outcome is None:
            assert equation.between is not None
            self._jumps, self._grid = np.zeros(0), np.linspace(*equation.between, BRACKETS)
        else:
            values = table.observed(equation.outcome.columns[0])
            self._jumps, self._ties = np.unique(values, return_counts=True)
            inner = np.unique(np.quantile(values, np.linspace(0, 1, BRACKETS - 4), method="inverted_cdf"))
            reach = (np.ptp(inner) or 1.0) * np.array([0.5, 20])
            self._grid = np.concatenate([inner[0] - reach[::-1], inner, inner[-1] + reach])

    def solve(self, fits: CrossFit, plug_in: bool, influence: bool, on_grid: bool) -> Solutions:
        """The roots. With `on_grid`, they are read off lines between the function's values at the thresholds."""
        levels, draws = np.array(list(self.levels.values())), fits.weights.shape[0]

        def at(points: np.ndarray, with_influence: bool = False) -> Estimates:
            moved = replace(fits, unknowns={self.equation.unknown: points.reshape(-1, 1)})
            return self.combination(moved, plug_in, with_influence)

        def function(points: np.ndarray) -> np.ndarray:
            # The axis of draws is free to hold the points, unless it holds draws.
            rows = [points] if draws == 1 else points
            return np.reshape([np.broadcast_to(at(row).values[0], row.size) for row in rows], points.shape)

        sign = 1.0
        if self.equation.outcome is None:
            sign = np.sign(
                np.diff(function(np.repeat(self._grid[[0, -1], None], draws, axis=1)), axis=0).mean()
            )
        solver = Solver(lambda points: sign * function(points), self._grid, self._jumps, draws)
        if not solver.reaches(sign * levels).all():
            raise self._no_root(sign * solver.values, levels[~solver.reaches(sign * levels).all(axis=1)][0])
        values = _interpolated(function, self._thresholds, levels) if on_grid else solver(sign * levels)
        notes = self._rearrange(values, levels)
        cautions = self._point_masses(values.min(axis=1), values.max(axis=1))
        rows = at(values, True).influence if influence and not plug_in else None
        if rows is None:
            return Solutions(values, None, notes, cautions)
        if self.equation.outcome is None:
            return Solutions(values, -rows[0] / self._slope(function, values), notes, cautions)
        return self._with_density(solver, values, levels, rows[0], notes)

    def tail_cautions(self, size: float) -> list[str]:
        """A caution if too few of `size` effective rows lie beyond a quantile to show its error."""
        levels = [level for level in self.levels.values() if size * min(level, 1 - level) < FEWEST_BEYOND]
        if self.equation.outcome is None or not levels:
            return []
        return [
            f"Of {size:.0f} effective rows, fewer than {FEWEST_BEYOND} lie beyond the quantiles at {levels}. "
            "The interval there may be far too narrow: choose a less extreme quantile."
        ]

    def _slope(self, function: Callable[[np.ndarray], np.ndarray], roots: np.ndarray) -> np.ndarray:
        """A smooth moment's slope. One that steps would give a different answer at each step size."""
        steps = np.ptp(self._grid) * np.array([1e-5, 1e-7])
        wide, narrow = ((function(roots + step) - function(roots - step)) / (2 * step) for step in steps)
        if not np.all(np.abs(wide - narrow) < 0.01 * np.abs(wide)):
            raise EifkitError("The moment is flat or jumps at its root. For a quantile, use ek.quantile.")
        return narrow

    def _with_density(
        self, solver: Solver, values: np.ndarray, levels: np.ndarray, rows: np.ndarray, notes: list[str]
    ) -> Solutions:
        """Divide by the density, taken as the rise of the debiased CDF over a window around the quantile.

        That needs no model of the density to be right. The window is Hall and Sheather's, at the sample
        size that would give a plain proportion the same standard error.
        """
        error = np.sqrt(np.diag(self._table.covariance(rows)))
        size, score = levels * (1 - levels) / np.maximum(error, 1e-12) ** 2, ndtri(levels)
        window = (Z**2 * 1.5 * np.exp(-(score**2)) / (2 * np.pi * size * (2 * score**2 + 1))) ** (1 / 3)
        least, most = max(solver.values[0, 0], 0) + 1e-9, min(solver.values[-1, 0], 1) - 1e-9
        sides = np.clip([levels - window, levels + window], [levels / 10], [1 - (1 - levels) / 10])
        sides = np.clip(sides, least, most)
        low, high = solver(sides.ravel(), np.tile(window / 4, 2)).reshape(2, -1)
        spread = np.abs(high - low) / np.maximum(sides[1] - sides[0], 1e-12)
        cautions = self._point_masses(np.minimum(low, values[:, 0]), np.maximum(high, values[:, 0]))
        if cautions:
            # Inverting an interval for the CDF needs no density, so it holds at a point mass too.
            limits = solver(np.clip([levels - Z * error, levels + Z * error], least, most).ravel()).reshape(
                2, -1
            )
            spread = np.maximum(
                spread, np.abs(limits - values.T).max(axis=0) / (Z * np.maximum(error, 1e-12))
            )
            cautions[0] += " Its standard error is widened to cover the interval from inverting the CDF's."
        return Solutions(values, -rows * spread[:, None], notes, cautions)

    def _point_masses(self, low: np.ndarray, high: np.ndarray) -> list[str]:
        """A caution if, near a quantile, one value is tied so often that it rivals the sampling error."""
        if self.equation.outcome is None:
            return []
        heavy = _is_point_mass(self._ties)
        masses = self._jumps[heavy]
        near = (masses >= low[:, None]) & (_just_below(masses) <= high[:, None])
        if not near.any():
            return []
        worst = np.argmax(self._ties[heavy] * near.any(axis=0))
        levels = [level for level, hit in zip(self.levels.values(), near.any(axis=1), strict=True) if hit]
        return [
            f"{self.equation.outcome.title} has point masses near the quantiles at {levels}, such as "
            f"{self._ties[heavy][worst] / self._ties.sum():.1%} of its values at {self._jumps[heavy][worst]:g}. "
            "There is no density there, so the estimate is not normal and its interval may not cover as stated."
        ]

    def _rearrange(self, values: np.ndarray, levels: np.ndarray) -> list[str]:
        order = np.argsort(levels)
        if self.equation.outcome is None or (np.diff(values[order], axis=0) >= 0).all():
            return []
        values[order] = np.sort(values, axis=0)
        return ["The estimated quantiles crossed, and were rearranged to increase with q."]

    def _no_root(self, values: np.ndarray, level: float) -> EifkitError:
        if self.equation.outcome is None:
            return EifkitError(f"The estimated moment does not change sign between {self.equation.between}.")
        return EifkitError(
            f"The estimated CDF of {self.equation.outcome.title} runs from {values.min():.3g} to "
            f"{values.max():.3g}, so it never reaches {level:g}. Choose a less extreme quantile."
        )


def _interpolated(
    function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    cdf = np.sort(function(grid[:, None])[:, 0])
    if min(levels) < cdf[0] or max(levels) > cdf[-1]:
        raise EifkitError(
            f"On the thresholds the CDF runs from {cdf[0]:.3g} to {cdf[-1]:.3g}, which misses a quantile. "
            'Use more thresholds, or method="one-step".'
        )
    return np.interp(levels, cdf, grid)[:, None]


def thresholds_of(equation: Equation, table: Table, count: int) -> np.ndarray:
    """The values of an unknown at which regressions are fitted: evenly spaced shares of the outcome."""
    if equation.outcome is None:
        assert equation.between is not None
        return np.linspace(*equation.between, count)
    shares = (np.arange(count) + 0.5) / count
    outcome = table.observed(equation.outcome.columns[0])
    grid = np.quantile(outcome, shares, method="inverted_cdf")
    # A second threshold just below a point mass makes the line up to it a step.
    values, ties = np.unique(outcome, return_counts=True)
    return np.union1d(grid, _just_below(np.intersect1d(grid, values[_is_point_mass(ties)])))


def _is_point_mass(ties: np.ndarray) -> np.ndarray:
    return ties >= max(5, 0.25 * np.sqrt(ties.sum()))


def _just_below(values: np.ndarray) -> np.ndarray:
    return values - 1e-14 * np.abs(values) - 1e-200
