"""The normal prior on a GLM's slopes: the scale that was stated, and the groups that may learn a narrower one.

Coefficients are those of the standardised design, one linear predictor after another, each with its intercept.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from eifkit.models.design.matrices import Design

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

    matrix: np.ndarray
    lost: float


class SlopePrior:
    """A prior of scale 1 for a design and a family, and the coordinates in which it is standard normal."""

    def __init__(self, design: Design, family: Any) -> None:
        self._design, self._is_ordered = design, getattr(family, "is_ordered", False)
        self._first, self._count = int(design.intercept), family.predictors
        terms = design.term_scales
        raw = block_diag(np.zeros((0, 0)), *(term.precision for term in terms))
        self._columns = block_diag(np.eye(self._first), raw / design.scale / design.scale[:, None])
        self._levels = _level_directions(self._count, self._is_ordered)
        shares = np.concatenate([np.zeros(self._first), *(term.shares for term in terms)])
        # Columns compete for the rows, so none has more than an even share of them.
        self._shares = np.minimum(shares, 1 / max(1, int(np.count_nonzero(shares))))
        self._spared, self._column_groups = self._group_columns()

    def stated(self, scale: float, holds_intercept: bool) -> np.ndarray:
        """The precision of all the coefficients at a stated scale."""
        precision = self._precision / float(scale) ** 2
        if holds_intercept:
            precision += np.diag(np.where(self.is_slope, 0.0, INTERCEPT_PRIOR**-2))
        return precision

    @cached_property
    def _precision(self) -> np.ndarray:
        columns = self._columns.copy()
        columns[: self._first] = 0.0
        return np.kron(np.linalg.inv(self._levels @ self._levels.T), columns)

    @cached_property
    def is_slope(self) -> np.ndarray:
        return np.tile(np.arange(len(self._columns)) >= self._first, self._count)

    @cached_property
    def roots(self) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients are the Kronecker product of these two times the standard normal coordinates."""
        return self._levels, np.linalg.inv(np.linalg.cholesky(self._columns).T)

    @cached_property
    def inverse_roots(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.inv(self._levels), np.linalg.cholesky(self._columns).T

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
                groups.append(Group((rows[:, None] * len(self._columns) + columns).ravel(), free))
        return groups

    def _group_columns(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The columns of terms in the treatments alone, and the groups of all the others."""
        spared: list[int] = []
        shared: list[int] = []
        own, start = [], self._first
        for term in self._design.term_scales:
            columns = range(start, start + len(term.shares))
            start = columns.stop
            if term.reads <= self._design.treatments:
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
