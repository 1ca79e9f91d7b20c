"""Policies and derivatives, fitted. D = X / 2 + e, and Y = D + D^2 / 2 + X + e."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

import eifkit as ek
from eifkit import E, EifkitError, EifkitWarning, Variable
from eifkit.models import GLM

D, X, Y = Variable("D", kind="continuous"), Variable("X"), Variable("Y")
mu = E(Y, given=[D, X])
POLICIES = {
    "shift": E(mu.at({D: D + 0.5})),
    "scaling": E(mu.at({D: 0.8 * D})),
    "piecewise": E(mu.at({D: D + 0.5 * (D <= 0.5)})),
}
ESTIMANDS = POLICIES | {"derivative": E(mu.diff(D))}
TRUTH = pd.Series({"shift": 1.25, "scaling": 0.4, "piecewise": 0.8436, "derivative": 1.0})
RIGHT = GLM("D + I(D**2) + X")


def design(n, noise=None, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    d = x / 2 + rng.normal(size=n) if noise is None else noise(rng, x)
    return pd.DataFrame({"X": x, "D": d, "Y": d + d**2 / 2 + x + rng.normal(size=n)})


def errors(result, truth=TRUTH):
    table = result.to_frame()
    return ((table["estimate"] - truth[table.index]) / table["std_error"]).abs()


@pytest.mark.filterwarnings("ignore:A more flexible model")
def test_either_model_is_enough_and_neither_is_not():
    frame = design(20_000)
    assert errors(ek.fit(ESTIMANDS, frame, {"Y": GLM("D")}, folds=1)).max() < 3
    assert errors(ek.fit(ESTIMANDS, frame, {"Y": RIGHT, "D": GLM("1")}, folds=1)).max() < 3
    # X adds a term that is odd in D, which a scaling about zero cannot see.
    assert errors(ek.fit(ESTIMANDS, frame, {"Y": GLM("D"), "D": GLM("1")}, folds=1)).drop("scaling").min() > 4


def test_the_estimates_are_the_textbook_ones():
    frame = design(500)
    d, x, y = frame.D, frame.X, frame.Y
    terms = lambda dose: np.column_stack([np.ones(500), dose, dose**2, x])  # noqa: E731
    beta, centre = np.linalg.lstsq(terms(d), y)[0], np.polyval(np.polyfit(x, d, 1), x)
    law, left = norm(centre, np.std(d - centre)), y - terms(d) @ beta
    scores = {
        "scaling": terms(0.8 * d) @ beta + law.pdf(d / 0.8) / 0.8 / law.pdf(d) * left,
        "derivative": beta[1] + 2 * beta[2] * d + (d - centre) / law.var() * left,
    }
    models = {"Y": GLM("D + I(D**2) + X", prior=None), "D": GLM(prior=None)}
    table = ek.fit({name: ESTIMANDS[name] for name in scores}, frame, models, folds=1).to_frame()
    assert list(table["estimate"]) == pytest.approx([score.mean() for score in scores.values()], abs=1e-4)
    assert list(table["std_error"]) == pytest.approx([score.sem() for score in scores.values()], rel=5e-3)


@pytest.mark.filterwarnings("ignore:A more flexible model")
def test_a_classifier_learns_the_weights_of_two_periods():
    rng, n = np.random.default_rng(1), 20_000
    x = rng.normal(size=n)
    first = x / 2 + rng.normal(size=n)
    later = first / 2 + rng.normal(size=n)
    second = later / 2 + rng.normal(size=n)
    frame = pd.DataFrame(
        {"X": x, "D": first, "L": later, "D2": second, "Y": x + later + second + rng.normal(size=n)}
    )
    L, D2 = Variable("L"), Variable("D2", kind="continuous")
    psi = E(E(E(Y, given=[D2, L, D, X]).at({D2: D2 + 0.3}), given=[D, X]).at({D: D + 0.4}))
    assert ek.plan(psi, frame, riesz=GLM(), form="regression").to_string().count("Riesz") == 2
    for options in {"riesz": GLM()}, {}:
        result = ek.fit(psi, frame, {"Y": GLM("1")}, folds=1, form="regression", **options)
        assert result.estimate == pytest.approx(0.3 + 0.75 * 0.4, abs=3 * result.std_error)
        assert result.std_error < 0.03


def test_a_policy_that_leaves_the_support_warns_and_its_limits_mend_that():
    frame = design(1000, lambda rng, x: rng.uniform(0, 2, len(x)))
    with pytest.warns(EifkitWarning, match=r"takes 2\d.\d% of the rows away from every value of D"):
        ek.fit(ek.catalog.policy_effect("D", "Y", "X", shift=0.5), frame, {"Y": RIGHT})
    result = ek.fit(ek.catalog.policy_effect("D", "Y", "X", shift=0.5, limits=(0, 2)), frame, {"Y": RIGHT})
    assert result.estimate == pytest.approx(0.75, abs=3 * result.std_error)


def test_the_support_is_that_given_the_covariates():
    frame = design(1000, lambda rng, x: x + rng.normal(size=len(x)) / 10)
    with pytest.warns(EifkitWarning, match="at like values of the covariates"):
        ek.fit(POLICIES["shift"], frame, {"Y": RIGHT}, method="plug-in")


def test_a_density_that_does_not_vanish_warns_unless_the_weight_does():
    frame = design(1000, lambda rng, x: rng.uniform(0, 2, len(x)))
    with pytest.warns(EifkitWarning, match="does not fall to zero"):
        ek.fit(ESTIMANDS["derivative"], frame, {"Y": RIGHT})
    result = ek.fit(E(mu.diff(D) * D * (2 - D)), frame, {"Y": RIGHT})
    assert result.estimate == pytest.approx(4 / 3, abs=3 * result.std_error)


@pytest.mark.filterwarnings("ignore:A more flexible model")
def test_a_count_may_gain_whole_units_but_is_not_scaled():
    frame = design(10_000, lambda rng, x: poisson.rvs(np.exp(2 + x / 4), random_state=rng))
    models = {"D": GLM(family="poisson"), "Y": GLM("D")}
    result = ek.fit(E(mu.at({D: D + 1}) - Y), frame, models, folds=1)
    assert result.estimate == pytest.approx(1.5 + np.exp(2 + 1 / 32), abs=3 * result.std_error)
    for estimand in ESTIMANDS.values():
        with pytest.raises(EifkitError, match="no density to scale"):
            ek.fit(estimand, frame, models, folds=1)


def test_a_heap_of_doses_warns():
    frame = design(1000, lambda rng, x: np.maximum(x + rng.normal(size=len(x)), -0.5))
    with pytest.warns(EifkitWarning, match="of the rows have D = -0.5"):
        ek.fit(POLICIES["shift"], frame, {"Y": RIGHT})


def test_doses_that_a_policy_cannot_move_are_refused():
    frame, A = design(200), Variable("D")
    with pytest.raises(EifkitError, match="only 2 values"):
        ek.fit(E(E(Y, given=[A, X]).at({A: A + 1})), frame.assign(D=1 * (frame.D > 0)))
    with pytest.raises(EifkitError, match="has no value in"):
        ek.fit(E(mu.at({D: ek.sqrt(D)})), frame)
    with pytest.raises(EifkitError, match="makes an atom"):
        ek.fit(E(mu.at({D: D * X})), frame.assign(X=frame.X.round()))


def test_a_result_prints_and_plots():
    result = ek.fit(
        ESTIMANDS | {"effect": ek.catalog.policy_effect("D", "Y", "X", shift=0.5)}, design(300), {"Y": RIGHT}
    )
    assert "D + 0.5 versus the doses as they are" in str(result.summary())
    assert len(result.plot().axes[0].get_yticklabels()) == 5
    with pytest.raises(EifkitError, match="moves a continuous treatment"):
        result.sensitivity()


@pytest.mark.parametrize(("shift", "limits"), [(1, (0, 3)), (-1, (2, None)), (2, (None, 7))])
@pytest.mark.filterwarnings("ignore::eifkit.errors.EifkitWarning")
def test_a_dose_that_lands_on_a_limit_is_moved_in_any_unit(shift, limits):
    frame = design(300, lambda rng, x: rng.integers(0, 10, len(x)))
    low, high = (default if end is None else end for end, default in zip(limits, (-9, 99), strict=True))
    expected = shift * (frame.D + shift).between(low, high).mean()
    effect = ek.catalog.policy_effect("D", "Y", shift=shift / 10, limits=[end and end / 10 for end in limits])
    result = ek.fit(effect, frame.assign(D=frame.D / 10, Y=frame.D), GLM(prior=None), "plug-in")
    assert result.estimate == pytest.approx(expected)
    with pytest.raises(EifkitError, match="moves no row"):
        ek.fit(ek.catalog.policy_effect("D", "Y", shift=1, limits=(50, 60)), frame)


def test_a_policy_into_a_gap_warns():
    frame = design(500, lambda rng, x: rng.choice([0, 10], len(x)) + rng.normal(size=len(x)) / 2)
    with pytest.warns(EifkitWarning, match="away from every value"):
        ek.fit(E(mu.at({D: D + 5 * (D <= 4)})), frame, {"Y": RIGHT}, method="plug-in")


@pytest.mark.filterwarnings("ignore:A more flexible model")
@pytest.mark.parametrize("seed", range(3))
def test_a_lognormal_dose_has_no_edge_and_wrong_models_of_its_slope_warn(seed):
    frame = design(2000, lambda rng, x: np.exp(x / 4 + rng.normal(size=len(x)) / 2), seed)
    frame["Y"] = np.log(frame.D) + frame.X + 0.3 * np.random.default_rng(9).normal(size=2000)
    with pytest.warns(EifkitWarning, match="A more flexible model"):
        ek.fit(ESTIMANDS["derivative"], frame, folds=1)
    models = {"D": GLM(family="lognormal"), "Y": GLM("log(D) + X")}
    ek.fit(ESTIMANDS["derivative"], frame.assign(D=frame.D**2), models, folds=1)


def test_weighting_a_derivative_ignores_the_outcomes_origin():
    frame, weight = design(500), ek.exp(-(D**2))
    fits = (
        ek.fit(E(weight * mu.diff(D)), frame.assign(Y=frame.Y + c), method="weighting") for c in (0, 1000)
    )
    assert next(fits).estimate == pytest.approx(next(fits).estimate)
