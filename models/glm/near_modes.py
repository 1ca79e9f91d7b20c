"""The modes of one or many similar fits of a design, by plain Newton steps.

A regular fit needs neither the likelihood nor, for its last steps, a new Hessian. One that is not plainly regular is
reported as not found, and is left to the guarded search in `mode.py`.

The first axis of the targets and the weights runs over the fits, or has length one if they share it.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np

from eifkit.models.design.matrices import Blockwise
from eifkit.models.glm.families import Bernoulli, Poisson
from eifkit.models.glm.spans import block_gram, is_well_conditioned

MOST_STEPS = 25
#: After a step this short, further steps with the old Hessian cost less than a new one.
SHORT = 0.01
#: A Hessian that is worse conditioned than this may hide a direction in which the rows are separated.
WORST_CONDITION = 1e5
#: A standardised response with less residual variance than this would lose digits in its sum of squares.
LEAST_VARIANCE = 1e-3
#: From this many fits on, the products of pairs of columns are made once and shared.
SHARING = 8
#: The most numbers of a design, or of those products, that are kept from one step to the next.
MOST_KEPT = 2**23


def discrete_modes(
    x: Blockwise,
    targets: np.ndarray,
    weights: np.ndarray,
    penalty: np.ndarray,
    family: Bernoulli | Poisson,
    starts: np.ndarray,
    reach: float,
    settled: float = 1e-9,
) -> np.ndarray:
    """The coefficients of each fit, or NaN. `reach` is the length of the design's longest row."""
    modes, active, points = np.full(starts.shape, np.nan), np.arange(len(starts)), starts
    last, drift = np.full(len(starts), np.inf), np.zeros(len(starts))
    is_stale, inverses = np.ones(len(starts), dtype=bool), np.empty((len(starts), len(x), len(x)))
    totals = np.broadcast_to(weights.sum(axis=1), len(starts))
    # A Hessian only steers the steps, so its rounding never reaches the mode.
    rows = _Rows(x, len(starts), np.float32)
    with np.errstate(all="ignore"):
        for _ in range(MOST_STEPS):
            slopes, curvatures = _derivatives(rows, targets, weights, family, points, is_stale)
            if len(curvatures):
                inverses[is_stale] = _inverses(curvatures + penalty, totals[active[is_stale]])
                drift[is_stale] = 0.0
            steps = _times(inverses, slopes - points @ penalty)
            lengths = np.max(np.abs(steps) / (1 + np.abs(points)), axis=1)
            points = points + steps
            # What is left after a step is at most its length times the rate at which steps are shrinking.
            is_shrinking = (lengths < 1e-7) & (lengths**2 < 1e-11 * last) & np.isfinite(last)
            is_done = (lengths < settled) | is_shrinking
            modes[active[is_done]] = points[is_done]
            # No linear predictor has moved further than this since the Hessian was measured.
            drift = drift + reach * np.linalg.norm(steps, axis=1)
            goes_on = ~is_done & (lengths < 10)
            is_stale, last = (drift > 1) | (lengths > np.minimum(SHORT, last / 8)), lengths
            if not goes_on.any():
                break
            if not goes_on.all():
                active, points, inverses = active[goes_on], points[goes_on], inverses[goes_on]
                last, drift, is_stale = last[goes_on], drift[goes_on], is_stale[goes_on]
                targets, weights = of_fits(targets, goes_on), of_fits(weights, goes_on)
    return modes


def normal_modes(x: Blockwise, targets: np.ndarray, weights: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The coefficients and then the log scale of each fit of a standardised response, or NaN."""
    weighted, totals = weights * targets, weights.sum(axis=1)
    squares = np.einsum("ij,ij->i", weighted, targets)
    sums, products = np.zeros((len(targets), len(x))), np.zeros((len(weights), len(x), len(x)))
    rows = _Rows(x, len(weights), np.float64)
    for span, block in rows:
        sums += weighted[:, span] @ block.T
        products += rows.products(span, block, weights[:, span])
    is_regular = is_well_conditioned(products / totals[:, None, None])
    products[~is_regular] = np.eye(len(x))
    variances = np.ones(len(targets))
    # The mode alternates between a ridge regression and its mean squared residual, from the widest scale.
    for _ in range(MOST_STEPS):
        points = np.linalg.solve(products + variances[:, None, None] * penalty, sums[..., None])[..., 0]
        left = squares + (points * (_times(products, points) - 2 * sums)).sum(axis=1)
        previous, variances = variances, np.fmax(left / totals, LEAST_VARIANCE)
        is_settled = (np.abs(variances - previous) <= 1e-11 * variances) | (not penalty.any())
        if is_settled.all():
            break
    is_found = is_regular & is_settled & (variances > LEAST_VARIANCE)
    return np.where(is_found[:, None], np.column_stack([points, np.log(variances) / 2]), np.nan)


def of_fits(array: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The rows of some of the fits, or the one row that they all share."""
    return array[chosen] if len(array) > 1 else array


def _derivatives(
    rows: _Rows,
    targets: np.ndarray,
    weights: np.ndarray,
    family: Bernoulli | Poisson,
    points: np.ndarray,
    is_stale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of the log likelihoods, and the negative Hessians of those fits that need a new one."""
    slopes, size = np.zeros(points.shape), points.shape[1]
    curvatures = np.zeros((np.count_nonzero(is_stale), size, size))
    for span, block in rows:
        eta, weight, target = points @ block, weights[:, span], targets[:, span]
        scores = family.score(eta, target)
        if len(curvatures):
            information = family.information(eta, target, scores) * weight
            curvatures += rows.products(span, block, information if is_stale.all() else information[is_stale])
        scores *= weight
        slopes += scores @ block.T
    return slopes, curvatures


class _Rows:
    """A design in blocks so short that the values of all the fits stay in the processor's cache."""

    def __init__(self, x: Blockwise, fits: int, dtype: type) -> None:
        self._x, self._dtype, self._is_shared = x, dtype, fits >= SHARING
        self._step = min(2**14, max(512, 2**16 // fits))
        self._kept: dict[int, np.ndarray] = {}

    def __iter__(self) -> Iterator[tuple[slice, np.ndarray]]:
        for start in range(0, self._x.shape[1], self._step):
            span = slice(start, start + self._step)
            yield span, self._x[:, span]

    def products(self, span: slice, block: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A block's Gram matrix under each row of weights."""
        factors, weights = self._factors(span, block), weights.astype(self._dtype, copy=False)
        if self._is_shared:
            return (weights @ factors.T).take(_places(len(block)), axis=1)
        return np.array([block_gram(factors, weight) for weight in weights])

    def _factors(self, span: slice, block: np.ndarray) -> np.ndarray:
        """What the weights multiply: the block's columns, or if the fits are many, the products of their pairs."""
        if span.start in self._kept:
            return self._kept[span.start]
        factors: np.ndarray = block.astype(self._dtype, copy=False)
        if self._is_shared:
            factors = _pairs(factors)
        if len(factors) * self._x.shape[1] <= MOST_KEPT:
            self._kept[span.start] = factors
        return factors


def _pairs(block: np.ndarray) -> np.ndarray:
    places = _places(len(block))
    pairs = np.empty((places[-1, -1] + 1, block.shape[1]), block.dtype)
    for index, column in enumerate(block):
        np.multiply(block[index:], column, out=pairs[places[index, index] : places[index, -1] + 1])
    return pairs


@cache
def _places(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in a list of the upper triangle."""
    (first, second), places = np.triu_indices(size), np.empty((size, size), dtype=int)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def _inverses(precisions: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """NaN where a precision is nearly singular, beside its own size or the weight of its rows."""
    try:
        inverses = np.linalg.inv(precisions)
    except np.linalg.LinAlgError:
        return np.full(precisions.shape, np.nan)
    sizes = np.maximum(np.abs(precisions).max(axis=(1, 2)), totals)
    inverses[~(np.abs(inverses).max(axis=(1, 2)) * sizes < WORST_CONDITION)] = np.nan
    return inverses


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
