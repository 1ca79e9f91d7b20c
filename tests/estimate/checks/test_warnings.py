"""Each doubt is raised where it applies, names its column or model, and is silent on a clean study."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import eifkit as ek
from eifkit import E, Variable, catalog
from eifkit.models import GLM, Known, Learner

A, X, Y = Variable("a", levels=(0, 1)), Variable("x"), Variable("y")
ATE = catalog.ate("a", "y", "x")
TAU = E(Y, given=[A, X]).at({A: 1}) - E(Y, given=[A, X]).at({A: 0})
VARIANCES = [E((TAU - E(TAU)) ** 2), E(TAU**2) - E(TAU) ** 2]
SANDWICH = {"method": "plug-in", "variance": "sandwich"}


def study(n=1000, seed=0):
    rng = np.random.default_rng(seed)
    x, coin, push = rng.normal(size=n), rng.integers(2, size=n), rng.integers(2, size=n)
    a = rng.binomial(1, expit(0.5 * x + 2 * push - 1))
    return pd.DataFrame({"x": x, "a": a, "coin": coin, "push": push, "y": a + x + rng.normal(size=n)})


FRAME = study()


def said(*arguments, **options):
    """The fit's warnings, each of which its summary must show."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ek.fit(*arguments, **options)
    texts = [" ".join(str(warning.message).split()) for warning in caught]
    assert all(text in result.summary() for text in texts)
    return "\n".join(texts)


@pytest.mark.parametrize("options", [{}, {"method": "tmle"}, SANDWICH], ids=str)
def test_a_clean_study_has_no_warning(options):
    frame = FRAME.assign(event=FRAME.y > 1)
    estimands = [ATE, catalog.late("a", "y", "push", "x"), catalog.risk_ratio("a", "event", "x")]
    assert said(estimands, frame, **options) == ""


@pytest.mark.parametrize("options", [{}, SANDWICH, {"method": "least-squares"}], ids=str)
def test_few_rows_events_and_clusters_in_an_arm(options):
    rows = np.arange(len(FRAME))
    assert "The arm a = 1 has 15 rows" in said(ATE, FRAME.assign(a=rows < 15), **options)
    events = FRAME.assign(a=rows < 200, y=(rows < 2) | (rows > 800))
    assert "The arm a = 1 has y = 1 in 2 of 200 rows" in said(ATE, events, **options)
    clustered = FRAME.assign(c=rows // 20, a=rows < 60)
    assert "The arm a = 1 has 3 clusters" in said(ATE, clustered, cluster="c", **options)


def test_uneven_weights_count_as_fewer_rows():
    frame = FRAME.assign(w=np.where(np.arange(len(FRAME)) < 8, 500.0, 1.0))
    assert "of equal weight" in said(ATE, frame, weights="w")


def test_extreme_weights_in_an_arm_of_under_100_rows():
    frame = study(120).assign(a=np.arange(120) < 50, x=np.r_[-9, np.zeros(119)])
    assert "of the weight on one" in said(ATE, frame, {"a": Known(lambda data: expit(0.5 * data["x"]))})


def test_one_sided_compliance_is_no_lack_of_events():
    frame = FRAME.assign(a=FRAME.a * FRAME.push)
    assert said(catalog.late("a", "y", "push", "x"), frame) == ""


@pytest.mark.parametrize(
    "options", [{}, SANDWICH, {"variance": "bootstrap", "resamples": 30}, {"method": "posterior"}], ids=str
)
def test_a_weak_instrument_is_named(options):
    assert "a quantity in a by coin" in said(catalog.late("a", "y", "coin", "x"), FRAME, **options)


def test_a_weak_instrument_in_a_moment_is_warned_of():
    theta = ek.Parameter()

    def root(name):
        instrument = Variable(name)
        return ek.root(E((instrument - E(instrument)) * (Y - theta * Variable("a"))), theta, (-500, 500))

    assert "as with a weak instrument" in said(root("coin"), FRAME)
    assert said(root("push"), FRAME) == ""


def test_a_share_of_no_total_effect_is_warned_of():
    frame = FRAME.assign(m=FRAME.coin + FRAME.x**2, y=FRAME.y - FRAME.a)
    assert "'share mediated' divides by" in said(catalog.share_mediated("a", "y", "m", "x"), frame)


def test_an_estimate_outside_the_outcomes_range():
    frame = FRAME.assign(y=(FRAME.y > 0) * 1)
    models = {"a": Known(0.02), "y": Known(0.0)}
    assert "outside the range from -1 to 1" in said(ATE, frame, models)


@pytest.mark.parametrize("variance", VARIANCES)
@pytest.mark.parametrize(
    "options", [{}, {"folds": 1}, {"method": "plug-in"}, {"method": "posterior"}], ids=str
)
def test_a_model_that_forces_the_answer_is_named(variance, options):
    frame = FRAME.assign(y=FRAME.y + FRAME.a * FRAME.x)
    assert "E[y | a, x] is GLM(normal: a + x" in said(variance, frame, **options)
    models = {"y": GLM("a * x", inference="laplace" if options.get("method") == "posterior" else "map")}
    assert said(variance, frame, models, **options) == ""


def test_a_plug_in_whose_model_lacks_the_treatment_is_forced():
    assert "forced by the models" in said(ATE, FRAME, {"y": GLM("x")}, **SANDWICH)


@pytest.mark.parametrize("variance", VARIANCES)
def test_a_variance_of_zero_covers_or_warns(variance):
    fine = 0
    for seed in range(15):
        with warnings.catch_warnings(action="ignore"):
            result = ek.fit(variance, study(500, seed), {"y": GLM("a * x")})
        fine += (
            "cannot be told from zero" in str(result.notes)
            or result.conf_int()[0] <= 0 <= result.conf_int()[1]
        )
    assert fine >= 14


def test_the_square_of_no_effect_is_warned_of():
    assert "cannot be told from zero" in said(catalog.ate("coin", "y", "x") ** 2, FRAME)
    assert said(ATE**2, FRAME) == ""


@pytest.mark.parametrize("value", [0, 3.5])
def test_a_constant_outcome_is_named(value):
    assert f"The outcome y is {value} in every row" in said(ATE, FRAME.assign(y=value))


@pytest.mark.parametrize(
    "column",
    [np.arange(200)[::-1], 1000 + 17 * np.arange(200), [f"v{i % 120}" for i in range(200)]],
    ids=["row numbers", "sorted codes", "text"],
)
def test_an_identifier_among_the_covariates_is_named(column):
    assert "The covariate visit has" in said(
        catalog.ate("a", "y", ["x", "visit"]), study(200).assign(visit=column)
    )


def test_distinct_measurements_are_no_identifier():
    income = np.random.default_rng(0).choice(10**6, len(FRAME), replace=False)
    assert said(catalog.ate("a", "y", ["x", "income"]), FRAME.assign(income=income)) == ""


def test_a_covariate_that_fixes_the_treatment_is_named():
    site = np.arange(len(FRAME)) // 25
    frame = FRAME.assign(site=pd.Categorical(site), a=site % 2)
    assert "site has most rows in levels that hold one arm of a" in said(
        catalog.ate("a", "y", ["x", "site"]), frame
    )


def test_trim_warns_only_if_it_changes_a_score():
    assert "use clip=" in said(ATE, FRAME, trim=0.1)
    assert said(ATE, FRAME, trim=1e3) == ""


def test_a_learners_warning_is_raised_as_itself_and_is_in_the_summary():
    models = {"a": Learner(LogisticRegression(max_iter=1))}
    with pytest.warns(ConvergenceWarning):
        result = ek.fit(ATE, FRAME, models)
    assert "Warning    lbfgs failed to converge" in result.summary()


def test_an_indicator_at_one_value_of_an_undeclared_column_of_fractions():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=900), "d": rng.choice([0.5, 1.0, 1.5], 900)})
    frame["y"] = 2 * frame.d + rng.normal(size=900)
    x, y = ek.Variable("x"), ek.Variable("y")

    def weighted(d):
        return ek.E(ek.indicator(d, 1) * y / ek.P(d, given=[x]))

    with pytest.warns(ek.EifkitWarning) as caught:
        ek.fit(weighted(ek.Variable("d")), frame)
    assert any("kind='discrete'" in str(warning.message) for warning in caught)
    assert ek.fit(weighted(ek.Variable("d", kind="discrete")), frame).estimate == pytest.approx(2, abs=0.15)
    with pytest.warns(ek.EifkitWarning, match="No row has x = 1"):
        ek.fit(ek.E(ek.indicator(x, 1) * y), frame)


@pytest.mark.parametrize("folds", [1, 2])
def test_many_predictors_for_the_rows_need_folds(folds):
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(rng.normal(size=(60, 40))).add_prefix("x")
    frame = covariates.assign(A=np.arange(60) % 2, Y=rng.normal(size=60))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ek.fit(ek.catalog.ate("A", "Y", list(covariates)), frame, folds=folds)
    is_warned = any("41 predictors for 60 rows" in str(warning.message) for warning in caught)
    assert is_warned == (folds == 1)
