"""Several moments solved together by Newton's method, and means that hold roots."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eifkit.derive.core.parameters import Unknown, derivative, is_compared, unknowns
from eifkit.errors import EifkitError
from eifkit.estimate.findings import WEAK, Finding, caution
from eifkit.estimate.scores.components import Estimate, Linearised
from eifkit.estimate.scores.root_families import EstimatedMoments, Family, Point
from eifkit.models.newton import NoSolution, Proposal, damped_newton

#: From parameters of shape (draws, parameters) to the moments there, of the same shape.
VectorFunction = Callable[[np.ndarray], np.ndarray]
#: The condition numbers beyond which rounding decides the solution, for linear moments and for others.
SINGULAR_IF_LINEAR, SINGULAR = 1e12, 1e9
#: A step below this share of the parameters ends the search, and one below the second ends a search that stalls.
CONVERGED, STALLED = 1e-10, 1e-6


class MeanAtRoots(Family):
    """A mean that holds roots. There is nothing to solve, but it moves with them."""

    def estimate(
        self, moments: EstimatedMoments, influence: bool, on_thresholds: bool
    ) -> dict[Unknown, Estimate]:
        (solution,) = self.levels
        found = moments({})
        rows, slopes = moments.influence({}) if influence else (None, {})
        if rows is None:
            return {solution: Estimate(found.values.T, None, found.findings)}
        per_root = {key: slope.item() for key, slope in slopes.items()}
        linearised = Linearised(moments.whole({}), (1.0,), per_root)
        return {solution: Estimate(found.values.T, rows[0, 0], found.findings, linearised)}


@dataclass(frozen=True, eq=False)
class System(Family):
    """The parameters at which as many smooth moments are all zero."""

    def __post_init__(self) -> None:
        for parameter in self.equation.parameters:
            if is_compared(parameter, *self.equation.moments):
                raise EifkitError(
                    f"A moment compares data with {parameter.title}, so it jumps at each row and Newton's method "
                    "has no slope to follow. Use ek.quantile if that parameter is a quantile of one column, and put it "
                    "in the other moments. Otherwise smooth the step, as in ek.expit((b - Y) / h) for Y <= b."
                )

    def estimate(
        self, moments: EstimatedMoments, influence: bool, on_thresholds: bool
    ) -> dict[Unknown, Estimate]:
        def function(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(moments(self._point(values)).values.T, values.shape)

        values, slopes = self._solved(function, np.tile(self.equation.start, (moments.draws, 1)))
        point, positions = self._point(values), {u: u.siblings.index(u) for u in self.levels}
        rows, in_roots = moments.influence(point) if influence else (None, {})
        if rows is None:
            return {unknown: Estimate(values[:, [i]]) for unknown, i in positions.items()}
        rates = -np.linalg.inv(slopes[0])
        own = rates @ rows[:, 0]
        findings, estimates = self._weakness(moments, values, rates, own), {}
        for unknown, i in positions.items():
            per_root = {key: float(rates[i] @ slope[:, 0]) for key, slope in in_roots.items()}
            linearised = Linearised(moments.whole(point), tuple(rates[i]), per_root)
            estimates[unknown] = Estimate(values[:, [i]], own[i], findings, linearised)
        return estimates

    @cached_property
    def _is_linear(self) -> bool:
        parameters = self.equation.parameters
        slopes = (
            derivative(moment, parameter) for moment in self.equation.moments for parameter in parameters
        )
        return all(slope is not None and set(parameters).isdisjoint(unknowns(slope)) for slope in slopes)

    @property
    def _names(self) -> str:
        return ", ".join(parameter.title for parameter in self.equation.parameters)

    def _point(self, values: np.ndarray) -> Point:
        return {parameter: values[:, [j]] for j, parameter in enumerate(self.equation.parameters)}

    def _solved(self, function: VectorFunction, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and the moments' slopes there, of shape (draws, moments, parameters)."""
        slopes, steps = np.zeros(0), 0

        def propose(point: np.ndarray, values: np.ndarray) -> Proposal[np.ndarray]:
            nonlocal slopes, steps
            slopes = self._slopes(function, point, values)
            self._check_rank(slopes, is_first=steps == 0)
            steps += 1
            step, units = _newton_step(slopes, values), _units(slopes)
            size, whole = (np.abs(units * array).max(axis=1) for array in (step, point))
            if (size <= CONVERGED * whole).all():
                return Proposal(step)

            def attempt(trial: np.ndarray) -> np.ndarray | None:
                if (there := _where_defined(function, trial)) is None:
                    return None
                left = np.abs(units * _newton_step(slopes, there)).max(axis=1)
                return there if ((left < 0.999 * size) | (left <= CONVERGED * whole)).all() else None

            is_rounding = (size <= STALLED * whole + 1e-13 * units.max(axis=1)).all()
            if is_rounding and attempt(point + step) is None:
                return Proposal(np.zeros_like(step))
            return Proposal(step, attempt)

        try:
            first = function(start)
        except EifkitError as error:
            if "not finite" not in str(error):
                raise
            raise EifkitError(f"With {self._names} at start={list(self.equation.start)}: {error}") from None
        try:
            return damped_newton(propose, start, first, halvings=30), slopes
        except NoSolution:
            raise self._no_root() from None

    def _slopes(self, function: VectorFunction, point: np.ndarray, values: np.ndarray) -> np.ndarray:
        moves = np.eye(point.shape[1]) * np.maximum(np.abs(point).max(axis=0), 1)
        if self._is_linear:
            return np.stack([(function(point + move) - values) / move.sum() for move in moves], axis=-1)
        columns = [_steady_slope(function, point, move) for move in moves]
        if any(column is None for column in columns):
            raise self._no_root()
        return np.stack(columns, axis=-1)  # type: ignore[arg-type]

    def _check_rank(self, slopes: np.ndarray, is_first: bool) -> None:
        scaled = slopes / _units(slopes)[:, None]
        scaled /= np.maximum(np.abs(scaled).max(axis=2, keepdims=True), 1e-300)
        sizes = np.linalg.svd(scaled, compute_uv=False)
        if (sizes[:, 0] < (SINGULAR_IF_LINEAR if self._is_linear else SINGULAR) * sizes[:, -1]).all():
            return
        if not (is_first or self._is_linear):
            raise self._no_root()
        advice = (
            "" if self._is_linear else " If they are flat only where the search starts, give another start=."
        )
        raise EifkitError(
            f"The moments do not decide {self._names}: their slopes are linearly dependent in these data, as when "
            f"a term is constant or repeats others. Drop that term, or centre it if it is far from zero.{advice}"
        )

    def _no_root(self) -> EifkitError:
        return EifkitError(
            f"Newton's method found no {self._names} at which the estimated moments are zero, from "
            f"start={list(self.equation.start)}. Give ek.root a start= nearer the root. There may be none, as when "
            "an estimated risk lies outside 0 to 1 under a logistic model."
        )

    def _weakness(
        self, moments: EstimatedMoments, values: np.ndarray, rates: np.ndarray, own: np.ndarray
    ) -> tuple[Finding, ...]:
        """A caution if the determinant of the slopes is few standard errors from zero."""
        steps = 0.01 * np.sqrt(np.diag(self.sample.covariance(own)))
        centre = moments(self._point(values), True)
        of_logarithm = np.zeros(own.shape[1])
        for rate, move in zip(rates, np.diag(steps), strict=True):
            moved = moments(self._point(values + move), True)
            assert moved.influence is not None and centre.influence is not None
            of_logarithm += rate @ (moved.influence - centre.influence)[:, 0] / (move.sum() or 1.0)
        # Each sound parameter adds a little to that error, so it is taken per parameter.
        error = np.sqrt(self.sample.covariance(of_logarithm[None]).item() / len(steps))
        if WEAK * error < 1:
            return ()
        text = (
            f"The moments barely decide {self._names}: their slopes are only {1 / error:.2g} standard errors from "
            "being singular, as with a weak instrument or a rare term. The intervals may not cover."
        )
        return (caution(text),)


def _newton_step(slopes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return -np.linalg.solve(slopes, values[..., None])[..., 0]


def _units(slopes: np.ndarray) -> np.ndarray:
    """How much each parameter moves the moments, so that no decision depends on the units of either."""
    rows = np.maximum(np.abs(slopes).max(axis=2, keepdims=True), 1e-300)
    return np.maximum(np.abs(slopes / rows).max(axis=1), 1e-300)


def _where_defined(function: VectorFunction, point: np.ndarray) -> np.ndarray | None:
    """A trial point may be one where the moments overflow, or take a logarithm of a negative number."""
    try:
        return function(point)
    except EifkitError:
        return None


def _steady_slope(function: VectorFunction, point: np.ndarray, unit: np.ndarray) -> np.ndarray | None:
    """Central differences at the step where two neighbours agree best. The parameter's scale is unknown."""
    best, least, is_flat = None, 0.01, False
    for powers in (range(-4, -15, -1), range(-4, 13)):
        before = None
        for power in powers:
            move = unit * 10.0**power
            above, below = (_where_defined(function, point + sign * move) for sign in (1, -1))
            if above is None or below is None:
                continue
            slope = (above - below) / (2 * move.sum())
            is_flat |= not slope.any()
            if before is not None and before.any():
                if (gap := np.abs(slope - before).max() / np.abs(before).max()) < least:
                    best, least = slope, gap
                elif best is not None:
                    break
            if least < 1e-7:
                return best
            before = slope
    return np.zeros_like(point) if best is None and is_flat else best
