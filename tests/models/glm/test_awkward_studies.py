"""The default fit on covariates that maximum likelihood cannot afford."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import eifkit as ek

pytestmark = pytest.mark.filterwarnings("ignore::eifkit.errors.EifkitWarning")


def confounded(rng, rows):
    x = rng.normal(size=rows)
    a = rng.binomial(1, expit(0.5 * x))
    return pd.DataFrame({"x": x, "a": a, "y": a + x + rng.normal(size=rows)})


def test_nine_rows_in_rare_levels_do_not_widen_the_interval():
    """statsmodels' augmented weighting has a standard error of 0.033."""
    rng = np.random.default_rng(0)
    frame = confounded(rng, 4000).assign(kind=rng.choice(list("abc"), 4000))
    frame.loc[:8, "kind"], frame.loc[:8, "a"] = [*"rrrrrrrss"], [1, 0, 0, 0, 0, 0, 0, 1, 0]
    frame["y"] = frame.a + frame.x + rng.normal(size=4000)
    for seed in range(4):
        assert ek.fit(ek.catalog.ate("a", "y", ["x", "kind"]), frame, seed=seed).std_error < 0.037


@pytest.mark.parametrize("extra", ["levels", "numbers", "dummies"])
def test_a_small_study_with_many_idle_columns(extra):
    """With x alone the standard error is 0.17."""
    errors = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        idle = {
            "levels": [f"v{visit}" for visit in rng.integers(100, size=150)],
            "numbers": rng.normal(size=(150, 40)),
            "dummies": rng.binomial(1, 0.06, (150, 40)),
        }[extra]
        frame = confounded(rng, 150).join(pd.DataFrame(idle).add_prefix("idle"))
        errors.append(
            ek.fit(ek.catalog.ate("a", "y", list(frame.columns.drop(["a", "y"]))), frame).estimate - 1
        )
    assert np.sqrt(np.mean(np.square(errors))) < 2 * 0.17


def test_a_mediator_scored_from_3_to_12():
    """The indirect risk difference is 0.09. With the score declared continuous, the RMSE is 0.05."""
    effects, errors = ek.catalog.natural_effects("a", "y", "m", list("pqrstu")), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, a = rng.normal(size=(265, 6)), rng.binomial(1, 0.26, 265)
        m = np.clip(np.round(6.6 + 1.4 * a + 0.4 * x[:, 0] + 2.6 * rng.normal(size=265)), 3, 12)
        y = rng.binomial(1, expit(0.33 * m + 0.1 * a - 3))
        frame = pd.DataFrame(x, columns=list("pqrstu")).assign(a=a, m=m, y=y)
        errors.append(ek.fit(effects, frame).estimate["indirect"] - 0.09)
    assert np.sqrt(np.mean(np.square(errors))) < 0.08
