"""The terms of a design that have a category of many levels. Their columns are looked up, and never written out."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import numpy as np

from eifkit.models.design.factors import Coded, DesignFactor, product_columns
from eifkit.models.protocol import Array, Values

#: With fewer levels than this, a dense design is as quick.
MANY_LEVELS = 150


class LevelTerm:
    """The indicators of `category`, times each column of the product of the term's other factors.

    Attributes:
        columns: The term's place among the design's columns, not counting an intercept.
        places: The design's column for each product and each sorted level. The reference level has -1.
    """

    def __init__(self, factors: Sequence[DesignFactor], category: Coded, columns: slice) -> None:
        assert category.places is not None
        self.category, self.columns = category, columns
        self._others = [factor for factor in factors if factor is not category]
        places = np.arange(columns.start, columns.stop).reshape([len(factor.names) for factor in factors])
        places = np.moveaxis(places, factors.index(category), -1).reshape(-1, len(category.names))
        self.places = np.where(category.places < 0, -1, places[:, category.places])

    def multipliers(self, given: Values) -> list[np.ndarray]:
        return product_columns(self._others, given)

    def moments(self, data: Values, is_centred: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """Each column's centre and its root mean square about that. None if some column is not finite."""
        index, levels = self.category.index(data), self.places.shape[1]
        if not len(index) or index.max() == levels:
            return None
        centres, squares = np.zeros((2, *self.places.shape))
        outside = len(index) - np.bincount(index, minlength=levels)
        with np.errstate(all="ignore"):
            for centre, square, values in zip(centres, squares, self.multipliers(data), strict=True):
                if is_centred:
                    centre += np.bincount(index, np.broadcast_to(values, index.shape), levels) / len(index)
                square += np.bincount(index, (values - centre[index]) ** 2, levels) + outside * centre**2
        if not np.isfinite(squares).all():
            return None
        order = np.argsort(self.places, axis=None)[np.count_nonzero(self.places < 0) :]
        return centres.ravel()[order], np.sqrt(squares.ravel()[order] / len(index))

    def predict(self, slopes: Array, centre: np.ndarray, given: Values, axes: int) -> Array:
        """The term's part of the linear predictors, from the raw slopes of shape (predictors, draws, p)."""
        index = self.category.index(given)
        index = index.reshape((1,) * (axes - index.ndim) + index.shape)
        count, draws, _ = slopes.shape
        offset = slopes[..., self.columns] @ centre[self.columns]
        total = -offset.reshape(count, *(1,) * (axes - 2), draws, 1)
        for places, values in zip(self.places, self.multipliers(given), strict=True):
            indicators = np.append(1.0 * (places >= 0), np.nan)
            effects = slopes[:, np.arange(draws)[:, None], np.append(np.maximum(places, 0), 0)[index]]
            total = total + effects * (indicators[index] * values)
        return total


def level_term(factors: Sequence[DesignFactor], columns: slice) -> LevelTerm | None:
    """The term as a lookup in its largest category, if that has many levels and is coded by indicators."""
    indicated = [factor for factor in factors if isinstance(factor, Coded) and factor.places is not None]
    category = max(indicated, key=lambda factor: len(factor.names), default=None)
    if category is None or len(category.category.values) < MANY_LEVELS or columns.start == columns.stop:
        return None
    return LevelTerm(factors, category, columns)


def term_columns(terms: Sequence[Sequence[DesignFactor]]) -> list[slice]:
    """Where each term's columns stand among the design's."""
    edges = np.cumsum([0, *(prod(len(factor.names) for factor in term) for term in terms)]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]
