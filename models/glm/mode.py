"""The mode of a GLM's posterior by Newton's method, in numpy.

A design `x` has shape (columns, rows), with the intercept's row first if there is one. `penalty` is the
precision of the normal prior on one linear predictor's coefficients. Rows are visited in blocks that fit
in the processor's cache, so no fit copies a large design.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eifkit.models.design.matrices import Blockwise
from eifkit.models.glm.families import Discrete

ITERATIONS = 200
#: Beyond this many rows, a fit starts from that of a sample and keeps its Hessian while steps are short.
MANY_ROWS = 50_000
#: A standardised response with a residual scale below this is an exact function of its predictors.
EXACT = 1e-10
#: A direction of the standardised design with less spread than this is rounding error.
NEGLIGIBLE = 1e-9


class NoMode(ArithmeticError):
    """The climb found no maximum. `unbounded` says that the likelihood rises for ever in some direction."""

    def __init__(self, unbounded: bool = False) -> None:
        self.unbounded = unbounded


@dataclass(frozen=True)
class Span:
    """What some rows determine. Coefficients are `basis` times parameters in which the rows are well conditioned.

    No row has a component along a column of `null`. `basis` is None if the design is good as it stands.
    """

    basis: np.ndarray | None
    null: np.ndarray


def _blocks(x: Blockwise, predictors: int = 1) -> Iterator[slice]:
    # Making a block costs a call for each of its columns, so those that are not stored are larger.
    step = max(512, (2**17 if isinstance(x, np.ndarray) else 2**19) // max(1, len(x), predictors**2))
    return (slice(start, start + step) for start in range(0, x.shape[1], step))


def gram(x: Blockwise, weights: np.ndarray) -> np.ndarray:
    total = np.zeros((len(x), len(x)))
    kept = np.flatnonzero(weights) if 2 * np.count_nonzero(weights) < len(weights) else None
    for rows in _blocks(x):
        if kept is None:
            block, weight = x[:, rows], weights[rows]
        elif len(chosen := kept[rows]):
            block, weight = x.take(chosen, axis=1), weights[chosen]
        else:
            break
        scaled = block if (weight == 1).all() else block * np.sqrt(weight)
        total += scaled @ scaled.T
    return total


def span(x: Blockwise, weights: np.ndarray, has_intercept: bool, products: np.ndarray | None = None) -> Span:
    """The span of the rows that have weight. `products` is their Gram matrix, if it is at hand."""
    total, first = weights.sum(), int(has_intercept)
    values = np.linalg.eigvalsh((gram(x, weights) if products is None else products) / total)
    if not len(x) or values[0] > 1e-4 * max(1.0, values[-1]):
        return Span(None, np.zeros((len(x), 0)))
    # A Gram matrix squares the condition number, and could not tell a cubic in years from collinearity.
    sums = sum((x[first:, rows] @ weights[rows] for rows in _blocks(x)), np.zeros(len(x) - first))
    centre = sums / total if has_intercept else np.zeros(len(x))
    triangle = np.zeros((len(centre), len(centre)))
    for rows in _blocks(x):
        block = (x[first:, rows].T - centre) * np.sqrt(weights[rows] / total)[:, None]
        triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, block]), mode="r"))
    _, spreads, directions = np.linalg.svd(triangle)
    kept = spreads > NEGLIGIBLE * max(1.0, spreads.max(initial=0))
    slopes = directions.T / np.where(kept, spreads, 1.0)
    if not has_intercept:
        return Span(slopes[:, kept], slopes[:, ~kept])
    vectors = np.concatenate([-centre[None] @ slopes, slopes])
    return Span(np.column_stack([np.eye(len(x), 1), vectors[:, kept]]), vectors[:, ~kept])


def solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A linear solve whose accuracy does not depend on the sizes of the diagonal."""
    scale = 1 / np.sqrt(np.diag(matrix))
    return scale * np.linalg.solve(matrix * scale * scale[:, None], scale * vector)


def normal_mode(
    x: Blockwise, target: np.ndarray, weights: np.ndarray, penalty: np.ndarray, products: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The coefficients followed by the log scale, and the precision there. An exact fit has neither of the latter.

    At a given variance the mode is a ridge regression, and at given coefficients it is the mean squared
    residual. Alternating from the variance of the response reaches the mode with the widest scale.
    """
    total, anchor = weights.sum(), np.zeros(len(x))
    for _ in range(ITERATIONS):
        # Squares are expanded about the anchor, without a pass over the rows. It moves before they lose digits.
        squares, slope = 0.0, np.zeros(len(x))
        for rows in _blocks(x):
            block = x[:, rows]
            residuals = target[rows] - anchor @ block if anchor.any() else target[rows]
            weighted = weights[rows] * residuals
            squares, slope = squares + weighted @ residuals, slope + block @ weighted
        variance = squares / total
        if variance < EXACT**2:
            return anchor, None
        for _ in range(50 * ITERATIONS):
            shift = solve(products + variance * penalty, slope - variance * penalty @ anchor)
            previous, variance = variance, (squares + shift @ (products @ shift - 2 * slope)) / total
            if variance < 1e-3 * squares / total:
                break
            if abs(variance - previous) <= 1e-11 * variance:
                mode = anchor + shift
                cross = 2 * (penalty @ mode)[:, None]
                precision = np.block([[products / variance + penalty, cross], [cross.T, 2 * total]])
                return np.append(mode, np.log(variance) / 2), precision
        anchor = anchor + shift
    raise NoMode


def discrete_mode(
    x: Blockwise,
    target: np.ndarray,
    weights: np.ndarray,
    penalty: np.ndarray,
    family: Discrete,
    start: np.ndarray,
) -> np.ndarray:
    """The coefficients, one linear predictor after another."""
    if not len(start):
        return start
    is_large, is_flat = x.shape[1] > MANY_ROWS, not penalty.any()
    if not is_large and not weights.all():
        rows = np.flatnonzero(weights)
        x, target, weights = x.take(rows, axis=1), target.take(rows, axis=1), weights[rows]
    prior = np.kron(np.eye(len(target)), penalty)

    def measure(point: np.ndarray, curved: bool) -> tuple[float, np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            value, slope, curvature = likelihood(x, target, weights, family, point, curved)
        return value - point @ prior @ point / 2, slope - prior @ point, curvature + prior

    point = _from_sample(x, target, weights, penalty, family, start) if is_large else start
    value, slope, precision = measure(point, True)
    if is_large and not _is_near(slope, precision) and not value > measure(start, False)[0]:
        point, (value, slope, precision) = start, measure(start, True)
    last, curved = np.inf, True
    for _ in range(ITERATIONS):
        if is_flat and curved:
            # Along a direction that separates, the curvature dies away while the steps stay long.
            values = np.linalg.eigvalsh(precision)
            if values[0] < 1e-13 * max(values[-1], 0.0 if family.name == "poisson" else weights.sum()):
                raise NoMode(unbounded=True)
        step = solve(precision, slope)
        length = np.max(np.abs(step) / (1 + np.abs(point)))
        # What is left after a step is at most its length times the rate at which steps are shrinking.
        if length < 1e-9 or (length < 1e-7 and length**2 < 1e-11 * last < np.inf):
            return point + step
        # A short step leaves the Hessian almost as it was. On many rows, further steps cost less than a new one.
        curved = not length < min(0.01 if is_large else 1e-4, last / 10)
        for _ in range(60):
            trial = measure(point + step, curved)
            if trial[0] >= value - 1e-12 * (1 + abs(value)) and np.isfinite(trial[2]).all():
                break
            step = step / 2
        else:
            raise NoMode
        point, (value, slope), last = point + step, trial[:2], length
        precision = trial[2] if curved else precision
    raise NoMode


def _is_near(slope: np.ndarray, precision: np.ndarray) -> bool:
    """Whether Newton's step is short in the standardised coefficients."""
    if not np.isfinite(precision).all():
        return False
    return bool(np.linalg.norm(slope) < 0.5 * np.linalg.eigvalsh(precision).min(initial=np.inf))


def _from_sample(
    x: Blockwise,
    target: np.ndarray,
    weights: np.ndarray,
    penalty: np.ndarray,
    family: Discrete,
    start: np.ndarray,
) -> np.ndarray:
    """A starting point that depends only on this fit's own rows. A unit prior keeps it finite."""
    rows = np.flatnonzero(weights)
    rows = rows[:: len(rows) // (MANY_ROWS // 2) + 1]
    firm = penalty * len(rows) / weights.sum() + np.eye(len(x))
    sample = x.take(rows, axis=1), target[:, rows], weights[rows] / weights[rows].mean()
    try:
        return discrete_mode(*sample, firm, family, start)
    except NoMode:
        return start


def likelihood(
    x: Blockwise, target: np.ndarray, weights: np.ndarray, family: Discrete, point: np.ndarray, curved: bool
) -> tuple[float, np.ndarray, np.ndarray]:
    """The log likelihood, its gradient, and if `curved` its negative Hessian."""
    count, size = len(target), len(x)
    coefficients = point.reshape(count, size)
    value, slope, curvature = 0.0, np.zeros((count, size)), np.zeros((count, size, count, size))
    for rows in _blocks(x, count):
        block, weight = x[:, rows], weights[rows]
        # A row that is left out must not overflow, as zero times infinity would spoil the sums.
        logs, scores, bends = family.climb((coefficients @ block) * (weight > 0), target[:, rows])
        value += logs @ weight
        slope += (scores * weight) @ block.T
        for i in range(count if curved else 0):
            scaled = block * np.sqrt(bends[i, i] * weight)
            curvature[i, :, i] += scaled @ scaled.T
            for j in range(i):
                cross = (block * (bends[i, j] * weight)) @ block.T
                curvature[i, :, j] += cross
                curvature[j, :, i] += cross
    return value, slope.ravel(), curvature.reshape(point.size, point.size)
