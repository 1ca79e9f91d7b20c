"""The compiled Gibbs sweep: a binary response's latent values, then the linear term, then bartz's step of the trees.

A binary response is a continuous one whose latent values are drawn here, and the number of sweeps is traced. So
outcomes, propensities, warmup and draws all share one compilation, which takes longer than a fit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from bartz.mcmcstep import Wishart, init, make_p_nonterminal, step
from jax.scipy.special import ndtr, ndtri

#: Chipman, George and McCulloch's prior: a node at depth d splits with probability BASE / (1 + d) ** POWER.
BASE, POWER, LEVELS = 0.95, 2.0, 6
#: Their prior on the noise: with 3 degrees of freedom, its variance is below the response's with probability 0.9.
NOISE_DEGREES, NOISE_RATE = 3.0, 0.584
#: The prior standard deviation of the sum of the trees, as a probit or in quarters of the response's range.
SPREAD = 0.75
#: The slopes' common variance is this over a chi-squared with one degree of freedom, whose tail lets it grow.
SLOPE_RATE = 1e-3


class Rows(NamedTuple):
    """The training data, padded with rows of no weight and with columns that are never used."""

    bins: Any
    #: The linear term's columns, which are orthogonal under the weights.
    basis: Any
    #: How many of them are not padding.
    lines: Any
    values: Any
    weights: Any
    is_binary: Any
    #: The prior mean of a probit.
    offset: Any
    #: The largest sum of squares that the prior may add to the residuals'.
    most_rate: Any


class ChainState(NamedTuple):
    #: bartz's state. Its residuals are those of the trees and the linear term together.
    state: Any
    latent: Any
    coefficients: Any
    #: The prior precision of each coefficient.
    precision: Any


@partial(jax.jit, static_argnums=0)
def start(trees: int, rows: Rows) -> ChainState:
    values, weights = rows.values, rows.weights
    variance = weights @ values**2 / weights.sum()
    variance = jnp.where(rows.is_binary | (variance == 0), 1, variance)
    # Where a line leaves little to explain, the priors of the noise and of the trees narrow together.
    share = jnp.minimum(1, rows.most_rate / (NOISE_RATE * variance))
    variance *= share
    # bartz counts each row once towards the noise's degrees of freedom, whatever its weight.
    degrees = NOISE_DEGREES + weights.sum() - jnp.count_nonzero(weights)
    state = init(
        X=rows.bins,
        y=jnp.where(rows.is_binary, 0, values),
        offset=jnp.float32(0),
        max_split=jnp.maximum(rows.bins.max(axis=1), 1),
        num_trees=trees,
        p_nonterminal=make_p_nonterminal(LEVELS, BASE, POWER),
        leaf_prior_cov_inv=Wishart(None, None, jnp.float32(trees / SPREAD**2) / share),
        error_cov_inv=Wishart(degrees, NOISE_RATE * variance, 1 / variance),
        error_scale=jnp.where(weights > 0, weights, 1) ** -0.5,
        missing=weights == 0,
        log_s=jnp.zeros(len(rows.bins)),
        sequential_unroll=1,
        prec_count_num_trees=None,
    )
    return ChainState(state, jnp.full_like(values, rows.offset), jnp.zeros(len(rows.bins)), jnp.float32(1))


@partial(jax.jit, donate_argnums=0)
def advance(
    chain: ChainState, rows: Rows, log_chances: Any, seed: Any, counts: Any
) -> tuple[ChainState, tuple]:
    """The chain after each of `counts` more sweeps in turn: its trees' columns, splits and leaves, line and noise."""
    key, sizes = jax.random.key(seed), rows.basis**2 @ rows.weights

    def sweep(_: Any, chain: ChainState) -> ChainState:
        keys = jax.random.split(jax.random.fold_in(key, chain.state.config.steps_done), 3)
        chain = jax.lax.cond(rows.is_binary, _redraw_latent, lambda same, *_: same, chain, rows, keys[0])
        chain = _redraw_line(chain, rows, sizes, keys[1])
        return chain._replace(state=step(keys[2], chain.state))

    def draw(chain: ChainState, count: Any) -> tuple[ChainState, tuple]:
        chain = jax.lax.fori_loop(0, count, sweep, chain)
        forest, noise = chain.state.forest, chain.state.error_cov_inv.value**-0.5
        leaves = forest.leaf_tree * forest.leaf_unit
        return chain, (forest.var_tree, forest.split_tree, leaves, chain.coefficients, noise)

    state = replace(chain.state, forest=replace(chain.state.forest, log_s=log_chances))
    return jax.lax.scan(draw, chain._replace(state=state), counts)


def _redraw_latent(chain: ChainState, rows: Rows, key: Any) -> ChainState:
    """Albert and Chib's step. bartz's own would read a weight as a row's scale, and so change its link."""
    state, signs = chain.state, 2 * rows.values - 1
    probit = chain.latent - state.resid * state.resid_unit
    share = jax.random.uniform(key, probit.shape) * ndtr(signs * probit)
    error = -signs * ndtri(jnp.clip(share, 1e-30, 1 - 1e-7))
    noise = replace(state.error_cov_inv, value=jnp.ones_like(state.error_cov_inv.value))
    state = replace(state, resid=error / state.resid_unit, error_cov_inv=noise)
    return chain._replace(state=state, latent=probit + error)


def _redraw_line(chain: ChainState, rows: Rows, sizes: Any, key: Any) -> ChainState:
    """The coefficients given the trees, and then their precision. `sizes` are the basis's weighted sums of squares."""
    state, old = chain.state, chain.coefficients
    residuals, sharpness = state.resid * state.resid_unit, state.error_cov_inv.value
    scores, is_used = jax.random.normal(key, (2, len(old) + 1)), jnp.arange(len(old)) < rows.lines
    precisions = sizes * sharpness + chain.precision
    means = sharpness * (rows.basis @ (rows.weights * residuals) + sizes * old) / precisions
    new = jnp.where(is_used, means + scores[0, 1:] / jnp.sqrt(precisions), 0)
    # A sum of squared normals is a chi-squared that compiles far sooner than a gamma's rejection sampler.
    chi_squared = scores[1, 0] ** 2 + is_used @ scores[1, 1:] ** 2
    state = replace(state, resid=(residuals - (new - old) @ rows.basis) / state.resid_unit)
    return ChainState(state, chain.latent, new, chi_squared / (SLOPE_RATE + new @ new))
