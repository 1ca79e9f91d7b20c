"""One small study that every family of estimands can be fitted to, with each method that the family allows."""

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from eifkit import catalog
from eifkit.models import GLM

SIZE = 600
MLE = GLM(prior=None)


def study(size=SIZE, seed=0):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=size), rng.choice(["east", "north", "west"], size)
    hidden = rng.binomial(1, 0.5, size)
    a = rng.binomial(1, expit(0.4 * x + 0.3 * (g == "west")))
    m = 0.6 * a + 0.3 * x + rng.normal(size=size)
    k = 0.4 * m + 0.3 * a + rng.normal(size=size)
    dose = 0.4 * x + rng.normal(size=size)
    z, w = rng.binomial(1, 0.08 + 0.84 * hidden, (2, size))
    y = a + 0.5 * m + 0.3 * k + x + 0.3 * dose + (g == "north") + hidden + rng.normal(size=size)
    return pd.DataFrame({"x": x, "g": g, "a": a, "m": m, "k": k, "dose": dose, "z": z, "w": w, "y": y})


def family(name, covariates=("x", "g")):
    """A family's estimands, and the arguments of `fit` that they need."""
    roles = {"treatment": "a", "outcome": "y", "covariates": list(covariates)}
    if name == "doses":
        curve = catalog.dose_response("dose", "y", [0.0, 0.5], list(covariates))
        return curve, {"kernel": ek.Kernel(bandwidth=0.5)}
    return {
        "means": lambda: {"ate": catalog.ate(**roles), "att": catalog.att(**roles)},
        "mediation": lambda: catalog.natural_effects(**roles, mediators="m"),
        "controls": lambda: catalog.negative_control(**roles, control_exposure="z", control_outcome="w"),
        "quantiles": lambda: catalog.quantile_effect(**roles, q=[0.5]),
        "mediators": lambda: catalog.mediator_effects(**roles, mediators=["m", "k"], graph="m -> k"),
    }[name](), {}


FAMILIES = ["means", "mediation", "controls", "quantiles", "doses", "mediators"]
#: Each family by the default method, and each other method on a family that it serves.
CASES = {name: (name, {}) for name in FAMILIES} | {
    "tmle": ("mediation", {"method": "tmle", "form": "regression"}),
    "weighting": ("means", {"method": "weighting", "variance": "bootstrap", "resamples": 4}),
    "least-squares": ("mediators", {"method": "least-squares", "models": None}),
}


def fit_case(case, frame, covariates=("x", "g"), **arguments):
    """A fit by maximum likelihood on all the rows, which depends on neither their order nor a prior."""
    name, method = CASES[case]
    estimands, needed = family(name, covariates)
    return ek.fit(estimands, frame, **{"models": MLE, "folds": 1} | needed | method | arguments)


def assert_same(result, expected, tolerance=1e-6):
    np.testing.assert_allclose(result.to_frame(), expected.to_frame(), rtol=tolerance, atol=tolerance)
