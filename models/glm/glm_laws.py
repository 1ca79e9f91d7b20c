"""A fitted GLM, at its mode or at posterior draws."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import ndtri

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.base_laws import Finite, numerics
from eifkit.models.bayes.samplers import NO_DRAWS
from eifkit.models.design.matrices import Design
from eifkit.models.glm.arrows import Arrow, Symmetric, scaled_solve
from eifkit.models.glm.families import LOG_ROOT_TWO_PI, Bernoulli, Normal, Poisson
from eifkit.models.glm.priors import Ridge
from eifkit.models.glm.spaces import ParameterBasis
from eifkit.models.protocol import Array, Column, Law, Values, node_shape

if TYPE_CHECKING:
    from eifkit.models.bayes.arviz_data import Observed
    from eifkit.models.bayes.samplers import Posterior


@dataclass(frozen=True, eq=False)
class GlmFit:
    """All that a fit fixes besides its parameters. `basis` takes those to the standardised coefficients."""

    response: Column
    design: Design
    family: Any
    basis: ParameterBasis
    #: The precision of the prior on the parameters of all the linear predictors.
    penalty: Symmetric
    #: Directions of the coefficients that the rows say nothing about, and whether a prior settles them.
    null: np.ndarray
    has_prior: bool
    #: Whether a log scale follows the coefficients among the parameters.
    has_scale: bool = False
    #: What pooling adds for a normal law, whose `penalty` is only the stated prior.
    ridge: Ridge | None = None
    #: The negative Hessian at the mode, if the fit was not a dense one.
    curvature: Arrow | None = None


@dataclass(eq=False, repr=False)
class LinearLaw(Law):
    """A law with linear predictors. `values` holds the parameters: a flat vector, or a row for each draw."""

    fit: GlmFit
    values: Array
    posterior: Posterior | None = None
    diagnostics: Mapping[str, float] = field(default_factory=dict)
    observed: Observed | None = None

    def __post_init__(self) -> None:
        self.draws = len(self.values) if self.values.ndim == 2 else 0
        if self.posterior is not None and self.draws == len(self.posterior.unconstrained):
            self.chains = self.posterior.chains

    @property
    def coefficients(self) -> dict[str, Any]:
        """The coefficients of the columns as the formula gives them: numbers, or arrays of draws.

        They are on the scale of the link. A categorical response has "level: column" for each level but the first.
        """
        design, family, first = self.fit.design, self.fit.family, int(self.fit.design.intercept)
        values = np.array(self._standardised()) * getattr(family, "spread", 1.0)
        values[..., first:] /= design.scale
        names = list(design.names)
        if design.intercept:
            values[..., 0] += getattr(family, "centre", 0.0) - values[..., 1:] @ design.centre
            names.insert(0, "(Intercept)" if "Intercept" in names else "Intercept")
        if family.name == "categorical":
            names = [
                f"{self.fit.response.label(level)}: {name}" for level in family.levels[1:] for name in names
            ]
        rows = values.swapaxes(1, 2).reshape(len(names), max(1, self.draws))
        return {name: row if self.draws else float(row[0]) for name, row in zip(names, rows, strict=True)}

    def select(self, draws: slice) -> Law:
        return replace(self, values=self.values[draws]) if self.draws else self

    def collapse(self) -> Law:
        return replace(self, values=self.values.mean(axis=0), posterior=None) if self.draws else self

    def to_arviz(self) -> Any:
        if self.posterior is None:
            raise EifkitError(NO_DRAWS)
        posterior = replace(self.posterior, draws=self._sites())
        if self.draws != len(posterior.unconstrained):
            posterior = replace(posterior, chains=1, statistics={})
        return posterior.to_arviz(self, self.observed)

    @property
    def parameters(self) -> np.ndarray:
        return self.values

    def with_parameters(self, parameters: Array) -> Self:
        return replace(self, values=parameters, posterior=None)

    def equations(self, value: Array, given: Values) -> Array:
        scores, others = self._scores(value, given)
        by_column = self._by_column(scores, given)
        return numerics(scores)[0].concatenate([by_column, *others]) if others else by_column

    @property
    def is_large(self) -> bool:
        return self.fit.curvature is not None

    def summed_equations(self, value: Array, given: Values, weights: Array) -> Array:
        import jax

        design, (scores, others) = self.fit.design, self._scores(value, given)

        def paired(coefficients: Array) -> Array:
            eta = design.predict(coefficients[:, None], given).reshape(len(scores), -1)
            return (eta * scores * weights).sum()

        # The gradient sums the scores by column, with the lookups that a prediction uses.
        sums = self.fit.basis.pull(jax.grad(paired)(np.zeros((len(scores), design.size))))
        return jax.numpy.concatenate([sums.ravel(), *(rows @ weights for rows in others)])

    def inverse_slope(self, vector: np.ndarray) -> np.ndarray:
        return -scaled_solve(self.fit.curvature, vector)

    def _scores(self, value: Array, given: Values) -> tuple[Array, list[Array]]:
        """Each row's score in its linear predictors, and in any further parameters."""
        family = self.fit.family
        return family.score(self._eta(given).reshape(family.predictors, -1), family.encode(value)), []

    def penalty(self) -> Array:
        return -self._linear()[:, 0].ravel() @ self.fit.penalty

    def _sites(self) -> dict[str, np.ndarray]:
        return {f"coefficient[{name}]": draws for name, draws in self.coefficients.items()}

    def _by_column(self, scores: Array, given: Values) -> Array:
        design, rows = self.fit.design, scores.shape[-1]
        columns = self.fit.basis.pull(np.broadcast_to(design.with_intercept(given), (rows, design.size))).T
        return (scores[:, None] * columns).reshape(len(scores) * len(columns), rows)

    def _linear(self) -> Array:
        """The parameters of the linear predictors, of shape (predictors, 1 or draws, parameters)."""
        count, size = self.fit.family.predictors, self.fit.basis.size
        return self.values[..., : count * size].reshape(max(1, self.draws), count, size).swapaxes(0, 1)

    def _standardised(self) -> Array:
        return self.fit.basis.apply(self._linear())

    def is_smooth(self, columns: Collection[str]) -> bool:
        return self.fit.design.is_smooth(columns)

    def _eta(self, given: Values) -> Array:
        """The linear predictors, along a new first axis. The array is new, so a caller may overwrite it."""
        if self.fit.null.size:
            self._check_determined(given)
        eta = self.fit.design.predict(self._standardised(), given)
        if self.draws:
            return eta
        return eta.reshape(len(eta), *eta.shape[eta.ndim - max([0, *map(np.ndim, given.values())]) :])

    def _check_determined(self, given: Values) -> None:
        """A point outside the span of the training rows has a prediction that they say nothing about."""
        design, null = self.fit.design, self.fit.null
        # One generic combination of the null directions vanishes only where they all do.
        mixture = null @ np.cos(np.arange(1, null.shape[1] + 1) ** 2) / np.sqrt(null.shape[1])
        departs = np.abs(design.predict(mixture[None, None], given)) > 1e-6
        if not departs.any():
            return
        first = np.unravel_index(departs.argmax(), departs.shape)
        point = {name: np.broadcast_to(given[name], departs.shape)[first] for name in design.columns}
        sizes = np.abs(null @ design.predict(null.T[:, None], point).ravel())[int(design.intercept) :]
        names = [name for name, size in zip(design.names, sizes, strict=True) if size > 1e-4 * sizes.max()]
        fault = (
            f"The model of {self.fit.response.name} is needed at values that its training rows do not determine: "
            f"in those rows {', '.join(names[:8])} {'is constant' if len(names) == 1 else 'are collinear'}, as when "
            "a covariate repeats the treatment or no row has some level."
        )
        if not self.fit.has_prior:
            raise EifkitError(
                f"{fault} Remove such a column, merge rare levels, or use a prior such as prior=2.5."
            )
        warnings.warn(f"{fault} Those predictions rest on the prior.", EifkitWarning, stacklevel=2)


class LevelsLaw(LinearLaw, Finite):
    """A Bernoulli or categorical law."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.support = self.fit.family.levels

    def masses(self, given: Values) -> Any:
        return self.fit.family.masses(self._eta(given))

    def density(self, value: Array, given: Values) -> Array:
        family = self.fit.family
        if not isinstance(family, Bernoulli):
            return super().density(value, given)
        sign = 1.0 * (value == family.levels[1]) - (value == family.levels[0])
        mass = family.chance(sign * self._eta(given)[0])
        return mass if np.all(sign) else mass * np.abs(sign)

    def mean(self, given: Values) -> Array:
        return self.density(1.0, given) if self.support == (0, 1) else super().mean(given)


class NormalLaw(LinearLaw):
    """A normal or log-normal law."""

    @property
    def scale(self) -> Any:
        """The standard deviation of the response about its mean, or of its log: a number, or an array of draws."""
        return self.fit.family.spread * np.exp(self.values[..., -1]) if self.fit.has_scale else 0.0

    def mean(self, given: Values) -> Array:
        family, eta = self.fit.family, self._eta(given)[0]
        if not family.log:
            eta *= family.spread
            eta += family.centre
            return eta
        if self.fit.has_scale:
            eta = eta + family.spread * self._scale() ** 2 / 2
        return family.decode(eta)

    def density(self, value: Array, given: Values) -> Array:
        family, scale = self.fit.family, self._scale()
        xp, _ = numerics(scale)
        scores = (family.encode(value) - self._eta(given)[0]) / scale
        density = xp.exp(-(scores**2) / 2 - LOG_ROOT_TWO_PI) / (scale * family.spread)
        if not family.log:
            return density
        return density * (value > 0) / np.where(value > 0, value, 1.0)

    def cdf(self, value: Array, given: Values) -> Array:
        family, scale, infinite = self.fit.family, self._scale(), np.isinf(value)
        # An infinite threshold would make the derivative in the scale zero times infinity.
        scores = (family.encode(np.where(infinite, 1.0, value)) - self._eta(given)[0]) / scale
        below = numerics(scale)[1].ndtr(scores)
        if np.any(infinite):
            below = below * ~infinite + (value == np.inf)
        return below * (value > 0) if family.log else below

    def quantile(self, probability: Array, given: Values) -> Array:
        return self.fit.family.decode(self._eta(given)[0] + self._scale() * ndtri(probability))

    def nodes(self, given: Values, size: int) -> tuple[Array, Array]:
        scores, weights = (
            part.reshape(node_shape(given)) for part in np.polynomial.hermite_e.hermegauss(size)
        )
        return self.fit.family.decode(self._eta(given)[0] + self._scale() * scores), weights / weights.sum()

    def is_affine(self, columns: Collection[str]) -> bool:
        design = self.fit.design
        if self.fit.family.log:
            return set(columns).isdisjoint(design.columns)
        return design.is_affine(columns)

    def _scores(self, value: Array, given: Values) -> tuple[Array, list[Array]]:
        residuals = self.fit.family.encode(value)[None] - self._eta(given).reshape(1, -1)
        if not self.fit.has_scale:
            return residuals, []
        scores = residuals / self._scale() ** 2
        return scores, [scores * residuals - 1]

    def penalty(self) -> Array:
        slope = super().penalty()
        if not self.fit.has_scale:
            return slope
        xp, coefficients = numerics(slope)[0], self.values[:-1]
        if self.fit.ridge is None:
            return xp.append(slope, 0.0)
        pull = coefficients @ self.fit.ridge.matrix / self._scale() ** 2
        return xp.append(slope - pull, pull @ coefficients + self.fit.ridge.lost)

    def _sites(self) -> dict[str, np.ndarray]:
        return {**super()._sites(), "scale": np.broadcast_to(self.scale, self.draws)}

    def _scale(self) -> Array:
        if not self.fit.has_scale:
            raise no_density(self.fit.response.name)
        return numerics(self.values)[0].exp(self.values[:, -1:] if self.draws else self.values[-1])


def no_density(name: str) -> EifkitError:
    return EifkitError(
        f"{name} is constant or an exact function of its predictors in the training rows, so it has no density. "
        "Remove the predictors that determine it, or use fewer terms."
    )


class PoissonLaw(LinearLaw):
    """A Poisson law."""

    def mean(self, given: Values) -> Array:
        return numerics(self.values)[0].exp(self._eta(given)[0])

    def density(self, value: Array, given: Values) -> Array:
        xp, eta = numerics(self.values)[0], self._eta(given)[0]
        is_count = (value >= 0) & (value == np.floor(value)) & np.isfinite(value)
        count = np.where(is_count, value, 0.0)
        return is_count * xp.exp(count * eta - xp.exp(eta) - numerics(count)[1].gammaln(count + 1))

    def cdf(self, value: Array, given: Values) -> Array:
        inside = (value >= 0) & np.isfinite(value)
        below = numerics(self.values)[1].gammaincc(
            np.floor(np.where(inside, value, 0.0)) + 1, self.mean(given)
        )
        return below * inside + (value == np.inf)

    def quantile(self, probability: Array, given: Values) -> Array:
        from scipy.stats import poisson

        return np.maximum(poisson.ppf(probability, self.mean(given)), 0.0)

    def nodes(self, given: Values, size: int) -> tuple[Array, Array]:
        """Counts that hold all but 1e-12 of the mass, however many `size` asks for.

        A wide law is visited at a stride of half its deviation at most, where the trapezoid rule
        is exact to rounding. Gauss points would fall between the counts, where there is no mass.
        """
        rate = self.mean(given)
        rate = np.where(np.isfinite(rate), rate, 0.0)
        deviation = np.sqrt(rate)
        low = np.maximum(np.floor(rate - 7.5 * deviation), 0)
        stride = np.maximum(np.floor(deviation / 2), 1)
        count = int(np.max((rate + 7.5 * deviation + 8 - low) / stride, initial=0)) + 1
        points = low + stride * np.arange(count).reshape(node_shape(given))
        masses = self.density(points, given)
        return points, masses / masses.sum(axis=0)


def law_class(family: Any) -> type[LinearLaw]:
    if isinstance(family, Normal):
        return NormalLaw
    return PoissonLaw if isinstance(family, Poisson) else LevelsLaw
