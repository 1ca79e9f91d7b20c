"""Dask frames for tests, and fits on them."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy.special import expit

import eifkit as ek
from eifkit.models import GLM

ATE = ek.catalog.ate("A", "Y", ["u", "v"])
#: With no prior, a fit depends on nothing but the rows that it learns from.
PLAIN = GLM(prior=None)


def study(size=3000, seed=0):
    """The average effect is 1. Clusters `c` are scattered over the rows, and `w` are sampling weights."""
    rng = np.random.default_rng(seed)
    u, v, noise = rng.normal(size=(3, size))
    c, a = rng.integers(size // 6, size=size), rng.binomial(1, expit(0.6 * u - 0.4 * v))
    y = a + u + 0.5 * v + rng.normal(size=size)[c] + noise
    m, w = 0.8 * a + 0.5 * u + rng.normal(size=size), rng.uniform(0.5, 3, size)
    return pd.DataFrame({"u": u, "v": v, "A": a, "M": m, "Y": y, "D": (y > 1) * 1, "c": c, "w": w})


def from_parts(parts):
    """Each frame is one partition, with its own dtypes and index."""
    meta = pd.DataFrame(columns=parts[0].columns, dtype=float)
    return dd.from_map(lambda number: parts[number], range(len(parts)), meta=meta, enforce_metadata=False)


def pieces(frame, count=3):
    return [frame.iloc[rows] for rows in np.array_split(np.arange(len(frame)), count)]


def split(frame, count=3):
    return from_parts(pieces(frame, count))


def quiet_fit(*arguments, **options):
    """The result's notes keep what it would warn of."""
    with warnings.catch_warnings(action="ignore", category=ek.EifkitWarning):
        return ek.fit(*arguments, **options)


def said(result, words):
    return [note for note in result.notes if words in note]
