"""What a law needs of a NumPyro distribution, filled in where NumPyro lacks it or is wrong off the support.

An operation takes the distribution of some rows and values of shape (points, rows), and returns a list
of arrays that broadcast to that shape.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special

from eifkit.errors import EifkitError
from eifkit.models.protocol import Array

MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)


class Piled(dist.Distribution):
    """Atoms at `lower` and `upper`, and `origin + span * inner` between them.

    `log_masses` holds the log probabilities of the lower atom, the inside and the upper atom.
    """

    support = dist.constraints.real

    def __init__(self, log_masses: list[Array], inner: Any, edges: Array) -> None:
        self.log_masses, self.inner = log_masses, inner
        self.masses = [jnp.exp(log_mass) for log_mass in log_masses]
        self.lower, self.upper, self.origin, self.span = edges
        super().__init__(inner.batch_shape)

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        inside = (value > self.lower) & (value < self.upper)
        standard = jnp.where(inside, (value - self.origin) / self.span, 0.5)
        between = self.log_masses[1] + self.inner.log_prob(standard) - jnp.log(jnp.abs(self.span))
        at_atom = jnp.where(value == self.upper, self.log_masses[2], -jnp.inf)
        return jnp.where(inside, between, jnp.where(value == self.lower, self.log_masses[0], at_atom))

    def cdf(self, value: Array) -> Array:
        below = _cdf(self.inner, (value - self.origin) / self.span)
        between = self.masses[1] * jnp.where(self.span > 0, below, 1 - below)
        return self.masses[0] * (value >= self.lower) + between + self.masses[2] * (value >= self.upper)

    @property
    def mean(self) -> Array:
        lower, upper = (jnp.where(jnp.isfinite(edge), edge, 0.0) for edge in (self.lower, self.upper))
        between = self.origin + self.span * self.inner.mean
        return self.masses[0] * lower + self.masses[1] * between + self.masses[2] * upper


def unwrap(law: Any) -> Any:
    """A distribution without the wrappers that plates and `to_event` add."""
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    return law


def log_density(law: Any, value: Array) -> list[Array]:
    inside = law.support(value) & jnp.isfinite(value)
    safe = jnp.where(inside, value, law.support.feasible_like(value))
    result = law.log_prob(safe.astype(int) if law.support.is_discrete else safe)
    return [jnp.where(jnp.isnan(value), jnp.nan, jnp.where(inside, result, -jnp.inf))]


def cdf(law: Any, value: Array) -> list[Array]:
    return [_cdf(law, value)]


def inverse_cdf(law: Any, probability: Array) -> list[Array]:
    return [_quantile(law, probability)]


def mean(law: Any, _: Array) -> list[Array]:
    try:
        return [law.mean]
    except NotImplementedError:
        scores, weights = np.polynomial.hermite_e.hermegauss(96)
        kept = np.abs(scores) < 7.5
        terms = _quantile(law, special.ndtr(scores[kept, None])) * weights[kept, None] / weights[kept].sum()
        # Where the outermost points still matter, the tail is too heavy for a mean to be found, or to exist.
        settled = jnp.abs(terms[0]) + jnp.abs(terms[-1]) <= 1e-5 * jnp.abs(terms).sum(axis=0)
        return [jnp.where(settled, terms.sum(axis=0), jnp.nan)]


def components(law: Any, probability: Array) -> list[Array]:
    """The quantile of each component of a mixture, and then the weight of each."""
    weights = jnp.moveaxis(law.mixing_distribution.probs, -1, 0)
    return [*_by_component(_quantile, law, probability), *weights]


def shape(law: Any, _: Array) -> list[Array]:
    """The two shapes, the location and the scale of a family whose quantiles scipy has and JAX lacks."""
    if isinstance(law, Piled):
        first, second, _, scale = shape(law.inner, _)
        return [first, second, law.origin, law.span * scale, *law.masses, law.lower, law.upper]
    if isinstance(law, dist.StudentT):
        return [law.df, 1.0, law.loc, law.scale]
    if isinstance(law, dist.Gamma):
        return [law.concentration, 1.0, 0.0, 1 / law.rate]
    return [law.concentration1, law.concentration0, 0.0, 1.0]


def _by_component(function: Any, law: Any, value: Array) -> list[Array]:
    if isinstance(law, dist.MixtureGeneral):
        return [function(part, value) for part in law.component_distributions]
    results = function(law.component_distribution, value[..., None])
    return list(jnp.moveaxis(results * jnp.ones(law.mixture_size), -1, 0))


def _cdf(law: Any, value: Array) -> Array:
    law = unwrap(law)
    below = value <= getattr(law.support, "lower_bound", -jnp.inf)
    above = value >= getattr(law.support, "upper_bound", jnp.inf)
    value = jnp.where(below | above, law.support.feasible_like(value), value)
    if isinstance(law, MIXTURES):
        parts = jnp.stack(jnp.broadcast_arrays(*_by_component(_cdf, law, value)), axis=-1)
        result = jnp.sum(law.mixing_distribution.probs * parts, axis=-1)
    elif isinstance(law, dist.StudentT):
        score = (value - law.loc) / law.scale
        tail = _incomplete_beta(law.df / 2, 0.5, law.df / (law.df + score**2)) / 2
        result = jnp.where(score > 0, 1 - tail, tail)
    elif isinstance(law, dist.Beta):
        result = _incomplete_beta(law.concentration1, law.concentration0, value)
    elif isinstance(law, TRUNCATED):
        result = _truncated_cdf(law, value)
    elif isinstance(law, dist.FoldedDistribution):
        result = _cdf(law.base_dist, value) - _cdf(law.base_dist, -value)
    elif type(law).cdf is dist.TransformedDistribution.cdf:
        result = _transformed_cdf(law, value)
    else:
        try:
            result = law.cdf(value)
        except NotImplementedError:
            raise _no_cdf(law) from None
    return jnp.where(below, 0.0, jnp.where(above, 1.0, result))


def _truncated_cdf(law: Any, value: Array) -> Array:
    """NumPyro 0.19 has none. The base is symmetric, so a far upper tail is read from the lower, where digits remain."""
    base = law.base_dist
    low, high = getattr(law, "low", -jnp.inf), getattr(law, "high", jnp.inf)
    sign = jnp.where(low > base.loc, -1.0, 1.0)
    start, here, end = (_cdf(base, base.loc + sign * (point - base.loc)) for point in (low, value, high))
    return (here - start) / (end - start)


def _transformed_cdf(law: Any, value: Array) -> Array:
    try:
        sign = _sign(law)
    except NotImplementedError:
        raise _no_cdf(law) from None
    # A value that some transform cannot invert lies beyond the support, on one side of the median.
    beyond = value > _quantile(law, jnp.asarray(0.5))
    standard = value
    for transform in reversed(law.transforms):
        standard = transform.inv(standard)
    lost = jnp.isnan(standard) & ~jnp.isnan(value)
    below = _cdf(law.base_dist, standard)
    return jnp.where(lost, beyond, jnp.where(sign < 0, 1 - below, below))


def _sign(law: Any) -> Array:
    sign = 1
    for transform in law.transforms:
        sign = sign * transform.sign
    return sign


def _no_cdf(law: Any) -> EifkitError:
    return EifkitError(
        f"This estimand needs CDFs or quantiles of {type(law).__name__}, which NumPyro does not give. Choose "
        'another distribution, give yours a cdf method, or use form="regression". For atoms, use Hurdle.'
    )


def _quantile(law: Any, probability: Array) -> Array:
    law = unwrap(law)
    try:
        if type(law).icdf is not dist.TransformedDistribution.icdf:
            return law.icdf(probability)
        if not isinstance(law, dist.FoldedDistribution):
            value = _quantile(law.base_dist, jnp.where(_sign(law) < 0, 1 - probability, probability))
            for transform in law.transforms:
                value = transform(value)
            return value
    except (NotImplementedError, ImportError):
        if type(law).cdf is dist.TransformedDistribution.cdf and not isinstance(law, dist.FoldedDistribution):
            raise _no_cdf(law) from None
    return _bisect_cdf(law, probability)


def _bisect_cdf(law: Any, probability: Array) -> Array:
    """Bisection on the scale of asinh(value / 1e-150), which finds a quantile of any magnitude."""
    zeros = jnp.zeros(jnp.broadcast_shapes(jnp.shape(probability), law.batch_shape))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        reached = _cdf(law, 1e-150 * jnp.sinh(middle)) >= probability
        return jnp.where(reached, ends[0], middle), jnp.where(reached, middle, ends[1])

    # Rounding can leave a CDF just short of 1.
    probability = jnp.minimum(probability, 1 - 1e-15)
    root = jax.lax.stop_gradient(
        1e-150 * jnp.sinh(jax.lax.fori_loop(0, 56, halve, (zeros - 500, zeros + 500))[1])
    )
    # The bisection has no slope; the implicit function theorem supplies it, and the value stays as it is.
    level, density = _cdf(law, root), jax.lax.stop_gradient(jnp.exp(log_density(law, root)[0]))
    return root - (level - jax.lax.stop_gradient(level)) / jnp.where(density > 0, density, 1.0)


@jax.custom_jvp
def _incomplete_beta(a: Array, b: Array, x: Array) -> Array:
    return special.betainc(a, b, x)


@_incomplete_beta.defjvp
def _incomplete_beta_slope(inputs: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """JAX has no derivative in the shapes, so those are central differences."""
    (a, b, x), step = inputs, 1e-5
    in_a = (special.betainc(a * (1 + step), b, x) - special.betainc(a * (1 - step), b, x)) / (2 * step * a)
    in_b = (special.betainc(a, b * (1 + step), x) - special.betainc(a, b * (1 - step), x)) / (2 * step * b)
    in_x = jnp.where((x > 0) & (x < 1), jax.scipy.stats.beta.pdf(x, a, b), 0.0)
    return special.betainc(a, b, x), in_a * tangents[0] + in_b * tangents[1] + in_x * tangents[2]
