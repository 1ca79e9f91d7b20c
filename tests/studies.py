"""Simulated studies whose true values have closed forms."""

import numpy as np
import pandas as pd
from scipy.special import expit


def confounded(size=800, seed=0):
    """The average effect is 1."""
    rng = np.random.default_rng(seed)
    u, v = rng.normal(size=(2, size))
    a = rng.binomial(1, expit(0.6 * u - 0.4 * v))
    return pd.DataFrame({"u": u, "v": v, "A": a, "Y": a + u + 0.5 * v + 0.5 * a * u + rng.normal(size=size)})


def mediated(size=2000, seed=0, curvature=0.0):
    """M | a, x is N(0.8 a + 0.5 x, 1), and Y has a term `curvature` * M^2."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    a = rng.binomial(1, expit(0.5 * x))
    m = 0.8 * a + 0.5 * x + rng.normal(size=size)
    y = a + 0.7 * m + curvature * m**2 + x + rng.normal(size=size)
    return pd.DataFrame({"X": x, "A": a, "M": m, "Y": y})


def mediated_truth(outcome_arm, mediator_arm, curvature=0.0):
    """E[Y(a, M(a'))]. The front-door functional is this at a = E[A] = 0.5."""
    return outcome_arm + 0.7 * 0.8 * mediator_arm + curvature * (1.25 + (0.8 * mediator_arm) ** 2)
