"""Every fit here has one shape, since compiling the sampler takes longer than all the sampling."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from problems import problem_of
from scipy.special import ndtr

import eifkit as ek
from eifkit.estimate.methods.options import Options
from eifkit.models import BART, Auto
from eifkit.models.bart import model, sampler, sweeps

pytestmark = pytest.mark.filterwarnings("ignore:BART's chains")
ROWS, QUICK = 1000, BART(chains=2, warmup=60, draws=60, thin=1)
ONES = np.ones(ROWS)


def study():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=ROWS), rng.choice(["north", "south", "west"], ROWS)
    chance = ndtr(0.8 * np.abs(x) - 0.6)
    a = rng.binomial(1, chance)
    mean = 100 + 2 * a + 3 * np.abs(x) + 2 * (g == "south")
    return pd.DataFrame({"x": x, "g": g, "a": a, "chance": chance, "mean": mean, "y": rng.normal(mean)})


FRAME = study()
OUTCOME = replace(problem_of(FRAME, "y", ["a", "x", "g"]), treatments=("a",))
GIVEN = {name: OUTCOME.data[name][None] for name in ("a", "x", "g")}


@cache
def outcome():
    return QUICK.prepare(OUTCOME).fit(ONES, 0)


def test_a_continuous_response_gets_its_mean_and_its_noise():
    law = outcome()
    assert np.sqrt(np.mean((law.collapse().mean(GIVEN) - FRAME["mean"].to_numpy()) ** 2)) < 0.35
    np.testing.assert_allclose(law.collapse().mean(GIVEN)[0], law.mean(GIVEN).mean(axis=0))
    low, high = (law.quantile(q, GIVEN) for q in ndtr([-1, 1]))
    assert np.mean(high - low) / 2 == pytest.approx(1, abs=0.08)
    np.testing.assert_allclose(law.cdf(high, GIVEN), ndtr(1))
    slope = (law.cdf(high + 1e-5, GIVEN) - law.cdf(high - 1e-5, GIVEN)) / 2e-5
    np.testing.assert_allclose(law.density(high, GIVEN), slope, rtol=1e-6)
    assert set(law.diagnostics) == {"r_hat", "effective_sample_size", "pointwise_r_hat"}


def test_inputs_broadcast_and_may_differ_by_draw():
    law, x = outcome().select(slice(3)), np.random.default_rng(0).normal(size=(2, 3, 4))
    given = {"a": np.ones((1, 1)), "g": np.zeros(4)}
    whole = law.mean(given | {"x": x})
    for node, draw in np.ndindex(2, 3):
        np.testing.assert_allclose(whole[node, draw], law.mean(given | {"x": x[node, draw]})[draw])
    np.testing.assert_allclose(law.mean(given | {"x": x[:, :1]})[:, 0], whole[:, 0])
    assert np.isnan(law.mean(given | {"x": np.array([0, np.nan, 0, 0])})).any(axis=0).tolist() == [0, 1, 0, 0]


def test_a_fit_depends_only_on_its_own_rows_and_seed_and_compiles_once(monkeypatch):
    outcome()
    compiled, weights = sweeps.advance._cache_size(), 1.0 * (np.arange(ROWS) % 3 > 0)
    short = BART(chains=2, warmup=5, draws=8, propensity=False)
    spoiled = replace(OUTCOME, data=OUTCOME.data | {n: np.where(weights, OUTCOME.data[n], 9e9) for n in "xy"})
    first, other = (short.prepare(OUTCOME).fit(weights, seed) for seed in (0, 1))
    monkeypatch.setattr(sampler, "_cores", lambda: 1)
    again = pickle.loads(pickle.dumps(short.prepare(spoiled))).fit(weights, 0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(again)).mean(GIVEN), first.mean(GIVEN))
    assert not np.allclose(other.mean(GIVEN), first.mean(GIVEN))
    assert sweeps.advance._cache_size() == compiled


def test_a_binary_response_gets_its_probabilities():
    law = QUICK.prepare(problem_of(FRAME.assign(a=3 + 4 * FRAME.a), "a", ["x", "g"])).fit(ONES, 0)
    assert law.support == (3, 7)
    assert np.abs(law.density(7.0, GIVEN).mean(axis=0) - FRAME.chance).mean() < 0.07


@pytest.mark.parametrize("response", ["y", "a"])
def test_a_weight_counts_its_row_so_many_times(response):
    values, weights = FRAME[response].to_numpy(), 1.0 + 4 * FRAME.a.to_numpy()
    draws = QUICK.prepare(problem_of(FRAME, response, [])).fit(weights, 0).mean({})
    mean = np.average(values, weights=weights)
    error = np.sqrt(np.average((values - mean) ** 2, weights=weights) / weights.sum())
    assert draws.mean() == pytest.approx(mean, abs=1.5 * error)
    assert 0.7 < draws.std() / error < (1.3 if response == "y" else 2.5)


def test_the_propensity_is_a_feature_of_the_outcome_alone():
    assert QUICK.prepare(OUTCOME).description == "BART(normal; 50 trees; with the propensity of a)"
    assert QUICK.prepare(replace(OUTCOME, treatments=())).description == "BART(normal; 50 trees)"
    assert np.corrcoef(outcome()._surface.inputs(GIVEN)[0][-1], FRAME.chance)[0, 1] > 0.8


def test_a_trend_goes_to_the_linear_term_which_is_flat_beyond_the_data():
    x = FRAME.x.to_numpy()
    problem = problem_of(FRAME.assign(y=3 * x + FRAME.y - FRAME["mean"]), "y", ["x"])
    with_line, without = (replace(QUICK, linear=flag).prepare(problem).fit(ONES, 0) for flag in (True, False))
    errors = [np.mean((law.collapse().mean({"x": x}) - 3 * x) ** 2) for law in (with_line, without)]
    assert errors[0] < errors[1] / 1.5 and not without._surface.line.slopes.any()
    np.testing.assert_allclose(with_line.mean({"x": np.array([1e6])}), with_line.mean({"x": x.max()[None]}))


@pytest.mark.parametrize(("steep", "noise"), [("x", 1), ("a", 1), ("x", 0)])
def test_a_steep_trend_does_not_inflate_the_noise(steep, noise):
    mean = 1000 * FRAME[steep].to_numpy()
    law = QUICK.prepare(OUTCOME).fit(ONES, 0, mean + noise * (FRAME.y - FRAME["mean"]).to_numpy())
    assert np.mean(law.quantile(ndtr(1), GIVEN) - law.mean(GIVEN)) == pytest.approx(noise, abs=0.1)
    assert np.sqrt(np.mean((law.collapse().mean(GIVEN) - mean) ** 2)) < 0.4


def test_the_trees_learn_which_column_matters():
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(ROWS, 25))).add_prefix("z")
    problem = problem_of(FRAME.join(noise), "y", ["x", *noise])
    shares = []
    for sparse in True, False:
        law = replace(QUICK, sparse=sparse, warmup=150).prepare(problem).fit(ONES, 0)
        tests = law._surface.forest.rules[law._surface.forest.steps.indices]
        shares.append(np.mean(tests[tests > 0] // 512 == 0))
    assert shares[0] > 1.5 * shares[1]


@pytest.mark.parametrize("method", ["posterior", "one-step"])
def test_an_effect_is_found_under_confounding_that_no_line_removes(method):
    result = ek.fit(ek.catalog.ate("a", "y", ["x", "g"]), FRAME, QUICK, method, folds=2)
    assert abs(result.estimate - 2) < 3 * result.std_error < 0.4
    folds = list(result.sampling.loc["E[y | a, X]"].index)
    assert folds == ([0, 1, "all"] if method == "posterior" else [0, 1])
    if method == "posterior":
        # The log likelihood is that of the fit to all the rows, whose noise has the deviation 1.
        likelihood = result.to_arviz().log_likelihood["y"]
        assert likelihood.shape == (2, 30, ROWS)
        assert likelihood.mean() == pytest.approx(-np.log(2 * np.pi * np.e) / 2, abs=0.08)


def test_a_nested_mean_is_regressed_under_the_posterior():
    noise = np.random.default_rng(2).normal(size=ROWS)
    frame = FRAME.assign(m=FRAME.a / 2 + noise, y=FRAME.y + FRAME.a / 2 + noise)
    X, A = ek.Variable("X", columns=["x", "g"]), ek.Variable("a", levels=(0, 1))
    nested = ek.E(ek.E(ek.Variable("y"), given=[A, ek.Variable("m"), X]).at({A: 1}), given=[A, X])
    short = BART(chains=1, warmup=50, draws=50, thin=1, propensity=False)
    result = ek.fit(ek.E(nested.at({A: 1}) - nested.at({A: 0})), frame, short, "posterior", folds=2)
    assert abs(result.estimate - 0.5) < 3 * result.std_error < 0.45
    assert not any(name.startswith("p(m") for name in result.laws)


def test_it_joins_a_stack():
    stack = Auto([BART(chains=1, warmup=40, draws=20, propensity=False)], effort="low")
    steps = 5.0 * (np.floor(2 * FRAME.x) % 2)
    law = stack.prepare(problem_of(FRAME.assign(y=steps + FRAME.chance), "y", ["x"], "mean")).fit(ONES, 0)
    assert max(value for name, value in law.diagnostics.items() if "BART" in name) > 0.5
    assert np.abs(pickle.loads(pickle.dumps(law)).mean(GIVEN)[0] - steps - FRAME.chance).mean() < 0.8


def test_chains_that_disagree_are_reported():
    chains = np.random.default_rng(0).normal(size=(2, 50))
    assert model._judge({"average": chains}, chains[..., None], "y")["r_hat"] < 1.05
    with pytest.warns(ek.EifkitWarning, match="chains for y have not mixed"):
        model._judge({"average": chains, "effect of a": chains + np.eye(2, 1) * 3}, chains[..., None], "y")


def test_refusals_name_the_cause(monkeypatch):
    with pytest.raises(ek.EifkitError, match="g has 3 levels"):
        BART().prepare(problem_of(FRAME, "g", ["x"]))
    with pytest.raises(ek.EifkitError, match="y is constant"):
        BART().prepare(OUTCOME).fit(ONES, 0, ONES)
    with pytest.raises(ek.EifkitError, match="multiple of chains"):
        BART(draws=101)
    with pytest.raises(ek.EifkitError, match="sparse is True or False"):
        BART(sparse="no")
    monkeypatch.setattr(model, "find_spec", lambda name: None)
    with pytest.raises(ek.EifkitError, match="extra 'bart'"):
        BART()


def test_its_posterior_is_cross_fitted_unless_the_user_says_otherwise():
    folds = [Options("posterior").for_models(m).default_folds for m in (QUICK, {"y": QUICK}, Auto(), None)]
    assert folds == [5, 5, 1, 1]
    short = BART(chains=1, warmup=20, draws=60, thin=1, propensity=False)
    with pytest.warns(ek.EifkitWarning) as heard:
        ek.fit(ek.catalog.ate("a", "y", ["x", "g"]), FRAME, short, "posterior", folds=1)
    assert any("fits its own rows too closely" in str(warning.message) for warning in heard)
