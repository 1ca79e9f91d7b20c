"""Fits of a time to an event."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight
from timed_studies import FUNCTIONS, A, D, T, X, reference, timed_study, true_survival

import eifkit as ek
from eifkit.estimate.scores.hazards import sums
from eifkit.models import GLM, Hazard, Saturated

STUDY = timed_study(500)
CURVES = ek.catalog.survival_curves("A", "T", "D", "X", at=[0.25, 0.5, 1])


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.filterwarnings("ignore:The arm A = 1 has", "ignore:The weight")
def test_the_reference_values_and_influence_functions(name):
    estimand, table, value = reference(name)
    frame = table.loc[table.index.repeat(table["mass"])]
    result = ek.fit(estimand, frame, Saturated(), folds=1)
    assert result.estimate == pytest.approx(value, abs=1e-12)
    np.testing.assert_allclose(result.influence, frame["eif"], atol=1e-11)
    for method in "plug-in", "weighting", "tmle":
        other = ek.fit(estimand, table, Saturated(), method, folds=1, weights="mass")
        assert other.estimate == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("ticks", [None, 8])
def test_kaplan_meier_with_greenwoods_formula(ticks):
    frame = timed_study(400, ticks=ticks)
    oracle = SurvfuncRight(frame["T"], frame["D"])
    chosen = np.linspace(4, len(oracle.surv_times) - 1, 6).astype(int)
    curve = {time: ek.survival(T, D, at=time) for time in oracle.surv_times[chosen]}
    result = ek.fit(curve, frame, Saturated(), folds=1)
    np.testing.assert_allclose(result.estimate, oracle.surv_prob[chosen], rtol=1e-10)
    np.testing.assert_allclose(result.std_error, oracle.surv_prob_se[chosen], rtol=1e-10)


@pytest.mark.parametrize("ticks", [None, 8])
def test_aalen_johansen_in_each_arm(ticks):
    frame = timed_study(600, causes=2, ticks=ticks)
    treated = frame[frame["A"] == 1]
    oracle = CumIncidenceRight(treated["T"], treated["D"])
    chosen = (len(oracle.times) * np.array([0.3, 0.5, 0.7])).astype(int)
    curves = ek.catalog.cumulative_incidence("A", "T", "D", at=oracle.times[chosen], cause=2)
    result = ek.fit(curves, frame, Saturated(), folds=1)
    np.testing.assert_allclose(result.estimate["treated"], oracle.cinc[1][chosen], rtol=1e-10)
    np.testing.assert_allclose(result.std_error["treated"], oracle.cinc_se[1][chosen], rtol=1e-10)


def test_the_median_is_kaplan_meiers():
    treated = STUDY[STUDY["A"] == 1]
    oracle = SurvfuncRight(treated["T"], treated["D"])
    result = ek.fit(ek.catalog.median_survival("A", "T", "D")["treated"], STUDY, Saturated(), folds=1)
    assert result.estimate == pytest.approx(oracle.quantile(0.5))
    rates = np.exp(treated["X"] - 0.5)
    density = np.mean(rates * np.exp(-rates * result.estimate))
    greenwood = np.interp(result.estimate, oracle.surv_times, oracle.surv_prob_se)
    assert result.std_error == pytest.approx(greenwood / density, rel=0.25)


@pytest.mark.parametrize(
    "wrong", [{"event hazard": GLM("1")}, {"censoring hazard": GLM("1"), "A": GLM("1")}], ids=str
)
@pytest.mark.filterwarnings("ignore:A more flexible model")
def test_each_robust_set_centres_the_estimate_on_a_coarse_grid(wrong):
    frame, estimand = timed_study(40_000, seed=1), CURVES["untreated", 1]
    models = {key: Hazard(model, grid=12) for key, model in {...: GLM(), **wrong}.items()}
    result = ek.fit(estimand, frame, models, folds=1)
    assert abs(result.estimate - true_survival(0, 1)) < 2.5 * result.std_error
    method = "plug-in" if "event hazard" in wrong else "weighting"
    assert abs(ek.fit(estimand, frame, models, method).estimate - true_survival(0, 1)) > 5 * result.std_error


def test_without_censoring_a_grouped_grid_still_gives_the_sample_mean():
    frame = STUDY.assign(D=1)
    estimands = [ek.survival(T, D, at=0.37), ek.restricted_mean(T, D, at=0.37)]
    result = ek.fit(estimands, frame, Hazard(Saturated(), grid=4), folds=1)
    values = np.c_[frame["T"] > 0.37, frame["T"].clip(upper=0.37)]
    np.testing.assert_allclose(result.influence + result.estimate, values, atol=1e-12)


def test_the_causes_and_survival_sum_to_one():
    parts = [ek.incidence(T, D, [A, X], at=1, cause=cause) for cause in (1, 2)] + [
        ek.survival(T, D, [A, X], at=1)
    ]
    result = ek.fit([ek.E(part.at({A: 1})) for part in parts], timed_study(500, causes=2))
    assert result.estimate.sum() == pytest.approx(1, abs=1e-12)
    assert "Each of D = 1, 2 counts as the event." in result.notes


def test_one_fit_serves_a_curve_whatever_its_other_times_and_its_chunks(monkeypatch):
    whole = ek.fit(CURVES, STUDY)
    assert len(whole.nuisances) == 3
    for name in "MOST_KEPT", "PAIRS_AT_ONCE":
        monkeypatch.setattr(sums, name, 200)
    monkeypatch.setattr(sums, "FEWEST_POINTS", 40)
    part = ek.fit({label: CURVES[label] for label in list(CURVES)[1:4]}, STUDY)
    np.testing.assert_allclose(part.influence, whole.influence.iloc[:, 1:4], atol=1e-10)


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_a_curve_is_put_in_order_and_its_contrast_follows():
    curves = ek.catalog.survival_curves("A", "T", "D", "X", at=np.linspace(0, 1, 21))
    result = ek.fit(curves, timed_study(80), folds=2)
    for arm in "treated", "untreated":
        assert result.estimate[arm].is_monotonic_decreasing
        assert result.estimate[arm].between(0, 1).all()
    assert any("to keep each curve monotone" in note for note in result.notes)
    np.testing.assert_allclose(
        result.estimate["difference"], result.estimate["treated"] - result.estimate["untreated"]
    )


def test_the_corrected_posterior_agrees_with_the_one_step():
    frame, estimand = timed_study(500, ticks=4), CURVES["difference", 1]
    one_step = ek.fit(estimand, frame, folds=1)
    posterior = ek.fit(estimand, frame, GLM(inference="laplace", draws=300), "posterior")
    assert posterior.estimate == pytest.approx(one_step.estimate, abs=0.25 * one_step.std_error)
    assert posterior.std_error == pytest.approx(one_step.std_error, rel=0.15)


def test_the_censoring_weights_are_diagnosed():
    frame = timed_study(600, ticks=4)
    result = ek.fit(CURVES["treated", 1], frame, Saturated(), folds=1)
    weights = result.diagnostics().weights.iloc[-1]
    assert "followed to 1" in weights["weight"]
    assert weights["mean"] == pytest.approx(1)
    treated = frame[frame["A"] == 1]
    largest = []
    for x, cell in treated.groupby("X"):
        # Half a tick later, since events come first.
        oracle = SurvfuncRight(cell["T"] + 0.1 * (cell["D"] == 0), cell["D"] == 0)
        largest.append((frame["X"] == x).sum() / len(cell) / oracle.surv_prob[oracle.surv_times < 1][-1])
    assert weights["largest"] == pytest.approx(max(largest))
    spared = result.predictions({"A": 1}).filter(like="event hazard")
    assert spared.mean().item() == pytest.approx(result.estimate)


def test_the_plot_has_the_curves_and_numbers_at_risk_and_is_stored(tmp_path):
    result = ek.fit(CURVES, STUDY)
    result.save(tmp_path / "curves.eif")
    arms, _ = ek.load(tmp_path / "curves.eif").plot().axes
    np.testing.assert_allclose(arms.lines[0].get_ydata(), [1, *result.estimate["treated"]])
    assert str(len(STUDY.query("A == 1 and T >= 1"))) in [text.get_text() for text in arms.texts]
    own, of_all = result.conf_int(simultaneous=True, among="treated"), result.conf_int(simultaneous=True)
    lower = pd.concat([of_all["lower"], own["lower"], result.conf_int()["lower"]], axis=1).dropna()
    assert lower.shape == (3, 3)
    assert (np.diff(lower) > 0).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"T": STUDY["T"].where(STUDY["A"] == 0, STUDY["T"] / 4)},
            "horizon 1 is past the end of follow-up.* A = 1",
        ),
        ({"T": STUDY["T"] - 0.1}, "T is negative in"),
        ({"D": STUDY["D"].where(STUDY.index != 3, 9)}, "unknown event code 9"),
        ({"D": STUDY["D"] - 1}, "unknown event code -1"),
        ({"D": STUDY["D"].map({0: "lost", 1: "dead"})}, "D holds text"),
        ({"D": 0}, "There are no events"),
        ({"D": STUDY["D"].where(STUDY.index != 3)}, r"missing values .* D \(1 rows\)"),
    ],
)
def test_data_that_are_refused(change, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(CURVES["difference", 1], STUDY.assign(**change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"D": STUDY["D"] * (1 - STUDY["A"])}, "The arm A = 1 has no events by T = 1"),
        ({"D": STUDY["D"] + 1}, "holds 1 and 2 but never 0"),
        ({"T": STUDY["T"] * np.where(STUDY.index < 20, 1, 0.45)}, "still at risk at T = 1"),
    ],
)
def test_data_that_are_warned_of(change, message):
    with pytest.warns(ek.EifkitWarning) as caught:
        ek.fit(CURVES["treated", 1], STUDY.assign(**change), folds=1)
    assert any(message in str(warning.message) for warning in caught)


def test_a_cell_that_is_not_followed_to_the_horizon_has_no_saturated_estimate():
    frame = STUDY.copy()
    frame.loc[frame.eval("X == 1 and T > 0.6"), ["T", "D"]] = 0.6, 0
    assert ek.fit(CURVES["treated", 0.5], frame, Saturated(), folds=1).std_error > 0
    with pytest.raises(ek.EifkitError, match="has no value"):
        ek.fit(CURVES["treated", 1], frame, Saturated(), folds=1)


def test_the_keys_of_the_hazards():
    event, censoring, _ = ek.plan(CURVES, STUDY)["key"]
    for models in {event: Saturated(), censoring: GLM("X")}, {"T": Saturated(), "censoring hazard": GLM("X")}:
        first, second, _ = ek.plan(CURVES, STUDY, models)["model"]
        assert first.startswith("Saturated") and "cloglog: X;" in second and "intervals from" in second
    with pytest.raises(ek.EifkitError, match="codes both the event and censoring"):
        ek.plan(CURVES, STUDY, {"D": GLM()})
    with pytest.raises(ek.EifkitError, match="share one grid"):
        ek.plan(CURVES, STUDY, {"T": Hazard(grid=5), ...: Hazard(grid=6)})


@pytest.mark.parametrize("method", ["one-step", "tmle"])
def test_a_ratio_before_the_first_event_is_refused(method):
    ratios = ek.catalog.cumulative_incidence("A", "T", "D", "X", at=[0, 1], effect="ratio")
    with pytest.raises(ek.EifkitError, match=r"0 at the time 0\. It has no value"):
        ek.fit(ratios, STUDY, method=method)


def test_the_censoring_weights_end_with_the_last_event():
    frame = STUDY.assign(D=STUDY["D"] * (STUDY["T"] < 0.3))
    weights = ek.fit(CURVES["treated", 1], frame, Saturated(), folds=1).weights
    assert weights["mean"].tolist() == pytest.approx([1, 1])
    assert weights["largest"].max() < 4


@pytest.mark.filterwarnings("ignore:T has point masses")
def test_a_median_needs_no_follow_up_beyond_itself():
    frame = pd.DataFrame(
        {"A": [1] * 5 + [0] * 5, "T": [1, 2, 3, 4, 5, 1, 2, 3, 4, 9], "D": [1] * 4 + [0] + [1] * 5}
    )
    result = ek.fit(ek.catalog.median_survival("A", "T", "D"), pd.concat([frame] * 20), Saturated(), folds=1)
    assert result.estimate.tolist() == pytest.approx([3, 3, 0])
    early = STUDY.copy()
    early.loc[early.eval("X == 0 and T > 0.2"), ["T", "D"]] = 0.2, 0
    with pytest.warns(ek.EifkitWarning) as caught:
        ek.fit(ek.catalog.median_survival("A", "T", "D", "X", q=0.4)["treated"], early, Saturated(), folds=1)
    assert any("followed only to 0.2" in str(warning.message) for warning in caught)


def test_a_median_beside_a_plateau_is_positive_and_gives_the_curves_own_interval():
    frame = pd.DataFrame({"A": 1, "T": np.arange(1, 101) ** 2 / 100, "D": [1] * 54 + [0] * 46})
    with pytest.warns(ek.EifkitWarning, match=r"allows from 16\.81 to beyond the end of follow-up"):
        result = ek.fit(
            ek.catalog.median_survival("A", "T", "D", q=0.505)["treated"], frame, Saturated(), folds=1
        )
    assert np.prod(result.conf_int()) == pytest.approx(result.estimate**2)


@pytest.mark.filterwarnings("ignore:T has point masses")
def test_a_median_has_a_posterior():
    median, frame = ek.catalog.median_survival("A", "T", "D", "X")["untreated"], timed_study(300, ticks=10)
    posterior = ek.fit(median, frame, GLM(inference="laplace", draws=40), "posterior")
    assert posterior.estimate == pytest.approx(ek.fit(median, frame, folds=1).estimate, abs=0.1)
