"""A posterior that the user brings is used as it is, and what would need a new fit is refused."""

import pickle
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import eifkit as ek
from eifkit import E, Variable
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models import Column, FromDraws, NumPyro, Problem

ROWS = 90
rng = np.random.default_rng(0)
x, site = rng.normal(size=ROWS), np.arange(ROWS) % 3
a = rng.binomial(1, special.expit(x / 2))
y = a + x + 2 * site + rng.normal(size=ROWS)
FRAME = pd.DataFrame({"x": x, "site": np.array(list("pqr"))[site], "a": a, "y": y, "w": 1.0 + site})
ATE = ek.catalog.ate("a", "y", ["x", "site"])


def outcome(x, site, a, obs=None):
    with numpyro.plate("sites", 3):
        effects = numpyro.sample("effects", dist.Normal(0, 5))
    b = numpyro.sample("b", dist.Normal(0, 5).expand([2]))
    effect = numpyro.deterministic("effect", 2 * b[0])
    mean = numpyro.deterministic("mean", effects[site] + effect * a + b[1] * x)
    sigma = numpyro.sample("sigma", dist.HalfNormal(obs.std()))
    with numpyro.plate("rows", len(obs)):
        numpyro.sample("earnings", dist.Normal(mean, sigma), obs=obs)


@cache
def mcmc():
    sampler = MCMC(
        NUTS(outcome),
        num_warmup=150,
        num_samples=200,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    sampler.run(jax.random.key(0), x, site, a, obs=y)
    return sampler


def draws():
    return {name: np.array(values, dtype=float) for name, values in mcmc().get_samples().items()}


def mean_of(draw, data):
    return draw["effects"][data["site"]] + 2 * draw["b"][0] * data["a"] + draw["b"][1] * data["x"]


def law_of(draw, data):
    return stats.norm(mean_of(draw, data), draw["sigma"])


def fit(model, frame=FRAME, method="posterior", **options):
    return ek.fit(ATE, frame, {"y": model}, method, **options)


@cache
def result():
    return fit(NumPyro(outcome, posterior=mcmc()))


def test_the_plain_draws_are_those_of_the_users_own_fit():
    np.testing.assert_allclose(result().plain_draws, 2 * draws()["b"][:, 0], rtol=0, atol=1e-10)
    assert result().variance == "corrected posterior" and result().sampling["r_hat"].iloc[0] < 1.05
    assert any("400 given draws) is not fitted here" in note for note in result().notes)


def test_every_source_gives_the_same_corrected_posterior():
    for model in NumPyro(outcome, posterior=draws()), FromDraws(mean_of, mcmc()):
        np.testing.assert_allclose(fit(pickle.loads(pickle.dumps(model))).draws, result().draws, atol=1e-10)


def test_arviz_data_is_read_chain_by_chain():
    pytest.importorskip("xarray")
    from eifkit.models.bayes.arviz_data import as_arviz

    data = as_arviz({name: np.array(values) for name, values in mcmc().get_samples(True).items()})
    for source in data, data.posterior, data.posterior.map(lambda array: array.transpose(..., "chain")):
        given = NumPyro(outcome, posterior=source).posterior
        assert given.chains == 2
        np.testing.assert_array_equal(given.values["effects"], draws()["effects"])


@pytest.mark.parametrize("make", [partial(NumPyro, outcome), partial(FromDraws, mean_of)])
def test_the_one_step_estimate_is_aipw_at_the_posterior_mean_in_every_fold(make):
    centre = {name: values.mean(axis=0) for name, values in draws().items()}
    residual = y - mean_of(centre, {"x": x, "site": site, "a": a})
    models = {"y": make(posterior=mcmc()), "a": ek.models.Known(0.5)}
    found = ek.fit(ATE, FRAME, models, folds=3, weights="w")
    expected = 2 * centre["b"][0] + np.average((4 * a - 2) * residual, weights=FRAME["w"])
    assert found.estimate == pytest.approx(expected, abs=1e-10)
    assert any("not cross-fitted. The sampling weights apply" in note for note in found.notes)


def test_the_default_model_matches_the_number_of_draws():
    many = {name: np.concatenate([values] * 3) for name, values in draws().items()}
    assert len(fit(FromDraws(mean_of, many)).draws) == 1200


@pytest.mark.parametrize(
    "change",
    [
        {"site": pd.Categorical(FRAME["site"], categories=list("qpr"))},
        {"x": 2 * x},
        {"a": 1 - a},
        {"y": y + 1},
    ],
)
def test_a_frame_that_is_not_the_one_fitted_is_noticed(change):
    with pytest.warns(EifkitWarning, match="not its posterior on these rows"):
        ek.plan(ATE, FRAME.assign(**change), {"y": NumPyro(outcome, posterior=mcmc())})


def test_a_function_that_predicts_nothing_is_noticed():
    with pytest.warns(EifkitWarning, match="worse than their mean"):
        ek.plan(ATE, FRAME, {"y": FromDraws(lambda draw, data: -mean_of(draw, data), mcmc())})


def test_draws_that_nearly_interpolate_are_cautioned_against():
    noise = np.random.default_rng(1).normal(size=(50, ROWS))
    order = np.argsort(x)
    model = FromDraws(lambda draw, data: np.interp(data["x"], x[order], draw["f"][order]), {"f": y + noise})
    with pytest.warns(EifkitWarning, match="effective parameters for each row"):
        fit(model, method="one-step")


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("no draws of the latent sites .'b'", lambda d: {k: v for k, v in d.items() if k != "b"}),
        ("'other'.*no site for", lambda d: d | {"other": d["sigma"]}),
        ("'effects' has the shape", lambda d: d | {"effects": d["effects"][:, :2]}),
        ("chains one after another", lambda d: mcmc().get_samples(True)),
        ("'sigma' lie outside", lambda d: d | {"sigma": -d["sigma"]}),
        ("'b' are not finite", lambda d: d | {"b": np.nan * d["b"]}),
        ("same number of draws", lambda d: d | {"b": d["b"][:10]}),
        ("mcmc.run", lambda d: MCMC(NUTS(outcome), num_warmup=1, num_samples=1)),
        ("list holds none", lambda d: [d]),
    ],
)
def test_draws_that_are_not_the_functions_are_refused(message, change):
    with pytest.raises(EifkitError, match=message):
        fit(NumPyro(outcome, posterior=change(draws())))


@pytest.mark.parametrize(
    ("message", "options"),
    [
        ("cannot be fitted again", {"variance": "bootstrap"}),
        ("cannot be fitted again", {"variance": "sandwich"}),
        ("refits the models", {"stabilise": "regression"}),
        ("subgroups' fits", {"by": "site"}),
        ("Each imputed frame", {"frame": [FRAME, FRAME]}),
    ],
)
def test_what_needs_a_new_fit_is_refused(message, options):
    with pytest.raises(EifkitError, match=message):
        fit(FromDraws(mean_of, mcmc()), method="one-step", **options)


@pytest.mark.filterwarnings("ignore:The arm")
def test_subgroups_can_be_stated_as_estimands():
    X, S, A, Y = Variable("x"), Variable("site", kind="discrete"), Variable("a", levels=(0, 1)), Variable("y")
    mean = E(Y, given=[A, S, X])
    effects = {s: E(mean.at({A: 1}) - mean.at({A: 0}), given=[S]).at({S: s}) for s in "pq"}
    found = ek.fit(effects, FRAME, {"y": FromDraws(mean_of, mcmc())}, "posterior")
    np.testing.assert_allclose(found.plain_draws["q"], result().plain_draws, atol=1e-10)


def test_draws_serve_one_column_and_take_no_settings():
    with pytest.raises(EifkitError, match="would serve both"):
        ek.fit(ATE, FRAME.assign(y=1 - a), FromDraws(lambda draw, data: draw["p"], {"p": [0.4, 0.5]}))
    for name, value in ("inference", "svi"), ("warmup", 10):
        with pytest.raises(EifkitError, match=f"{name}= has no use"):
            NumPyro(outcome, posterior=mcmc(), **{name: value})


def law_from(function, values, column=None, needs="law"):
    problem = Problem(column or Column("y"), (Column("x"),), {"x": x, "y": 1.0 * values}, ROWS, needs)
    return FromDraws(function, {"b": SLOPES}).prepare(problem).fit(np.ones(ROWS), 0)


SLOPES = np.array([0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("make", "values", "column"),
    [
        (lambda eta: stats.t(5, 3 + eta, 2), y, None),
        (lambda eta: stats.poisson(np.exp(eta)), site, None),
        (lambda eta: stats.bernoulli(special.expit(eta)), a, Column("y", (0.0, 1.0))),
    ],
)
def test_a_scipy_distribution_broadcasts_with_draws_before_rows(make, values, column):
    law = law_from(lambda draw, data: make(draw["b"] * data["x"]), values, column)
    for shape in (4,), (3, 4), (2, 1, 4):
        at, value = rng.normal(size=shape), np.array([0.0, 1.0]).reshape(2, 1, 1, 1)
        oracle = make(SLOPES[:, None] * at)
        density = getattr(oracle, "pmf" if hasattr(oracle.dist, "pmf") else "pdf")
        np.testing.assert_allclose(law.mean({"x": at}), oracle.mean(), strict=True)
        np.testing.assert_allclose(law.density(value, {"x": at}), density(value), strict=True)
        np.testing.assert_allclose(law.cdf(value, {"x": at}), oracle.cdf(value), strict=True)
        np.testing.assert_allclose(law.quantile(0.7, {"x": at}), oracle.ppf(0.7))


def test_a_matrix_holds_the_probabilities_of_the_levels():
    def shares(draw, data):
        return special.softmax(draw["b"] * np.outer(data["x"], [0, 1, -1]), axis=1)

    law = law_from(shares, np.array([1, 2, 5])[site], Column("y", (1.0, 2.0, 5.0)))
    expected = [shares({"b": b}, {"x": x}) @ [1, 2, 5] for b in SLOPES]
    np.testing.assert_allclose(law.mean({"x": x}), expected)


@pytest.mark.parametrize(
    ("message", "function", "levels"),
    [
        ("only a mean", lambda draw, data: data["x"], None),
        ("other rows", lambda draw, data: stats.norm(data["x"] - data["x"].mean()), None),
        ("one value for each row", lambda draw, data: stats.norm(x), None),
        ("KeyError: 'c'", lambda draw, data: draw["c"], None),
        ("not a number", lambda draw, data: stats.norm(0, -1), None),
        ("frozen scipy.stats", lambda draw, data: dist.Normal(jnp.zeros(data.rows)), None),
        ("inverse link", lambda draw, data: data["x"], (0.0, 1.0)),
        ("a mean or a probability", lambda draw, data: 0.5, (-1.0, 1.0)),
        ("continuous law", lambda draw, data: stats.norm(), (0.0, 1.0)),
    ],
)
def test_a_function_that_is_no_law_is_refused(message, function, levels):
    with pytest.raises(EifkitError, match=message):
        law_from(function, a, Column("y", levels))


def test_what_given_draws_hide_is_warned_of():
    rng = np.random.default_rng(0)
    site, x = np.arange(400) % 40, rng.normal(size=400)
    a = site % 2
    frame = pd.DataFrame({"site": site, "x": x, "a": a, "ax": a * x, "y": 2 * a + x + rng.normal(size=400)})
    draws = {"effect": rng.normal(2, 0.1, 50)}

    def said(frame, covariates, draws, **options):
        model = ek.models.FromDraws(lambda draw, data: draw["effect"] * data["a"] + data["x"], draws)
        arms = tuple(frame.a.iloc[[1, 0]])
        with warnings.catch_warnings(record=True, action="always") as caught:
            ek.fit(ek.catalog.ate("a", "y", covariates, contrast=arms), frame, {"y": model}, **options)
        return " ".join(str(warning.message) for warning in caught)

    assert said(frame, "x", draws) == ""
    assert "a is the same within each level of site" in said(frame, ["x", "site"], draws)
    assert "ax is zero throughout one arm" in said(frame, ["x", "ax"], draws)
    assert "too few draws" in said(frame, "x", {"effect": draws["effect"][:4]}, method="posterior")
    assert "'drug' as 0, 'placebo' as 1" in said(frame.assign(a=np.where(a, "drug", "placebo")), "x", draws)
