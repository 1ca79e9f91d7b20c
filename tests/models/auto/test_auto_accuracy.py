"""Auto recovers known functions and laws, measured at new points."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from problems import problem_of
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import eifkit as ek
from eifkit.errors import EifkitWarning
from eifkit.models import Auto, Column

NAMES = ["u", "v", "w", "z", "a"]


def covariates(rows, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(rows, 4)), columns=NAMES[:4]).assign(a=rng.binomial(1, 0.4, rows))


def noise(rows):
    return np.random.default_rng(7).normal(size=rows)


#: New points keep within the range of the training rows, beyond which nothing is promised.
NEW = covariates(1000, seed=1).clip(-2.5, 2.5)
AT_NEW = {name: NEW[name].to_numpy(float) for name in NAMES}


def problem(frame, values, needs="mean", **fields):
    made = problem_of(frame.assign(y=values), "y", list(frame), needs)
    return replace(made, **{"treatments": ("a",), **fields})


def fit(frame, values, needs="mean", model=None, weights=None, **fields):
    weights = np.ones(len(frame)) if weights is None else weights
    return (model or Auto()).prepare(problem(frame, values, needs, **fields)).fit(weights, 0)


def rmse(found, truth):
    return float(np.sqrt(np.mean((found - truth) ** 2)))


#: Each function, and the member that suits it.
SHAPES = {
    "additive": (lambda d: 2 * np.sin(2 * d.u) + np.abs(d.v) + d.a * d.w, None),
    "product": (lambda d: 2 * d.u * d.v + 3 * (d.w > 0.4) * (d.z < 0) + d.a, "interactions"),
    "oblique": (lambda d: 3 * np.sin(d.u + d.v - d.w) + d.a, "kernel"),
    "multiplicative": (lambda d: np.exp(2 + 0.5 * (d.u - d.v + d.w + d.z + d.a)), None),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_mean_is_recovered_and_its_held_out_fit_is_honest(shape):
    (truth, member), frame = SHAPES[shape], covariates(600)
    values = truth(frame) + 0.3 * noise(600)
    law = fit(frame, np.abs(values) if shape == "multiplicative" else values)
    error = rmse(law.mean(AT_NEW), truth(NEW))
    assert error < 0.2 * truth(NEW).std()
    assert law.diagnostics["r_squared"] == pytest.approx(1 - (error**2 + 0.09) / values.var(), abs=0.03)
    if member:
        assert law.diagnostics[f"share: {member}"] > 0.5


def test_a_linear_truth_costs_little_beside_least_squares():
    errors = []
    for seed in range(5):
        frame = covariates(300, seed + 10)
        values = frame.sum(axis=1) + np.random.default_rng(seed).normal(size=300)
        found = fit(frame, values).mean(AT_NEW), LinearRegression().fit(frame, values).predict(NEW)
        errors.append([rmse(means, NEW.sum(axis=1)) for means in found])
    auto, least_squares = np.mean(errors, axis=0)
    assert auto < 1.35 * least_squares


def test_pure_noise_is_not_fitted():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 30))).add_prefix("x")
    law = fit(frame, noise(200))
    assert law.diagnostics["r_squared"] < 0.05
    assert law.mean({name: np.random.default_rng(1).permutation(frame[name]) for name in frame}).std() < 0.25


def test_the_effect_of_a_treatment_is_not_shrunk():
    frame, values = covariates(100), noise(100)
    values -= np.where(frame.a, values[frame.a == 1].mean() - 0.15, values[frame.a == 0].mean())

    def effect(treatments):
        law = fit(frame[["a"]], values, model=Auto(effort="low"), treatments=treatments)
        return np.diff(law.mean({"a": np.arange(2.0)})).item()

    assert effect(("a",)) == pytest.approx(0.15, abs=1e-3)
    assert abs(effect(())) < 0.1


def test_arms_that_have_nothing_in_common_are_fitted_apart():
    def truth(d):
        return np.where(d.a, 10 * d.u, np.sin(d.v + d.w))

    frame = covariates(300)
    law = fit(frame, truth(frame) + np.where(frame.a, 3, 0.02) * noise(300))
    assert rmse(law.mean({**AT_NEW, "a": 0.0}), truth(NEW.assign(a=0))) < 0.25
    assert law.diagnostics["share: by arm"] > 0.3


def test_one_arm_may_be_multiplicative_and_the_other_not():
    def truth(d):
        return np.where(d.a, np.exp(3 + 0.5 * (d.u - d.v + d.w)), 12 + d.u + d.z)

    frame = covariates(300)
    law = fit(frame, np.abs(truth(frame) + 0.3 * noise(300)))
    assert rmse(law.mean({**AT_NEW, "a": 0.0}), truth(NEW.assign(a=0))) < 0.1


def test_probabilities_of_three_levels_are_recovered():
    def chances(d):
        odds = np.exp([0 * d.u, 1.5 * d.u, d.v**2 - 1])
        return odds / odds.sum(axis=0)

    frame = covariates(1200)
    codes = (np.random.default_rng(3).random(1200) > np.cumsum(chances(frame), axis=0)).sum(axis=0)
    law = fit(frame, np.array(["p", "q", "r"])[codes], "law")
    assert rmse(law.density(np.arange(3.0)[:, None], AT_NEW), chances(NEW)) < 0.06
    entropy = -(chances(NEW) * np.log(chances(NEW))).sum(axis=0).mean()
    assert law.diagnostics["log_loss"] == pytest.approx(entropy, abs=0.06)


def test_means_keep_to_the_range_of_probabilities_and_counts():
    frame, far = covariates(300), {name: 30 * values for name, values in AT_NEW.items()}
    law = fit(frame, expit(2 * frame.u + frame.v))
    assert rmse(law.mean(AT_NEW), expit(2 * NEW.u + NEW.v)) < 0.005
    assert 0 <= law.mean(far).min() < law.mean(far).max() <= 1
    assert fit(frame, np.random.default_rng(0).poisson(np.exp(frame.u))).mean(far).min() >= 0


def test_a_density_has_the_location_scale_and_skew():
    def law_of(d):
        return stats.gamma(4, loc=d.u**2, scale=0.5 * np.exp(0.5 * d.v))

    frame = covariates(1500)
    law, values = fit(frame, law_of(frame).rvs(random_state=0), "law"), law_of(NEW).rvs(random_state=1)
    divergence = np.mean(law_of(NEW).logpdf(values) - np.log(law.density(values, AT_NEW)))
    # The best normal law with the true mean and variance is 0.09 away, and one of constant variance 0.34.
    assert divergence < 0.07


def test_thresholds_follow_a_law_that_moves_and_spreads():
    def law_of(d):
        return stats.norm(np.abs(d.u) * 2 + d.a, np.exp(0.5 * d.v))

    frame, thresholds = covariates(1000), np.append(-50, np.linspace(-1, 5, 20))[:, None]
    responses = 1.0 * (law_of(frame).rvs(random_state=0) <= thresholds)
    prepared = Auto().prepare(replace(problem(frame, 0.0), response=Column("below")))
    laws = prepared.fit_along(np.ones(1000), 0, responses)
    assert laws[0].mean(AT_NEW) == 0
    found, truth = np.array([law.mean(AT_NEW) for law in laws[1:]]), law_of(NEW).cdf(thresholds[1:])
    evenly = stats.norm(law_of(NEW).mean(), 1.1).cdf(thresholds[1:])
    assert np.corrcoef((found - evenly).ravel(), (truth - evenly).ravel())[0, 1] > 0.5
    apart = [prepared.fit(np.ones(1000), 0, responses[row + 1]).mean(AT_NEW) for row in (3, 10, 16)]
    assert rmse(found[[3, 10, 16]], truth[[3, 10, 16]]) < rmse(np.array(apart), truth[[3, 10, 16]])


def test_unrelated_responses_are_fitted_apart():
    frame = covariates(60)
    responses = 1.0 * (frame[NAMES[:4]].to_numpy().T > 0)
    prepared = Auto(effort="low").prepare(replace(problem(frame, 0.0), response=Column("above")))
    last = prepared.fit_along(np.ones(60), 0, responses)[-1]
    np.testing.assert_array_equal(last.mean(AT_NEW), prepared.fit(np.ones(60), 0, responses[-1]).mean(AT_NEW))


def test_weights_choose_the_population():
    frame, group = covariates(800), np.arange(800) % 2
    law = fit(frame, np.where(group, 2, -2) * frame.u + 0.1 * noise(800), weights=np.where(group, 3.0, 1.0))
    assert rmse(law.mean(AT_NEW), NEW.u) < 0.35


def test_clusters_are_not_memorised():
    clusters = np.repeat(np.arange(40), 12)
    frame = covariates(40).iloc[clusters].reset_index(drop=True)
    values = noise(40)[clusters] + 0.1 * np.random.default_rng(0).normal(size=480)
    told, untold = fit(frame, values, clusters=clusters), fit(frame, values)
    assert told.diagnostics["r_squared"] < 0.2 and untold.diagnostics["r_squared"] > 0.9
    assert told.mean(AT_NEW).std() < 0.4 < untold.mean(AT_NEW).std()


def test_a_filled_value_is_not_taken_for_a_number():
    def filled(d):
        return d.assign(u=np.where(d.z > 0.8, -999.0, d.u))

    def truth(d):
        return np.where(d.z > 0.8, 3, d.u)

    frame = covariates(200)
    predictors = (Column("u", filled=-999.0), Column("v"))
    law = fit(filled(frame), truth(frame) + 0.1 * noise(200), predictors=predictors)
    assert rmse(law.mean({name: filled(NEW)[name].to_numpy() for name in "uv"}), truth(NEW)) < 0.05


def ripple(frame):
    return np.sin(9 * frame[["u"]].to_numpy() * frame[["v"]].to_numpy())


def test_a_users_learners_join_where_they_can():
    learners = [
        make_pipeline(FunctionTransformer(ripple), last)
        for last in (LinearRegression(), LogisticRegression())
    ]
    frame, model = covariates(300), Auto(learners, effort="low")
    law = fit(frame, 50 + 4 * ripple(frame)[:, 0] + noise(300), model=model)
    assert law.diagnostics["share: Pipeline to LinearRegression"] > 0.9
    assert "share: Pipeline to LogisticRegression" not in law.diagnostics
    assert rmse(law.mean(AT_NEW), 50 + 4 * ripple(NEW)[:, 0]) < 0.3
    law = fit(
        frame, 1 * (np.random.default_rng(0).random(300) < expit(3 * ripple(frame)[:, 0])), "law", model
    )
    assert rmse(law.mean(AT_NEW), expit(3 * ripple(NEW)[:, 0])) < 0.06
    assert "share: Pipeline to LogisticRegression" in law.diagnostics


def test_many_rows_are_fitted_in_pieces_and_checked_on_some(monkeypatch):
    monkeypatch.setattr("eifkit.models.auto.ridge.HELD", 100_000)
    monkeypatch.setattr("eifkit.models.auto.ridge.ROWS_FOR_FOLDS", 6500)
    truth, frame = SHAPES["product"][0], covariates(7000)
    law = fit(frame, truth(frame) + noise(7000), "law")
    assert rmse(law.mean(AT_NEW), truth(NEW)) < 0.25
    np.testing.assert_allclose(np.median(law.quantile(0.841, AT_NEW) - truth(NEW)), 1, atol=0.1)


def test_an_effect_is_estimated_where_main_effects_are_far_off():
    frame, rng = covariates(600), np.random.default_rng(2)
    frame["a"] = rng.binomial(1, expit(1.5 * np.abs(frame.u) - 1))
    frame["y"] = frame.a + 2 * frame.u**2 + frame.v + 0.5 * noise(600)
    effect = ek.catalog.ate("a", "y", NAMES[:4])
    assert ek.fit(effect, frame, Auto(effort="low"), folds=3).estimate == pytest.approx(1, abs=0.15)
    with pytest.warns(EifkitWarning, match="auto"):
        assert ek.fit(effect, frame).estimate > 2
