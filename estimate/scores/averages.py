"""Averages over the rows. One that is a function of another draw avoids a visit to every pair, if it can.

An integrand that compares the two draws is summed along the sorted rows. One that holds a fitted law is a function of
one number, which is tabulated.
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
from eifkit.estimate.scores.integration import Position
from eifkit.models.protocol import Array

#: The most numbers in one intermediate array, which bounds memory.
CHUNK = 2**21
#: The most pairs of rows that an average at each row's own value may visit.
MOST_PAIRS = 4 * 10**9
#: Up to this many pairs, each is visited, which is exact whatever the sizes of the numbers.
FEW_PAIRS = 10**5
#: A sum of products, each of a function of the averaged row and a function of the other draw.
Products = list[tuple[sp.Expr, sp.Expr]]
MOST_PRODUCTS = 64
#: A table is refined until lines between its knots are within this share of its range, or it has the most knots.
TOLERANCE, MOST_KNOTS = 2e-4, 1024
#: The knots that are evaluated at once. One size compiles once.
BATCH = 32
#: Up to this many distinct values, a function is evaluated at each.
FEW_POINTS = 256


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


def shape_of(point: Position) -> tuple[int, ...]:
    return np.broadcast_shapes((1, 1), *(np.shape(array) for arrays in point.values() for array in arrays))


@dataclass(frozen=True, eq=False)
class RowAverage:
    """A mean over the rows by `weights`, as a function of its other slots."""

    node: Mean
    table: Table
    weights: Array
    #: Formulas at a point, compiled or not.
    evaluate: Callable[[Sequence[sp.Expr], Position, bool], list[Array]]
    draws: int
    #: What is known of the function from earlier points. None while it is being differentiated.
    known: Interpolant | None

    def __call__(self, point: Position) -> Array:
        shape, slots = shape_of(point), self.node.slots
        if prod(shape) * self.table.size > FEW_PAIRS and (means := self._by_sorting(point)) is not None:
            return means
        arrays = [np.broadcast_to(array, shape).ravel() for slot in slots for array in point[slot]]
        if self._is_tabulated:
            # The slots that it is given come first, and each has one value.
            *levels, numbers = arrays
            distinct, inverse = np.unique(numbers, return_inverse=True)
            means = self._along(partial(self._at_levels, [level[0] for level in levels]), distinct)
        else:
            distinct, inverse = np.unique(np.column_stack(arrays), axis=0, return_inverse=True)
            means = self._at_each(distinct)
        return means[inverse.reshape(shape), np.arange(means.shape[1])[:, None]]

    @property
    def _observed(self) -> Position:
        return {
            slot: tuple(self.table.values[name][None] for name in slot.columns) for slot in self.node.over
        }

    @property
    def _is_tabulated(self) -> bool:
        """Whether it is a function of one number, by way of a fitted law, which smooths over the rows."""
        free, over = self.node.free, self.node.over
        uses = [use for use in applications(self.node.integrand) if _is_mixed(use, over)]
        is_number = len(free) == 1 and free[0].nature in ("any", "continuous")
        return is_number and any(not is_empirical(use) for use in uses)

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

    def _along(self, exact: Callable[[np.ndarray], Array], points: np.ndarray) -> Array:
        if len(points) <= FEW_POINTS or not np.isfinite(points).all():
            return exact(points)
        if self.known is None:
            knots = _spread(points, FEW_POINTS)
            return on_lines(points, knots, exact(knots))
        return self.known(points, exact)

    def _at_levels(self, levels: Sequence[float], numbers: np.ndarray) -> Array:
        return self._at_each(np.column_stack(np.broadcast_arrays(*levels, numbers)))

    def _at_each(self, points: np.ndarray) -> Array:
        """The average at each of some rows of values for the slots, of shape (points, 1 or draws)."""
        node, size = self.node, self.table.size
        if len(points) * size * self.draws > MOST_PAIRS:
            raise EifkitError(
                f"The estimand averages over all {size:,} rows at each of {len(points):,} values of "
                f"{listed_titles(node.free)}, which is too many. Use fewer rows or values."
            )
        parts, step = [], max(1, CHUNK // (size * self.draws))
        for start in range(0, len(points), step):
            columns = iter(points[start : start + step].T[..., None, None])
            free = {slot: tuple(next(columns) for _ in slot.columns) for slot in node.slots}
            (values,) = self.evaluate([node.integrand], {**self._observed, **free}, True)
            parts.append(weighted_mean(values, self.weights)[..., 0])
        return namespace(*parts).concatenate(parts)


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
        while tied := [part for part in parts_in(formula, kind) if _is_mixed(part, over)]:
            formula = formula.xreplace({part: part.written_out for part in tied})
    steps = sorted((step for step in parts_in(formula, Indicator) if _is_mixed(step, over)), key=fingerprint)
    if not all(type(step) in (AtMost, Equals) for step in steps):
        return None
    gaps = [step.args[0] - step.args[1] for step in steps]
    first = gaps[0] if gaps else sp.S.Zero
    key, rest = sp.sift(sp.Add.make_args(first), lambda term: _is_of_the_row(term, over), binary=True)
    if any(_is_mixed(term, over) for term in key) or any(gap not in (first, -first) for gap in gaps):
        return None
    regions = []
    for sign in (-1, 0, 1):
        values = {
            step: step.func(sign if gap == first else -sign, 0) for step, gap in zip(steps, gaps, strict=True)
        }
        if (products := _as_products(formula.xreplace(values), over)) is None:
            return None
        regions.append(products)
    return Comparison(sp.Add(*key), -sp.Add(*rest), tuple(regions))


def _is_of_the_row(formula: sp.Expr, over: Sequence[Slot]) -> bool:
    return not slots_in(formula).isdisjoint(over)


def _is_mixed(formula: sp.Expr, over: Sequence[Slot]) -> bool:
    return _is_of_the_row(formula, over) and not slots_in(formula) <= set(over)


def _as_products(formula: sp.Expr, over: Sequence[Slot]) -> Products | None:
    if not _is_mixed(formula, over):
        return [(formula, sp.S.One) if _is_of_the_row(formula, over) else (sp.S.One, formula)]
    if formula.is_Pow and formula.exp.is_Integer and 0 < formula.exp <= 4:
        operands = [formula.base for _ in range(int(formula.exp))]
    elif formula.is_Add or formula.is_Mul:
        operands = list(formula.args)
    else:
        return None
    products: Products = [] if formula.is_Add else [(sp.S.One, sp.S.One)]
    for operand in operands:
        if (part := _as_products(operand, over)) is None:
            return None
        if formula.is_Add:
            products += part
        else:
            products = [(a * c, b * d) for a, b in products for c, d in part]
        if len(products) > MOST_PRODUCTS:
            return None
    return products


class Interpolant:
    """A function of one number, by lines between knots. Each stretch is halved until its middle lies on its line."""

    def __init__(self) -> None:
        self._knots, self._values = np.zeros(0), np.zeros((0, 1))
        #: For the stretch that ends at each knot, how far from a line it was when it was last halved.
        self._errors = np.zeros(0)

    def __call__(self, points: np.ndarray, exact: Callable[[np.ndarray], Array]) -> Array:
        """The function at some sorted, distinct points, of shape (points, 1 or draws), as `exact` gives it."""

        def at(knots: np.ndarray) -> np.ndarray:
            return exact(np.resize(knots, BATCH))[: len(knots)]

        if not len(self._knots):
            knots = _spread(points, BATCH)
            self._knots, self._values, self._errors = knots, at(knots), np.full(BATCH, np.inf)
        if len(beyond := points[[0, -1]][[points[0] < self._knots[0], points[-1] > self._knots[-1]]]):
            self._add(beyond, at(beyond), np.full(len(beyond), np.inf))
        while len(self._knots) < MOST_KNOTS and self._refine(points, at):
            pass
        return on_lines(points, self._knots, self._values)

    def _refine(self, points: np.ndarray, at: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Halve the worst stretches that hold a point. One that holds only one is cut there, which pins a jump."""
        first = np.searchsorted(points, self._knots[:-1], "right")
        last = np.searchsorted(points, self._knots[1:])
        limit = TOLERANCE * np.ptp(self._values, axis=0).max()
        pending = np.flatnonzero((self._errors[1:] > limit) & (last > first))
        if not len(pending):
            return False
        worst = np.sort(pending[np.argsort(-self._errors[pending + 1], kind="stable")[:BATCH]])
        is_lone = last[worst] - first[worst] == 1
        knots = np.where(is_lone, points[first[worst]], (self._knots[worst] + self._knots[worst + 1]) / 2)
        values = at(knots)
        errors = np.abs(values - on_lines(knots, self._knots, self._values)).max(axis=1)
        self._add(knots, values, np.where(is_lone, self._errors[worst + 1], errors))
        return True

    def _add(self, knots: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
        places = np.searchsorted(self._knots, knots)
        is_inside = places < len(self._knots)
        self._errors[places[is_inside]] = errors[is_inside]
        self._knots = np.insert(self._knots, places, knots)
        self._errors = np.insert(self._errors, places, errors)
        self._values = np.insert(self._values, places, values, axis=0)


def on_lines(points: np.ndarray, knots: np.ndarray, values: Array) -> Array:
    right = np.clip(np.searchsorted(knots, points), 1, len(knots) - 1)
    share = ((points - knots[right - 1]) / (knots[right] - knots[right - 1]))[:, None]
    return (1 - share) * values[right - 1] + share * values[right]


def _spread(points: np.ndarray, count: int) -> np.ndarray:
    return points[np.linspace(0, len(points) - 1, count).round().astype(int)]
