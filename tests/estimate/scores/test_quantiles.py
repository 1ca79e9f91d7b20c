from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import CASES, A, X, Y
from scipy.optimize import brentq
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression
from studies import mediated

import eifkit as ek
from eifkit import E
from eifkit.estimate.nuisances.fitted_laws import GridRegression
from eifkit.estimate.scores import root_families
from eifkit.estimate.scores.solving import Solver
from eifkit.models import GLM, Learner

MLE = GLM(prior=None)
Q = [0.25, 0.5, 0.75]
FRAME = mediated()
TREATED = ek.quantile(E(E(Y, given=[A, X]).at({A: 1})), Y, Q)
CROSSED = ek.quantile(CASES["mediation"], Y, Q)
# Y(a, M(a')) is a + 0.56 a' + 1.35 X + 0.7 e + e'.
SPREAD = np.sqrt(1.35**2 + 0.49 + 1)


def test_sample_quantiles_and_their_classical_error():
    result = ek.fit(ek.quantile(E(Y), Y, Q), FRAME.assign(Y=FRAME.X), folds=1)
    np.testing.assert_array_equal(result.estimate, np.quantile(FRAME.X, Q, method="inverted_cdf"))
    q = np.array(Q)
    np.testing.assert_allclose(
        result.std_error, np.sqrt(q * (1 - q) / 2000) / norm.pdf(norm.ppf(q)), rtol=0.15
    )
    assert np.corrcoef(result.influence.T)[0, 2] == pytest.approx(1 / 3, abs=0.01)


def test_each_method_solves_its_own_equation():
    chance = smf.logit("A ~ X", FRAME).fit(disp=0).predict(FRAME)
    outcome = smf.ols("Y ~ A + X", FRAME).fit()
    mean, scale, weight = outcome.predict(FRAME.assign(A=1)), np.sqrt(outcome.ssr / 2000), FRAME.A / chance
    equations = {
        "plug-in": lambda t: norm.cdf(t, mean, scale).mean(),
        "weighting": lambda t: np.average(t >= FRAME.Y, weights=weight),
        "one-step": lambda t: np.mean(weight * (t >= FRAME.Y) + (1 - weight) * norm.cdf(t, mean, scale)),
    }
    for method, cdf in equations.items():
        for q, root in ek.fit(TREATED, FRAME, MLE, method, folds=1).estimate.items():
            assert cdf(root - 1e-6) < q < cdf(root + 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"form": "regression", "thresholds": 12},
        {"form": "regression", "models": {Y: GLM()}, "thresholds": 12},
        {"method": "inverse-cdf"},
        {"models": Learner(LinearRegression(), classifier=LogisticRegression()), "folds": 2},
    ],
    ids=["integrated", "regressed", "regressed on a law", "inverse cdf", "learners"],
)
def test_every_route_finds_the_quantiles_of_a_nested_counterfactual(options):
    result = ek.fit(CROSSED, FRAME, **options)
    assert (result.std_error < 0.12).all()
    assert (abs(result.estimate - norm.ppf(Q, 1, SPREAD)) < 3 * result.std_error).all()


def test_the_debiased_quantile_survives_a_wrong_outcome_model():
    wrong, truth = {Y: GLM("A")}, norm.ppf(Q, 1.56, SPREAD)
    assert (ek.fit(TREATED, FRAME, wrong, "plug-in").estimate - truth > 0.2).all()
    result = ek.fit(TREATED, FRAME, wrong)
    assert (abs(result.estimate - truth) < 3 * result.std_error).all()


def test_corrected_posterior_agrees_with_the_one_step():
    models = GLM(inference="laplace", draws=200)
    result, one_step = ek.fit(TREATED[0.5], FRAME, models, "posterior"), ek.fit(TREATED[0.5], FRAME, folds=1)
    assert result.estimate == pytest.approx(one_step.estimate, abs=0.6 * one_step.std_error)
    assert result.std_error == pytest.approx(one_step.std_error, rel=0.35)
    assert result.plain_draws.std() < result.draws.std()


def test_a_grid_is_fitted_once_is_monotone_and_has_a_wider_joint_band(monkeypatch):
    fits, prepare = [], GLM.prepare
    monkeypatch.setattr(GLM, "prepare", lambda self, problem: fits.append(problem) or prepare(self, problem))
    result = ek.fit(ek.quantile(E(E(Y, given=[A, X]).at({A: 1})), Y, np.linspace(0.05, 0.95, 19)), FRAME)
    assert len(fits) == 2
    assert result.estimate.is_monotonic_increasing
    critical = (result.conf_int(simultaneous=True)["upper"] - result.estimate) / result.std_error
    assert critical.between(2.3, norm.ppf(1 - 0.025 / 19)).all()


def test_a_point_mass_warns_and_widens():
    frame = FRAME.assign(Y=np.where(FRAME.X < 0, 0.0, 10 + FRAME.M**2))
    with pytest.warns(ek.EifkitWarning, match=r"point masses near the quantiles at \[0.5\].* at 0"):
        result = ek.fit(ek.quantile(E(Y), Y, [0.5, 0.9]), frame)
    # The median could be 0 or above 10, and the interval must allow for both.
    lower, upper = result.conf_int().loc[0.5]
    assert lower <= 1e-9 < 10 <= upper


@pytest.mark.parametrize(
    "options", [{"method": "inverse-cdf"}, {"method": "plug-in", "form": "regression"}], ids=str
)
def test_quantiles_of_a_count_are_its_values(options):
    frame = FRAME.assign(Y=np.random.default_rng(0).binomial(6, 0.5, 2000))
    with pytest.warns(ek.EifkitWarning, match="point masses"):
        np.testing.assert_allclose(ek.fit(TREATED, frame, **options).estimate, [2, 3, 4])


def test_a_quantile_with_few_rows_beyond_it_warns():
    with pytest.warns(ek.EifkitWarning, match=r"fewer than 5 lie beyond the quantiles at \[0.997\]"):
        ek.fit(ek.quantile(E(E(Y, given=[A, X]).at({A: 1})), Y, [0.5, 0.9, 0.997]), FRAME)


def test_a_smooth_root_equals_its_closed_form():
    theta, residual = ek.Parameter(), A - E(A, given=[X])
    outcome = Y - E(Y, given=[X])
    solved = ek.root(E((outcome - theta * residual) * residual), theta, (-10, 10))
    result = ek.fit({"root": solved, "ratio": E(outcome * residual) / E(residual**2)}, FRAME, MLE, folds=1)
    assert result.estimate["root"] == pytest.approx(result.estimate["ratio"], abs=1e-8)
    np.testing.assert_allclose(result.influence["root"], result.influence["ratio"], atol=1e-5)


def test_solver_takes_the_main_crossing_of_a_function_that_is_not_monotone():
    def wiggly(points):
        return norm.cdf(points) + 0.6 * np.exp(-(((points + 3) / 0.2) ** 2))

    solver = Solver(wiggly, np.linspace(-4, 4, 33), np.zeros(0), 1)
    assert solver(np.array([0.5, 0.9])).ravel() == pytest.approx(
        [0, brentq(lambda t: wiggly(t) - 0.9, 0, 4)], abs=1e-8
    )


@pytest.mark.parametrize(
    ("estimand", "options", "message"),
    [
        (TREATED, {"method": "tmle"}, "For a quantile"),
        (TREATED, {"variance": "sandwich"}, "does not cover quantiles"),
        (TREATED, {"trim": 4}, "has none to drop"),
        (TREATED, {"method": "weighting", "through": ["Y", "typo"]}, "through='typo'"),
        (E(E(Y, given=[A, X]).at({A: X > 0})), {"stabilise": "logit-shift"}, "needs fixed arms"),
        (TREATED, {"thresholds": 10}, "thresholds= is for"),
        (CASES["ate"], {"method": "inverse-cdf"}, "is for quantiles"),
        (E(Y - ek.Parameter("t")), {}, "parameter t has no value"),
        (ek.root(E(Y - ek.Parameter()), ek.Parameter(), (50, 60)), {}, "does not change sign"),
        (ek.root(E(ek.Parameter() >= Y) - 0.5001, ek.Parameter(), (-9, 9)), {}, "use ek.quantile"),
        (ek.quantile(E(Y), Y, 0.01), {"method": "inverse-cdf", "thresholds": 4}, "misses a quantile"),
    ],
)
def test_refusals_name_the_cause(estimand, options, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(estimand, FRAME, **options)


@pytest.mark.parametrize("shape", [(1, 5), (4, 5), (3, 1, 5), (3, 4, 5)])
@pytest.mark.parametrize("unknown", [[0.7], [-1.0, 1.0, 2.5, 9.0]])
def test_regressions_at_thresholds_are_joined_by_lines(shape, unknown):
    thresholds, slopes = np.array([0.0, 1.0, 3.0]), [2.0, -1.0, 5.0]
    laws = [SimpleNamespace(mean=lambda given, slope=slope: slope * given["x"]) for slope in slopes]
    x, unknown = np.random.default_rng(0).normal(size=shape), np.array(unknown)[:, None]
    means = GridRegression(thresholds, laws).mean({"x": x}, unknown)
    np.testing.assert_allclose(means, np.interp(unknown, thresholds, slopes) * x)


@pytest.mark.parametrize(
    ("estimand", "options", "is_linear"),
    [
        (TREATED, {"weights": "w"}, True),
        (TREATED, {"form": "regression", "thresholds": 9, "clip": 0.3}, True),
        (CROSSED, {"form": "regression", "thresholds": 9, "folds": 2}, True),
        (ek.quantile(E(E(Y, given=[A, X]).at({A: 0}), given=[A]).at({A: 1}), Y, Q), {}, True),
        (TREATED, {"stabilise": "hajek"}, False),
    ],
)
def test_a_linear_moment_is_solved_as_any_other(estimand, options, is_linear, monkeypatch):
    frame, made, make = FRAME[:300].assign(w=1 + np.arange(300) % 4), [], root_families.linear_moment
    monkeypatch.setattr(root_families, "linear_moment", lambda *given: made.append(make(*given)) or made[-1])
    quick = ek.fit(estimand, frame, **options)
    assert (made[0] is not None and np.isfinite(made[0](np.zeros(1))).all()) == is_linear
    monkeypatch.setattr(root_families, "linear_moment", lambda *given: None)
    np.testing.assert_allclose(quick.to_frame(), ek.fit(estimand, frame, **options).to_frame(), rtol=1e-8)
