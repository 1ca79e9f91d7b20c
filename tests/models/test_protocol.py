"""One table of models, run through every property of the protocol."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import problem_of, study
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from eifkit.errors import EifkitError
from eifkit.models import GLM, Known, Learner, Model, Parametric, Saturated


def propensity(given):
    return np.where(given["g"] == "south", 0.7, 0.2) + 0.1 * given["a"]


FRAME, ALL, FEW = study(), ["x", "z", "a", "g"], ["a", "g"]
LAWS = {
    "normal": (GLM(), "real", ALL),
    "normal, collinear": (GLM("x + I(2 * x) + g", prior=None), "real", ALL),
    "normal, no intercept": (GLM("g + x - 1"), "real", ALL),
    "normal, no predictor": (GLM(), "real", []),
    "lognormal": (GLM(family="lognormal"), "positive", ALL),
    "bernoulli": (GLM("x * a + g"), "pair", ALL),
    "bernoulli, no predictor": (GLM("1"), "binary", ALL),
    "probit": (GLM(link="probit", prior=None), "binary", ALL),
    "categorical": (GLM(), "grade", ALL),
    "poisson": (GLM(family="poisson"), "count", ALL),
    "normal, draws": (GLM(inference="laplace", draws=3), "real", ALL),
    "categorical, draws": (GLM(inference="laplace", draws=3), "grade", ALL),
    "poisson, draws": (GLM(family="poisson", inference="laplace", draws=3), "count", ALL),
    "saturated": (Saturated(), "grade", FEW),
    "saturated, counts": (Saturated(), "count", FEW),
    "saturated, no predictor": (Saturated(), "pair", []),
    "classifier": (Learner(LogisticRegression()), "grade", ALL),
    "classifier, by": (Learner(Ridge(), classifier=LogisticRegression(), by="a"), "pair", ALL),
    "classifier, no predictor": (Learner(LogisticRegression()), "pair", []),
    "residuals": (Learner(LinearRegression()), "real", ALL),
    "residuals, scale, by": (Learner(Ridge(), scale=Ridge(), by="g"), "positive", ALL),
    "known": (Known(propensity), "pair", FEW),
    "known, levels": (Known({0: 0.2, 1: 0.3, 4: 0.5}), "grade", FEW),
}
MEANS = {
    "mean, normal": (GLM(), "real", ALL),
    "mean, saturated": (Saturated(), "real", FEW),
    "mean, regressor": (Learner(Ridge(), by="a"), "real", ALL),
    "mean, known": (Known(propensity), "real", FEW),
}
CASES = LAWS | MEANS
WEIGHTS = np.random.default_rng(1).integers(0, 3, len(FRAME)).astype(float)


@cache
def fitted(case):
    model, response, predictors = CASES[case]
    problem = problem_of(FRAME, response, predictors, "law" if case in LAWS else "mean", discrete=["grade"])
    prepared = model.prepare(problem)
    assert isinstance(model, Model)
    assert prepared.description.startswith(type(model).__name__)
    given = {name: problem.data[name][None, :7] for name in predictors}
    return prepared.fit(WEIGHTS, 0), given, prepared, problem


def same(left, right, tolerance=1e-9):
    np.testing.assert_allclose(
        *np.broadcast_arrays(left, right), rtol=tolerance, atol=tolerance, equal_nan=False
    )


def is_discrete(case):
    return fitted(case)[0].support is not None or "poisson" in case


@pytest.mark.parametrize("case", LAWS)
def test_nodes_integrate_to_the_mean(case):
    law, given, *_ = fitted(case)
    points, weights = law.nodes(given, 24)
    assert np.ndim(points) == np.ndim(weights) == 3
    same(weights.sum(axis=0), 1)
    same((points * weights).sum(axis=0), law.mean(given))


@pytest.mark.parametrize("case", LAWS)
def test_the_density_accumulates_to_the_cdf(case):
    law, given, *_ = fitted(case)
    if is_discrete(case):
        grid = np.arange(-1, 60, 0.5)[:, None, None]
        same(np.cumsum(law.density(grid, given), axis=0), law.cdf(grid, given))
    else:
        low, high = law.quantile(np.array([0.01, 0.9])[:, None, None], given)
        grid = np.linspace(low, high, 4001)
        same(np.trapezoid(law.density(grid, given), grid, axis=0), 0.89, 3e-4)
    same(law.cdf(np.array([-np.inf, np.inf])[:, None, None], given), np.arange(2)[:, None, None])


@pytest.mark.parametrize("case", LAWS)
def test_the_quantile_inverts_the_cdf(case):
    law, given, *_ = fitted(case)
    probability = np.array([0.013, 0.2, 0.5, 0.871])[:, None, None]
    values = law.quantile(probability, given)
    assert (law.cdf(values, given) >= probability - 1e-12).all()
    assert (law.cdf(values - 1e-6, given) < probability).all()


@pytest.mark.parametrize("case", LAWS)
def test_draws_have_the_mean(case):
    law, given, *_ = fitted(case)
    many = {name: np.broadcast_to(values, (2000, 1, 7)) for name, values in given.items()} or {
        "": np.zeros((2000, 1, 1))
    }
    values = law.draw(many, np.random.default_rng(0))
    assert (np.abs(values.mean(axis=0) - law.mean(given)) <= 4.5 * values.std(axis=0) / np.sqrt(2000)).all()


@pytest.mark.parametrize("case", CASES)
def test_inputs_broadcast(case):
    law, given, *_ = fitted(case)
    given = {**given, "a": np.arange(2.0)[:, None, None]}
    whole = np.broadcast_to(law.mean(given), (2, law.draws or 1, 7))
    for arm, row in [(0, 0), (1, 3), (0, 6)]:
        one = {name: values[0, row : row + 1] for name, values in given.items() if name != "a"}
        same(np.ravel(law.mean({**one, "a": np.array([float(arm)])})), whole[arm, :, row])


@pytest.mark.parametrize("case", CASES)
def test_a_fit_depends_only_on_its_own_rows_and_seed(case):
    law, given, prepared, problem = fitted(case)
    prepared.fit(np.ones(problem.rows), 5)
    response = np.where(WEIGHTS > 0, problem.data[problem.response.name], np.nan)
    again = pickle.loads(pickle.dumps(prepared)).fit(WEIGHTS, 0, response)
    same(pickle.loads(pickle.dumps(again)).mean(given), law.mean(given), 1e-13)


@pytest.mark.parametrize("case", [case for case in CASES if "draws" not in case])
def test_a_weight_repeats_its_row(case):
    law, given, prepared, problem = fitted(case)
    model, response, predictors = CASES[case]
    copies = problem_of(
        FRAME.loc[FRAME.index.repeat(WEIGHTS)], response, predictors, problem.needs, ["grade"]
    )
    # A prior is stated on columns standardised over all the rows, and a learner stops at its own tolerance.
    tolerance = 2e-3 if "prior" in prepared.description or isinstance(model, Learner) else 1e-10
    same(model.prepare(copies).fit(np.ones(copies.rows), 0).mean(given), law.mean(given), tolerance)


@pytest.mark.parametrize("case", [case for case in LAWS if "draws" in case])
def test_each_draw_is_a_law(case):
    law, given, *_ = fitted(case)
    value = np.array([0.0, 1.0, 4.0])[:, None]
    for draw in range(3):
        one = law.select(slice(draw, draw + 1))
        assert (one.draws, one.collapse().draws) == (1, 0)
        same(one.collapse().density(value[draw], given), law.density(value, given)[draw])


@pytest.mark.parametrize(
    "case", [c for c in CASES if "draws" not in c and not isinstance(CASES[c][0], Learner)]
)
def test_parameters_solve_equations_that_can_be_traced(case):
    law, given, _, problem = fitted(case)
    assert isinstance(law, Parametric)
    rows = {column.name: problem.data[column.name] for column in problem.predictors}
    response = problem.data[problem.response.name]

    def outputs(parameters):
        moved = law.with_parameters(parameters)
        values = [moved.mean(given)]
        if case in LAWS:
            values += [moved.density(response[:7], given), moved.cdf(np.array([[3.0], [np.inf]]), given)]
        return moved.equations(response, rows) @ WEIGHTS + moved.penalty(), sum(
            value.sum() for value in values
        )

    same(outputs(law.parameters)[0], 0, 1e-7)
    if size := len(law.parameters):
        with jax.enable_x64(True):
            jacobian, slope = map(np.array, jax.jit(jax.jacfwd(outputs))(jnp.asarray(law.parameters)))
        assert np.linalg.matrix_rank(jacobian) == size
        step = 1e-6 * np.random.default_rng(0).normal(size=size)
        above, below = outputs(law.parameters + step), outputs(law.parameters - step)
        same(jacobian @ step, (above[0] - below[0]) / 2)
        same(slope @ step, (above[1] - below[1]) / 2)


@pytest.mark.parametrize("case", ["normal", "saturated", "classifier"])
@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (0 * WEIGHTS, "no row"),
        (-WEIGHTS, "not negative"),
        (WEIGHTS * np.nan, "finite"),
        (WEIGHTS[1:], "one weight"),
    ],
)
def test_bad_weights_are_refused(case, weights, message):
    with pytest.raises(EifkitError, match=message):
        fitted(case)[2].fit(weights, 0)
