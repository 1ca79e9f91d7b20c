"""Tests of conditional independence between columns, from their weighted covariance."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import chdtrc

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.data.table import Table

#: The most tests of one search. Their number doubles with each neighbour of the best-connected mediator.
MOST_TESTS = 1_000_000


class Dependence:
    """Linear dependence among some columns, always given the `adjusted` ones.

    The test is Wilks' likelihood ratio with Bartlett's correction. Between two numbers that is a test of
    their partial correlation, and a category enters through its indicators.
    """

    def __init__(
        self, table: Table, names: Sequence[str], adjusted: Sequence[str], counts: np.ndarray | None = None
    ) -> None:
        counts = np.ones(table.size) if counts is None else counts
        weights = table.weights * counts
        root = np.sqrt(weights / weights.sum())

        def standardised(columns: list[np.ndarray]) -> np.ndarray:
            rows = np.concatenate([np.empty((0, table.size)), *columns])
            centred = (rows - np.average(rows, axis=1, weights=weights)[:, None]) * root
            size = np.linalg.norm(centred, axis=1, keepdims=True)
            return centred / np.where(size > 1e-12 * np.abs(rows).max(axis=1, keepdims=True), size, np.inf)

        blocks = [table.coded(name) for name in names]
        rows, given = standardised(blocks), standardised([table.coded(name) for name in adjusted])
        slopes, _, rank, _ = np.linalg.lstsq(given.T, rows.T, rcond=1e-10)
        residuals = rows - slopes.T @ given
        self.covariance = residuals @ residuals.T
        owners = np.repeat(np.arange(len(names)), [len(block) for block in blocks])
        self.indices = {name: np.flatnonzero(owners == index).tolist() for index, name in enumerate(names)}
        #: Kish's effective number of rows, less the columns adjusted for.
        self.rows = effective_size(table.weights, counts) - rank
        self._volumes: dict[frozenset[str], float] = {frozenset(): 0.0}
        self._tests = 0
        if self.rows < len(owners) + 4:
            raise EifkitError(f"{table.size} rows are too few to learn a graph among this many columns.")
        values, vectors = np.linalg.eigh(self.covariance)
        if values[0] < 1e-10 or not all(map(len, blocks)):
            tied = [name for name, at in self.indices.items() if not at or abs(vectors[at, 0]).max() > 1e-4]
            raise EifkitError(
                f"No graph can be learned: given the other columns, nothing is left of the variation in "
                f"{', '.join(tied)}. Drop a column that is constant, or is a sum of others."
            )

    def check_room(self, tests: int) -> None:
        """Refuse a search that has this many tests still to make, if they are too many."""
        if self._tests + tests > MOST_TESTS:
            raise EifkitError(
                f"The search needs over {MOST_TESTS:,} tests, because some mediators have very many neighbours. "
                "Lower alpha, forbid some edges, or state the graph."
            )

    def test(self, left: str, right: str, given: Iterable[str]) -> float:
        """The p-value for independence of two columns given some others."""
        self._tests += 1
        self.check_room(0)
        others, first, second = frozenset(given), len(self.indices[left]), len(self.indices[right])
        volume = self._log_volume
        information = (
            volume(others | {left})
            + volume(others | {right})
            - volume(others | {left, right})
            - volume(others)
        )
        rows = self.rows - sum(len(self.indices[name]) for name in others) - (first + second + 3) / 2
        return float(chdtrc(first * second, max(0.0, rows * information)))

    def _log_volume(self, names: frozenset[str]) -> float:
        if names not in self._volumes:
            at = sorted(index for name in names for index in self.indices[name])
            self._volumes[names] = np.linalg.slogdet(self.covariance[at][:, at])[1]
        return self._volumes[names]
