"""Fits by plain Newton steps, alone or in batches, equal those of the guarded search."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from problems import problem_of, study

from eifkit.errors import EifkitError
from eifkit.models import GLM, Column
from eifkit.models.glm.batches import Batches
from eifkit.models.glm.model import PreparedGLM

FRAME, PREDICTORS = study(), ["x", "z", "a", "g"]
COUNTS = np.random.default_rng(0).poisson(1.0, (9, len(FRAME))).astype(float)
FAMILIES = {
    "normal": ("real", {}),
    "lognormal": ("positive", {"family": "lognormal"}),
    "logit": ("binary", {}),
    "probit": ("binary", {"link": "probit"}),
    "poisson": ("count", {"family": "poisson"}),
    "categorical": ("grade", {}),
}


def prepared(model, response, frame=FRAME, predictors=PREDICTORS, needs="law"):
    problem = problem_of(frame, response, predictors, needs, discrete=["grade"])
    return model.prepare(problem), problem.data


def guarded(model, *arguments, monkeypatch, **options):
    """A prepared model that has no quick way."""
    with monkeypatch.context() as patch:
        patch.setattr(Batches, "serve", lambda *_: False)
        plain = prepared(model, *arguments, **options)[0]
        assert plain._batches is None
    return plain


@pytest.fixture
def searches(monkeypatch):
    """One entry for each fit that took the guarded search."""
    calls, search = [], PreparedGLM._fit
    monkeypatch.setattr(PreparedGLM, "_fit", lambda *given: calls.append(1) or search(*given))
    return calls


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("prior", [None, 0.3])
@pytest.mark.parametrize("count", [2, 9])
def test_resamples_together_equal_each_alone(family, prior, count, searches, monkeypatch):
    response, options = FAMILIES[family]
    model = GLM(prior=prior, **options)
    quick, data = prepared(model, response)
    law = quick.fit_each(COUNTS[:count], 0)
    assert len(searches) == (count if family == "categorical" else 0)
    plain = guarded(model, response, monkeypatch=monkeypatch)
    alone = [plain.fit(weights, 0).density(data[response], data) for weights in COUNTS[:count]]
    np.testing.assert_allclose(law.density(data[response], data), alone, rtol=1e-8)


def test_resamples_together_equal_statsmodels():
    quick, data = prepared(GLM("x + z", prior=None), "binary")
    x = sm.add_constant(FRAME[["x", "z"]].to_numpy())
    theirs = [
        sm.GLM(data["binary"], x, sm.families.Binomial(), freq_weights=w).fit(tol=1e-12) for w in COUNTS
    ]
    np.testing.assert_allclose(quick.fit_each(COUNTS, 0).mean(data), [t.predict() for t in theirs], rtol=1e-8)


@pytest.mark.parametrize("response", ["real", "binary"])
@pytest.mark.parametrize(
    ("formula", "rows"),
    [("x + I(2 * x) + z", 400), ("x + z - 1", 400), ("(x + z + a + g)**3", 60), ("x + I(x + 1e-3 * z)", 400)],
    ids=["collinear", "no intercept", "pooled", "nearly collinear"],
)
def test_irregular_resamples_take_their_place_in_a_batch(response, formula, rows, monkeypatch):
    model, frame, counts = GLM(formula), FRAME[:rows], COUNTS[:, :rows]
    quick, data = prepared(model, response, frame)
    plain = guarded(model, response, frame, monkeypatch=monkeypatch)
    alone = [plain.fit(weights, 0).mean(data) for weights in counts]
    np.testing.assert_allclose(quick.fit_each(counts, 0).mean(data), alone, atol=1e-8)


@pytest.mark.parametrize("family", ["normal", "bernoulli"])
def test_responses_together_equal_each_alone_even_if_one_is_constant(family, searches):
    problem = replace(problem_of(FRAME, "real", PREDICTORS, "mean"), response=Column("below"))
    model, values = GLM(family=family).prepare(problem), FRAME["real"].to_numpy()
    responses = 1.0 * (values <= np.quantile(values, [0.02, *np.linspace(0.3, 0.7, 9), 1.0])[:, None])
    together = model.fit_each(COUNTS[:1], 0, responses).mean(problem.data)
    assert 0 < len(searches) <= 2
    np.testing.assert_allclose(
        together, [model.fit(COUNTS[0], 0, r).mean(problem.data) for r in responses], atol=1e-8
    )


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("level_rows", [2, 40])
def test_a_level_that_only_a_fold_separates_is_refused(link, level_rows):
    is_rare = np.arange(len(FRAME)) < level_rows
    frame = FRAME.assign(
        z=1.0 * is_rare, binary=np.where(is_rare, np.arange(len(FRAME)) == 0, FRAME["binary"])
    )
    quick, _ = prepared(GLM("x + z", prior=None, link=link), "binary", frame)
    fold = 1.0 * (~is_rare | (np.arange(len(FRAME)) == 0))
    with pytest.raises(EifkitError, match="separate its values"):
        quick.fit(fold, 0)
    with pytest.raises(EifkitError, match="separate its values"):
        quick.fit_each(np.vstack([np.ones_like(COUNTS), fold]), 0)


def test_a_batch_refuses_a_level_that_one_resample_lacks():
    frame = FRAME.assign(z=1.0 * (np.arange(len(FRAME)) < 3))
    quick, data = prepared(GLM("x + z", prior=None), "real", frame)
    law = quick.fit_each(np.vstack([np.ones_like(COUNTS), 1 - frame["z"]]), 0)
    with pytest.raises(EifkitError, match="training rows do not determine"):
        law.mean(data)


def test_the_rows_that_a_batch_leaves_out_do_not_reach_it():
    fold = 1.0 * (np.arange(len(FRAME)) % 5 > 0)
    flipped = FRAME.assign(binary=np.where(fold, FRAME["binary"], 1 - FRAME["binary"]))
    first, second = (
        prepared(GLM(), "binary", rows)[0].fit_each(COUNTS * fold, 0) for rows in (FRAME, flipped)
    )
    np.testing.assert_array_equal(first.parameters, second.parameters)


@pytest.mark.parametrize("offset", [0.0, 50.0, 1e9])
def test_long_rows_are_predicted_as_short_ones_are(offset, monkeypatch):
    quick, data = prepared(GLM("a * (x + g) + I(z**2)"), "real", FRAME.assign(x=FRAME["x"] + offset))
    law = quick.fit(COUNTS[0], 0)
    points = [data, *({**data, "a": np.full((1, 1), level)} for level in (0.0, 1.0))]
    short = [law.mean(given) for given in points]
    monkeypatch.setattr("eifkit.models.design.matrices.LONG", 10)
    for given, expected in zip(points, short, strict=True):
        np.testing.assert_allclose(law.mean(given), expected, atol=1e-15 * offset + 1e-12, strict=True)
