"""Resamples that are fitted in batches give the draws, warnings and refusals of those fitted one by one."""

import warnings

import numpy as np
import pytest
from cases import CASES
from sklearn.linear_model import LinearRegression
from studies import confounded, mediated

import eifkit as ek
from eifkit.estimate.inference import resampling, variances
from eifkit.models import GLM, Learner

ATE = ek.catalog.ate("A", "Y", ["u", "v"])
FRAME = confounded(90).assign(
    w=1 + np.arange(90) % 3,
    site=np.arange(90) // 3,
    rare=1.0 * np.isin(np.arange(90), [5, 6, 7]),
    high=lambda frame: 1 * (frame["Y"] > 0.5),
)
BATCHED = {
    "folds": (ATE, FRAME, {"folds": 2}),
    "weights and clusters": (ATE, FRAME, {"weights": "w", "cluster": "site"}),
    "plug-in": (ek.catalog.att("A", "Y", ["u", "v"]), FRAME, {"method": "plug-in"}),
    "weighting": (ATE, FRAME, {"method": "weighting", "clip": 0.2}),
    "capped": (ATE, FRAME, {"stabilise": "capped"}),
    "shifted": (ATE, FRAME, {"stabilise": "logit-shift"}),
    "ratio": ({"ratio": ek.catalog.risk_ratio("A", "high", ["u"]), "effect": ATE}, FRAME, {}),
    "integral": (CASES["mediation"], mediated(90), {"models": {"Y": GLM("A + M + I(M**2) + X")}}),
    "nested regression": (CASES["mediation"], mediated(90), {"form": "regression"}),
    "front door": (CASES["front_door"], mediated(90), {}),
    "some fail": (ek.catalog.ate("A", "Y", ["u", "rare"]), FRAME, {"models": {"Y": GLM(prior=None)}}),
}
APART = {
    "tmle": (ATE, FRAME, {"method": "tmle"}),
    "a learner": (ATE, FRAME, {"models": {"Y": Learner(LinearRegression())}, "folds": 2}),
}


def bootstrap(estimand, frame, options):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        result = ek.fit(estimand, frame, **{"folds": 1, **options}, variance="bootstrap", resamples=23)
    return result.draws, [str(warning.message) for warning in heard]


@pytest.mark.parametrize("name", [*BATCHED, *APART])
def test_batches_give_the_draws_of_single_refits(name, monkeypatch):
    case, singles, refit = (BATCHED | APART)[name], [], variances._refit
    monkeypatch.setattr(variances, "_refit", lambda *given: singles.append(1) or refit(*given))
    monkeypatch.setattr(resampling, "_batch_size", lambda plan: 9)
    draws, said = bootstrap(*case)
    if name == "some fail":
        assert 0 < len(singles) < 23 and any("resamples failed" in text for text in said)
    else:
        assert len(singles) == (0 if name in BATCHED else 23)
    monkeypatch.setattr(resampling, "_batch_size", lambda plan: 1)
    expected, expected_said = bootstrap(*case)
    np.testing.assert_allclose(draws, expected, rtol=1e-7)
    assert said == expected_said
