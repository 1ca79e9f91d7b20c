"""Run the chains, on arrays that are padded to round sizes so that the folds and nuisances share their code."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from eifkit.models.bart.sweeps import Rows, advance, start

ROW_BLOCK, COLUMN_BLOCK = 128, 32
#: The draws that one call of the compiled code makes. The columns' chances are drawn between calls.
DRAW_BLOCK = 10
#: The log of the relative chance of splitting on a column of padding.
NEVER = -60.0
#: A column's Dirichlet concentration, under Linero's prior on the chances, and the least that it is ever given.
CONCENTRATION, LEAST_CHANCE = 0.5, 1e-9
#: The noise's prior adds at most this share to a line's residual sum of squares, but enough for float32.
RATE_SHARE, LEAST_RATE = 0.1, 1e-7


@dataclass(frozen=True)
class TreeProblem:
    """What a forest is fitted to. A continuous response is centred and scaled."""

    #: Of shape (columns, rows). A split at s sends a row to the right if its bin is at least s.
    bins: np.ndarray
    #: Of shape (at most columns, rows): the linear term's columns, which are orthogonal under the weights.
    basis: np.ndarray
    #: Each column's relative chance of being split on, before the data.
    chances: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    #: For a binary response the prior mean of its probit, and otherwise None.
    offset: float | None
    #: The rows to make room for, which are the same in every fold.
    room: int


class TreeDraws(NamedTuple):
    """Draws, with the chains one after another. Trees are heaps of shape (draws, trees, nodes); a leaf's split is 0."""

    columns: np.ndarray
    splits: np.ndarray
    leaves: np.ndarray
    coefficients: np.ndarray
    noise: np.ndarray


def sample(
    target: TreeProblem,
    trees: int,
    sparse: bool,
    chains: int,
    length: tuple[int, int, int],
    rng: np.random.Generator,
) -> TreeDraws:
    """`length` is each chain's warmup, draws and thinning."""
    rows = _padded(target)
    with jax.enable_x64(False):
        # Compile before the threads start, or each would.
        advance(start(trees, rows), rows, _logs(target.chances, rows), 0, np.zeros(DRAW_BLOCK, np.int32))
    run = partial(_run_chain, rows, target.chances, trees, sparse, length)
    with ThreadPoolExecutor(min(chains, _cores())) as pool:
        trace = _joined(list(pool.map(run, rng.spawn(chains))))
    return trace._replace(coefficients=trace.coefficients[:, : len(target.basis)])


def _run_chain(
    rows: Rows,
    prior: np.ndarray,
    trees: int,
    sparse: bool,
    length: tuple[int, int, int],
    rng: np.random.Generator,
) -> TreeDraws:
    warmup, draws, thin = length
    counts = np.repeat(np.array([1, thin, 0], np.int32), [warmup, draws, -(warmup + draws) % DRAW_BLOCK])
    seed, chances, kept = int(rng.integers(2**31)), prior, []
    # bartz works in float32, and its integers must stay narrow. The setting belongs to a thread.
    with jax.enable_x64(False):
        chain, rows = start(trees, rows), jax.device_put(rows)
        for first in range(0, len(counts), DRAW_BLOCK):
            chain, parts = advance(
                chain, rows, _logs(chances, rows), seed, counts[first : first + DRAW_BLOCK]
            )
            block, wanted = TreeDraws(*map(np.asarray, parts)), np.arange(first, first + DRAW_BLOCK) - warmup
            kept.append(TreeDraws(*(part[(wanted >= 0) & (wanted < draws)] for part in block)))
            # Young trees have not yet found the columns that matter, and would shut them out.
            if sparse and first >= warmup // 3:
                uses = np.bincount(block.columns[-1][block.splits[-1] > 0], minlength=len(prior))
                chances = rng.gamma(CONCENTRATION * prior + uses[: len(prior)]) + LEAST_CHANCE
    return _joined(kept)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _joined(traces: list[TreeDraws]) -> TreeDraws:
    return TreeDraws(*map(np.concatenate, zip(*traces, strict=True)))


def _logs(chances: np.ndarray, rows: Rows) -> np.ndarray:
    return np.append(np.log(chances), np.full(len(rows.bins) - len(chances), NEVER)).astype(np.float32)


def _padded(target: TreeProblem) -> Rows:
    columns, rows = target.bins.shape
    width = max(COLUMN_BLOCK, columns + -columns % COLUMN_BLOCK)
    more_rows = (0, target.room + -target.room % ROW_BLOCK - rows)
    return Rows(
        bins=np.pad(target.bins, [(0, width - columns), more_rows]),
        basis=np.pad(target.basis, [(0, width - len(target.basis)), more_rows]).astype(np.float32),
        lines=np.int32(len(target.basis)),
        values=np.pad(target.values, more_rows).astype(np.float32),
        weights=np.pad(target.weights, more_rows).astype(np.float32),
        is_binary=np.bool_(target.offset is not None),
        offset=np.float32(target.offset or 0),
        most_rate=np.float32(_most_rate(target)),
    )


def _most_rate(target: TreeProblem) -> float:
    """A prior on the scale of the response's own variance would swamp the noise of one that a line nearly fits."""
    columns, rows = target.basis.shape
    if target.offset is not None or rows <= 2 * (columns + 1):
        return np.inf
    design, values = (array * np.sqrt(target.weights) for array in (target.basis, target.values))
    residuals = values - np.linalg.lstsq(design.T, values, rcond=None)[0] @ design
    return max(RATE_SHARE * residuals @ residuals, LEAST_RATE)
