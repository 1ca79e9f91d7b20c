"""Coverage of the plain and the corrected posterior when the outcome's prior is too tight."""

import numpy as np
import pandas as pd
from common import arguments, show
from scipy.special import expit

import eifkit as ek
from eifkit.models import GLM

COVARIATES = [f"x{j}" for j in range(5)]
ATE = ek.catalog.ate("A", "Y", COVARIATES)
MODELS = {"Y": GLM(prior=0.02, inference="laplace"), "A": GLM(inference="laplace")}


def design(rng: np.random.Generator, size: int = 1000) -> pd.DataFrame:
    x = rng.normal(size=(size, 5))
    a = rng.binomial(1, expit(0.3 * x.sum(axis=1)))
    return pd.DataFrame(x, columns=COVARIATES).assign(A=a, Y=a + 0.5 * x.sum(axis=1) + rng.normal(size=size))


if __name__ == "__main__":
    estimators = {
        "plain": lambda frame: ek.fit(ATE, frame, MODELS, "plug-in"),
        "corrected": lambda frame: ek.fit(ATE, frame, MODELS, "posterior"),
    }
    show("Posteriors", ek.simulate(design, estimators, 1.0, arguments(__doc__, 200).runs).summary())
