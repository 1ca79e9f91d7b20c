"""Problems for the tests of models, made from data frames."""

import numpy as np
import pandas as pd

from eifkit.models.protocol import Column, Problem


def problem_of(frame, response, predictors, needs="law", discrete=(), earlier=()):
    """Text and two-valued columns have levels, and so have those named in `discrete`."""
    columns, data = {}, {}
    for name in [*predictors, *earlier, *([response] if response in frame else [])]:
        if pd.api.types.is_numeric_dtype(frame[name]):
            data[name], labels = frame[name].to_numpy(float), None
        else:
            codes, names = pd.factorize(frame[name], sort=True)
            data[name], labels = codes.astype(float), tuple(names)
        levels = tuple(np.unique(data[name]).tolist())
        columns[name] = Column(
            name, levels if labels or name in discrete or len(levels) == 2 else None, labels
        )
    given, before = (tuple(columns[name] for name in names) for names in (predictors, earlier))
    return Problem(columns.get(response, Column(response)), given, data, len(frame), needs, before)


def study(rows=400, seed=0):
    """Predictors x, z, a, g and k, and a response of each kind."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=rows), rng.uniform(1, 5, rows)
    a, g = rng.binomial(1, 0.4, rows), rng.choice(["north", "south", "west"], rows)
    signal = 0.6 * x - 0.2 * z + 0.5 * a + 0.4 * (g == "south")
    latent = signal + rng.logistic(size=rows)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "a": a,
            "g": g,
            "k": rng.choice([1, 2, 5], rows),
            "real": 10 + 3 * signal + 2 * rng.normal(size=rows),
            "positive": np.exp(signal + 0.5 * rng.normal(size=rows)),
            "binary": (latent > 0).astype(int),
            "pair": np.where(latent > 0, 7, 3),
            "grade": np.array([0, 1, 4])[np.digitize(latent, [-1, 1])],
            "count": rng.poisson(np.exp(1 + signal)),
        }
    )
