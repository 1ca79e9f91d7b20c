"""Ratios are inferred on the log scale and tested against 1, and a risk's interval stays within 0 and 1."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from scipy.stats import norm
from statsmodels.stats.contingency_tables import Table2x2

import eifkit as ek
from eifkit import E, Variable, catalog
from eifkit.models import GLM, Saturated

pytestmark = pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")


def trial(treated, control, n=300):
    events = np.r_[np.arange(n) < treated, np.arange(n) < control]
    return pd.DataFrame({"a": np.repeat([1, 0], n), "y": events * 1, "site": np.arange(2 * n) % 2})


@pytest.mark.parametrize(("treated", "control"), [(90, 90), (14, 4), (30, 75)])
@pytest.mark.parametrize("options", [{"folds": 1}, {"method": "plug-in", "variance": "sandwich"}], ids=str)
def test_ratios_have_the_intervals_and_tests_of_a_two_by_two_table(treated, control, options):
    table = Table2x2([[treated, 300 - treated], [control, 300 - control]])
    ratios = {"risk": catalog.risk_ratio("a", "y"), "odds": catalog.odds_ratio("a", "y")}
    result = ek.fit(ratios, trial(treated, control), **options)
    np.testing.assert_allclose(result.conf_int(), [table.riskratio_confint(), table.oddsratio_confint()])
    np.testing.assert_allclose(result.p_values(), [table.riskratio_pvalue(), table.oddsratio_pvalue()])
    assert result.p_values(null=2)["odds"] == pytest.approx(table.log_oddsratio_pvalue(np.log(2)))


def test_a_ratio_of_ones_own_can_ask_for_the_same():
    A, Y = Variable("a", levels=(0, 1)), Variable("y")
    ratio = E(Y, given=[A]).at({A: 1}) / E(Y, given=[A]).at({A: 0})
    asked = ratio.as_ratio().named("mine")
    result = ek.fit({"plain": ratio, "asked": asked, "less one": asked - 1}, trial(14, 4))
    limits = result.conf_int()
    assert tuple(limits.loc["asked"]) == pytest.approx(Table2x2([[14, 286], [4, 296]]).riskratio_confint())
    assert tuple(limits.loc["less one"] + 1) == pytest.approx(tuple(limits.loc["plain"]))
    assert limits.loc["plain", "lower"] < 0
    assert asked != ratio
    assert "log scale" in result.summary()


@pytest.mark.parametrize(
    "options",
    [
        {"variance": "bootstrap", "resamples": 99},
        {"variance": "bootstrap-t", "resamples": 99},
        {"repeats": 2, "folds": 2},
        {"by": "site"},
        {"missing": "at-random"},
    ],
    ids=str,
)
def test_equal_risks_are_not_significant_under_any_design(options):
    frame = trial(90, 90).astype({"y": float})
    if "missing" in options:
        frame.loc[[299, 599], "y"] = np.nan
    result = ek.fit(catalog.risk_ratio("a", "y"), frame, **{"folds": 1, **options})
    assert np.min(result.p_values()) > 0.5
    assert (result.to_frame(simultaneous=True)["lower"] > 0).all()


def test_imputed_ratios_are_pooled_as_logarithms():
    frames = [trial(14, control) for control in (4, 6, 9)]
    tables = [Table2x2([[14, 286], [control, 300 - control]]) for control in (4, 6, 9)]
    logs = np.array([table.log_riskratio for table in tables])
    variance = np.mean([table.log_riskratio_se**2 for table in tables]) + 4 / 3 * logs.var(ddof=1)
    result = ek.fit(catalog.risk_ratio("a", "y"), frames, folds=1)
    assert np.log(result.estimate) == pytest.approx(logs.mean())
    assert result.std_error / result.estimate == pytest.approx(np.sqrt(variance))


def test_a_negative_ratio_is_warned_of():
    frame = trial(30, 60).assign(y=lambda rows: rows.y - 0.15)
    result = ek.fit(catalog.risk_ratio("a", "y"), frame, folds=1)
    assert result.conf_int()[0] < result.estimate < 0
    assert "cannot be made on the log scale" in str(result.notes)


@pytest.mark.parametrize("events", [2, 298])
def test_a_risk_has_the_interval_of_a_logistic_regression(events):
    frame = trial(events, 50)
    expected = expit(sm.Logit(frame.y[:300], np.ones(300)).fit(disp=0).conf_int().to_numpy()[0])
    Y, A = Variable("y"), Variable("a", levels=(0, 1))
    risks = [
        catalog.counterfactual_mean("a", "y"),
        E(Y, given=[A]).at({A: 1}),
        E(Y > 0.5, given=[A]).at({A: 1}),
    ]
    np.testing.assert_allclose(ek.fit(risks, frame, folds=1).conf_int(), [expected] * 3, rtol=1e-6)


def test_a_risk_among_survivors_is_a_risk_and_a_difference_is_not():
    frame = trial(3, 40).assign(s=np.arange(600) % 300 < 280)
    result = ek.fit(catalog.survivor_effect("a", "y", "s"), frame, Saturated(), folds=1)
    estimate, error = result.estimate, result.std_error * norm.ppf(0.975)
    lower = expit(
        logit(estimate["treated"]) - error["treated"] / (estimate["treated"] * (1 - estimate["treated"]))
    )
    assert result.conf_int()["lower"][["treated", "effect"]].tolist() == pytest.approx(
        [lower, estimate["effect"] - error["effect"]]
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance": "bootstrap-t", "resamples": 30},
        {"method": "posterior", "models": GLM(inference="laplace", draws=100)},
    ],
    ids=str,
)
@pytest.mark.parametrize("events", [0, 1])
def test_a_risk_near_zero_keeps_its_interval_inside(events, options):
    frame = trial(events, 40).assign(x=np.random.default_rng(0).normal(size=600))
    lower, upper = ek.fit(catalog.counterfactual_mean("a", "y", "x"), frame, **options).conf_int()
    assert 0 <= lower <= upper <= 1


def test_an_effect_that_is_zero_by_structure_is_not_significant_and_widens_no_band():
    rng = np.random.default_rng(0)
    a = rng.binomial(1, 0.5, 300)
    first = a + rng.normal(size=300)
    second = 0.2 * first + a + rng.normal(size=300)
    frame = pd.DataFrame({"a": a, "m": first, "k": second, "y": 1e3 + first + second + rng.normal(size=300)})
    effects = catalog.mediator_effects("a", "y", (), ["m", "k"], "m -> k")
    result = ek.fit(effects, frame, method="least-squares", variance="bootstrap-t", resamples=40)
    assert (result.estimate["k", "indirect"], result.p_values()["k", "indirect"]) == (0, 1)
    band = result.to_frame(simultaneous=True)
    assert (band["upper"] - band["estimate"] <= 4 * band["std_error"]).all()
