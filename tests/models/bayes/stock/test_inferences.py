"""Every built-in model under each inference that it offers, and the sandwich of a NumPyro model."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special

import eifkit as ek
from eifkit import models
from eifkit.models import Column, Problem

ROWS = 200
rng = np.random.default_rng(0)
x, z, noise, chance = *rng.uniform(-1, 1, (2, ROWS)), rng.normal(size=ROWS), rng.uniform(size=ROWS)
AT = np.array([-0.5, 0.0, 0.5])
CUTS = np.array([-1.0, 1.0])

#: Each model, a response from it, and its true mean at `AT`.
CASES = {
    models.Splines: (np.sin(2 * x) + noise / 2, np.sin(2 * AT)),
    models.Horseshoe: (2 * x + noise, 2 * AT),
    models.Heteroskedastic: (2 * x + np.exp(x / 2) * noise, 2 * AT),
    models.StudentT: (2 * x + rng.standard_t(5, ROWS), 2 * AT),
    models.NormalMixture: (2 * x + np.where(chance < 0.5, 2, -2) + noise / 2, 2 * AT),
    models.MultivariateNormal: (2 * x + noise, 2 * AT),
    models.Ordinal: (
        1.0 * np.digitize(2 * x + special.logit(chance), CUTS),
        special.expit(2 * AT[:, None] - CUTS).sum(axis=1),
    ),
    models.Hurdle: (
        (chance < special.expit(1 + x)) * rng.gamma(4, np.exp(x) / 4),
        special.expit(1 + AT) * np.exp(AT),
    ),
}
SETTINGS = {
    "laplace": {"draws": 200},
    "svi": {"draws": 200},
    "nuts": {"draws": 200, "chains": 1, "warmup": 100},
}


@pytest.mark.parametrize("model", CASES, ids=lambda model: model.__name__)
def test_every_inference_finds_the_true_mean_with_about_one_spread(model):
    y, truth = CASES[model]
    is_horseshoe = model is models.Horseshoe
    given = {"x": x, "z": z} if is_horseshoe else {"x": x}
    response = Column("y", (0.0, 1.0, 2.0) if model is models.Ordinal else None)
    problem = Problem(response, tuple(map(Column, given)), {**given, "y": y}, ROWS)

    def means(inference, **settings):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "NUTS may not have explored")
            law = model(inference=inference, **settings).prepare(problem).fit(np.ones(ROWS), 0)
        return law.mean({"x": AT, "z": 0.0})

    draws = {
        name: means(name, **SETTINGS[name]) for name in SETTINGS if not (is_horseshoe and name == "laplace")
    }
    centre, spread = draws["nuts"].mean(axis=0), draws["nuts"].std(axis=0)
    assert np.all(np.abs(centre - truth) < 3.5 * spread) and np.all(spread < 3 * y.std() / np.sqrt(ROWS))
    for values in draws.values():
        assert np.all(np.abs(values.mean(axis=0) - centre) < 0.75 * spread)
        np.testing.assert_allclose(values.std(axis=0), spread, rtol=0.35)
    if not is_horseshoe:
        assert np.all(np.abs(means("map") - centre) < 0.75 * spread)


def test_the_sandwich_of_a_numpyro_model_agrees_with_a_bootstrap():
    def counts(x, a, y=None):
        b = numpyro.sample("b", dist.Normal(0, 3).expand([3]))
        numpyro.sample("y", dist.Poisson(jnp.exp(b[0] + b[1] * a + b[2] * x)), obs=y)

    # The counts are overdispersed, so the model's own curvature would give about half the standard error.
    rng = np.random.default_rng(1)
    a = rng.binomial(1, special.expit(x))
    frame = pd.DataFrame(
        {"x": x, "a": a, "y": rng.poisson(np.exp(1.5 + a / 2 + x) * rng.gamma(2, 0.5, ROWS))}
    )
    arguments = ek.catalog.ate("a", "y", ["x"]), frame, {"y": models.NumPyro(counts, "map")}, "plug-in"
    sandwich, bootstrap = (
        ek.fit(*arguments, variance="sandwich"),
        ek.fit(*arguments, variance="bootstrap", resamples=200),
    )
    # The deviation of 200 resamples has a relative error of 5%.
    assert sandwich.std_error == pytest.approx(bootstrap.std_error, rel=0.15)
