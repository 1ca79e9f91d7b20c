"""The rows of a study, with their sampling weights and clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from eifkit.estimate.data.frames import read_clusters, read_weights


@dataclass(frozen=True, eq=False)
class Sample:
    """`weights` average one, and `clusters` holds each row's number if there are any."""

    index: pd.Index
    weights: np.ndarray
    clusters: np.ndarray | None
    cluster_column: str | None

    @classmethod
    def of(cls, frame: pd.DataFrame, weights: str | None, cluster: str | None) -> Sample:
        masses = np.ones(len(frame)) if weights is None else read_weights(frame[weights])
        clusters = None if cluster is None else read_clusters(frame[cluster])
        return cls(frame.index, masses / masses.mean(), clusters, cluster)

    @property
    def size(self) -> int:
        return len(self.index)

    @property
    def units(self) -> np.ndarray:
        """Each row's independent unit: its cluster, or itself."""
        return np.arange(self.size) if self.clusters is None else self.clusters

    def at_rows(self, rows: np.ndarray) -> Sample:
        clusters = None if self.clusters is None else pd.factorize(self.clusters[rows])[0]
        return Sample(
            self.index[rows], self.weights[rows] / self.weights[rows].mean(), clusters, self.cluster_column
        )

    def covariance(self, influence: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """The covariance of the weighted means of some rows. `counts` repeats the units, as a resample does."""
        totals, sizes = influence * self.weights, self.weights
        if self.clusters is not None:
            sizes = np.bincount(self.clusters, sizes)
            totals = np.stack([np.bincount(self.clusters, row) for row in totals])
            totals *= np.sqrt(len(sizes) / (len(sizes) - 1))
        counts = np.ones(len(sizes)) if counts is None else counts
        return (totals * counts) @ totals.T / (counts @ sizes) ** 2

    def degrees(self, count: int) -> np.ndarray | None:
        """The degrees of freedom of `count` estimates under that covariance, or None if it is taken as known."""
        return None if self.clusters is None else np.full(count, float(self.clusters.max()))


def effective_size(weights: np.ndarray, counts: np.ndarray | None = None) -> float:
    """Kish's effective sample size, with each weight repeated `counts` times. It is 0 if they all are."""
    # Scaled, so that the squares of extreme weights neither overflow nor vanish.
    scaled = weights / (max(weights.max(), -weights.min()) or 1.0)
    repeated = scaled if counts is None else scaled * counts
    return float(repeated.sum() ** 2 / (repeated @ scaled or 1.0))
