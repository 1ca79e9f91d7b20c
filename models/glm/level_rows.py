"""A design whose rows each touch a dense border and the few columns of one level, and its changes of coordinates.

The coordinates of a linear predictor are those of the border, and then those of each level in turn.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from eifkit.models.base_laws import numerics
from eifkit.models.glm.arrows import Arrow, Places, by_level, flat, plus_diagonal
from eifkit.models.protocol import Array


@dataclass(frozen=True, eq=False)
class LevelRows:
    """It stands for a design of shape (columns, rows). One without a category has one level and no local columns."""

    #: The columns of the border, and those of each row's own level.
    border: np.ndarray
    local: np.ndarray
    index: np.ndarray
    levels: int
    #: The coordinates that have no effect and no prior. Their curvature is set to one, so that they stay at zero.
    idle: np.ndarray | None = None

    # An array then leaves its product with these rows to `__rmatmul__`.
    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.border) + self.levels * len(self.local)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.index)

    def __getitem__(self, key: tuple[slice, slice | np.ndarray]) -> LevelRows:
        columns, rows = key
        assert columns == slice(None)
        return replace(self, border=self.border[:, rows], local=self.local[:, rows], index=self.index[rows])

    def take(self, rows: np.ndarray, axis: Literal[1]) -> LevelRows:
        border, local = self.border.take(rows, axis=axis), self.local.take(rows, axis=axis)
        return replace(self, border=border, local=local, index=self.index[rows])

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([self.border @ values, self.level_sums(self.local, values).ravel()])

    def __rmatmul__(self, coefficients: np.ndarray) -> np.ndarray:
        size, width = len(self.border), len(self.local)
        total = coefficients[..., :size] @ self.border
        for place, column in enumerate(self.local):
            total += coefficients[..., size + place :: width].take(self.index, axis=-1) * column
        return total

    def level_sums(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of each column in each level, of shape (levels, columns)."""
        sums = np.empty((self.levels, len(columns)))
        for place, column in enumerate(columns):
            sums[:, place] = np.bincount(self.index, column * weights, self.levels)
        return sums

    def turned(self, turn: Turn) -> LevelRows:
        """The same rows in the coordinates that a map takes to these."""
        border, local = turn.border.T @ self.border, np.zeros_like(self.local)
        for place, column in enumerate(self.local):
            border += turn.shift[:, place].T.take(self.index, axis=1) * column
            local += turn.local[:, place].T.take(self.index, axis=1) * column
        return replace(self, border=border, local=local)

    def places(self, predictors: int) -> Places:
        return Places.of(predictors, len(self.border), self.levels, len(self.local))

    def gram(self, weights: np.ndarray) -> Arrow:
        """The products of the columns, under weights of shape (predictors, predictors, rows)."""
        count, size, width = len(weights), len(self.border), len(self.local)
        total = Arrow.zeros(self.places(count))
        corner = total.corner.reshape(count, size, count, size)
        edge = total.edge.reshape(self.levels, count, width, count, size)
        blocks = total.blocks.reshape(self.levels, count, width, count, width)
        for i, j in zip(*np.tril_indices(count), strict=True):
            corner[i, :, j] = corner[j, :, i] = (self.border * weights[i, j]) @ self.border.T
            for place, column in enumerate(self.local * weights[i, j]):
                edge[:, i, place, j] = edge[:, j, place, i] = self.level_sums(self.border, column)
                blocks[:, i, place, j] = blocks[:, j, place, i] = self.level_sums(self.local, column)
        return total if self.idle is None else plus_diagonal(total, np.tile(self.idle, count))


@dataclass(frozen=True, eq=False)
class Turn:
    """A linear map that keeps the levels apart, and so takes an Arrow to an Arrow.

    The border becomes `border` times itself. Each level becomes `local` times itself, plus `shift` times the border.
    """

    border: np.ndarray
    shift: np.ndarray
    local: np.ndarray

    @property
    def size(self) -> int:
        """The length of the vectors that it takes."""
        return self.border.shape[1] + self.local.shape[0] * self.local.shape[2]

    def apply(self, vectors: Array) -> Array:
        """The image of each vector along the last axis. JAX can trace it."""
        border, local = self._split(vectors, self.border.shape[1])
        moved = by_level(self.local, local).reshape(*border.shape[:-1], -1) + border @ self._shifts.T
        return numerics(vectors)[0].concatenate([border @ self.border.T, moved], axis=-1)

    def pull(self, vectors: Array) -> Array:
        """The same for the transpose."""
        border, local = self._split(vectors, len(self.border))
        moved = by_level(self.local.swapaxes(1, 2), local).reshape(*border.shape[:-1], -1)
        border = border @ self.border + vectors[..., len(self.border) :] @ self._shifts
        return numerics(vectors)[0].concatenate([border, moved], axis=-1)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """The rows whose images these are, if the map is square."""
        border, local = self._split(vectors, len(self.border))
        border = np.linalg.solve(self.border, border.T).T
        local = by_level(np.linalg.inv(self.local), local - (border @ self._shifts.T).reshape(local.shape))
        return np.concatenate([border, local.reshape(len(border), -1)], axis=-1)

    def after(self, first: Turn) -> Turn:
        shift = (self._shifts @ first.border).reshape(first.shift.shape) + self.local @ first.shift
        return Turn(self.border @ first.border, shift, self.local @ first.local)

    def congruent(self, matrix: Arrow, levels: np.ndarray) -> Arrow:
        """K' matrix K, for the Kronecker product K of a map of the linear predictors and this one."""
        whole = Turn(*(np.kron(levels, part) for part in (self.border, self.shift, self.local)))
        edge, back = flat(matrix.edge) @ whole.border, whole.local.swapaxes(1, 2)
        mixed = edge.reshape(whole.shift.shape) + matrix.blocks @ whole.shift
        corner = whole.border.T @ matrix.corner @ whole.border
        corner += whole._shifts.T @ mixed.reshape(edge.shape) + edge.T @ whole._shifts
        places = Places.of(len(levels), self.border.shape[1], *self.local.shape[:2])
        return Arrow(places, corner, back @ mixed, back @ matrix.blocks @ whole.local)

    @classmethod
    def identity(cls, border: int, levels: int, width: int) -> Turn:
        return cls(np.eye(border), np.zeros((levels, width, border)), np.tile(np.eye(width), (levels, 1, 1)))

    @property
    def _shifts(self) -> np.ndarray:
        return flat(self.shift)

    def _split(self, vectors: Array, size: int) -> tuple[Array, Array]:
        return vectors[..., :size], vectors[..., size:].reshape(*vectors.shape[:-1], *self.local.shape[:2])
