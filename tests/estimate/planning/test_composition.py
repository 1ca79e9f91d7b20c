"""An estimand's result does not depend on what it is fitted with, or on what it is combined with."""

import random
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import eifkit as ek
from eifkit import E, Variable, catalog
from eifkit.models import GLM, Learner, NegativeControl

pytestmark = pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")

SIZE = 600
FOLDS = np.arange(SIZE) % 2
Z, A, Y, THETA = Variable("z"), Variable("a", levels=(0, 1)), Variable("y"), ek.Parameter()


def study():
    rng = np.random.default_rng(0)
    z, w, v, hidden = rng.uniform(-2, 2, SIZE), *rng.normal(size=(3, SIZE))
    a = rng.binomial(1, expit(0.7 * z**2 - 1))
    b, m = rng.binomial(1, expit(2 * a - 1 + w / 2)), a + z / 2 + rng.normal(size=SIZE)
    score = rng.binomial(3, expit(a - v / 2))
    return pd.DataFrame(
        {
            **{"z": z, "w": w, "v": v, "a": a, "b": b, "m": m, "score": score},
            "s": rng.binomial(1, expit(z + a)),
            "k": m / 2 + rng.normal(size=SIZE),
            "dose": z / 2 + rng.normal(size=SIZE),
            "exposure": rng.binomial(1, expit(4 * hidden)),
            "proxy": rng.binomial(1, expit(4 * hidden)),
            "y": a + z**2 + m + b + rng.normal(size=SIZE),
            "u": 5 + a + w + score + hidden + rng.normal(size=SIZE),
            "event": rng.binomial(1, expit(a + v - 0.5)),
        }
    )


FRAME = study()
ENTRIES = {
    "ate": lambda y, x: catalog.ate("a", y, x),
    "att": lambda y, x: catalog.att("b", y, x),
    "mean": lambda y, x: catalog.counterfactual_mean("score", y, x, level=2),
    "plain mean": lambda y, x: E(Variable(y)),
    "mean of a score": lambda y, x: catalog.ate("a", "score", x),
    "risk ratio": lambda y, x: catalog.risk_ratio("a", "event", x),
    "odds ratio": lambda y, x: catalog.odds_ratio("b", "event", x),
    "late": lambda y, x: catalog.late("b", y, "a", x),
    "missing mean": lambda y, x: catalog.missing_mean(y, "s", x),
    "quantile": lambda y, x: catalog.quantile_effect("a", y, x, q=0.4),
    "indirect": lambda y, x: catalog.natural_effects("a", y, "m", x)["indirect"],
    "through a score": lambda y, x: catalog.natural_effects("a", y, "score", x)["direct"],
    "controlled": lambda y, x: catalog.controlled_direct_effect("a", y, "b", 1, x),
    "path": lambda y, x: catalog.path_specific("a", y, "m", "b", x)["effect"],
    "survivors": lambda y, x: catalog.survivor_effect("a", y, "s", x)["effect"],
    "regime": lambda y, x: catalog.regime_effect(["a", "b"], y, [x, "m"], (1, 1), (0, 0))["effect"],
    "mediators": lambda y, x: catalog.mediator_effects("a", y, x, ["m", "k", "b"], "m -> k")["k", "total"],
    "controls": lambda y, x: catalog.negative_control(
        "a", y, x, control_exposure="exposure", control_outcome="proxy"
    )["ate"],
}
COVARIATES = [["z"], ["w"], ["z", "w"], ["v", "z"], ["w", "v", "z"]]
FUNCTIONS = {
    "difference": (lambda p, q: p - q, lambda p, q: (1, -1)),
    "product": (lambda p, q: p * q, lambda p, q: (q, p)),
    "ratio": (lambda p, q: p / (q**2 + 1), lambda p, q: (1 / (q**2 + 1), -2 * p * q / (q**2 + 1) ** 2)),
}


@cache
def pairs():
    """Every entry comes first once, beside one drawn at random, with other covariates."""
    rng, drawn = random.Random(0), []
    for first in ENTRIES:
        outcomes, covariates = rng.choices(["y", "u"], k=2), rng.sample(COVARIATES, 2)
        names = first, rng.choice([name for name in ENTRIES if name != first])
        drawn.append((*zip(names, outcomes, covariates, strict=True), rng.choice(list(FUNCTIONS))))
    return drawn


def assert_composes(p, q, function="difference", frame=FRAME, **options):
    options = {"folds": FOLDS, **options}
    alone = [ek.fit(estimand, frame, **options) for estimand in (p, q)]
    values, influence = [r.estimate for r in alone], np.column_stack([r.influence for r in alone])
    combine, slopes = FUNCTIONS[function]
    together = ek.fit({"p": p, "q": q, "f": combine(p, q)}, frame, **options)
    assert together.estimate.tolist() == pytest.approx([*values, combine(*values)], rel=1e-8)
    expected = np.column_stack([influence, influence @ slopes(*values)])
    np.testing.assert_allclose(together.influence, expected, rtol=1e-6, atol=1e-7)
    return together


@pytest.mark.parametrize(("first", "second", "function"), pairs(), ids=str)
def test_together_equals_alone_and_a_function_of_fits_is_its_fit(first, second, function):
    p, q = (ENTRIES[name](outcome, covariates) for name, outcome, covariates in (first, second))
    assert_composes(p, q, function)


@pytest.mark.parametrize(
    ("first", "second"), [("indirect", "regime"), ("quantile", "survivors"), ("through a score", "path")]
)
def test_the_regression_form_composes(first, second):
    assert_composes(ENTRIES[first]("y", ["z"]), ENTRIES[second]("y", ["z", "w"]), form="regression")


def test_two_adjustment_sets_keep_their_own_causal_orders():
    p, q = catalog.ate("a", "y", "z"), catalog.ate("a", "y", ["z", "w"])
    models = {"a": Learner(make_pipeline(PolynomialFeatures(2), LogisticRegression(C=100)))}
    result = assert_composes(p, q, models=models)
    assert abs(result.estimate["f"]) < 0.1
    assert ek.eif(p - q).expr == (ek.eif(p) - ek.eif(q)).expr


def test_means_written_by_hand_keep_their_own_orders():
    B, W = Variable("b", levels=(0, 1)), Variable("w")
    p = E(E(E(Y, given=[B, A, Z]).at({B: 1}), given=[A, Z]).at({A: 1}))
    assert_composes(p, E(E(A, given=[B, W]).at({B: 1})))


def test_where_an_outcome_is_defined_is_said_of_one_mean_only():
    result = assert_composes(E(Y), catalog.missing_mean("y", "s", "z"))
    assert result.estimate["p"] == pytest.approx(FRAME["y"].mean())


def test_the_rows_of_one_arms_model_do_not_depend_on_another_mean():
    frame = FRAME.assign(y=FRAME["y"].where(FRAME["score"] > 0))
    p, q = (catalog.counterfactual_mean("score", "y", "z", level) for level in (1, 2))
    assert len(assert_composes(p, q, frame=frame).laws) == 3


def test_each_entry_is_missing_at_random_given_its_own_variables():
    frame = FRAME.assign(y=FRAME["y"].where(FRAME["s"] == 1), u=FRAME["u"].where(FRAME["event"] == 1))
    p, q, r = catalog.ate("a", "y", "z"), ENTRIES["indirect"]("y", ["w", "v"]), catalog.ate("b", "u", "w")
    assert_composes(p, q, frame=frame, missing="at-random")
    assert_composes(p, r, frame=frame, missing="at-random")


def test_a_bandwidth_does_not_depend_on_another_estimands_treatment():
    p, q = (catalog.dose_response(dose, "y", [0.2], "z")[0.2] for dose in ("dose", "m"))
    assert_composes(p, q, kernel="gaussian")


def test_two_roots_of_one_moment_keep_their_own_thresholds():
    moment = E(E(ek.exp((Y - THETA) / 2), given=[A, Z]).at({A: 1}))
    near, far = ek.root(moment - 1, THETA, (0, 9)), ek.root(moment - 0.05, THETA, (7, 20))
    assert_composes(near, far, form="regression")


def test_a_fit_that_two_estimands_need_is_made_once():
    estimands = [catalog.ate("a", "y", ["z", "w"]), catalog.risk_ratio("a", "y", ["w", "z"])]
    assert len(ek.fit(estimands, FRAME).laws) == 2


@pytest.mark.parametrize(("limit", "unit"), [(10, 1), (1e5, 1), (1e9, 1), (10, 1e-12)])
def test_a_root_and_its_error_depend_on_neither_its_bracket_nor_its_units(limit, unit):
    result = ek.fit(ek.root(unit * E(sp.tanh(Y - THETA)), THETA, (-limit, limit)), FRAME)
    root = brentq(lambda theta: np.tanh(FRAME["y"] - theta).mean(), -10, 10)
    scores = np.tanh(FRAME["y"] - root)
    error = np.sqrt((scores**2).mean() / SIZE) / (1 - scores**2).mean()
    assert (result.estimate, result.std_error) == pytest.approx((root, error), rel=1e-5)


def test_thresholds_that_are_too_far_apart_for_a_root_are_warned_of():
    moment = E(E(sp.tanh(Y - THETA), given=[A, Z]).at({A: 1}))
    wide, narrow = (ek.fit(ek.root(moment, THETA, (-b, b)), FRAME, form="regression") for b in (300, 8))
    assert ["bends sharply" in str(result.notes) for result in (wide, narrow)] == [True, False]


def test_folds_balance_close_levels():
    few = FRAME.assign(a=np.where(np.arange(SIZE) < 20, 0.04, 0))
    folds = ek.fit(catalog.ate("a", "y", "z", contrast=(0.04, 0)), few).folds
    assert np.bincount(folds[:20]).tolist() == [4] * 5


def test_estimands_are_equal_only_if_they_are_fitted_alike():
    S, W = Variable("s", kind="discrete"), Variable("w")
    by_hand = E(E(Y, given=[S, W, Z]).at({S: 1}))
    assert catalog.counterfactual_mean(S, Y, [Z, W]) == by_hand
    assert catalog.missing_mean(Y, S, [Z, W]).expr == by_hand.expr
    assert catalog.missing_mean(Y, S, [Z, W]) != by_hand
    first, second = (
        catalog.mediator_effects("a", "y", "z", ["m", "k"], "m -> k")["m", "direct"] for _ in "12"
    )
    assert first == second
    assert first != type(first)(first.expr)


def test_a_mean_that_two_combined_estimands_state_differently_is_warned_of():
    both = catalog.counterfactual_mean("s", "y", "z") + catalog.missing_mean("y", "s", "z")
    assert "share a mean" in str(ek.fit(both, FRAME).notes)


@pytest.mark.parametrize("estimator", ["g-estimation", "inverse weighting", "outcome regression"])
def test_plan_accepts_the_models_that_fit_does(estimator):
    roles = {"control_exposure": "exposure", "control_outcome": "proxy"}
    parts, model = (
        catalog.negative_control("a", "u", **roles),
        NegativeControl("a", "u", **roles, estimator=estimator),
    )
    method = "plug-in" if estimator == "outcome regression" else "one-step"
    fitted = ek.fit(parts, FRAME, model, method, 1, variance="bootstrap", resamples=2)
    pd.testing.assert_frame_equal(ek.plan(parts, FRAME, model, method), fitted.nuisances)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "plug-in"},
        {"by": "s"},
        {"repeats": 2},
        {"method": "posterior", "models": GLM(inference="laplace", draws=20)},
    ],
    ids=str,
)
def test_hasattr_on_a_result_never_raises(options):
    for frame in FRAME, [FRAME, FRAME]:
        result = ek.fit(catalog.ate("a", "y", "z"), frame, **options)
        lacking = [name for name in dir(result) if not hasattr(result, name)]
        assert "estimate" not in lacking
        for name in lacking:
            with pytest.raises(ek.EifkitError):
                getattr(result, name)
