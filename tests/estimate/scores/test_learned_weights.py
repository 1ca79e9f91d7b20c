"""Weights that are learned whole by Riesz regression."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier

import eifkit as ek
from eifkit import E, P, Variable, catalog
from eifkit.estimate.inference.weights import values_at_rows
from eifkit.models import GLM, Learner, Saturated

pytestmark = pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")

NAMES = ["x", "a", "l", "b", "m", "c", "y"]
X, A, L, B, M, C, Y = (Variable(name, levels=(0, 1)) for name in NAMES)
LAW = pd.DataFrame(product((0, 1), repeat=len(NAMES)), columns=NAMES)
LAW["mass"] = np.random.default_rng(0).integers(1, 20, len(LAW))
MU = E(Y, given=[B, L, A, X])
LEARNED = {
    "average": catalog.ate(A, Y, [X, L]),
    "treated": catalog.att(A, Y, X),
    "instrument": catalog.late(B, Y, A, X),
    "mediation": catalog.natural_effects(A, Y, [L, M], X),
    "path": catalog.path_specific(A, Y, M, L, X),
    "controlled": catalog.controlled_direct_effect(A, Y, M, 1, X, confounders=L),
    "three periods": catalog.regime_effect([A, B, C], Y, [X, L, M], (1, 0, 1), (0, 0, 0)),
    "rule": E(E(MU.at({B: L}), given=[A, X]).at({A: 1 - X})),
    "survivors": catalog.survivor_effect(A, Y, B, X),
    "product": E(E(Y, given=[A, X]).at({A: 1}) * P(B, given=[A, X]).at({B: 1, A: 0})),
}
FRONT_DOOR = E(E(E(E(Y, given=[M, A, X]), over=[A], given=[X]), given=[A, X]).at({A: 1}))


def exactly(estimand, **options):
    return ek.fit(estimand, LAW, Saturated(), folds=1, weights="mass", **options)


def weights_at_rows(result):
    fit = result._answer.fit
    return {w.unclipped: values_at_rows(fit.under(w.binding), [w.formula])[0] for w in fit.weights.each}


@pytest.mark.parametrize("form", ["density", "regression"])
@pytest.mark.parametrize("name", LEARNED)
def test_with_a_saturated_basis_each_learned_weight_is_the_derived_one(name, form):
    derived, learned = exactly(LEARNED[name], form=form), exactly(LEARNED[name], form=form, riesz=Saturated())
    expected, found = weights_at_rows(derived), weights_at_rows(learned)
    assert expected.keys() == found.keys()
    for weight, values in expected.items():
        np.testing.assert_allclose(found[weight], values, atol=1e-10)
    np.testing.assert_allclose(learned.influence, derived.influence, atol=1e-10)
    assert "not learned" not in str(learned.notes)
    assert not any(nuisance.startswith("p(a") for nuisance in learned.nuisances["nuisance"])


@pytest.mark.parametrize("method", ["tmle", "weighting"])
def test_other_methods_use_them(method):
    regime = LEARNED["three periods"]
    assert exactly(regime, method=method, riesz=Saturated()).estimate.tolist() == pytest.approx(
        [float(ek.exact(part, LAW).value) for part in regime.values()]
    )


def test_a_weight_that_no_row_shows_is_made_from_its_parts_and_the_summary_says_so():
    result = exactly(FRONT_DOOR, riesz=Saturated())
    np.testing.assert_allclose(result.influence, exactly(FRONT_DOOR).influence, atol=1e-10)
    assert "is not learned" in result.summary()


def study(n=4000):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, n)
    a, dose = rng.binomial(1, expit(x)), x / 2 + rng.normal(size=n)
    return pd.DataFrame({"x": x, "a": a, "dose": dose, "y": a + dose + 2 * x + rng.normal(size=n)})


def test_learned_weights_mend_a_wrong_regression():
    frame, curve = study(), GLM("x + I(x**2)")
    effect = ek.fit(catalog.ate("a", "y", "x"), frame, {"y": GLM("a")}, riesz=curve)
    assert abs(effect.estimate - 1) < 3 * effect.std_error < 0.6
    assert "Riesz regression by GLM" in effect.summary()
    assert effect.diagnostics().balance["after"].abs().max() < 0.05
    mean = catalog.dose_response("dose", "y", [0.5], "x")[0.5]
    at_dose = ek.fit(mean, frame, {"y": GLM("dose")}, kernel="gaussian", riesz=curve)
    assert abs(at_dose.estimate - 1) < 3 * at_dose.std_error < 0.6


def test_rows_after_censoring_may_lack_their_values():
    frame = LAW.assign(l=LAW["l"].where(LAW["a"] == 1), b=LAW["b"].where(LAW["a"] == 1))
    frame["y"] = frame["y"].where(frame["b"] == 1)
    mean = E(E(MU.at({B: 1}), given=[A, X]).at({A: 1}))
    result = ek.fit(mean, frame, Saturated(), folds=1, weights="mass", riesz=Saturated())
    np.testing.assert_allclose(result.influence, exactly(mean).influence, atol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clip": 0.01}, "no propensity to clip"),
        ({"variance": "sandwich"}, "does not cover learned weights"),
        ({"method": "plug-in"}, "riesz= learns the weights"),
        ({"riesz": "forest"}, 'The one word that stands for one is "auto"'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(LEARNED["average"], LAW, **{"riesz": GLM(), **options})


def test_what_a_learned_weight_cannot_give_is_refused_by_naming_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"x": rng.normal(size=200), "a": rng.integers(2, size=200), "y": rng.normal(size=200)}
    )
    ate = catalog.ate("a", "y", "x")
    result = ek.fit(ate, frame, riesz=GLM())
    for report in result.stability, result.sensitivity:
        with pytest.raises(ek.EifkitError, match="riesz="):
            report()
    with pytest.raises(ek.EifkitError, match="riesz= is certain"):
        ek.fit(ate, frame, riesz=Learner(DecisionTreeClassifier()))
