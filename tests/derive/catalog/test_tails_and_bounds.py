"""Ranks, tails, structural models and bounds, against their definitions by other means."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from cases import table
from scipy.optimize import linprog
from scipy.stats import mannwhitneyu

import eifkit as ek
from eifkit import catalog


def trial(size):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"A": np.arange(size) % 2, "S": np.where(np.arange(size) % 10 < 4, np.arange(size) % 2, 1)}
    )
    return frame.assign(Y=np.where(frame.S == 1, rng.gamma(2 + frame.A), np.nan))


def test_mann_whitney_in_a_trial_is_the_rank_statistic_with_its_ties():
    frame = trial(500).dropna().round()
    treated, control = (frame.Y[arm == frame.A] for arm in (1, 0))
    result = ek.fit(catalog.mann_whitney("A", "Y"), frame, folds=1)
    assert result.estimate == pytest.approx(mannwhitneyu(treated, control)[0] / len(treated) / len(control))


@pytest.mark.parametrize(
    ("tail", "value"), [("upper", (0.1 * 2 + 0.3 * 5) / 0.4), ("lower", (0.2 + 0.4 * 2) / 0.6)]
)
def test_a_shortfall_takes_its_share_of_a_point_mass(tail, value):
    cells = pd.DataFrame({"A": 1, "Y": [1, 2, 5], "mass": [2, 5, 3]})
    assert ek.exact(catalog.expected_shortfall("A", "Y", q=0.6, tail=tail), cells).value == pytest.approx(
        value
    )


def test_lee_bounds_in_a_trial_are_trimmed_means_with_lees_errors():
    frame = trial(1000)
    treated, control = np.sort(frame.Y[frame.A == 1]), frame.Y[frame.A == 0].dropna().to_numpy()
    result = ek.fit(
        catalog.lee_bounds("A", "Y", "S"),
        frame,
        folds=1,
        models={"S": ek.models.Saturated(), ...: ek.models.GLM()},
    )
    kept = len(control) / len(treated)
    for name, part, cut in ("lower", treated[:300], treated[299]), ("upper", treated[-300:], treated[-300]):
        gap = (cut - part.mean()) ** 2
        # The trimmed arm, the estimated share, and the control arm.
        variance = (part.var() + (1 - kept) * gap) / 300 + gap * (1 - kept) / 300 + control.var() / 300
        assert result.estimate[name] == pytest.approx(part.mean() - control.mean(), abs=1e-3)
        assert result.std_error[name] == pytest.approx(variance**0.5, rel=0.02)


def test_lee_bounds_say_when_treatment_lowers_selection():
    with pytest.raises(ek.EifkitError, match=r"contrast=\(1, 0\)"):
        ek.fit(catalog.lee_bounds("A", "Y", "S", contrast=(0, 1)), trial(200), folds=1)


@pytest.mark.parametrize("seed", range(12))
def test_balke_and_pearls_bounds_solve_their_linear_program(seed):
    types = np.array(list(product((0, 1), repeat=4)))
    shares = np.random.default_rng(seed).dirichlet(np.full(16, 0.15))
    cells = pd.DataFrame(product((0, 1), repeat=3), columns=[*"ZAY"])
    shows = np.array([(types[:, z] == a) & (types[:, 2 + a] == y) for z, a, y in cells.to_numpy()], float)
    effect = types[:, 3] - types[:, 2]
    for sign, bound in zip((1, -1), catalog.balke_pearl_bounds("A", "Y", "Z").values(), strict=True):
        best = sign * linprog(sign * effect, A_eq=shows, b_eq=shows @ shares).fun
        assert ek.exact(bound, cells.assign(mass=shows @ shares)).value == pytest.approx(best, abs=1e-6)


def test_a_structural_model_is_the_line_through_the_regimes_means():
    cells, regimes = table("two_periods"), list(product((0, 1), repeat=2))
    roles = ["A1", "A2"], "Y", ["L1", "L2"]
    means = [
        ek.exact(catalog.regime_effect(*roles, regime, regime)["regime"], cells).value for regime in regimes
    ]
    values = [ek.exact(term, cells).value for term in catalog.marginal_structural_model(*roles).values()]
    np.testing.assert_allclose(values[::-1], np.polyfit(np.sum(regimes, axis=1), means, 1), atol=1e-12)


def test_a_log_linear_model_of_one_treatment_gives_the_risk_ratio():
    slope = catalog.marginal_structural_model("A", "Y", "X", link="log")["dose"]
    solved, direct = (ek.exact(e, table("ate")) for e in (slope, ek.log(catalog.risk_ratio("A", "Y", "X"))))
    assert solved.value == pytest.approx(direct.value, abs=1e-12)
    np.testing.assert_allclose(solved.influence, direct.influence, atol=1e-12)


def test_the_vitamin_a_trial_gives_balke_and_pearls_published_bounds():
    rows = [(0, 0, 0, 74), (0, 0, 1, 11514), (1, 0, 0, 34), (1, 0, 1, 2385), (1, 1, 0, 12), (1, 1, 1, 9663)]
    cells = pd.DataFrame(rows, columns=[*"ZAY", "mass"])
    bounds = [ek.exact(bound, cells).value for bound in catalog.balke_pearl_bounds("A", "Y", "Z").values()]
    assert np.round(bounds, 4).tolist() == [-0.1946, 0.0054]


def test_bounds_that_cross_say_that_the_instrument_is_refuted():
    cells = [(0, 1, 0)] * 40 + [(1, 1, 1)] * 40 + list(product((0, 1), repeat=3)) * 5
    with pytest.warns(ek.EifkitWarning) as heard:
        ek.fit(catalog.balke_pearl_bounds("A", "Y", "Z"), pd.DataFrame(cells, columns=[*"ZAY"]), folds=1)
    assert any("refute that Z is an instrument" in str(warning.message) for warning in heard)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (catalog.marginal_structural_model("D", "Y"), "Pass levels="),
        (catalog.lee_bounds("A", "Y", "D"), "D to be 0 or 1"),
        (catalog.balke_pearl_bounds("D", "S", "A"), "D to be 0 or 1"),
    ],
)
def test_a_third_level_is_refused_with_advice(entry, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(entry, trial(60).fillna(0).assign(D=np.arange(60) % 3))


def test_a_structural_model_covers_the_declared_levels():
    cells = pd.DataFrame({"D": [0, 1, 2], "Y": [0, 0, 6], "mass": 1})
    model = catalog.marginal_structural_model(ek.Variable("D", levels=(0, 1, 2)), "Y")
    assert ek.exact(model["dose"], cells).value == pytest.approx(3)
