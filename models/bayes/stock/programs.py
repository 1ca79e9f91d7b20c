"""The NumPyro functions of the built-in models, and of the GLM.

`data["x"]` is a standardised design matrix without an intercept. `centre` and `spread` standardise a
continuous response, so that the priors mean the same in any units. `prior` is the slopes' prior scale.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy import special
from numpyro import deterministic, factor, sample
from numpyro.distributions.transforms import OrderedTransform

from eifkit.models.bayes.distributions import Piled
from eifkit.models.bayes.site import ModelData
from eifkit.models.protocol import Array

#: The prior scale of an intercept, which the data alone should settle.
INTERCEPT_SCALE = 10.0


def _normals(name: str, scale: Array, *shape: int) -> Array:
    if 0 in shape:
        return jnp.zeros(shape)
    return sample(name, dist.Normal(0.0, scale).expand(shape).to_event(len(shape)))


def _linear_predictor(x: Array, prior: Array, prefix: str = "") -> Array:
    intercept = _normals(f"{prefix}intercept", INTERCEPT_SCALE)
    return intercept + x @ _normals(f"{prefix}slopes", prior, x.shape[1])


def _noise(binary: bool = False) -> Array:
    return 1.0 if binary else sample("sigma", dist.HalfNormal(2.5))


def _respond(y: Array, binary: bool, linear: Array, sigma: Array, centre: Array, spread: Array) -> None:
    law = dist.Bernoulli(logits=linear) if binary else dist.Normal(centre + spread * linear, spread * sigma)
    sample("y", law, obs=y)


def normal(data: ModelData, y: Array, prior: Array, centre: Array, spread: Array) -> None:
    _respond(y, False, _linear_predictor(data["x"], prior), _noise(), centre, spread)


def splines(
    data: ModelData,
    y: Array,
    binary: bool,
    prior: Array,
    centre: Array,
    spread: Array,
    roughness: Array = None,
) -> None:
    """`data["curves"]` has shape (rows, terms, basis), in a basis whose penalty is the identity."""
    linear = _linear_predictor(data["x"], prior)
    _, terms, size = data["curves"].shape
    if terms:
        if roughness is None:
            roughness = sample("roughness", dist.HalfCauchy(1.0).expand([terms]).to_event(1))
        curves = deterministic("curves", roughness[:, None] * _normals("standard_curves", 1.0, terms, size))
        linear = linear + jnp.tensordot(data["curves"], curves, 2)
    _respond(y, binary, linear, _noise(binary), centre, spread)


def horseshoe(
    data: ModelData, y: Array, binary: bool, prior: Array, centre: Array, spread: Array, sparsity: Array
) -> None:
    """The regularised horseshoe, whose slab is normal with scale `prior`."""
    sigma, size = _noise(binary), data["x"].shape[1]
    overall = sample("overall", dist.HalfCauchy(1.0)) * sparsity * sigma
    scales = overall * sample("local", dist.HalfCauchy(1.0).expand([size]).to_event(1))
    scales = prior * scales / jnp.hypot(prior, scales)
    slopes = deterministic("slopes", scales * _normals("standard_slopes", 1.0, size))
    _respond(y, binary, _normals("intercept", INTERCEPT_SCALE) + data["x"] @ slopes, sigma, centre, spread)


def heteroskedastic(data: ModelData, y: Array, prior: Array, centre: Array, spread: Array) -> None:
    sigma = jnp.exp(_linear_predictor(data["scale"], prior, "scale_"))
    _respond(y, False, _linear_predictor(data["x"], prior), sigma, centre, spread)


def student(data: ModelData, y: Array, prior: Array, centre: Array, spread: Array, df: Array = None) -> None:
    # Above 2 the variance is finite, as the estimators' standard errors assume.
    if df is None:
        df = deterministic("df", 2 + sample("excess_df", dist.Gamma(2.0, 0.1)))
    location = centre + spread * _linear_predictor(data["x"], prior)
    sample("y", dist.StudentT(df, location, spread * _noise()), obs=y)


def mixture(data: ModelData, y: Array, components: int, prior: Array, centre: Array, spread: Array) -> None:
    shares = sample("shares", dist.Dirichlet(jnp.full(components, 2.0)))
    slopes = _normals("slopes", prior, data["x"].shape[1], components)
    linear = _normals("intercept", 2.5, components) + data["x"] @ slopes
    # This prior vanishes fast enough at zero that no component can shrink onto a few points.
    sigma = sample("sigma", dist.InverseGamma(1.0, 0.1).expand([components]).to_event(1))
    parts = dist.Normal(centre + spread * linear, spread * sigma)
    sample("y", dist.MixtureSameFamily(dist.Categorical(shares), parts), obs=y)


def ordinal(data: ModelData, y: Array, levels: int, prior: Array) -> None:
    first_and_log_gaps = dist.Normal(0.0, jnp.array([INTERCEPT_SCALE] + [2.5] * (levels - 2))).to_event(1)
    cuts = sample("cutpoints", dist.TransformedDistribution(first_and_log_gaps, OrderedTransform()))
    gaps = cuts - (data["x"] @ _normals("slopes", prior, data["x"].shape[1]))[:, None]
    # The difference of two logistic CDFs, as a product that keeps its precision in both tails.
    below = jnp.pad(jax.nn.log_sigmoid(gaps), ((0, 0), (0, 1)))
    above = jnp.pad(jax.nn.log_sigmoid(-gaps), ((0, 0), (1, 0)))
    widths = jnp.pad(jnp.log(-jnp.expm1(-jnp.diff(cuts))), 1)
    sample("y", dist.Categorical(logits=below + above + widths), obs=y)


def hurdle(
    data: ModelData, y: Array, atoms: tuple[bool, bool], bounded: bool, prior: Array, edges: Array
) -> None:
    """`atoms` says which bounds hold mass. The inside is beta if `bounded` on both sides, and else gamma."""
    x = data["x"]
    lower, upper = (
        _linear_predictor(x, prior, f"{side}_") if present else jnp.full(len(x), -jnp.inf)
        for side, present in zip(("lower", "upper"), atoms, strict=True)
    )
    total = jax.nn.logsumexp(jnp.stack([lower, jnp.zeros(len(x)), upper]), axis=0)
    linear, concentration = _linear_predictor(x, prior), sample("concentration", dist.LogNormal(1.0, 3.0))
    inner: Any
    if bounded:
        inner = dist.Beta(concentration * jax.nn.sigmoid(linear), concentration * jax.nn.sigmoid(-linear))
    else:
        inner = dist.Gamma(concentration, concentration * jnp.exp(-linear))
    sample("y", Piled([lower - total, -total, upper - total], inner, edges), obs=y)


def glm(
    design: Array,
    target: Array,
    weights: Array,
    family: str,
    prior: float | None,
    intercept_prior: float | None,
    has_intercept: bool,
    root: Array = None,
) -> None:
    """The GLM as a NumPyro model, on a standardised `design` of shape (p, rows). A prior of None is flat.

    `family` is "normal", "logit", "probit", "categorical" or "poisson", and `target` is (predictors, rows).
    If there is a `root`, the design's slopes are that matrix times those that are sampled.
    """

    def parameter(name: str, scale: float | None, shape: tuple[int, ...]) -> Any:
        if scale is None:
            return sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))
        return sample(name, dist.Normal(0.0, scale).expand(shape).to_event())

    eta = jnp.zeros(target.shape)
    if has_intercept:
        eta += parameter("intercept", intercept_prior, (len(target), 1))
    if len(design):
        slopes = parameter("slopes", prior, (len(target), len(design)))
        if root is not None:
            slopes = (root @ slopes.ravel()).reshape(slopes.shape)
        eta += slopes @ design
    # A row that is left out must not overflow, as zero times infinity would spoil the sum.
    eta, value = jnp.where(weights > 0, eta, 0.0), target[0]
    # Values go unchecked, since a quasi-likelihood takes fractions.
    if family == "normal":
        law = dist.Normal(eta[0], jnp.exp(parameter("log_scale", None, ())), validate_args=False)
    elif family == "poisson":
        law = dist.Poisson(jnp.exp(eta[0]), validate_args=False)
    elif family == "categorical":
        law = dist.Categorical(logits=jnp.pad(eta, ((1, 0), (0, 0))).T, validate_args=False)
        value = (jnp.arange(1, len(target) + 1) @ target).astype(int)
    else:
        logits = eta[0] if family == "logit" else special.log_ndtr(eta[0]) - special.log_ndtr(-eta[0])
        law = dist.Bernoulli(logits=logits, validate_args=False)
    factor("response", jnp.sum(weights * law.log_prob(value)))
