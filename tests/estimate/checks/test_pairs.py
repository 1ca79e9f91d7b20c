"""A comparison of two draws under a law of the wrong shape, and with no spread."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import eifkit as ek


def test_a_skewed_outcome_is_warned_of_and_its_normal_scores_mend_it():
    rng = np.random.default_rng(1)
    treated = rng.binomial(1, 0.5, 300)
    frame = pd.DataFrame(
        {"A": treated, "X": rng.normal(size=300), "Y": np.exp(1.5 * (treated + rng.normal(size=300)))}
    )
    estimand = ek.catalog.mann_whitney("A", "Y", "X")
    with pytest.warns(ek.EifkitWarning, match="shape is wrong"):
        ek.fit(estimand, frame, folds=1, points=64)
    result = ek.fit(estimand, frame.assign(Y=norm.ppf(frame.Y.rank() / 301)), folds=1, points=64)
    assert result.estimate == pytest.approx(norm.cdf(0.5**0.5), abs=2 * result.std_error)


def test_arms_that_do_not_overlap_are_warned_of():
    frame = pd.DataFrame({"A": np.arange(60) // 30, "Y": np.arange(60) + 0.5})
    with pytest.warns(ek.EifkitWarning, match="every pair of rows compares alike"):
        ek.fit(ek.catalog.mann_whitney("A", "Y"), frame, folds=1)


@pytest.mark.parametrize("missing", ["error", "at-random"])
def test_a_chance_of_winning_is_tested_against_a_half(missing, tmp_path):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"a": rng.integers(0, 2, 200), "y": rng.normal(size=200)})
    if missing == "at-random":
        frame.loc[::20, "y"] = np.nan
    result = ek.fit(ek.catalog.mann_whitney("a", "y"), frame, missing=missing, folds=1)
    result.save(tmp_path / "fit")
    assert ek.load(tmp_path / "fit").p_values() == result.p_values() == result.p_values(null=0.5) > 0.05
