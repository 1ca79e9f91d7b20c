"""Least squares of the rows' scores on a basis, with each row's influence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.heterogeneity.row_scores import RowScores


@dataclass(frozen=True, eq=False)
class ScoreRegression:
    """Each influence has the shape (terms, rows)."""

    coefficients: np.ndarray
    influence: np.ndarray
    #: From residuals as they would be with their own row or cluster left out. A spline's ends rest on few rows.
    left_out: np.ndarray
    #: From residuals about the average, as they are if the effect does not vary.
    if_constant: np.ndarray


def regress(rows: RowScores, columns: np.ndarray, names: Sequence[str]) -> ScoreRegression:
    """The solution of: the mean of columns x (score - share x fitted value) is zero."""
    weights = rows.sample.weights / rows.sample.weights.sum()
    triangle = np.linalg.qr(columns * np.sqrt(weights * rows.shares)[:, None], mode="r")
    sizes = np.abs(np.diag(triangle))
    if len(sizes) < len(names) or (sizes < 1e-8).any():
        name = names[int(np.argmax(np.r_[sizes, 0] < 1e-8))]
        raise EifkitError(
            f"The term {name} is a combination of the terms before it, in the rows that the estimand averages over. "
            'Drop it. A spline whose columns sum to one, as those of cr() do, needs "- 1".'
        )
    root = np.linalg.inv(triangle)
    directions = root @ root.T @ columns.T
    coefficients = directions @ (weights * rows.scores)
    residuals = rows.scores - rows.shares * (columns @ coefficients)
    influence = directions * residuals
    left_out = _left_out(influence, root.T @ columns.T * np.sqrt(weights * rows.shares), root, rows.sample)
    about_average = rows.scores - rows.shares * (weights @ rows.scores)
    return ScoreRegression(coefficients, influence, left_out, directions * about_average)


def _left_out(influence: np.ndarray, whitened: np.ndarray, root: np.ndarray, sample: Sample) -> np.ndarray:
    """Each unit's influence as a fit without it would have it. `whitened` is the design with orthonormal rows."""
    if sample.clusters is None:
        leverages = (whitened**2).sum(axis=0)
        _check_leverages(leverages, "row", sample)
        return influence / (1 - leverages)
    units = sample.clusters
    shares = np.array([[np.bincount(units, left * right) for left in whitened] for right in whitened]).T
    _check_leverages(np.linalg.eigvalsh(shares)[:, -1], "cluster", sample)
    totals = np.array([np.bincount(units, own * sample.weights) for own in np.linalg.solve(root, influence)])
    inflated = np.linalg.solve(np.eye(len(root)) - shares, totals.T[..., None])[..., 0]
    return (root @ inflated.T / np.bincount(units, sample.weights))[:, units]


def _check_leverages(leverages: np.ndarray, unit: str, sample: Sample) -> None:
    if leverages.max() > 1 - 1e-8:
        index = sample.index[np.argmax(sample.units == leverages.argmax())]
        raise EifkitError(
            f"One {unit} alone (at index {index}) decides a term, which then has no standard error. Join its level "
            "to another, or use fewer terms."
        )
