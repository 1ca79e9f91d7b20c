"""Functions as their authors write them: named arguments, matrices, networks, processes and mixtures."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.hsgp.approximation import hsgp_squared_exponential
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

from eifkit.errors import EifkitError
from eifkit.models import Column, NumPyro, Problem

ROWS = 40
rng = np.random.default_rng(0)
x, z = rng.uniform(-1, 1, (2, ROWS))
Y = x - 2 * z + rng.normal(size=ROWS)
DESIGN, AT = np.column_stack([x, z]), {"x": np.array([0.3, -0.5]), "z": np.array([1.0, 0.2])}
RIDGE = np.column_stack(list(AT.values())) @ np.linalg.solve(DESIGN.T @ DESIGN + np.eye(2), DESIGN.T @ Y)


def fit(model, y=Y, **options):
    problem = Problem(Column("pay"), (Column("x"), Column("z")), {"x": x, "z": z, "pay": y}, ROWS)
    return NumPyro(model, "map", **options).prepare(problem).fit(np.ones(ROWS), 0)


def regress(X, obs=None, scale=1.0):
    sample("obs", dist.Normal(X @ sample("b", dist.Normal(0, scale).expand([2]).to_event())), obs=obs)


def by_name(z, pay, x, scale):
    regress(jnp.stack([x, z], 1).reshape(len(pay), 2), pay, scale)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        (partial(by_name, scale=1.0), None),
        (handlers.reparam(regress, {"b": LocScaleReparam(0)}), {"X": ["x", "z"]}),
        (lambda x, y=None: regress(jnp.stack([x["x"], x["z"]], 1), y), None),
        (lambda u, z, t=None, o=None: regress(jnp.stack([u, z], 1), o), {"u": "x", "o": "pay"}),
    ],
)
def test_every_way_to_take_the_columns_gives_the_conjugate_mean(model, columns):
    np.testing.assert_allclose(fit(model, columns=columns).mean(AT), RIDGE)


@pytest.mark.parametrize(
    ("message", "model", "columns"),
    [
        ("If it is a matrix", regress, None),
        ("not an argument", regress, {"W": "x"}),
        ("the column 'w'", regress, {"X": ["x", "w"]}),
        ("the column 'pay'", regress, {"X": ["x", "pay"]}),
        ("columns= maps", regress, {"X": {"x", "z"}}),
        ("columns= maps", regress, ["x", "z"]),
        ("partial.model, scale=", by_name, None),
        ("known to take the response", lambda x, z, u=None, v=None: None, {"x": "x"}),
    ],
)
def test_an_argument_without_a_meaning_is_refused(message, model, columns):
    with pytest.raises(EifkitError, match=message):
        fit(model, columns=columns)


def test_a_hilbert_space_process_is_near_the_exact_one():
    def model(x, y=None):
        sample("y", dist.Normal(hsgp_squared_exponential(x, alpha=1.0, length=0.5, ell=4.0, m=30)), obs=y)

    def kernel(u):
        return np.exp(-((u[:, None] - x) ** 2) / (2 * 0.5**2))

    exact = kernel(AT["x"]) @ np.linalg.solve(kernel(x) + np.eye(ROWS), Y)
    np.testing.assert_allclose(fit(model).mean(AT), exact, atol=1e-5)


def test_a_random_flax_layer_is_a_ridge_regression():
    linen, nnx = pytest.importorskip("flax.linen"), pytest.importorskip("flax.nnx")
    from numpyro.contrib.module import random_flax_module, random_nnx_module

    def by_linen(X, y=None, prior=None, use_bias=False):
        layer = linen.Dense(1, use_bias=use_bias)
        net = random_flax_module("net", layer, prior or dist.Normal(), input_shape=(2,))
        sample("y", dist.Normal(net(X)[:, 0]), obs=y)

    layer = nnx.Linear(2, 1, use_bias=False, rngs=nnx.Rngs(0))

    def by_nnx(X, y=None):
        sample("y", dist.Normal(random_nnx_module("net", layer, dist.Normal())(X)[:, 0]), obs=y)

    for model in by_linen, by_nnx:
        np.testing.assert_allclose(fit(model, columns={"X": ["x", "z"]}).mean(AT), RIDGE)
    with pytest.raises(EifkitError, match=r"bias.* have no prior"):
        fit(partial(by_linen, prior={"kernel": dist.Normal()}, use_bias=True), columns={"X": ["x", "z"]})


def test_an_enumerated_mixture_is_the_mixture_written_out():
    def parameters(x):
        shift = deterministic("shift", 2 * sample("half", dist.LogNormal()))
        return sample("b", dist.Normal()) * x, jnp.array([-1.0, 1.0]) * shift

    def enumerated(x, y=None):
        logits, means = parameters(x)
        with plate("rows", len(x)):
            group = sample("group", dist.Bernoulli(logits=logits), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(deterministic("mean", means[group]), 1 + group), obs=y)

    def written_out(x, y=None):
        logits, means = parameters(x)
        shares = dist.Categorical(logits=jnp.stack([0 * logits, logits], 1))
        sample("y", dist.MixtureSameFamily(shares, dist.Normal(means, jnp.array([1.0, 2.0]))), obs=y)

    y = Y + np.where(x > 0, 3, -3)
    law, (points, weights) = fit(enumerated, y), fit(written_out, y).nodes(AT, 8)
    np.testing.assert_allclose(law.nodes(AT, 8), (points, weights), rtol=1e-6)
    b, shift = law.posterior.draws["b"], 2 * law.posterior.draws["half"]
    share = 1 / (1 + np.exp(-b * AT["x"]))
    np.testing.assert_allclose(law.mean(AT), (2 * share - 1) * shift)
    expected = share * stats.norm.cdf(1, shift, 2) + (1 - share) * stats.norm.cdf(1, -shift)
    np.testing.assert_allclose(law.cdf(1.0, AT), expected)


def test_an_enumerated_count_is_a_zero_inflated_poisson():
    def model(x, y=None):
        share, rate = sample("share", dist.Beta(1, 1)), sample("rate", dist.LogNormal())
        with plate("rows", len(x)):
            sample("y", dist.Poisson(1e-12 + rate * sample("active", dist.Bernoulli(share))), obs=y)

    law = fit(model, np.where(x > 0, np.round(np.abs(3 * Y)), 0))
    share, rate = (law.posterior.draws[name].item() for name in ("share", "rate"))
    np.testing.assert_allclose(law.mean(AT), share * rate)
    np.testing.assert_allclose(law.cdf(2.0, AT), 1 - share + share * stats.poisson.cdf(2, rate))
