"""Xu et al., Tables 1 and 2: mediation with a continuous treatment, at a = 4.5 and a' = 6."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from benchmarks.common import arguments, show
from eifkit.models import GLM

PSI = ek.catalog.mediation_surface("A", "Y", "M", [4.5], [6], ["X1", "X2", "X3"])["mean", 4.5, 6]
TRUTH = 9.085
RIGHT = {"Y": GLM("A + M + M:X1 + X2"), "M": GLM("A + X2 + A:X3", prior=100), "A": GLM("X1 + I(X1**2)")}
# The paper does not give its wrong models. These leave out what matters most.
WRONG = {"Y": GLM("A + X1 + X2 + X3"), "M": GLM("A + X1 + X2"), "A": GLM("X2 + X3")}


def design(size: int, rng: np.random.Generator) -> pd.DataFrame:
    x1, x2, x3 = np.sqrt([[0.25], [0.1], [0.8]]) * rng.normal(size=(3, size))
    a = 5 + x1 + 0.2 * x1**2 + rng.normal(size=size)
    m = rng.binomial(1, expit(-5 + 5 * a + 2 * x2 + 10 * a * x3))
    y = -a + 20 * m + 5 * m * x1 + x2 + rng.normal(size=size)
    return pd.DataFrame({"X1": x1, "X2": x2, "X3": x3, "A": a, "M": m, "Y": y})


def estimator(right: str, method: str = "one-step", bandwidth: float | str = "silverman") -> partial:
    models = {name: (RIGHT if name in right else WRONG)[name] for name in RIGHT}
    kernel = ek.Kernel(bandwidth=bandwidth, residual="target")
    return partial(ek.fit, PSI, models=models, method=method, folds=3, kernel=kernel)


if __name__ == "__main__":
    runs = arguments(__doc__, 500).runs
    estimators = {
        f"one-step, {right or 'none'} right": estimator(right) for right in ("YMA", "YM", "MA", "YA", "")
    }
    estimators |= {f"{method}, YMA right": estimator("YMA", method) for method in ("plug-in", "weighting")}
    estimators |= {f"one-step, h = {h}": estimator("YMA", bandwidth=h) for h in (0.1, 0.4, 0.6)}
    for size in 2000, 8000:
        show(f"n = {size}", ek.simulate(partial(design, size), estimators, TRUTH, runs).summary())
