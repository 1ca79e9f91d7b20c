"""The mode of a GLM's posterior by Newton's method, in numpy.

A design `x` has shape (columns, rows), with the intercept's row first if there is one. `penalty` is the
precision of the normal prior on all the coefficients, one linear predictor after another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from eifkit.models.glm.arrows import (
    Arrow,
    Symmetric,
    curvatures,
    extended,
    is_finite,
    plus_diagonal,
    scaled_solve,
)
from eifkit.models.glm.families import DiscreteFamily
from eifkit.models.glm.level_rows import LevelRows
from eifkit.models.glm.priors import Ridge
from eifkit.models.glm.spans import Rows, block_gram, row_blocks
from eifkit.models.newton import ITERATIONS, NoSolution, Proposal, damped_newton

#: Beyond this many rows, a fit starts from that of a sample and keeps its Hessian while steps are short.
MANY_ROWS = 50_000
#: A standardised response with a residual scale below this is an exact function of its predictors.
EXACT = 1e-10


class _Climb(NamedTuple):
    """The log posterior at a point, its gradient, and its negative Hessian there or at an earlier point."""

    height: float
    slope: np.ndarray
    precision: Symmetric
    #: Whether `precision` was measured at this point.
    is_fresh: bool
    #: The relative length of the full step that led here.
    last: float = np.inf


def normal_mode(
    x: Rows,
    target: np.ndarray,
    weights: np.ndarray,
    penalty: Symmetric,
    products: Symmetric,
    ridge: Ridge | None,
) -> tuple[np.ndarray, Symmetric | None]:
    """The coefficients followed by the log scale, and the precision there. An exact fit has neither of the latter.

    At a given variance the mode is a ridge regression, and at given coefficients it is the mean squared
    residual. Alternating from the variance of the response reaches the mode with the widest scale.
    """
    if ridge is None:
        ridge = Ridge(0.0 * products, 0.0)
    total, anchor, products = weights.sum() - ridge.lost, np.zeros(len(x)), products + ridge.matrix
    for _ in range(ITERATIONS):
        # Squares are expanded about the anchor, without a pass over the rows. It moves before they lose digits.
        squares, slope = anchor @ ridge.matrix @ anchor, -ridge.matrix @ anchor
        for rows in row_blocks(x):
            block = x[:, rows]
            residuals = target[rows] - anchor @ block if anchor.any() else target[rows]
            weighted = weights[rows] * residuals
            squares, slope = squares + weighted @ residuals, slope + block @ weighted
        variance = squares / total
        if variance < EXACT**2:
            return anchor, None
        for _ in range(50 * ITERATIONS):
            shift = scaled_solve(products + variance * penalty, slope - variance * penalty @ anchor)
            previous, variance = variance, (squares + shift @ (products @ shift - 2 * slope)) / total
            if variance < 1e-3 * squares / total:
                break
            if abs(variance - previous) <= 1e-11 * variance:
                mode = anchor + shift
                precision = extended(products / variance + penalty, 2 * (penalty @ mode), 2 * total)
                return np.append(mode, np.log(variance) / 2), precision
        anchor = anchor + shift
    raise NoSolution


def discrete_mode(
    x: Rows,
    target: np.ndarray,
    weights: np.ndarray,
    penalty: Symmetric,
    family: DiscreteFamily,
    start: np.ndarray,
) -> np.ndarray:
    """The coefficients, one linear predictor after another."""
    if not len(start):
        return start
    is_large, is_flat = x.shape[1] > MANY_ROWS, not penalty.any()
    x, target, weights = rows_in_use(x, target, weights)

    def measure(point: np.ndarray, curved: bool) -> _Climb:
        with np.errstate(all="ignore"):
            value, slope, curvature = likelihood(x, target, weights, family, point, curved)
        return _Climb(
            value - point @ penalty @ point / 2, slope - penalty @ point, curvature + penalty, curved
        )

    def propose(point: np.ndarray, at: _Climb) -> Proposal[_Climb]:
        if is_flat and at.is_fresh:
            # Along a direction that separates, the curvature dies away while the steps stay long.
            values = curvatures(at.precision)
            if values[0] < 1e-13 * max(values[-1], 0.0 if family.name == "poisson" else weights.sum()):
                raise NoSolution(unbounded=True)
        step = scaled_solve(at.precision, at.slope)
        length = np.max(np.abs(step) / (1 + np.abs(point)))
        # What is left after a step is at most its length times the rate at which steps are shrinking.
        if length < 1e-9 or (length < 1e-7 and length**2 < 1e-11 * at.last < np.inf):
            return Proposal(step)
        # A short step leaves the Hessian almost as it was. On many rows, further steps cost less than a new one.
        curved = not length < min(0.01 if is_large else 1e-4, at.last / 10)

        def attempt(trial: np.ndarray) -> _Climb | None:
            there = measure(trial, curved)
            is_as_high = there.height >= at.height - 1e-12 * (1 + abs(at.height))
            if not (is_as_high and is_finite(there.precision)):
                return None
            return there._replace(precision=there.precision if curved else at.precision, last=length)

        return Proposal(step, attempt)

    point = from_sample(x, target, weights, penalty, family, start) if is_large else start
    at = measure(point, True)
    if is_large and not _is_near(at.slope, at.precision) and not at.height > measure(start, False).height:
        point, at = start, measure(start, True)
    return damped_newton(propose, point, at, halvings=60)


def rows_in_use(x: Rows, target: np.ndarray, weights: np.ndarray) -> tuple[Rows, np.ndarray, np.ndarray]:
    """Without the rows that have no weight, unless the design is too large to copy."""
    if x.shape[1] > MANY_ROWS or weights.all():
        return x, target, weights
    rows = np.flatnonzero(weights)
    return x.take(rows, axis=1), target.take(rows, axis=1), weights[rows]


def _is_near(slope: np.ndarray, precision: Symmetric) -> bool:
    """Whether Newton's step is short in the standardised coefficients."""
    if not is_finite(precision):
        return False
    return bool(np.linalg.norm(slope) < 0.5 * curvatures(precision).min(initial=np.inf))


def from_sample(
    x: Rows,
    target: np.ndarray,
    weights: np.ndarray,
    penalty: Symmetric,
    family: DiscreteFamily,
    start: np.ndarray,
) -> np.ndarray:
    """A starting point that depends only on this fit's own rows. A unit prior keeps it finite."""
    rows = np.flatnonzero(weights)
    rows = rows[:: len(rows) // (MANY_ROWS // 2) + 1]
    firm = plus_diagonal(penalty * len(rows) / weights.sum(), np.ones(len(penalty)))
    sample = x.take(rows, axis=1), target[:, rows], weights[rows] / weights[rows].mean()
    try:
        return discrete_mode(*sample, firm, family, start)
    except NoSolution:
        return start


def likelihood(
    x: Rows,
    target: np.ndarray,
    weights: np.ndarray,
    family: DiscreteFamily,
    point: np.ndarray,
    curved: bool,
) -> tuple[float, np.ndarray, Symmetric]:
    """The log likelihood, its gradient, and if `curved` its negative Hessian."""
    count, size = len(target), len(x)
    coefficients = point.reshape(count, size)
    if isinstance(x, LevelRows):
        logs, scores, bends = family.climb((coefficients @ x) * (weights > 0), target)
        arrow = x.gram(bends * weights) if curved else Arrow.zeros(x.places(count))
        return logs @ weights, np.concatenate([x @ score for score in scores * weights]), arrow
    value, slope, curvature = 0.0, np.zeros((count, size)), np.zeros((count, size, count, size))
    for rows in row_blocks(x, count):
        block, weight = x[:, rows], weights[rows]
        # A row that is left out must not overflow, as zero times infinity would spoil the sums.
        logs, scores, bends = family.climb((coefficients @ block) * (weight > 0), target[:, rows])
        value += logs @ weight
        slope += (scores * weight) @ block.T
        if not curved:
            continue
        for i in range(count):
            curvature[i, :, i] += block_gram(block, bends[i, i] * weight)
            for j in range(i):
                cross = (block * (bends[i, j] * weight)) @ block.T
                curvature[i, :, j] += cross
                curvature[j, :, i] += cross
    return value, slope.ravel(), curvature.reshape(point.size, point.size)
