"""Split the rows for cross-fitting."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.findings import Finding, caution, note


class TooFewToCrossFit(EifkitError):
    """A refusal with its advice apart from its cause, since a subgroup has other ways out than all the data do."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(cause, advice)
        self.cause, self.advice = cause, advice

    def __str__(self) -> str:
        return f"{self.cause} {self.advice}"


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


def split_rows(
    sample: Sample,
    folds: Any,
    strata: Sequence[np.ndarray],
    factors: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, list[Finding]]:
    """Each row's fold. A cluster stays whole, unless holding it out would hide a level of one of the `factors`.

    No model could then fit that level's effect, so the adjustment for it would be lost.
    """
    if isinstance(folds, np.ndarray):
        return _given_folds(folds, sample, factors)
    assignment = assign_folds(sample, folds, strata, rng)
    if sample.clusters is None or folds == 1:
        return assignment, []
    hidden = _hidden_levels(assignment, factors)
    if not hidden:
        return assignment, []
    is_split = np.isin(sample.clusters, sample.clusters[np.any(list(hidden.values()), axis=0)])
    rows = rng.permutation(np.flatnonzero(is_split))
    keys = [*reversed(strata), *(factors[name] for name in hidden), sample.clusters]
    assignment[rows[np.lexsort([key[rows] for key in keys])]] = np.arange(len(rows)) % folds
    text = (
        f"Levels of {', '.join(list(hidden)[:5])} lie within clusters, or within so few that a fold of whole clusters "
        f"could not fit them. So the rows of {len(np.unique(sample.clusters[rows])):,} clusters are spread "
        "over the folds. The variance still comes from whole clusters."
    )
    # A cluster that was a fold by itself may leave that fold with no rows.
    return pd.factorize(assignment, sort=True)[0], [note(text)]


def whole_units(clusters: np.ndarray, factors: Mapping[str, np.ndarray]) -> np.ndarray:
    """The groups that a model's inner folds keep whole: the clusters, less those with a level of their own."""
    hidden = _hidden_levels(clusters, factors)
    if not hidden:
        return clusters
    is_split = np.isin(clusters, clusters[np.any(list(hidden.values()), axis=0)])
    return pd.factorize(np.where(is_split, -1 - np.arange(len(clusters)), clusters))[0]


def assign_folds(
    sample: Sample, folds: int, strata: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Each row's fold. Folds are balanced on the columns `strata`, the first most closely, and keep clusters whole."""
    units = sample.units
    count, sizes = int(folds), np.bincount(units)
    unit = "rows" if sample.clusters is None else "clusters"
    if count < 1:
        raise EifkitError(f"folds must be between 1 and the number of {unit}, {len(sizes)}; got {count}.")
    if count > len(sizes):
        raise TooFewToCrossFit(
            f"There are {len(sizes)} {unit}, too few for {count} folds.",
            "Use fewer folds, or folds=1 to turn cross-fitting off.",
        )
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


def _hidden_levels(groups: np.ndarray, factors: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each factor that has any, the rows whose level has several rows, all of them in one group."""
    found = {}
    for name, values in factors.items():
        by_level = pd.Series(groups).groupby(values)
        rows = (by_level.transform("min") == by_level.transform("max")) & (by_level.transform("size") > 1)
        if rows.any():
            found[name] = rows.to_numpy()
    return found


def _given_folds(
    folds: np.ndarray, sample: Sample, factors: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, list[Finding]]:
    assignment, _ = pd.factorize(folds, sort=True)
    if (assignment < 0).any():
        raise EifkitError("folds has missing values. Give each row a fold.")
    if sample.clusters is None or not assignment.any():
        return assignment, []
    clusters, findings = pd.Series(sample.clusters), []
    is_split = (pd.Series(assignment).groupby(clusters).transform("nunique") > 1).to_numpy()
    # A cluster may be split if it has a level that few enough clusters share for one fold to hold them all.
    most = -(-(sample.clusters.max() + 1) // (assignment.max() + 1))
    nested = [clusters.groupby(values).transform("nunique").to_numpy() <= most for values in factors.values()]
    may_split = clusters.isin(clusters[np.any([np.zeros(sample.size, bool), *nested], axis=0)])
    if (is_split & ~may_split).any():
        raise EifkitError("folds splits a cluster. Put all the rows of a cluster in one fold.")
    for name, rows in _hidden_levels(assignment, factors).items():
        text = (
            f"In {rows.sum():,} rows the level of {name} occurs in no other fold, so those rows are not adjusted for "
            "it. Give folds= as a number, or spread each of its levels over the folds."
        )
        findings.append(caution(text))
    return assignment, findings
