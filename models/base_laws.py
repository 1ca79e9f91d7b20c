"""What several kinds of fitted law share: finite supports, laws that are only a mean, and numpy or JAX."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.protocol import Array, Law, Values

#: A sum of masses may fall short of the probability that it equals by this factor.
ROUNDING = 1 - 1e-14


def numerics(*arrays: Array) -> tuple[Any, Any]:
    """numpy and scipy.special, or their JAX counterparts if any of the arrays is JAX's."""
    if not all(isinstance(array, np.ndarray | np.generic | float | int) for array in arrays):
        import jax.numpy
        import jax.scipy.special

        return jax.numpy, jax.scipy.special
    import scipy.special

    return np, scipy.special


def count_selected(chosen: slice, draws: int) -> int:
    """How many of a law's draws a slice takes, which must be some."""
    if not (count := len(range(draws)[chosen])):
        raise EifkitError(f"{chosen} selects none of the {draws} draws.")
    return count


class MeanOnly(Law):
    """A regression that was fitted with `needs="mean"`, and says nothing else about the law."""

    def density(self, value: Array, given: Values) -> Array:
        raise EifkitError('Only the mean of this law was fitted. Prepare its problem with needs="law".')

    def cdf(self, value: Array, given: Values) -> Array:
        return self.density(value, given)

    def quantile(self, probability: Array, given: Values) -> Array:
        return self.density(probability, given)


class Finite(Law):
    """A law on a few increasing values, which follows from their masses."""

    support: tuple[float, ...]

    @abstractmethod
    def masses(self, given: Values) -> Any:
        """An array for each value of the support."""

    def mean(self, given: Values) -> Array:
        return sum(level * mass for level, mass in zip(self.support, self.masses(given), strict=True))

    def density(self, value: Array, given: Values) -> Array:
        return sum(
            (value == level) * mass for level, mass in zip(self.support, self.masses(given), strict=True)
        )

    def cdf(self, value: Array, given: Values) -> Array:
        return sum(
            (value >= level) * mass for level, mass in zip(self.support, self.masses(given), strict=True)
        )

    def quantile(self, probability: Array, given: Values) -> Array:
        masses = self.masses(given)
        index, below = np.zeros(np.broadcast_shapes(np.shape(probability), np.shape(masses[0])), int), 0.0
        for mass in masses[:-1]:
            below = below + mass
            index += (below < probability * ROUNDING) | (below == 0)
        return np.where(np.isnan(below + masses[-1] + probability), np.nan, np.array(self.support)[index])
