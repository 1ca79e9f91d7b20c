import pickle
import subprocess
import sys
import tracemalloc

import formulaic
import jax
import numpy as np
import pytest
from problems import problem_of, study
from scipy.interpolate import BSpline

from eifkit.errors import EifkitError
from eifkit.models.design.factors import UnknownPredictor
from eifkit.models.design.matrices import Design

FRAME = study()
PROBLEM = problem_of(FRAME, "real", ["x", "z", "a", "g", "k"], discrete=["k"])
FORMULAS = [
    "1",
    "x + g + k",
    "real ~ x * a + C(k)",
    "g - 1",
    "x + z - 1",
    "g:C(k)",
    "g * C(k) * x",
    "x:g",
    "0 + g:C(k) + x",
    "bs(z, df=5) * a + poly(x, 3)",
    "cr(z, df=4) + center(x):scale(z)",
    "I(x**2) + np.log(z) + {x * z}",
    "I(g == 'south') + I(g.isin(['west'])):x",
    "C(g, contr.treatment('south')) + C(k, contr.sum)",
    "C(z > 3) + C(g, levels=['west', 'north', 'south'])",
    "(x + z + a)**2",
]


def raw(design, given):
    return design.evaluate(given) * design.scale + design.centre


@pytest.mark.parametrize("formula", FORMULAS)
def test_columns_are_those_of_formulaic(formula):
    design = pickle.loads(pickle.dumps(Design(formula, PROBLEM)))
    theirs = formulaic.model_matrix(formula.split("~")[-1], FRAME.astype({"g": object}))
    assert design.intercept == ("Intercept" in theirs)
    theirs = theirs.drop(columns="Intercept", errors="ignore").to_numpy(float)
    ours = raw(design, PROBLEM.data)
    assert ours.shape == theirs.shape
    for column in theirs.T:
        assert np.abs(ours - column[:, None]).max(axis=0).min() < 1e-10
    few = {name: values[5:8] for name, values in PROBLEM.data.items()}
    np.testing.assert_allclose(design.evaluate(few), design.matrix[5:8], atol=1e-12)
    np.testing.assert_allclose((design.matrix**2).mean(axis=0), 1)


@pytest.mark.parametrize("formula", [None, *FORMULAS])
@pytest.mark.parametrize("inner", [1, 4])
def test_predictions_broadcast(formula, inner):
    design, rng = Design(formula, PROBLEM), np.random.default_rng(0)
    given = {name: values[None, :6] for name, values in PROBLEM.data.items()}
    given |= {"a": np.ones((1, 1)), "z": rng.uniform(2, 4, (3, inner, 6))}
    coefficients = rng.normal(size=(2, 4, design.intercept + len(design.names)))
    columns = np.insert(design.evaluate(given), [0] * design.intercept, 1.0, axis=-1)
    for each, predicted in zip(coefficients, design.predict(coefficients, given), strict=True):
        np.testing.assert_allclose(predicted - (columns * each[:, None]).sum(axis=-1), 0, atol=1e-10)


def test_predictions_can_be_traced():
    design = Design("x * g", PROBLEM)
    with jax.enable_x64(True):
        jacobian = jax.jacfwd(lambda each: design.predict(each[None, None], PROBLEM.data)[0, 0])(np.zeros(6))
    np.testing.assert_allclose(jacobian, design.stacked.T, atol=1e-12)


def test_an_integral_does_not_multiply_the_other_columns():
    design = Design("x + bs(z, df=30) * g", PROBLEM)
    given = {**PROBLEM.data, "x": np.zeros((500, 1, PROBLEM.rows))}
    tracemalloc.start()
    design.predict(np.ones((1, 1, 1 + len(design.names))), given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * given["x"].nbytes


def test_main_effects_and_earlier_columns():
    assert Design(None, PROBLEM).names == ("x", "z", "a", "g[south]", "g[west]", "k[2]", "k[5]")
    assert Design(".", PROBLEM).columns == ("x", "z", "a", "g", "k")
    block = problem_of(FRAME, "real", ["x", "a"], earlier=["z", "g"])
    assert Design("x + z", block).names == ("x", "z", "g[south]", "g[west]")


def test_main_effects_need_no_heavy_library():
    script = "import sys, eifkit.models; print({'jax', 'pandas', 'formulaic', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.parametrize("name", ["a b", "âge", "class", "C", "I", "np", "it's", "1/0", "x~y", "µg", "log"])
def test_any_name_works(name):
    problem = problem_of(FRAME.rename(columns={"z": name}), "real", [name, "k"])
    assert Design(None, problem).names == (name, "k")
    spellings = [f"`{name}`", *([name] if name.isidentifier() and name != "class" else [])]
    for text in spellings:
        design = Design(f"{text} + I(np.log({text})) + C(k)", problem)
        np.testing.assert_allclose(raw(design, problem.data)[:, :2].T, [FRAME.z, np.log(FRAME.z)], atol=1e-12)


def test_a_spline_continues_its_end_polynomials():
    points, low, high = np.array([-1.0, 3.0, 8.0]), FRAME.z.min(), FRAME.z.max()
    expected = BSpline([low] * 4 + [3] + [high] * 4, np.eye(5), 3)(points)[:, 1:]
    np.testing.assert_allclose(raw(Design("bs(z, knots=[3])", PROBLEM), {"z": points}), expected, atol=1e-10)


def test_undefined_points_are_nan():
    assert np.isnan(Design("C(k) + np.log(z)", PROBLEM).evaluate({"k": 3.0, "z": 0.0})).all()


def test_affinity():
    design = Design("x * a + z + I(z**2) + g", PROBLEM)
    cases = [["x"], ["a", "k"], ["x", "a"], ["z"], ["g"]]
    assert [design.is_affine(columns) for columns in cases] == [True, True, False, False, False]


def test_unknown_predictors_are_listed():
    with pytest.raises(UnknownPredictor, match=r"only the predictors \['x', 'z', 'a', 'g', 'k'\]") as caught:
        Design("x + age + I(scale * `b c`)", PROBLEM)
    assert pickle.loads(pickle.dumps(caught.value)).columns == ("age", "scale", "b c")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.log(a)", r"np.log\(a\) is not finite in \d+ rows"),
        ("count ~ x", "count on its left"),
        ("np.log(real) ~ x", "on its left"),
        ("x +* (", "cannot be read"),
        ("x | z", "several parts"),
        ("2:x", "constant multiplies"),
        ("", "A formula is text"),
        ("mine(x)", "calls mine"),
        ("np.log(g)", "cannot be evaluated"),
        ("I(x - x.mean())", "other rows"),
        ("I(x > np.median(x))", "other rows"),
        ("C(pd.qcut(x, 3))", "other rows"),
        ("I(np.mean(x))", "a value for each row"),
        ("C(g, levels=['north'])", "none of its levels"),
        ("C(g, contr.treatment('east'))", "cannot be used"),
    ],
)
def test_refusals(formula, message):
    with pytest.raises(EifkitError, match=message):
        Design(formula, PROBLEM)
