"""The sandwich, the bootstrap, targeting and the corrected posterior."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import CASES, REFERENCE, rows
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from studies import confounded, mediated, mediated_truth

import eifkit as ek
from eifkit.estimate.inference import resampling
from eifkit.models import GLM, Learner, Saturated

ATE = ek.catalog.ate("A", "Y", ["u", "v"])
MLE = GLM(prior=None)
CURVED = {"Y": GLM("A + M + I(M**2) + X", prior=None), ...: MLE}


def test_plug_in_sandwich_is_the_robust_error_of_the_coefficient():
    frame = confounded()
    expected = smf.ols("Y ~ A + u + v", frame).fit(cov_type="HC0").bse["A"]
    assert ek.fit(ATE, frame, MLE, "plug-in", variance="sandwich").std_error == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ate", {"method": "weighting", "models": MLE}),
        ("att", {"models": MLE}),
        ("mediation", {"method": "plug-in", "models": MLE}),
        ("mediation", {"models": MLE, "form": "regression"}),
        ("front_door", {"models": CURVED}),
    ],
)
def test_sandwich_influence_is_the_slope_in_a_rows_weight(name, options):
    frame, step = mediated(300, curvature=0.3).assign(w=1.0), 1e-3
    influence = ek.fit(CASES[name], frame, variance="sandwich", **options).influence
    for row in 0, 1, 2:
        up, down = (
            ek.fit(CASES[name], frame.assign(w=1 + s * (frame.index == row)), folds=1, weights="w", **options)
            for s in (step, -step)
        )
        assert influence[row] == pytest.approx(
            300 * (up.estimate - down.estimate) / (2 * step), rel=1e-4, abs=1e-5
        )


def test_saturated_plug_in_has_the_efficient_influence():
    frame = rows("ate")
    result = ek.fit(CASES["ate"], frame, Saturated(), "plug-in", variance="sandwich")
    np.testing.assert_allclose(result.influence, frame["eif"], atol=1e-8)


def test_sandwich_refuses_a_learner():
    with pytest.raises(ek.EifkitError, match="needs parametric models"):
        ek.fit(ATE, confounded(), {"Y": Learner(LinearRegression())}, variance="sandwich")


def test_a_learner_without_cross_fitting_warns():
    with pytest.warns(ek.EifkitWarning, match="cross-fitted"):
        ek.fit(ATE, confounded(), {"Y": Learner(LinearRegression())}, folds=1)


@pytest.mark.parametrize(("method", "variance"), [("plug-in", "bootstrap"), ("one-step", "bootstrap-t")])
def test_bootstrap_agrees_with_the_sandwich(method, variance):
    frame = confounded()
    sandwich = ek.fit(ATE, frame, MLE, method, variance="sandwich")
    result = ek.fit(ATE, frame, MLE, method, folds=1, variance=variance, resamples=400)
    assert result.estimate == sandwich.estimate
    # From 400 draws a standard deviation has a relative error of 3.5%, and a 2.5% quantile one of 0.13 sd.
    assert result.draws.std() == pytest.approx(sandwich.std_error, rel=0.11)
    np.testing.assert_allclose(result.conf_int(), sandwich.conf_int(), atol=0.45 * sandwich.std_error)


@pytest.mark.filterwarnings("ignore:The (arm|sample) .*With fewer than")
def test_failed_resamples_are_reported():
    frame = pd.DataFrame({"A": np.arange(60) < 3, "Y": np.random.default_rng(0).normal(size=60)})
    with pytest.warns(ek.EifkitWarning, match="resamples failed.*arm is empty"):
        ek.fit(ek.catalog.ate("A", "Y"), frame, folds=1, variance="bootstrap", resamples=200)


@pytest.mark.parametrize("form", ["density", "regression"])
@pytest.mark.parametrize("name", ["ate", "att", "mediation"])
def test_tmle_solves_the_influence_equation(name, form):
    frame = mediated(curvature=0.5)
    result, one_step = (ek.fit(CASES[name], frame, method=m, form=form) for m in ("tmle", "one-step"))
    assert abs(result.influence.mean()) < 1e-9
    assert abs(result.estimate - one_step.estimate) < 0.5 * one_step.std_error


def test_tmle_equals_the_textbook_procedure():
    frame = confounded().assign(Y=lambda f: (f.Y > 0.5) * 1)
    chance = smf.logit("A ~ u + v", frame).fit(disp=0).predict(frame)
    start = smf.logit("Y ~ A + u + v", frame).fit(disp=0).predict(frame.assign(A=1), which="linear")
    family = sm.families.Binomial()
    shift = (
        sm.GLM(frame.Y, np.ones(800), family, offset=start, var_weights=frame.A / chance + 1e-300)
        .fit()
        .params
    )
    result = ek.fit(ek.catalog.counterfactual_mean("A", "Y", ["u", "v"]), frame, MLE, "tmle", folds=1)
    assert result.estimate == pytest.approx(expit(start + shift.iloc[0]).mean(), abs=1e-8)


@pytest.mark.filterwarnings("ignore:.* outside the range")
def test_tmle_stays_in_bounds_where_the_one_step_leaves_them():
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)
    frame = pd.DataFrame(
        {"u": u, "A": rng.binomial(1, expit(-2.5 * u)), "Y": np.minimum(0.95 + 0.3 * u + 0.6, 1)}
    )
    frame["Y"] = frame.Y.where(frame.A == 1, 1.0)
    estimand, models = (
        ek.catalog.counterfactual_mean("A", "Y", "u"),
        {"Y": GLM("A * u"), "A": ek.models.Known(0.5)},
    )
    assert ek.fit(estimand, frame, models, folds=1).estimate > 1
    result = ek.fit(estimand, frame, models, "tmle", folds=1)
    assert 0.9 < result.estimate <= 1
    assert "were moved" in result.summary()


@pytest.mark.parametrize("name", ["late", "path_specific", "two_periods"])
@pytest.mark.filterwarnings("ignore:.* divides by a quantity")
def test_saturated_tmle_is_the_plug_in(name):
    result = ek.fit(CASES[name], rows(name), Saturated(), "tmle", folds=1)
    assert result.estimate == pytest.approx(REFERENCE[name]["value"], abs=1e-9)


@pytest.mark.parametrize("name", ["front_door", "napkin"])
def test_tmle_refuses_other_estimands(name):
    with pytest.raises(ek.EifkitError, match="nested conditional means"):
        ek.fit(CASES[name], rows(name), method="tmle")


def test_the_correction_removes_the_bias_of_a_tight_prior():
    frame = confounded(2000)
    models = {"Y": GLM("A * u + v", prior=0.01, inference="laplace"), "A": GLM(inference="laplace")}
    result, efficient = ek.fit(ATE, frame, models, "posterior"), ek.fit(ATE, frame, {"Y": GLM("A * u + v")})
    assert result.plain_draws.quantile(0.999) < 0.6
    assert abs(result.estimate - efficient.estimate) < efficient.std_error
    assert result.conf_int(0.9) == pytest.approx(tuple(result.draws.quantile([0.05, 0.95])))
    assert result.to_arviz().posterior["average treatment effect"].shape == (1, len(result.draws))


def test_plain_posterior_of_a_linear_model_is_that_of_its_coefficient():
    frame = confounded()
    ols = smf.ols("Y ~ A + u + v", frame).fit()
    result = ek.fit(ATE, frame, GLM(prior=None, inference="laplace"), "plug-in")
    assert result.variance == "plain posterior"
    assert result.estimate == pytest.approx(ols.params["A"], abs=0.12 * ols.bse["A"])
    assert result.std_error == pytest.approx(ols.bse["A"], rel=0.08)


def test_posterior_integrates_each_draw_and_does_not_depend_on_chunks(monkeypatch):
    frame = mediated(500, curvature=0.5)
    models = {
        "Y": GLM("A + M + I(M**2) + X", inference="laplace", draws=200),
        ...: GLM(inference="laplace", draws=200),
    }
    whole, one_step = (
        ek.fit(CASES["mediation"], frame, models, "posterior"),
        ek.fit(CASES["mediation"], frame, CURVED),
    )
    assert abs(whole.estimate - mediated_truth(1, 0, 0.5)) < 3 * whole.std_error
    assert whole.std_error == pytest.approx(one_step.std_error, rel=0.2)
    monkeypatch.setattr(resampling, "CHUNK", 50_000)
    np.testing.assert_allclose(ek.fit(CASES["mediation"], frame, models, "posterior").draws, whole.draws)


def test_simulation_measures_a_mean_as_theory_says():
    mean = ek.E(ek.Variable("Y"))
    estimators = {
        "right": lambda f: ek.fit(mean, f, folds=1),
        "shifted": lambda f: ek.fit(mean + 0.2, f, folds=1),
    }
    study = ek.simulate(lambda rng: pd.DataFrame({"Y": rng.normal(size=100)}), estimators, truth=0, runs=300)
    right, shifted = (study.summary().loc[name].iloc[0] for name in estimators)
    assert right.bias_mcse == pytest.approx(0.1 / np.sqrt(300), rel=0.15)
    assert abs(right.rmse - 0.1) < 3 * right.rmse_mcse < 0.015
    assert shifted.bias - right.bias == pytest.approx(0.2)
    assert abs(shifted.coverage - norm.cdf(1.96 - 2)) < 3 * shifted.coverage_mcse < 0.1


def test_simulation_counts_refused_fits():
    def design(rng):
        return pd.DataFrame({"A": rng.random(10) < 0.2, "Y": rng.normal(size=10)})

    with pytest.warns(ek.EifkitWarning, match="failed in"):
        study = ek.simulate(
            design, {"ate": lambda f: ek.fit(ek.catalog.ate("A", "Y"), f, folds=1)}, 0, runs=30
        )
    row = study.summary().iloc[0]
    assert row.failed > 0
    assert row.failed + row.runs == 30
