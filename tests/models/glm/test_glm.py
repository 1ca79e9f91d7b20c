from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro.infer.util import log_density
from problems import problem_of, study
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models import GLM, Column, Problem
from eifkit.models.bayes.stock import programs
from eifkit.models.glm import mode
from eifkit.models.glm.families import Bernoulli

FRAME, PREDICTORS = study(), ["x", "z", "a", "g"]
X = sm.add_constant(pd.get_dummies(FRAME[PREDICTORS], drop_first=True).to_numpy(float))
WEIGHTS = np.random.default_rng(1).integers(0, 3, len(FRAME)).astype(float)
FAMILIES = {
    "normal": ("real", {}, sm.OLS),
    "lognormal": ("positive", {"family": "lognormal"}, lambda y, x: sm.OLS(np.log(y), x)),
    "logit": ("binary", {}, sm.Logit),
    "probit": ("binary", {"link": "probit"}, sm.Probit),
    "categorical": ("grade", {}, sm.MNLogit),
    "poisson": ("count", {"family": "poisson"}, sm.Poisson),
}


def fit(model, response, frame=FRAME, predictors=PREDICTORS, weights=None, needs="law", values=None):
    problem = problem_of(frame, response, predictors, needs, discrete=["grade"])
    weights = np.ones(len(frame)) if weights is None else weights
    return model.prepare(problem).fit(weights, 0, values), {name: problem.data[name] for name in predictors}


def means(*arguments, **options):
    law, given = fit(*arguments, **options)
    return law.mean(given)


def coefficients(law):
    return np.array(list(law.coefficients.values()))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("is_large", [False, True])
def test_maximum_likelihood_equals_statsmodels(family, is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(mode, "MANY_ROWS", 200)
    response, options, oracle = FAMILIES[family]
    law, _ = fit(GLM(prior=None, **options), response, weights=WEIGHTS)
    rows = np.repeat(np.arange(len(X)), WEIGHTS.astype(int))
    theirs = oracle(FRAME[response].to_numpy()[rows], X[rows])
    theirs = theirs.fit() if "normal" in family else theirs.fit(disp=0, tol=1e-12)
    np.testing.assert_allclose(coefficients(law), theirs.params.T.ravel(), atol=1e-9)
    if "normal" in family:
        assert law.scale == pytest.approx(np.sqrt(theirs.ssr / len(rows)))
        return
    sampled, _ = fit(GLM(prior=None, inference="laplace", draws=20000, **options), response, weights=WEIGHTS)
    np.testing.assert_allclose(coefficients(sampled).std(axis=1), theirs.bse.T.ravel(), rtol=4 / 200)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_mode_and_curvature_are_those_of_the_numpyro_model(family):
    response, options, _ = FAMILIES[family]
    law, _ = fit(GLM(prior=0.2, **options), response, weights=WEIGHTS)
    target = np.atleast_2d(law.fit.family.encode(FRAME[response].to_numpy(float)))
    design, likelihood = law.fit.design.matrix.T, family.removeprefix("log") if "normal" in family else family
    is_slope = np.arange(6 * len(target)) % 6 > 0
    whitening = 0.2 * np.linalg.cholesky(law.fit.penalty[np.ix_(is_slope, is_slope)]).T
    model = partial(
        programs.glm, design, target, WEIGHTS, likelihood, 0.2, None, True, np.linalg.inv(whitening)
    )

    def density(point):
        linear = point[: 6 * len(target)].reshape(-1, 6)
        slopes = (whitening @ linear[:, 1:].ravel()).reshape(-1, 5)
        sites = {"intercept": linear[:, :1], "slopes": slopes, "log_scale": point[-1]}
        return log_density(model, (), {}, sites)[0]

    with jax.enable_x64(True):
        both = jax.jit(jax.jacfwd(lambda point: (jax.grad(density)(point),) * 2, has_aux=True))
        hessian, slope = map(np.array, both(law.parameters))
    np.testing.assert_allclose(slope, 0, atol=1e-7)
    sampled, _ = fit(GLM(prior=0.2, inference="laplace", draws=40000, **options), response, weights=WEIGHTS)
    scores = (sampled.values - law.parameters) @ np.linalg.cholesky(-hessian)
    np.testing.assert_allclose(scores.T @ scores / 40000, np.eye(len(slope)), atol=4 * np.sqrt(2 / 40000))


@pytest.mark.parametrize(
    ("response", "formula", "prior", "inference"),
    [("binary", None, 2.5, "nuts"), ("real", "x + I(2 * x) + a", None, "nuts"), ("grade", "x", 2.5, "svi")],
)
def test_laplace_agrees_with_sampling(response, formula, prior, inference):
    chains = {"chains": 2, "warmup": 200} if inference == "nuts" else {}
    sampled, given = fit(GLM(formula, None, prior, inference, draws=1600, **chains), response)
    laplace, _ = fit(GLM(formula, None, prior, "laplace", draws=2000), response)
    ours, theirs = laplace.mean(given), sampled.mean(given)
    assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.25 * theirs.std(axis=0)).all()
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.15)
    assert not jax.config.jax_enable_x64
    if inference == "nuts":
        assert sampled.diagnostics["r_hat"] < 1.02
        assert sampled.to_arviz().posterior["coefficient[x]"].shape == (2, 800)
        assert sampled.select(slice(10)).to_arviz().posterior["coefficient[x]"].shape == (1, 10)


def test_laplace_warns_where_the_posterior_is_one_sided():
    frame = FRAME.assign(binary=FRAME.binary * FRAME.a)
    with pytest.warns(EifkitWarning, match="far from normal"):
        fit(GLM("a", inference="laplace", prior=20), "binary", frame)


def test_laws_are_those_of_scipy():
    values = np.array([-1.0, 0.0, 1.0, 2.5, 9.0])[:, None]
    for family in ("normal", "lognormal", "poisson"):
        law, given = fit(GLM(**FAMILIES[family][1]), FAMILIES[family][0])
        eta = X @ coefficients(law)
        if family == "poisson":
            theirs = stats.poisson(np.exp(eta))
        else:
            theirs = (
                stats.norm(eta, law.scale) if family == "normal" else stats.lognorm(law.scale, 0, np.exp(eta))
            )
        density = theirs.pmf if family == "poisson" else theirs.pdf
        np.testing.assert_allclose(law.density(values, given), density(values), atol=1e-12)
        np.testing.assert_allclose(law.cdf(values, given), theirs.cdf(values), atol=1e-12)
        np.testing.assert_allclose(law.mean(given), theirs.mean())


@pytest.mark.parametrize("rate", [0.01, 3, 8.9, 9.1, 40, 1e6])
def test_poisson_nodes_are_counts_with_the_right_moments(rate):
    law, _ = fit(GLM(family="poisson"), "count", predictors=[])
    points, weights = law.with_parameters(np.log([rate])).nodes({}, 8)
    assert len(points) < 50
    assert (points % 1 == 0).all()
    assert ((points - rate) ** 2 * weights).sum() == pytest.approx(rate, rel=1e-7)


def test_fractions_are_a_quasi_likelihood():
    values = stats.norm.cdf(FRAME.real.to_numpy(), 10, 4)
    ours = means(GLM(family="bernoulli", prior=None), "nested", needs="mean", values=values)
    np.testing.assert_allclose(ours, sm.GLM(values, X, sm.families.Binomial()).fit(tol=1e-13).mu, atol=1e-10)
    with pytest.raises(EifkitError, match="values from 0 to 1"):
        fit(GLM(family="bernoulli"), "nested", needs="mean", values=values + 0.5)


@pytest.mark.parametrize("response", ["real", "binary", "grade"])
@pytest.mark.parametrize("prior", [None, 2.5, 1e9])
def test_awkward_columns_give_the_clean_result(response, prior):
    model, clean = GLM(prior=prior), means(GLM(prior=prior), response)
    frame = FRAME.assign(x=FRAME.x * 1e9, z=FRAME.z + 1e9, tenth=0.1, zero=0, twin=3 * FRAME.x + FRAME.a)
    np.testing.assert_allclose(
        means(model, response, frame, [*PREDICTORS, "tenth", "zero"]), clean, atol=1e-6
    )
    # A repeated column shares its prior with its twin, and counts towards the pooling of a score's departures.
    tolerance = 1e-6
    if prior == 2.5:
        tolerance = 0.02 if response == "grade" else 2e-3
    np.testing.assert_allclose(means(model, response, frame, [*PREDICTORS, "twin"]), clean, atol=tolerance)


@pytest.mark.parametrize("response", ["real", "binary"])
def test_a_cubic_in_years_is_not_taken_for_collinearity(response):
    frame = FRAME.assign(z=2000 + 5 * FRAME.z)
    raw = means(GLM("z + I(z**2) + I(z**3)", prior=None), response, frame)
    np.testing.assert_allclose(raw, means(GLM("poly(z, 3)", prior=None), response, frame), atol=1e-6)


@pytest.mark.parametrize("prior", [None, 2.5])
@pytest.mark.parametrize("inference", ["map", "laplace", "nuts"])
@pytest.mark.parametrize("formula", [None, "x + I(2 * x) + a"])
@pytest.mark.parametrize("values", [0 * FRAME.x, 0 * FRAME.x + 0.1, 3 * FRAME.x - FRAME.a + 7])
def test_an_exact_response_has_a_mean_and_no_density(prior, inference, formula, values):
    model, frame = GLM(formula, prior=prior, inference=inference), FRAME.assign(real=values)
    law, given = fit(model, "real", frame, needs="mean", weights=WEIGHTS)
    np.testing.assert_allclose(law.mean(given) - values.to_numpy(), 0, atol=1e-9)
    np.testing.assert_allclose(law.collapse().equations(values.to_numpy(), given), 0, atol=1e-8)
    with pytest.raises(EifkitError, match="real is constant or an exact function"):
        fit(model, "real", frame)


@pytest.mark.parametrize("noise", [1e-4, 1e-8, 3e-10, 1e-11])
def test_a_nearly_exact_response_converges(noise):
    values = FRAME.x.to_numpy() + noise * np.random.default_rng(3).normal(size=len(FRAME))
    np.testing.assert_allclose(
        means(GLM(), "nested", needs="mean", values=values), FRAME.x, atol=noise + 1e-10
    )


def test_a_prediction_that_the_rows_leave_open_is_not_silent():
    frame, predictors = FRAME.assign(copy=1 - FRAME.a), ["x", "a", "copy"]
    law, given = fit(GLM(prior=None), "real", frame, predictors)
    with pytest.raises(EifkitError, match="a, copy are collinear"):
        law.mean({**given, "a": np.ones(1)})
    law, given = fit(GLM(), "real", frame, predictors)
    with pytest.warns(EifkitWarning, match="a, copy are collinear.*rest on the prior"):
        law.mean({**given, "a": np.ones(1)})


def test_a_level_may_miss_the_training_rows():
    kept = (FRAME.g != "west").to_numpy()
    assert np.isfinite(means(GLM(), "real", weights=1.0 * kept)).all()
    law, given = fit(GLM(prior=None), "real", weights=1.0 * kept)
    clean = means(GLM(prior=None), "real", FRAME[kept])
    np.testing.assert_allclose(law.mean({name: values[kept] for name, values in given.items()}), clean)
    with pytest.raises(EifkitError, match=r"g\[west\] is constant"):
        law.mean(given)


@pytest.mark.parametrize(("response", "level"), [("binary", 0), ("binary", 1), ("grade", 0), ("grade", 4)])
def test_a_level_of_the_response_may_miss_the_training_rows(response, level):
    weights = 1.0 * (FRAME[response] != level).to_numpy()
    law, given = fit(GLM(), response, weights=weights)
    assert 0 < law.density(float(level), given).mean() < 0.005
    with pytest.raises(EifkitError, match=f"no solution for {response}"):
        fit(GLM(prior=None), response, weights=weights)


@pytest.mark.parametrize("family", ["logit", "probit", "categorical", "poisson"])
@pytest.mark.parametrize("is_complete", [False, True])
def test_separation_is_refused_without_a_prior(family, is_complete):
    response, options, _ = FAMILIES[family]
    values = 1 * (FRAME.a == 0) if is_complete else FRAME[response].where(FRAME.g != "west", 0)
    frame = FRAME.assign(**{response: values})
    with pytest.raises(EifkitError, match=f"no solution for {response}.*prior=2.5"):
        fit(GLM(prior=None, **options), response, frame)
    assert np.isfinite(means(GLM(**options), response, frame)).all()


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_near_separation_has_a_maximum(link):
    frame = FRAME.sort_values("x").assign(binary=[0] * 199 + [1, 0] + [1] * 199)
    law, given = fit(GLM("x", prior=None, link=link), "binary", frame)
    assert law.coefficients["x"] > 30
    np.testing.assert_allclose(law.equations(frame.binary.to_numpy(float), given).sum(axis=1), 0, atol=1e-9)


def test_a_fit_that_stops_short_is_refused(monkeypatch):
    monkeypatch.setattr("eifkit.models.newton.ITERATIONS", 2)
    monkeypatch.setattr("eifkit.models.glm.near_modes.MOST_STEPS", 2)
    with pytest.raises(EifkitError, match=r"fit of binary .* did not converge"):
        fit(GLM(), "binary")


def test_a_response_with_one_level_is_certain():
    law, given = fit(GLM(), "grade", FRAME.assign(grade=4))
    assert (law.mean(given), law.density(4.0, given)) == (4, 1)


@pytest.mark.parametrize(
    ("options", "response", "message"),
    [
        ({"family": "gamma"}, "real", "family must be one of"),
        ({"prior": 0}, "real", "prior must be a positive number"),
        ({"inference": "mcmc"}, "real", "inference must be one of"),
        ({"formula": ["x"]}, "real", "A formula is text"),
        ({"draws": 10}, "real", "no use for draws"),
        ({"inference": "laplace", "chains": 2}, "real", "no use for chains"),
        ({"family": "poisson", "link": "probit"}, "count", '"bernoulli" only'),
        ({"link": "probit"}, "real", "takes the values"),
        ({"family": "bernoulli"}, "grade", "has 3 levels"),
        ({"family": "lognormal"}, "count", "takes positive values"),
        ({"family": "poisson"}, "positive", "takes counts"),
        ({"family": "categorical"}, "real", "not discrete"),
        ({"family": "normal"}, "binary", "probabilities are needed"),
        ({"family": "poisson"}, "g", "holds text"),
    ],
)
def test_refusals(options, response, message):
    with pytest.raises(EifkitError, match=message):
        fit(GLM(**options), response, predictors=["x"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("prior", [None, 2.5])
@pytest.mark.parametrize("formula", ["x + a", "x + I(2 * x) + I(0 * x + 3)"])
def test_a_design_too_large_to_store_gives_the_same_fit(family, prior, formula, monkeypatch):
    response, options, _ = FAMILIES[family]
    model, fold = GLM(formula, prior=prior, **options), 1.0 * (np.arange(len(FRAME)) % 5 > 0)
    stored = means(model, response, weights=fold)
    monkeypatch.setattr("eifkit.models.design.matrices.MOST_STORED", 0)
    monkeypatch.setattr(mode, "MANY_ROWS", 200)
    np.testing.assert_allclose(means(model, response, weights=fold), stored, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("outlier", [0.0, 1e3, 1e7])
def test_a_gram_matrix_shared_between_folds_loses_nothing_to_a_left_out_row(outlier):
    rng = np.random.default_rng(0)
    x, fold = rng.normal(size=500), 1.0 * (np.arange(500) % 5 > 0)
    y = x + rng.normal(size=500)
    x[0] += outlier
    problem = Problem(Column("y"), (Column("x"),), {"x": x, "y": y}, 500, "mean")
    law = GLM(prior=None).prepare(problem).fit(fold, 0)
    np.testing.assert_allclose(coefficients(law)[::-1], np.polyfit(x[fold > 0], y[fold > 0], 1), atol=1e-9)


def test_points_changed_in_place_are_predicted_afresh():
    law, given = fit(GLM("x"), "real")
    points = {"x": np.array(given["x"], dtype=float)}
    before = law.mean(points)
    points["x"] += 1
    np.testing.assert_allclose(law.mean(points) - before, law.coefficients["x"])


@pytest.mark.parametrize("prior", [None, 2.5])
def test_a_series_of_fits_gives_what_each_would_alone(prior):
    problem = problem_of(FRAME, "real", PREDICTORS, "mean")
    problem = replace(problem, response=Column("below"))
    prepared, values = GLM(family="bernoulli", prior=prior).prepare(problem), FRAME["real"].to_numpy()
    responses = 1.0 * (values <= np.quantile(values, [0.2, 0.25, 0.8, 0.3])[:, None])
    for law, response in zip(prepared.fit_along(WEIGHTS, 0, responses), responses, strict=True):
        np.testing.assert_allclose(law.parameters, prepared.fit(WEIGHTS, 0, response).parameters, atol=1e-9)
    separated = np.stack([responses[0], FRAME["x"] > 0, responses[0]])
    if prior is None:
        with pytest.raises(EifkitError, match="separate its values"):
            prepared.fit_along(WEIGHTS, 0, separated)
    else:
        first, _, last = prepared.fit_along(WEIGHTS, 0, separated)
        np.testing.assert_allclose(last.parameters, first.parameters, atol=1e-9)


def test_a_small_fit_holds_blas_to_one_thread_and_restores_it(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    seen, score = [], Bernoulli.score
    monkeypatch.setattr(Bernoulli, "score", lambda *given: seen.append(threads()) or score(*given))
    with threadpool_limits(2, user_api="blas"):
        fit(GLM(), "binary")
        assert threads() == {2}
    assert set().union(*seen) == {1}
