"""Means, CDFs, quantiles and nodes for each kind of response site: finite, count, continuous, piled up."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special

from eifkit.errors import EifkitError
from eifkit.models.base_laws import ROUNDING
from eifkit.models.bayes import distributions as operations
from eifkit.models.bayes.site import Operation, is_traced
from eifkit.models.protocol import Array, gauss_probabilities

#: Counts are enumerated in blocks, up to a limit, until a block holds negligible mass.
BLOCK, MOST_COUNTS, NEGLIGIBLE = 32, 2**14, 1e-13
#: The most weights that the nodes of a count law may hold, which is about 1 GB.
MOST_WEIGHTS = 2**27


@dataclass(frozen=True)
class At:
    """A site at some inputs, which have `axes` axes. `fitted` is the same but never traced."""

    apply: Callable[[Operation, Array], Array]
    fitted: Callable[[Operation, Array], Array]
    axes: int

    def stacked(self, values: Array, other: Array = 0.0) -> np.ndarray:
        """Values on a new axis, to the left of those of the inputs and of `other`."""
        return np.reshape(values, (-1,) + (1,) * max(self.axes, np.ndim(other))).astype(float)

    def density(self, value: Array) -> Array:
        logarithm = self.apply(operations.log_density, value)[0]
        return jnp.exp(logarithm) if is_traced(logarithm) else np.exp(logarithm)


class Response:
    """A continuous response, whose distribution gives or implies all that is needed."""

    support: tuple[float, ...] | None = None
    is_discrete = False

    def code(self, value: Array) -> Array:
        """A column's values as the site's."""
        return value

    def mean(self, at: At) -> Array:
        return at.apply(operations.mean, 0.0)[0]

    def density(self, at: At, value: Array) -> Array:
        return at.density(self.code(value))

    def cdf(self, at: At, value: Array) -> Array:
        return at.apply(operations.cdf, value)[0]

    def quantile(self, at: At, probability: np.ndarray) -> Array:
        return at.apply(operations.inverse_cdf, probability)[0]

    def nodes(self, at: At, size: int) -> tuple[Array, Array]:
        probability, weights = _gauss(at, size)
        return self.quantile(at, probability), weights


class MixtureResponse(Response):
    """Each component gets its own nodes: the mixture's quantile function is too steep between modes."""

    def nodes(self, at: At, size: int) -> tuple[Array, Array]:
        probability, weights = _gauss(at, size)
        points, shares = np.split(at.apply(operations.components, probability), 2)
        return np.concatenate(points), np.concatenate(shares * weights)


@dataclass(frozen=True)
class Tabulated(Response):
    """A Student, gamma or beta response, whose quantiles scipy finds far faster than a bisection."""

    family: str

    def quantile(self, at: At, probability: np.ndarray) -> Array:
        first, second, location, scale = at.apply(operations.shape, 0.0)
        return location + scale * self._standard(first, second, probability)

    def _standard(self, first: np.ndarray, second: np.ndarray, probability: np.ndarray) -> np.ndarray:
        if self.family == "beta":
            return special.betaincinv(first, second, probability)
        if first.ndim and np.all(first == first[..., :1]):
            first = first[..., :1]
        if self.family == "gamma":
            return special.gammaincinv(first, probability)
        return np.where(probability == 0, -np.inf, special.stdtrit(first, probability))


@dataclass(frozen=True)
class Atoms(Tabulated):
    """A `Piled` response."""

    def quantile(self, at: At, probability: np.ndarray) -> Array:
        shape = at.apply(operations.shape, 0.0)
        below, between, above, lower, upper = shape[4:]
        inside = self._inside(shape, np.clip((probability - below) / np.maximum(between, 1e-300), 0, 1))
        inside = np.where((above > 0) & (probability * ROUNDING > below + between), upper, inside)
        return np.where((below > 0) & (probability * ROUNDING <= below), lower, inside)

    def nodes(self, at: At, size: int) -> tuple[Array, Array]:
        shape, (probability, weights) = at.apply(operations.shape, 0.0), _gauss(at, size)
        below, between, above, lower, upper = shape[4:]
        points, weights = np.broadcast_arrays(self._inside(shape, probability), between * weights)
        atoms = [(edge, mass) for edge, mass in ((lower, below), (upper, above)) if np.any(mass > 0)]
        for edge, mass in atoms:
            points = np.concatenate([points, np.broadcast_to(edge, points[:1].shape)])
            weights = np.concatenate([weights, np.broadcast_to(mass, weights[:1].shape)])
        return points, weights

    def _inside(self, shape: np.ndarray, probability: np.ndarray) -> np.ndarray:
        first, second, origin, span = shape[:4]
        value = origin + span * self._standard(
            first, second, 1 - probability if span.min() < 0 else probability
        )
        # A point that rounded onto a bound would be taken for its atom. XLA reads subnormals as zero.
        lower, upper = shape[-2:]
        lowest, highest = np.nextafter(lower, np.inf) + 1e-200, np.nextafter(upper, -np.inf) - 1e-200
        return np.clip(value, lowest, highest)


class _Discrete(Response):
    """A response whose functions are sums of its masses."""

    is_discrete = True

    def blocks(self, at: At, other: Array = 0.0) -> Iterator[tuple[np.ndarray, Array]]:
        """The points in increasing order, and their masses, in groups stacked to the left of `other`."""
        raise NotImplementedError

    def mean(self, at: At) -> Array:
        return sum((points * masses).sum(axis=0) for points, masses in self.blocks(at))

    def cdf(self, at: At, value: Array) -> Array:
        total = sum((masses * (points <= value)).sum(axis=0) for points, masses in self.blocks(at, value))
        return total + np.where(np.isnan(value), np.nan, 0.0)

    def quantile(self, at: At, probability: np.ndarray) -> Array:
        total, result = np.array(0.0), np.array(np.nan)
        for points, masses in self.blocks(at, probability):
            for point, mass in zip(points, masses, strict=True):
                wanting = (total < probability * ROUNDING) | (total == 0)
                result, total = np.where(wanting & (mass > 0), point, result), total + mass
        return result

    def nodes(self, at: At, size: int) -> tuple[Array, Array]:
        points, masses = [], []
        for block, weights in self.blocks(at):
            points.append(block)
            masses.append(weights)
            if len(masses) * weights.size > MOST_WEIGHTS:
                raise _too_wide()
        return np.concatenate(points), np.concatenate(masses)


@dataclass(frozen=True)
class FiniteResponse(_Discrete):
    """A response whose site takes `first`, `first` + 1, ... for each of `values` in turn."""

    values: tuple[float, ...]
    first: int = 0

    @property
    def support(self) -> tuple[float, ...]:  # type: ignore[override]
        return tuple(sorted(self.values))

    def code(self, value: Array) -> Array:
        # A value that is no level gets a code outside the site's support, and so no mass.
        matches = ((value == level) * (index + 1.0) for index, level in enumerate(self.values))
        return sum(matches) + self.first - 1

    def blocks(self, at: At, other: Array = 0.0) -> Iterator[tuple[np.ndarray, Array]]:
        points = at.stacked(self.support, other)
        yield points, at.density(self.code(points))


@dataclass(frozen=True)
class SomeLabels(FiniteResponse):
    """A site with a value for each label, of which these rows hold only the codes `present`.

    The law is conditioned on those, since no other nuisance can be evaluated at the rest.
    """

    present: tuple[float, ...] = ()

    @property
    def support(self) -> tuple[float, ...]:  # type: ignore[override]
        return tuple(sorted(self.present))

    def density(self, at: At, value: Array) -> Array:
        return sum((masses * (points == value)).sum(axis=0) for points, masses in self.blocks(at, value))

    def blocks(self, at: At, other: Array = 0.0) -> Iterator[tuple[np.ndarray, Array]]:
        for points, masses in super().blocks(at, other):
            yield points, masses / masses.sum(axis=0)


@dataclass(frozen=True)
class Counts(_Discrete):
    """A response on 0, 1, 2, ..."""

    has_mean: bool

    def mean(self, at: At) -> Array:
        return Response.mean(self, at) if self.has_mean else super().mean(at)

    def blocks(self, at: At, other: Array = 0.0) -> Iterator[tuple[np.ndarray, Array]]:
        total = 0.0
        for start in range(0, MOST_COUNTS, BLOCK):
            points = at.stacked(np.arange(start, start + BLOCK), other)
            masses = np.exp(at.fitted(operations.log_density, points)[0])
            added = masses.sum(axis=0)
            if start and not np.any((total < 1 - 1e-5) | (added > NEGLIGIBLE)):
                return
            total = total + added
            yield points, masses if at.apply is at.fitted else at.density(points)
        raise _too_wide()


def response_of(law: Any) -> Response:
    """The kind of response that a distribution has, with the site's values taken as they are."""
    support = law.support
    if support.is_discrete:
        ends = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
        if isinstance(support, type(dist.constraints.boolean)):
            ends = 0, 1
        if not is_traced(ends) and all(end is not None and np.size(end) == 1 for end in ends):
            first, last = (int(np.asarray(end).item()) for end in ends)
            if last - first < 256:
                return FiniteResponse(tuple(map(float, range(first, last + 1))), first)
        return Counts(has_mean=_has_mean(law))
    if isinstance(law, operations.Piled):
        return Atoms("beta" if isinstance(law.inner, dist.Beta) else "gamma")
    for family, kind in (("student", dist.StudentT), ("gamma", dist.Gamma), ("beta", dist.Beta)):
        if isinstance(law, kind):
            return Tabulated(family)
    return MixtureResponse() if isinstance(law, operations.MIXTURES) else Response()


def _has_mean(law: Any) -> bool:
    """NumPyro gives a categorical distribution the mean NaN."""
    try:
        return law.mean is not None and not isinstance(law, dist.CategoricalProbs | dist.CategoricalLogits)
    except NotImplementedError:
        return False


def _gauss(at: At, size: int) -> tuple[np.ndarray, np.ndarray]:
    probability, weights = gauss_probabilities(size)
    return at.stacked(probability), at.stacked(weights)


def _too_wide() -> EifkitError:
    return EifkitError(
        f"A count law spreads over too many values to sum (the limit is {MOST_COUNTS:,}, and fewer on many "
        'rows). Model the column as continuous, or use form="regression".'
    )
