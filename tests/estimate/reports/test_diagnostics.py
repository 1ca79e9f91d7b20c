"""Diagnostics, predictions and stability, against the same quantities computed by hand."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from mediator_studies import SemiLinear
from scipy.special import expit
from scipy.stats import norm, t
from studies import confounded, mediated

import eifkit as ek
from eifkit import catalog
from eifkit.estimate.scores.training import Training
from eifkit.models import GLM, Known, NegativeControl

ATE, FRAME = catalog.ate("A", "Y", ["u", "v"]), confounded(600)
FRAME["w"] = np.random.default_rng(1).uniform(0.5, 2, 600)
NATURAL = catalog.natural_effects(treatment="A", outcome="Y", mediators="M", covariates="X")
DOSES = catalog.dose_response("M", "Y", [-0.5, 0.5, 1.5], ["X"])
PROPENSITY = {"A": Known(lambda rows: expit(0.6 * rows["u"] - 0.4 * rows["v"]))}
CHANCE, TREATED = expit(0.6 * FRAME["u"] - 0.4 * FRAME["v"]), FRAME["A"] == 1


def kish(weights):
    return weights.sum() ** 2 / (weights**2).sum()


def test_weights_overlap_and_balance_match_their_definitions():
    found = ek.fit(ATE, FRAME, PROPENSITY, weights="w").diagnostics()
    name, w, u = "1(A = 1) / p(A = 1 | X)", FRAME["w"], FRAME["u"]
    total = w * TREATED / CHANCE
    unmatched = np.average(CHANCE[TREATED].min() > CHANCE, weights=w)
    assert found.weights.set_index("weight").loc[name].to_dict() == pytest.approx(
        {
            "rows": TREATED.sum(),
            "effective_rows": kish(total),
            "mean": total.sum() / w.sum(),
            "largest": 1 / CHANCE[TREATED].min(),
            "largest_share": total.max() / total.sum(),
            "least_propensity": CHANCE.min(),
            "unmatched": unmatched,
            "clipped": 0,
        }
    )
    overlap = found.overlap.set_index("weight").loc[name]
    assert overlap[["greatest", "unmatched"]].tolist() == pytest.approx([CHANCE.max(), unmatched])
    assert np.average(overlap["median"] >= CHANCE, weights=w) == pytest.approx(0.5, abs=0.005)
    scaled = (u - np.average(u, weights=w)) / np.sqrt(np.cov(u, aweights=w, ddof=0))
    expected = [np.average(scaled, weights=weights) for weights in (w * TREATED, total)]
    assert found.balance.set_index(["weight", "covariate"]).loc[name, "u"].tolist()[:2] == pytest.approx(
        expected
    )


@pytest.mark.parametrize("entry", [catalog.ate, catalog.att])
def test_balance_between_arms_is_the_usual_standardised_difference(entry):
    frame = FRAME.assign(v=(FRAME["v"] > 0).astype(int))
    result = ek.fit(entry("A", "Y", ["u", "v"]), frame, folds=2)
    chance, is_treated = result.predictions().filter(like="at A = 1").iloc[:, 0], frame["A"] == 1
    weights = (chance if entry is catalog.att else 1) / chance.where(is_treated, 1 - chance)
    of_controls = result.diagnostics().balance.iloc[:2].set_index("covariate")
    for name, ddof in ("u", 1), ("v", 0):
        arms, weighted = frame.groupby("A")[name], (frame[name] * weights).groupby(frame["A"]).sum()
        means = arms.mean(), weighted / weights.groupby(frame["A"]).sum()
        expected = [(mean[0] - mean[1]) / np.sqrt(arms.var(ddof=ddof).mean()) for mean in means]
        assert of_controls.loc[name, ["between_before", "between_after"]].tolist() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:A more flexible model")
def test_the_balance_of_a_level_is_that_of_its_indicator():
    frame = FRAME.assign(g=pd.cut(FRAME["v"], [-9, -0.5, 0.5, 9], labels=[*"abc"]))
    frame = frame.assign(b=1 * (frame["g"] == "b"))
    balance = (
        ek.fit(catalog.ate("A", "Y", ["u", "v", "g", "b"]), frame, PROPENSITY, weights="w")
        .diagnostics()
        .balance
    )
    level, indicator = (balance[balance["covariate"] == name].iloc[:, 2:] for name in ("g = b", "b"))
    assert level.shape == (2, 4)
    np.testing.assert_allclose(level, indicator, atol=1e-12)


def test_balance_aims_at_the_population_of_the_estimand():
    found = ek.fit(catalog.att("A", "Y", ["u", "v"]), FRAME, PROPENSITY).diagnostics().balance.iloc[0]
    u = FRAME["u"] / FRAME["u"].std(ddof=0)
    assert found["before"] == pytest.approx(u[~TREATED].mean() - u[TREATED].mean())
    odds = ~TREATED * CHANCE / (1 - CHANCE)
    assert found["after"] == pytest.approx(np.average(u, weights=odds) - u[TREATED].mean())


@pytest.mark.parametrize("form", ["density", "regression"])
def test_saturated_weights_balance_a_mediator_exactly(form):
    frame = mediated(600).assign(
        X=lambda f: f["X"] > 0, M=lambda f: pd.cut(f["M"], [-9, 0, 1, 9], labels=[*"abc"])
    )
    balance = ek.fit(NATURAL, frame, ek.models.Saturated(), folds=1, form=form).diagnostics().balance
    assert set(balance["covariate"]) == {"X", "M = a", "M = b", "M = c"}
    assert balance["before"].abs().max() > 0.3
    assert balance["after"].abs().max() < 1e-12


def test_the_effective_size_is_given_at_each_dose():
    frame = mediated(600)
    result = ek.fit(DOSES, frame, {"M": GLM(prior=None)}, folds=1, kernel=ek.Kernel(bandwidth=0.4))
    line = smf.ols("M ~ X", frame).fit()
    for row in result.diagnostics().weights.itertuples():
        kernel, spread = norm.pdf(frame["M"], row.dose, 0.4), line.resid.std(ddof=0)
        assert row.rows == pytest.approx(kish(kernel))
        assert row.effective_rows == pytest.approx(
            kish(kernel / norm.pdf(row.dose, line.fittedvalues, spread)), 1e-3
        )


def test_an_influential_row_moves_the_estimate_as_reported():
    frame = FRAME.assign(Y=FRAME["Y"] + 60 * (FRAME.index == 7)).set_axis([f"id{i}" for i in range(600)])
    result, without = (ek.fit(ATE, f, folds=1, weights="w") for f in (frame, frame.drop("id7")))
    found = result.diagnostics()
    assert found.influential["row"][0] == "id7"
    assert found.influential["change"][0] == pytest.approx(without.estimate - result.estimate, rel=0.05)
    assert any("Row id7 alone" in note for note in found.notes)


def test_predictions_and_their_scores_are_out_of_fold():
    frame = FRAME.set_axis(FRAME.index[::-1])
    result = ek.fit(ATE, frame, GLM(prior=None), folds=2)
    mean, treated, chance = (pd.Series(np.nan, frame.index) for _ in range(3))
    for fold in range(2):
        train, test = frame[result.folds != fold], frame[result.folds == fold]
        line = smf.ols("Y ~ A + u + v", train).fit()
        mean[test.index], treated[test.index] = line.predict(test), line.predict(test.assign(A=1))
        chance[test.index] = smf.logit("A ~ u + v", train).fit(disp=0).predict(test)
    for found, expected in (
        (result.predictions()["E[Y | A, X]"], mean),
        (result.predictions({"A": 1})["E[Y | A, X]"], treated),
        (result.predictions()["p(A | X) at A = 1"], chance),
    ):
        pd.testing.assert_series_equal(found, expected, check_names=False, atol=1e-6)
    scores, error = result.diagnostics().nuisances.set_index("nuisance"), np.mean((frame["Y"] - mean) ** 2)
    assert scores.loc["E[Y | A, X]", "rmse"] == pytest.approx(np.sqrt(error))
    assert scores.loc["E[Y | A, X]", "r_squared"] == pytest.approx(1 - error / frame["Y"].var(ddof=0))
    assert scores.loc["p(A | X)", "log_loss"] == pytest.approx(
        -np.log(np.abs(1 - frame["A"] - chance)).mean()
    )
    for at, message in (
        ({"A": 2}, "one of"),
        ({"u": "a"}, "finite"),
        ({"Y": 1}, "cannot set"),
        ([1], "mapping"),
    ):
        with pytest.raises(ek.EifkitError, match=message):
            result.predictions(at)


def test_clipping_is_counted():
    own = CHANCE.where(TREATED, 1 - CHANCE)
    result = ek.fit(ATE, FRAME, PROPENSITY, method="weighting", clip=0.3)
    assert result.weights["clipped"]["1(A = 1) / p(A = 1 | X)"] == (TREATED & (own < 0.3)).sum() > 0
    assert f"raised to it in {(own < 0.3).sum()} rows" in result.summary()
    means = [np.average(FRAME["Y"], weights=arm / own.clip(0.3)) for arm in (TREATED, ~TREATED)]
    assert result.estimate == pytest.approx(means[0] - means[1])


def test_a_row_clipped_in_two_weights_counts_once():
    frame = mediated(600)
    result = ek.fit(NATURAL, frame, {"A": Known(lambda rows: expit(0.5 * rows["X"]))}, clip=0.35)
    count = (expit(0.5 * frame["X"] * (2 * frame["A"] - 1)) < 0.35).sum()
    assert result.weights["clipped"].sum() > count
    assert f"in {count} rows" in result.summary()


def test_clipping_what_the_estimand_itself_divides_by_warns():
    A, Y, u = ek.Variable("A", levels=(0, 1)), *map(ek.Variable, "Yu")
    weighted = ek.E(ek.indicator(A, 1) * Y / ek.P(A, given=u).at({A: 1}))
    assert not ek.fit(weighted, FRAME, folds=1).notes
    with pytest.warns(ek.EifkitWarning, match=r"itself divides by p\(A = 1 \| u\)"):
        ek.fit(weighted, FRAME, folds=1, clip=0.4)


@pytest.mark.filterwarnings("ignore:.* outside the range")
def test_an_extreme_weight_warns():
    frame = FRAME.assign(u=FRAME["u"].mask(FRAME.index == TREATED.idxmax(), -12))
    with pytest.warns(ek.EifkitWarning, match=r"1\(A = 1\).*of the weight on one"):
        ek.fit(ATE, frame, PROPENSITY)


def test_a_group_that_is_never_treated_warns_unless_the_estimand_leaves_it_out():
    frame = confounded(1000).assign(barred=lambda f: f.index < 200, A=lambda f: f["A"] * ~f["barred"])
    with pytest.warns(ek.EifkitWarning, match=r"no row to stand for 2[01]\.\d% of the population"):
        ek.fit(catalog.ate("A", "Y", ["u", "v", "barred"]), frame)
    ek.fit(catalog.att("A", "Y", ["u", "v", "barred"]), frame)


def test_under_a_rule_overlap_is_about_the_treatment_that_it_gives():
    A, Y, u, v = ek.Variable("A", levels=(0, 1)), *map(ek.Variable, "Yuv")
    result = ek.fit(ek.E(ek.E(Y, given=[A, u, v]).at({A: u > 0})), FRAME, PROPENSITY)
    assert result.weights["least_propensity"].item() == pytest.approx(
        CHANCE.where(FRAME["u"] > 0, 1 - CHANCE).min()
    )


def test_a_dose_with_few_rows_warns():
    with pytest.warns(ek.EifkitWarning, match="near that dose"):
        ek.fit(catalog.dose_response("M", "Y", [3.6], ["X"]), mediated(600), kernel="gaussian")


def test_ordinary_data_give_no_warning():
    for seed in range(10):
        assert not ek.fit(ATE, confounded(300, seed)).notes
    assert not ek.fit(ATE, FRAME).diagnostics().notes


def test_a_wrong_propensity_shows_in_the_balance():
    # The default regression lacks the product of A and u, so both models are wrong.
    with pytest.warns(ek.EifkitWarning, match="The form of the models looks wrong"):
        notes = ek.fit(ATE, confounded(6000), {"A": GLM("v")}, folds=2).diagnostics().notes
    assert any("u is still" in note for note in notes)


@cache
def controls():
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=1500), rng.binomial(1, 0.5, 1500)
    z, w, a = (rng.binomial(1, chance) for chance in (0.1 + 0.8 * u, 0.1 + 0.8 * u, 0.4 + 0.2 * u))
    frame = pd.DataFrame({"x": x, "z": z, "w": w, "a": a, "y": a + u + x + rng.normal(size=1500)})
    return catalog.negative_control("a", "y", ["x"], control_exposure="z", control_outcome="w"), frame


def many():
    rng = np.random.default_rng(0)
    study = SemiLinear.random(rng, 2)
    return catalog.mediator_effects(**study.roles, graph=study.text), study.sample(rng, 600)


QUANTILES = catalog.quantile_effect("A", "Y", ["u", "v"], q=[0.3, 0.6])
GAPS = FRAME.assign(Y=FRAME["Y"].mask(FRAME["w"] < 0.7))
CASES = {
    "posterior": lambda: ek.fit(ATE, FRAME, GLM(inference="laplace"), method="posterior"),
    "plug-in": lambda: ek.fit(ATE, FRAME, method="plug-in"),
    "weighting": lambda: ek.fit(ATE, FRAME, method="weighting"),
    "least squares": lambda: ek.fit(*many(), method="least-squares"),
    "nested regressions": lambda: ek.fit(NATURAL, mediated(600), form="regression", method="tmle", folds=2),
    "quantiles": lambda: ek.fit(QUANTILES, FRAME, form="regression", thresholds=6, folds=2),
    "negative controls": lambda: ek.fit(*controls(), folds=2),
    "many mediators": lambda: ek.fit(*many(), folds=2),
    "missing outcomes": lambda: ek.fit(ATE, GAPS, missing="at-random", folds=2),
    "repeats": lambda: ek.fit(ATE, FRAME, repeats=2, folds=2),
}


@pytest.mark.parametrize("case", CASES)
def test_every_family_and_method_is_diagnosed(case):
    result = CASES[case]()
    found = result.diagnostics()
    tables = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert len(tables["nuisances"]) == len(result.laws)
    assert len(result.predictions()) == result.n
    assert np.isfinite(found.nuisances["rmse"].to_numpy(float)).all()
    if case in ("plug-in", "least squares"):
        assert "overlap and balance are not measured" in " ".join(str(found).split())
    else:
        assert found.weights["mean"].between(0.8, 1.2).all()
        assert found.balance["after"].abs().max() < found.balance["before"].abs().max()
        assert "Overlap" in str(found)


def test_a_result_of_several_fits_points_to_its_parts():
    grouped = ek.fit(ATE, FRAME.assign(g=FRAME["w"] > 1), by="g", folds=2)
    pooled = ek.fit(ATE, [FRAME, FRAME.assign(u=FRAME["u"] + 0.1 * FRAME["w"])], folds=2)
    for result in grouped, pooled:
        for method in result.diagnostics, result.predictions, result.sensitivity, result.stability:
            with pytest.raises(ek.EifkitError, match=r"result\.parts"):
                method()
        assert next(iter(result.parts.values())).sensitivity().to_frame()["robustness_value"].iloc[0] > 0
    with pytest.raises(ek.EifkitError, match=r"result\.parts"):
        CASES["repeats"]().sensitivity()


@pytest.mark.parametrize("options", [{}, {"stabilise": "hajek", "cluster": "unit"}])
def test_stability_equals_fitting_again_and_fits_nothing(options, monkeypatch):
    def fit(bandwidth, clip):
        frame = mediated(600).assign(unit=np.arange(600) // 5)
        return ek.fit(DOSES, frame, folds=2, kernel=ek.Kernel(bandwidth=bandwidth), clip=clip, **options)

    result, other = fit(0.4, 0.05), fit(0.6, 0.15)
    monkeypatch.setattr(Training, "__call__", None)
    table = result.stability([0.6, 0.4], [0.15, None, 0.05]).to_frame().groupby(["bandwidth", "clip"])
    for setting, expected in ((0.6, 0.15), other), ((0.4, 0.05), result):
        found = table.get_group(setting).set_index("estimand")
        assert found[expected.to_frame().columns].to_numpy() == pytest.approx(expected.to_frame().to_numpy())
        assert f"in {found['clipped'].iloc[0]} rows" in expected.summary()
    assert (
        result.diagnostics().weights["effective_rows"].tolist() == result.weights["effective_rows"].tolist()
    )


def test_the_reports_of_a_clustered_bootstrap_are_those_of_the_clustered_fit():
    frame = FRAME.assign(site=np.arange(600) // 20)
    plain, resampled = (
        ek.fit(ATE, frame, folds=1, cluster="site", **options)
        for options in ({}, {"variance": "bootstrap", "resamples": 2})
    )
    limits = resampled.stability(clips=[None]).to_frame().loc[0, ["lower", "upper"]].tolist()
    assert limits == pytest.approx(t.interval(0.95, 29, plain.estimate, plain.std_error))
    limits = resampled.sensitivity(0, 0).to_frame().iloc[0][["lower_limit", "upper_limit"]].tolist()
    assert limits == pytest.approx(t.interval(0.9, 29, plain.estimate, plain.std_error))


def test_a_bootstrap_does_not_pass_on_an_influence_function_that_its_model_refuses():
    effects, frame = controls()
    model = NegativeControl(
        "a", "y", ["x"], control_exposure="z", control_outcome="w", estimator="g-estimation"
    )
    result = ek.fit(effects, frame, model, folds=1, variance="bootstrap", resamples=2)
    table = result.stability(clips=[None]).to_frame()
    assert table["estimate"].tolist() == pytest.approx(result.estimate.tolist())
    assert table[["std_error", "lower", "upper"]].isna().all(axis=None)
    assert result.diagnostics().influential.empty
    with pytest.raises(ek.EifkitError, match="no influence values"):
        _ = result.influence


def test_balance_names_the_missing_level_of_a_binary_covariate():
    frame = FRAME.assign(v=(1.0 * (FRAME["v"] > 0)).mask(FRAME["w"] < 0.7))
    balance = ek.fit(ATE, frame, folds=1, missing="indicators").diagnostics().balance
    assert set(balance["covariate"]) == {"u", "v = 0", "v = 1", "v = (missing)"}


def test_stability_refuses_what_cannot_vary():
    result = ek.fit(ATE, FRAME, folds=2)
    for options, message in (
        ({"bandwidths": [0.1]}, "continuous treatment"),
        ({"clips": 0.1}, "takes a list"),
        ({"clips": [2]}, "clip is"),
    ):
        with pytest.raises(ek.EifkitError, match=message):
            result.stability(**options)
    with pytest.raises(ek.EifkitError, match="no weights"):
        CASES["plug-in"]().stability()
