"""Each method of inference against a conjugate posterior, and its diagnostics."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models.bayes.samplers import fit_posterior

rng = np.random.default_rng(0)
X = np.column_stack([np.ones(50), rng.normal(30, 5, 50)])
ARGUMENTS = {"x": X, "y": X @ [1.0, 0.5] + rng.normal(size=50)}
COVARIANCE = np.linalg.inv(X.T @ X + np.eye(2) / 9)
MEAN = COVARIANCE @ X.T @ ARGUMENTS["y"]


def regression(x, y):
    numpyro.sample("y", dist.Normal(x @ numpyro.sample("b", dist.Normal(0, 3).expand([2])), 1), obs=y)


def funnel():
    numpyro.sample("effects", dist.Normal(jnp.zeros(8), numpyro.sample("scale", dist.LogNormal(0, 3))))


@pytest.mark.parametrize("method", ["laplace", "svi", "nuts"])
def test_draws_follow_the_conjugate_posterior(method):
    posterior = fit_posterior(regression, ARGUMENTS, method, 0, draws=4000, chains=2)
    whitened = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (posterior.draws["b"] - MEAN).T)
    np.testing.assert_allclose(whitened.mean(axis=1), 0, atol=0.1)
    np.testing.assert_allclose(np.cov(whitened), np.eye(2), atol=0.12)
    assert posterior.to_arviz().posterior["b"].shape == ((2, 2000, 2) if method == "nuts" else (1, 4000, 2))
    assert np.array_equal(
        fit_posterior(regression, ARGUMENTS, method, 0, draws=4000, chains=2).draws["b"], posterior.draws["b"]
    )


def test_the_mode_is_exact_and_leaves_jax_alone():
    before = jax.config.jax_enable_x64
    np.testing.assert_allclose(
        fit_posterior(regression, ARGUMENTS, "map", 0).draws["b"], MEAN[None], rtol=1e-10
    )
    assert jax.config.jax_enable_x64 == before


def test_the_mode_is_on_the_unconstrained_scale():
    # The density of the log of a Gamma(3, 2) variable peaks at 3 / 2, and its own at 1.
    mode = fit_posterior(lambda: numpyro.sample("rate", dist.Gamma(3, 2)), {}, "map", 0)
    assert mode.draws["rate"] == pytest.approx([1.5])


def test_bad_chains_warn():
    with pytest.warns(EifkitWarning, match="diverged.*R-hat.*effective sample size"):
        posterior = fit_posterior(funnel, {}, "nuts", 0, draws=200, warmup=50, target_accept=0.3)
    assert posterior.diagnostics["divergences"] == posterior.to_arviz().sample_stats["diverging"].sum() > 0


def test_laplace_warns_far_from_normal():
    with pytest.warns(EifkitWarning, match="far from normal"):
        fit_posterior(funnel, {}, "laplace", 0, draws=64)


def test_a_mode_at_infinity_is_an_error():
    def separated():
        slope = numpyro.sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))
        numpyro.sample("y", dist.Bernoulli(logits=slope * jnp.array([-1.0, 1.0])), obs=jnp.array([0, 1]))

    with pytest.raises(EifkitError, match="did not converge"):
        fit_posterior(separated, {}, "map", 0)


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [("mcmc", {}, "must be one of"), ("svi", {"draws": 0}, "1 or more"), ("nuts", {"draws": 50}, "multiple")],
)
def test_bad_settings(method, settings, message):
    with pytest.raises(EifkitError, match=message):
        fit_posterior(regression, ARGUMENTS, method, 0, **settings)


def test_naming_a_model_does_not_import_jax():
    code = (
        "import sys; from eifkit.models import Splines, NumPyro; Splines(); assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
