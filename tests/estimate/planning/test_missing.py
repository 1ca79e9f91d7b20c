"""Missing values, against frames mended by hand and estimators written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from families import CASES, MLE, SIZE, assert_same, family, fit_case, study
from scipy.special import expit
from scipy.stats import t
from sklearn.linear_model import LinearRegression

import eifkit as ek
from eifkit import E, Variable, catalog
from eifkit.estimate.methods.options import Options
from eifkit.estimate.planning.hooks import PlanningHooks
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.missing import with_gaps_mended
from eifkit.models import GLM, Known, Learner, NumPyro, Saturated

FRAME = study()
RNG = np.random.default_rng(1)
GAPS = RNG.random((3, SIZE)) < 0.15
SEEN = RNG.random(SIZE) < expit(1 + 0.5 * FRAME.x - 0.5 * FRAME.a + 0.3 * FRAME.m)
ATE = catalog.ate("a", "y", ["x", "g"])


def test_the_default_is_an_error_with_columns_and_counts():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index < 3), y=FRAME.y.mask(FRAME.index > 594), k=np.nan)
    with pytest.raises(ek.EifkitError, match=r"(?=.*x \(3 rows\))(?=.*y \(5 rows\)).*\. Set missing="):
        ek.fit(ATE, frame)


@pytest.mark.parametrize("case", CASES)
def test_complete_cases_are_the_rows_without_gaps(case):
    extra = (
        FRAME.head(3)
        .set_axis(list("abc"))
        .assign(x=[np.nan, 0, 0], y=[0, np.nan, 0], g=["east", "east", None])
    )
    frame = pd.concat([extra, FRAME]).assign(unused=np.nan)
    result = fit_case(case, frame, missing="complete-cases")
    assert_same(result, fit_case(case, FRAME))
    assert result.n == SIZE and list(result.folds.index) == list(FRAME.index)
    assert "3 of 603 rows are dropped for missing values in x (1), g (1), y (1)" in result.summary()


def test_complete_cases_keep_the_rows_whose_gap_is_not_needed():
    alive = FRAME.assign(s=SEEN.astype(int), y=FRAME.y.where(SEEN))
    lost = pd.concat([alive, alive[SEEN].head(2).assign(y=np.nan)])
    X, S, Y = Variable("x"), Variable("s", levels=(0, 1)), Variable("y")
    for estimand in (
        catalog.survivor_effect("a", "y", "s", "x"),
        E(E(Y, given=[S, X]).at({S: 1})),
        E(ek.indicator(S, 1) * Y),
    ):
        with pytest.warns(ek.EifkitWarning, match="y is needed in some rows only"):
            result = ek.fit(estimand, lost, missing="complete-cases")
        assert result.n == SIZE
        assert_same(result, ek.fit(estimand, alive))
    with pytest.raises(ek.EifkitError, match="missing values"):
        ek.fit(E(E(Y, given=[S, X]).at({S: 1})), lost, method="least-squares", missing="complete-cases")


def test_complete_cases_keep_those_who_were_censored():
    stays = (FRAME.z == 1) & SEEN
    frame = FRAME.assign(
        r=SEEN.astype(int), m=FRAME.m.where(SEEN), z=FRAME.z.where(SEEN), y=FRAME.y.where(stays)
    )
    mean = catalog.regime_effect(["r", "z"], "y", ["x", "m"], (1, 1), (0, 0))["regime"]
    lost = pd.concat([frame, frame[SEEN].head(1).assign(z=np.nan)])
    with pytest.warns(ek.EifkitWarning, match="is needed in some rows only"):
        result = ek.fit(mean, lost, missing="complete-cases")
    assert result.n == SIZE
    assert_same(result, ek.fit(mean, frame))


@pytest.mark.parametrize("case", CASES)
def test_indicators_equal_those_made_by_hand(case):
    frame = FRAME.assign(
        x=FRAME.x.mask(GAPS[0]), g=FRAME.g.mask(GAPS[1]), b=(FRAME.index % 2.0).where(~GAPS[2])
    )
    by_hand = frame.fillna({"x": -9, "g": "none", "b": 0}).assign(no_x=GAPS[0], no_b=GAPS[2])
    result = fit_case(case, frame, ["x", "g", "b"], missing="indicators")
    assert_same(result, fit_case(case, by_hand, ["x", "g", "b", "no_x", "no_b"]))
    assert f"x ({GAPS[0].sum()} rows)" in result.summary()


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (GLM("a + x + I(x**2)", prior=None), "x + I(x**2) + no_x"),
        (GLM("a + C(count)", prior=None), "C(count)"),
        (Learner(LinearRegression()), "x + no_x + count + no_count"),
    ],
)
def test_indicators_join_a_formula_or_a_learner(model, terms):
    # The mean of the counts is one of their values, which must not then pass for a gap.
    count = pd.Series(np.arange(SIZE) % 3).mask(FRAME.index < 60)
    frame = FRAME.assign(x=FRAME.x.mask(GAPS[0]), count=count)
    by_hand = frame.fillna(-9).assign(no_x=GAPS[0], no_count=count.isna())
    result = ek.fit(catalog.ate("a", "y", ["x", "count"]), frame, model, "plug-in", missing="indicators")
    assert result.estimate == pytest.approx(smf.ols(f"y ~ a + {terms}", by_hand).fit().params["a"])


def test_an_outcome_missing_at_random_gives_the_textbook_estimator():
    frame = FRAME.assign(y=FRAME.y.where(SEEN), r=SEEN.astype(int))
    outcome = smf.ols("y ~ a + x + g", frame).fit()
    treated, seen = (smf.logit(f, frame).fit(disp=0).predict(frame) for f in ("a ~ x + g", "r ~ a + x + g"))
    correction = (frame.y - outcome.predict(frame)).fillna(0) / seen / (treated - 1 + frame.a)
    scores = outcome.params["a"] + correction
    result = ek.fit(ATE, frame, MLE, folds=1, missing="at-random")
    assert result.estimate == pytest.approx(scores.mean())
    np.testing.assert_allclose(result.influence, scores - scores.mean(), atol=1e-6)
    assert "p(y observed | a, X)" in result.summary() and "y observed" not in frame


def test_at_random_recovers_the_full_law_exactly():
    """Each row is split in two, seen and not, with weights that depend on all else that the estimand uses."""
    cells = FRAME.assign(x=FRAME.x > 0, m=FRAME.m > 0.3, y=FRAME.y.round() // 2, s=FRAME.k > -1)
    cells = cells.astype(dict.fromkeys("xms", int))
    for estimand, causes in [
        (catalog.att("a", "y", "x"), "ax"),
        (catalog.natural_effects("a", "y", "m", "x"), "axm"),
        (catalog.late("w", "y", "z", "x"), "zwx"),
        (catalog.survivor_effect("a", "y", "s", "x"), "ax"),
        (catalog.negative_control("a", "y", control_exposure="z", control_outcome="w"), "azw"),
        (E(Variable("y") ** 2), ""),
    ]:
        chance = expit(-1 + cells[list(causes)].sum(axis=1))
        split = pd.concat([cells.assign(weight=chance), cells.assign(weight=1 - chance, y=np.nan)])
        full = ek.fit(estimand, cells, Saturated(), "plug-in").estimate
        found = ek.fit(estimand, split, Saturated(), folds=1, weights="weight", missing="at-random")
        np.testing.assert_allclose(found.estimate, full, atol=1e-9)


def test_a_posterior_under_gaps_agrees_with_the_one_step():
    frame, policies = (
        FRAME.assign(y=FRAME.y.where(SEEN), x=FRAME.x.mask(GAPS[0])),
        ["at-random", "indicators"],
    )
    expected, found = (ek.fit(ATE, frame, None, m, 1, missing=policies) for m in ("one-step", "posterior"))
    assert found.estimate == pytest.approx(expected.estimate, abs=0.2 * expected.std_error)
    assert found.std_error == pytest.approx(expected.std_error, rel=0.2)


def test_the_score_of_a_restated_estimand_is_verified_exactly():
    effects = catalog.natural_effects("a", "y", "m", "x")
    job = Job.of(effects, FRAME.assign(y=FRAME.y.where(SEEN)), None, Options())
    assert ek.verify(with_gaps_mended(job, frozenset(["at-random"]), PlanningHooks()).estimands["indirect"])


def test_at_random_for_a_quantile_and_a_dose_is_the_estimand_written_by_hand():
    frame = FRAME.assign(y=FRAME.y.where(SEEN), r=SEEN.astype(int))
    X, Y, R = Variable("x"), Variable("y"), Variable("r", levels=(0, 1))
    A, D = Variable("a", kind="discrete"), Variable("dose", kind="continuous")
    one, zero = (ek.quantile(E(E(Y, given=[X, A, R]).at({A: a, R: 1})), Y, 0.5) for a in (1, 0))
    dose = E(E(Y, given=[X, D, R]).at({D: 0.5, R: 1}))._with_context(order=(X.expr, D.expr, R.expr, Y.expr))
    for stated, by_hand, options in [
        (catalog.quantile_effect("a", "y", "x"), one - zero, {}),
        (catalog.dose_response("dose", "y", [0.5], "x"), dose, {"kernel": "gaussian"}),
    ]:
        result = ek.fit(stated, frame, folds=1, missing="at-random", **options)
        assert_same(result, ek.fit(by_hand, frame, folds=1, **options))


def test_policies_combine_and_models_follow_their_nuisances():
    frame = FRAME.assign(y=FRAME.y.where(SEEN), x=FRAME.x.mask(GAPS[0]))
    lost = pd.concat([frame, frame.head(2).assign(a=np.nan)])
    key = E(Variable("y"), given=[Variable("a", levels=(0, 1)), Variable("X", columns=["x", "g"])])
    models, policies = {key: GLM("a * x"), "y observed": GLM("x")}, ["indicators", "at-random"]
    result = ek.fit(ATE, lost, models, missing=[*policies, "complete-cases"])
    assert_same(result, ek.fit(ATE, frame, {"y": GLM("a * x"), "y observed": GLM("x")}, missing=policies))
    assert ek.plan(ATE, frame, models, missing=policies).equals(result.nuisances)
    assert_same(ek.fit(ATE, FRAME, models, missing=policies), ek.fit(ATE, FRAME, {"y": GLM("a * x")}))


@pytest.mark.parametrize("case", CASES)
def test_imputed_frames_are_pooled_by_rubins_rules(case):
    frames = [FRAME.assign(y=FRAME.y.mask(GAPS[0], study(seed=seed).y)) for seed in (1, 2, 3)]
    # An indirect effect that is zero by structure has no error to pool.
    tables = [fit_case(case, frame).to_frame().query("std_error > 0") for frame in frames]
    values = np.array([table.estimate for table in tables])
    within, between = np.mean([table.std_error**2 for table in tables], axis=0), values.var(axis=0, ddof=1)
    error, degrees = np.sqrt(within + 4 / 3 * between), 2 * (1 + within / (4 / 3 * between)) ** 2
    result = fit_case(case, frames)
    lower, upper = t.interval(0.95, degrees, values.mean(axis=0), error)
    varies = result.to_frame()["std_error"].to_numpy() > 0
    assert not result.to_frame()[~varies].to_numpy().any()
    np.testing.assert_allclose(result.to_frame()[varies].T, [values.mean(axis=0), error, lower, upper])
    np.testing.assert_allclose(np.ravel(result.degrees_of_freedom)[varies], degrees)
    np.testing.assert_allclose(
        np.ravel(result.p_values())[varies], 2 * t.sf(abs(values.mean(axis=0)) / error, degrees)
    )
    assert "Rubin" in result.summary()


def test_clusters_bound_the_degrees_of_freedom_of_imputations():
    frames = [FRAME.assign(y=FRAME.y.mask(GAPS[0], study(seed=s).y), c=FRAME.index // 15) for s in (1, 2)]
    result = ek.fit(ATE, frames, cluster="c")
    share = 1.5 * np.var([part.estimate for part in result.parts.values()], ddof=1) / result.std_error**2
    assert result.degrees_of_freedom == pytest.approx(1 / (share**2 + 1 / (40 / 42 * 39 * (1 - share))))
    assert_same(ek.fit(ATE, [FRAME, FRAME]), ek.fit(ATE, FRAME))
    for name in "influence", "laws", "weights":
        with pytest.raises(ek.EifkitError, match=r"result\.parts"):
            getattr(result, name)


@pytest.mark.parametrize(
    ("name", "gap", "arguments", "message"),
    [
        ("means", "y", {"missing": "drop"}, "missing must be"),
        ("means", "y", {"missing": ["error", "indicators"]}, "missing must be"),
        ("means", "y", {"missing": "indicators"}, r"missing values.*y \("),
        ("means", "a", {"missing": ["indicators", "at-random"]}, r"missing values.*a \("),
        (
            "means",
            "x",
            {"missing": "indicators", "models": {"a": Known(lambda d: 0.5)}},
            "function of your own",
        ),
        ("means", "x", {"missing": "indicators", "models": NumPyro(print)}, "function of your own"),
        ("means", "y", {"missing": "at-random", "method": "least-squares"}, "not cover method"),
        ("means", "y", {"frame": [FRAME]}, "needs 2 or more"),
        ("means", "y", {"frame": [FRAME, FRAME[1:]]}, "same rows"),
        ("means", "y", {"frame": [FRAME, FRAME.drop(columns="x")]}, "In imputed frame 1: The data lack"),
        ("mediation", "m", {"missing": ["indicators", "at-random"]}, r"missing values.*m \("),
        ("mediators", "k", {"missing": "indicators"}, r"missing values.*k \("),
        ("mediators", "y", {"missing": "at-random"}, "not cover the effects of many mediators"),
    ],
)
def test_refusals(name, gap, arguments, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(family(name)[0], **{"frame": FRAME.assign(**{gap: FRAME[gap].mask(GAPS[0])})} | arguments)


def seen_by_x():
    rng = np.random.default_rng(5)
    x = rng.normal(size=3000)
    a = rng.binomial(1, 1 / (1 + np.exp(-x / 2)))
    y = a + x + rng.normal(size=3000)
    whole = pd.DataFrame({"x": x, "a": a, "y": y})
    return whole, whole.assign(y=np.where(rng.logistic(size=3000) < x - 0.5, np.nan, y))


def test_a_bare_mean_takes_the_causes_of_the_entry_beside_it():
    whole, frame = seen_by_x()
    mean, untreated = ek.E(ek.Variable("y")), ek.catalog.counterfactual_mean("a", "y", "x", level=0)
    with pytest.warns(ek.EifkitWarning, match="no variable but y"):
        result = ek.fit({"mean": mean, "gap": mean - untreated}, frame, missing="at-random")
    assert result.estimate["mean"] == pytest.approx(frame.y.mean())
    assert result.estimate["gap"] == pytest.approx(whole.a.mean(), abs=0.08)


def test_the_outcome_of_a_hand_written_estimand_is_the_column_with_gaps():
    whole, frame = seen_by_x()
    x, a, y = ek.Variable("x"), ek.Variable("a", levels=(0, 1)), ek.Variable("y")
    estimands = {
        "treated": ek.E(y, given=[a]).at({a: 1}),
        "ratio": ek.E(a * y) / ek.E(a),
        "sum": ek.E(y) + ek.E(x),
    }
    estimate = ek.fit(estimands, frame, missing="at-random", folds=1).estimate
    assert estimate["treated"] == pytest.approx(frame.y[frame.a == 1].mean())
    assert estimate["ratio"] == pytest.approx(estimate["treated"])
    assert estimate["sum"] == pytest.approx(whole.y.mean() + whole.x.mean(), abs=0.1)


def test_a_column_that_is_a_covariate_only_of_some_estimands_cannot_have_an_indicator():
    whole, _ = seen_by_x()
    estimands = [ek.catalog.ate("a", "x"), ek.catalog.ate("a", "y", "x")]
    with pytest.raises(ek.EifkitError, match=r"x is a covariate in one estimand.*Fit them apart"):
        ek.fit(
            estimands, whole.assign(x=whole.x.mask(whole.index % 4 == 0)), missing=["indicators", "at-random"]
        )
