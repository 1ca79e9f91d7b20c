"""The prior as it is stated: on each column's own scale, and alike for every level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from problems import problem_of, study

from eifkit.models import GLM, MultivariateNormal
from eifkit.models.design.matrices import Design

FRAME = study(1500)
ROW = np.arange(len(FRAME))


def fit(model, frame, response, predictors, **options):
    problem = problem_of(frame, response, predictors, **options)
    law = model.prepare(problem).fit(np.ones(len(frame)), 0)
    return law, {name: problem.data[name] for name in predictors}


def test_the_mode_balances_the_score_against_a_prior_on_raw_steps():
    frame = FRAME.assign(rare=7 + 3 * (ROW < 4), sparse=np.select([ROW == 5, ROW == 6], [1, 7]))
    predictors = ["x", "a", "rare", "sparse", "g"]
    law, _ = fit(GLM(prior=0.7), frame, "binary", predictors)
    slopes = np.array(list(law.coefficients.values()))
    columns = sm.add_constant(pd.get_dummies(frame[predictors], drop_first=True).to_numpy(float))
    covariance = np.diag([1 / frame.x.var(ddof=0), 1, 1 / 9, 1 / 25, 1, 1])
    # Both levels are measured from the first, so they share half their variance.
    covariance[4, 5] = covariance[5, 4] = 0.5
    pull = np.linalg.solve(0.7**2 * covariance, slopes[1:])
    np.testing.assert_allclose(sm.Logit(frame.binary, columns).score(slopes), [0, *pull], atol=1e-7)


@pytest.mark.parametrize("rows", [60, 1500])
@pytest.mark.parametrize("response", ["real", "binary"])
def test_no_reference_or_contrast_is_special(rows, response):
    frame = FRAME.assign(h=np.sqrt(ROW % 60).astype(int))[:rows]
    codings = ["C(h)", "C(h, contr.sum)", "C(h, contr.treatment(base=4))", "C(h, contr.helmert)"]
    fits = [fit(GLM(f"x + {coding}"), frame, response, [*"xzah"]) for coding in codings]
    for law, given in fits[1:]:
        np.testing.assert_allclose(law.mean(given), fits[0][0].mean(given), atol=1e-7)


def test_the_factors_of_an_interaction_may_come_in_any_order():
    terms = ["g:bs(z, df=4):C(k)", "C(k):g:bs(z, df=4)", "bs(z, df=4):C(k):g"]
    formulas = [f"(g + C(k)) * bs(z, df=4) + {term}" for term in terms]
    fits = [fit(GLM(formula), FRAME[:100], "real", [*"zgk"]) for formula in formulas]
    for law, given in fits[1:]:
        np.testing.assert_allclose(law.mean(given), fits[0][0].mean(given), atol=1e-7)


@pytest.mark.parametrize("rows", [50, 1500])
def test_no_level_of_a_response_is_special_and_a_score_may_be_reversed(rows):
    frame = FRAME[:rows].assign(score=lambda frame: frame["count"].clip(0, 4))
    law, given = fit(GLM(), frame, "g", [*"xzak"])
    renamed, _ = fit(GLM(), frame.replace({"north": "zenith"}), "g", [*"xzak"])
    np.testing.assert_allclose(renamed.masses(given)[[2, 0, 1]], law.masses(given), atol=1e-7)
    law, _ = fit(GLM(), frame, "score", [*"xzak"], discrete=["score"])
    mirrored, _ = fit(GLM(), frame.assign(score=-frame.score), "score", [*"xzak"], discrete=["score"])
    np.testing.assert_allclose(mirrored.masses(given)[::-1], law.masses(given), atol=1e-7)


def test_a_dummy_moves_by_one_step_however_rare():
    problem = problem_of(FRAME.assign(rare=5 * (ROW < 2)), "real", ["x", "rare", "g"])
    steps = Design(None, problem).in_steps(problem.data)
    np.testing.assert_allclose([steps[:, 0].std(), *np.ptp(steps[:, 1:], axis=0)], 1)


def test_a_tight_prior_holds_a_rare_dummy_in_a_bayesian_model():
    frame = FRAME[:400].assign(rare=lambda frame: 1 * (frame.index == frame.real.idxmax()))
    law, _ = fit(MultivariateNormal(prior=0.1), frame, "real", ["rare"])
    # The ridge estimate from one row, whose noise is that of the standardised response.
    expected = (frame.real.max() - frame.real.mean()) * 0.1**2 / (1 + 0.1**2)
    assert np.ptp(law.mean({"rare": np.array([0.0, 1.0])})) == pytest.approx(expected, rel=0.02)
