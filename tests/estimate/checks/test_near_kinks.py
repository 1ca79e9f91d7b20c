"""The best rule's value where the effect changes sign, and where it is zero for many."""

import numpy as np
import pandas as pd
import pytest
from cases import A, X, Y, mu
from scipy.special import expit

import eifkit as ek
from eifkit import E
from eifkit.models import GLM

mu1, mu0 = mu.at({A: 1}), mu.at({A: 0})
BEST, MODELS = E(ek.maximum(mu1, mu0)), {"Y": GLM("A * X"), ...: GLM()}


def study(effect, size=4000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    treated = rng.binomial(1, expit(0.6 * x))
    return pd.DataFrame({"X": x, "A": treated, "Y": effect * treated * x + x + rng.normal(size=size)})


def test_an_effect_that_changes_sign_reaches_its_known_values_with_no_warning():
    a, b, tau = ek.Parameter("a"), ek.Parameter("b"), mu1 - mu0
    _, slope = ek.root([E(tau - a - b * X), E(X * (tau - a - b * X))], [a, b])
    result = ek.fit([E(tau**2) - E(tau) ** 2, slope, BEST], study(1), MODELS)
    assert (np.abs(result.estimate - [1, 1, 0.3989]) < 2.5 * result.std_error).all()
    assert (result.std_error < [0.09, 0.045, 0.04]).all()


@pytest.mark.parametrize(
    ("estimand", "message"),
    [
        (BEST, "margin condition is in doubt"),
        (E(Y**2 * abs(E(A) - 0.5)), "margin condition is in doubt"),
        (ek.maximum(E(mu1), E(mu0)), "near a kink"),
    ],
)
def test_no_effect_is_warned_of(estimand, message):
    with pytest.warns(ek.EifkitWarning, match=message):
        ek.fit(estimand, study(0), MODELS)


def test_rows_that_lie_on_a_kink_are_warned_of():
    with pytest.warns(ek.EifkitWarning, match="in 50% of the rows"):
        ek.fit(E(abs(Y - E(Y))), pd.DataFrame({"Y": [0, 1, 1, 2.0] * 50}))
