"""The working models and the five estimators of Shi et al."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from control_laws import latent_law, roles, sample
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier

import eifkit as ek
from eifkit import Variable
from eifkit.estimate.inference import sandwich
from eifkit.models import GLM, Learner, NegativeControl, Saturated

# A table of masses has few rows, so any control looks weak in it.
pytestmark = pytest.mark.filterwarnings("ignore:The estimand inverts")

EFFECTS = ("treatment_effect", "exposure_effect", "interaction")
SATURATED = dict.fromkeys(("propensity", "control_baseline", *EFFECTS), "x")
SATURATED |= dict.fromkeys(("exposure", "outcome_baseline", "ratio"), "A * x")
M1 = ("propensity", "exposure", "ratio")
M2 = ("propensity", "exposure", *EFFECTS)
M3 = ("ratio", "outcome_baseline", "control_baseline", *EFFECTS)
METHODS = {
    "multiply robust": "one-step",
    "g-estimation": "one-step",
    "inverse weighting": "one-step",
    "outcome regression": "plug-in",
    "likelihood": "plug-in",
}


@cache
def estimands(levels=2):
    return ek.catalog.negative_control(**roles(levels))


@pytest.fixture
def estimate(monkeypatch):
    """Point estimates, without the cost of compiling a sandwich for each set of models."""

    def no_influence(plan, nuisances, fitted):
        return np.zeros((len(plan.combination.formulas), plan.sample.size))

    def run(frame, estimator, right=SATURATED, levels=2, parts=None, **options):
        formulas = dict.fromkeys(SATURATED, "1") | {part: SATURATED[part] for part in right}
        model = NegativeControl(**roles(levels), **formulas, estimator=estimator, prior=None)
        options |= {"weights": "mass"} if "mass" in frame else {}
        parts = estimands(levels) if parts is None else parts
        return ek.fit(parts, frame, model, METHODS[estimator], variance="sandwich", **options)

    monkeypatch.setattr(sandwich, "sandwich_influence", no_influence)
    return lambda *arguments, **options: run(*arguments, **options).estimate


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize(
    ("right", "own"), [(M1, "g-estimation"), (M2, "inverse weighting"), (M3, "outcome regression")]
)
@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_each_robust_set_suffices_and_no_part_of_it_does(estimate, levels, right, own):
    cells, truth = latent_law(levels)
    for estimator in ("multiply robust", own):
        assert estimate(cells, estimator, right, levels)["ate"] == pytest.approx(truth, abs=1e-9)
    for wrong in right if levels == 2 else right[:1]:
        fewer = [part for part in right if part != wrong]
        assert abs(estimate(cells, "multiply robust", fewer, levels)["ate"] - truth) > 1e-6, wrong


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_with_saturated_models_all_five_agree(estimate, levels):
    cells = latent_law(levels)[0]
    cells["mass"] = np.random.default_rng(0).multinomial(20_000, cells["mass"])
    exact = [ek.exact(part, cells).value for part in estimands(levels).values()]
    for estimator in METHODS:
        assert estimate(cells, estimator, levels=levels).to_numpy() == pytest.approx(exact, abs=1e-8)
    for method in ("plug-in", "one-step"):
        result = ek.fit(estimands(levels), cells, Saturated(), method, folds=1, weights="mass")
        assert result.estimate.to_numpy() == pytest.approx(exact, abs=1e-8)


def test_weighting_through_the_outcome_agrees_too():
    cells, truth = latent_law()
    result = ek.fit(estimands()["ate"], cells, Saturated(), "weighting", through="Y", weights="mass")
    assert result.estimate == pytest.approx(truth, abs=1e-8)


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_the_estimators_are_the_papers_formulas(estimate):
    """Sections 3.2 and A.1 by hand, with every model wrong, so that the estimators differ."""
    cells = latent_law()[0]
    x, A, Z, W, Y, mass = (cells[name].to_numpy() for name in cells)

    def mean(values, rows=1):
        return np.sum(values * mass * rows, axis=-1) / np.sum(mass * rows)

    fa, fz = (np.where(V == 1, mean(V), 1 - mean(V)) for V in (A, Z))
    weight, basis = (2 * A - 1) / fa, np.array([A, Z, A * Z])
    centred = basis - np.array([[mean(A)], [mean(Z)], [mean(A) * mean(Z)]])
    ratio = mean(centred[1] * Y) / mean(centred[1] * W)
    assert estimate(cells, "g-estimation", ())["ate"] == pytest.approx(mean(weight * (Y - ratio * W)))

    delta, xi, eta = np.linalg.solve(mean(centred[:, None] * basis), mean(centred * W))
    bias = mean((2 * Z - 1) / fz * Y * (delta + eta * mean(Z)) / (xi + eta * A) * (1 - fa) / fa)
    assert estimate(cells, "inverse weighting", ())["ate"] == pytest.approx(mean(weight * Y) - bias)

    def control(p):
        return expit(p[0] + p[1] * x) + p[2:] @ basis

    def loss(p):
        return -mean(np.log(np.abs(1 - W - control(p))))

    p = minimize(loss, [-1, 0, 0, 0.3, 0], method="Nelder-Mead", tol=1e-11, options={"maxfev": 9999}).x
    ratio = mean(Z * (Y - mean(Y, 1 - Z))) / mean(Z * (W - control(p * [1, 1, 1, 0, 0])))
    expected = mean(ratio * p[4] * Z - ratio * (p[2] + p[4] * Z))
    fitted = estimate(cells, "outcome regression", ["control_baseline"])["ate"]
    assert fitted == pytest.approx(expected, abs=1e-6)


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_labels_and_units_change_nothing(estimate):
    cells, truth = latent_law()
    text = pd.Categorical(cells["W"].map({0: "no", 1: "yes"}), categories=["yes", "no"])
    cells = cells.assign(Y=1e6 * cells["Y"] + 3e6, W=text, A=cells["A"].map({0: "old", 1: "new"}))
    named = roles() | {"control_outcome": Variable("W", levels=("no", "yes"))}
    ate = ek.catalog.negative_control(**named, contrast=("new", "old"))["ate"]
    for estimator in ("multiply robust", "g-estimation", "likelihood"):
        assert estimate(cells, estimator, parts=ate) == pytest.approx(1e6 * truth, rel=1e-8)


@pytest.fixture(scope="module")
def frame():
    frame = sample(latent_law()[0], 1500)
    return frame.assign(x=frame["x"] + np.random.default_rng(1).normal(size=len(frame)))


def test_the_sandwich_is_the_derivative_in_each_rows_weight(frame):
    model, ate = NegativeControl(**roles(), interaction="0", ratio="1", prior=0.3), estimands()["ate"]
    influence = ek.fit(ate, frame, model, variance="sandwich").influence
    direction = np.random.default_rng(2).normal(size=len(frame))
    direction -= direction.mean()
    up, down = (
        ek.fit(ate, frame.assign(w=1 + step * direction), model, folds=1, weights="w").estimate
        for step in (1e-4, -1e-4)
    )
    assert np.mean(influence * direction) == pytest.approx((up - down) / 2e-4, rel=1e-5)


def test_the_likelihood_parts_are_ordinary_regressions(frame):
    result = ek.fit(estimands()["ate"], frame, NegativeControl(**roles(), prior=None), folds=1)
    laws = {name[:3]: folds[0] for name, folds in result.laws.items()}
    given = {name: frame[name].to_numpy(float) for name in "xAZ"}
    baseline = smf.logit("Y ~ A + x", frame[frame["Z"] == 0]).fit(disp=0).predict(frame)
    assert laws["E[Y"].mean(given | {"Z": 0.0}) == pytest.approx(baseline)
    arm, exposure = (smf.logit(formula, frame).fit(disp=0) for formula in ("A ~ x", "Z ~ A + x"))
    treated = arm.predict(frame) * exposure.predict(frame.assign(A=1))
    untreated = (1 - arm.predict(frame)) * exposure.predict(frame.assign(A=0))
    assert laws["p(A"].mean(given | {"Z": 1.0}) == pytest.approx(treated / (treated + untreated))


def test_cross_fitting_works_with_learners_and_with_the_working_models():
    cells, truth = latent_law()
    frame, ate = sample(cells, 3000), estimands()["ate"]
    trees = ek.fit(ate, frame, Learner(DecisionTreeClassifier()), folds=2)
    parametric = ek.fit(ate, frame, NegativeControl(**roles(), **SATURATED, prior=None), folds=2)
    assert trees.estimate == pytest.approx(parametric.estimate, abs=1e-8)
    assert abs(trees.estimate - truth) < 3 * trees.std_error < 0.08


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"estimator": "best"}, {}, "estimator must be one of"),
        ({"prior": 0}, {}, "prior must be"),
        ({"covariates": ["x", "Z"]}, {}, "two roles"),
        ({"covariates": 3}, {}, "column names or Variables"),
        ({"covariates": ()}, {}, "same roles and covariates"),
        ({"outcome": "other"}, {}, "which the estimand does not use"),
        ({"control_exposure": "W", "control_outcome": "Z"}, {}, "has no law of"),
        ({"ratio": "Z"}, {}, "may use only"),
        ({"exposure_effect": "0"}, {}, "has no terms"),
        ({"ratio": "x + I(2 * x)"}, {}, "do not determine ratio"),
        ({"estimator": "g-estimation"}, {}, 'variance="sandwich"'),
        ({"estimator": "g-estimation"}, {"method": "plug-in"}, 'method="one-step"'),
        ({"estimator": "g-estimation"}, {"variance": "bootstrap-t"}, 'variance="sandwich"'),
        ({"estimator": "likelihood"}, {"variance": "sandwich"}, 'method="plug-in"'),
    ],
)
def test_refusals(frame, settings, options, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(estimands(), frame, NegativeControl(**roles() | settings), **options)


def test_an_abridged_model_cannot_be_mixed_with_others(frame):
    models = {...: NegativeControl(**roles(), estimator="inverse weighting"), "W": GLM()}
    with pytest.raises(ek.EifkitError, match="the only model"):
        ek.fit(estimands(), frame, models, variance="sandwich")


def test_data_that_the_working_models_cannot_fit_are_refused(frame):
    model = NegativeControl(**roles(), prior=None)
    with pytest.raises(ek.EifkitError, match="propensity does not converge"):
        ek.fit(estimands(), frame.assign(x=frame["x"] + 20 * frame["A"]), model, folds=1)
    with pytest.raises(ek.EifkitError, match="equally many"):
        ek.fit(ek.catalog.negative_control(**roles(3, 2)), latent_law(2, 3, 2)[0], model)
