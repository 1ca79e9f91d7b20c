"""What a design's rows determine: its Gram matrix and its span.

A design `x` has shape (columns, rows), with the intercept's row first if there is one. Rows are visited in
blocks that fit in the processor's cache, so no fit copies a large design.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from eifkit.models.design.matrices import Blockwise
from eifkit.models.glm.arrows import Symmetric
from eifkit.models.glm.level_rows import LevelRows

Rows = Blockwise | LevelRows

#: A direction of the standardised design with less spread than this is rounding error.
NEGLIGIBLE = 1e-9
#: BLAS multiplies so few columns, in so few terms, without first copying them. That beats its use of symmetry.
NARROW, SMALL_PRODUCT = 34, 10**6


@dataclass(frozen=True)
class Span:
    """What some rows determine. Coefficients are `basis` times parameters in which the rows are well conditioned.

    No row has a component along a column of `null`. `basis` is None if the design is good as it stands.
    """

    basis: np.ndarray | None
    null: np.ndarray


def row_blocks(x: Rows, predictors: int = 1) -> Iterator[slice]:
    if isinstance(x, LevelRows):
        return iter([slice(None)])
    # Making a block costs a call for each of its columns, so those that are not stored are larger.
    step = max(512, (2**17 if isinstance(x, np.ndarray) else 2**19) // max(1, len(x), predictors**2))
    return (slice(start, start + step) for start in range(0, x.shape[1], step))


def gram(x: Rows, weights: np.ndarray) -> Symmetric:
    if isinstance(x, LevelRows):
        return x.gram(weights[None, None])
    total = np.zeros((len(x), len(x)))
    kept = np.flatnonzero(weights) if 2 * np.count_nonzero(weights) < len(weights) else None
    for rows in row_blocks(x):
        if kept is None:
            block, weight = x[:, rows], weights[rows]
        elif len(chosen := kept[rows]):
            block, weight = x.take(chosen, axis=1), weights[chosen]
        else:
            break
        total += block @ block.T if (weight == 1).all() else block_gram(block, weight)
    return total


def block_gram(block: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted Gram matrix of one block of rows."""
    if len(block) > NARROW:
        scaled = block * np.sqrt(np.maximum(weights, 0))
        return scaled @ scaled.T
    total, step = np.zeros((len(block), len(block))), SMALL_PRODUCT // max(1, len(block)) ** 2
    for start in range(0, block.shape[1], step):
        part = block[:, start : start + step]
        total += (part * weights[start : start + step]) @ part.T
    return (total + total.T) / 2


def is_well_conditioned(moments: np.ndarray) -> np.ndarray:
    """Whether a standardised design is good as it stands, for each matrix of its mean products."""
    values = np.linalg.eigvalsh(moments)
    return values[..., 0] > 1e-4 * np.maximum(1.0, values[..., -1])


def column_span(
    x: Blockwise, weights: np.ndarray, has_intercept: bool, products: np.ndarray | None = None
) -> Span:
    """The span of the rows that have weight. `products` is their Gram matrix, if it is at hand."""
    total, first = weights.sum(), int(has_intercept)
    if not len(x):
        return Span(None, np.zeros((0, 0)))
    may_be_full = np.count_nonzero(weights) >= len(x)
    if may_be_full and is_well_conditioned((gram(x, weights) if products is None else products) / total):
        return Span(None, np.zeros((len(x), 0)))
    # A Gram matrix squares the condition number, and could not tell a cubic in years from collinearity.
    sums = sum((x[first:, rows] @ weights[rows] for rows in row_blocks(x)), np.zeros(len(x) - first))
    centre = sums / total if has_intercept else np.zeros(len(x))
    triangle = np.zeros((0, len(centre)))
    for rows in row_blocks(x):
        block = (x[first:, rows].T - centre) * np.sqrt(weights[rows] / total)[:, None]
        triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, block]), mode="r"))
    _, spreads, directions = np.linalg.svd(triangle)
    spreads = np.pad(spreads, (0, len(centre) - len(spreads)))
    kept = spreads > NEGLIGIBLE * max(1.0, spreads.max(initial=0))
    slopes = directions.T / np.where(kept, spreads, 1.0)
    if not has_intercept:
        return Span(slopes[:, kept], slopes[:, ~kept])
    vectors = np.concatenate([-centre[None] @ slopes, slopes])
    return Span(np.column_stack([np.eye(len(x), 1), vectors[:, kept]]), vectors[:, ~kept])
