"""Averages over the rows. One that is a function of another draw avoids a visit to every pair, if it can.

An integrand that compares the two draws is summed along the sorted rows. One that holds a fitted law is a function of
one number, which is tabulated, or an integral under each row's law, which is one integral under their mixture.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from math import prod
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import (
    AtMost,
    Equals,
    Indicator,
    Mean,
    Slot,
    applications,
    fingerprint,
    listed_titles,
    parts_in,
    slots_in,
)
from eifkit.derive.core.vocabulary.functions import Kink, Largest
from eifkit.derive.core.walks import is_empirical
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.scores.compiler import namespace, weighed
from eifkit.estimate.scores.integration import Integrator, Position, shape_of
from eifkit.estimate.scores.pairs.lines import BATCH, Interpolant, on_lines, spread
from eifkit.estimate.scores.pairs.mixtures import MixedLaws, MixtureForm, are_whole, as_mixture
from eifkit.estimate.scores.pairs.pieces import FEW_POINTS, Piecewise, check_error
from eifkit.estimate.scores.pairs.products import Products, as_products, is_mixed, is_of_the_row
from eifkit.models.protocol import Array

#: The most numbers in one intermediate array, which bounds memory.
CHUNK = 2**21
#: The most pairs of rows that an average at each row's own value may visit.
MOST_PAIRS = 4 * 10**9
#: Up to this many pairs, each is visited, which is exact whatever the sizes of the numbers.
FEW_PAIRS = 10**5
#: About the most knots of a table, at the default budget of points.
MOST_KNOTS = 1024


def weighted_mean(values: Array, weights: Array) -> Array:
    """The mean over the last axis, which is kept. A row of weight zero may hold anything."""
    xp = namespace(values, weights)
    with np.errstate(invalid="ignore"):
        total = _row_products(values, weights) if xp is np else np.nan
    if not np.isfinite(total).all():
        total = xp.sum(weighed(values, weights), axis=-1, keepdims=True)
    return total / xp.sum(weights, axis=-1, keepdims=True)


def _row_products(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sum of the products over the last axis, without an array of them."""
    return np.einsum("...i,...i", *np.broadcast_arrays(values, weights))[..., None]


@dataclass(frozen=True, eq=False)
class RowAverage:
    """A mean over the rows by `weights`, as a function of its other slots."""

    node: Mean
    table: Table
    weights: Array
    #: Formulas at a point, compiled or not.
    evaluate: Callable[[Sequence[sp.Expr], Position, bool], list[Array]]
    #: A value in the coding of the slot that it fills.
    argument: Callable[[Slot, sp.Expr, Position], tuple[Array, ...]]
    integrator: Integrator
    draws: int
    #: What is known of the function from earlier points.
    lines: Interpolant
    polynomials: Piecewise
    #: While it is being differentiated, the same average under the fitted laws, which places the knots.
    anchor: RowAverage | None

    def __call__(self, point: Position) -> Array:
        shape, slots = shape_of(point), self.node.slots
        if prod(shape) * self.table.size > FEW_PAIRS and (means := self._by_sorting(point)) is not None:
            return means
        arrays = [np.broadcast_to(array, shape).ravel() for slot in slots for array in point[slot]]
        form = self._mixture_form
        if form is None and self._is_tabulated:
            # The slots that it is given come first, and each has one value.
            *levels, numbers = arrays
            return self._along([level[0] for level in levels], numbers.reshape(shape))
        distinct, inverse = np.unique(np.column_stack(arrays), axis=0, return_inverse=True)
        if form is None or len(distinct) <= BATCH:
            return _placed(self._at_each(distinct), inverse.reshape(shape))
        mixture = self._mixture(form)
        fitted = mixture if self.anchor is None else self.anchor._mixture(form)
        means = mixture.average(self._position(distinct.T[:, None]), CHUNK // self.draws, fitted)
        return _placed(means.T, inverse.reshape(shape))

    def _position(self, columns: np.ndarray) -> Position:
        each = iter(columns)
        return {slot: tuple(next(each) for _ in slot.columns) for slot in self.node.slots}

    @property
    def _mixture_form(self) -> MixtureForm | None:
        form = as_mixture(self.node.integrand, self.node.over)
        if form is None or (form.integral is None and not self._may_pool_observed(form.variable)):
            return None
        factors = [other for _, other in form.products]
        return form if self.integrator.may_pool(form.variable, form.integral, factors) else None

    def _may_pool_observed(self, variable: Slot) -> bool:
        (values,) = self._observed[variable]
        return (
            self._meets_in_a_law
            and not self._is_tabulated
            and np.isfinite(values).all()
            and not are_whole(values)
        )

    def _mixture(self, form: MixtureForm) -> MixedLaws:
        shares = self.weights / self.weights.sum(axis=-1, keepdims=True)
        return MixedLaws(form, self._observed, shares, self.integrator, self.evaluate, self.argument)

    @property
    def _observed(self) -> Position:
        return {
            slot: tuple(self.table.values[name][None] for name in slot.columns) for slot in self.node.over
        }

    @property
    def _meets_in_a_law(self) -> bool:
        """Whether a fitted law holds both draws, which smooths over the rows."""
        uses = applications(self.node.integrand)
        return any(is_mixed(use, self.node.over) and not is_empirical(use) for use in uses)

    @property
    def _is_tabulated(self) -> bool:
        free = self.node.free
        return len(free) == 1 and free[0].nature in ("any", "continuous") and self._meets_in_a_law

    def _by_sorting(self, point: Position) -> Array | None:
        comparison = as_comparison(self.node.integrand, self.node.over)
        compared = () if comparison is None else slots_in(comparison.key)
        if comparison is None or any(self.table.columns[slot.columns[0]].labels for slot in compared):
            return None

        def value(formula: sp.Expr, shape: tuple[int, ...]) -> Array:
            (values,) = self.evaluate([formula], {**point, **self._observed}, False)
            return namespace(values).broadcast_to(values, np.broadcast_shapes(np.shape(values), shape))

        with np.errstate(all="ignore"):
            of_rows = partial(value, shape=(1, self.table.size))
            of_points = partial(value, shape=shape_of(point))
            return comparison.average(of_rows, of_points, self.weights)

    def _along(self, levels: Sequence[float], numbers: np.ndarray) -> Array:
        points, inverse, counts = np.unique(numbers, return_inverse=True, return_counts=True)
        inverse, exact = inverse.reshape(numbers.shape), partial(self._at_levels, levels)
        if len(points) <= FEW_POINTS or not np.isfinite(points).all():
            return _placed(exact(points), inverse)
        title = self.node.free[0].title
        if self.integrator.suits_polynomials(self.node):
            fitted = self.anchor or self
            excerpt = fitted.polynomials.read(partial(fitted._in_batches, levels), points, counts)
            check_error(excerpt.error, self.table.size, title)
            return (excerpt if self.anchor is None else excerpt.of(exact)).at(points, inverse)
        if self.anchor is not None:
            knots = spread(points, FEW_POINTS)
            return _placed(on_lines(points, knots, exact(knots)), inverse)
        means = self.lines(points, exact)
        check_error(self.lines.error(points), self.table.size, title)
        return _placed(means, inverse)

    def _in_batches(self, levels: Sequence[float], knots: np.ndarray) -> np.ndarray:
        step = self.integrator.most_at_once(self.node.integrand)
        batches = (knots[start : start + step] for start in range(0, len(knots), step))
        # The number of knots varies, and each would be compiled anew.
        with np.errstate(all="ignore"):
            return np.concatenate([self._at_levels(levels, batch, jit=False) for batch in batches])

    def _at_levels(self, levels: Sequence[float], numbers: np.ndarray, jit: bool = True) -> Array:
        return self._at_each(np.column_stack(np.broadcast_arrays(*levels, numbers)), jit)

    def _at_each(self, points: np.ndarray, jit: bool = True) -> Array:
        """The average at each of some rows of values for the slots, of shape (points, 1 or draws)."""
        node, size = self.node, self.table.size
        if len(points) * size * self.draws > MOST_PAIRS:
            raise EifkitError(
                f"The estimand averages over all {size:,} rows at each of {len(points):,} values of "
                f"{listed_titles(node.free)}, which is too many. Use fewer rows or values."
            )
        parts, step = [], max(1, CHUNK // (size * self.draws))
        for start in range(0, len(points), step):
            free = self._position(points[start : start + step].T[..., None, None])
            (values,) = self.evaluate([node.integrand], {**self._observed, **free}, jit)
            parts.append(weighted_mean(values, self.weights)[..., 0])
        return namespace(*parts).concatenate(parts)


def _placed(means: Array, positions: np.ndarray) -> Array:
    """From a row of draws for each distinct point, the point of each position, in that position's draw."""
    return means[positions, np.arange(means.shape[1])[:, None]]


@dataclass(frozen=True)
class Comparison:
    """An integrand as products, where the row's `key` is below the other draw's `cut`, ties it, or is above."""

    key: sp.Expr
    cut: sp.Expr
    regions: tuple[Products, ...]

    def average(
        self, of_rows: Callable[[sp.Expr], Array], of_points: Callable[[sp.Expr], Array], weights: Array
    ) -> Array | None:
        """The weighted average at each point. None if the order of the rows is not one and the same for all."""
        keys, cuts = of_rows(self.key), of_points(self.cut)
        if namespace(keys, cuts) is not np or len(keys) > 1 or np.isnan(cuts).any():
            return None
        order = np.argsort(keys[0])
        # Sides that only the rounding of arithmetic parts are equal, as they are when each pair is visited.
        is_computed = any(side.is_Add or side.is_Mul for side in (self.key, self.cut))
        slack = 0.0
        if is_computed:
            slack = 2e-15 * sum(np.abs(of_points(term)) for term in sp.Add.make_args(self.cut))
        below = np.searchsorted(keys[0, order], cuts - slack)
        through = np.searchsorted(keys[0, order], cuts + slack, "right")
        ends: list[Any] = [0 * below, below, through, 0 * below + len(order)]
        total: Array = 0.0
        for products, first, last in zip(self.regions, ends, ends[1:], strict=False):
            for own, other in products:
                terms = weighed(of_rows(own), weights)[:, order]
                xp = namespace(terms)
                if xp is np and not np.isfinite(terms).all():
                    return None
                sums = xp.concatenate([0 * terms[:, :1], xp.cumsum(terms, axis=1)], axis=1)
                draws = np.arange(len(sums))[:, None]
                total = total + weighed(of_points(other), sums[draws, last] - sums[draws, first])
        return total / namespace(weights).sum(weights, axis=-1, keepdims=True)


@lru_cache(maxsize=1024)
def as_comparison(integrand: sp.Expr, over: tuple[Slot, ...]) -> Comparison | None:
    """The integrand in that form, if all that ties the two draws together is one comparison and arithmetic."""
    formula = integrand
    for kind in (Kink, Largest):
        while tied := [part for part in parts_in(formula, kind) if is_mixed(part, over)]:
            formula = formula.xreplace({part: part.written_out for part in tied})
    steps = sorted((step for step in parts_in(formula, Indicator) if is_mixed(step, over)), key=fingerprint)
    if not all(type(step) in (AtMost, Equals) for step in steps):
        return None
    gaps = [step.args[0] - step.args[1] for step in steps]
    first = gaps[0] if gaps else sp.S.Zero
    key, rest = sp.sift(sp.Add.make_args(first), lambda term: is_of_the_row(term, over), binary=True)
    if any(is_mixed(term, over) for term in key) or any(gap not in (first, -first) for gap in gaps):
        return None
    regions = []
    for sign in (-1, 0, 1):
        values = {
            step: step.func(sign if gap == first else -sign, 0) for step, gap in zip(steps, gaps, strict=True)
        }
        if (products := as_products(formula.xreplace(values), over)) is None:
            return None
        regions.append(products)
    return Comparison(sp.Add(*key), -sp.Add(*rest), tuple(regions))
