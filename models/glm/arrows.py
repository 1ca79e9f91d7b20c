"""Symmetric matrices that are block diagonal but for a border, and the linear algebra that they share with dense ones.

A row is in one level of a category, so the Hessian links no two levels' coefficients. Each level has a small block,
and all other coefficients form the border. Solving by the Schur complement then takes time linear in the levels.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eifkit.deferred import linalg
from eifkit.models.base_laws import numerics
from eifkit.models.protocol import Array


@dataclass(frozen=True, eq=False)
class Places:
    """Where in a vector the border's B entries stand, and the K entries of each of L levels."""

    border: np.ndarray
    local: np.ndarray

    @classmethod
    def of(cls, predictors: int, border: int, levels: int, width: int) -> Places:
        """Each linear predictor in turn has its border, and then `width` entries for each level."""
        places = np.arange(predictors * (border + levels * width)).reshape(predictors, -1)
        local = places[:, border:].reshape(predictors, levels, width).swapaxes(0, 1)
        return cls(places[:, :border].ravel(), local.reshape(levels, predictors * width))

    def joined(self, border: Array, local: Array) -> Array:
        """Vectors along the last axis, from their two parts."""
        local = local.reshape(*border.shape[:-1], self.local.size)
        return numerics(border, local)[0].concatenate([border, local], axis=-1)[..., self.order]

    @cached_property
    def order(self) -> np.ndarray:
        """Where each entry of a vector stands, once the border is put before the levels."""
        return np.argsort(np.concatenate([self.border, self.local.ravel()]))


@dataclass(frozen=True, eq=False)
class Arrow:
    """`corner` is B by B, `edge` L by K by B, and `blocks` L by K by K."""

    places: Places
    corner: np.ndarray
    edge: np.ndarray
    blocks: np.ndarray

    # An array then leaves its arithmetic with an Arrow to the methods below.
    __array_ufunc__ = None

    @classmethod
    def zeros(cls, places: Places) -> Arrow:
        size, (levels, width) = len(places.border), places.local.shape
        shapes = (size, size), (levels, width, size), (levels, width, width)
        return cls(places, *map(np.zeros, shapes))

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.corner, self.edge, self.blocks

    def __len__(self) -> int:
        return len(self.corner) + self.places.local.size

    def __add__(self, other: Arrow) -> Arrow:
        return Arrow(self.places, *map(np.add, self.parts, other.parts))

    def __mul__(self, number: float) -> Arrow:
        return Arrow(self.places, *(part * number for part in self.parts))

    __rmul__ = __mul__

    def __truediv__(self, number: float) -> Arrow:
        return self * (1 / number)

    def __neg__(self) -> Arrow:
        return self * -1.0

    def __matmul__(self, vectors: Array) -> Array:
        """The product with a vector, or with each along the last axis. JAX can trace it."""
        border, local = vectors[..., self.places.border], vectors[..., self.places.local]
        across = flat(self.edge)
        at_border = border @ self.corner + local.reshape(*border.shape[:-1], len(across)) @ across
        at_levels = (border @ across.T).reshape(local.shape) + by_level(self.blocks, local)
        return self.places.joined(at_border, at_levels)

    __rmatmul__ = __matmul__

    def any(self) -> bool:
        return any(part.any() for part in self.parts)

    def diagonal(self) -> np.ndarray:
        return self.places.joined(self.corner.diagonal(), self.blocks.diagonal(axis1=1, axis2=2))


Symmetric = Any  # a dense array or an Arrow, which mypy cannot pair up in a sum


class Eliminated:
    """An Arrow with its levels eliminated from its border. As a matrix, it stands for the Arrow's inverse."""

    def __init__(self, matrix: Arrow) -> None:
        self._places, self._blocks = matrix.places, matrix.blocks
        self._inverses = np.linalg.inv(matrix.blocks)
        self._slopes = flat(self._inverses @ matrix.edge)
        self.complement = matrix.corner - flat(matrix.edge).T @ self._slopes

    @cached_property
    def corner(self) -> np.ndarray:
        return np.linalg.inv(self.complement)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        local = vector[self._places.local]
        left = vector[self._places.border] - local.ravel() @ self._slopes
        border = self.corner @ left if "corner" in vars(self) else scaled_solve(self.complement, left)
        return self._with_levels(border, by_level(self._inverses, local))

    def diagonal(self) -> np.ndarray:
        through = np.einsum("ij,ij->i", self._slopes @ self.corner, self._slopes)
        own = self._inverses.diagonal(axis1=1, axis2=2)
        return self._places.joined(self.corner.diagonal(), own.ravel() + through)

    def among(self, members: np.ndarray) -> np.ndarray:
        """Some rows and the same columns, as a dense matrix."""
        places, width = self._places, self._places.local.shape[1]
        order = places.order[members] - len(places.border)
        is_local, own = order >= 0, np.zeros((len(members), len(members)))
        if not is_local.any():
            return self.corner[order][:, order]
        level, place = np.divmod(order[is_local], width)
        own[np.ix_(is_local, is_local)] = self._inverses[level, place][:, place] * (level == level[:, None])
        through = np.concatenate([np.eye(len(places.border)), -self._slopes])[places.order[members]]
        return own + through @ self.corner @ through.T

    def draws(self, noise: np.ndarray) -> np.ndarray:
        border = normal_draws(self.complement, noise[:, self._places.border])
        roots = np.linalg.inv(np.linalg.cholesky(self._blocks)).swapaxes(1, 2)
        return self._with_levels(border, by_level(roots, noise[:, self._places.local]))

    def _with_levels(self, border: np.ndarray, apart: np.ndarray) -> np.ndarray:
        """A whole solution, from its border and from what its levels would be if the border were zero."""
        return self._places.joined(border, apart - (border @ self._slopes.T).reshape(apart.shape))


def by_level(matrices: np.ndarray, vectors: Array) -> Array:
    """Each level's matrix times its vector. The vectors may have more axes on the left."""
    return numerics(vectors)[0].einsum("lij,...lj->...li", matrices, vectors)


def flat(edge: np.ndarray) -> np.ndarray:
    """The rows of all the levels, one after another."""
    return edge.reshape(edge.shape[0] * edge.shape[1], edge.shape[2])


def plus_diagonal(matrix: Symmetric, values: np.ndarray) -> Symmetric:
    if not isinstance(matrix, Arrow):
        return matrix + np.diag(values)
    local = values[matrix.places.local]
    blocks = matrix.blocks + local[..., None] * np.eye(local.shape[1])
    return replace(matrix, corner=matrix.corner + np.diag(values[matrix.places.border]), blocks=blocks)


def extended(matrix: Symmetric, column: np.ndarray, last: float) -> Symmetric:
    """The matrix with one more row and column, which end in `last`."""
    if not isinstance(matrix, Arrow):
        return np.block([[matrix, column[:, None]], [column, last]])
    border, local = matrix.places.border, matrix.places.local
    edge = np.concatenate([matrix.edge, column[local][..., None]], axis=-1)
    places = Places(np.append(border, len(matrix)), local)
    return Arrow(places, extended(matrix.corner, column[border], last), edge, matrix.blocks)


def inverse(matrix: Symmetric) -> np.ndarray | Eliminated:
    return Eliminated(matrix) if isinstance(matrix, Arrow) else np.linalg.inv(matrix)


def scaled_solve(matrix: Symmetric, vector: np.ndarray) -> np.ndarray:
    """A linear solve whose accuracy does not depend on the sizes of the diagonal."""
    if isinstance(matrix, Arrow):
        return Eliminated(matrix) @ vector
    scale = 1 / np.sqrt(np.diag(matrix))
    return scale * np.linalg.solve(matrix * scale * scale[:, None], scale * vector)


def normal_draws(precision: Symmetric, noise: np.ndarray) -> np.ndarray:
    """Rows of standard normal noise, given this precision."""
    if isinstance(precision, Arrow):
        return Eliminated(precision).draws(noise)
    return linalg.solve_triangular(np.linalg.cholesky(precision).T, noise.T).T


def is_finite(matrix: Symmetric) -> bool:
    parts = matrix.parts if isinstance(matrix, Arrow) else [matrix]
    return all(np.isfinite(part).all() for part in parts)


def curvatures(matrix: Symmetric) -> np.ndarray:
    """The eigenvalues, in order. Those of an Arrow's blocks and complement stand in: it is singular if they are."""
    if not isinstance(matrix, Arrow):
        return np.linalg.eigvalsh(matrix)
    own = np.linalg.eigvalsh(matrix.blocks).ravel()
    if (own <= 0).any():
        return np.sort(own)
    return np.sort(np.concatenate([own, np.linalg.eigvalsh(Eliminated(matrix).complement)]))
