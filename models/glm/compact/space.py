"""The space of a design that has a category of many levels, or more columns than rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eifkit.models.glm.arrows import Arrow, normal_draws
from eifkit.models.glm.compact.level_spans import LevelSpan, level_span
from eifkit.models.glm.compact.standard import SparseDesign, StandardCoordinates, is_rotated, sparse_terms
from eifkit.models.glm.families import Normal
from eifkit.models.glm.level_rows import LevelRows, Turn
from eifkit.models.glm.priors import StandardPrior, column_groups
from eifkit.models.glm.spaces import DenseSpace, Frame, Space
from eifkit.models.protocol import Problem


def cheapest_space(dense: DenseSpace, problem: Problem) -> Space:
    design, family, scale = dense.design, dense.family, dense.scale
    terms = sparse_terms(design)
    if scale is None:
        # A dense frame has no more parameters than rows, so it is as quick once the border alone outnumbers them.
        is_compact = bool(terms) and design.size - sum(term.places.size for term in terms) < problem.rows
    else:
        is_compact = bool(terms) or any(
            is_rotated(len(own), problem.rows) for own in column_groups(design)[1]
        )
    if not is_compact:
        return dense
    sparse = SparseDesign(design, problem.data)
    return _FlatSpace(sparse, family, None) if scale is None else _PriorSpace(sparse, family, scale)


@dataclass(frozen=True, eq=False)
class _LevelFrame(Frame):
    """`turn` takes its parameters to the space's coordinates. They are all or some of the coordinates of `span`."""

    x: LevelRows
    span: LevelSpan
    turn: Turn

    def matrix(self, matrix: Arrow, predictors: int) -> Arrow:
        return self.turn.congruent(matrix, np.eye(predictors))

    def parameters(self, points: np.ndarray) -> np.ndarray:
        dropped = slice(len(self.x.border), len(self.span.x.border))
        return self._at_rest(np.delete(self.span.turn.solve(points), dropped, axis=1))

    def draws(self, precision: Arrow, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._at_rest(super().draws(precision, count, rng))

    def _at_rest(self, points: np.ndarray) -> np.ndarray:
        """With zero in the idle coordinates of each linear predictor. A log scale may follow them."""
        if self.x.idle is not None:
            points[:, np.flatnonzero(np.tile(self.x.idle, points.shape[1] // len(self.x)))] = 0.0
        return points


class _CompactSpace(Space):
    def __init__(self, sparse: SparseDesign, family: Any, scale: float | None) -> None:
        super().__init__(sparse.design, family, scale)
        self._sparse = sparse

    def gram(self, weights: np.ndarray) -> None:
        return None

    @property
    def holds_intercept(self) -> bool:
        return not self._sparse.terms


class _FlatSpace(_CompactSpace):
    """Without a prior. As in a dense fit, the slopes have no component that the rows leave open."""

    @property
    def x(self) -> LevelRows:
        return self._sparse.x

    @property
    def dense_columns(self) -> int:
        return len(self.x.border)

    def stated(self, holds_intercept: bool) -> Arrow:
        return Arrow.zeros(self.x.places(self.family.predictors))

    def frame(self, weights: np.ndarray, products: None = None) -> Frame:
        span, first = level_span(self.x, weights), int(self.design.intercept)
        kept, size = span.kept, len(span.x.border)
        opened = np.concatenate([np.arange(kept, size), size + np.flatnonzero(span.open)])
        null = self._directions(span, opened)
        # Each level's open directions are orthonormal already, and orthogonal to all that is kept.
        across, within = null[:, : size - kept], null[:, size - kept :]
        across = across @ np.linalg.inv(np.linalg.qr(across[first:], mode="r"))
        turn = Turn(
            span.turn.border[:, :kept], span.turn.shift[..., :kept], span.turn.local * ~span.open[:, None]
        )
        idle = np.concatenate([np.zeros(kept, dtype=bool), span.open.ravel()])
        x = replace(span.x, border=span.x.border[:kept], idle=idle)
        basis = self._sparse.basis(turn).apart_from(across, first)
        # A reference level has an open coordinate in place of the column that it lacks.
        null = np.hstack([across, within[:, np.abs(within).max(axis=0) > 1e-12]])
        return _LevelFrame(x, basis, null, int(np.count_nonzero(~idle)), span, turn)

    def _directions(self, span: LevelSpan, coordinates: np.ndarray) -> np.ndarray:
        if not len(coordinates):
            return np.zeros((self.design.size, 0))
        units = coordinates[:, None] == np.arange(len(span.x))
        return self._sparse.basis(span.turn).apply(1.0 * units).T


class _PriorSpace(_CompactSpace):
    scale: float

    def __init__(self, sparse: SparseDesign, family: Any, scale: float) -> None:
        super().__init__(sparse, family, scale)
        self._standard = StandardCoordinates(sparse)
        self._x = sparse.x.turned(self._standard.turn)

    @property
    def x(self) -> LevelRows:
        return self._x

    @cached_property
    def prior(self) -> StandardPrior:
        places = self.x.places(self.family.predictors)
        return StandardPrior(self.design, self.family, self._standard.owners, places)

    @property
    def dense_columns(self) -> int:
        return len(self.x.border)

    def stated(self, holds_intercept: bool) -> Arrow:
        return self.prior.stated(self.scale, holds_intercept)

    def frame(self, weights: np.ndarray, products: None = None) -> Frame:
        standard, size = self._standard.turn, self.design.size
        if not self._needs_turning(isinstance(self.family, Normal)):
            return Frame(self.x, self._sparse.basis(standard), self._unobserved, size)
        span = level_span(self.x, weights)
        basis = self._sparse.basis(standard.after(span.turn))
        return _LevelFrame(span.x, basis, self._unobserved, size, span, span.turn)

    @cached_property
    def _unobserved(self) -> np.ndarray:
        rows = self.x.shape[1]
        if rows <= self.design.size:
            return np.zeros((self.design.size, 0))
        return _FlatSpace(self._sparse, self.family, None).frame(np.ones(rows)).null

    @property
    def leaves_out(self) -> bool:
        return bool(self._standard.rotations)

    def rest(self, precision: Arrow, draws: int, rng: np.random.Generator) -> np.ndarray:
        count, border = self.family.predictors, self._sparse.border
        noise = np.zeros((len(border), draws * count))
        for rotation in self._standard.rotations:
            # Every coordinate of a group has the same prior, which may link the linear predictors.
            own = rotation.start + len(self.x.border) * np.arange(count)
            standard = rng.standard_normal((len(rotation.places) * draws, count))
            whole = normal_draws(precision.corner[np.ix_(own, own)], standard).reshape(
                len(rotation.places), -1
            )
            noise[rotation.places] = whole - rotation.axes @ (rotation.axes.T @ whole)
        rest = np.zeros((draws, count, self.design.size))
        rest[..., border] = self._standard.rooted(noise).T.reshape(draws, count, -1)
        return rest
