"""Averages of scores over rows that had no say in how they are grouped."""

from __future__ import annotations

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.inference.multiplicity import p_values
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.rendering import estimate_table

#: The fewest rows, and the fewest independent units, in a group whose mean score is given a normal interval.
FEWEST_IN_GROUP, FEWEST_UNITS = 20, 5


def mean_table(values: np.ndarray, sample: Sample, level: float) -> pd.DataFrame:
    """The mean of each row of `values`, with its interval."""
    means = np.average(values, axis=1, weights=sample.weights)
    return _table(means, values - means[:, None], sample, level)


def group_table(
    scores: np.ndarray, predicted: np.ndarray, folds: np.ndarray, sample: Sample, count: int, level: float
) -> pd.DataFrame:
    """The mean score in groups of rising prediction, and the highest group's less the lowest's.

    Rows are ranked within their fold, since each fold's predictions come from another fit.
    """
    if sample.size < FEWEST_IN_GROUP * count:
        raise EifkitError(
            f"{sample.size} rows are checked, and {count} groups need {FEWEST_IN_GROUP * count}. Use fewer groups."
        )
    groups = np.empty(sample.size, dtype=int)
    for fold in np.unique(folds):
        rows = np.flatnonzero(folds == fold)
        # The order of the data must not break ties, since it may follow the outcome.
        rows = np.random.default_rng(int(fold)).permutation(rows)
        rows = rows[np.argsort(predicted[rows], kind="stable")]
        weights = sample.weights[rows]
        groups[rows] = (weights.cumsum() - weights / 2) / weights.sum() * count
    members = groups == np.arange(count)[:, None]
    if min(len(np.unique(sample.units[rows])) for rows in members) < FEWEST_UNITS:
        raise EifkitError(
            f"One of {count} groups would rest on fewer than {FEWEST_UNITS} clusters or heavy rows. Use fewer groups."
        )
    shares = members / np.average(members, axis=1, weights=sample.weights)[:, None]
    means, claimed = (np.average(shares * own, axis=1, weights=sample.weights) for own in (scores, predicted))
    contrasts = np.vstack([np.eye(count), np.eye(count)[-1] - np.eye(count)[0]])
    table = _table(contrasts @ means, contrasts @ (shares * (scores - means[:, None])), sample, level)
    table.insert(0, "predicted", contrasts @ claimed)
    table.insert(0, "rows", np.abs(contrasts).astype(int) @ members.sum(axis=1))
    return table.set_axis(pd.Index([*range(1, count + 1), "highest - lowest"], name="group"))


def _table(values: np.ndarray, influence: np.ndarray, sample: Sample, level: float) -> pd.DataFrame:
    inference = Inference.of_influence(values, influence, sample)
    return estimate_table(inference, level).assign(p_value=p_values(inference, 0.0))
