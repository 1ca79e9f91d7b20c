"""The average over the rows of an integral under each row's fitted law, at each of many other draws.

Taken pair by pair, that costs rows x draws x points. But it is one integral, under the mixture of the rows' laws. All
the rows' points are pooled, and their masses are moved onto a few knots, at which alone the other draws are visited.
The rows' own values of one column are pooled in the same way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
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
    """An integrand as `own` x `other` x a part that holds both the row and the other draw."""

    own: sp.Expr
    other: sp.Expr
    #: The variable whose values are pooled, and the mean that integrates over it, unless they are the rows' own.
    variable: Slot
    integral: Mean | None
    #: That part, or its integrand. Either factor of a product may hold the variable.
    products: Products
    #: The values of the slots of the rows' factors, and of the other draw's. Both have the constants.
    of_row: Mapping[Slot, sp.Expr]
    of_other: Mapping[Slot, sp.Expr]


@lru_cache(maxsize=1024)
def as_mixture(integrand: sp.Expr, over: tuple[Slot, ...]) -> MixtureForm | None:
    """The integrand in that form, if the row meets the other draw through one column, integrated or observed."""
    tied, apart = sp.sift(sp.Mul.make_args(integrand), lambda factor: is_mixed(factor, over), binary=True)
    own, other = (sp.Mul(*side) for side in sp.sift(apart, partial(is_of_the_row, over=over), binary=True))
    part = sp.Mul(*tied)
    if form := _as_integral(own, other, part, over):
        return form
    shared = list(slots_in(part).intersection(over))
    if not _is_one_column(shared):
        return None
    others = {slot: slot for slot in slots_in(part).difference(over)}
    return MixtureForm(own, other, shared[0], None, [(sp.S.One, part)], {shared[0]: shared[0]}, others)


def _as_integral(own: sp.Expr, other: sp.Expr, use: sp.Expr, over: tuple[Slot, ...]) -> MixtureForm | None:
    if not isinstance(use, Apply) or is_empirical(use):
        return None
    node, binding = use.definition, use.binding
    if not isinstance(node, Mean) or not _is_one_column(node.over):
        return None
    fixed = {slot: value for slot, value in binding.items() if not slots_in(value)}
    of_row = {slot: value for slot, value in binding.items() if is_of_the_row(value, over)}
    if any(is_mixed(value, over) for value in binding.values()) or not set(node.given) <= {*of_row, *fixed}:
        return None
    if (products := as_products(node.integrand, list(of_row), (*node.over, *fixed))) is None:
        return None
    of_other = {slot: value for slot, value in binding.items() if slot not in of_row}
    return MixtureForm(own, other, node.over[0], node, products, of_row | fixed, of_other)


def _is_one_column(slots: Sequence[Slot]) -> bool:
    return [len(slot.columns) for slot in slots] == [1]


def are_whole(values: np.ndarray) -> bool:
    """Whether these may be counts or codes, between which a law has no mass to interpolate."""
    return bool(np.all(values == np.round(values)))


@dataclass(frozen=True, eq=False)
class MixedLaws:
    """The rows' laws, mixed by `shares` of shape (1 or draws, rows)."""

    form: MixtureForm
    rows: Position
    shares: Array
    integrator: Integrator
    evaluate: Callable[[Sequence[sp.Expr], Position, bool], list[Array]]
    #: A value in the coding of the slot that it fills.
    argument: Callable[[Slot, sp.Expr, Position], tuple[Array, ...]]

    def average(self, others: Position, room: int, fitted: MixedLaws) -> Array:
        """The average at each of the `others`, of shape (1 or draws, others), in arrays of about `room` numbers.

        The knots are placed under `fitted`, which is this mixture unless that is being differentiated.
        """
        integral, total = self.form.integral, 0.0
        width = 1 if integral is None else self.integrator.choose(integral, 1)[1]
        with np.errstate(all="ignore"):
            for rows in _runs(self.shares.shape[-1], room // width):
                pools = self._pools(rows)
                guides = pools if fitted is self else fitted._pools(rows)
                for pool, guide, (_, factor) in zip(pools, guides, self.form.products, strict=True):
                    knots = len(guide.points) if guide.is_exact else FEW_POINTS
                    runs = _runs(shape_of(others)[-1], room // knots)
                    parts = [
                        self._integral(pool, guide, fitted, factor, _part(others, some)) for some in runs
                    ]
                    total = total + namespace(*parts).concatenate(parts, axis=-1)
            return total * self._value(self.form.other, others)

    def _value(self, formula: sp.Expr, point: Position) -> Array:
        return self.evaluate([formula], point, False)[0]

    def _inside(self, binding: Mapping[Slot, sp.Expr], point: Position) -> Position:
        return {slot: self.argument(slot, value, point) for slot, value in binding.items()}

    def _pools(self, rows: slice) -> list[_Pool]:
        """For each product, the points of some rows, with masses that hold the row's factor."""
        observed, masses = _part(self.rows, rows), self.shares[:, rows]
        inside = bound = self._inside(self.form.of_row, observed)
        if self.form.integral is not None:
            rule, _ = self.integrator.choose(self.form.integral, 1)
            bound, weights = rule(inside, 2, partial(self._value, point=inside))
            masses = masses * weights
        masses = weighed(self._value(self.form.own, observed), masses)
        (points,) = bound[self.form.variable]
        factors = (self._value(own, {**inside, **bound}) for own, _ in self.form.products)
        return [_Pool.of(points, weighed(factor, masses)) for factor in factors]

    def _along(self, factor: sp.Expr, others: Position, values: np.ndarray) -> Array:
        """The other draws' factor at some values of the variable, of shape (values, 1 or draws, others)."""
        inside, parts = self._inside(self.form.of_other, others), []
        for some in _runs(len(values), self.integrator.most_at_once(factor)):
            knots = values[some, None, None]
            part = self._value(factor, {**inside, self.form.variable: (knots,)})
            shape = np.broadcast_shapes(np.shape(part), knots.shape, shape_of(others))
            parts.append(namespace(part).broadcast_to(part, shape))
        return namespace(*parts).concatenate(parts)

    def _integral(
        self, pool: _Pool, guide: _Pool, fitted: MixedLaws, factor: sp.Expr, others: Position
    ) -> Array:
        function = partial(fitted._along, factor, others)
        if guide.is_exact:
            pieces, index = Pieces.of(function, guide.points, guide.points), np.arange(len(guide.points))
        else:
            pieces, index, error = guide.covered(function, self.integrator.most_knots)
            check_error(error, self.shares.shape[-1], self.form.variable.title)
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

    @property
    def is_exact(self) -> bool:
        """Whether each point is a knot."""
        return len(self.points) <= FEW_POINTS or are_whole(self.points)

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
