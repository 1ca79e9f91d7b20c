"""The linear term beside the trees, which spares them from building each trend out of steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class LinearTerm:
    """A linear function of the columns. Like a tree, it is flat beyond the training rows' range."""

    #: These three are of shape (columns, 1).
    low: np.ndarray
    high: np.ndarray
    centre: np.ndarray
    #: Of shape (draws, columns).
    slopes: np.ndarray

    @classmethod
    def basis(cls, points: np.ndarray, weights: np.ndarray, spreads: np.ndarray) -> LinearTerm:
        """Lines that are orthogonal on these rows, as the draws of one `LinearTerm`.

        With independent standard normal coefficients on them, the slope of each standardised column has the standard
        deviation in `spreads`. They are a rotation, so the coefficients stay independent given the data.
        """
        low, high = points.min(axis=1, keepdims=True), points.max(axis=1, keepdims=True)
        centre = points @ weights[:, None] / weights.sum()
        deviations = np.sqrt((points - centre) ** 2 @ weights / weights.sum())
        factors = np.divide(spreads, deviations, out=np.zeros(len(points)), where=(high > low)[:, 0])
        scaled = (points - centre) * factors[:, None]
        rotation = np.linalg.eigh(scaled * weights @ scaled.T).eigenvectors
        return cls(low, high, centre, rotation.T * factors)

    def combined(self, coefficients: np.ndarray) -> LinearTerm:
        """A draw for each row of coefficients on these lines."""
        return replace(self, slopes=coefficients @ self.slopes)

    def select(self, draws: slice) -> LinearTerm:
        return replace(self, slopes=self.slopes[draws])

    def mean(self) -> LinearTerm:
        return replace(self, slopes=self.slopes.mean(axis=0, keepdims=True))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Each draw at each point, from an array of shape (columns, points)."""
        return self.slopes @ (np.clip(points, self.low, self.high) - self.centre)
