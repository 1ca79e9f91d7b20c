import operator
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import eifkit as ek

ATE = ek.catalog.ate("a", "y", "z")
CURVES = {
    "quantiles": ek.catalog.quantile_effect("a", "y", "z", q=[0.25, 0.5]),
    "doses": ek.catalog.dose_response("d", "y", [-1, 0, 1], "z"),
}
QUANTILES = CURVES["quantiles"]
OPERATORS = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow]
NUMBERS = [ATE, ek.quantile(ek.E(ek.Variable("y")), "y", 0.5), 2, 0.5, Fraction(1, 3), np.float64(2), sp.S(3)]


@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
@pytest.mark.parametrize("operation", OPERATORS)
@pytest.mark.parametrize("number", NUMBERS, ids=lambda number: type(number).__name__)
def test_a_number_combines_with_each_point_from_either_side(number, operation, curve):
    left, right = operation(number, curve), operation(curve, number)
    assert type(left) is type(right) is type(curve)
    assert list(left) == list(right) == list(curve)
    for label, point in curve.items():
        assert sp.sympify(left[label]) == sp.sympify(operation(number, point))
        assert right[label].expr == operation(point, number).expr


@pytest.mark.parametrize("function", [ek.log, ek.exp, ek.sqrt, operator.neg])
def test_a_function_of_a_curve_is_a_curve(function):
    result = 1 + function(QUANTILES)
    assert result == {label: 1 + function(point) for label, point in QUANTILES.items()}


@pytest.mark.parametrize("operation", OPERATORS)
def test_two_grids_are_matched_by_their_labels(operation):
    backwards = ek.quantile(ek.E(ek.Variable("y")), "y", [0.5, 0.25])
    expected = {q: operation(QUANTILES[q], backwards[q]) for q in QUANTILES}
    assert operation(QUANTILES, backwards) == operation(dict(QUANTILES), backwards) == expected
    with pytest.raises(ek.EifkitError, match="grids differ"):
        operation(QUANTILES, CURVES["doses"])


def test_a_mapping_that_is_no_grid_is_refused():
    with pytest.raises(ek.EifkitError, match="Pick one estimand"):
        ATE - ek.catalog.natural_effects("a", "y", "m", "z")


def test_a_number_less_a_curve_is_fitted_as_the_difference_of_its_parts():
    rng = np.random.default_rng(0)
    z, a = rng.normal(size=400), rng.binomial(1, 0.5, 400)
    frame = pd.DataFrame({"z": z, "a": a, "y": a + z + rng.normal(size=400)})
    average, quantiles, gaps = (ek.fit(e, frame, folds=1).estimate for e in (ATE, QUANTILES, ATE - QUANTILES))
    assert gaps.to_dict() == pytest.approx((average - quantiles).to_dict(), abs=1e-9)
