"""The scale on which each term of a design has its prior.

A standard deviation is the wrong unit for a column that is nearly constant: a dummy with 4 ones in 4,000 rows
would get a prior 30 times as wide as was stated. A prior speaks of the step that a column takes when it moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from eifkit.models.design.factors import Coded, DesignFactor
from eifkit.models.protocol import Values

#: The rows that are searched for a value which half of all the rows might share.
SEARCHED_ROWS = 500


@dataclass(frozen=True, eq=False)
class TermScale:
    """The prior of one term's coefficients, on its raw columns."""

    #: The predictors that the term reads.
    reads: frozenset[str]
    #: The step of each column to which the prior's scale refers.
    units: np.ndarray
    #: The precision of a prior of scale 1.
    precision: np.ndarray
    #: For each column, the share of the rows that inform it.
    shares: np.ndarray
    has_levels: bool


def term_scale(term: Sequence[DesignFactor], data: Values, spreads: np.ndarray) -> TermScale:
    """`spreads` are the standard deviations of the term's columns, which serve where nothing better is known."""
    reads = frozenset(name for factor in term for name in factor.columns)
    categories = [factor for factor in term if isinstance(factor, Coded)]
    numbers = _products([factor for factor in term if not isinstance(factor, Coded)], data)
    if not categories:
        steps = [_step(column, spread) for column, spread in zip(numbers, spreads, strict=True)]
        units, shares = np.transpose(steps)
        return TermScale(reads, units, np.diag(units**2), shares, has_levels=False)
    # A number that multiplies a level takes that level's column from zero to its own value.
    units, shares = np.transpose([_departures(column, 0.0) for column in numbers])
    precision = reduce(np.kron, [np.diag(units**2), *map(_exchangeable, categories)])
    shares = reduce(np.kron, [shares, *(_level_shares(category, data) for category in categories)])
    # Those products have the numbers first, and the design has the factors as they were written.
    ranked = sorted(range(len(term)), key=lambda index: isinstance(term[index], Coded))
    positions = np.arange(len(shares)).reshape([len(term[index].names) for index in ranked])
    order = positions.transpose(np.argsort(ranked)).ravel()
    units = np.repeat(units, len(shares) // len(units))
    return TermScale(reads, units[order], precision[np.ix_(order, order)], shares[order], has_levels=True)


def _products(factors: Sequence[DesignFactor], data: Values) -> list[np.ndarray]:
    if not factors:
        return [np.ones(1)]
    return [reduce(np.multiply, columns) for columns in product(*(f.evaluate(data) for f in factors))]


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
    coding = category.coding
    if len(coding) == coding.shape[1]:
        return np.eye(len(coding))
    centred = coding - coding.mean(axis=1, keepdims=True)
    if category.has_contrasts and np.linalg.matrix_rank(centred) < len(coding):
        return np.eye(len(coding))
    return 2 * centred @ centred.T


def _level_shares(category: Coded, data: Values) -> np.ndarray:
    """The rows of each level. Contrasts do without the commonest level, whichever their reference is."""
    index, (columns, levels) = category.evaluate(data).index, category.coding.shape
    shares = np.bincount(index, minlength=levels + 1)[:levels] / max(1, len(index))
    return np.resize(np.sort(shares), columns)
