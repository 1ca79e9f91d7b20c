"""The fitted joint law of the mediators, and its marginals and conditionals.

Given the treatment and the discrete mediators, the continuous ones are normal. Whichever of those a
law does not condition on is summed over, each on a new axis to the left of all others.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from eifkit.errors import EifkitError
from eifkit.models.base_laws import Finite, numerics
from eifkit.models.design.matrices import Design
from eifkit.models.glm.families import LOG_ROOT_TWO_PI
from eifkit.models.glm.priors import Ridge
from eifkit.models.protocol import Array, JointLaw, Law, Parametric, Values, node_shape

#: The most numbers in a sum over cells. More rows than that are taken in pieces.
PIECE = 2**22


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A multivariate regression. Its parameters are those of the responses less `centre`, over `scale`."""

    names: tuple[str, ...]
    design: Design
    centre: np.ndarray
    scale: np.ndarray
    coefficients: Array
    covariance: Array
    ridge: Ridge | None = None

    def conditional(self, names: Sequence[str], given: Values) -> tuple[Array, Array]:
        """The means of some columns, along a new first axis, and their variances, given any of the others."""
        at, seen = self._at(names), self._at(given)
        means, variances = self._means(at, given), self.covariance[at, at]
        if len(seen):
            xp, across = numerics(self.covariance)[0], self.covariance[np.ix_(seen, at)]
            slopes = xp.linalg.solve(self.covariance[np.ix_(seen, seen)], across)
            means = means + xp.tensordot(slopes.T, self._residuals(seen, given), 1)
            variances = variances - (slopes * across).sum(axis=0)
        scale = self.scale[at]
        return _along(self.centre[at], means) + _along(scale, means) * means, variances * scale**2

    def quantiles(self, probabilities: Values, given: Values) -> dict[str, Array]:
        """Some columns, each at a quantile of its law given those before it. A Cholesky factor holds all those laws."""
        names = list(probabilities)
        at, seen = self._at(names), self._at(given)
        covariance = self.covariance[np.ix_(at, at)]
        if len(seen):
            across = self.covariance[np.ix_(seen, at)]
            covariance = covariance - across.T @ np.linalg.solve(self.covariance[np.ix_(seen, seen)], across)
        root = np.linalg.cholesky(covariance) * self.scale[at, None]
        errors = np.stack(np.broadcast_arrays(*probabilities.values()))
        errors = np.tensordot(root, ndtri(errors, out=errors), 1)
        means = self.conditional(names, given)[0]
        return {name: mean + error for name, mean, error in zip(names, means, errors, strict=True)}

    def log_density(self, values: Values) -> Array:
        """Of those of its columns that are among the values."""
        seen, xp = self._at(values), numerics(self.covariance)[0]
        if not len(seen):
            return 0.0
        root = xp.linalg.cholesky(self.covariance[np.ix_(seen, seen)])
        scores = xp.tensordot(xp.linalg.inv(root), self._residuals(seen, values), 1)
        return (
            -(scores**2).sum(axis=0) / 2 - (xp.log(xp.diag(root) * self.scale[seen]) + LOG_ROOT_TWO_PI).sum()
        )

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate([self.coefficients.ravel(), self.covariance[np.tril_indices(len(self.names))]])

    def with_parameters(self, parameters: Array) -> Gaussian:
        rows, columns = np.indices(self.covariance.shape)
        high, low, size = np.maximum(rows, columns), np.minimum(rows, columns), self.coefficients.size
        return replace(
            self,
            coefficients=parameters[:size].reshape(self.coefficients.shape),
            covariance=parameters[size + high * (high + 1) // 2 + low],
        )

    def equations(self, value: None, given: Values) -> Array:
        residuals = self._residuals(self._at(self.names), given)[:, 0]
        high, low = np.tril_indices(len(self.names))
        size = residuals.shape[-1]
        columns = self.design.with_intercept(given).T
        products = residuals[high] * residuals[low] - self.covariance[high, low][:, None]
        return numerics(residuals)[0].concatenate(
            [(residuals[:, None] * columns).reshape(-1, size), products]
        )

    def penalty(self) -> Array:
        high, low = np.tril_indices(len(self.names))
        if self.ridge is None:
            return np.zeros(self.coefficients.size + len(high))
        pull = self.coefficients @ self.ridge.matrix
        products = pull @ self.coefficients.T + self.ridge.lost * self.covariance
        return numerics(pull)[0].concatenate([-pull.ravel(), products[high, low]])

    def _at(self, names: Collection[str]) -> np.ndarray:
        return np.array([self._positions[name] for name in names if name in self._positions], dtype=int)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def _means(self, at: np.ndarray, given: Values) -> Array:
        return self.design.predict(self.coefficients[at][:, None], given)

    def _residuals(self, at: np.ndarray, given: Values) -> Array:
        means = self._means(at, given)
        values = np.stack(
            np.broadcast_arrays(np.empty((1,) * (means.ndim - 1)), *(given[self.names[i]] for i in at))[1:]
        )
        return (values - _along(self.centre[at], values)) / _along(self.scale[at], values) - means


@dataclass(frozen=True, eq=False)
class MediatorsLaw(JointLaw):
    covariates: tuple[str, ...]
    #: The law of the treatment, and then of each discrete mediator given all before it.
    chain: Mapping[str, Any]
    gaussian: Gaussian | None
    has_blocks = True

    def conditional(self, response: str, given: Sequence[str]) -> Law:
        kind = DiscreteMediator if response in self.chain else ContinuousMediator
        return kind(self, response, tuple(given))

    def density(self, values: Values, given: Values) -> Array:
        def density(part: Values) -> Array:
            ratio = self._log_marginal(part) - self._log_marginal({name: part[name] for name in given})
            return numerics(ratio)[0].exp(ratio)

        return self.in_pieces(density, {**given, **values}, given)

    def means(self, responses: Sequence[str], given: Values) -> dict[str, Array]:
        discrete = [name for name in responses if name in self.chain]
        continuous = [name for name in responses if name not in self.chain]
        means: dict[str, Array] = {}
        for names, mean in (discrete, self._discrete_means), (continuous, self._continuous_means):
            if names:
                means.update(zip(names, self.in_pieces(partial(mean, names), given, given), strict=True))
        return means

    def quantiles(self, probabilities: Values, given: Values) -> dict[str, Array]:
        """Some columns in turn, each at a quantile of its law given those before it.

        Once the treatment and the discrete mediators are known, the others have one normal law.
        """
        known, left = dict(given), dict(probabilities)
        while left and any(name not in known for name in self.chain):
            name = next(iter(left))
            known[name] = self.conditional(name, list(known)).quantile(left.pop(name), known)
        if left:
            assert self.gaussian is not None
            known |= self.gaussian.quantiles(left, known)
        return {name: known[name] for name in probabilities}

    def mixture(self, responses: Sequence[str], given: Values) -> tuple[Array, Array, Array]:
        """The weights (cells, ...), means (responses, cells, ...) and variances of a mixture of normal laws."""
        assert self.gaussian is not None
        cells, hidden = self._cells(given, list(self.chain))
        means, variances = self.gaussian.conditional(responses, cells)
        if not hidden:
            return np.ones((1,) * means.ndim), means[:, None], variances
        logs = self._log_mass(cells, hidden)
        xp, special = numerics(logs, means)
        shape = np.broadcast_shapes(logs.shape, means.shape[1:])
        rest = shape[len(hidden) :]
        weights = special.softmax(xp.broadcast_to(logs, shape).reshape(-1, *rest), axis=0)
        return weights, xp.broadcast_to(means, (len(means), *shape)).reshape(len(means), -1, *rest), variances

    def in_pieces(self, function: Callable[[Values], Array], values: Values, known: Collection[str]) -> Array:
        """A function of some values, a few rows at a time if its sum over cells would be large."""
        shape = np.broadcast_shapes((1,), *map(np.shape, values.values()))
        cells = prod(len(law.support) for name, law in self.chain.items() if name not in known)
        step = max(1, PIECE // (cells * prod(shape[:-1])))
        if cells == 1 or step >= shape[-1]:
            return function(values)
        parts = []
        for start in range(0, shape[-1], step):
            rows = slice(start, start + step)
            part = function(
                {n: v[..., rows] if np.shape(v)[-1:] == shape[-1:] else v for n, v in values.items()}
            )
            size = min(step, shape[-1] - start)
            parts.append(numerics(part)[0].broadcast_to(part, (*part.shape[:-1], size)))
        return numerics(*parts)[0].concatenate(parts, axis=-1)

    def _continuous_means(self, responses: Sequence[str], given: Values) -> Array:
        weights, centres, _ = self.mixture(responses, given)
        return (weights * centres).sum(axis=1)

    def _discrete_means(self, responses: Sequence[str], given: Values) -> Array:
        """One sum over the cells serves them all."""
        names = self._bearing_on({*responses, *given})
        cells, hidden = self._cells(given, names)
        logs = self._log_mass(cells, hidden, names)
        xp, special = numerics(logs)
        sizes, rest = logs.shape[: len(hidden)], logs.shape[len(hidden) :]
        levels = [np.broadcast_to(cells[name], (*sizes, *(1,) * len(rest))).ravel() for name in responses]
        with np.errstate(invalid="ignore"):
            return xp.tensordot(np.array(levels), special.softmax(logs.reshape(-1, *rest), axis=0), 1)

    def _bearing_on(self, columns: Collection[str]) -> list[str]:
        """The part of the chain that the law of some columns needs. The laws after the last of them sum to one."""
        names = list(self.chain)
        if self.gaussian is not None and any(name in columns for name in self.gaussian.names):
            return names
        return names[: max((i + 1 for i, name in enumerate(names) if i and name in columns), default=0)]

    def _log_marginal(self, values: Values) -> Array:
        """The log density of the mediators among the values, given the covariates and any treatment there."""
        names = self._bearing_on(values)
        cells, hidden = self._cells(values, names)
        logs = self._log_mass(cells, hidden, names)
        if not hidden:
            return logs
        xp, axes = numerics(logs)[0], tuple(range(len(hidden)))
        top = xp.max(logs, axis=axes)
        top = xp.where(xp.isfinite(top), top, 0.0)
        with np.errstate(divide="ignore"):
            return top + xp.log(xp.exp(logs - top).sum(axis=axes))

    def _cells(self, values: Values, names: Sequence[str]) -> tuple[dict[str, Array], list[str]]:
        """The values, with every level of those of `names` that they lack."""
        hidden = [name for name in names if name not in values]
        axes = max([2, *map(np.ndim, values.values())])
        levels = {
            name: np.reshape(self.chain[name].support, (-1,) + (1,) * (axes + depth))
            for depth, name in enumerate(hidden)
        }
        return {**values, **levels}, hidden

    def _log_mass(self, cells: Values, hidden: Sequence[str], names: Sequence[str] | None = None) -> Array:
        total, earlier = np.zeros((1, 1)), list(self.covariates)
        for index, name in enumerate(self.chain if names is None else names):
            if index or name in hidden:
                mass = self.chain[name].density(cells[name], {other: cells[other] for other in earlier})
                with np.errstate(divide="ignore"):
                    total = total + numerics(mass)[0].log(mass)
            earlier.append(name)
        return total if self.gaussian is None else total + self.gaussian.log_density(cells)

    @property
    def _parts(self) -> list[Any]:
        if not all(isinstance(law, Parametric) for law in self.chain.values()):
            raise EifkitError(
                "The sandwich needs parametric models of the treatment and of the discrete mediators. "
                'Use variance="bootstrap", or method="one-step" with its own variance.'
            )
        if self.gaussian is None:
            return [*self.chain.values()]
        return [*self.chain.values(), self.gaussian]

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate([part.parameters for part in self._parts])

    def with_parameters(self, parameters: Array) -> MediatorsLaw:
        edges = np.cumsum([0, *(len(part.parameters) for part in self._parts)])
        parts = [
            p.with_parameters(parameters[a:b]) for p, a, b in zip(self._parts, edges, edges[1:], strict=False)
        ]
        gaussian = None if self.gaussian is None else parts.pop()
        return MediatorsLaw(self.covariates, dict(zip(self.chain, parts, strict=True)), gaussian)

    def equations(self, value: None, given: Values) -> Array:
        names = [*self.covariates, *self.chain]
        rows = [
            law.equations(given[name], {other: given[other] for other in names[: names.index(name)]})
            for name, law in self.chain.items()
        ]
        if self.gaussian is not None:
            rows.append(self.gaussian.equations(None, given))
        return numerics(*rows)[0].concatenate(rows)

    def penalty(self) -> Array:
        slopes = [law.penalty() for law in (*self.chain.values(), self.gaussian) if law is not None]
        return numerics(*slopes)[0].concatenate(slopes)


@dataclass(eq=False)
class DiscreteMediator(Finite):
    """One discrete mediator given some of the other columns."""

    joint: MediatorsLaw
    name: str
    predictors: tuple[str, ...]

    def __post_init__(self) -> None:
        self.support = self.joint.chain[self.name].support

    def masses(self, given: Values) -> Array:
        levels = np.reshape(self.support, node_shape(given))
        return self.joint.density({self.name: levels}, {name: given[name] for name in self.predictors})


@dataclass(eq=False)
class ContinuousMediator(Law):
    """One continuous mediator given some of the other columns: a mixture of normal laws with one variance."""

    joint: MediatorsLaw
    name: str
    predictors: tuple[str, ...]

    def mean(self, given: Values) -> Array:
        return self.joint.means([self.name], self._own(given))[self.name]

    def density(self, value: Array, given: Values) -> Array:
        return self.joint.density({self.name: value}, self._own(given))

    def cdf(self, value: Array, given: Values) -> Array:
        def cdf(weights: Array, means: Array, scale: Array, value: Array) -> Array:
            return (weights * numerics(means, scale)[1].ndtr((value - means) / scale)).sum(axis=0)

        return self._of_mixture(cdf, value, given)

    def quantile(self, probability: Array, given: Values) -> Array:
        return self._of_mixture(_mixture_quantile, probability, given)

    def is_affine(self, columns: Collection[str]) -> bool:
        assert self.joint.gaussian is not None
        if any(name not in self.predictors for name in self.joint.chain):
            return not set(columns) & set(self.predictors)
        return self.joint.gaussian.design.is_affine(columns)

    def _own(self, given: Values) -> dict[str, Array]:
        return {name: given[name] for name in self.predictors}

    def _of_mixture(self, function: Callable[..., Array], value: Array, given: Values) -> Array:
        def evaluate(part: Values) -> Array:
            weights, means, variances = self.joint.mixture([self.name], self._own(part))
            # The cells stay to the left of any axes that the value has and the predictors lack.
            index = (slice(None), *[None] * (np.ndim(part[self.name]) + 1 - weights.ndim))
            return function(weights[index], means[0][index], variances[0] ** 0.5, part[self.name])

        return self.joint.in_pieces(evaluate, {**self._own(given), self.name: value}, self.predictors)


def _mixture_quantile(weights: Array, means: Array, scale: float, probability: Array) -> Array:
    """Newton's method on the normal scores of the CDF, kept between the components' own quantiles."""
    score = ndtri(probability)
    low, high, point = (m + scale * score for m in (means.min(0), means.max(0), (weights * means).sum(0)))
    if len(means) == 1:
        return point
    # The upper tail is found as the mirror image of a lower one, where the CDF keeps its digits.
    side = np.where(score > 0, -1.0, 1.0)
    for _ in range(100):
        with np.errstate(all="ignore"):
            scores = (point - means) / scale
            current = side * ndtri((weights * ndtr(side * scores)).sum(axis=0))
            if not (np.abs(current - score) > 1e-10).any():
                break
            low, high = np.where(current < score, point, low), np.where(current < score, high, point)
            slope = (weights * np.exp((current**2 - scores**2) / 2)).sum(axis=0) / scale
            step = point - (current - score) / slope
        point = np.where((low <= step) & (step <= high), step, (low + high) / 2)
    return point


def _along(values: Array, like: Array) -> Array:
    """A vector along the first axis of another array."""
    return values.reshape(-1, *(1,) * (like.ndim - 1))
