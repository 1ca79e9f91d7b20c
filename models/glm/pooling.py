"""Learn narrower prior scales for the groups of slopes that a fit has too few rows for.

A group's scale t maximises its marginal likelihood, in Laplace's approximation, times t ** free. The plain
maximum would predict best, but shrinking a confounder biases an effect, where noise only widens its interval.
The factor t ** free leaves about `free` degrees of freedom of noise in the fit, and shrinks no further. It grows
with the rows, so a large sample has no crowded group and pays nothing here.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from eifkit.models.glm import mode
from eifkit.models.glm.arrows import (
    Arrow,
    Eliminated,
    Symmetric,
    inverse,
    is_finite,
    plus_diagonal,
    scaled_solve,
)
from eifkit.models.glm.families import DiscreteFamily, Normal, Poisson
from eifkit.models.glm.priors import WIDEST_MODERATE, Group, Ridge, SlopePrior
from eifkit.models.glm.spans import Rows, gram, row_blocks
from eifkit.models.newton import Proposal, damped_newton

#: The rows that afford one unshrunk slope of a normal response. Least squares is unbiased, so they are few.
ROWS_PER_SLOPE = 4.0
#: The events that afford one of a discrete response, whose errors are exponentiated in a weight.
EVENTS_PER_SLOPE = 10.0
#: Scales have settled when no precision changes by more than this in its log, or after so many rounds.
SETTLED, MOST_ROUNDS = 0.1, 25
#: A standardised response with less residual variance than this has no noise to shrink away.
NOISELESS = 1e-6
#: A group of levels is solved for at each scale if it has more than this many times the border's coefficients.
MOST_AXES = 2
#: The logs of the multiples of the stated precision among which a group's own is interpolated.
_LOG_MULTIPLES = np.arange(0.0, 30.0, 0.25)

#: At a group's precision: the degrees of freedom that it spends, and its squared mode in units of its prior.
Spending = Callable[[float], tuple[float, float]]


class _Scales:
    """The precision of each of a prior's standard coordinates, while the groups learn theirs."""

    def __init__(self, prior: SlopePrior, scale: float, groups: list[Group]) -> None:
        self._prior, self._groups, self._least = prior, groups, float(scale) ** -2
        self.precisions = self._least * prior.is_slope

    def update(self, curvature: Symmetric, pull: np.ndarray, most_free: float = np.inf) -> float:
        """Give each group its best scale in turn, for the log likelihood pull'u - u'curvature u / 2.

        Returns the largest change in the log of a precision.
        """
        change = 0.0
        for group in self._groups:
            members, current = group.members, self.precisions[group.members[0]]
            if isinstance(curvature, Arrow) and len(members) > MOST_AXES * len(curvature.corner):
                spending = self._by_solving(curvature, pull, members)
            else:
                spending = self._by_axes(curvature, pull, members)
            best = self._best(spending, len(members), min(group.free, most_free))
            self.precisions[members], change = best, max(change, abs(np.log(best / current)))
        return change

    @property
    def added(self) -> np.ndarray:
        """The precisions that were learned beyond the stated one."""
        return self.precisions - self._least * self._prior.is_slope

    def _by_axes(self, curvature: Symmetric, pull: np.ndarray, members: np.ndarray) -> Spending:
        """Along some axes the rows give independent estimates, with all other coefficients integrated out."""
        covariance = inverse(plus_diagonal(curvature, self.precisions))
        if isinstance(covariance, Eliminated):
            own = covariance.among(members)
        else:
            own = covariance[members][:, members]
        variances, axes = np.linalg.eigh(own)
        variances = np.maximum(variances, 1e-14 * variances[-1])
        information = np.maximum(1 / variances - self.precisions[members[0]], 0.0)
        squares = ((covariance @ pull)[members] @ axes / variances) ** 2

        def spending(precision: float) -> tuple[float, float]:
            posterior = 1 / (information + precision)
            return posterior @ information, precision * (posterior**2 @ squares)

        return spending

    def _by_solving(self, curvature: Arrow, pull: np.ndarray, members: np.ndarray) -> Spending:
        """The same for many levels, whose axes would cost their number cubed, where a solve costs their number."""
        precisions = self.precisions.copy()

        def spending(precision: float) -> tuple[float, float]:
            precisions[members] = precision
            covariance = inverse(plus_diagonal(curvature, precisions))
            spent = np.sum(1 - precision * covariance.diagonal()[members])
            return spent, precision * np.sum((covariance @ pull)[members] ** 2)

        return spending

    def _best(self, spending: Spending, size: int, free: float) -> float:
        """The least precision at which the objective stops rising."""
        candidates, index = self._least * np.exp(_LOG_MULTIPLES), 0
        spending = cache(spending)

        def rise(place: int) -> float:
            spent, shown = spending(candidates[place])
            return spent - shown - free

        while rise(index) > 0:
            # Further on, no less is spent than if all axes had equal information, and what is shown grows no faster
            # than the precision. So the candidates at which even this bound rises need no solve.
            (spent, shown), ratios = spending(candidates[index]), candidates[index + 1 :] / candidates[index]
            bounds = size * spent / (spent + (size - spent) * ratios) - shown * ratios - free
            if (bounds > 0).all():
                return candidates[-1]
            index += 1 + int(np.argmax(bounds <= 0))
        if index == 0:
            return candidates[0]
        pair = [index, index - 1]
        return self._least * np.exp(np.interp(0.0, [rise(place) for place in pair], _LOG_MULTIPLES[pair]))


def _on_coefficients(prior: SlopePrior, precisions: np.ndarray) -> Symmetric:
    return prior.inverse_root.congruent(prior.diagonal(precisions))


def normal_ridge(
    prior: SlopePrior,
    scale: float,
    x: Rows,
    targets: np.ndarray,
    weights: np.ndarray,
    count_distinct: Callable[[np.ndarray], int] = np.count_nonzero,
) -> Ridge | None:
    """The pooling of standardised responses, or None if the rows afford every slope or one has no noise.

    Several responses share the least that any of them asks for, so that linear relations among them survive.
    `count_distinct` gives the number of rows that have weight and are not copies of one another.
    """
    total = weights.sum()
    if scale > WIDEST_MODERATE or not (groups := prior.crowded(total / ROWS_PER_SLOPE)):
        return None
    products, ridges = prior.root.congruent(gram(x, weights)), []
    for target in targets:
        weighted = weights * target
        sums = prior.root.transposed.apply(
            np.sum([x[:, rows] @ weighted[rows] for rows in row_blocks(x)], axis=0)
        )
        learn = partial(_ridge, products=products, sums=sums, squares=weighted @ target, total=total)
        ridge = learn(_Scales(prior, scale, groups), rows=total)
        if ridge is None and (distinct := count_distinct(weights)) < total:
            # Enough columns fit every row, and a row's copies would then pass for proof of no noise.
            ridge = learn(_Scales(prior, scale, groups), rows=distinct)
        if ridge is None:
            return None
        ridges.append(ridge)
    diagonals, lost = zip(*ridges, strict=True)
    return Ridge(_on_coefficients(prior, np.min(diagonals, axis=0)), min(lost))


def _ridge(
    scales: _Scales, products: Symmetric, sums: np.ndarray, squares: float, total: float, rows: float
) -> tuple[np.ndarray, float] | None:
    """One response's ridge in the standard coordinates, and its lost degrees of freedom.

    They are learned from the response's weighted sums of products and squares. The weights sum to `total`, and
    count as so many `rows` in the evidence about the noise.
    """

    def regress(variance: float) -> tuple[np.ndarray, float, float]:
        covariance = inverse(plus_diagonal(products, variance * scales.precisions))
        spent = len(sums) - variance * scales.precisions @ covariance.diagonal()
        point = covariance @ sums
        return point, squares + point @ (products @ point - 2 * sums), spent

    variance, is_settled = squares / total, False
    # The noise is learned first. The factor t ** free would hand all of it to levels that have one row each.
    for _ in range(MOST_ROUNDS):
        if is_settled or variance < NOISELESS:
            break
        change = scales.update(products / variance, sums / variance, most_free=1.0)
        _, left, spent = regress(variance)
        previous, variance = variance, left / max(rows - spent, 1e-3 * rows)
        is_settled = change < SETTLED and abs(variance - previous) < SETTLED * previous
    if variance < NOISELESS:
        return None
    for _ in range(MOST_ROUNDS):
        if scales.update(products / variance, sums / variance) < SETTLED:
            break
    point, left, _ = regress(variance)
    ridge = variance * scales.added
    return ridge, total - (left + ridge @ point**2) / variance


class _Quadratic(NamedTuple):
    """The log likelihood about a point in the standard coordinates, after so many rounds."""

    height: float
    slope: np.ndarray
    curvature: Symmetric
    rounds: int


def discrete_pooling(
    prior: SlopePrior,
    scale: float,
    x: Rows,
    target: np.ndarray,
    weights: np.ndarray,
    family: DiscreteFamily,
    stated: Symmetric,
    start: np.ndarray,
) -> tuple[Symmetric, np.ndarray]:
    """The `stated` precision with what pooling adds to it, and a point from which to climb to the mode."""
    if scale > WIDEST_MODERATE or not (groups := prior.crowded(_affordable(family, target, weights))):
        return stated, start
    # Fractions, such as the fitted values of another model, have less noise than the likelihood would shrink away.
    if (target != np.round(target)).any(where=weights > 0):
        return stated, start
    x, target, weights = mode.rows_in_use(x, target, weights)
    scales, root = _Scales(prior, scale, groups), prior.root
    intercepts = root.congruent(prior.diagonal(stated.diagonal() * ~prior.is_slope))

    def measure(point: np.ndarray, rounds: int) -> _Quadratic:
        with np.errstate(all="ignore"):
            height, slope, curvature = mode.likelihood(x, target, weights, family, root.apply(point), True)
            slope = root.transposed.apply(slope) - intercepts @ point
            curvature = root.congruent(curvature) + intercepts
        return _Quadratic(height - point @ intercepts @ point / 2, slope, curvature, rounds)

    def propose(point: np.ndarray, at: _Quadratic) -> Proposal[_Quadratic]:
        change = scales.update(at.curvature, at.slope + at.curvature @ point)
        slope = at.slope - scales.precisions * point
        step = scaled_solve(plus_diagonal(at.curvature, scales.precisions), slope)
        if change < SETTLED and step @ slope < 1:
            return Proposal(step)
        if at.rounds == MOST_ROUNDS:
            return Proposal(np.zeros(len(step)))

        def attempt(trial: np.ndarray) -> _Quadratic | None:
            there = measure(trial, at.rounds + 1)
            gain = there.height - at.height - scales.precisions @ (trial**2 - point**2) / 2
            is_better = gain >= -1e-12 * (1 + abs(at.height)) and is_finite(there.curvature)
            return there if is_better else None

        return Proposal(step, attempt)

    if x.shape[1] > mode.MANY_ROWS:
        # That climb has a cheaper way to get close, and few of so many rows are moved by pooling.
        start = mode.discrete_mode(x, target, weights, stated, family, start)
    point = prior.inverse_root.apply(start)
    point = damped_newton(propose, point, measure(point, 0), halvings=60)
    return stated + _on_coefficients(prior, scales.added), root.apply(point)


def may_pool(
    prior: SlopePrior, scale: float, family: Normal | DiscreteFamily, target: np.ndarray, weights: np.ndarray
) -> bool:
    """Whether some group has more slopes than these rows afford."""
    if isinstance(family, Normal):
        affordable = weights.sum() / ROWS_PER_SLOPE
    else:
        affordable = _affordable(family, target, weights)
    return scale <= WIDEST_MODERATE and bool(prior.crowded(affordable))


def _affordable(family: DiscreteFamily, target: np.ndarray, weights: np.ndarray) -> float:
    """How many columns the events afford. An event is a count, or a row outside the commonest level."""
    counts, total = target @ weights, weights.sum()
    if isinstance(family, Poisson):
        return min(counts[0] / EVENTS_PER_SLOPE, total / ROWS_PER_SLOPE)
    events = total - max(counts.max(), total - counts.sum())
    return events / len(counts) / EVENTS_PER_SLOPE
