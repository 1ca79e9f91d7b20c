import numpy as np
import pytest
from problems import problem_of, study

from eifkit.errors import EifkitError
from eifkit.models import Known

FRAME = study()


def fit(value, response, predictors=("x", "g")):
    problem = problem_of(FRAME, response, predictors, discrete=["grade"])
    return Known(value).prepare(problem).fit(np.ones(problem.rows), 0), problem.data


def test_a_number_is_the_probability_of_the_higher_level():
    law, data = fit(0.25, "pair")
    assert (law.density(7.0, data), law.density(3.0, data), law.mean(data)) == (0.25, 0.75, 4.0)


def test_functions_see_labels():
    law, data = fit(lambda given: np.where(given["g"] == "west", 0.9, 0.5), "a")
    np.testing.assert_array_equal(law.mean(data), np.where(FRAME.g == "west", 0.9, 0.5))


def test_a_mapping_is_by_label():
    shares = {
        "west": lambda given: 0.5 * given["a"],
        "north": lambda given: 0.5 - 0.5 * given["a"],
        "south": 0.5,
    }
    law, data = fit(shares, "g", ["a"])
    np.testing.assert_array_equal(law.density(2.0, data), FRAME.a / 2)


@pytest.mark.parametrize(
    ("value", "response", "message"),
    [
        ("half", "a", "finite number"),
        (np.full(400, 0.5), "a", "finite number"),
        (1.5, "a", "1.5, outside 0 to 1"),
        (lambda given: given["x"], "a", "outside 0 to 1"),
        (lambda given: given["age"], "a", r"names 'age'.*\['x', 'g'\]"),
        (lambda given: given.x, "a", "failed: AttributeError"),
        (lambda given: np.ones(3), "a", "gave the shape"),
        (lambda given: None, "a", "not finite"),
        (0.5, "grade", r"mapping from each of \[0, 1, 4\]"),
        (0.5, "real", "whole law of real"),
        ({0: 0.5, 1: 0.5}, "grade", r"has the levels \[0, 1, 4\]"),
        ({0: 0.5, 1: 0.4}, "a", "sum to 0.9"),
    ],
)
def test_refusals(value, response, message):
    with pytest.raises(EifkitError, match=message):
        fit(value, response)
