import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import CASES, REFERENCE, rows
from causaldata import nhefs_complete
from expressions import random_estimand
from studies import confounded

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.models import GLM, Known, Saturated

# The reference laws are arbitrary, so their negative controls are weak.
pytestmark = pytest.mark.filterwarnings("ignore:The estimand inverts")

ATE = ek.catalog.ate("A", "Y", ["u", "v"])
MLE = GLM(prior=None)


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.filterwarnings("ignore:.* divides by a quantity")
def test_saturated_fit_matches_the_reference(name):
    frame = rows(name)
    result = ek.fit(CASES[name], frame, Saturated(), folds=1)
    assert result.estimate == pytest.approx(REFERENCE[name]["value"], abs=1e-9)
    np.testing.assert_allclose(result.influence, frame["eif"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", [name for name in REFERENCE if name != "negative_control_3"])
@pytest.mark.parametrize(
    "options", [{"method": "plug-in"}, {"method": "weighting"}, {"form": "regression"}], ids=str
)
@pytest.mark.filterwarnings("ignore:.* divides by a quantity")
def test_all_estimators_agree_when_saturated(name, options):
    result = ek.fit(CASES[name], rows(name), Saturated(), folds=1, **options)
    assert result.estimate == pytest.approx(REFERENCE[name]["value"], abs=1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_saturated_fit_of_a_random_expression_equals_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([[0, 1], [0, 1], [1, 4], [0.5, 2, 3]], names=[*"ABXY"]).to_frame(
        index=False
    )
    cells["mass"] = rng.integers(3, 12, len(cells))
    estimand, frame = random_estimand(seed), cells.loc[cells.index.repeat(cells.mass)]
    expected = ek.exact(estimand, cells)
    result = ek.fit(
        estimand, frame, Saturated(), folds=1, form=["density", "regression"][seed % 2], points=10**5
    )
    assert result.estimate == pytest.approx(expected.value, rel=1e-9, abs=1e-9)
    np.testing.assert_allclose(result.influence, expected.influence.loc[frame.index], rtol=1e-8, atol=1e-8)


def test_nhefs_gives_the_published_values():
    study = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "nhefs.py"))
    frame = nhefs_complete.load_pandas().data
    results = {
        m: ek.fit(study["ATE"], frame, study["MODELS"], m, folds=1)
        for m in ("plug-in", "weighting", "one-step")
    }
    assert [round(result.estimate, 5) for result in results.values()] == [3.51737, 3.44054, 3.45728]
    assert round(results["one-step"].std_error, 3) == 0.489


def by_hand(frame, folds):
    """Each row's augmented weighting score for each arm, from statsmodels."""
    scores = pd.DataFrame(index=frame.index, columns=[0, 1], dtype=float)
    for fold in set(folds):
        train, test = frame[folds != fold], frame[folds == fold]
        treated = smf.logit("A ~ u + v", train).fit(disp=0, tol=1e-12).predict(test)
        outcome = smf.ols("Y ~ A + u + v", train).fit()
        for arm, chance in (0, 1 - treated), (1, treated):
            mean = outcome.predict(test.assign(A=arm))
            scores.loc[test.index, arm] = mean + (arm == test.A) / chance * (test.Y - mean)
    return scores


def test_cross_fitting_and_joint_covariance_equal_the_plain_computation():
    frame = confounded(503)
    means = {arm: ek.catalog.counterfactual_mean("A", "Y", ["u", "v"], level=arm) for arm in (0, 1)}
    result = ek.fit(means | {"ratio": (means[1] + 3) / (means[0] + 3)}, frame, MLE)
    scores = by_hand(frame, result.folds)
    untreated, treated = scores.mean() + 3
    scores["ratio"] = scores[1] / untreated - scores[0] * treated / untreated**2
    np.testing.assert_allclose(result.estimate, [untreated - 3, treated - 3, treated / untreated], atol=1e-8)
    np.testing.assert_allclose(result.influence, scores - scores.mean(), atol=1e-7)
    np.testing.assert_allclose(result.covariance, scores.cov(ddof=0) / len(frame), atol=1e-9)
    assert list(result.estimate.index) == [0, 1, "ratio"]
    np.testing.assert_allclose(
        result.conf_int(0.9)["upper"], result.estimate + 1.6448536269514722 * result.std_error
    )


def test_folds_are_stratified_and_seeded():
    frame = confounded(403)
    first, again, other = (ek.fit(ATE, frame, seed=seed) for seed in (0, 0, 1))
    assert first.estimate == again.estimate != other.estimate
    assert np.ptp(pd.crosstab(first.folds, frame.A), axis=0).max() <= 1


def test_the_frame_its_index_and_jax_settings_are_left_alone():
    frame = confounded().set_axis([f"id{i % 7}" for i in range(800)])
    before = frame.copy()
    result = ek.fit(ATE, frame)
    pd.testing.assert_frame_equal(frame, before)
    assert result.influence.index.equals(frame.index)
    assert abs(result.influence.mean()) < 1e-12
    assert not jax.config.jax_enable_x64


def test_text_and_boolean_treatments_equal_numbers():
    frame = confounded()
    expected = ek.fit(ATE, frame, folds=1).estimate
    assert ek.fit(ATE, frame.assign(A=frame.A == 1), folds=1).estimate == pytest.approx(expected)
    text = ek.catalog.ate("A", "Y", ["u", "v"], contrast=("drug", "placebo"))
    assert ek.fit(
        text, frame.assign(A=frame.A.map({1: "drug", 0: "placebo"})), folds=1
    ).estimate == pytest.approx(expected)


@pytest.mark.parametrize("filler", [np.nan, -99.0])
def test_outcomes_missing_at_random_use_only_the_observed(filler):
    frame = confounded()
    seen = smf.ols("Y ~ u + v", frame[frame.A == 1]).fit().predict(frame)
    chance = smf.logit("A ~ u + v", frame).fit(disp=0).predict(frame)
    estimand = ek.catalog.missing_mean("Y", observed="A", covariates=["u", "v"])
    result = ek.fit(estimand, frame.assign(Y=frame.Y.where(frame.A == 1, filler)), MLE, folds=1)
    assert result.estimate == pytest.approx((seen + frame.A / chance * (frame.Y - seen)).mean())
    assert "rows with A = 1" in result.summary()


def test_integer_weights_equal_repeated_rows_and_clusters_undo_the_repeats():
    frame = confounded(300).assign(w=np.arange(300) % 3 + 1)
    weighted = ek.fit(ATE, frame.assign(w=frame.w * 1e4), MLE, folds=1, weights="w")
    repeated = ek.fit(
        ATE, frame.loc[frame.index.repeat(frame.w)].reset_index(), MLE, folds=1, cluster="index"
    )
    assert weighted.estimate == pytest.approx(repeated.estimate)
    assert weighted.std_error * np.sqrt(300 / 299) == pytest.approx(repeated.std_error)


def test_summary_states_what_was_done():
    summary = ek.fit(ATE, confounded(), {"Y": GLM("A * u + v")}).summary()
    for part in (
        "average treatment effect = E[μ(1, X) - μ(0, X)]",
        "A = 1 versus 0",
        "n = 800",
        "A * u + v",
        "5 folds",
    ):
        assert part in summary
    assert "efficient influence function" in summary
    assert "lower 95%" in summary


@pytest.mark.parametrize("method", ["plug-in", "weighting"])
def test_no_standard_error_is_given_where_none_is_valid(method):
    result = ek.fit(ATE, confounded(), {"A": GLM(), "Y": GLM()}, method)
    assert np.isnan(result.std_error)
    assert "is not used" in result.summary()
    with pytest.raises(ek.EifkitError, match='variance="sandwich"'):
        result.conf_int()


@pytest.mark.filterwarnings("ignore:A more flexible model")
def test_plan_lists_the_nuisances_and_its_keys_choose_models():
    frame = confounded()
    plan = ek.plan(ATE, frame, {"A": Known(0.5)})
    assert list(plan.nuisance) == ["E[Y | A, X]", "p(A | X)"]
    assert [model[:3] for model in plan.model] == ["GLM", "Kno"]
    by_key = ek.fit(ATE, frame, {plan.key[0]: GLM("A * u"), ...: Known(0.5)})
    assert by_key.estimate == ek.fit(ATE, frame, {"Y": GLM("A * u"), "A": Known(0.5)}).estimate


FRAME = confounded(200)
A, Y, U = Variable("A", levels=(0, 1)), Variable("Y"), Variable("u")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"frame": FRAME.rename(columns={"Y": "YY"})}, r"lack the columns \['Y'\]. Did you mean \['YY'\]"),
        ({"frame": FRAME.assign(u=FRAME.u.where(FRAME.index > 2))}, r"missing values.*u \(3 rows\)"),
        ({"frame": FRAME.assign(Y=FRAME.Y.where(FRAME.index > 0))}, r"missing values.*Y \(1 rows\)"),
        ({"frame": FRAME.assign(A=FRAME.A.where(FRAME.index > 0))}, r"missing values.*A \(1 rows\)"),
        ({"frame": FRAME.assign(u=np.inf)}, "'u' is infinite"),
        ({"frame": FRAME.assign(A=0)}, "No row has A = 1, so that arm is empty"),
        ({"frame": FRAME.assign(A=FRAME.index == 0)}, "outside fold .* has A = 1"),
        ({"frame": FRAME.assign(A=FRAME.A.map({0: "no", 1: "yes"}))}, r"holds \['no', 'yes'\]"),
        ({"frame": FRAME.assign(Y=FRAME.A.map({0: "no", 1: "yes"}))}, "uses Y as a number"),
        ({"frame": FRAME.assign(u=["?", *map(str, FRAME.u[1:])])}, r"stray text such as '\?'"),
        ({"frame": FRAME.assign(A=FRAME.u > 0), "models": MLE}, "(?i)separat|converge"),
        ({"frame": FRAME.to_numpy()}, "must be a pandas"),
        ({"models": {"A": Known(0.0)}}, r"not finite in \d+ rows.*p\(A \| X\) at A = 1 is 0"),
        ({"models": {"y": GLM()}}, "not a variable or a nuisance"),
        ({"models": {P(A, given=[U]): GLM()}}, "does not need"),
        ({"models": GLM}, r"Call it: GLM\(\)"),
        (
            {"estimand": E(E(Y, given=[A, U]).at({A: 1})), "frame": FRAME.assign(A=FRAME.index % 3)},
            r"also holds \[2\]",
        ),
        ({"estimand": E(ek.log(Y))}, "not finite"),
        ({"estimand": ek.log(E(Y) - 50)}, "came out as"),
        (
            {"estimand": ek.catalog.odds_ratio("A", "Y", "u"), "frame": FRAME.round()},
            "declared with the levels",
        ),
        ({"estimand": E(E(Y, given=[A, U]) ** 2), "method": "weighting"}, "linear in the means"),
        ({"method": "aipw"}, "method must be one of"),
        ({"form": "both"}, "form must be"),
        ({"folds": 0}, "folds must be between"),
        ({"folds": 2.5}, "folds must be a whole number"),
        ({"method": "plug-in", "variance": "eif"}, "not the influence function of the plug-in"),
        ({"variance": "sandwich", "folds": 5}, "folds=1"),
        ({"resamples": 10}, "needs variance="),
        ({"through": "Y"}, "weighting"),
        ({"method": "posterior", "models": GLM()}, "needs posterior draws"),
        ({"weights": "u"}, "not negative"),
    ],
)
def test_refusals_name_the_cause(arguments, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(**{"estimand": ATE, "frame": FRAME} | arguments)


def test_an_empty_cell_is_named():
    frame = rows("ate").query("not (X == 2 and A == 1)")
    with pytest.raises(ek.EifkitError, match=r"X = 2.*E\[Y \| X, A\] at A = 1 has no value"):
        ek.fit(CASES["ate"], frame, Saturated(), "plug-in")
