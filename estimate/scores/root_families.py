"""Estimate roots by solving the estimated moment for its unknown."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from eifkit.derive.core.parameters import Equation, Unknown, is_compared
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.findings import WEAK, Finding, caution
from eifkit.estimate.scores.combination import Combination, Estimates, Score
from eifkit.estimate.scores.components import Estimate, Linearised
from eifkit.estimate.scores.crossfit import Nuisances
from eifkit.estimate.scores.sliding.linear import Curve, linear_moment
from eifkit.estimate.scores.solving import Function, Solver

#: The points at which the function is first evaluated, to bracket every root.
BRACKETS = 33
#: A value of each unknown, of shape (1 or draws, 1).
Point = Mapping[Unknown, np.ndarray]
#: Two values of a root, and what a rise between them is divided by to make a slope.
Window = tuple[np.ndarray, np.ndarray, float]


@dataclass(frozen=True)
class Solutions:
    """`values` has shape (roots, 1 or draws), and `influence` (roots, rows)."""

    values: np.ndarray
    influence: np.ndarray | None
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class InnerRoot:
    """A root that some moments hold. Its `window` depends on whether they jump as it moves, or are rough."""

    key: Hashable
    estimate: Estimate
    window: Callable[[bool, bool], Window]


@dataclass(frozen=True, eq=False)
class EstimatedMoments:
    """Some estimated moments as functions of their own unknowns, with the roots that they hold in place."""

    combination: Combination
    nuisances: Nuisances
    plug_in: bool
    inner: Mapping[Unknown, InnerRoot]

    @property
    def draws(self) -> int:
        return len(self.nuisances.weights)

    def __call__(self, point: Point, influence: bool = False) -> Estimates:
        """The moments at a point. Their influence leaves out that of the inner roots."""
        return self.combination(replace(self.nuisances, unknowns=self.whole(point)), self.plug_in, influence)

    def along(self, unknown: Unknown) -> Curve | None:
        """A quicker way to the first moment at many values of its only unknown, if there is one."""
        if self.draws > 1 or self.plug_in or self.inner or self.nuisances.is_traced:
            return None
        return linear_moment(self.combination, self.nuisances, unknown)

    def whole(self, point: Point) -> Point:
        return {**{unknown: root.estimate.value for unknown, root in self.inner.items()}, **point}

    def influence(self, point: Point) -> tuple[np.ndarray | None, dict[Hashable, np.ndarray]]:
        """The whole influence, of shape (moments, points, rows), and the slopes in each inner root."""
        rows = None if self.plug_in else self(point, True).influence
        if rows is None:
            return None, {}
        means = [part.mean for part in self.combination.parts.values() if isinstance(part, Score)]
        slopes = {}
        for unknown, root in self.inner.items():
            low, high, width = root.window(is_compared(unknown, *means), _is_regressed(self.combination))
            rise = self({**point, unknown: high}).values - self({**point, unknown: low}).values
            slopes[root.key] = rise / width if width else 0 * rise
            rows = rows + slopes[root.key][..., None] * root.estimate.influence
        return rows, slopes


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """Roots that are solved together, each with the level that its function is to reach."""

    equation: Equation
    combination: Combination
    levels: Mapping[Unknown, float]
    #: The values of the unknown at which regressions are fitted.
    thresholds: np.ndarray
    sample: Sample
    #: The unknowns that stand for the roots of earlier families, and the keys of those.
    inner: Mapping[Unknown, Hashable] = field(default_factory=dict, kw_only=True)

    @property
    def is_regressed(self) -> bool:
        return _is_regressed(self.combination)

    @abstractmethod
    def estimate(
        self, moments: EstimatedMoments, influence: bool, on_thresholds: bool
    ) -> dict[Unknown, Estimate]:
        """With `on_thresholds`, roots are read off lines between the function's values at the thresholds."""

    def interval_findings(self, size: float) -> list[Finding]:
        """Reasons to doubt an interval from `size` effective rows."""
        return []

    def window(self, moments: EstimatedMoments, root: Estimate, jumps: bool, is_rough: bool) -> Window:
        """Where to take the slope of a function of a root.

        One that jumps at each row needs many rows, and one that is rough, being regressed anew at each threshold,
        needs many thresholds. Their window shrinks as n^(-1/3), as Hall and Sheather's does.
        """
        assert root.influence is not None
        error = float(np.sqrt(self.sample.covariance(root.influence[None]).item()))
        reach = error * (2 * self.sample.size ** (1 / 6) if jumps or is_rough else 1e-3)
        return root.value - reach, root.value + reach, 2 * reach


def _is_regressed(combination: Combination) -> bool:
    scores = (part for part in combination.parts.values() if isinstance(part, Score))
    return any(task.thresholds is not None for score in scores for task in score.binding.tasks)


def solve_families(
    families: Sequence[Family], nuisances: Nuisances, plug_in: bool, influence: bool, on_thresholds: bool
) -> dict[Hashable, Estimate]:
    """Every root, by its family's position and its unknown. A family comes after those that it holds."""
    roots: dict[Hashable, InnerRoot] = {}
    for position, family in enumerate(families):
        inner = {unknown: roots[key] for unknown, key in family.inner.items()}
        moments = EstimatedMoments(family.combination, nuisances, plug_in, inner)
        for unknown, estimate in family.estimate(moments, influence, on_thresholds).items():
            key = position, unknown
            roots[key] = InnerRoot(key, estimate, partial(family.window, moments, estimate))
    return {key: root.estimate for key, root in roots.items()}


class ScalarRoots(Family):
    """The roots of f(unknown) = level for one function f and several levels, as a grid of quantiles is.

    A kind of root supplies its solver and its slope.
    """

    def estimate(
        self, moments: EstimatedMoments, influence: bool, on_thresholds: bool
    ) -> dict[Unknown, Estimate]:
        def point_of(points: np.ndarray) -> Point:
            return {self.equation.unknown: points.reshape(-1, 1)}

        def at(points: np.ndarray, with_influence: bool = False) -> Estimates:
            return moments(point_of(points), with_influence)

        quick = moments.along(self.equation.unknown)

        def function(points: np.ndarray) -> np.ndarray:
            # Where the quick way has no value, the plain one says why.
            if quick is not None and np.isfinite(values := quick(points.ravel())).all():
                return np.broadcast_to(values, points.size).reshape(points.shape)
            # The axis of draws is free to hold the points, unless it holds draws.
            rows = [points] if moments.draws == 1 else points
            return np.reshape([np.broadcast_to(at(row).values[0], row.size) for row in rows], points.shape)

        solver, solved = self._solve(function, moments.draws, on_thresholds)
        rows, slopes = moments.influence(point_of(solved.values)) if influence else (None, {})
        if rows is not None:
            solved = self._over_slope(function, solver, solved, rows[0])
            solved = replace(solved, findings=(*solved.findings, *self._weakness(at, solved)))
        estimates = {}
        for index, unknown in enumerate(self.levels):
            estimate = Estimate(solved.values[index, :, None], None, solved.findings)
            if rows is not None and solved.influence is not None:
                own, moment = solved.influence[index], rows[0, index]
                rate = own @ moment / (moment @ moment or 1.0)
                per_root = {key: rate * slope[0, index] for key, slope in slopes.items()}
                linearised = Linearised(moments.whole(point_of(estimate.value)), (rate,), per_root)
                estimate = replace(estimate, influence=own, linearised=linearised)
            estimates[unknown] = estimate
        return estimates

    def _weakness(self, at: Callable[[np.ndarray, bool], Estimates], solved: Solutions) -> list[Finding]:
        """Reasons to doubt the slope. `at` gives the function and its influence at some points."""
        return []

    @property
    def _targets(self) -> np.ndarray:
        return np.array(list(self.levels.values()))

    @abstractmethod
    def _solve(self, function: Function, draws: int, on_thresholds: bool) -> tuple[Solver, Solutions]:
        """The roots, with no influence yet, and the solver that found them."""

    @abstractmethod
    def _over_slope(
        self, function: Function, solver: Solver, solved: Solutions, rows: np.ndarray
    ) -> Solutions:
        """The roots with their influence: that of the moment, `rows`, over minus its slope."""


class SmoothRoots(ScalarRoots):
    """The roots of a smooth moment, between two stated limits."""

    @staticmethod
    def thresholds_for(equation: Equation, count: int) -> np.ndarray:
        assert equation.between is not None
        return np.linspace(*equation.between, count)

    def _solve(self, function: Function, draws: int, on_thresholds: bool) -> tuple[Solver, Solutions]:
        grid = self.thresholds_for(self.equation, BRACKETS)
        ends = function(np.repeat(grid[[0, -1], None], draws, axis=1))
        rise = np.diff(ends, axis=0).mean()
        # The solver's tolerances are absolute, so a moment in small units is scaled up.
        scale = np.sign(rise) / min(1.0, abs(rise) or 1.0)
        solver = Solver(lambda points: scale * function(points), grid, np.zeros(0), draws)
        if not solver.reaches(scale * self._targets).all():
            raise EifkitError(f"The estimated moment does not change sign between {self.equation.between}.")
        values = solver(scale * self._targets)
        return solver, Solutions(values, None, self._coarseness(function, values))

    def _over_slope(
        self, function: Function, solver: Solver, solved: Solutions, rows: np.ndarray
    ) -> Solutions:
        return replace(solved, influence=-rows / self._slope(function, solved.values))

    def _weakness(self, at: Callable[[np.ndarray, bool], Estimates], solved: Solutions) -> list[Finding]:
        assert solved.influence is not None
        steps = 0.01 * np.sqrt(np.diag(self.sample.covariance(solved.influence)))[:, None]
        above, below = at(solved.values + steps, True), at(solved.values - steps, True)
        assert above.influence is not None and below.influence is not None
        errors = np.sqrt(np.diag(self.sample.covariance(above.influence[0] - below.influence[0])))
        rises = np.abs(above.values[0] - below.values[0])
        if not (rises < WEAK * errors).any():
            return []
        text = (
            f"The slope of the moment in {self.equation.unknown.title} is only {np.min(rises / errors):.2g} standard "
            "errors from zero at the root, as with a weak instrument. The interval may not cover: fit the moment at "
            "fixed values of the parameter, and keep those at which it is not significant."
        )
        return [caution(text)]

    def _slope(self, function: Function, roots: np.ndarray) -> np.ndarray:
        """Central differences over shorter and shorter steps, until two agree. At a jump no two ever do."""
        step = np.ptp(self.thresholds) * 1e-5
        slopes, gaps = np.full(roots.shape, np.nan), np.full(roots.shape, 0.01)
        wide = (function(roots + step) - function(roots - step)) / (2 * step)
        for _ in range(6):
            step /= 100
            narrow = (function(roots + step) - function(roots - step)) / (2 * step)
            with np.errstate(divide="ignore", invalid="ignore"):
                gap = np.abs(narrow / wide - 1)
            is_closer = (gap < gaps) & (gaps > 1e-5)
            slopes, gaps = np.where(is_closer, narrow, slopes), np.where(is_closer, gap, gaps)
            if (gaps <= 1e-5).all():
                break
            wide = narrow
        if np.isnan(slopes).any():
            raise EifkitError("The moment is flat or jumps at its root. For a quantile, use ek.quantile.")
        return slopes

    def _coarseness(self, function: Function, roots: np.ndarray) -> tuple[Finding, ...]:
        """A caution if the moment bends so much between thresholds that lines between its regressions mislead."""
        if not self.is_regressed or roots.shape[1] > 1 or len(self.thresholds) < 3:
            return ()
        nearest = np.abs(self.thresholds[1:-1] - roots).argmin(axis=1) + 1
        below, middle, above = (function(self.thresholds[nearest + shift, None]) for shift in (-1, 0, 1))
        if (np.abs(above - 2 * middle + below) <= 0.15 * np.abs(above - below)).all():
            return ()
        text = (
            f"The moment is regressed at {len(self.thresholds)} thresholds between {self.equation.between}, and "
            "bends sharply between them near its root, so the estimate and its error may be far off. Narrow "
            "between= in ek.root, or raise thresholds=."
        )
        return (caution(text),)
