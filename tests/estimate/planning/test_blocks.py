"""Covariates whose levels hold a few rows or clusters, against tests that compare within those levels."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import ttest_rel

import eifkit as ek
from eifkit.models import GLM

ATE = ek.catalog.ate("a", "y", "block")


def paired_trial(rows, pairs, seed):
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(2 * pairs), rows)
    y = unit % 2 + rng.normal(size=2 * pairs)[unit] + 2 * rng.normal(size=pairs)[unit // 2]
    frame = pd.DataFrame({"unit": unit, "a": unit % 2, "block": [f"p{pair}" for pair in unit // 2]})
    return frame.assign(y=y + rng.normal(size=len(unit)))


def paired_error(frame):
    means = frame.groupby(["block", "a"]).y.mean().unstack()
    return (means[1] - means[0]).mean() / ttest_rel(means[1], means[0]).statistic


@pytest.mark.parametrize(
    ("rows", "options"),
    [(10, {"cluster": "unit"}), (10, {"cluster": "unit", "folds": 1}), (1, {"cluster": "block"}), (1, {})],
)
def test_matched_pairs_have_the_error_of_the_paired_t_test(rows, options):
    frame = paired_trial(rows, 60, rows)
    result = ek.fit(ATE, frame, **options)
    assert result.std_error == pytest.approx(paired_error(frame), rel=0.03)
    assert "levels of block" in result.summary()


def small_sites(seed):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(120), 6)
    level = rng.normal(size=120)[site]
    columns = {name: rng.binomial(1, expit(2 * level)) for name in "ay"}
    return pd.DataFrame(columns | {"block": [f"s{each}" for each in site], "coin": rng.binomial(1, 0.5, 720)})


def said(*arguments, **options):
    with pytest.warns(ek.EifkitWarning) as caught:
        result = ek.fit(*arguments, **options)
    return result, " ".join(str(warning.message) for warning in caught)


def test_small_sites_that_confound_are_warned_of_and_the_advice_compares_within_them():
    frame = small_sites(0)
    assert "The levels of block have too few rows" in said(ATE, frame, cluster="block")[1]
    within = GLM(family="normal", prior=None)
    result = ek.fit(ATE, frame, {"y": within}, "plug-in", variance="sandwich", cluster="block")
    a, y = (frame[name] - frame.groupby("block")[name].transform("mean") for name in "ay")
    slope = a @ y / (a @ a)
    scores = (a * (y - slope * a)).groupby(frame.block).sum()
    assert result.estimate == pytest.approx(slope, abs=1e-6)
    assert result.std_error == pytest.approx(np.sqrt(scores @ scores) / (a @ a), rel=0.01)


def test_small_sites_that_do_not_confound_pass_if_they_are_cross_fitted():
    frame, randomised = small_sites(1), ek.catalog.ate("coin", "y", "block")
    assert abs((result := ek.fit(randomised, frame, cluster="block")).estimate) < 2 * result.std_error
    assert "each row helps to fit its own" in said(randomised, frame, folds=1)[1]
