"""Natural and path-specific effects, and the estimators of Miles et al."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import C0, C1, CASES, REFERENCE, A, M, Y, rows
from scipy.special import expit, logit
from studies import confounded, mediated

import eifkit as ek
from eifkit.models import GLM, Known, Saturated

MLE = GLM(prior=None)
BETA = ek.catalog.path_specific(A, Y, M, C1, C0)["mean"]
FINITE, VALUE = rows("path_specific"), REFERENCE["path_specific"]["value"]
ESTIMATORS = {
    "mle": {"method": "plug-in"},
    "a": {"method": "weighting"},
    "b": {"method": "weighting", "through": M},
    "through C1": {"method": "weighting", "through": "C1"},
    "mr": {},
    "shifted": {"stabilise": "logit-shift"},
    "hajek": {"stabilise": "hajek"},
}


def test_the_catalog_and_the_graph_give_the_papers_functional():
    graph = "C0 -> A -> C1 -> M -> Y; C0 -> C1 -> Y; C0 -> M; C0 -> Y; A -> M; A -> Y; C1 <-> Y"
    identified = ek.identify(
        graph, "Y", {"A": 1}, levels={"A": (0, 1)}, reference={"A": 0}, paths=["A -> M -> Y"]
    )
    assert BETA == identified == CASES["path_specific"]


@pytest.mark.parametrize("form", ["density", "regression"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_saturated_estimators_agree(name, form):
    result = ek.fit(BETA, FINITE, Saturated(), folds=1, form=form, **ESTIMATORS[name])
    assert result.estimate == pytest.approx(VALUE, abs=1e-9)


WRONG = {
    "Y": Known(lambda g: g["M"] * g["C1"] + 0.3),
    "M": Known({0: 0.2, 1: 0.5, 2: 0.3}),
    "C1": Known(0.3),
    "A": Known(0.6),
}
ROBUST = {
    "mr": [{"M", "A"}, {"Y", "C1", "A"}, {"Y", "C1", "M"}],
    "mle": [{"Y", "C1", "M"}],
    "a": [{"M", "A"}],
    "b": [{"Y", "C1", "A"}],
}


@pytest.mark.parametrize("name", ROBUST)
def test_each_estimator_is_exact_in_its_robust_sets_and_biased_outside(name):
    for right in (set(names) for size in range(5) for names in combinations(WRONG, size)):
        models = {key: Saturated() if key in right else wrong for key, wrong in WRONG.items()}
        bias = abs(ek.fit(BETA, FINITE, models, folds=1, **ESTIMATORS[name]).estimate - VALUE)
        assert bias < 1e-10 if any(robust <= right for robust in ROBUST[name]) else bias > 1e-5, right


@pytest.mark.filterwarnings("ignore:The outcome Y is 1 in every row", "ignore:.* outside the range")
def test_logit_shift_is_the_papers_and_makes_the_weights_average_one():
    frame = confounded()
    chance = expit(0.4 + 0.3 * frame.u)
    shifted = expit(
        logit(chance) - np.log(np.mean(1 - frame.A)) + np.log(np.mean(frame.A * (1 - chance) / chance))
    )
    models = {"A": Known(lambda given: expit(0.4 + 0.3 * given["u"])), "Y": Known(0.0)}
    estimand = ek.catalog.counterfactual_mean("A", "Y", "u")
    result = ek.fit(estimand, frame, models, stabilise="logit-shift")
    assert result.estimate == pytest.approx(np.mean(frame.A / shifted * frame.Y))
    # With an outcome of one and a regression of zero, the estimate is the mean weight.
    for stabilise in "logit-shift", "hajek":
        assert ek.fit(estimand, frame.assign(Y=1.0), models, stabilise=stabilise).estimate == pytest.approx(1)


@pytest.mark.parametrize("stabilise", ["logit-shift", "hajek"])
@pytest.mark.filterwarnings("ignore:The outcome Y is 1 in every row", "ignore:.* outside the range")
def test_a_stabilised_weight_with_a_density_ratio_averages_one(stabilise):
    models = WRONG | {"Y": Known(0.0)}
    assert abs(ek.fit(BETA, FINITE.assign(Y=1.0), models, folds=1).estimate - 1) > 0.1
    assert ek.fit(BETA, FINITE.assign(Y=1.0), models, folds=1, stabilise=stabilise).estimate == pytest.approx(
        1
    )


def test_weighted_sequential_regression_is_the_papers():
    frame = mediated(curvature=0.5)
    plain, informed = (
        smf.logit(f"A ~ {terms}", frame).fit(disp=0).predict(frame) for terms in ("X", "M + X")
    )
    treated, control = frame[frame.A == 1], frame[frame.A == 0]
    inner = smf.wls(
        "Y ~ M + X", treated, weights=((1 - informed) / informed / (1 - plain))[treated.index]
    ).fit()
    outer = smf.wls(
        "inner ~ X", control.assign(inner=inner.predict(control)), weights=1 / (1 - plain[control.index])
    ).fit()
    result = ek.fit(CASES["mediation"], frame, MLE, form="regression", stabilise="regression")
    assert result.estimate == pytest.approx(outer.predict(frame).mean())
    with pytest.raises(ek.EifkitError, match='Use form="regression"'):
        ek.fit(CASES["mediation"], frame, MLE, stabilise="regression")


def test_natural_effects_are_the_closed_forms_of_linear_models_with_an_interaction():
    frame = mediated().assign(Y=lambda f: f.Y + f.A * f.M)
    y, m = smf.ols("Y ~ A * M + X", frame).fit().params, smf.ols("M ~ A + X", frame).fit()
    models = {"Y": GLM("A * M + X", prior=None), ...: MLE}
    for name, arm in ("pure direct", 0), ("total direct", 1):
        direct = y["A"] + y["A:M"] * m.predict(frame.assign(A=arm)).mean()
        indirect = m.params["A"] * (y["M"] + y["A:M"] * (1 - arm))
        effects = ek.catalog.natural_effects("A", "Y", "M", "X", decomposition=name)
        effects["share"] = ek.catalog.share_mediated("A", "Y", "M", "X", decomposition=name)
        expected = [direct, indirect, direct + indirect, indirect / (direct + indirect)]
        np.testing.assert_allclose(ek.fit(effects, frame, models, "plug-in").estimate, expected)


def test_controlled_direct_effect_adjusts_for_what_the_treatment_affects():
    means = FINITE[FINITE.M == 2].groupby(["C0", "A", "C1"]).Y.mean()
    laws = FINITE.groupby(["C0", "A"]).C1.value_counts(normalize=True)
    by_arm = (means * laws).groupby(["C0", "A"]).sum().unstack()
    expected = (by_arm[1] - by_arm[0]) @ FINITE.C0.value_counts(normalize=True)
    estimand = ek.catalog.controlled_direct_effect("A", "Y", "M", 2, "C0", confounders="C1")
    assert ek.fit(estimand, FINITE, Saturated(), folds=1).estimate == pytest.approx(expected)


def test_all_pairs_of_a_treatment_with_text_levels_and_vector_mediators():
    rng = np.random.default_rng(0)
    level, x = rng.integers(3, size=2000), rng.normal(size=2000)
    c, m1, m2 = 0.3 * level + rng.normal(size=(3, 2000))
    y = level + c + m1 + 2 * m2 + x + rng.normal(size=2000)
    frame = pd.DataFrame({"A": np.array(list("abc"))[level], "X": x, "c": c, "m1": m1, "m2": m2, "Y": y})
    roles = {
        "treatment": "A",
        "outcome": "Y",
        "mediators": ["m1", "m2"],
        "confounders": "c",
        "covariates": "X",
    }
    result = ek.fit(ek.catalog.pairwise(ek.catalog.path_specific, "abc", **roles), frame).to_frame()
    effects = result.xs("effect", level=2)
    assert list(effects.index) == [("b", "a"), ("c", "a"), ("c", "b")]
    assert (abs(effects.estimate - [0.9, 1.8, 0.9]) < 3 * effects.std_error).all()


def test_the_outcome_of_those_who_die_is_not_used():
    frame = rows("survivor")
    estimands = ek.catalog.survivor_effect("A", "Y", "S", "X")
    for filler in np.nan, 99.0:
        result = ek.fit(estimands, frame.assign(Y=frame.Y.where(frame.S == 1, filler)), Saturated(), folds=1)
        assert result.estimate["treated"] == pytest.approx(REFERENCE["survivor"]["value"])
        np.testing.assert_allclose(result.influence["treated"], frame["eif"], atol=1e-9)


def test_a_regime_is_the_reference_functional():
    estimands = ek.catalog.regime_effect(["A1", "A2"], "Y", ["L1", "L2"], (1, 0), (0, 0))
    result = ek.fit(estimands, rows("two_periods"), Saturated(), folds=1)
    assert result.estimate["regime"] == pytest.approx(REFERENCE["two_periods"]["value"])
