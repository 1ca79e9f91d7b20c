"""What `fit` does of its own accord with models="auto"."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import eifkit as ek
from eifkit import catalog
from eifkit.models import Auto, Known

RNG, SIZE = np.random.default_rng(0), 400
FRAME = pd.DataFrame({"x": RNG.uniform(-2, 2, SIZE)})
FRAME["a"] = RNG.binomial(1, expit(FRAME.x**2 - 1.3))
FRAME["m"] = FRAME.a + RNG.normal(size=SIZE)
FRAME["y"] = FRAME.a + FRAME.m + 2 * FRAME.x**2 + RNG.normal(size=SIZE)
ATE, EFFECTS = catalog.ate("a", "y", "x"), catalog.natural_effects("a", "y", "m", "x")


def test_one_word_mends_two_wrong_models_and_the_summary_says_how():
    result = ek.fit(ATE, FRAME, "auto", folds=2)
    assert abs(result.estimate - 2) < 3 * result.std_error < 0.7
    summary = result.summary()
    assert "capped stabilisation" in summary
    assert "Stacks     E[y | a, x]: " in summary
    assert "out of fold, log loss" in summary


@pytest.mark.parametrize(
    ("models", "form", "has_density"),
    [
        ("auto", None, False),
        ({...: "auto"}, None, False),
        ("auto", "density", True),
        ({"m": "auto"}, None, True),
    ],
)
def test_it_needs_no_density_unless_one_is_asked_for(models, form, has_density):
    nuisances = ek.plan(EFFECTS, FRAME, models, form=form)["nuisance"]
    assert nuisances.str.startswith("p(m").any() == has_density


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_capped_weights_are_the_truncated_and_normalised_ones():
    def chance(data):
        return np.where(data["x"] > 1.9, 1e-3, 0.5)

    models, mean = {"a": Known(chance), "y": Known(1.0)}, catalog.counterfactual_mean("a", "y", "x")
    result = ek.fit(mean, FRAME, models, folds=1, stabilise="capped")
    arm = FRAME[FRAME.a == 1]
    cap = np.sqrt(len(arm)) * np.log(len(arm)) / 6.4 * SIZE / len(arm)
    assert result.estimate == pytest.approx(np.average(arm.y, weights=np.minimum(1 / chance(arm), cap)))
    assert f"{(arm.x > 1.9).sum()} rows reach a bound" in result.summary()


def test_steadying_can_be_turned_off_or_changed():
    quick = Auto(effort="low")
    fits = {name: ek.fit(ATE, FRAME, quick, folds=2, stabilise=name) for name in ("none", "hajek")}
    predicted = fits["none"].predictions()
    treated, untreated = (fits["none"].predictions({"a": level})["E[y | a, x]"] for level in (1, 0))
    propensity = predicted["p(a | x) at a = 1"]
    weight = (FRAME.a - propensity) / (propensity * (1 - propensity))
    scores = treated - untreated + weight * (FRAME.y - predicted["E[y | a, x]"])
    assert fits["none"].estimate == pytest.approx(scores.mean())
    assert "hajek stabilisation" in fits["hajek"].summary()


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_auto_for_one_estimand_leaves_the_weights_of_another_alone():
    other, folds, low = catalog.ate("a", "m", "x"), np.arange(SIZE) % 2, Auto(effort="low")
    alone = ek.fit(ATE, FRAME, folds=folds).estimate
    both = ek.fit({"own": ATE, "other": other}, FRAME, {"m": low}, folds=folds)
    assert both.estimate["own"] == pytest.approx(alone, abs=1e-12)
    assert both.estimate["other"] == pytest.approx(
        ek.fit(other, FRAME, {"m": low}, folds=folds).estimate, abs=1e-12
    )
    assert alone != pytest.approx(ek.fit(ATE, FRAME, folds=folds, stabilise="capped").estimate, abs=1e-6)
    assert "capped" not in ek.fit(ATE, FRAME, {"x": low}, folds=folds).summary()
