"""Bounds under an unmeasured confounder."""

import warnings
from functools import cache

import doubleml
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr, ndtri
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import confounded, mediated

import eifkit as ek
from eifkit import E, Variable, catalog
from eifkit.models import Known, Learner, Saturated

ROLES = "A", "Y", ["u", "v"]


@cache
def fitted(entry=catalog.ate, **options):
    return ek.fit(entry(*ROLES), confounded(500), **options)


@pytest.mark.parametrize(("entry", "score"), [(catalog.ate, "ATE"), (catalog.att, "ATTE")])
def test_same_folds_and_learners_give_doublemls_bounds(entry, score):
    frame, regressor, classifier = confounded(1000), LinearRegression(), LogisticRegression()
    result = ek.fit(entry(*ROLES), frame, {"Y": Learner(regressor, by="A"), "A": Learner(classifier)})
    data = doubleml.DoubleMLData(frame, "Y", "A", ["u", "v"])
    peer = doubleml.DoubleMLIRM(data, regressor, classifier, score=score)
    peer.set_sample_splitting(
        [(np.flatnonzero(result.folds != k), np.flatnonzero(result.folds == k)) for k in range(5)]
    )
    peer.fit()
    for outcome, treatment, rho, level, null in (0.03, 0.03, 1.0, 0.95, 0.0), (0.2, 0.1, -0.6, 0.9, 2.0):
        theirs = peer.sensitivity_analysis(outcome, treatment, rho, level, null).sensitivity_params
        ours = (
            result.sensitivity(outcome, treatment, correlation=rho, level=level, null=null).to_frame().iloc[0]
        )
        # On the treated, DoubleML's limits take the share treated as known in the weights' moment.
        slack = 1e-9 if score == "ATE" else 0.01
        for side, other in ("lower", "upper"), ("upper", "lower"):
            assert ours[side] == pytest.approx(theirs["theta"][side][0], abs=1e-9)
            # DoubleML's score has the opposite sign to the influence function, which swaps the two bounds'
            # standard errors. Ours are held to numerical derivatives below.
            error = abs(ours[f"{side}_limit"] - ours[side]) / ndtri(level)
            assert error == pytest.approx(theirs["se"][other][0], abs=slack)
            assert ours[f"{side}_limit"] == pytest.approx(theirs["ci"][side][0], abs=max(1e-3, slack))
        # DoubleML searches for these, to 1e-5.
        assert ours["robustness_value"] == pytest.approx(theirs["rv"][0], abs=1e-5)
        assert ours["robustness_value_limit"] == pytest.approx(theirs["rva"][0], abs=max(1e-3, slack))


def cells():
    """A finite law with a hidden U, in which Y is its long regression plus or minus one."""
    rng = np.random.default_rng(1)
    frame = pd.MultiIndex.from_product([[0, 1]] * 4, names=["X", "U", "A", "e"]).to_frame(index=False)
    mass, means = rng.uniform(1, 4, 8), rng.normal(size=8)
    return frame.assign(mass=np.repeat(mass / mass.sum() / 2, 2), Y=np.repeat(means, 2) + 2 * frame["e"] - 1)


@pytest.mark.parametrize("entry", [catalog.ate, catalog.att, catalog.counterfactual_mean])
@pytest.mark.filterwarnings("ignore:The (arm|sample) .*With fewer than")
def test_the_true_strengths_of_a_hidden_confounder_give_the_true_value(entry):
    frame = cells()
    A, Y, mass = frame["A"], frame["Y"], frame["mass"]

    def mean(values, *by):
        keys = [frame[name] for name in by]
        return (values * mass).groupby(keys).transform("sum") / mass.groupby(keys).transform("sum")

    def parts(*covariates):
        chance = mean(A, *covariates)
        alpha = {
            catalog.ate: A / chance - (1 - A) / (1 - chance),
            catalog.att: (A - (1 - A) * chance / (1 - chance)) / (A @ mass),
            catalog.counterfactual_mean: A / chance,
        }
        return mean(Y, "A", *covariates), alpha[entry]

    (g, alpha), (long_g, long_alpha) = parts("X"), parts("X", "U")
    gaps = (long_g - g) ** 2 @ mass, (long_alpha - alpha) ** 2 @ mass
    correlation = ((long_g - g) * (long_alpha - alpha)) @ mass / np.sqrt(np.prod(gaps))
    result = ek.fit(entry("A", "Y", ["X"]), frame, Saturated(), folds=1, weights="mass")
    shares = gaps[0] / ((Y - g) ** 2 @ mass), gaps[1] / (long_alpha**2 @ mass)
    bounds = result.sensitivity(*shares, correlation=correlation).to_frame().iloc[0]
    assert bounds["upper" if correlation > 0 else "lower"] == pytest.approx(
        (long_alpha * Y) @ mass, abs=1e-10
    )


@pytest.mark.parametrize("entry", [catalog.ate, catalog.att])
@pytest.mark.filterwarnings("ignore:The (arm|sample) .*With fewer than")
def test_the_limits_follow_each_rows_effect_on_the_bound(entry):
    frame = cells()

    def upper(mass):
        result = ek.fit(entry("A", "Y", ["X"]), frame.assign(mass=mass), Saturated(), folds=1, weights="mass")
        return result.sensitivity(0.5, 0.5, level=ndtr(1)).to_frame().iloc[0]

    steps = frame["mass"].to_numpy() * (1 + 1e-6 * np.eye(len(frame)))
    bounds = upper(frame["mass"])
    slopes = [(upper(step)["upper"] - bounds["upper"]) / 1e-6 for step in steps]
    assert bounds["upper_limit"] - bounds["upper"] == pytest.approx(np.linalg.norm(slopes), rel=1e-4)


def test_the_robustness_values_bring_the_bound_and_its_limit_to_the_null():
    result = fitted(method="tmle")
    found = result.sensitivity(null=0.2).to_frame().iloc[0]
    for value, column in (
        (found["robustness_value"], "lower"),
        (found["robustness_value_limit"], "lower_limit"),
    ):
        assert result.sensitivity(value, value).to_frame()[column].iloc[0] == pytest.approx(0.2)
    assert result.sensitivity(null=result.estimate - 0.01).to_frame()["robustness_value_limit"].iloc[0] == 0


def test_an_effect_written_as_a_difference_of_means_has_the_same_bounds():
    one, zero = (catalog.counterfactual_mean(*ROLES, level=level) for level in (1, 0))
    table = (
        ek.fit({"effect": one - zero, "double": 2 * (one - zero)}, confounded(500)).sensitivity().to_frame()
    )
    assert table.loc["effect"].to_numpy() == pytest.approx(
        fitted().sensitivity().to_frame().iloc[0].to_numpy()
    )
    assert table.loc["double", "lower_limit"] == pytest.approx(2 * table.loc["effect", "lower_limit"])


def test_clusters_of_copies_are_as_informative_as_one_copy():
    frame = confounded(300).assign(unit=range(300))
    folds, effect, plain = np.arange(300) % 5, catalog.ate(*ROLES), ek.models.GLM(prior=None)
    once = ek.fit(effect, frame, plain, folds=folds, cluster="unit")
    twice = ek.fit(effect, pd.concat([frame, frame]), plain, folds=np.tile(folds, 2), cluster="unit")
    pd.testing.assert_frame_equal(once.sensitivity().to_frame(), twice.sensitivity().to_frame())


def test_with_missing_outcomes_only_the_seen_residuals_count():
    frame = confounded(500)
    seen = frame["A"] == 1
    result = ek.fit(catalog.missing_mean("Y", "A", ["u", "v"]), frame.assign(Y=frame["Y"].where(seen)))
    fits = result.predictions()
    chance, residuals = fits["p(A | X) at A = 1"], (frame["Y"] - fits["E[Y | A, X]"]).where(seen, 0)
    bias = np.sqrt(0.5 * np.mean(residuals**2) * np.mean(2 / chance - seen / chance**2))
    assert result.sensitivity(0.5, 0.5).to_frame()["upper"].iloc[0] == pytest.approx(result.estimate + bias)


def test_other_estimands_are_refused_by_name():
    A, Y, X = Variable("A", levels=(0, 1)), Variable("Y"), Variable("X")
    cases = {
        "non-linear function": catalog.ate("A", "Y", ["X"]) ** 2,
        "a quantile": catalog.quantile_effect("A", "Y", ["X"]),
        "nested means": catalog.natural_effects(treatment="A", outcome="Y", mediators="M", covariates="X")[
            "direct"
        ],
        "not linear in its regression": E(E(Y, given=[A, X]).at({A: 1}) ** 2),
        "sets no treatment": E(Y),
    }
    for cause, estimand in cases.items():
        with pytest.raises(ek.EifkitError, match=f"adjustment estimands.*'mine'.*{cause}"):
            ek.fit({"mine": estimand}, mediated(300), folds=1).sensitivity()
    doses = ek.fit(catalog.dose_response("M", "Y", [0.5], ["X"]), mediated(300), folds=1, kernel="gaussian")
    with pytest.raises(ek.EifkitError, match="continuous treatment"):
        doses.sensitivity()


@pytest.mark.parametrize("method", ["plug-in", "weighting", "least-squares"])
def test_methods_without_both_nuisances_are_refused(method):
    with pytest.raises(ek.EifkitError, match=f'method="{method}"'):
        fitted(method=method).sensitivity()


@pytest.mark.parametrize(
    "setting",
    [{"outcome": 3}, {"treatment": 1}, {"correlation": 0}, {"level": 95}, {"null": np.nan}, {"outcome": "a"}],
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(ek.EifkitError, match=f"{next(iter(setting))} must be"):
        fitted().sensitivity(**setting)


@pytest.mark.filterwarnings("ignore:The weight", "ignore:A more flexible model")
def test_weights_that_are_far_off_warn_and_then_give_no_bound():
    def bounds(chance):
        return ek.fit(
            catalog.ate(*ROLES), confounded(500), {"A": Known(lambda rows: chance + 0 * rows["u"])}
        ).sensitivity()

    with pytest.warns(ek.EifkitWarning, match="may be too narrow"):
        bounds(0.25)
    with pytest.raises(ek.EifkitError, match="there is no bound"):
        bounds(0.05)


def risks():
    """Each cell of X and A, with its events and its other rows as weights."""
    frame = pd.MultiIndex.from_product([[0, 1]] * 3, names=["X", "A", "Y"]).to_frame(index=False)
    return frame.assign(mass=[30.0, 6, 9, 7, 11, 8, 12, 17])


def saturated(estimand, frame):
    with warnings.catch_warnings(action="ignore"):
        return ek.fit(estimand, frame, Saturated(), folds=1, weights="mass")


def test_a_ratios_bounds_are_where_a_linear_bound_reaches_zero():
    """The ratio can be r just if E[Y(1)] - r E[Y(0)] can be 0."""
    found = saturated(
        [entry("A", "Y", "X") for entry in (catalog.risk_ratio, catalog.ate, catalog.odds_ratio)], risks()
    )
    ratio, difference, odds = (row for _, row in found.sensitivity(0.1, 0.05).to_frame().iterrows())
    one, zero = (catalog.counterfactual_mean("A", "Y", "X", level) for level in (1, 0))
    for side in "lower", "upper":
        linear = saturated(one - ratio[side] * zero, risks()).sensitivity(0.1, 0.05).to_frame().iloc[0]
        assert linear[side] == pytest.approx(0, abs=1e-9)
    for other in ratio, odds:
        assert other["robustness_value"] == pytest.approx(difference["robustness_value"])
    assert odds["e_value"] == pytest.approx(ratio["e_value"])
    assert np.isnan(difference["e_value"])
    extreme = found.sensitivity(0.9, 0.9).to_frame().iloc[0]
    assert (extreme["lower"], extreme["upper"], extreme["upper_limit"]) == (0, np.inf, np.inf)


def test_a_ratios_limits_follow_each_rows_effect_on_the_bound():
    def lower(mass):
        result = saturated(catalog.odds_ratio("A", "Y", "X"), risks().assign(mass=mass))
        return np.log(
            result.sensitivity(0.1, 0.1, level=ndtr(1)).to_frame()[["lower", "lower_limit"]].iloc[0]
        )

    mass = risks()["mass"].to_numpy()
    bound, limit = lower(mass)
    slopes = [(lower(step)["lower"] - bound) / 1e-6 for step in mass * (1 + 1e-6 * np.eye(8))]
    assert bound - limit == pytest.approx(np.linalg.norm(slopes), rel=1e-4)


@pytest.mark.parametrize("contrast", [(1, 0), (0, 1)])
def test_e_values_are_those_of_the_ratio_and_of_its_interval(contrast):
    frame = confounded(500).assign(Y=lambda frame: (frame["Y"] > 0.5).astype(int))
    result = ek.fit(catalog.risk_ratio(*ROLES, contrast), frame, folds=2)
    found = result.sensitivity()
    nearer = min(result.conf_int(), key=lambda limit: abs(np.log(limit)))
    for column, ratio in ("e_value", result.estimate), ("e_value_limit", nearer):
        # Two associations of this size give the bias factor e^2 / (2 e - 1).
        e = found.to_frame()[column].iloc[0]
        assert e**2 / (2 * e - 1) == pytest.approx(max(ratio, 1 / ratio))
    value = found.to_frame()["robustness_value_limit"].iloc[0]
    side = "lower_limit" if result.estimate > 1 else "upper_limit"
    assert result.sensitivity(value, value).to_frame()[side].iloc[0] == pytest.approx(1)
    assert "bound at 1" in [text.get_text() for text in found.plot().legends[0].texts]


def test_a_benchmark_has_the_shares_that_the_fit_loses_without_its_covariate():
    rng = np.random.default_rng(0)
    frame = confounded(4000).assign(g=rng.choice(["p", "q", None], 4000), size=rng.uniform(1, 2, 4000))
    options = {"folds": np.arange(4000) % 2, "weights": "size", "missing": "indicators"}

    def moments(covariates, formula):
        result = ek.fit(catalog.ate("A", "Y", covariates), frame, {"Y": ek.models.GLM(formula)}, **options)
        fits = result.predictions()
        chance = fits["p(A | X) at A = 1"]
        own = chance.where(frame["A"] == 1, 1 - chance)
        terms = [(frame["Y"] - fits["E[Y | A, X]"]) ** 2, 2 / (chance * (1 - chance)) - own**-2]
        return result, *np.average(terms, axis=1, weights=frame["size"])

    result, noise, size = moments(["u", "v", "g"], "A * u + v + g")
    _, short_noise, short_size = moments(["u", "g"], "A * u + g")
    found = result.sensitivity(benchmark="v", times=2).to_frame().iloc[0]
    added = 2 * (size - short_size)
    expected = [2 * (short_noise / noise - 1), added / (size + added)]
    # The shuffled column costs about one part in the number of rows.
    assert found[["outcome_share", "treatment_share"]].tolist() == pytest.approx(expected, abs=5e-3)
    stated = result.sensitivity(found["outcome_share"], found["treatment_share"]).to_frame().iloc[0]
    assert found["lower_limit"] == pytest.approx(stated["lower_limit"])


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"benchmark": "A"}, r"covariates \['u', 'v'\]"),
        ({"benchmark": "u", "outcome": 0.1}, "do not give them as well"),
        ({"times": 2}, "needs benchmark="),
    ],
)
def test_a_bad_benchmark_is_refused(setting, message):
    with pytest.raises(ek.EifkitError, match=message):
        fitted().sensitivity(**setting)


def test_a_known_function_cannot_be_fitted_without_a_covariate():
    result = ek.fit(catalog.ate(*ROLES), confounded(500), {"A": Known(lambda rows: ndtr(0.3 * rows["u"]))})
    with pytest.raises(ek.EifkitError, match="is not fitted"):
        result.sensitivity(benchmark="u")
