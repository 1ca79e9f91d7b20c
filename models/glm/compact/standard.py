"""A design with one category kept sparse, and the map to it from coordinates in which the prior is standard normal.

The prior of a category's contrasts is that of independent effects of variance 1/2, each less the reference level's.
So each level keeps its own coordinate, and the reference level's joins the border.

A group's prior is the same in every direction. So one with more columns than rows is rotated onto the span of the
rows, which is the dual form. Its other directions have no information and no score, and their mode is zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eifkit.models.base_laws import numerics
from eifkit.models.design.level_terms import LevelTerm
from eifkit.models.design.matrices import Design
from eifkit.models.glm.level_rows import LevelRows, Turn
from eifkit.models.glm.priors import column_groups
from eifkit.models.protocol import Array, Values

#: A group with fewer columns than this is not worth rotating.
MANY_COLUMNS = 150


def sparse_terms(design: Design) -> list[LevelTerm]:
    """The terms of the category that has the most columns. Only one category can make the Hessian's blocks."""
    categories = dict.fromkeys(term.category.category for term in design.level_terms)
    choices = ([term for term in design.level_terms if term.category.category is own] for own in categories)
    return max(choices, key=lambda terms: sum(term.places.size for term in terms), default=[])


def is_rotated(columns: int, rows: int) -> bool:
    return columns > rows and columns >= MANY_COLUMNS


class SparseDesign:
    """`x` is the standardised design, except that the columns of `terms` are not centred, and so stay sparse.

    Attributes:
        border: The design's column, counting an intercept, for each coordinate of the border.
        local: The same for each level's coordinates. Where a reference level has no column, it is -1.
    """

    def __init__(self, design: Design, data: Values) -> None:
        self.design, self.terms, first = design, sparse_terms(design), int(design.intercept)
        dense = design.stacked_without(self.terms)
        rows = dense.shape[1]
        self.local, local, index = np.zeros((1, 0), dtype=int), np.zeros((0, rows)), np.zeros(rows, dtype=int)
        if self.terms:
            index = self.terms[0].category.index(data)
            places = np.concatenate([term.places for term in self.terms])
            self.local = np.where(places < 0, -1, places + first).T
            local = np.where(places < 0, 0.0, 1 / design.scale[places]).take(index, axis=1)
            multipliers = (values for term in self.terms for values in term.multipliers(data))
            for row, values in zip(local, multipliers, strict=True):
                row *= values
        self.border = np.setdiff1d(np.arange(design.size), self.local)
        self.x = LevelRows(dense, local, index, len(self.local))

    def basis(self, turn: Turn) -> CompactBasis:
        """From the coordinates that `turn` takes to those of `x`."""
        design, first = self.design, int(self.design.intercept)
        columns = np.concatenate([self.border, self.local.ravel()])
        # The intercept of the centred design takes back what the sparse columns would have lost to centring.
        lost = np.append(np.zeros(first), design.centre / design.scale)
        lost[self.border] = 0.0
        return CompactBasis(turn, columns, lost[:, None], np.eye(first, design.size).sum(axis=0)[:, None])


@dataclass(frozen=True, eq=False)
class CompactBasis:
    """A turn, whose outputs are the design's `columns`, and then the identity plus `gains` times `reads` transposed."""

    turn: Turn
    columns: np.ndarray
    reads: np.ndarray
    gains: np.ndarray

    @property
    def size(self) -> int:
        return self.turn.size

    def apply(self, vectors: Array) -> Array:
        coefficients = self.turn.apply(vectors)[..., self._order]
        return coefficients + coefficients @ self.reads @ self.gains.T

    def pull(self, vectors: Array) -> Array:
        vectors = vectors + vectors @ self.gains @ self.reads.T
        return self.turn.pull(numerics(vectors)[0].where(self.columns < 0, 0.0, vectors[..., self.columns]))

    def apart_from(self, null: np.ndarray, first: int) -> CompactBasis:
        """With no slopes along these directions, whose own slopes are orthonormal."""
        slopes = np.pad(null[first:], ((first, 0), (0, 0)))
        return replace(self, reads=np.hstack([self.reads, slopes]), gains=np.hstack([self.gains, -null]))

    @cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.columns)[np.count_nonzero(self.columns < 0) :]


@dataclass(frozen=True, eq=False)
class Rotation:
    """A group's places in the sparse design's border, the orthonormal axes that it keeps, and its first coordinate."""

    places: np.ndarray
    axes: np.ndarray
    start: int


class StandardCoordinates:
    """`turn` takes them to a sparse design's. `owners` gives for each a column of the design that is in its group."""

    def __init__(self, sparse: SparseDesign) -> None:
        self._sparse, design = sparse, sparse.design
        self._first = int(design.intercept)
        self._roots = self._border_roots()
        self.rotations: list[Rotation] = []
        rows, kept = sparse.x.shape[1], np.ones(len(sparse.border), dtype=bool)
        groups = (np.flatnonzero(np.isin(sparse.border, group)) for group in column_groups(design)[1])
        rotated = [places for places in groups if is_rotated(len(places), rows)]
        for places in rotated:
            kept[places] = False
        owners = [*sparse.border[kept]]
        for places in rotated:
            axes = np.linalg.qr(self.rooted(sparse.x.border, transposed=True)[places])[0]
            self.rotations.append(Rotation(places, axes, len(owners)))
            owners += [sparse.border[places[0]]] * rows
        local, by_level = self._level_roots(), sparse.local.max(axis=0)
        referred = np.flatnonzero((sparse.local < 0).any(axis=0))
        border = np.zeros((len(kept), len(owners) + len(referred)))
        border[kept, np.arange(np.count_nonzero(kept))] = 1.0
        for rotation in self.rotations:
            border[rotation.places, rotation.start : rotation.start + rows] = rotation.axes
        shift = np.pad(-local[..., referred], ((0, 0), (0, 0), (len(owners), 0)))
        self.turn = Turn(self.rooted(border), shift, local)
        self.owners = np.concatenate([owners, by_level[referred], np.tile(by_level, len(local))]).astype(int)

    def rooted(self, matrix: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The root of the border's prior, before any rotation, times a matrix."""
        result = matrix.copy()
        for places, root in self._roots:
            result[places] = (root.T if transposed else root) @ matrix[places]
        return result

    def _border_roots(self) -> list[tuple[slice, np.ndarray]]:
        design, start, roots = self._sparse.design, self._first, []
        skipped = [term.columns for term in self._sparse.terms]
        for term in design.term_scales:
            if term.columns not in skipped:
                root = design.scale[term.columns, None] * _root(term.precision())
                roots.append((slice(start, start + len(root)), root))
                start += len(root)
        return roots

    def _level_roots(self) -> np.ndarray:
        sparse, design, start = self._sparse, self._sparse.design, 0
        root = np.zeros((sparse.local.shape[1],) * 2)
        for term in sparse.terms:
            scale = next(scale for scale in design.term_scales if scale.columns == term.columns)
            own = slice(start, start + len(term.places))
            has_reference = (term.places < 0).any()
            variance = 0.5 if has_reference else 1.0
            root[own, own] = np.sqrt(variance) * _root(scale.precision(without=term.category))
            start = own.stop
        column_scales = np.append(np.ones(self._first), design.scale)
        level_scales = np.where(sparse.local < 0, 0.0, column_scales[sparse.local])
        return level_scales[..., None] * root


def _root(precision: np.ndarray) -> np.ndarray:
    return np.linalg.inv(np.linalg.cholesky(precision).T)
