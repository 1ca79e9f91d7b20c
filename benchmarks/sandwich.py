"""Coverage of one-step intervals when one of the average effect's two models is wrong."""

from functools import partial

import numpy as np
import pandas as pd
from common import arguments, show
from scipy.special import expit

import eifkit as ek
from eifkit.models import GLM

ATE = ek.catalog.ate("A", "Y", ["u", "v"])
SCENARIOS = {
    "outcome wrong": {"Y": GLM("A + v", prior=None), "A": GLM("u + v", prior=None)},
    "treatment wrong": {"Y": GLM("A * u + v", prior=None), "A": GLM("v", prior=None)},
}


def design(rng: np.random.Generator, size: int = 1000) -> pd.DataFrame:
    u, v = rng.normal(size=(2, size))
    a = rng.binomial(1, expit(0.7 * u - 0.4 * v))
    return pd.DataFrame({"u": u, "v": v, "A": a, "Y": a + 2 * u + v + 0.5 * a * u + rng.normal(size=size)})


if __name__ == "__main__":
    estimators = {
        f"{name}, {variance}": partial(ek.fit, ATE, models=models, folds=1, variance=variance)
        for name, models in SCENARIOS.items()
        for variance in ("sandwich", "eif")
    }
    show("One model wrong", ek.simulate(design, estimators, 1.0, arguments(__doc__, 500).runs).summary())
