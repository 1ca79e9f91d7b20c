"""Three functionals on finite laws, whose values and influence functions were computed apart from the engine."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import A, X, Y, mu

import eifkit as ek
from eifkit import E

REFERENCE = json.loads(Path(__file__).with_name("wider.json").read_text())


def projection_slope():
    b0, b1 = ek.Parameter("b0"), ek.Parameter("b1")
    residual = mu.at({A: 1}) - mu.at({A: 0}) - b0 - b1 * X
    return ek.root([E(residual), E(X * residual)], [b0, b1])[1]


def mann_whitney():
    other = Y.copy()
    below = E(E(other < Y, over=[other], given=[A, X]).at({A: 0}), over=[X])
    return E(E(below, given=[A, X]).at({A: 1}))


ESTIMANDS = {
    "mann_whitney": mann_whitney(),
    "projection_slope": projection_slope(),
    "optimal_value": E(ek.maximum(mu.at({A: 1}), mu.at({A: 0}))),
}


@pytest.mark.parametrize("name", ESTIMANDS)
@pytest.mark.filterwarnings("ignore:.* has a kink where")
def test_exact_and_a_saturated_fit_match(name):
    cells = pd.DataFrame(REFERENCE[name]["rows"], columns=REFERENCE[name]["columns"])
    exact = ek.exact(ESTIMANDS[name], cells.assign(mass=cells["count"]))
    assert exact.value == pytest.approx(REFERENCE[name]["value"], abs=1e-9)
    np.testing.assert_allclose(exact.influence, cells["eif"], rtol=0, atol=1e-9)
    frame = cells.loc[cells.index.repeat(cells["count"])]
    result = ek.fit(ESTIMANDS[name], frame, ek.models.Saturated(), folds=1)
    assert result.estimate == pytest.approx(REFERENCE[name]["value"], abs=1e-9)
    np.testing.assert_allclose(result.influence, frame["eif"], rtol=0, atol=1e-9)
