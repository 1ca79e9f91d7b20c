"""What is kept of the rows: sums of a few columns for each score, and their spread over rows and over clusters.

Each estimand's influence is a linear function of the columns, whose coefficients are known only at the end.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eifkit.estimate.partitions.passes import FAN
from eifkit.estimate.partitions.tidying import scrambled
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.reports.diagnostics import MOST_INFLUENTIAL
from eifkit.estimate.scores.combination import Estimates, Score
from eifkit.estimate.scores.components import Estimate
from eifkit.estimate.scores.crossfit import Nuisances

#: The columns of each score. One more at the end holds the weights.
WIDTH = 3


def columns_from(terms: np.ndarray, centres: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A block's terms, weighted, and with what is averaged taken about a guess of its mean so that no digit is lost."""
    corrections, values, subgroup = terms.transpose(1, 0, 2)
    by_score = np.stack([corrections, subgroup * (values - centres[:, None]), subgroup], axis=1)
    return np.vstack([by_score.reshape(-1, len(weights)) * weights, weights])


def estimates_from(plan: Plan, sums: np.ndarray, centres: np.ndarray) -> Estimates:
    """The estimates from the columns' sums. Their `influence` holds the coefficient of each column."""
    summed: dict[Any, Score] = {}
    for index, score in enumerate(plan.scores):
        own = slice(WIDTH * index, WIDTH * (index + 1))
        correction, excess, share = sums[own] / sums[-1]
        shift, coefficients = excess / share + correction, np.zeros((1, len(sums)))
        coefficients[0, own] = 1, 1 / share, -shift / share
        found = Estimate(np.full((1, 1), centres[index] + shift), coefficients)
        summed[score] = _Summed(score.binding, score.estimators, score.place, found)
    as_rows = Nuisances(np.zeros(len(sums), dtype=int), [], np.ones((1, len(sums))), 0, 0)
    estimates = plan.combination.with_scores(summed)(as_rows, plug_in=False, influence=True)
    assert estimates.influence is not None
    parts = {score: estimates.parts[twin] for score, twin in summed.items()}
    return replace(estimates, influence=estimates.influence[:, 0], parts=parts)


@dataclass(frozen=True, eq=False)
class _Summed(Score):
    found: Estimate | None = None

    def estimate(self, nuisances: Nuisances, plug_in: bool, influence: bool) -> Estimate:
        assert self.found is not None
        return self.found


@dataclass(frozen=True, eq=False)
class Scatter:
    """The columns over some rows or clusters."""

    count: int
    sums: np.ndarray
    #: A triangle with their sums of squares and products. Those themselves would lose twice the digits in a contrast.
    root: np.ndarray
    #: The numbers and the columns of the few with most influence under `guess`, the coefficients that the sample gives.
    numbers: np.ndarray
    largest: np.ndarray
    guess: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, numbers: np.ndarray, guess: np.ndarray) -> Scatter:
        top = _most_influential(columns, guess)
        return cls(len(numbers), columns.sum(axis=1), _root(columns.T), numbers[top], columns[:, top], guess)

    @classmethod
    def joined(cls, parts: Sequence[Scatter]) -> Scatter:
        largest, guess = np.hstack([part.largest for part in parts]), parts[0].guess
        top = _most_influential(largest, guess)
        return cls(
            sum(part.count for part in parts),
            np.sum([part.sums for part in parts], axis=0),
            _root(np.vstack([part.root for part in parts])),
            np.concatenate([part.numbers for part in parts])[top],
            largest[:, top],
            guess,
        )

    def products(self, coefficients: np.ndarray) -> np.ndarray:
        """The sums of squares and products of some linear functions of the columns."""
        functions = coefficients @ self.root.T
        return functions @ functions.T

    def shares(self, coefficients: np.ndarray) -> np.ndarray:
        """For each function, the share of its sum of squares that each of the `largest` makes."""
        squares = np.diag(self.products(coefficients))
        return (coefficients @ self.largest) ** 2 / np.where(squares > 0, squares, np.inf)[:, None]

    @property
    def effective_count(self) -> float:
        return float(self.sums[-1] ** 2 / (self.root[:, -1] @ self.root[:, -1]))


def _root(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) else rows


def _most_influential(columns: np.ndarray, guess: np.ndarray) -> np.ndarray:
    if columns.shape[1] <= MOST_INFLUENTIAL:
        return np.arange(columns.shape[1])
    sizes = np.abs(guess @ columns)
    return np.unique(np.argpartition(-sizes, MOST_INFLUENTIAL, axis=1)[:, :MOST_INFLUENTIAL])


def by_cluster(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames of columns, whose index is the cluster, added up."""
    return pd.concat(parts).groupby(level=0).sum()


def regrouped(place: int, digit: int, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The totals of the clusters whose scrambled number has this digit in that place."""
    digits = (scrambled(part.index.to_numpy(), 0) // FAN**place % FAN for part in parts)
    return by_cluster([part[own == digit] for part, own in zip(parts, digits, strict=True)])


def scatter_of_clusters(guess: np.ndarray, totals: pd.DataFrame) -> Scatter:
    return Scatter.of(np.ascontiguousarray(totals.to_numpy().T), totals.index.to_numpy(), guess)
