"""The scale on which each term of a design has its prior.

A standard deviation is the wrong unit for a column that is nearly constant: a dummy with 4 ones in 4,000 rows
would get a prior 30 times as wide as was stated. A prior speaks of the step that a column takes when it moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from eifkit.models.design.factors import Coded, DesignFactor, product_columns
from eifkit.models.protocol import Values

#: The rows that are searched for a value which half of all the rows might share.
SEARCHED_ROWS = 500


@dataclass(frozen=True, eq=False)
class TermScale:
    """The prior of one term's coefficients, on its raw columns."""

    factors: Sequence[DesignFactor]
    #: Where its columns stand among the design's, not counting an intercept.
    columns: slice
    #: The step of each product of its numbers to which the prior's scale refers.
    steps: np.ndarray
    #: For each column, the share of the rows that inform it.
    shares: np.ndarray

    @property
    def reads(self) -> frozenset[str]:
        return frozenset(name for factor in self.factors for name in factor.columns)

    @property
    def has_levels(self) -> bool:
        return any(isinstance(factor, Coded) for factor in self.factors)

    @property
    def units(self) -> np.ndarray:
        """The step of each column."""
        if not self.has_levels:
            return self.steps
        return np.repeat(self.steps, len(self.shares) // len(self.steps))[_written_order(self.factors)]

    def precision(self, without: Coded | None = None) -> np.ndarray:
        """The precision of a prior of scale 1, or its Kronecker factor that leaves out one category."""
        if not self.has_levels:
            return np.diag(self.steps**2)
        factors = [factor for factor in self.factors if factor is not without]
        categories = [_exchangeable(factor) for factor in factors if isinstance(factor, Coded)]
        order = _written_order(factors)
        return reduce(np.kron, [np.diag(self.steps**2), *categories])[np.ix_(order, order)]


def term_scale(term: Sequence[DesignFactor], columns: slice, data: Values, spreads: np.ndarray) -> TermScale:
    """`spreads` are the standard deviations of the term's columns, which serve where nothing better is known."""
    categories = [factor for factor in term if isinstance(factor, Coded)]
    numbers = product_columns([factor for factor in term if not isinstance(factor, Coded)], data)
    if not categories:
        steps, shares = np.transpose([_step(*pair) for pair in zip(numbers, spreads, strict=True)])
        return TermScale(term, columns, steps, shares)
    # A number that multiplies a level takes that level's column from zero to its own value.
    steps, shares = np.transpose([_departures(column, 0.0) for column in numbers])
    shares = reduce(np.kron, [shares, *(_level_shares(category, data) for category in categories)])
    return TermScale(term, columns, steps, shares[_written_order(term)])


def _written_order(factors: Sequence[DesignFactor]) -> np.ndarray:
    """From a Kronecker product that has the numbers first, to one of the factors as they were written."""
    ranked = sorted(range(len(factors)), key=lambda index: isinstance(factors[index], Coded))
    sizes = [len(factors[index].names) for index in ranked]
    return np.arange(prod(sizes)).reshape(sizes).transpose(np.argsort(ranked)).ravel()


def _step(column: np.ndarray, spread: float) -> tuple[float, float]:
    """A column's unit and the share of rows that inform it. If most rows have one value, only the others do."""
    values, counts = np.unique(column[:: len(column) // SEARCHED_ROWS + 1], return_counts=True)
    for value in values[4 * counts >= counts.sum()]:
        unit, share = _departures(column, value)
        if 0 < share <= 0.5:
            return unit, share
    return spread, 1.0


def _departures(column: np.ndarray, value: float) -> tuple[float, float]:
    """The root mean square distance from a value in the rows that differ from it, and their share."""
    count = np.count_nonzero(column != value)
    distances = column - value if value else column
    if not count:
        return 1.0, 0.0
    return float(np.sqrt(np.einsum("i,i", distances, distances) / count)), count / len(column)


def _exchangeable(category: Coded) -> np.ndarray:
    """The precision under which any two levels differ with variance 1, whichever contrasts code them."""
    size = len(category.names)
    if category.places is not None:
        return np.eye(size) if size == len(category.places) else 2 * (np.eye(size) - 1 / (size + 1))
    coding = category.coding
    centred = coding - coding.mean(axis=1, keepdims=True)
    if np.linalg.matrix_rank(centred) < size:
        return np.eye(size)
    return 2 * centred @ centred.T


def _level_shares(category: Coded, data: Values) -> np.ndarray:
    """The rows of each level. Contrasts do without the commonest level, whichever their reference is."""
    index, levels = category.index(data), len(category.category.values)
    shares = np.bincount(index, minlength=levels + 1)[:levels] / max(1, len(index))
    return np.resize(np.sort(shares), len(category.names))
