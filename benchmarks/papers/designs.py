"""Coverage in a clustered design and under informative sampling, with the design stated and ignored."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from benchmarks.common import arguments, show

ESTIMANDS = {
    "average": ek.catalog.ate("A", "Y", "X"),
    "indirect": ek.catalog.natural_effects("A", "Y", "M", "X")["indirect"],
}
TRUTH = {"average": 1 + 0.8 * 0.7, "indirect": 0.8 * 0.7}
SIZE, CLUSTER_SIZE = 1000, 10


def rows(x: np.ndarray, uniform: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
    a = (uniform < expit(0.5 * x)).astype(int)
    m = 0.8 * a + 0.5 * x + errors[0]
    return pd.DataFrame({"X": x, "A": a, "M": m, "Y": a + 0.7 * m + x + errors[1]})


def clustered(rng: np.random.Generator) -> pd.DataFrame:
    """A cluster's rows share the draw that decides treatment, and 30% of the variance of each error."""
    cluster, count = np.arange(SIZE) // CLUSTER_SIZE, SIZE // CLUSTER_SIZE
    errors = 0.3**0.5 * rng.normal(size=(2, count))[:, cluster] + 0.7**0.5 * rng.normal(size=(2, SIZE))
    return rows(rng.normal(size=SIZE), rng.random(count)[cluster], errors).assign(cluster=cluster)


def informative(rng: np.random.Generator) -> pd.DataFrame:
    """Treated people with high errors, and untreated people with low ones, are likelier to be sampled."""
    errors = rng.normal(size=(2, 4 * SIZE))
    population = rows(rng.normal(size=4 * SIZE), rng.random(4 * SIZE), errors)
    chance = 0.2 + 0.8 * expit((population["A"] - 0.5) * errors.sum(axis=0))
    return population.assign(weight=1 / chance)[rng.random(4 * SIZE) < chance].head(SIZE)


if __name__ == "__main__":
    runs, fit = arguments(__doc__, 500).runs, partial(ek.fit, ESTIMANDS)
    for design, stated in (clustered, {"cluster": "cluster"}), (informative, {"weights": "weight"}):
        estimators = {"stated": partial(fit, **stated), "ignored": fit}
        show(design.__name__, ek.simulate(design, estimators, TRUTH, runs).summary())
