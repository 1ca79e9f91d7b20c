"""The design matrix of a problem: fixed once on all its rows, then evaluated at any points."""

from __future__ import annotations

import weakref
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import Any, Literal

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.design.factors import DesignFactor, Linear, inputs
from eifkit.models.design.level_terms import LevelTerm, level_term, term_columns
from eifkit.models.design.prior_scales import TermScale, term_scale
from eifkit.models.design.terms import coded, terms_of
from eifkit.models.protocol import Array, Problem, Values
from eifkit.models.threads import threads_for

#: The most numbers that a prediction gathers before it multiplies them by their coefficients.
BLOCK = 2**20
#: The most numbers of a design that a fit by blocks keeps in memory. Beyond it, each block is made when needed.
MOST_STORED = 2**27
#: The most numbers in the columns of a prediction that are remembered.
SMALL_PREDICTION = 2**17
#: From this many rows on, one linear predictor is summed a column at a time.
LONG = 1000
#: A column whose mean is more than this many times its spread is centred before it is summed, to keep its digits.
FAR = 100.0
#: A spread under this share of a column's mean is rounding error, which must not be blown up to unit size.
CONSTANT = 1e-14

#: The latest few of all designs' small predictions: the design, its points as bytes, and its columns there.
_recent: deque[tuple[weakref.ref[Design], list[Any], list[tuple[np.ndarray, np.ndarray]]]] = deque(maxlen=32)


class Design:
    """Standardised columns, (raw - `centre`) / `scale`, from a formula or from main effects.

    The intercept is never one of the columns: a model adds its own if `intercept` is true. A formula with
    `- 1` has none. Its columns are then not centred, which would bring an intercept back, but only divided
    by their root mean square, and its first category has a column for every level. A constant column is
    kept, and with an intercept it is zero in every row.

    Attributes:
        matrix: The columns at the problem's rows, of shape (rows, p).
        stacked: The same memory as (intercept + p, rows), under a row of ones if there is an intercept.
        blockwise: `stacked`, or for a large design a stand-in that only gives blocks of its rows.
        size: The length of `stacked`.
        level_terms: The terms with many levels. A design that has any is not written out until it is asked for.
        names: The name of each column.
        columns: The predictors that are used, which are all that `given` must hold.
        treatments: The predictors that the estimand sets.
    """

    def __init__(self, formula: str | None, problem: Problem) -> None:
        terms = terms_of(formula, problem)
        self.formula, self.intercept = formula, [] in terms
        self._terms, self._data, self.treatments = coded(terms), problem.data, frozenset(problem.treatments)
        used = {name for term in self._terms for factor in term for name in factor.columns}
        self.columns = tuple(name for name in inputs(problem) if name in used)
        self.names = tuple(
            ":".join(parts) for term in self._terms for parts in product(*(factor.names for factor in term))
        )
        self.centre, self.scale = np.zeros(len(self.names)), np.ones(len(self.names))
        self._is_constant = np.zeros(len(self.names), dtype=bool)
        self.size, self._rows = self.intercept + len(self.names), problem.rows
        self._columns = term_columns(self._terms)
        self.level_terms = [*filter(None, map(level_term, self._terms, self._columns))]
        is_stored = self.size * self._rows <= MOST_STORED and not self.level_terms
        stored = np.empty((self.size if is_stored else 1, self._rows))
        if self.intercept:
            stored[0] = 1.0
        measured = [term for term in self.level_terms if self._measure(term)]
        for index, raw in self._numbered(problem.data, measured):
            # A design that is not stored measures every column in one scratch row.
            row = stored[self.intercept + index] if is_stored else stored[0]
            self._standardise(index, raw, row, problem)
        self._stored = stored if is_stored else None

    @cached_property
    def blockwise(self) -> Blockwise:
        if self._stored is not None:
            return self._stored
        unstored = Unstored(self, self._data, (self.size, self._rows))
        return unstored[:, :] if self.size * self._rows <= MOST_STORED else unstored

    @cached_property
    def stacked(self) -> np.ndarray:
        return self.blockwise[:, :] if isinstance(self.blockwise, Unstored) else self.blockwise

    @cached_property
    def term_scales(self) -> list[TermScale]:
        """The scale of each term's prior, in the order of the columns."""
        scales = []
        for term, columns in zip(self._terms, self._columns, strict=True):
            if columns.stop > columns.start:
                scale = term_scale(term, columns, self._data, self.scale[columns])
                if not scale.has_levels:
                    scale.shares[self._is_constant[columns]] = 0.0
                scales.append(scale)
        return scales

    def stacked_without(self, terms: Sequence[LevelTerm]) -> np.ndarray:
        """`stacked` less the columns of some terms."""
        if not terms:
            return self.stacked
        return self._written_out(self._data, self._rows, terms)

    @property
    def matrix(self) -> np.ndarray:
        return self.stacked[self.intercept :].T

    def __str__(self) -> str:
        if self.formula is not None:
            return " ".join(self.formula.split())
        shown = self.columns
        if len(shown) > 8:
            shown = (*shown[:6], f"{len(shown) - 6} more")
        return " + ".join(shown) or "1"

    def evaluate(self, given: Values) -> np.ndarray:
        """The columns at some points, of shape (..., p). They are NaN where a term is undefined."""
        result = np.empty((len(self.names), *np.broadcast_shapes(*map(np.shape, given.values()))))
        for index, raw in enumerate(self._raw(given)):
            result[index] = (raw - self.centre[index]) / self.scale[index]
        return np.moveaxis(result, 0, -1)

    def with_intercept(self, given: Values) -> np.ndarray:
        """Like `evaluate`, after a column of ones if there is an intercept."""
        columns = self.evaluate(given)
        return np.concatenate([np.ones((*columns.shape[:-1], int(self.intercept))), columns], axis=-1)

    def in_steps(self, given: Values) -> np.ndarray:
        """Like `evaluate`, but in the units that a prior refers to: a dummy, however rare, moves by 1."""
        units = np.concatenate([np.zeros(0), *(term.units for term in self.term_scales)])
        return self.evaluate(given) * (self.scale / units)

    def predict(self, coefficients: Array, given: Values) -> Array:
        """Linear predictors along a new first axis, from coefficients of shape (predictors, draws, intercept + p)."""
        (count, draws, _), first = coefficients.shape, int(self.intercept)
        axes = max([2, *map(np.ndim, given.values())])
        if count * draws == 1 and type(coefficients) is np.ndarray and self._are_long_rows(given):
            total = self._one_predictor(coefficients[0, 0], given)
            return total.reshape(*(1,) * (axes + 1 - total.ndim), *total.shape)
        coefficients = coefficients.reshape(count, *(1,) * (axes - 2), draws, self.size)
        slopes = coefficients[..., first:] / self.scale
        total = coefficients[..., :first].sum(axis=-1, keepdims=True)
        for indices, block in self._remembered_blocks(given, axes):
            part = slopes[..., indices]
            # BLAS does not share out a small product, and changing its threads costs as much as one.
            with threads_for(len(indices)) if count * draws * block.size > 2**17 else nullcontext():
                if block.shape[-2] == 1:
                    term = part @ block[..., 0, :].transpose(*range(1, axes - 1), 0, axes - 1)
                else:
                    term = (part[..., None, :] @ np.moveaxis(block, 0, -2))[..., 0, :]
            if np.broadcast_shapes(term.shape, total.shape) == term.shape:
                term += total
                total = term
            else:
                total = total + term
        for lookup in self.level_terms:
            total = total + lookup.predict(slopes.reshape(count, draws, -1), self.centre, given, axes)
        return total

    def _are_long_rows(self, given: Values) -> bool:
        """Whether points are many and have no further axes. Copying their columns would then cost the most."""
        if self.level_terms:
            return False
        shapes = {np.shape(given.get(name, 0.0)) for name in self.columns}
        return all(prod(shape[:-1]) == 1 for shape in shapes) and max(map(prod, shapes), default=0) >= LONG

    def _one_predictor(self, coefficients: np.ndarray, given: Values) -> np.ndarray:
        """A running sum of columns. One that recurs, as x does in A * x where A is set, is added once."""
        slopes = coefficients[int(self.intercept) :] / self.scale
        constant = float(coefficients[0]) if self.intercept else 0.0
        centres, is_far = self.centre.tolist(), (np.abs(self.centre) > FAR * self.scale).tolist()
        total, term = np.zeros((2, max(np.size(given[name]) for name in self.columns)))
        arrays = {id(given[name]): given[name] for name in self.columns}
        merged = dict.fromkeys(arrays, 0.0)
        for raw, slope, centre, far in zip(self._raw(given), slopes.tolist(), centres, is_far, strict=True):
            if far:
                raw, centre = raw - centre, 0.0
            constant -= slope * centre
            if raw.size == 1:
                constant += slope * raw.item()
            elif id(raw) in merged:
                merged[id(raw)] += slope
            else:
                total += np.multiply(raw.ravel(), slope, out=term)
        for key, slope in merged.items():
            if slope:
                total += np.multiply(arrays[key].ravel(), slope, out=term)
        return total + constant

    def is_affine(self, columns: Collection[str]) -> bool:
        """Whether every design column is jointly affine in these predictors."""
        for term in self._terms:
            touched = [factor for factor in term if any(name in columns for name in factor.columns)]
            if len(touched) > 1 or not all(isinstance(factor, Linear) for factor in touched):
                return False
        return True

    def is_smooth(self, columns: Collection[str]) -> bool:
        """Whether no design column has a step or a kink in these predictors."""
        touched = (f for term in self._terms for f in term if any(name in columns for name in f.columns))
        return all(isinstance(factor, Linear) or getattr(factor, "is_smooth", False) for factor in touched)

    def _numbered(self, given: Values, without: Sequence[LevelTerm]) -> Iterator[tuple[int, np.ndarray]]:
        """The raw columns of all the other terms, each with its place."""
        if not without:
            return enumerate(self._raw(given))
        skipped = [term.columns for term in without]
        kept = [pair for pair in zip(self._terms, self._columns, strict=True) if pair[1] not in skipped]
        places = (place for _, columns in kept for place in range(columns.start, columns.stop))
        return zip(places, self._raw(given, [term for term, _ in kept]), strict=True)

    def _written_out(self, given: Values, rows: int, without: Sequence[LevelTerm] = ()) -> np.ndarray:
        skipped = sum(term.columns.stop - term.columns.start for term in without)
        block = np.empty((self.size - skipped, rows))
        block[: self.intercept] = 1.0
        factors = ~self._is_constant / self.scale
        for (index, raw), row in zip(self._numbered(given, without), block[self.intercept :], strict=True):
            np.subtract(raw, self.centre[index], out=row)
            row *= factors[index]
        return block

    def _raw(self, given: Values, terms: list[list[DesignFactor]] | None = None) -> Iterator[np.ndarray]:
        if absent := [name for name in self.columns if name not in given]:
            raise EifkitError(f"The model needs values for the predictors {absent}.")
        values: dict[DesignFactor, Any] = {}
        for term in self._terms if terms is None else terms:
            # Most terms are products of plain columns, and need none of the bookkeeping below.
            if all(type(factor) is Linear for factor in term):
                yield reduce(_times, [factor.evaluate(given)[0] for factor in term])
                continue
            values.update({factor: factor.evaluate(given) for factor in term if factor not in values})
            for choice in product(*(range(len(factor.names)) for factor in term)):
                column = values[term[0]][choice[0]]
                for factor, index in zip(term[1:], choice[1:], strict=True):
                    column = _times(column, values[factor][index])
                yield column

    def _remembered_blocks(self, given: Values, axes: int) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Resamples, thresholds and a solver's steps all predict at the same points, with other coefficients."""
        arrays = [given.get(name) for name in self.columns]
        plain = [array for array in arrays if type(array) is np.ndarray and array.dtype == float]
        if not plain or len(plain) < len(arrays):
            return self._blocks(given, axes)
        if prod(np.broadcast_shapes(*{array.shape for array in plain})) * len(self.names) > SMALL_PREDICTION:
            return self._blocks(given, axes)
        points = [axes, *((array.shape, array.tobytes()) for array in plain)]
        for owner, known, blocks in tuple(_recent):
            if owner() is self and known == points:
                return blocks
        blocks = list(self._blocks(given, axes))
        _recent.appendleft((weakref.ref(self), points, blocks))
        return blocks

    def _blocks(self, given: Values, axes: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Centred columns of one shape, stacked. Centring first keeps the digits of columns in the billions."""

        def stack(group: dict[int, np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
            block = np.empty((len(group), *(1,) * (axes - len(shape)), *shape))
            for row, (index, raw) in zip(block, group.items(), strict=True):
                np.subtract(raw, self.centre[index], out=row)
            return np.array(list(group)), block

        groups: dict[tuple[int, ...], dict[int, np.ndarray]] = {}
        for index, raw in self._numbered(given, self.level_terms):
            group = groups.setdefault(raw.shape, {})
            group[index] = raw
            if len(group) * raw.size >= BLOCK:
                yield stack(groups.pop(raw.shape), raw.shape)
        for shape in sorted(groups, key=np.prod):
            yield stack(groups[shape], shape)

    def _measure(self, term: LevelTerm) -> bool:
        """Standardise a term by sums over its levels. One that is not finite is left to be refused by column."""
        moments = term.moments(self._data, self.intercept)
        if moments is None:
            return False
        centre, scale = moments
        is_constant = scale <= CONSTANT * np.abs(centre)
        scale[is_constant] = np.where(centre == 0, 1.0, np.abs(centre))[is_constant]
        self.centre[term.columns], self.scale[term.columns] = centre, scale
        self._is_constant[term.columns] = is_constant
        return True

    def _standardise(self, index: int, raw: np.ndarray, row: np.ndarray, problem: Problem) -> None:
        rows = max(1, problem.rows)
        with np.errstate(all="ignore"):
            centre = raw.sum() / rows if self.intercept else 0.0
            np.subtract(raw, centre, out=row)
            scale = np.sqrt(np.einsum("i,i", row, row) / rows)
        if not np.isfinite(scale):
            bad = np.count_nonzero(~np.isfinite(raw))
            fault = (
                f"is not finite in {bad} rows, as the log of 0 would be" if bad else "is too large to square"
            )
            raise EifkitError(
                f"In the model of {problem.response.name}, the term {self.names[index]} {fault}. "
                "Change the term, or recode its column."
            )
        if scale <= CONSTANT * abs(centre):
            row[:], scale, self._is_constant[index] = 0.0, abs(centre) or 1.0, True
        row *= 1 / scale
        self.centre[index], self.scale[index] = centre, scale


def _times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product, with no copy where a treatment is set to 1."""
    for one, other in (first, second), (second, first):
        if one.size == 1 and one.ndim <= other.ndim and one.item() == 1:
            return other
    return first * second


class Unstored:
    """A stacked design that makes `[:, rows]` from the data each time, so that it takes no memory."""

    def __init__(self, design: Design, data: Values, shape: tuple[int, int]) -> None:
        self._design, self.shape = design, shape
        self._data = {name: data[name] for name in design.columns}

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice, slice | np.ndarray]) -> np.ndarray:
        columns, rows = key
        count = len(range(self.shape[1])[rows] if isinstance(rows, slice) else rows)
        given = {name: values[rows] for name, values in self._data.items()}
        return self._design._written_out(given, count)[columns]

    def take(self, rows: np.ndarray, axis: Literal[1]) -> np.ndarray:
        return self[:, rows]


Blockwise = np.ndarray | Unstored
