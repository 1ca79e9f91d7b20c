"""One table of NumPyro-backed models, run through every property of the protocol."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel

from eifkit import models
from eifkit.errors import EifkitError
from eifkit.models import Column, Parametric, Problem

ROWS = 1500
rng = np.random.default_rng(0)
x, a, noise = rng.uniform(-2, 2, ROWS), rng.integers(0, 2, ROWS).astype(float), rng.normal(size=ROWS)
line, chance = 0.6 * x + 0.5 * a, rng.uniform(size=ROWS)
GIVEN, EXOG = {"x": x, "a": a}, np.column_stack([np.ones(ROWS), x, a])
WEIGHTS = np.where(np.arange(ROWS) % 5, 1.0 + np.arange(ROWS) % 2, 0.0)
#: The rows as often as the weights count them, for oracles that take no weights.
REPEATED = np.repeat(np.arange(ROWS), WEIGHTS.astype(int))
FEW = {"x": np.array([[-1.0, 0.2, 1.5]]), "a": np.array([[0.0, 1.0, 1.0]])}


def linear(data):
    b = numpyro.sample("b", dist.Normal(0, 100).expand([3]).to_event(1))
    return b[0] + b[1] * data["x"] + b[2] * data["a"]


def poisson(data, y=None):
    numpyro.sample("count", dist.Poisson(jnp.exp(linear(data))), obs=y)


def weibull(data, y=None):
    law = dist.Weibull(jnp.exp(linear(data)), numpyro.sample("shape", dist.LogNormal(0, 3)))
    with numpyro.plate("rows", data.rows):
        numpyro.sample("y", law, obs=y)


CASES = {
    "splines": (models.Splines(), np.sin(2 * x) + a + 0.3 * noise),
    "logistic splines": (models.Splines(), np.where(chance < special.expit(x**2 - 1.5 + a), 7.0, 3.0)),
    "heteroskedastic": (models.Heteroskedastic(scale="x"), 1e4 * (line + np.exp(0.4 * x) * noise)),
    "student": (models.StudentT(), line + rng.standard_t(6, ROWS)),
    "mixture": (models.NormalMixture(), np.where(chance < 0.3, 4 - x + 0.3 * noise, line + 0.5 * noise)),
    "ordinal": (
        models.Ordinal(),
        np.array([1.0, 2, 4, 8])[np.digitize(line + rng.logistic(size=ROWS), [-1, 0, 2])],
    ),
    "earnings": (
        models.Hurdle(),
        (chance > special.expit(-2.5 - line)) * rng.gamma(2, 4e3 * np.exp(line / 2)),
    ),
    "share": (
        models.Hurdle(),
        np.select([chance < 0.26, chance > 0.87], [0, 100], 100 * rng.beta(np.exp(line), 2)),
    ),
    "poisson": (models.NumPyro(poisson, "map"), rng.poisson(np.exp(2 + line)).astype(float)),
    "weibull": (models.NumPyro(weibull, "map"), np.exp(line) * rng.weibull(2, ROWS)),
}
every_case = pytest.mark.parametrize("name", CASES)


def problem_of(y, labels=None):
    levels = tuple(np.unique(y).tolist()) if len(np.unique(y)) < 5 else None
    return Problem(
        Column("y", levels, labels), (Column("x"), Column("a", (0.0, 1.0))), {**GIVEN, "y": y}, ROWS
    )


@cache
def fitted(name):
    model, y = CASES[name]
    return model.prepare(problem_of(y)).fit(WEIGHTS, seed=0)


def integral(name, function):
    """Against the density alone: sums over atoms, and the trapezoid rule after a change of variable."""
    law, y = fitted(name), CASES[name][1]
    if law.support or name == "poisson":
        points = np.reshape(law.support or np.arange(256.0), (-1, 1, 1))
        return (law.density(points, FEW) * function(points)).sum(axis=0)
    grid, atoms = (
        np.linspace(-1, 1, 4096).reshape(-1, 1, 1),
        {"earnings": [0], "share": [0, 100]}.get(name, []),
    )
    if name == "share":
        points = 100 * special.expit(35 * grid)
        slope = 35 * points * special.expit(-35 * grid)
    elif y.min() >= 0:
        points = y.std() * np.exp(20 * grid - 14)
        slope = 20 * points
    else:
        points, slope = y.std() * np.sinh(6 * grid), 6 * y.std() * np.cosh(6 * grid)
    inside = (law.density(points, FEW) * function(points) * slope).sum(axis=0) * 2 / 4095
    return inside + sum(law.density(atom, FEW) * function(atom) for atom in atoms)


@every_case
def test_density_mean_and_nodes_agree(name):
    law, unit = fitted(name), CASES[name][1].std()
    np.testing.assert_allclose(integral(name, lambda v: 1.0), 1, rtol=1e-6)
    np.testing.assert_allclose(law.mean(FEW), integral(name, lambda v: v), rtol=1e-6)
    for size, tolerance in ((8, 1e-2), (32, 2e-5)):
        points, weights = law.nodes(FEW, size)
        assert points.ndim == weights.ndim == 3
        for function in (np.ones_like, lambda v: (v / unit) ** 2, lambda v: special.expit(v / unit)):
            total = (weights * function(points)).sum(axis=0)
            np.testing.assert_allclose(total * np.ones((1, 3)), integral(name, function), rtol=tolerance)


@every_case
def test_quantile_inverts_a_cdf_that_integrates_the_density(name):
    law, probability = fitted(name), np.linspace(0.01, 0.99, 32).reshape(-1, 1, 1)
    points, hair = law.quantile(probability, FEW), 1e-9 * CASES[name][1].std()
    assert isinstance(points, np.ndarray)
    below, at = law.cdf(points - hair, FEW), law.cdf(points, FEW)
    assert np.all(at > probability - 1e-9) and np.all(below < probability + 1e-9)
    is_atom, step = at - below > 1e-5, 1e3 * hair
    slope = (law.cdf(points + step, FEW) - law.cdf(points - step, FEW)) / (2 * step)
    np.testing.assert_allclose(np.where(is_atom, at - below, slope), law.density(points, FEW), rtol=2e-3)
    ends = np.where(probability < 0.5, -1e12, 1e12)
    np.testing.assert_allclose(law.cdf(ends, FEW), (ends > 0) * np.ones(3), atol=1e-10)
    assert law.density(ends, FEW).max() < 1e-30


@every_case
def test_the_mode_solves_its_equations(name):
    law = fitted(name)
    assert isinstance(law, Parametric) and law.draws == 0 and law.collapse() is law
    np.testing.assert_allclose(law.equations(CASES[name][1], GIVEN) @ WEIGHTS + law.penalty(), 0, atol=1e-6)


@pytest.mark.parametrize("name", ["student", "poisson"])
def test_a_law_is_differentiable_in_its_parameters(name):
    law, value = fitted(name), np.median(CASES[name][1])

    def summary(parameters):
        moved = law.with_parameters(parameters)
        return (moved.mean(FEW) + moved.density(value, FEW) + 10 * moved.cdf(value, FEW)).sum()

    direction = np.linspace(1, 2, len(law.parameters))
    with jax.enable_x64(True):
        slope = jax.jit(lambda point: jax.jvp(summary, (point,), (direction,))[1])(law.parameters)
    difference = summary(law.parameters + 1e-5 * direction) - summary(law.parameters - 1e-5 * direction)
    assert float(slope) == pytest.approx(difference / 2e-5, rel=1e-5)


@every_case
def test_affine_claims_are_true(name):
    law = fitted(name)
    linear_in_x = name in ("heteroskedastic", "student", "mixture")
    assert law.is_affine(["x"]) == linear_in_x
    low, middle, high = law.mean({"x": np.array([-1.0, 0, 1]), "a": 1.0})
    assert np.isclose(low + high, 2 * middle, rtol=1e-10) == linear_in_x


@every_case
def test_a_law_survives_pickling(name):
    assert np.array_equal(pickle.loads(pickle.dumps(fitted(name))).mean(FEW), fitted(name).mean(FEW))


def test_draws_follow_the_law():
    law = fitted("share")
    draws = law.draw({"x": np.zeros(4096), "a": 1.0}, np.random.default_rng(1))
    for value in (0, 30, 99.999):
        assert np.mean(draws <= value) == pytest.approx(law.cdf(value, {"x": 0.0, "a": 1.0}), abs=0.03)


def test_user_laws_equal_statsmodels_and_scipy():
    y, law = CASES["poisson"][1], fitted("poisson")
    rate = sm.GLM(y, EXOG, sm.families.Poisson(), freq_weights=WEIGHTS).fit().predict(EXOG)
    np.testing.assert_allclose(law.mean(GIVEN), rate, rtol=1e-6)
    np.testing.assert_allclose(law.cdf(y, GIVEN), stats.poisson.cdf(y, rate), atol=1e-5)


def test_ordinal_and_student_equal_statsmodels():
    y = CASES["ordinal"][1]
    oracle = OrderedModel(y[REPEATED], EXOG[REPEATED, 1:], distr="logit").fit(method="newton", disp=0)
    masses = fitted("ordinal").density(np.array([[1.0], [2], [4], [8]]), GIVEN)
    np.testing.assert_allclose(masses.T, oracle.predict(EXOG[:, 1:]), atol=1e-3)
    oracle = TLinearModel(CASES["student"][1][REPEATED], EXOG[REPEATED]).fit(method="bfgs", disp=0)
    np.testing.assert_allclose(fitted("student").mean(GIVEN), EXOG @ oracle.params[:3], atol=3e-3)


def test_hurdle_parts_equal_statsmodels():
    y, exog = CASES["share"][1][REPEATED], EXOG[REPEATED]
    parts = sm.MNLogit((y > 0) + (y == 100) * 1, exog).fit(disp=0).predict(EXOG)
    inside = BetaModel(y[y % 100 > 0] / 100, exog[y % 100 > 0]).fit(disp=0).predict(EXOG)
    np.testing.assert_allclose(fitted("share").density(0.0, GIVEN), parts[:, 0], atol=1e-3)
    np.testing.assert_allclose(
        fitted("share").mean(GIVEN), 100 * (parts[:, 1] * inside + parts[:, 2]), rtol=2e-3
    )
    y = CASES["earnings"][1][REPEATED]
    gamma = sm.GLM(y[y > 0], exog[y > 0], sm.families.Gamma(sm.families.links.Log())).fit().predict(EXOG)
    positive = sm.Logit((y > 0) * 1, exog).fit(disp=0).predict(EXOG)
    np.testing.assert_allclose(fitted("earnings").mean(GIVEN), positive * gamma, rtol=2e-3)


def test_an_upper_bound_mirrors_a_lower_one():
    law, mirrored = (
        fitted("earnings"),
        models.Hurdle(upper=5).prepare(problem_of(5 - CASES["earnings"][1])).fit(WEIGHTS, 0),
    )
    probability = np.linspace(0.01, 0.99, 32).reshape(-1, 1, 1)
    np.testing.assert_allclose(
        5 - mirrored.quantile(1 - probability, FEW), law.quantile(probability, FEW), 1e-6
    )
    np.testing.assert_allclose(1 - mirrored.cdf(-995.0, FEW), law.cdf(1000.0, FEW), 1e-6)


def test_flexible_models_find_the_truth():
    assert np.std(fitted("splines").mean(GIVEN) - np.sin(2 * x) - a) < 0.04
    assert np.std((fitted("logistic splines").mean(GIVEN) - 3) / 4 - special.expit(x**2 - 1.5 + a)) < 0.04
    y = CASES["mixture"][1]
    truth = 0.3 * stats.norm.pdf(y, 4 - x, 0.3) + 0.7 * stats.norm.pdf(y, line, 0.5)
    assert abs(np.log(fitted("mixture").density(y, GIVEN) / truth).mean()) < 0.01
    y = CASES["heteroskedastic"][1]
    truth = stats.norm.pdf(y, 1e4 * line, 1e4 * np.exp(0.4 * x))
    assert abs(np.log(fitted("heteroskedastic").density(y, GIVEN) / truth).mean()) < 0.01


def test_splines_smooth_noise_away_and_extrapolate_straight():
    law = models.Splines().prepare(problem_of(line + noise)).fit(WEIGHTS, 0)
    straight = sm.WLS(line + noise, EXOG, WEIGHTS).fit().predict(EXOG)
    assert np.std(law.mean(GIVEN) - straight) < 0.05
    np.testing.assert_allclose(
        np.diff(fitted("splines").mean({"x": np.arange(2.0, 9), "a": 0.0}), 2), 0, atol=1e-9
    )
    assert law.is_affine(["a"]) and not law.is_affine(["a", "x"])


def test_rows_of_weight_zero_and_the_seed_do_not_matter():
    model, y = CASES["splines"]
    law = model.prepare(problem_of(y)).fit(WEIGHTS, seed=5, response=np.where(WEIGHTS > 0, y, np.nan))
    np.testing.assert_allclose(law.mean(FEW), fitted("splines").mean(FEW), rtol=1e-7)


def test_a_block_is_multivariate_normal():
    block = np.outer(line, [1, -2]) + np.column_stack([noise, 0.8 * noise + rng.normal(size=ROWS)])
    data, predictors = {**GIVEN, "u": block[:, 0], "v": block[:, 1]}, problem_of(x).predictors
    density = 1.0
    for name, earlier in (("u", ()), ("v", (Column("u"),))):
        problem = Problem(Column(name), predictors, data, ROWS, earlier=earlier)
        density *= (
            models.MultivariateNormal("x + a")
            .prepare(problem)
            .fit(np.ones(ROWS), 0)
            .density(data[name], data)
        )
    residuals = block - EXOG @ np.linalg.lstsq(EXOG, block)[0]
    oracle = stats.multivariate_normal(cov=np.cov(residuals.T, ddof=0)).pdf(residuals)
    np.testing.assert_allclose(density, oracle, rtol=1e-2)


def test_a_law_needs_no_predictors():
    law = (
        models.MultivariateNormal()
        .prepare(Problem(Column("y"), (), {"y": noise}, ROWS))
        .fit(np.ones(ROWS), 0)
    )
    assert law.mean({}) == pytest.approx(noise.mean(), abs=1e-5)


def test_horseshoe_shrinks_noise_and_keeps_signal():
    columns = np.random.default_rng(2).normal(size=(12, 60))
    data = {f"x{index}": column for index, column in enumerate(columns)}
    y = 2 * columns[0] + noise[:60]
    problem = Problem(Column("y"), tuple(map(Column, data)), {**data, "y": y}, 60)
    law = models.Horseshoe(expected=2, chains=2, draws=800, warmup=300).prepare(problem).fit(np.ones(60), 0)
    means = law.collapse().mean(dict(zip(data, np.eye(12, 13), strict=True)))
    slopes, oracle = means[:12] - means[12], sm.OLS(y, sm.add_constant(columns.T)).fit().params[1:]
    assert slopes[0] == pytest.approx(2, abs=0.3)
    assert np.linalg.norm(slopes[1:]) < 0.5 * np.linalg.norm(oracle[1:])
    np.testing.assert_allclose(law.collapse().mean(data), law.mean(data).mean(axis=0), atol=1e-9)


def test_ordinal_follows_a_stated_order():
    codes = np.array([1.0, 3, 2, 0])[np.log2(CASES["ordinal"][1]).astype(int)]
    problem = problem_of(codes, labels=("all", "none", "often", "rarely"))
    with pytest.raises(EifkitError, match="alphabetical"):
        models.Ordinal().prepare(problem)
    law = models.Ordinal(order=["none", "rarely", "often", "all"]).prepare(problem).fit(WEIGHTS, 0)
    np.testing.assert_allclose(law.density(3.0, FEW), fitted("ordinal").density(2.0, FEW), rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "y", "message"),
    [
        (lambda: models.Horseshoe(inference="map"), x, "mode of a horseshoe"),
        (lambda: models.Horseshoe(expected=2), x, "has only 2"),
        (lambda: models.StudentT(df=2), x, "above 2"),
        (lambda: models.StudentT(prior=None), x, "prior must be"),
        (lambda: models.StudentT(warmup=10), x, "no use for warmup"),
        (lambda: models.StudentT("x - 1"), x, "always has an intercept"),
        (models.StudentT, a, "not a probability"),
        (lambda: models.NormalMixture(components=1), x, "2 or more"),
        (lambda: models.Splines(knots=2), x, "3 or more"),
        (models.Ordinal, x, "2 to 50 values"),
        (lambda: models.Ordinal(order=[0, 2]), a, "order lists"),
        (models.Hurdle, x, "do not pile up"),
        (lambda: models.Hurdle(lower=0), x, "Widen the bounds"),
        (lambda: models.Hurdle(lower=1, upper=0), x, "below upper"),
    ],
)
def test_refusals(make, y, message):
    with pytest.raises(EifkitError, match=message):
        make().prepare(problem_of(y)).fit(WEIGHTS, 0)
