"""Controls with three levels and a confounder with two: the pseudo-inverse, one coarsening, and GMM over four."""

import numpy as np
import pandas as pd

import eifkit as ek
from benchmarks.common import arguments, show

Z, W = ek.Variable("Z", levels=range(3)), ek.Variable("W", levels=range(3))


def design(rng, n=2000):
    """The effect is 1 + E[U] = 1.5."""
    x, u = rng.binomial(1, 0.5, (2, n))
    a = rng.binomial(1, 0.3 + 0.3 * u + 0.1 * x)
    z, w = rng.binomial(2, 0.15 + 0.6 * u + 0.1 * x, (2, n))
    return pd.DataFrame({"x": x, "A": a, "Z": z, "W": w, "Y": a + 2 * u + a * u + x + rng.normal(size=n)})


def ate(exposure, outcome):
    return ek.catalog.negative_control(
        "A", "Y", "x", control_exposure=exposure, control_outcome=outcome, rank=2
    )["ate"]


def fit(estimands, frame):
    return ek.fit(estimands, frame, ek.models.Saturated(), folds=1)


if __name__ == "__main__":
    pairs = ek.controls.coarsen(design(np.random.default_rng(0)), Z, W, 2)[1]
    whole, merged = ate(Z, W), {label: ate(*pair) for label, pair in pairs.items()}

    def coarsened(rng):
        return ek.controls.coarsen(design(rng), Z, W, 2)[0]

    estimators = {
        "pseudo-inverse": lambda frame: fit(whole, frame),
        "first coarsening": lambda frame: fit(next(iter(merged.values())), frame),
        "GMM": lambda frame: ek.controls.pool(fit(merged, frame)),
    }
    show(__doc__, ek.simulate(coarsened, estimators, 1.5, arguments(__doc__, 200).runs).summary())
