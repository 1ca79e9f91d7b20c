"""Bridges, fitted. In the proximal design the effect is 2, and adjusting for everything gives 2.14."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import eifkit as ek
from eifkit import E, EifkitError, EifkitWarning, Variable
from eifkit.models import GLM, Bridge, KernelBridge

A, (X, Y, Z, W) = Variable("A", levels=(0, 1)), map(Variable, "XYZW")
D = Variable("D", kind="continuous")
h, g = ek.bridge(Y, of=[W, A, X], given=[Z, A, X]), ek.bridge(Y, of=[D, X], given=[Z, X])
ATE = E(h.at({A: 1}) - h.at({A: 0}))


def proximal(n, strength=1.0):
    rng = np.random.default_rng(0)
    x, u, *e = rng.normal(size=(6, n))
    a = rng.binomial(1, expit(0.8 * u + 0.3 * x))
    controls = {"Z": strength * u + a / 2 + e[0], "W": u + x / 2 + e[1], "Z2": u + e[3]}
    return pd.DataFrame({"X": x, "A": a, "Y": 2 * a + 1.5 * u + x + e[2], **controls})


def instrumented(n, curve):
    x, z, u, e = np.random.default_rng(0).normal(size=(4, n))
    d = 1 + z + x / 2 + u / 2
    return pd.DataFrame({"X": x, "Z": z, "D": d, "Y": curve(d) + x + u + e / 2})


def two_stages(frame, own, tests, weights=1.0):
    """The coefficient of the first column, and its robust standard error."""
    own, tests = (frame[names].assign(one=1.0).to_numpy() for names in (own, tests))
    weights = np.broadcast_to(weights, len(frame))[:, None]
    fitted = weights * tests @ np.linalg.solve(tests.T @ (weights * tests), tests.T @ (weights * own))
    rows = np.linalg.solve(fitted.T @ own, fitted.T)
    beta = rows @ frame.Y
    return beta[0], np.linalg.norm(rows[0] * (frame.Y - own @ beta))


def test_the_linear_plug_in_is_two_stage_least_squares():
    frame = proximal(500).assign(w=lambda f: 1 + f.X**2)
    controls = {"control_exposure": ["Z", "Z2"], "control_outcome": ["W"]}
    effect = ek.catalog.negative_control("A", "Y", "X", **controls)["ate"]
    result = ek.fit(effect, frame, method="plug-in", variance="sandwich", weights="w")
    expected = two_stages(frame, ["A", "W", "X"], ["A", "Z", "Z2", "X"], frame.w)
    assert (result.estimate, result.std_error) == pytest.approx(expected, rel=1e-6)


def test_a_derivative_and_a_shift_of_a_linear_instrumental_regression_are_its_coefficient():
    frame = instrumented(500, lambda d: 2 * d)
    table = ek.fit([E(g.diff(D)), E(g.at({D: D + 0.1}) - g) * 10], frame, folds=1).to_frame()
    for row in table[["estimate", "std_error"]].to_numpy():
        assert tuple(row) == pytest.approx(two_stages(frame, ["D", "X"], ["Z", "X"]), rel=1e-6)


def test_a_binary_instrument_gives_walds_ratio():
    frame = proximal(400).assign(Z=lambda f: 1 * (f.Z > 0))
    iv = ek.bridge(Y, of=A, given=Z)
    result = ek.fit(iv.at({A: 1}) - iv.at({A: 0}), frame, folds=1)
    assert (result.estimate, result.std_error) == pytest.approx(two_stages(frame, ["A"], ["Z"]), rel=1e-6)


@pytest.mark.filterwarnings("ignore:A more flexible bridge")
def test_either_bridge_is_enough():
    frame, poor_bridge, poor_dual = proximal(60_000), "I(W > 0) + A + X", "I(Z > 0) + A + X"
    for model in Bridge(poor_bridge, dual_link="log"), Bridge(dual=poor_dual):
        result = ek.fit(ATE, frame, model, folds=1)
        assert result.estimate == pytest.approx(2, abs=3 * result.std_error)
        assert result.std_error < 0.03
    with pytest.warns(EifkitWarning, match="a plain regression"):
        result = ek.fit(ATE, frame, Bridge("A + X", "A + X"), folds=1)
    assert result.estimate > 2 + 10 * result.std_error


def test_the_log_linear_dual_is_the_known_one():
    # E[exp(t Z) | U, A] = exp(t U + t A / 2 + t^2 / 2), and the weight given U is 1 + exp(-0.8 U - 0.3 X).
    frame = proximal(100_000)
    weight = frame.A * (1 + np.exp(-0.8 * frame.Z - 0.3 * frame.X + 0.4 - 0.32))
    treated = E(ek.bridge(Y**2, of=[W, A, X], given=[Z, A, X]).at({A: 1}))
    result = ek.fit(treated, frame, Bridge(dual_link="log"), method="weighting")
    assert result.estimate == pytest.approx(np.mean(weight * frame.Y**2), abs=0.15)
    assert ek.fit(treated, frame, method="weighting").estimate != pytest.approx(result.estimate, abs=0.3)


def test_a_log_linear_bridge_fits_a_multiplicative_outcome():
    frame = proximal(20_000).assign(Y=lambda f: np.exp(f.Y / 4))
    ratio = ek.log(E(h.at({A: 1})) / E(h.at({A: 0})))
    result = ek.fit(ratio, frame, {h: Bridge(link="log")}, method="plug-in")
    assert result.estimate == pytest.approx(0.5, abs=0.02)
    with pytest.raises(EifkitError, match='Use link="identity"'):
        ek.fit(ATE, frame.assign(Y=-frame.Y), Bridge(link="log"))


def test_a_curved_bridge_warns_and_the_kernel_follows_it():
    frame, slope = instrumented(2000, lambda d: d**2), E(g.diff(D) * D)
    truth = 2 * (1 + 1.5)
    for model in KernelBridge(), "auto", Bridge("D + I(D**2) + X", "Z + I(Z**2) + X + Z:X"):
        result = ek.fit(slope, frame, model)
        assert result.estimate == pytest.approx(truth, abs=3 * result.std_error)
    with pytest.warns(EifkitWarning, match="A more flexible bridge"):
        ek.fit(slope, frame)


def test_a_weak_proxy_warns_with_the_first_stages_statistic():
    frame = proximal(500, strength=0.05)
    both = frame[["A", "X"]].assign(one=1)
    left = [frame[name] - both @ np.linalg.lstsq(both, frame[name])[0] for name in "ZW"]
    square = np.corrcoef(*left)[0, 1] ** 2
    with pytest.warns(
        EifkitWarning, match=f"from Z to W has a strength of F = {496 * square / (1 - square):.3g}"
    ):
        ek.fit(ATE, frame, method="plug-in")


def test_the_summary_gives_each_estimand_its_own_arms():
    effects = ek.catalog.negative_control("A", "Y", "X", control_exposure=["Z"], control_outcome=["W"])
    result = ek.fit(effects, proximal(500))
    table = result.to_frame()["estimate"]
    assert table["confounded"] - table["bias"] == pytest.approx(table["ate"])
    assert "adjusted mean (confounded)" in str(result.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": Bridge("W + I(W**2) + A + X")}, "can tell only 4 of them apart"),
        ({"models": {h: GLM()}}, "GLM fits a regression"),
        ({"models": {"Y": Bridge()}}, "Key it by the bridge"),
        ({"models": Bridge("W + X")}, "no term in A"),
        ({"variance": "sandwich"}, "does not cover the dual"),
        ({"method": "posterior"}, "has no posterior"),
        ({"method": "tmle"}, "a bridge"),
        ({"models": ek.models.Saturated()}, "too many for a saturated bridge"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(EifkitError, match=message):
        ek.fit(ATE, proximal(200), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": lambda f: np.where(f.X > 0.5, 1, f.A)}, "No row with A = 0 is like"),
        ({"A": lambda f: 1 * (f.X > 0)}, "No row with A = . is like"),
        ({"Z": lambda f: f.Z * (1 - f.A)}, "of 0 in the rows of its weakest dual"),
        ({"Z": lambda f: f.X**2}, "Z is a function of the treatment and the covariates"),
    ],
)
@pytest.mark.filterwarnings("ignore::eifkit.errors.EifkitWarning")
def test_data_in_which_a_bridge_or_its_dual_does_not_exist_warn(change, message):
    with pytest.warns(EifkitWarning, match=message):
        ek.fit(ATE, proximal(600).assign(**change), folds=1)


@pytest.mark.parametrize("proxy", [1.0, lambda f: 2 * f.X, lambda f: f.A - f.X])
def test_a_proxy_that_says_nothing_is_refused(proxy):
    with pytest.raises(EifkitError, match=r"W is .*, so it says nothing"):
        ek.fit(ATE, proximal(200).assign(W=proxy), folds=1)


def test_missing_values():
    frame = proximal(4000)
    gaps = frame.assign(Z=frame.Z.where(frame.index % 7 > 0))
    assert (
        ek.fit(ATE, gaps, missing="complete-cases", folds=1).estimate
        == ek.fit(ATE, gaps.dropna(), folds=1).estimate
    )
    seen = np.random.default_rng(1).random(4000) < expit(1 + frame.W * (frame.A - 0.5))
    result = ek.fit(ATE, frame.assign(Y=frame.Y.where(seen)), missing="at-random", folds=1)
    assert result.estimate == pytest.approx(2, abs=3 * result.std_error)


def test_a_root_of_a_bridge_is_its_mean():
    frame, theta = proximal(500), ek.Parameter()
    moment = E(ek.bridge(Y - theta, of=[W, A, X], given=[Z, A, X]).at({A: 1}))
    table = ek.fit([ek.root(moment, theta, between=(-10, 10)), E(h.at({A: 1}))], frame, folds=1).to_frame()
    assert list(table.iloc[0, :2]) == pytest.approx(list(table.iloc[1, :2]), rel=1e-4)
