"""What several kinds of fitted law share: finite supports, laws that are only a mean, and checks of a fit's inputs."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.protocol import Array, Law, Problem, Values


def is_traced(*arrays: Array) -> bool:
    return not all(isinstance(array, np.ndarray | np.generic | float | int) for array in arrays)


def numerics(*arrays: Array) -> tuple[Any, Any]:
    """numpy and scipy.special, or their JAX counterparts if any of the arrays is JAX's."""
    if is_traced(*arrays):
        import jax.numpy
        import jax.scipy.special

        return jax.numpy, jax.scipy.special
    import scipy.special

    return np, scipy.special


def node_shape(given: Values) -> tuple[int, ...]:
    """The shape that puts the points of an integral on a new first axis."""
    return (-1,) + (1,) * max([2, *map(np.ndim, given.values())])


def training(
    problem: Problem, weights: np.ndarray, response: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A fit's weights and response, checked. A row that is left out takes the response of one that is not."""
    name = problem.response.name
    if response is None and name not in problem.data:
        raise EifkitError(f"The data has no values of {name}, so each fit must be given them.")
    weights = np.asarray(weights, dtype=float)
    values = np.asarray(problem.data[name] if response is None else response, dtype=float)
    if weights.shape != (problem.rows,) or values.shape != (problem.rows,):
        raise EifkitError(
            f"The fit of {name} needs one weight and one response for each of {problem.rows} rows."
        )
    if not (weights.min(initial=0) >= 0 and np.isfinite(weights.sum())):
        raise EifkitError(f"The weights in the fit of {name} must be finite and not negative.")
    if not (kept := weights > 0).any():
        raise EifkitError(f"There is no row to fit {name} on. Use fewer folds.")
    values = np.where(kept, values, values[kept.argmax()])
    if not np.isfinite(values).all():
        raise EifkitError(f"The response {name} is not finite in some rows. Recode or drop them.")
    return weights, values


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
            # A sum of masses may fall short of the probability that it equals by a rounding error.
            index += (below < probability * (1 - 1e-14)) | (below == 0)
        return np.where(np.isnan(below + masses[-1] + probability), np.nan, np.array(self.support)[index])
