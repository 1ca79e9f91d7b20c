"""Least squares of the rows' scores on a basis, with each row's influence."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.heterogeneity.averages import RowScores


@dataclass(frozen=True, eq=False)
class ScoreRegression:
    """Each influence has the shape (terms, rows)."""

    coefficients: np.ndarray
    influence: np.ndarray
    #: From residuals as they would be with their own row left out. A spline's ends rest on few rows.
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
    leverages = weights * rows.shares * np.einsum("ji,ij->i", directions, columns)
    if leverages.max() > 1 - 1e-8:
        raise EifkitError(
            f"One row alone (index {rows.sample.index[leverages.argmax()]}) decides a term, which then has no standard "
            "error. Join its level to another, or use fewer terms."
        )
    about_average = rows.scores - rows.shares * (weights @ rows.scores)
    influence = directions * residuals
    return ScoreRegression(coefficients, influence, influence / (1 - leverages), directions * about_average)
