import numpy as np
import pytest
from problems import problem_of, study

from eifkit.errors import EifkitError
from eifkit.models import Saturated

FRAME = study().assign(weight=np.random.default_rng(2).uniform(size=400))


@pytest.mark.parametrize("response", ["grade", "real"])
@pytest.mark.parametrize("needs", ["mean", "law"])
def test_frequencies_equal_those_of_pandas(response, needs):
    problem = problem_of(FRAME, response, ["a", "g", "k"], needs)
    law, values = Saturated().prepare(problem).fit(FRAME.weight.to_numpy(), 0), problem.data[response]
    cells = [FRAME.a, FRAME.g, FRAME.k]

    def average(column):
        return (FRAME.weight * column).groupby(cells).transform("sum") / FRAME.weight.groupby(
            cells
        ).transform("sum")

    np.testing.assert_allclose(law.mean(problem.data), average(values), atol=1e-13, rtol=0)
    for value in values[:5] if needs == "law" else ():
        np.testing.assert_allclose(
            law.density(value, problem.data), average(values == value), atol=1e-14, rtol=0
        )
        np.testing.assert_allclose(law.cdf(value, problem.data), average(values <= value), atol=1e-14, rtol=0)


def test_a_cell_without_training_rows_is_nan():
    problem = problem_of(FRAME, "grade", ["a", "k"])
    law = Saturated().prepare(problem).fit(1.0 * ((FRAME.a == 0) | (FRAME.k != 2)).to_numpy(), 0)
    given = {"a": np.array([1.0, 1.0, 7.0, np.nan, 0.0]), "k": np.array([2.0, 3.0, 1.0, 1.0, 2.0])}
    for values in (law.mean(given), law.density(1.0, given), law.cdf(-1.0, given), law.quantile(0.5, given)):
        assert np.isnan(values).tolist() == [True, True, True, True, False]


def test_continuous_predictors_are_refused():
    with pytest.raises(EifkitError, match="400 cells, as x must be continuous"):
        Saturated().prepare(problem_of(FRAME, "binary", ["a", "x"]))
