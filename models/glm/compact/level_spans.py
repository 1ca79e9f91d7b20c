"""What the rows of a sparse design determine, found level by level and then for what the levels leave of the border."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from eifkit.models.glm.level_rows import LevelRows, Turn
from eifkit.models.glm.spans import NEGLIGIBLE, column_span


@dataclass(frozen=True, eq=False)
class LevelSpan:
    """Coordinates in which the rows `x` are well conditioned, and the square `turn` that takes them to the old ones.

    No row has a component along the border's coordinates after the first `kept`, nor along the levels' `open` ones.
    """

    x: LevelRows
    turn: Turn
    kept: int
    open: np.ndarray


def level_span(x: LevelRows, weights: np.ndarray) -> LevelSpan:
    shares, size = weights / weights.sum(), len(x.border)
    _, spreads, directions = np.linalg.svd(_triangles(x, shares))
    is_open = spreads <= NEGLIGIBLE * max(1.0, spreads.max(initial=0))
    axes = directions.swapaxes(1, 2) / np.where(is_open, 1.0, spreads)[:, None]
    local, residuals = np.zeros_like(x.local), x.border.copy()
    for place, column in enumerate(x.local):
        local += (axes[:, place] * ~is_open).T.take(x.index, axis=1) * column
    slopes = np.zeros((x.levels, len(local), size))
    for place, column in enumerate(local):
        slopes[:, place] = x.level_sums(residuals, column * shares)
        residuals -= slopes[:, place].T.take(x.index, axis=1) * column
    span, border = column_span(residuals, weights, has_intercept=False), np.eye(size)
    if span.basis is not None:
        border = np.column_stack([span.basis, span.null])
        residuals = np.pad(span.basis.T @ residuals, ((0, span.null.shape[1]), (0, 0)))
    turn = Turn(border, -axes @ slopes @ border, axes)
    return LevelSpan(replace(x, border=residuals, local=local), turn, size - span.null.shape[1], is_open)


def _triangles(x: LevelRows, shares: np.ndarray) -> np.ndarray:
    """The triangle of each level's QR decomposition. A Gram matrix would square the condition number."""
    columns = x.local * np.sqrt(shares)
    triangles = np.zeros((x.levels, len(columns), len(columns)))
    for place, column in enumerate(columns):
        lengths = np.sqrt(np.bincount(x.index, column**2, x.levels))
        unit, later = column / np.where(lengths > 0, lengths, 1.0)[x.index], columns[place + 1 :]
        overlaps = x.level_sums(later, unit)
        later -= overlaps.T.take(x.index, axis=1) * unit
        triangles[:, place, place], triangles[:, place, place + 1 :] = lengths, overlaps
    return triangles
