"""The corrected posterior with folds, through nested regressions, and for quantiles of counts."""

import numpy as np
import pandas as pd
import pytest
from cases import CASES
from problems import problem_of
from scipy.stats import poisson
from studies import mediated

import eifkit as ek
from eifkit.estimate.scores import counts, training
from eifkit.estimate.scores.solving import Solver
from eifkit.models import GLM
from eifkit.models.glm.glm_laws import PoissonLaw

DRAWS, ROWS = 100, 300
SAMPLED = GLM(inference="laplace", draws=DRAWS)
ATE = ek.catalog.ate("a", "y", "x")


def visits(level=1.0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    a = rng.binomial(1, 1 / (1 + np.exp(-0.6 * x)))
    return pd.DataFrame({"x": x, "a": a, "y": rng.poisson(np.exp(level + 0.4 * x + 0.3 * a))})


def dirichlet(seed=0):
    weights = np.random.default_rng(seed).spawn(2)[1].standard_exponential((DRAWS, ROWS))
    return weights / weights.sum(axis=1, keepdims=True)


def at(law, frame, **values):
    return law.mean({name: frame[name].to_numpy(float)[None] for name in frame} | values)


def laws_of(result):
    """The outcome's laws and the treatment's, by fold."""
    return sorted(result.laws.values(), key=lambda laws: laws[0].support is not None)


def test_a_cross_fitted_draw_scores_each_row_by_the_posterior_that_has_not_seen_it():
    frame, folds = visits(), np.arange(ROWS) % 3
    result, whole = (ek.fit(ATE, frame, SAMPLED, "posterior", split) for split in (folds, 1))
    scores, a, y = np.empty((DRAWS, ROWS)), frame.a.to_numpy(), frame.y.to_numpy()
    for fold, (outcome, treatment) in enumerate(zip(*laws_of(result), strict=True)):
        one, zero, p = (
            at(outcome, frame, a=np.ones(1)),
            at(outcome, frame, a=np.zeros(1)),
            at(treatment, frame),
        )
        score = one - zero + a * (y - one) / p - (1 - a) * (y - zero) / (1 - p)
        scores[:, folds == fold] = score[:, folds == fold]
    np.testing.assert_allclose(result.draws, (dirichlet() * scores).sum(axis=1), atol=1e-10)
    # A mean over independent posteriors would be narrower than any of them.
    np.testing.assert_array_equal(result.plain_draws, whole.plain_draws)


def test_a_plain_posterior_alone_has_no_folds():
    with pytest.raises(ek.EifkitError, match="Drop variance= and folds="):
        ek.fit(ATE, visits(), SAMPLED, "plug-in", folds=2)


@pytest.mark.parametrize("folds", [1, 2])
def test_the_regression_form_has_the_posterior_of_the_density_form(folds):
    frame, model = mediated(600), GLM(inference="laplace", draws=600)
    regressed, integrated = (
        ek.fit(CASES["mediation"], frame, model, "posterior", folds, form=form)
        for form in ("regression", "density")
    )
    assert regressed.estimate == pytest.approx(integrated.estimate, abs=0.3 * integrated.std_error)
    assert regressed.std_error == pytest.approx(integrated.std_error, rel=0.15)
    assert regressed.plain_draws.std() == pytest.approx(integrated.plain_draws.std(), rel=0.1)


def test_a_shifted_draw_is_least_squares_refitted_to_that_draw(monkeypatch):
    monkeypatch.setattr(training, "CHUNK", 30 * ROWS)
    frame = mediated(ROWS)
    models = {
        "Y": GLM("A + M + I(M**2) + X", inference="laplace", draws=DRAWS),
        ...: GLM("A * X", prior=None),
    }
    result = ek.fit(CASES["mediation"], frame, models, "plug-in", form="regression")
    (outcome,) = (laws[0] for laws in result.laws.values() if laws[0].draws)
    design, control = np.column_stack([np.ones(ROWS), frame.X]), (frame.A == 0).to_numpy()
    responses = at(outcome, frame[["M", "X"]], A=np.ones(1))
    refitted = design @ np.linalg.lstsq(design[control], responses[:, control].T)[0]
    np.testing.assert_allclose(result.draws, (dirichlet() * refitted.T).sum(axis=1), atol=1e-3)
    assert "Held at a point estimate" in str(result.summary())


@pytest.mark.filterwarnings("ignore:.*point masses")
def test_a_quantile_holds_its_regressions_at_point_estimates():
    frame, median = mediated(ROWS), ek.catalog.quantile_effect("A", "Y", "X")
    options = {"form": "regression", "thresholds": 12, "folds": 1}
    result, one_step = (
        ek.fit(median, frame, SAMPLED, method, **options) for method in ("posterior", "one-step")
    )
    assert result.estimate == pytest.approx(one_step.estimate, abs=0.6 * one_step.std_error)
    assert "Held at a point estimate" in str(result.summary())


@pytest.mark.filterwarnings("ignore:.*point masses")
@pytest.mark.parametrize("level", [-0.5, 1.0, 4.0])
def test_quantiles_of_counts_are_those_of_a_search_through_every_count(level, monkeypatch):
    frame, levels, calls = visits(level), [0.3, 0.5, 0.9], []
    own = PoissonLaw.cdf
    monkeypatch.setattr(PoissonLaw, "cdf", lambda law, *given: calls.append(law.draws) or own(law, *given))
    A, X, Y = ek.Variable("a", levels=(0, 1)), ek.Variable("x"), ek.Variable("y")
    estimands = ek.quantile(ek.E(ek.E(Y, given=[A, X]).at({A: 1})), Y, levels)
    models = {"y": GLM(family="poisson", inference="laplace", draws=DRAWS), "a": SAMPLED}
    result = ek.fit(estimands, frame, models, "posterior")
    assert DRAWS not in calls
    (outcome,), (treatment,) = laws_of(result)
    grid, means = np.arange(frame.y.max() + 1)[:, None, None], at(outcome, frame, a=np.ones(1))
    plain = np.cumsum(poisson.pmf(grid, means), axis=0)
    corrected = plain + frame.a.to_numpy() / at(treatment, frame) * ((frame.y.to_numpy() <= grid) - plain)
    for draws, rows in (result.plain_draws, plain), (result.draws, corrected):
        cdf = (rows * dirichlet()).sum(axis=2)
        for q, found in zip(levels, draws.to_numpy().T, strict=True):
            places = found.astype(int), np.arange(DRAWS)
            np.testing.assert_array_equal(found, places[0])
            assert (cdf[places] >= q).all()
            assert (np.vstack([np.zeros(DRAWS), cdf])[places] < q).all()


def test_a_running_sum_is_the_cdf_wherever_it_has_been():
    problem = problem_of(visits(), "y", ["x"])
    law = GLM(family="poisson", inference="laplace", draws=3).prepare(problem).fit(np.ones(ROWS), 0)
    running, given = counts.RunningSum(law), {"x": problem.data["x"][None, :5]}
    for values in [2, 0, 7.5], [-3, 4, 7], [1, 1, 300], [0, np.inf, 299], [3, 2, 1]:
        value = np.reshape(values, (1, 3, 1)).astype(float)
        np.testing.assert_allclose(running.cdf(value, given), law.cdf(value, given), atol=1e-11)


def test_a_solver_looks_no_further_than_its_levels():
    seen, offsets = [], np.array([0.0, 1.5])

    def function(points):
        seen.extend(points[:, 0])
        return (points - offsets) / 100

    solver = Solver.around(function, np.arange(100.0), np.zeros(0), 2, np.array([0.405, 0.43]), start=50)
    assert (min(seen), max(seen)) == (40, 50)
    np.testing.assert_allclose(solver(np.array([0.405, 0.43])), [[40.5, 42], [43, 44.5]], atol=1e-7)


@pytest.mark.filterwarnings("ignore:.*point masses")
def test_the_default_models_regress_probabilities():
    frame = mediated(600)
    binary = frame.assign(Y=1 * frame.Y.gt(frame.Y.median()))
    for estimand, data in (CASES["mediation"], binary), (ek.catalog.quantile_effect("A", "Y", "X"), frame):
        result, one_step = (
            ek.fit(estimand, data, None, method, 1, form="regression") for method in ("posterior", "one-step")
        )
        assert result.estimate == pytest.approx(one_step.estimate, abs=0.6 * one_step.std_error)
        assert result.std_error == pytest.approx(one_step.std_error, rel=0.35)
