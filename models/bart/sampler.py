"""Run bartz's sampler, so that one compilation serves every fit of an analysis.

The arrays are padded to round sizes, the chains advance by a count that is traced, and a binary response is a
continuous one whose latent values are drawn here. So folds, resamples, outcomes and propensities share their code.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from bartz.mcmcstep import State, Wishart, init, make_p_nonterminal, step
from jax.scipy.special import ndtr, ndtri

#: Chipman, George and McCulloch's prior: a node at depth d splits with probability BASE / (1 + d) ** POWER.
BASE, POWER, LEVELS = 0.95, 2.0, 6
#: Their prior on the noise: with 3 degrees of freedom, its variance is below the response's with probability 0.9.
NOISE_DEGREES, NOISE_RATE = 3.0, 0.584
ROW_BLOCK, COLUMN_BLOCK = 128, 32
#: The log of the relative chance of splitting on a column of padding.
NEVER = -30.0


@dataclass(frozen=True)
class Target:
    """What a forest is fitted to. A continuous response is centred and scaled."""

    #: Of shape (columns, rows). A split at s sends a row to the right if its bin is at least s.
    bins: np.ndarray
    #: Each column's relative chance of being split on.
    chances: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    #: For a binary response the prior mean of its probit, and otherwise None.
    offset: float | None
    #: The prior standard deviation of the sum of the trees.
    spread: float
    #: The rows to make room for, which are the same in every fold.
    room: int


@dataclass(frozen=True)
class Trace:
    """Trees as heaps, of shape (draws, trees, nodes), with the chains one after another. A leaf has the split 0."""

    columns: np.ndarray
    splits: np.ndarray
    leaves: np.ndarray
    noise: np.ndarray


def sample(target: Target, trees: int, chains: int, warmup: int, draws: int, thin: int, seed: int) -> Trace:
    """`draws` from each chain."""
    kept = []
    # bartz works in float32, and its integers must stay narrow.
    with jax.enable_x64(False):
        arrays = _padded(target)
        signs, is_binary = (
            jnp.asarray(np.where(arrays["values"] > 0, 1, -1), "float32"),
            target.offset is not None,
        )
        for entropy in np.random.SeedSequence(seed).generate_state(chains):
            key = jax.random.key(int(entropy) >> 1)
            state = _start(trees, **arrays)
            latent = np.full(len(signs), target.offset or 0.0, np.float32)
            for count in [warmup + thin, *[thin] * (draws - 1)]:
                state, latent, draw = _advance(state, latent, signs, is_binary, key, count)
                kept.append([np.array(part) for part in draw])
    return Trace(*map(np.stack, zip(*kept, strict=True)))


def _padded(target: Target) -> dict[str, np.ndarray]:
    columns, rows = target.bins.shape
    more_columns = (0, -columns % COLUMN_BLOCK if columns else COLUMN_BLOCK)
    more_rows = (0, target.room + -target.room % ROW_BLOCK - rows)
    bins = np.pad(target.bins, [more_columns, more_rows])
    is_binary = target.offset is not None
    variance = 1.0 if is_binary else np.average(target.values**2, weights=target.weights) or 1.0
    numbers = {
        "log_chances": np.pad(np.log(target.chances), more_columns, constant_values=NEVER),
        "values": np.pad(target.values, more_rows),
        "weights": np.pad(target.weights, more_rows),
        "is_continuous": not is_binary,
        "spread": target.spread,
        "variance": variance,
        # bartz counts each row once towards the noise's degrees of freedom, whatever its weight.
        "degrees": NOISE_DEGREES + target.weights.sum() - rows,
    }
    return {"bins": bins} | {name: np.asarray(value, np.float32) for name, value in numbers.items()}


@partial(jax.jit, static_argnums=0)
def _start(
    trees: int,
    bins: Any,
    log_chances: Any,
    values: Any,
    weights: Any,
    is_continuous: Any,
    spread: Any,
    variance: Any,
    degrees: Any,
) -> State:
    return init(
        X=bins,
        y=values * is_continuous,
        offset=jnp.float32(0),
        max_split=jnp.maximum(bins.max(axis=1), 1),
        num_trees=trees,
        p_nonterminal=make_p_nonterminal(LEVELS, BASE, POWER),
        leaf_prior_cov_inv=Wishart(None, None, trees / spread**2),
        error_cov_inv=Wishart(degrees, NOISE_RATE * variance, 1 / variance),
        error_scale=jnp.where(weights > 0, weights, 1) ** -0.5,
        missing=weights == 0,
        log_s=log_chances,
        sequential_unroll=1,
        prec_count_num_trees=None,
    )


@partial(jax.jit, donate_argnums=0)
def _advance(state: State, latent: Any, signs: Any, is_binary: Any, key: Any, count: Any) -> tuple[Any, ...]:
    def sweep(_: Any, carried: tuple[State, Any]) -> tuple[State, Any]:
        state, latent = carried
        for_latent, for_trees = jax.random.split(jax.random.fold_in(key, state.config.steps_done))
        state, latent = jax.lax.cond(
            is_binary, _redraw_latent, lambda *given: given[:2], state, latent, signs, for_latent
        )
        return step(for_trees, state), latent

    state, latent = jax.lax.fori_loop(0, count, sweep, (state, latent))
    forest, noise = state.forest, state.error_cov_inv.value**-0.5
    return state, latent, (forest.var_tree, forest.split_tree, forest.leaf_tree * forest.leaf_unit, noise)


def _redraw_latent(state: Any, latent: Any, signs: Any, key: Any) -> tuple[State, Any]:
    """Albert and Chib's step. bartz's own would read a weight as a row's scale, and so change its link."""
    probit = latent - state.resid * state.resid_unit
    share = jax.random.uniform(key, latent.shape) * ndtr(signs * probit)
    error = -signs * ndtri(jnp.clip(share, 1e-30, 1 - 1e-7))
    noise = replace(state.error_cov_inv, value=jnp.ones_like(state.error_cov_inv.value))
    return replace(state, resid=error / state.resid_unit, error_cov_inv=noise), probit + error
