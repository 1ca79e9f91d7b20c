"""The rows of one fit with their inner folds, and what each member of a stack gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from eifkit.models.auto.encoding import EncodedRows, Encoding
from eifkit.models.auto.links import Link


@dataclass(frozen=True)
class Target:
    """A response to fit. The rows are in random order, so any run of them is a random sample."""

    encoding: Encoding
    points: EncodedRows
    values: np.ndarray
    #: They sum to the effective number of rows, so their scale as given does not matter.
    weights: np.ndarray
    link: Link
    folds: np.ndarray
    #: Each row's cluster, numbered from 0, or None if each row is its own.
    clusters: np.ndarray | None
    seed: int

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> Target:
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            weights=effective(self.weights[rows]),
            folds=self.folds[rows],
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    @property
    def is_binary(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1)).all())

    def cluster_sums(self) -> csr_array | None:
        """The matrix that adds up the rows of each cluster."""
        if self.clusters is None:
            return None
        return csr_array((np.ones(len(self)), (self.clusters, np.arange(len(self)))))

    def average(self, values: np.ndarray) -> float:
        return float(values @ self.weights / self.weights.sum())

    def loss(self, scores: np.ndarray) -> float:
        return self.average(self.link.loss(self.values, scores))


@dataclass(frozen=True)
class Member:
    """A fitted function on the link's scale, and its value at each row when fitted without it (or NaN)."""

    predict: Callable[[EncodedRows], np.ndarray]
    held_out: np.ndarray
    #: For each fold, its value at every row when fitted without that fold (or NaN). Boosting starts from these.
    by_fold: np.ndarray


def effective(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to Kish's effective sample size."""
    weights = weights / weights.max()
    return weights * weights.sum() / (weights @ weights)
