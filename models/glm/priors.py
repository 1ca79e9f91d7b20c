"""The normal prior on a GLM's slopes: the scale that was stated, and the groups that may learn a narrower one.

Coefficients are those of the standardised design, one linear predictor after another, each with its intercept.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from eifkit.models.design.matrices import Design
from eifkit.models.glm.arrows import Arrow, Places, Symmetric, plus_diagonal
from eifkit.models.glm.level_rows import Turn

DEFAULT_PRIOR = 2.5
#: The intercept's prior is flat, unless a level of the response has no training row: it then has this scale.
INTERCEPT_PRIOR = 10.0
#: A stated scale above this asks for a nearly flat prior, and nothing is pooled.
WIDEST_MODERATE = 100.0
#: A term with this many columns for its levels has a scale of its own. All other terms share one.
OWN_GROUP = 5
#: The degrees of freedom that every group may spend unshrunk, however few the rows.
ALWAYS_FREE = 2.0
#: A departure from the order of a response's levels needs this many times the rows of a slope to go unshrunk.
DEPARTURE_COST = 20.0


@dataclass(frozen=True)
class Group:
    """Coefficients that share a learned scale, and how many degrees of freedom they may spend unshrunk."""

    members: np.ndarray
    free: float


@dataclass(frozen=True, eq=False)
class Ridge:
    """What pooling adds to a normal regression, in units of its noise.

    `matrix` is added to the Gram matrix, as if by rows whose response is zero. The noise's variance is then the
    sum of squares of all the rows, over the number of real ones less the degrees of freedom `lost` to the fit.
    """

    matrix: Symmetric
    lost: float


class KroneckerMap(NamedTuple):
    """The Kronecker product of a map of the linear predictors and one of the columns. None is the identity."""

    levels: np.ndarray
    columns: np.ndarray | None

    def apply(self, vector: np.ndarray) -> np.ndarray:
        mixed = self.levels @ vector.reshape(len(self.levels), -1)
        return (mixed if self.columns is None else mixed @ self.columns.T).ravel()

    @property
    def transposed(self) -> KroneckerMap:
        return KroneckerMap(self.levels.T, None if self.columns is None else self.columns.T)

    def congruent(self, matrix: Symmetric) -> Symmetric:
        if self.columns is not None:
            return congruent(matrix, self.levels, self.columns)
        assert isinstance(matrix, Arrow)
        count, (levels, width, border) = len(self.levels), matrix.edge.shape
        if count == 1:
            return matrix
        return Turn.identity(border // count, levels, width // count).congruent(matrix, self.levels)


class SlopePrior:
    """A prior of scale 1 for a design and a family, and the coordinates in which it is standard normal."""

    def __init__(self, design: Design, family: Any) -> None:
        self._design, self._is_ordered = design, getattr(family, "is_ordered", False)
        self._first, self._count = int(design.intercept), family.predictors
        self._levels = _level_directions(self._count, self._is_ordered)
        shares = np.concatenate([np.zeros(self._first), *(term.shares for term in design.term_scales)])
        # Columns compete for the rows, so none has more than an even share of them.
        self._shares = np.minimum(shares, 1 / max(1, int(np.count_nonzero(shares))))
        self._spared, self._column_groups = column_groups(design)
        #: For each coordinate of one linear predictor, a column of the design that is in its group.
        self._owners = np.arange(design.size)

    def stated(self, scale: float, holds_intercept: bool) -> Symmetric:
        """The precision of all the coefficients at a stated scale."""
        precision = self._precision / float(scale) ** 2
        if holds_intercept:
            precision += self.diagonal(np.where(self.is_slope, 0.0, INTERCEPT_PRIOR**-2))
        return precision

    def diagonal(self, values: np.ndarray) -> Symmetric:
        return np.diag(values)

    @cached_property
    def _columns(self) -> np.ndarray:
        """The precision of one linear predictor's coefficients, with 1 for the intercept."""
        precision, scale = np.eye(self._design.size), self._design.scale
        slopes = precision[self._first :, self._first :]
        for term in self._design.term_scales:
            own = term.columns
            slopes[own, own] = term.precision() / scale[own] / scale[own, None]
        return precision

    @cached_property
    def _precision(self) -> Symmetric:
        columns = self._columns.copy()
        columns[: self._first] = 0.0
        return np.kron(np.linalg.inv(self._levels @ self._levels.T), columns)

    @cached_property
    def is_slope(self) -> np.ndarray:
        return np.tile(self._owners >= self._first, self._count)

    @cached_property
    def root(self) -> KroneckerMap:
        """From the standard normal coordinates to the coefficients."""
        return KroneckerMap(self._levels, self.column_root)

    @cached_property
    def column_root(self) -> np.ndarray:
        return np.linalg.inv(np.linalg.cholesky(self._columns).T)

    @cached_property
    def inverse_root(self) -> KroneckerMap:
        return KroneckerMap(np.linalg.inv(self._levels), np.linalg.cholesky(self._columns).T)

    def crowded(self, affordable: float) -> list[Group]:
        """The groups with more coefficients than their rows can afford.

        `affordable` is the number of columns that all the rows together could estimate without shrinkage.
        """
        directions = np.arange(self._count)
        if self._is_ordered:
            trend, departures = directions[:1], directions[1:]
            # Every row informs the trend, where a level's own slope has only that level's rows.
            plans = [(columns, trend, affordable * self._count) for columns in self._column_groups]
            plans += [
                (columns, departures, affordable / DEPARTURE_COST)
                for columns in (*self._column_groups, self._spared)
            ]
        else:
            plans = [(columns, directions, affordable) for columns in self._column_groups]
        groups = []
        for columns, rows, budget in plans:
            shares = self._shares[columns]
            free = ALWAYS_FREE + len(rows) * np.minimum(1.0, budget * shares).sum()
            if free < len(rows) * np.count_nonzero(shares):
                members = np.flatnonzero(np.isin(self._owners, columns))
                groups.append(Group((rows[:, None] * len(self._owners) + members).ravel(), free))
        return groups


class StandardPrior(SlopePrior):
    """The same prior, for a fit whose coordinates already make each linear predictor's slopes standard normal."""

    def __init__(self, design: Design, family: Any, owners: np.ndarray, places: Places) -> None:
        super().__init__(design, family)
        self._owners, self._places = owners, places

    def diagonal(self, values: np.ndarray) -> Arrow:
        return plus_diagonal(Arrow.zeros(self._places), values)

    @cached_property
    def _precision(self) -> Arrow:
        return self.inverse_root.congruent(self.diagonal(1.0 * self.is_slope))

    @cached_property
    def root(self) -> KroneckerMap:
        return KroneckerMap(self._levels, None)

    @cached_property
    def inverse_root(self) -> KroneckerMap:
        return KroneckerMap(np.linalg.inv(self._levels), None)


def column_groups(design: Design) -> tuple[np.ndarray, list[np.ndarray]]:
    """The columns of terms in the treatments alone, and the groups of all the others."""
    spared: list[int] = []
    shared: list[int] = []
    own = []
    for term in design.term_scales:
        columns = range(design.intercept + term.columns.start, design.intercept + term.columns.stop)
        if term.reads <= design.treatments:
            spared.extend(columns)
        elif term.has_levels and len(columns) >= OWN_GROUP:
            own.append(np.array(columns))
        else:
            shared.extend(columns)
    return np.array(spared, dtype=int), [np.array(shared, dtype=int), *own]


def _level_directions(count: int, is_ordered: bool) -> np.ndarray:
    """Columns of log odds against the first level, whose sum with standard normal weights is a column's effect.

    Any two levels then differ with variance 1, so none is special. If the levels are ordered, the first
    direction is instead a trend of 1 from each level to the next.
    """
    if count == 1:
        return np.ones((1, 1))
    ranks = np.arange(count + 1.0)
    contrasts = np.linalg.qr(np.column_stack([np.ones(count + 1), ranks, np.eye(count + 1)[:, 2:]]))[0][:, 1:]
    directions = (contrasts[1:] - contrasts[0]) / np.sqrt(2)
    if is_ordered:
        directions[:, 0] = ranks[1:]
    return directions


def congruent(matrix: np.ndarray, levels: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """K' matrix K for a symmetric matrix, where K = kron(levels, columns) is never formed."""
    for _ in range(2):
        blocks = matrix.reshape(len(matrix) * len(levels), len(columns)) @ columns
        blocks = blocks.reshape(len(matrix), len(levels), columns.shape[1])
        matrix = (levels.T @ blocks).reshape(len(matrix), len(levels) * columns.shape[1]).T
    return matrix
