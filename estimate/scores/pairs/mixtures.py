"""The average over the rows of an integral under each row's fitted law, at each of many other draws.

Taken pair by pair, that costs rows x draws x points. But it is one integral, under the mixture of the rows' laws. All
the rows' points are pooled, and their masses are moved onto a few knots, at which alone the other draws are visited.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, Mean, Slot, slots_in
from eifkit.derive.core.walks import is_empirical
from eifkit.estimate.scores.compiler import namespace, weighed
from eifkit.estimate.scores.integration import Integrator, Position, shape_of
from eifkit.estimate.scores.pairs.pieces import (
    FEW_POINTS,
    KNOTS,
    POWERS,
    Function,
    Pieces,
    check_error,
    cover,
    misses,
    repeated,
    spread_starts,
)
from eifkit.estimate.scores.pairs.products import Products, as_products, is_mixed, is_of_the_row
from eifkit.models.protocol import Array


@dataclass(frozen=True)
class MixtureForm:
    """An integrand as `own` x `other` x `integral`, of which the last alone holds both the row and the other draw."""

    own: sp.Expr
    other: sp.Expr
    integral: Apply
    #: The integral's slots that the row fills, and those that the other draw fills. Both have the constants.
    of_row: tuple[Slot, ...]
    of_other: tuple[Slot, ...]
    #: The integral's own integrand. Either factor of a product may hold the variable of integration.
    products: Products


@lru_cache(maxsize=1024)
def as_mixture(integrand: sp.Expr, over: tuple[Slot, ...]) -> MixtureForm | None:
    """The integrand in that form, if it has it, and the integral is over one column."""
    tied, apart = sp.sift(sp.Mul.make_args(integrand), lambda factor: is_mixed(factor, over), binary=True)
    if len(tied) != 1 or not isinstance(use := tied[0], Apply) or is_empirical(use):
        return None
    node, binding = use.definition, use.binding
    if not isinstance(node, Mean) or [len(slot.columns) for slot in node.over] != [1]:
        return None
    fixed = [slot for slot, value in binding.items() if not slots_in(value)]
    of_row = [slot for slot, value in binding.items() if is_of_the_row(value, over)]
    if any(is_mixed(value, over) for value in binding.values()) or not set(node.given) <= {*of_row, *fixed}:
        return None
    if (products := as_products(node.integrand, of_row, (*node.over, *fixed))) is None:
        return None
    own, other = sp.sift(apart, lambda factor: is_of_the_row(factor, over), binary=True)
    of_other = tuple(slot for slot in binding if slot not in of_row)
    return MixtureForm(sp.Mul(*own), sp.Mul(*other), use, (*of_row, *fixed), of_other, products)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The rows' laws, mixed by `shares` of shape (1 or draws, rows)."""

    form: MixtureForm
    rows: Position
    shares: Array
    integrator: Integrator
    evaluate: Callable[[Sequence[sp.Expr], Position, bool], list[Array]]
    #: A value in the coding of the slot that it fills.
    argument: Callable[[Slot, sp.Expr, Position], tuple[Array, ...]]

    def average(self, others: Position, room: int, fitted: Mixture) -> Array:
        """The average at each of the `others`, of shape (1 or draws, others), in arrays of about `room` numbers.

        The knots are placed under `fitted`, which is this mixture unless that is being differentiated.
        """
        size, count = self.shares.shape[-1], shape_of(others)[-1]
        width = self.integrator.choose(self.form.integral.definition, 1)[1]
        total: Array = 0.0
        with np.errstate(all="ignore"):
            for rows in _runs(size, room // width):
                pools = self._pools(rows)
                known = pools if fitted is self else fitted._pools(rows)
                for pool, guide, (_, factor) in zip(pools, known, self.form.products, strict=True):
                    parts = [
                        self._integral(pool, guide, fitted, factor, _part(others, some))
                        for some in _runs(count, room // FEW_POINTS)
                    ]
                    total = total + namespace(*parts).concatenate(parts, axis=-1)
            return total * self._value(self.form.other, others)

    def _value(self, formula: sp.Expr, point: Position) -> Array:
        return self.evaluate([formula], point, False)[0]

    def _inside(self, slots: Sequence[Slot], point: Position) -> Position:
        binding = self.form.integral.binding
        return {slot: self.argument(slot, binding[slot], point) for slot in slots}

    def _pools(self, rows: slice) -> list[_Pool]:
        """For each product, the points of some rows' integrals, with masses that hold the row's factor."""
        node, observed = self.form.integral.definition, _part(self.rows, rows)
        inside = self._inside(self.form.of_row, observed)
        rule, _ = self.integrator.choose(node, 1)
        bound, masses = rule(inside, 2, partial(self._value, point=inside))
        masses = weighed(self._value(self.form.own, observed), masses * self.shares[:, rows])
        (points,) = bound[node.over[0]]
        factors = (self._value(own, {**inside, **bound}) for own, _ in self.form.products)
        return [_Pool.of(points, weighed(factor, masses)) for factor in factors]

    def _along(self, factor: sp.Expr, others: Position, values: np.ndarray) -> Array:
        """The other draws' factor at some values of the variable, of shape (values, 1 or draws, others)."""
        node, inside = self.form.integral.definition, self._inside(self.form.of_other, others)
        parts = []
        for some in _runs(len(values), self.integrator.most_at_once(node)):
            knots = values[some, None, None]
            part = self._value(factor, {**inside, node.over[0]: (knots,)})
            shape = np.broadcast_shapes(np.shape(part), knots.shape, shape_of(others))
            parts.append(namespace(part).broadcast_to(part, shape))
        return namespace(*parts).concatenate(parts)

    def _integral(
        self, pool: _Pool, guide: _Pool, fitted: Mixture, factor: sp.Expr, others: Position
    ) -> Array:
        function = partial(fitted._along, factor, others)
        node = self.form.integral.definition
        if len(guide.points) <= FEW_POINTS or self.integrator.is_finite(node):
            pieces, index = Pieces.of(function, guide.points, guide.points), np.arange(len(guide.points))
        else:
            pieces, index, error = guide.covered(function, self.integrator.most_knots)
            check_error(error, self.shares.shape[-1], node.over[0].title)
        if fitted is not self:
            pieces = Pieces.of(partial(self._along, factor, others), pieces.lows, pieces.highs)
        return weighed(pieces.values, pool.on_knots(pieces, index)[..., None]).sum(axis=(0, 1))


@dataclass(frozen=True)
class _Pool:
    """Sorted, distinct `points`. Each of the `masses`, of shape (..., 1 or draws, rows), is at one of them."""

    points: np.ndarray
    positions: np.ndarray
    masses: Array

    @classmethod
    def of(cls, points: np.ndarray, masses: Array) -> _Pool:
        shape = np.broadcast_shapes(points.shape, masses.shape)
        distinct, inverse = np.unique(points, return_inverse=True)
        positions = np.broadcast_to(inverse.reshape(points.shape), shape)
        return cls(distinct, positions, namespace(masses).broadcast_to(masses, shape))

    def covered(self, function: Function, budget: int) -> tuple[Pieces, np.ndarray, float]:
        """Pieces on which a function's integral is accurate, the piece of each point, and the error that is left."""
        sizes = np.bincount(self.positions.ravel(), np.abs(self.masses).ravel())
        atoms = np.flatnonzero(repeated(np.bincount(self.positions.ravel())))
        starts = np.unique([*spread_starts(len(sizes)), *atoms, *(atoms + 1)])

        def judge(pieces: Pieces, starts: np.ndarray) -> np.ndarray:
            """Each piece's error in the integral, as a share of that of the function's size."""
            masses = np.add.reduceat(sizes, starts)[:, None, None]
            whole = np.nansum(masses * np.abs(pieces.values).mean(axis=1), axis=0)
            errors = weighed(misses(pieces.values), masses)
            return np.where(errors == 0, 0.0, errors / whole).max(axis=(1, 2))

        pieces, starts = cover(function, self.points, starts[starts < len(sizes)], judge, budget)
        index = np.searchsorted(starts, np.arange(len(sizes)), "right") - 1
        # An integral with no value is reported as a score that is not finite.
        errors = np.nan_to_num(judge(pieces, starts), posinf=0.0)
        return pieces, index, float(errors.sum())

    def on_knots(self, pieces: Pieces, index: np.ndarray) -> Array:
        """The masses at the knots that give each piece's polynomials the same integral: (pieces, knots, draws)."""
        draws, xp = self.masses.shape[-2], namespace(self.masses)
        cells = (index[self.positions] * draws + np.arange(draws)[:, None]).ravel()
        places, terms = pieces.places(self.points, index)[self.positions].ravel(), self.masses.ravel()
        size, moments = len(pieces.lows) * draws, []
        for _ in KNOTS:
            if xp is np:
                moments.append(np.bincount(cells, terms, size))
            else:
                moments.append(xp.zeros(size).at[cells].add(terms, mode="promise_in_bounds"))
            terms = terms * places
        return POWERS.T @ xp.stack(moments).reshape(len(KNOTS), -1, draws).swapaxes(0, 1)


def _runs(count: int, most: int) -> Iterator[slice]:
    step = max(1, most)
    return (slice(start, start + step) for start in range(0, count, step))


def _part(point: Position, some: slice) -> Position:
    return {slot: tuple(array[..., some] for array in arrays) for slot, arrays in point.items()}
