"""Auto keeps the protocol for every kind of response, and refuses bad input by name."""

import pickle
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from problems import problem_of, study
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import SVC

from eifkit.errors import EifkitError
from eifkit.models import Auto, Model
from eifkit.models.protocol import FitsAlong, traits_of

FRAME, ALL = study(200), ["x", "z", "a", "g"]
WEIGHTS = np.random.default_rng(1).integers(0, 3, len(FRAME)).astype(float)
LAWS = {
    "real": ("real", ALL, "law"),
    "positive": ("positive", ALL, "law"),
    "two levels": ("pair", ALL, "law"),
    "three levels": ("grade", ALL, "law"),
    "text": ("g", ["x", "real"], "law"),
    "real, no predictor": ("real", [], "law"),
    "two levels, no predictor": ("pair", [], "law"),
}
CASES = LAWS | {"mean": ("real", ALL, "mean"), "mean of a count": ("count", ALL, "mean")}


def problem(case, frame=FRAME):
    return replace(problem_of(frame, *CASES[case], discrete=["grade"]), treatments=("a",))


@cache
def fitted(case):
    made = problem(case)
    given = {column.name: made.data[column.name][None, :7] for column in made.predictors}
    return Auto().prepare(made).fit(WEIGHTS, 0), given


def same(left, right, tolerance=1e-9):
    np.testing.assert_allclose(*np.broadcast_arrays(left, right), tolerance, tolerance, equal_nan=False)


def test_it_is_a_flexible_model_that_fits_along():
    prepared = Auto([Ridge(), Ridge(9.0)], effort="low").prepare(problem("mean"))
    assert isinstance(Auto(), Model) and traits_of(Auto()).flexible and isinstance(prepared, FitsAlong)
    assert prepared.description == "Auto(mean; low effort; with Ridge 1, Ridge 2)"


def test_importing_the_models_does_not_import_scikit_learn():
    code = "import sys, eifkit.models; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("case", LAWS)
def test_the_parts_of_a_law_agree(case):
    law, given = fitted(case)
    points, weights = law.nodes(given, 24)
    same(weights.sum(axis=0), 1)
    same((points * weights).sum(axis=0), law.mean(given))
    if law.support is None:
        grid = np.linspace(*law.quantile(np.array([0.01, 0.9])[:, None, None], given), 4001)
        same(np.trapezoid(law.density(grid, given), grid, axis=0), 0.89, 3e-4)
    else:
        same(np.cumsum(weights, axis=0), law.cdf(points, given))


@pytest.mark.parametrize("case", CASES)
def test_the_shares_are_convex_and_the_fit_is_reported(case):
    law, _ = fitted(case)
    shares = [value for name, value in law.diagnostics.items() if name.startswith("share: ")]
    assert min(shares) >= 0 and sum(shares) == pytest.approx(1)
    (measure,) = (name for name in law.diagnostics if not name.startswith("share: "))
    assert measure == ("r_squared" if law.support is None else "log_loss")


@pytest.mark.parametrize("case", ["real", "three levels", "mean of a count"])
def test_a_fit_depends_only_on_its_own_rows_and_seed(case):
    law, given = fitted(case)
    out = WEIGHTS == 0
    # Neither the responses nor the predictors of the rows that are left out may reach the fit.
    changed = problem(case, FRAME.assign(x=np.where(out, 1e3, FRAME.x), z=np.where(out, -FRAME.z, FRAME.z)))
    response = np.where(out, np.nan, changed.data[changed.response.name])
    again = pickle.loads(pickle.dumps(Auto().prepare(changed))).fit(WEIGHTS, 0, response)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(again)).mean(given), law.mean(given))
    assert again.diagnostics == law.diagnostics


def test_the_scale_of_the_weights_and_the_units_of_the_columns_do_not_matter():
    law, given = fitted("mean")
    moved = problem("mean", FRAME.assign(x=1e6 + 1e3 * FRAME.x, real=1e-8 * FRAME.real))
    again = Auto().prepare(moved).fit(1e4 * WEIGHTS, 0)
    same(1e8 * again.mean({**given, "x": 1e6 + 1e3 * given["x"]}), law.mean(given), 1e-4)


def test_inputs_broadcast_and_an_invalid_point_is_nan():
    law, given = fitted("mean")
    whole = law.mean({**given, "a": np.arange(2.0)[:, None, None]})
    assert whole.shape == (2, 1, 7)
    same(law.mean({**{name: values[0, 3] for name, values in given.items()}, "a": 1.0}), whole[1, 0, 3])
    spoiled = law.mean({**given, "g": np.array([9.0, 0, 0, 0, 0, 0, 0]), "x": np.append(np.zeros(6), np.nan)})
    assert np.isnan(spoiled).ravel().tolist() == [True, *[False] * 5, True]


def test_changing_a_result_or_its_input_does_not_spoil_the_next():
    law, given = fitted("mean")
    given = {name: values.copy() for name, values in given.items()}
    first = law.mean(given).copy()
    law.mean(given)[:] = 0
    same(law.mean(given), first)
    given["x"] += 1
    assert (law.mean(given) > first).all()


@pytest.mark.parametrize("rows", [1, 2, 5, 16, 30])
@pytest.mark.parametrize("response", ["real", "binary", "count"])
def test_few_rows_give_a_finite_fit(rows, response):
    made = replace(problem_of(FRAME, response, ALL, "mean"), treatments=("a",))
    means = Auto().prepare(made).fit(np.arange(len(FRAME)) < rows, 0).mean(made.data)
    assert np.abs(means - FRAME[response].mean()).max() < 10 * FRAME[response].std()


def test_awkward_columns_are_fitted():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(60, 80))).add_prefix("w")
    frame = wide.assign(
        twin=wide.w0,
        constant=3.0,
        once=np.arange(60) == 0,
        spike=np.append([1e9, 1], np.zeros(58)),
        y=5 * wide.w0,
    )
    made = problem_of(frame, "y", [name for name in frame if name != "y"], "mean")
    same(Auto().prepare(made).fit(np.ones(60), 0).mean(made.data), frame.y, 0.02)


def test_a_level_with_no_training_row_has_no_mass():
    made = problem("three levels")
    law = Auto(effort="low").prepare(made).fit(FRAME.grade != 1, 0)
    assert not law.density(1.0, made.data).any()
    same(law.density(0.0, made.data) + law.density(4.0, made.data), 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Auto(effort="most"), "effort must be one of 'low', 'medium', 'high'"),
        (lambda: Auto(Ridge()), "must be a list"),
        (lambda: Auto([LogisticRegression]), "scikit-learn estimator"),
        (lambda: Auto([SVC()]), "gives no probabilities"),
        (lambda: Auto().prepare(problem("real")).fit(-WEIGHTS, 0), "not negative"),
        (lambda: Auto().prepare(problem("real")).fit(np.arange(200) < 6, 0), "too few for the law of real"),
        (lambda: Auto().prepare(problem("real")).fit(WEIGHTS, 0, 2 * FRAME.x), "has no density"),
        (lambda: Auto().prepare(problem("two levels")).fit(WEIGHTS, 0, FRAME.x), "not among its levels"),
        (
            lambda: Auto().prepare(replace(problem("mean"), clusters=np.zeros(200))).fit(WEIGHTS, 0),
            "all in one",
        ),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(EifkitError, match=message):
        make()
