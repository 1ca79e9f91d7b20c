"""Quantiles: roots of an estimated CDF, which jumps at the observed values and has no slope of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.walks import is_censored
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.scores.components import Estimate
from eifkit.estimate.scores.counts import with_running_sums
from eifkit.estimate.scores.root_families import BRACKETS, EstimatedMoments, ScalarRoots, Solutions, Window
from eifkit.estimate.scores.solving import Function, Solver

#: With fewer effective rows than this beyond a quantile, its interval is not to be trusted.
FEWEST_BEYOND = 5
#: The most whole numbers that are listed as the places where a CDF of counts may jump.
MOST_JUMPS = 10**6
#: An interval is lopsided if it reaches this many times as far on one side as on the other.
MOST_LOPSIDED = 3.0
Z = float(ndtri(0.975))


@dataclass(frozen=True, eq=False)
class Quantiles(ScalarRoots):
    #: A table that holds the outcome.
    table: Table
    #: Whether there are many draws of a CDF that rises only at whole numbers.
    on_counts: bool = False

    def estimate(
        self, moments: EstimatedMoments, influence: bool, on_thresholds: bool
    ) -> dict[Unknown, Estimate]:
        if self.equation.level is not None:
            return self._at_estimated_level(moments, influence, on_thresholds)
        if moments.draws > 1 and not self.on_counts:
            nuisances = moments.nuisances
            summed = [with_running_sums(fold, self._outcome.columns[0]) for fold in nuisances.laws]
            if all(summed):
                quick = replace(moments, nuisances=replace(nuisances, laws=[fold for fold in summed if fold]))
                return replace(self, on_counts=True).estimate(quick, influence, on_thresholds)
        return super().estimate(moments, influence, on_thresholds)

    def _at_estimated_level(
        self, moments: EstimatedMoments, influence: bool, on_thresholds: bool
    ) -> dict[Unknown, Estimate]:
        """The formulas are the CDF less the level, and the level. Adding its estimate back gives a CDF again."""
        ((solution, target),) = self.levels.items()
        estimated = moments({self.equation.unknown: self._brackets[None, :1]}).values[1]
        if not ((estimated > 0) & (estimated < 1)).all():
            worst = estimated[np.argmax(np.abs(estimated - 0.5))]
            raise EifkitError(
                f"The level of a quantile of {self._outcome.title} is estimated at {worst:.4g}, which is not "
                f"between 0 and 1. {self.equation.advice}".strip()
            )
        level = float(estimated.mean())
        combination = replace(self.combination, formulas=[self.combination.formulas[0] + (level - target)])
        plain = replace(self, equation=replace(self.equation, level=None), levels={solution: level})
        estimate = plain.estimate(replace(moments, combination=combination), influence, on_thresholds)[
            solution
        ]
        return {
            solution: replace(
                estimate, findings=(*estimate.findings, *plain.interval_findings(self.sample.size))
            )
        }

    def window(self, moments: EstimatedMoments, root: Estimate, jumps: bool, is_rough: bool) -> Window:
        """A rise is set against the CDF's over the same rows, so that the noise in the density cancels."""
        low, high, width = super().window(moments, root, jumps, is_rough)
        if not jumps or root.linearised is None:
            return low, high, width
        below, above = (moments({self.equation.unknown: end}).values[0].item() for end in (low, high))
        return low, high, -root.linearised.per_moment[0] * (above - below) if above > below else width

    @staticmethod
    def thresholds_for(outcome: np.ndarray, count: int) -> np.ndarray:
        """Evenly spaced shares of the outcome."""
        grid = np.quantile(outcome, (np.arange(count) + 0.5) / count, method="inverted_cdf")
        # A second threshold just below a point mass makes the line up to it a step.
        values, ties = np.unique(outcome, return_counts=True)
        return np.union1d(grid, _just_below(np.intersect1d(grid, values[_is_point_mass(ties)])))

    def interval_findings(self, size: float) -> list[Finding]:
        if self.equation.level is not None:
            return []
        levels = [level for level in self.levels.values() if size * min(level, 1 - level) < FEWEST_BEYOND]
        text = (
            f"Of {size:.0f} effective rows, fewer than {FEWEST_BEYOND} lie beyond the quantiles at {levels}. "
            "The interval there may be far too narrow: choose a less extreme quantile."
        )
        return [caution(text)] if levels else []

    @property
    def _outcome(self) -> Slot:
        assert self.equation.outcome is not None
        return self.equation.outcome

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The outcome's values, and how often each occurs."""
        return np.unique(self.table.observed(self._outcome.columns[0]), return_counts=True)

    @cached_property
    def _brackets(self) -> np.ndarray:
        values = self.table.observed(self._outcome.columns[0])
        inner = np.unique(np.quantile(values, np.linspace(0, 1, BRACKETS - 4), method="inverted_cdf"))
        reach = (np.ptp(inner) or 1.0) * np.array([0.5, 20])
        return np.concatenate([inner[0] - reach[::-1], inner, inner[-1] + reach])

    def _solver(self, function: Function, draws: int) -> Solver:
        grid, jumps = self._brackets, self._distinct[0]
        if not self.on_counts:
            return Solver(function, grid, jumps, draws)
        # The model's CDF jumps at counts that nobody has, too.
        jumps = np.union1d(jumps, np.arange(min(grid[-1], MOST_JUMPS)))
        start = np.quantile(self.table.observed(self._outcome.columns[0]), self._targets.min())
        return Solver.around(function, grid, jumps, draws, self._targets, start)

    def _solve(self, function: Function, draws: int, on_thresholds: bool) -> tuple[Solver, Solutions]:
        solver, levels = self._solver(function, draws), self._targets
        if not (reached := solver.reaches(levels).all(axis=1)).all():
            raise EifkitError(
                f"The estimated CDF of {self._outcome.title} runs from {solver.values.min():.3g} to "
                f"{solver.values.max():.3g}, so it never reaches {levels[~reached][0]:g}. Choose a less extreme "
                "quantile."
            )
        if on_thresholds:
            values = _interpolated(function, self.thresholds, levels)
        elif self.on_counts:
            # One level at a time keeps each value near the last, from which its CDF is summed.
            values = np.concatenate([solver(level) for level in levels[:, None]])
        else:
            values = solver(levels)
        findings, order = [], np.argsort(levels)
        if (np.diff(values[order], axis=0) < 0).any():
            values[order] = np.sort(values, axis=0)
            findings.append(note("The estimated quantiles crossed, and were rearranged to increase with q."))
        if said := self._point_masses(values.min(axis=1), values.max(axis=1)):
            findings.append(caution(said))
        return solver, Solutions(values, None, tuple(findings))

    def _over_slope(
        self, function: Function, solver: Solver, solved: Solutions, rows: np.ndarray
    ) -> Solutions:
        """Divide by the density, taken as the rise of the debiased CDF over a window around the quantile.

        That needs no model of the density to be right. The window is Hall and Sheather's, at the sample
        size that would give a plain proportion the same standard error.
        """
        levels, values = self._targets, solved.values
        error = np.sqrt(np.diag(self.sample.covariance(rows)))
        size, score = levels * (1 - levels) / np.maximum(error, 1e-12) ** 2, ndtri(levels)
        window = (Z**2 * 1.5 * np.exp(-(score**2)) / (2 * np.pi * size * (2 * score**2 + 1))) ** (1 / 3)
        least, most = max(solver.values[0, 0], 0) + 1e-9, min(solver.values[-1, 0], 1) - 1e-9
        sides = np.clip([levels - window, levels + window], [levels / 10], [1 - (1 - levels) / 10])
        sides = np.clip(sides, least, most)
        low, high = solver(sides.ravel(), np.tile(window / 4, 2)).reshape(2, -1)
        spread = np.abs(high - low) / np.maximum(sides[1] - sides[0], 1e-12)
        said = self._point_masses(np.minimum(low, values[:, 0]), np.maximum(high, values[:, 0]))
        findings = [finding for finding in solved.findings if not finding.is_caution]
        is_time = is_censored(self._outcome, self.equation.moment)
        if said or is_time:
            # Inverting an interval for the CDF needs no density, so it holds at a point mass too.
            limits = solver(np.clip([levels - Z * error, levels + Z * error], least, most).ravel())
        if is_time and not said:
            said = self._lopsided(values[:, 0], limits.reshape(2, -1), levels + Z * error > most)
        if said:
            reach = np.abs(limits.reshape(2, -1) - values.T).max(axis=0)
            spread = np.maximum(spread, reach / (Z * np.maximum(error, 1e-12)))
            widened = "Its standard error is widened to cover the interval from inverting the CDF's."
            findings.append(caution(f"{said} {widened}"))
        return Solutions(values, -rows * spread[:, None], tuple(findings))

    def _lopsided(self, values: np.ndarray, limits: np.ndarray, is_open: np.ndarray) -> str | None:
        """What to say if a censored time's curve is so flat on one side of a quantile that no interval is symmetric."""
        with np.errstate(divide="ignore", invalid="ignore"):
            near, far = np.sort(np.abs(np.log(limits.T / values[:, None])), axis=1).T
        if not len(faulty := np.flatnonzero(is_open | (far > MOST_LOPSIDED * near))):
            return None
        first = faulty[0]
        upper = "beyond the end of follow-up" if is_open[first] else f"{limits[1, first]:.4g}"
        return (
            f"The curve of {self._outcome.title} is flat on one side of its quantile {values[first]:.4g}, so that "
            "estimate is not normal, nor is a contrast of it. The curve's own 95% interval allows from "
            f"{limits[0, first]:.4g} to {upper}: report that."
        )

    def _point_masses(self, low: np.ndarray, high: np.ndarray) -> str | None:
        """What to say if, near a quantile, one value is tied so often that it rivals the sampling error."""
        values, ties = self._distinct
        heavy = _is_point_mass(ties)
        masses = values[heavy]
        near = (masses >= low[:, None]) & (_just_below(masses) <= high[:, None])
        if not near.any():
            return None
        worst = np.argmax(ties[heavy] * near.any(axis=0))
        levels = [level for level, hit in zip(self.levels.values(), near.any(axis=1), strict=True) if hit]
        return (
            f"{self._outcome.title} has point masses near the quantiles at {levels}, such as "
            f"{ties[heavy][worst] / ties.sum():.1%} of its values at {masses[worst]:g}. "
            "There is no density there, so the estimate is not normal and its interval may not cover as stated."
        )


def _interpolated(function: Function, grid: np.ndarray, levels: np.ndarray) -> np.ndarray:
    cdf = np.sort(function(grid[:, None])[:, 0])
    if min(levels) < cdf[0] or max(levels) > cdf[-1]:
        raise EifkitError(
            f"On the thresholds the CDF runs from {cdf[0]:.3g} to {cdf[-1]:.3g}, which misses a quantile. "
            'Use more thresholds, or method="one-step".'
        )
    return np.interp(levels, cdf, grid)[:, None]


def _is_point_mass(ties: np.ndarray) -> np.ndarray:
    return ties >= max(5, 0.25 * np.sqrt(ties.sum()))


def _just_below(values: np.ndarray) -> np.ndarray:
    return values - 1e-14 * np.abs(values) - 1e-200
