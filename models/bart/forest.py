"""Many draws of a sum of trees, as one sparse matrix over the rules that they use.

A tree is the value of its leftmost leaf, plus a step for each split on the rule "this row goes right there". Draws
share most of their rules, so each rule is evaluated once, and a posterior mean costs no more than its rules do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

#: The most pairs of a rule and a row that are held at once.
BLOCK = 2**20
MOST_CUTS = 255


@dataclass(frozen=True, eq=False)
class Bins:
    """For each column, the points between its training values at which a tree may split."""

    cuts: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, points: np.ndarray) -> Bins:
        return cls(tuple(_cuts(column) for column in points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        bins = np.empty(points.shape, np.uint8)
        for row, cuts, column in zip(bins, self.cuts, points, strict=True):
            row[:] = np.searchsorted(cuts, column)
        return bins


def _cuts(column: np.ndarray) -> np.ndarray:
    values = np.unique(column)
    places = np.arange(len(values) - 1)
    if len(places) > MOST_CUTS:
        shares = np.quantile(column, np.arange(1, MOST_CUTS + 1) / (MOST_CUTS + 1), method="lower")
        places = np.intersect1d(places, np.searchsorted(values, shares))
    return values[places] / 2 + values[places + 1] / 2


@dataclass(frozen=True, eq=False)
class Forest:
    #: Of shape (rules, depth). A rule holds where all its tests do, and the test 0 always holds.
    rules: np.ndarray
    #: Of shape (draws, rules).
    steps: sparse.csr_array

    @classmethod
    def of(cls, columns: np.ndarray, splits: np.ndarray, leaves: np.ndarray) -> Forest:
        """From heaps of shape (draws, trees, nodes), in which the children of node i are 2 i and 2 i + 1."""
        half = splits.shape[-1]
        leftmost, is_split = leaves.astype(float), splits > 0
        for node in range(half - 1, 0, -1):
            leftmost[..., node] = np.where(is_split[..., node], leftmost[..., 2 * node], leftmost[..., node])
        is_split[..., 0] = False
        for node in range(2, half):
            is_split[..., node] &= is_split[..., node // 2]
        draw, tree, nodes = np.nonzero(is_split)
        steps = leftmost[draw, tree, 2 * nodes + 1] - leftmost[draw, tree, nodes]
        # Each draw's first rule is the empty one, for the sum of its leftmost leaves.
        total = len(leaves)
        rules = np.zeros((total + len(draw), max(1, half.bit_length() - 1)), np.int64)
        child, index = 2 * nodes + 1, np.zeros(len(rules), np.int64)
        for tests in rules.T:
            column, split = (heap[draw, tree, child // 2].astype(np.int64) for heap in (columns, splits))
            tests[total:] = np.where(child > 1, 512 * column + 2 * split + child % 2, 0)
            child = child // 2
        rules.sort(axis=1)
        for tests in rules.T:
            index = pd.factorize(index * (rules.max() + 1) + tests)[0]
        distinct = np.empty((index.max() + 1, rules.shape[1]), np.int64)
        distinct[index] = rules
        values = np.concatenate([leftmost[..., 1].sum(axis=1), steps])
        return cls(distinct, sparse.csr_array((values, (np.concatenate([np.arange(total), draw]), index))))

    @property
    def draws(self) -> int:
        return self.steps.shape[0]

    def select(self, draws: slice) -> Forest:
        steps = self.steps[np.arange(self.draws)[draws]]
        used, places = np.unique(steps.indices, return_inverse=True)
        shape = steps.shape[0], len(used)
        return Forest(self.rules[used], sparse.csr_array((steps.data, places, steps.indptr), shape))

    def mean(self) -> Forest:
        """The mean of the draws, as a forest of one draw."""
        return Forest(self.rules, sparse.csr_array(self.steps.sum(axis=0)[None] / self.draws))

    def __call__(self, bins: np.ndarray) -> np.ndarray:
        """Each draw at each point, from bins of shape (columns, points)."""
        tests, places = np.unique(self.rules, return_inverse=True)
        places = places.reshape(self.rules.shape)
        column, split, goes_right = tests // 512, (tests % 512 // 2)[:, None], (tests % 2 == 1)[:, None]
        result = np.empty((self.draws, bins.shape[1]))
        # The sampler's columns of padding are all in the bin 0, so one such column stands for them.
        column, bins = np.minimum(column, len(bins)), np.pad(bins, [(0, 1), (0, 0)])
        width = max(64, BLOCK // len(self.rules) // 64 * 64)
        for start in range(0, bins.shape[1], width):
            some = bins[:, start : start + width]
            passed = (some[column] >= split.astype(np.uint8)) == goes_right
            passed[tests == 0] = True
            # Eight points share a byte while the tests are combined.
            holds = np.bitwise_and.reduce(np.packbits(passed, axis=1).take(places.T, axis=0))
            result[:, start : start + width] = self.steps @ np.unpackbits(holds, axis=1, count=some.shape[1])
        return result
