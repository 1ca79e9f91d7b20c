"""The sampler's options reach NUTS, and ArviZ data holds what cross-validation and predictive checks need."""

from functools import cache

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import init_to_value
from scipy import stats

import eifkit as ek
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models import GLM, Column, FromDraws, NumPyro, Problem, StudentT
from eifkit.models.bayes.samplers import fit_posterior

ROWS = 50
rng = np.random.default_rng(0)
a, x = np.arange(ROWS) % 2.0, rng.normal(size=ROWS)
y = a + x + rng.normal(size=ROWS)
SLOPES = rng.normal(1, 0.05, 400)
ATE = ek.catalog.ate("a", "y", ["x"])


def two_wells():
    first = numpyro.sample("first", dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), WELLS))
    numpyro.sample("second", dist.Normal(first, 0.1))


WELLS = dist.Normal(np.array([0.0, 50.0]), 1.0)


def test_the_options_of_nuts_take_effect():
    options = {
        "dense_mass": [("first", "second")],
        "init_strategy": init_to_value(values={"first": 50.0, "second": 50.0}),
    }
    posterior = fit_posterior(two_wells, {}, "nuts", 0, draws=1000, chains=1, max_tree_depth=2, **options)
    # Three steps explore so narrow a ridge only under a dense mass matrix.
    assert posterior.statistics["n_steps"].max() == 3 and posterior.diagnostics["effective_sample_size"] > 200
    assert posterior.draws["first"].mean() == pytest.approx(50, abs=0.2)
    with pytest.raises(EifkitError, match="may name each latent site"):
        fit_posterior(two_wells, {}, "nuts", 0, dense_mass=[("third",)])


@pytest.mark.parametrize("model", [GLM, StudentT, lambda **options: NumPyro(two_wells, **options)])
def test_every_model_checks_the_options(model):
    for name, bad in ("dense_mass", "b"), ("max_tree_depth", 0), ("init_strategy", "median"):
        with pytest.raises(EifkitError, match=name):
            model(inference="nuts", **{name: bad})
    with pytest.raises(EifkitError, match="no use for dense_mass"):
        model(inference="laplace", dense_mass=False)


@cache
def result():
    model = FromDraws(
        lambda draw, data: stats.norm(draw["b"] * data["a"] + data["x"]), {"b": SLOPES}, chains=4
    )
    return ek.fit(ATE, pd.DataFrame({"a": a, "x": x, "y": y}), {"y": model}, "posterior")


def test_a_result_and_its_law_keep_chains_and_hold_each_rows_likelihood():
    means = (SLOPES[:, None] * a + x).reshape(4, 100, ROWS)
    law = next(laws[0] for laws in result().laws.values() if laws[0].support is None)
    for data in result().to_arviz(), law.to_arviz(), law.select(slice(5)).to_arviz():
        np.testing.assert_array_equal(data.observed_data["y"], y)
        np.testing.assert_allclose(data.log_likelihood["y"], stats.norm.logpdf(y, means))
        assert stats.kstest(np.ravel(data.posterior_predictive["y"] - means), "norm").pvalue > 0.01
    data = result().to_arviz()
    np.testing.assert_allclose(data.posterior["average treatment effect (plain)"], SLOPES.reshape(4, 100))
    assert set(np.unique(data.posterior_predictive["a"])) == {0, 1}


def test_a_glm_holds_only_the_rows_that_it_was_fitted_to(monkeypatch):
    problem = Problem(Column("y"), (Column("x"),), {"x": x, "y": y}, ROWS)
    law = GLM(inference="laplace", draws=20).prepare(problem).fit(a, 0)
    data = law.to_arviz()
    np.testing.assert_array_equal(data.observed_data["y"], y[1::2])
    np.testing.assert_allclose(np.exp(data.log_likelihood["y"][0]), law.density(y[1::2], {"x": x[1::2]}))
    monkeypatch.setattr("eifkit.models.bayes.arviz_data.MOST_CELLS", 100)
    with pytest.warns(EifkitWarning, match="left out"):
        assert not hasattr(law.to_arviz(), "log_likelihood")
