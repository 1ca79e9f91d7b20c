"""Sampling weights, clusters, repeats and subgroups reach every fit and every variance."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from families import CASES, FAMILIES, MLE, SIZE, assert_same, fit_case, study
from scipy.stats import norm, t
from sklearn.linear_model import LinearRegression, LogisticRegression

import eifkit as ek
from eifkit.models import GLM, Learner, NegativeControl, NumPyro, Saturated

RNG = np.random.default_rng(2)
FRAME = study().assign(
    weight=RNG.permutation(SIZE) % 3 + 1, school=np.arange(SIZE) // 6, sex=["f", "m"] * 300
)
REPEATED = FRAME.loc[FRAME.index.repeat(FRAME.weight)].reset_index()
ATE, CRUDE = ek.catalog.ate("a", "y", ["x", "g"]), ek.catalog.ate("a", "y")


@pytest.mark.parametrize("case", CASES)
def test_weights_equal_repeated_rows_in_clusters(case):
    weighted = fit_case(case, FRAME.assign(weight=FRAME.weight * 1e6), weights="weight")
    repeated = fit_case(case, REPEATED, cluster="index")
    np.testing.assert_allclose(weighted.estimate, repeated.estimate, atol=1e-6)
    factor = 1 if weighted.variance == "bootstrap" else SIZE / (SIZE - 1)
    # The window that gives a quantile's density is found to a tolerance, on a grid of the rows.
    tolerance = 0.05 if case == "quantiles" else 1e-5
    np.testing.assert_allclose(weighted.covariance * factor, repeated.covariance, rtol=tolerance, atol=1e-12)


def test_weights_reach_the_joint_models():
    controls = NegativeControl("a", "y", ["x", "g"], control_exposure="z", control_outcome="w", prior=None)
    for case, models in ("controls", controls), ("mediators", {"a": MLE, "y": MLE}):
        weighted = fit_case(case, FRAME, models=models, weights="weight")
        repeated = fit_case(case, REPEATED, models=models, cluster="index")
        np.testing.assert_allclose(weighted.estimate, repeated.estimate, atol=1e-3)
        np.testing.assert_allclose(weighted.std_error, repeated.std_error, rtol=0.01)


def test_weights_reach_cross_fitted_learners():
    models = {"y": Learner(LinearRegression()), "a": Learner(LogisticRegression(C=1e12, tol=1e-12))}
    learned = ek.fit(ATE, FRAME, models, weights="weight", cluster="school")
    assert_same(learned, ek.fit(ATE, FRAME, MLE, weights="weight", cluster="school"), 1e-5)
    assert (learned.folds.groupby(FRAME.school).nunique() == 1).all()


@pytest.mark.parametrize("method", [{}, {"method": "plug-in", "variance": "sandwich"}])
def test_a_clustered_interval_is_that_of_weighted_least_squares(method):
    options = {"groups": FRAME.school, "use_correction": False}
    expected = smf.wls("y ~ a + x + g" if method else "y ~ a", FRAME, weights=FRAME.weight).fit(
        cov_type="cluster", cov_kwds=options
    )
    result = ek.fit(
        ATE if method else CRUDE, FRAME, MLE, folds=1, weights="weight", cluster="school", **method
    )
    error = expected.bse["a"] * np.sqrt(100 / 99)
    assert result.conf_int() == pytest.approx(t.interval(0.95, 99, expected.params["a"], error))


@pytest.mark.parametrize(
    "method", [{"method": "posterior"}, {"variance": "bootstrap-t", "resamples": 150, "folds": 1}]
)
def test_draws_follow_the_design(method):
    shared = RNG.normal(size=100)[FRAME.school]
    frame = FRAME.assign(y=FRAME.y + FRAME.a * (4 * shared + 2 * FRAME.weight))
    design = {"weights": "weight", "cluster": "school"}
    expected, result = ek.fit(ATE, frame, folds=1, **design), ek.fit(ATE, frame, **design, **method)
    assert expected.std_error > 1.4 * ek.fit(ATE, frame, folds=1).std_error
    assert result.draws.std() == pytest.approx(expected.std_error, rel=0.2)
    assert result.draws.mean() == pytest.approx(expected.estimate, abs=0.3 * expected.std_error)


@pytest.mark.filterwarnings("ignore:The (arm|sample) .*With fewer than")
def test_a_plain_posterior_and_few_clusters_warn():
    with pytest.warns(ek.EifkitWarning, match="plain posterior is too narrow"):
        ek.fit(ATE, FRAME, GLM(inference="laplace"), "plug-in", cluster="school")
    with pytest.warns(ek.EifkitWarning, match="There are 10 clusters. With fewer"):
        ek.fit(ATE, FRAME.assign(school=FRAME.index % 10), folds=1, cluster="school")
    with pytest.warns(ek.EifkitWarning, match="51 clusters, as informative as 4 of equal size"):
        ek.fit(ATE, FRAME.assign(school=FRAME.school.clip(upper=50)), folds=1, cluster="school")


def test_rows_of_no_weight_change_nothing():
    frame = pd.concat([FRAME, FRAME.assign(weight=0, y=np.nan, school=-1)])
    result = ek.fit(ATE, frame, weights="weight", cluster="school")
    assert_same(result, ek.fit(ATE, FRAME, weights="weight", cluster="school"))
    assert "600 rows have a weight of zero" in result.summary()


@pytest.mark.parametrize("case", FAMILIES)
def test_repeats_average_their_splits_and_add_their_spread(case):
    result = fit_case(case, FRAME, folds=5, repeats=3)
    parts = list(result.parts.values())
    assert_same(parts[0], fit_case(case, FRAME, folds=5))
    assert_same(parts[2], fit_case(case, FRAME, folds=parts[2].folds))
    values = np.array([part.estimate for part in parts])
    assert np.ptp(values, axis=0).min() > 0
    np.testing.assert_allclose(result.estimate, values.mean(axis=0))
    within = np.mean([part.covariance for part in parts], axis=0)
    np.testing.assert_allclose(result.covariance, within + np.cov(values.T, ddof=0))


def test_more_repeats_leave_the_first_ones_as_they_were():
    two, three = (ek.fit(ATE, FRAME, repeats=n, variance="bootstrap", resamples=2) for n in (2, 3))
    assert list(two.draws) == list(three.draws[:4])


@pytest.mark.parametrize("case", [case for case in CASES if case != "weighting"])
def test_a_subgroup_is_the_fit_on_its_rows(case):
    frame = pd.concat([FRAME.assign(sex="f"), study(seed=1).assign(sex="m")])
    result = fit_case(case, frame, ["x", "g", "sex"], by="sex")
    for sex in "fm":
        np.testing.assert_allclose(
            result.to_frame().loc[f"sex={sex}"], fit_case(case, frame[frame.sex == sex]).to_frame(), atol=1e-6
        )
    half = len(result.estimate) // 2
    assert not result.covariance.iloc[:half, half:].any(axis=None)


def test_subgroups_covary_through_their_clusters_as_in_one_regression():
    frame = FRAME.assign(y=FRAME.y + 3 * FRAME.a * RNG.normal(size=100)[FRAME.school])
    options = {"groups": frame.school, "use_correction": False}
    frame["f"] = (frame.sex == "f") * 1.0
    expected = smf.wls("y ~ f + I(a * f) + I(a * (1 - f))", frame, weights=frame.weight).fit(
        cov_type="cluster", cov_kwds=options
    )
    result = ek.fit(CRUDE, frame, folds=1, by="sex", weights="weight", cluster="school")
    np.testing.assert_allclose(result.estimate[["sex=f", "sex=m"]], expected.params[2:])
    np.testing.assert_allclose(result.covariance, expected.cov_params().iloc[2:, 2:] * 100 / 99)
    totals = result.influence.mul(frame.weight / frame.weight.sum(), axis=0).groupby(frame.school).sum()
    np.testing.assert_allclose(totals.T @ totals, expected.cov_params().iloc[2:, 2:])
    assert list(result.estimate.index) == list(result.parts)


def test_simultaneous_intervals_of_independent_subgroups_are_sidaks():
    result = ek.fit(CRUDE, FRAME, Saturated(), folds=1, by=["sex", "g"])
    critical = (result.conf_int(simultaneous=True).upper - result.estimate) / result.std_error
    np.testing.assert_allclose(critical, norm.ppf((1 + 0.95 ** (1 / 6)) / 2), atol=0.03)
    assert result.estimate.index[0] == "sex=f, g=east"


def test_subgroups_with_the_same_rows_get_independent_draws():
    frame = pd.concat([FRAME.assign(sex="f"), FRAME.assign(sex="m")])
    assert abs(ek.fit(ATE, frame, method="posterior", by="sex").draws.corr().iloc[0, 1]) < 0.12


def test_a_subgroup_inside_one_given_fold_warns():
    folds = np.where(FRAME.sex == "f", 0, FRAME.school % 2)
    with pytest.warns(ek.EifkitWarning, match="In sex=f: All the rows.*not cross-fitted"):
        ek.fit(ATE, FRAME, folds=folds, by="sex")


def test_the_summary_gives_one_contrast_only_if_all_have_it():
    estimands = dict.fromkeys("abcdefgh", CRUDE)
    assert "Contrast   a = 1" in ek.fit(estimands, FRAME, folds=1).summary()
    estimands["reversed"] = ek.catalog.ate("a", "y", contrast=(0, 1))
    assert "Contrast   a: a = 1" in ek.fit(estimands, FRAME, folds=1).summary()


def test_numpyro_models_have_the_sandwich_of_weighted_least_squares():
    def line(data, y=None):
        b = numpyro.sample("b", dist.Normal(0, 1e4).expand([3]))
        numpyro.sample("y", dist.Normal(b[0] + b[1] * data["a"] + b[2] * data["x"], 1.0), obs=y)

    options = {"groups": FRAME.school, "use_correction": False}
    expected = smf.wls("y ~ a + x", FRAME, weights=FRAME.weight).fit(cov_type="cluster", cov_kwds=options)
    design = {"variance": "sandwich", "weights": "weight", "cluster": "school"}
    result = ek.fit(ek.catalog.ate("a", "y", "x"), FRAME, NumPyro(line, "map"), "plug-in", **design)
    assert result.estimate == pytest.approx(expected.params["a"])
    assert result.std_error == pytest.approx(expected.bse["a"] * np.sqrt(100 / 99))


def test_everything_at_once_with_a_subgroup_that_lacks_nothing():
    gaps = (FRAME.sex == "f") & (RNG.random(SIZE) < 0.2)
    frames = [FRAME.assign(y=FRAME.y.mask(gaps), x=FRAME.x + 0.1 * RNG.normal(size=SIZE)) for _ in range(2)]
    models = {"y observed": GLM("a")}
    result = ek.fit(ATE, frames, models, by="sex", repeats=2, missing="at-random", cluster="school")
    assert "In sex=m: No outcome" in result.summary() and len(result.parts[1].parts["sex=f"].parts) == 2
    assert result.plot().axes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"repeats": 0}, "repeats must be"),
        ({"repeats": 2, "folds": 1}, "needs a number of folds"),
        ({"repeats": 2, "folds": FRAME.index % 2}, "needs a number of folds"),
        ({"by": 3}, "by= takes"),
        ({"by": "sx"}, "Did you mean"),
        ({"by": "x"}, "over 200 distinct"),
        ({"by": "long"}, "too long to tell apart"),
        ({"by": "y"}, "precede the treatment"),
        ({"by": "a"}, "precede the treatment"),
        ({"by": "gap"}, r"missing values.*gap \(1 rows\)"),
        ({"by": "copy"}, "In the subgroup copy=0: No row has a = 1"),
        ({"by": "sex", "cluster": "school", "variance": "bootstrap"}, "span subgroups"),
        ({"by": "sex", "variance": "bootstrap", "relearn": True}, "not cover by="),
        ({"weights": "gap"}, "1 rows have missing values"),
    ],
)
def test_refusals(arguments, message):
    frame = FRAME.assign(copy=FRAME.a, gap=FRAME.weight.mask(FRAME.index == 0), long=10**18 + FRAME.weight)
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(ATE, frame, **arguments)


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
@pytest.mark.parametrize(
    ("rows", "arguments", "cause", "remedy"),
    [
        ([0, 1, 2, 3], {}, "4 rows, too few for 5 folds", {"folds": 1}),
        (range(8), {"cluster": "pair"}, "4 clusters, too few for 5 folds", {"folds": 1}),
        ([0, 1, 2, 4, 6, 8], {"repeats": 2}, "outside fold . has a = 1", {"folds": 1, "repeats": 1}),
    ],
)
def test_a_subgroup_too_small_for_its_folds_is_named_with_advice_that_works(rows, arguments, cause, remedy):
    number = np.arange(60)
    frame = pd.DataFrame({"a": number % 2, "y": np.sin(number), "pair": number // 2})
    frame["site"] = np.where(frame.index.isin(rows), "rare", np.where(number < 30, "east", "west"))
    unsplit = " and ".join(f"{name}={value}" for name, value in remedy.items())
    message = f"In the subgroup site=rare: .*{cause}.* Join it to another, leave its rows out, or fit with {unsplit}"
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(CRUDE, frame, by="site", **arguments)
    assert len(ek.fit(CRUDE, frame, by="site", **arguments | remedy).parts) == 3
    for mended in frame.replace({"rare": "east"}), frame[frame.site != "rare"]:
        assert len(ek.fit(CRUDE, mended, by="site", **arguments).parts) == 2


def test_resamples_that_lack_an_arm_are_not_blamed_on_folds():
    frame = pd.DataFrame({"a": [1, 0, 0, 0, 0, 0], "y": np.arange(6.0)})
    with pytest.raises(ek.EifkitError, match=r"of the resample has a = 1, so that arm is empty\.$"):
        ek.fit(CRUDE, frame, folds=1, variance="bootstrap", resamples=20)
