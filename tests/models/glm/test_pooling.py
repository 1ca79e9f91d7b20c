"""Scales that are learned where the rows are too few for the columns."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from problems import problem_of
from scipy import optimize, stats
from scipy.special import expit, softmax

import eifkit as ek
from eifkit.models import GLM, Column, Mediators, NegativeControl
from eifkit.models.glm import mode, pooling
from eifkit.models.joint.mediators import MediatorsOf

NUMBERS = [f"x{index}" for index in range(12)]
PREDICTORS = ["a", "site", *NUMBERS]
RESPONSES = {
    "real": {},
    "binary": {},
    "score": {},
    "text": {},
    "count": {"family": "poisson"},
    "other": {"link": "probit"},
}


def crowded(rows=120, sites=40, seed=0):
    """Only a and x0 matter."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, len(NUMBERS))), columns=NUMBERS)
    frame = frame.assign(
        a=rng.binomial(1, expit(frame.x0 / 2)), site=[f"s{row % sites}" for row in range(rows)]
    )
    signal = frame.a + frame.x0 / 2
    return frame.assign(
        real=signal + rng.normal(size=rows),
        binary=rng.binomial(1, expit(signal - 0.5)),
        other=rng.binomial(1, expit(-signal)),
        score=np.digitize(signal + rng.normal(size=rows), [-0.5, 0.5, 1.5]),
        text=rng.choice([*"pqr"], rows),
        count=rng.poisson(np.exp(signal / 2)),
    )


def prepare(model, frame, response, predictors=PREDICTORS, needs="law", treatments=("a",)):
    problem = problem_of(frame, response, predictors, needs, discrete=["score"])
    return model.prepare(replace(problem, treatments=treatments)), problem.data


def fit(model, frame, *arguments, **options):
    prepared, data = prepare(model, frame, *arguments, **options)
    return prepared.fit(np.ones(len(frame)), 0), data


def test_the_scale_maximises_the_marginal_likelihood_times_its_power(monkeypatch):
    monkeypatch.setattr(pooling, "SETTLED", 1e-6)
    rng, site = np.random.default_rng(0), np.repeat(np.arange(60), 2)
    y = 0.4 * rng.normal(size=60)[site] + rng.normal(size=120)
    law, data = fit(GLM(), pd.DataFrame({"site": [f"{s:02}" for s in site], "y": y}), "y", ["site"])
    same, contrasts = 1.0 * (site == site[:, None]), np.linalg.svd(np.ones((1, 120)))[2][1:]
    free = 2 + 59 * 2 / pooling.ROWS_PER_SLOPE

    def objective(between, within, power):
        covariance = contrasts @ (between * same + within * np.eye(120)) @ contrasts.T
        return -stats.multivariate_normal(cov=covariance).logpdf(contrasts @ y) - power * np.log(between) / 2

    within = np.exp(optimize.minimize(lambda logs: objective(*np.exp(logs), 1), [-1.0, 0.0]).x[1])
    between = optimize.minimize_scalar(objective, bounds=(0.01, 5), args=(within, free)).x
    kept = between / (between + within / 2)
    assert 0.3 < kept < 0.9
    assert law.scale == pytest.approx(np.sqrt(within), rel=0.005)
    np.testing.assert_allclose(law.mean(data), y.mean() + kept * (same @ y / 2 - y.mean()), atol=0.005)


@pytest.mark.parametrize("response", RESPONSES)
def test_a_pooled_fit_solves_its_equations_and_depends_only_on_its_weights(response):
    frame, model = crowded(), GLM(**RESPONSES[response])
    prepared, data = prepare(model, frame, response)
    weights = np.random.default_rng(1).integers(0, 3, len(frame)).astype(float)
    prepared.fit(np.ones(len(frame)), 0)
    law = prepared.fit(weights, 5)
    np.testing.assert_allclose(law.equations(data[response], data) @ weights + law.penalty(), 0, atol=1e-7)
    np.testing.assert_array_equal(
        law.parameters, prepare(model, frame, response)[0].fit(weights, 0).parameters
    )
    along = prepared.fit_along(weights, 0, np.stack([data[response][::-1], data[response]]))
    np.testing.assert_allclose(along[1].parameters, law.parameters, atol=1e-8)


@pytest.mark.parametrize("response", RESPONSES)
def test_pooling_predicts_new_rows_better(response, monkeypatch):
    frame, model = crowded(1120), GLM(**RESPONSES[response])
    prepared, data = prepare(model, frame, response)

    def loss():
        law = prepared.fit(1.0 * (frame.index < 120), 0)
        return -np.log(law.density(data[response], data))[120:].mean()

    pooled = loss()
    monkeypatch.setattr(pooling, "WIDEST_MODERATE", 0)
    assert pooled < loss() - 0.05


def test_laplace_draws_of_a_pooled_normal_law_have_the_curvature_of_its_equations():
    frame = crowded()
    law, data = fit(GLM(), frame, "real")
    assert law.fit.ridge is not None

    def slope(point):
        moved = law.with_parameters(point)
        return moved.equations(data["real"], data).sum(axis=1) + moved.penalty()

    with jax.enable_x64(True):
        hessian = np.array(jax.jit(jax.jacfwd(slope))(law.parameters))
    sampled, _ = fit(GLM(inference="laplace", draws=20000), frame, "real")
    scores = (sampled.values - law.parameters) @ np.linalg.cholesky(-hessian)
    np.testing.assert_allclose(scores.T @ scores / 20000, np.eye(len(hessian)), atol=4.5 * np.sqrt(2 / 20000))


def test_a_sampler_has_the_learned_prior():
    frame = crowded(60, 30)
    law, data = fit(GLM("a + site"), frame, "real")
    sampled, _ = fit(GLM("a + site", inference="svi"), frame, "real")
    draws = sampled.mean(data)
    assert (np.abs(draws.mean(axis=0) - law.mean(data)) < 0.3 * draws.std(axis=0)).all()


@pytest.mark.parametrize("response", ["real", "binary", "text", "count"])
def test_a_large_sample_gives_maximum_likelihood(response):
    frame = crowded(6000, 10)
    ours, data = fit(GLM(**RESPONSES[response]), frame, response)
    exact, _ = fit(GLM(prior=None, **RESPONSES[response]), frame, response)
    np.testing.assert_allclose(ours.mean(data), exact.mean(data), atol=2e-3)


def test_a_tight_prior_stays_tight():
    law, _ = fit(GLM(prior=0.001), crowded(), "binary")
    assert np.abs(list(law.coefficients.values())[1:]).max() < 1e-4


def test_a_treatment_is_not_shrunk_with_columns_that_do_nothing():
    ratios = []
    for seed in range(20):
        frame = crowded(40, seed=seed).assign(a=np.arange(40) % 2)
        frame["real"] = frame.a + np.random.default_rng(100 + seed).normal(size=40)
        frame = frame.join(frame[NUMBERS].pow(2).add_prefix("square of "))
        predictors = ["a", *frame.filter(regex=r"x\d")]
        fits = [fit(GLM(), frame, "real", predictors, treatments=names)[0] for names in (("a",), ())]
        ratios.append([law.coefficients["a"] for law in fits])
    spared, shrunk = np.mean(ratios, axis=0)
    assert abs(spared - 1) < 3 * 0.4 / np.sqrt(20)
    assert shrunk < 0.8 * spared


@pytest.mark.parametrize(("sites", "size", "tolerance"), [(60, 100, 0.002), (150, 3, 0.05)])
def test_sites_that_confound_keep_their_adjustment(sites, size, tolerance):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(sites), size)
    level = rng.normal(size=sites)[site]
    a = rng.binomial(1, expit(level))
    frame = pd.DataFrame({"site": site.astype(str), "a": a, "y": a + 2 * level + rng.normal(size=len(a))})
    exact = sm.OLS(frame.y, pd.get_dummies(frame[["a", "site"]]).astype(float)).fit().params["a"]
    assert frame.y[a == 1].mean() - frame.y[a == 0].mean() > exact + 1
    assert fit(GLM(), frame, "y", ["a", "site"])[0].coefficients["a"] == pytest.approx(exact, abs=tolerance)


def test_a_response_without_noise_is_not_shrunk():
    frame = crowded().assign(real=lambda frame: frame.x1 - frame.a, share=lambda frame: expit(frame.x1 / 4))
    law, data = fit(GLM(), frame, "real", needs="mean")
    np.testing.assert_allclose(law.mean(data), frame.real, atol=1e-8)
    law, data = fit(GLM(family="bernoulli"), frame, "share", needs="mean")
    np.testing.assert_allclose(law.mean(data), frame.share, atol=0.002)


@pytest.mark.parametrize(("rows", "sites"), [(45, 40), (100, 100)])
def test_more_columns_than_rows_leave_the_noise(rows, sites):
    law, _ = fit(GLM(), crowded(rows, sites), "real")
    assert 0.5 < law.scale < 1.5


def test_many_rows_reach_the_same_scales_from_another_start(monkeypatch):
    monkeypatch.setattr(pooling, "SETTLED", 1e-5)
    law, data = fit(GLM(), crowded(), "binary")
    monkeypatch.setattr(mode, "MANY_ROWS", 100)
    np.testing.assert_allclose(fit(GLM(), crowded(), "binary")[0].mean(data), law.mean(data), atol=1e-4)


def test_a_score_is_not_held_to_an_order_that_is_false():
    rng, zigzag = np.random.default_rng(0), np.array([0, 1, 0, 1, 0, 1])[:, None]
    frame = crowded(4000)
    masses = softmax(zigzag * frame.x0.to_numpy(), axis=0)
    frame["score"] = (masses.cumsum(axis=0) < rng.random(4000)).sum(axis=0)
    errors = []
    for prior in (2.5, None):
        law, data = fit(GLM(prior=prior), frame, "score", NUMBERS[:6])
        errors.append(np.sqrt(np.mean((law.masses(data) - masses) ** 2)))
    assert errors[0] < min(0.02, 1.05 * errors[1])


def joint_fit(model, frame, weights):
    problem = problem_of(frame, "", list(frame))
    return model.prepare_joint({c.name: c for c in problem.predictors}, problem.data).fit(
        weights, 0
    ), problem.data


def test_mediators_are_pooled_and_solve_their_equations():
    frame = crowded(1120).assign(second=lambda frame: frame.real + np.random.default_rng(1).normal(size=1120))
    model = MediatorsOf(Mediators(), (Column("real"), Column("second")), "a", tuple(PREDICTORS[1:]), GLM())
    weights = 1.0 * (frame.index < 80)
    law, data = joint_fit(model, frame, weights)
    np.testing.assert_allclose(law.equations(None, data) @ weights + law.penalty(), 0, atol=1e-7)
    error = law.conditional("real", PREDICTORS).mean(data) - data["a"] - data["x0"] / 2
    exact = prepare(GLM(prior=None), frame, "real")[0].fit(weights, 0)
    assert np.mean(error**2) < np.mean((exact.mean(data) - data["a"] - data["x0"] / 2) ** 2) / 2
    with pytest.raises(ek.EifkitError, match="no joint density"):
        joint_fit(model, frame.assign(second=2 * frame.real + 1), weights)


@pytest.mark.parametrize("outcome", ["real", "binary"])
def test_negative_controls_are_pooled_as_glms_are(outcome):
    frame = crowded(300, 100).assign(w=lambda frame: frame.other ^ (np.arange(300) % 7 == 0))
    model = NegativeControl("a", outcome, PREDICTORS[1:], control_exposure="other", control_outcome="w")
    law, data = joint_fit(model, frame, np.ones(300))
    with jax.enable_x64(True):
        np.testing.assert_allclose(law.equations(None, data).sum(axis=1) + law.penalty(), 0, atol=1e-7)
    alone, _ = fit(GLM(), frame, "a", PREDICTORS[1:], treatments=())
    np.testing.assert_allclose(law.conditional("a", PREDICTORS[1:]).mean(data), alone.mean(data), atol=1e-8)


def test_the_copies_of_resampled_rows_do_not_pass_for_a_response_without_noise():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 100))).add_prefix("x").assign(a=np.arange(60) % 2)
    prepared, _ = prepare(GLM(), frame.assign(y=3 * frame.a + rng.normal(size=60)), "y", list(frame))
    laws = [prepared.fit(1.0 * counts, 0) for counts in rng.multinomial(60, np.full(60, 1 / 60), size=5)]
    # An interpolant would share the treatment's effect among all the columns.
    assert all(law.coefficients["a"] > 2 and law.scale > 0.1 for law in laws)


@pytest.mark.parametrize(("copies", "jitter"), [(10, 0.0), (10, 1e-3), (10, 0.03), (120, 0.0)])
def test_nor_do_rows_that_the_data_repeat(copies, jitter):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 200))).add_prefix("x").assign(a=np.arange(60) % 2)
    predictors, frame = list(frame), frame.assign(y=3 * frame.a + rng.normal(size=60))
    again = frame.iloc[np.arange(copies) % 60]
    law, _ = fit(GLM(), pd.concat([frame, again.assign(y=again.y + jitter)]), "y", predictors)
    # The difference of the arms' means has a standard error of 0.26.
    assert law.coefficients["a"] == pytest.approx(3, abs=0.8)
