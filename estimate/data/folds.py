"""Split the rows for cross-fitting."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample


def read_folds(folds: Any, index: pd.Index) -> int | np.ndarray:
    """A number of folds, or an array with each row's. A Series is matched to the rows by its index."""
    if isinstance(folds, Integral) and not isinstance(folds, bool):
        return int(folds)
    if isinstance(folds, pd.Series) and not folds.index.equals(index):
        if not (folds.index.is_unique and index.isin(folds.index).all()):
            raise EifkitError(
                "The index of folds is not that of the data. Pass its values, in the rows' order."
            )
        folds = folds.loc[index]
    if np.shape(folds) != (len(index),):
        raise EifkitError(
            f"folds must be a whole number, or hold a fold's label for each of the {len(index)} rows."
        )
    return np.asarray(folds)


def assign_folds(
    sample: Sample, folds: Any, strata: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Each row's fold. Folds are balanced on the columns `strata`, the first most closely, and keep clusters whole."""
    units = sample.units
    if isinstance(folds, np.ndarray):
        return _given_folds(folds, units)
    count, sizes = int(folds), np.bincount(units)
    if not 1 <= count <= len(sizes):
        unit = "rows" if sample.clusters is None else "clusters"
        raise EifkitError(f"folds must be between 1 and the number of {unit}, {len(sizes)}; got {count}.")
    shuffled = rng.permutation(len(sizes))
    keys = [_unit_levels(values, sample)[shuffled] for values in reversed(strata)]
    assignment = np.empty(len(sizes), dtype=int)
    assignment[shuffled[np.lexsort(keys)] if keys else shuffled] = np.arange(len(sizes)) % count
    return assignment[units]


def training_rows(folds: np.ndarray, fold: int) -> np.ndarray:
    return (folds != fold) | (not folds.any())


def _unit_levels(values: np.ndarray, sample: Sample) -> np.ndarray:
    """Each unit's level, or for a cluster its mean level, roughly. Ranks keep close levels apart."""
    if sample.clusters is None:
        return values
    ranks = np.unique(values, return_inverse=True)[1]
    return np.round(np.bincount(sample.clusters, ranks) / np.bincount(sample.clusters), 1)


def _given_folds(folds: np.ndarray, units: np.ndarray) -> np.ndarray:
    assignment, _ = pd.factorize(folds, sort=True)
    if (assignment < 0).any():
        raise EifkitError("folds has missing values. Give each row a fold.")
    first = np.empty(units.max() + 1, dtype=int)
    first[units] = assignment
    if (first[units] != assignment).any():
        raise EifkitError("folds splits a cluster. Put all the rows of a cluster in one fold.")
    return assignment
