"""The dual form and sparse designs, held to the dense fit on cases small enough for both."""

import pickle
import warnings
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from problems import problem_of
from scipy.special import expit

import eifkit as ek
from eifkit.models import GLM
from eifkit.models.design import level_terms, matrices
from eifkit.models.glm import mode, pooling
from eifkit.models.glm.compact import standard
from eifkit.models.glm.spaces import DenseSpace

RESPONSES = {
    "real": {},
    "binary": {},
    "score": {},
    "text": {},
    "count": {"family": "poisson"},
    "other": {"link": "probit"},
}
#: Rows, sites and numeric covariates.
SHAPES = {"levels": (90, 20, 3), "columns": (30, 0, 45), "both": (36, 12, 45)}


def study(rows, sites, numbers, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(5, 2, size=(rows, numbers))).add_prefix("x")
    signal = (frame.x0 - 5) / 4
    if sites:
        site = rng.permutation(rows) % sites
        frame["site"], signal = (
            [f"s{number:04}" for number in site],
            signal + rng.normal(size=sites)[site] / 2,
        )
    frame["a"] = rng.binomial(1, expit(signal))
    signal = signal + frame.a / 2
    return frame.assign(
        real=signal + rng.normal(size=rows),
        binary=rng.binomial(1, expit(signal - 0.5)),
        other=rng.binomial(1, expit(-signal)),
        score=np.digitize(signal + rng.normal(size=rows), [-0.3, 0.7]),
        text=rng.choice([*"pqr"], rows),
        count=rng.poisson(np.exp(signal / 2 + 1)),
    )


@contextmanager
def compactly():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(level_terms, "MANY_LEVELS", 6)
        patch.setattr(standard, "MANY_COLUMNS", 6)
        yield


def prepare(model, frame, response, needs="law"):
    predictors = [name for name in frame if name not in RESPONSES]
    problem = problem_of(frame, response, predictors, needs, discrete=["score"])
    return model.prepare(replace(problem, treatments=("a",))), problem.data


def both(model, frame, response, weights=None, needs="law"):
    """The dense law, the compact one, and the data."""
    weights = np.ones(len(frame)) if weights is None else weights
    dense, data = prepare(model, frame, response, needs)
    with compactly():
        compact, _ = prepare(model, frame, response, needs)
        laws = compact.fit(weights, 0)
    assert isinstance(dense._space, DenseSpace)
    assert not isinstance(compact._space, DenseSpace)
    return dense.fit(weights, 0), laws, data


def assert_alike(dense, compact, tolerance=1e-7):
    assert list(compact.coefficients) == list(dense.coefficients)
    np.testing.assert_allclose(
        [*compact.coefficients.values()], [*dense.coefficients.values()], atol=tolerance
    )
    np.testing.assert_allclose(getattr(compact, "scale", 0), getattr(dense, "scale", 0), atol=tolerance)


def resampled(frame):
    rng = np.random.default_rng(1)
    weights = rng.integers(0, 3, len(frame)) * rng.uniform(0.5, 1.5, len(frame))
    return weights / weights[weights > 0].mean()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("response", RESPONSES)
def test_a_pooled_fit_is_the_dense_one_and_solves_its_equations(shape, response):
    frame = study(*SHAPES[shape])
    weights = resampled(frame)
    dense, compact, data = both(GLM(**RESPONSES[response]), frame, response, weights)
    assert_alike(dense, compact)
    compact = pickle.loads(pickle.dumps(compact))
    values = data[response]
    np.testing.assert_allclose(compact.density(values, data), dense.density(values, data), atol=1e-7)
    np.testing.assert_allclose(compact.equations(values, data) @ weights + compact.penalty(), 0, atol=1e-6)


FORMULAS = [
    "a * site + x0",
    "site * (x0 + a)",
    "site + x0:site",
    "site + x0 - 1",
    "site - 1",
    "x1:site",
    "a + C(site, contr.treatment(base='s0007'))",
    "site * C(x0 > 5) + C(np.floor(x1).clip(2, 8))",
    "C(x0 > 5):site:bs(x1, df=3)",
]


@pytest.mark.filterwarnings("ignore:.*rest on the prior")
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("response", ["real", "binary"])
def test_formulas(formula, response):
    frame = study(120, 10, 3)
    dense, compact, data = both(GLM(formula), frame, response, resampled(frame))
    assert_alike(dense, compact)
    points = {**data, "a": np.array([0.0, 1.0])[:, None, None], "site": np.append(data["site"][1:], 99)}
    np.testing.assert_allclose(compact.mean(points), dense.mean(points), atol=1e-7)
    assert np.isnan(compact.mean(points)[..., -1]).all()


@pytest.mark.parametrize("prior", [None, 0.1, 1e4])
@pytest.mark.parametrize("response", ["real", "binary", "text", "count"])
def test_other_priors_with_a_covariate_that_the_levels_fix(prior, response):
    frame = study(400, 7, 2).assign(size=lambda frame: frame.site.str[1:].astype(int) ** 1.5)
    dense, compact, _ = both(GLM(prior=prior, **RESPONSES[response]), frame, response, resampled(frame))
    assert_alike(dense, compact, 1e-5 if prior == 1e4 else 1e-7)


@pytest.mark.parametrize("formula", FORMULAS[:8])
@pytest.mark.parametrize("absent", ["s0000", "s0003"])
def test_least_squares_with_a_level_left_out_has_the_shortest_slopes(formula, absent):
    frame = study(60, 10, 3)
    dense, compact, _ = both(GLM(formula, prior=None), frame, "real", 1.0 * (frame.site != absent).to_numpy())
    assert_alike(dense, compact)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_response_without_noise(shape):
    frame = study(*SHAPES[shape]).assign(real=lambda frame: 3.0 + frame.a)
    dense, compact, _ = both(GLM(), frame, "real", resampled(frame), needs="mean")
    assert not compact.fit.has_scale
    assert_alike(dense, compact)


@pytest.mark.parametrize("noise", [1e-2, 1e-5, 1e-8])
def test_a_response_with_little_noise(noise):
    frame = study(*SHAPES["levels"]).assign(real=lambda frame: frame.x0 + noise * frame.real)
    assert_alike(*both(GLM(), frame, "real", resampled(frame))[:2], tolerance=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_training_rows_without_an_event(shape):
    frame = study(*SHAPES[shape])
    assert_alike(*both(GLM(), frame, "binary", 1.0 - frame.binary.to_numpy())[:2])


def test_many_rows(monkeypatch):
    monkeypatch.setattr(mode, "MANY_ROWS", 100)
    for prior in (2.5, None):
        assert_alike(*both(GLM(prior=prior), study(500, 15, 2), "binary")[:2])


def message_of(act):
    with warnings.catch_warnings(), pytest.raises((ek.EifkitError, ek.EifkitWarning)) as caught:
        warnings.simplefilter("error")
        act()
    return caught.type, str(caught.value)


@pytest.mark.parametrize("prior", [None, 2.5])
@pytest.mark.parametrize("formula", ["a + site", "a * site"])
def test_a_treatment_that_the_levels_fix_is_named_as_in_a_dense_fit(prior, formula):
    frame = study(*SHAPES["levels"]).assign(a=lambda frame: frame.site.isin(["s0003", "s0008"]) * 1)
    dense, compact, data = both(GLM(formula, prior=prior), frame, "real")
    np.testing.assert_allclose(compact.mean(data), dense.mean(data), atol=1e-7)
    treated = {**data, "a": np.array(1.0)}
    assert message_of(lambda: compact.mean(treated)) == message_of(lambda: dense.mean(treated))


def test_a_level_with_no_event_has_no_maximum_likelihood():
    frame = study(400, 7, 2).assign(binary=lambda frame: frame.binary * (frame.site != "s0002"))
    with compactly(), pytest.raises(ek.EifkitError, match="separate its values"):
        prepare(GLM(prior=None), frame, "binary")[0].fit(np.ones(400), 0)


@pytest.mark.filterwarnings("ignore:.*far from normal")
@pytest.mark.parametrize(
    ("shape", "response", "prior"),
    [("levels", "real", None), ("levels", "binary", 2.5), ("both", "real", 2.5), ("columns", "score", 2.5)],
)
def test_laplace_draws_have_the_dense_mean_and_covariance(shape, response, prior):
    frame, draws = study(*SHAPES[shape]), 5000
    *laws, data = both(GLM(prior=prior, inference="laplace", draws=draws), frame, response)
    dense, compact = (np.array([*law.coefficients.values()]) for law in laws)
    root = np.linalg.cholesky(np.cov(dense))
    scores = np.linalg.solve(root, compact - dense.mean(axis=1, keepdims=True))
    np.testing.assert_allclose(scores @ scores.T / draws, np.eye(len(root)), atol=5 * np.sqrt(4 / draws))
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=5 * np.sqrt(2 / draws))
    np.testing.assert_allclose(laws[1].mean(data)[7], laws[1].select(slice(7, 8)).collapse().mean(data))


def test_the_search_for_a_scale_skips_only_candidates_at_which_the_objective_rises():
    rng, least = np.random.default_rng(0), 0.16
    scales = pooling._Scales.__new__(pooling._Scales)
    scales._least, candidates = least, least * np.exp(pooling._LOG_MULTIPLES)
    for _ in range(100):
        information = np.exp(rng.normal(3, 4, size=20))
        squares = information * (1 + information * np.exp(rng.normal(-4, 3, size=20)))

        def spending(precision, information=information, squares=squares):
            variances = 1 / (information + precision)
            return variances @ information, precision * variances**2 @ squares

        first = np.argmax([np.subtract(*spending(candidate)) <= 2 for candidate in candidates])
        best = scales._best(spending, 20, 2.0)
        assert candidates[max(0, first - 1)] <= best * (1 + 1e-12) <= candidates[first] * (1 + 2e-12)


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cluster": "site"},
        {"method": "plug-in", "variance": "sandwich"},
        {"method": "plug-in", "variance": "bootstrap", "resamples": 10},
    ],
)
def test_an_effect_and_its_error_are_those_of_the_dense_fit(options):
    frame = study(*SHAPES["both"]).assign(w=lambda frame: 1 + frame.index % 3)
    effect = ek.catalog.ate("a", "real", ["site", *frame.filter(like="x").columns.drop("text")])
    dense = ek.fit(effect, frame, **options)
    with compactly():
        compact = ek.fit(effect, frame, **options)
    np.testing.assert_allclose(
        [compact.estimate, compact.std_error], [dense.estimate, dense.std_error], rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
def test_the_sandwich_of_nested_regressions_is_the_dense_one():
    frame = study(200, 6, 1).assign(later=lambda frame: frame.other)
    covariates = [["site"], ["x0"]]
    effect = ek.catalog.regime_effect(["a", "later"], "binary", covariates, [1, 1], [0, 0])["effect"]
    options = {"models": GLM(prior=None), "method": "plug-in", "variance": "sandwich", "form": "regression"}
    dense = ek.fit(effect, frame, **options)
    with compactly():
        compact = ek.fit(effect, frame, **options)
    np.testing.assert_allclose(compact.influence, dense.influence, atol=1e-7)


def test_fixed_effects_agree_with_statsmodels_and_are_never_written_out(monkeypatch):
    frame = study(700, 160, 2)
    monkeypatch.setattr(matrices.Unstored, "__getitem__", None)
    law = prepare(GLM(prior=None), frame, "real")[0].fit(np.ones(700), 0)
    exact = smf.ols("real ~ x0 + x1 + site + a", frame).fit().params
    exact.index = exact.index.str.replace("[T.", "[")
    np.testing.assert_allclose([*law.coefficients.values()], exact[[*law.coefficients]], atol=1e-9)
    assert len(prepare(GLM(), frame, "binary")[0].fit(np.ones(700), 0).coefficients) == len(exact)
