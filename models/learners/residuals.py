"""A smooth law of standardised residuals, by a Gaussian kernel, in tables that are quick to look up."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from eifkit.deferred import linalg
from eifkit.errors import EifkitError

#: A kernel is followed this many bandwidths from its centre, at this many knots to a bandwidth.
REACH, KNOTS = 8, 16
#: The deviation of the wide kernel, as a multiple of that of the residuals.
WIDE_KERNEL = 1.5
#: The fewest training rows from which the shape of a density is estimated.
FEWEST_FOR_A_DENSITY = 10


def check_enough_rows(name: str, values: np.ndarray) -> None:
    if len(values) < FEWEST_FOR_A_DENSITY:
        raise EifkitError(f"{len(values)} training rows are too few for the law of {name}. Use GLM().")


def check_has_noise(name: str, values: np.ndarray, noise: float, least_share: float) -> None:
    """`noise` is the residuals' deviation. Under `least_share` of the response's own, it is the fit's error alone."""
    if not noise > least_share * np.std(values) + 1e-14 * np.abs(values).max():
        raise EifkitError(f"{name} is constant or an exact function of its predictors, so it has no density.")


class Residuals:
    """A mixture of normals about the residuals, with mean zero and their variance.

    One more row's weight goes to a wide kernel. Without it the density would vanish just beyond the largest
    residual, and a ratio of densities at a new row there would be enormous.
    """

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        weights = weights / weights.sum()
        values = values - values @ weights
        size, self.deviation = 1 / (weights @ weights), float(np.sqrt(values**2 @ weights))
        low, high = np.quantile(values, [0.25, 0.75], weights=weights, method="inverted_cdf")
        # Silverman's rule, kept away from zero where most residuals are tied.
        width = 0.9 * np.clip((high - low) / 1.34, 0.02 * self.deviation, self.deviation) * size**-0.2
        # Sharing each residual between its two nearest centres keeps the mean, and bounds the work.
        below, part = np.divmod(values / (width / 2), 1.0)
        places, index = np.unique(np.concatenate([below, below + 1]), return_inverse=True)
        masses = np.bincount(index, np.concatenate([weights * (1 - part), weights * part]))
        self._share = 1 / (size + 1)
        spread = masses @ (places * width / 2) ** 2 + width**2
        width *= self.deviation * np.sqrt(
            max(1 - self._share * WIDE_KERNEL**2, 0.1) / (1 - self._share) / spread
        )
        centres, masses = places * width / 2, masses * (1 - self._share)

        offsets = np.arange(-REACH * KNOTS, REACH * KNOTS + 1)
        steps, index = np.unique(places[:, None] * (KNOTS // 2) + offsets, return_inverse=True)
        heights = masses[:, None] * np.exp(-((offsets / KNOTS) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        self._grid, self._heights = steps * width / KNOTS, np.bincount(index.ravel(), heights.ravel())
        passed = np.append(0, np.cumsum(masses))[
            np.searchsorted(centres, self._grid - (REACH + 0.5 / KNOTS) * width)
        ]
        narrow = passed + np.bincount(index.ravel(), (masses[:, None] * ndtr(offsets / KNOTS)).ravel())
        wide = np.linspace(-REACH, REACH, 2 * REACH * KNOTS) * WIDE_KERNEL * self.deviation
        self._knots = np.union1d(self._grid, wide)
        total = np.interp(self._knots, self._grid, narrow) + self._share * ndtr(
            self._knots / (WIDE_KERNEL * self.deviation)
        )
        self._cdf = np.maximum.accumulate(total) / total.max()
        self._rules: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def density(self, value: np.ndarray) -> np.ndarray:
        scale = WIDE_KERNEL * self.deviation
        wide = self._share * np.exp(-((value / scale) ** 2) / 2) / (scale * np.sqrt(2 * np.pi))
        return np.interp(value, self._grid, self._heights, 0.0, 0.0) + wide

    def cdf(self, value: np.ndarray) -> np.ndarray:
        return np.interp(value, self._knots, self._cdf, 0.0, 1.0)

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        return np.interp(probability, self._cdf, self._knots)

    def nodes(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss rule of this law itself, by Lanczos' method, so that skew and several modes cost no accuracy."""
        if size not in self._rules:
            points, masses = (self._knots[1:] + self._knots[:-1]) / 2, np.diff(self._cdf)
            # Tails with no mass to speak of would draw the points of a long rule away from the bulk.
            masses = masses * ((self._cdf[1:] > 1e-8) & (self._cdf[:-1] < 1 - 1e-8))
            masses /= masses.sum()
            points -= masses @ points
            vectors, diagonal, beside = np.sqrt(masses)[None], [], []
            for _ in range(min(size, int(np.count_nonzero(masses)) - 1)):
                vector = points * vectors[-1]
                diagonal.append(vector @ vectors[-1])
                for _ in range(2):
                    vector -= vectors @ vector @ vectors
                beside.append(np.linalg.norm(vector))
                vectors = np.concatenate([vectors, vector[None] / beside[-1]])
            nodes, eigenvectors = linalg.eigh_tridiagonal(diagonal, beside[:-1])
            self._rules[size] = nodes, eigenvectors[0] ** 2
        return self._rules[size]
