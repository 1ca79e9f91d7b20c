"""A parametric fit warns where a more flexible model would move it, and only there."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import eifkit as ek
from eifkit import catalog
from eifkit.estimate.checks import misfit
from eifkit.models import GLM, Known

ATE = catalog.ate("a", "y", ["x", "w"])
CURVED = GLM("x + I(x**2) + w")


def study(n=1500, seed=0, in_outcome=1.0, in_treatment=1.0):
    """The effects of a, of m and of the dose are all 1. Main effects miss the square of x."""
    rng = np.random.default_rng(seed)
    x, w = rng.uniform(-2, 2, n), rng.normal(size=n)
    bend = x**2 - 4 / 3
    a = rng.binomial(1, expit(0.8 * in_treatment * bend + 0.3 * w))
    m, dose = a + rng.normal(size=n), 0.5 * in_treatment * bend + rng.normal(size=n)
    base = in_outcome * bend + w + rng.normal(size=n)
    columns = {"y": a + base, "y_m": a + m + base, "y_dose": dose + base, "event": a + base > 0}
    return pd.DataFrame(
        {"x": x, "w": w, "a": a, "m": m, "k": m + rng.normal(size=n), "dose": dose, **columns}
    )


def doubt(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        result = ek.fit(*arguments, **options)
    return next((note for note in result.notes if 'models="auto"' in note), None)


CASES = {
    "average": (ATE, {}),
    "tmle": (ATE, {"method": "tmle"}),
    "posterior": (ATE, {"method": "posterior"}),
    "plug-in": (ATE, {"method": "plug-in", "variance": "bootstrap", "resamples": 20}),
    "weighting": (ATE, {"method": "weighting", "variance": "bootstrap", "resamples": 20}),
    "least squares": (ATE, {"method": "least-squares"}),
    "treated": (catalog.att("a", "y", ["x", "w"]), {}),
    "ratio": (catalog.risk_ratio("a", "event", ["x", "w"]), {}),
    "quantile": (catalog.quantile_effect("a", "y", ["x", "w"]), {}),
    "mediation": (catalog.natural_effects("a", "y_m", "m", ["x", "w"]), {}),
    "regressions": (catalog.natural_effects("a", "y_m", "m", ["x", "w"]), {"form": "regression"}),
    "mediators": (catalog.mediator_effects("a", "y_m", ["x", "w"], ["m", "k"], "m -> k")["m", "total"], {}),
    "dose": (catalog.dose_response("dose", "y_dose", [1.5], ["x", "w"]), {"kernel": "gaussian"}),
}


@pytest.mark.parametrize("case", [case for case in CASES if case != "mediators"])
def test_two_wrong_models_are_warned_of(case):
    estimand, options = CASES[case]
    assert doubt(estimand, study(), **options)


@pytest.mark.parametrize("case", CASES)
def test_right_models_are_not(case):
    estimand, options = CASES[case]
    assert doubt(estimand, study(in_outcome=0, in_treatment=0), **options) is None


@pytest.mark.parametrize(
    "models", [{"a": CURVED}, {"y": GLM("a + x + I(x**2) + w")}], ids=["weights", "regression"]
)
def test_one_wrong_model_moves_nothing(models):
    assert sum(doubt(ATE, study(seed=seed), models) is not None for seed in range(10)) <= 1


def test_a_wrong_regression_under_a_free_slot_moves_nothing_if_the_weights_are_right():
    direct = catalog.mediator_effects("a", "y_m", ["x", "w"], ["m", "k"], "m -> k")["m", "direct"]
    assert doubt(direct, study(in_treatment=0)) is None


def test_the_warning_names_the_model_and_about_the_size_of_the_bias():
    with pytest.warns(
        ek.EifkitWarning, match=r"A more flexible model of E\[y \| a, X\] would move"
    ) as caught:
        result = ek.fit(ATE, study())
    move = float(str(caught[0].message).split("by about ")[1].split(",")[0])
    assert result.estimate > 1.8
    assert result.estimate + move == pytest.approx(1, abs=0.25)


def test_a_large_fit_is_checked_on_a_bounded_sample(monkeypatch):
    sizes, fit_leftover = [], misfit.fit_leftover
    monkeypatch.setattr(
        misfit, "fit_leftover", lambda *given: sizes.append(len(given[2])) or fit_leftover(*given)
    )
    frame = study(20_000).assign(
        c=np.arange(20_000) // 10, weight=np.random.default_rng(0).uniform(1, 2, 20_000)
    )
    assert doubt(ATE, frame, cluster="c", weights="weight")
    assert sizes == [misfit.MOST_ROWS]


@pytest.mark.parametrize("kind", ["among many", "level by number", "level by level"])
def test_a_product_is_found_among_many_columns_and_levels(kind):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal(size=(1500, 12))).add_prefix("z")
    first, second = rng.integers(5, size=(2, 1500))
    frame["u"], frame["v"] = np.array(list("abcde"))[first], np.array(list("abcde"))[second]
    hidden, covariates = {
        "among many": (frame.z0 * frame.z1, list(frame)[:12]),
        "level by number": ((first % 3 - 0.8) * frame.z0, ["u", "z0"]),
        "level by level": (2.0 * (first == second) - 0.4, ["u", "v"]),
    }[kind]
    frame["a"] = rng.binomial(1, expit(hidden))
    frame["y"] = frame.a + hidden + rng.normal(size=1500)
    if kind == "among many":
        frame["y"] += frame.iloc[:, 2:12].sum(axis=1)
    ate = catalog.ate("a", "y", covariates)
    with warnings.catch_warnings(action="ignore"):
        bias = ek.fit(ate, frame).estimate - 1
    assert bias > 0.4
    assert size_of(doubt(ate, frame)) == pytest.approx(-bias, rel=0.4)


def size_of(text):
    return float(text.split("by about ")[1].split(",")[0])


@pytest.mark.parametrize("options", [{"stabilise": "capped"}, {"stabilise": "hajek"}, {"method": "tmle"}])
def test_the_move_is_that_of_the_estimator_that_was_used(options):
    frame = study()
    # A propensity that is far too low gives weights that are far too large, unless they are rescaled.
    wrong = {"a": Known(lambda given: expit(-1.5 - 0.3 * given["x"] ** 2))}
    folds, right = np.arange(len(frame)) % 2, wrong | {"y": GLM("a + x + I(x**2) + w")}
    with warnings.catch_warnings(action="ignore"):
        plain, own, mended = (
            ek.fit(ATE, frame, models, folds=folds, **chosen).estimate
            for models, chosen in [(wrong, {}), (wrong, options), (right, options)]
        )
    assert abs(plain - own) > 0.6
    assert size_of(doubt(ATE, frame, wrong, folds=folds, **options)) == pytest.approx(mended - own, abs=0.3)


def test_right_fixed_effects_are_not_blamed_for_a_subsample_too_thin_for_their_levels():
    rng, site = np.random.default_rng(0), np.arange(20_000) % 1500
    level = rng.normal(size=1500)[site]
    a = rng.binomial(1, 1 / (1 + np.exp(-level)))
    frame = pd.DataFrame({"site": pd.Categorical(site), "A": a, "Y": a + level + rng.normal(size=len(a))})
    models = {"Y": ek.models.GLM(prior=None)}
    result = ek.fit(ek.catalog.ate("A", "Y", "site"), frame, models, "plug-in", variance="sandwich")
    assert abs(result.estimate - 1) < 3 * result.std_error
    assert not [note for note in result.notes if "flexible" in note]
