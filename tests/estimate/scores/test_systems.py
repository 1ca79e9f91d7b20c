"""Vector roots and roots inside means, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import eifkit as ek
from eifkit import E, Variable

W, Y, Z = Variable("W", columns=["income", "age"]), Variable("Y"), Variable("Z")
a, b, c = map(ek.Parameter, "abc")
TERMS = [1, W["income"], W["age"]]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    income, age, noise = rng.normal(5e4, 1e4, 600), rng.normal(40, 9, 600), rng.normal(size=(2, 600))
    y = income / 1e4 - age / 9 + noise[0]
    columns = {"income": income, "age": age, "Y": y, "Z": noise[1]}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, 600), "group": np.arange(600) // 5})


def regression(outcome, link):
    residual = outcome - link(a + b * W["income"] + c * W["age"])
    return ek.root([E(term * residual) for term in TERMS], [a, b, c])


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_logistic_regression_in_awkward_units_has_its_sandwich(frame, unit):
    result = ek.fit(regression(Y > 0, ek.expit), frame.assign(age=frame.age * unit), folds=1)
    peer = sm.Logit(frame.Y > 0, sm.add_constant(frame[["income", "age"]])).fit(
        disp=0, cov_type="HC0", tol=1e-12
    )
    np.testing.assert_allclose(result.estimate * [1, 1, unit], peer.params, rtol=1e-8)
    np.testing.assert_allclose(result.std_error * [1, 1, unit], peer.bse, rtol=2e-3)


def test_weights_clusters_and_folds_beside_another_estimand(frame):
    result = ek.fit([*regression(Y, lambda line: line), E(Y)], frame, weights="w", cluster="group")
    model = sm.WLS(frame.Y, sm.add_constant(frame[["income", "age"]]), weights=frame.w)
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": frame.group})
    np.testing.assert_allclose(
        result.estimate, [*peer.params, np.average(frame.Y, weights=frame.w)], rtol=1e-9
    )
    np.testing.assert_allclose(result.std_error[:3], peer.bse, rtol=5e-3)


def test_a_root_inside_a_mean_and_inside_a_moment_carries_its_influence(frame):
    centre = ek.root(E(Y - a), a)
    third = E((Y - centre) ** 3)
    ratio = ek.root(E((Y - centre) ** 3 - b * (Y - centre) ** 2), b, (-9, 9))
    plain = E((Y - E(Y)) ** 3)
    result = ek.fit([third, plain, ratio, plain / E((Y - E(Y)) ** 2)], frame, folds=1)
    rows = np.asarray(result.influence)
    np.testing.assert_allclose(result.estimate[::2], result.estimate[1::2], atol=1e-9)
    np.testing.assert_allclose(rows[:, ::2], rows[:, 1::2], atol=1e-6)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_a_tail_mean_has_the_textbook_error_wherever_the_outcome_lies(frame, offset):
    cut, y = ek.quantile(E(Y), Y, 0.75), np.sort(frame.Y + offset)
    result = ek.fit(E(Y * (cut < Y)) / 0.25, frame.assign(Y=y), folds=1)
    assert result.estimate == pytest.approx(y[450:].mean())
    assert result.std_error == pytest.approx(np.maximum(y - y[449], 0).std() / 0.25 / 600**0.5, rel=0.05)


def test_a_weak_instrument_is_warned_of(frame):
    residual = Y - a - b * W["age"]
    with pytest.warns(ek.EifkitWarning, match="barely decide a, b"):
        ek.fit(ek.root([E(residual), E(Z * residual)], [a, b]), frame, folds=1)


@pytest.mark.parametrize(
    ("moments", "options", "message"),
    [
        ([E(Y - a - b), E(Z - 2 * a - 2 * b)], {}, "linearly dependent"),
        ([E(2 + Y**2 - ek.expit(a)), E(Z - b)], {}, "found no a, b"),
        ([E(a >= Y) - 0.5, E(Z - b)], {}, "Use ek.quantile"),
        ([E(Y - ek.log(a)), E(Z - b)], {}, "at start="),
        ([E(Y - a), E(Z - b)], {"method": "tmle"}, 'use method="one-step"'),
        ([E(Y - a), E(Z - b)], {"method": "plug-in", "variance": "sandwich"}, "bootstrap"),
    ],
)
def test_refusals_name_the_cause(frame, moments, options, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(ek.root(moments, [a, b]), frame, folds=1, **options)
