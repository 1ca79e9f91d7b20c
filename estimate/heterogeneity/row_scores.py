"""Each row's score for an average of a conditional effect.

If every nested mean is given a covariate V, the sweep of b(V) times the integrand is b(V) times the sweep. So the
derived score of a row has the conditional effect for its mean given V, with the same remainder as the average.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.table import Table
from eifkit.estimate.heterogeneity.averages import subgroup_of
from eifkit.estimate.reports.answers import Answer


@dataclass(frozen=True, eq=False)
class RowScores:
    """For any function b of the covariates, the mean of b x `scores` estimates that of b x `shares` x the effect."""

    scores: np.ndarray
    #: 1, or for an average over a subgroup, its indicator over its frequency.
    shares: np.ndarray
    sample: Sample
    table: Table


def row_scores(answer: Answer) -> Mapping[Hashable, RowScores]:
    """The scores behind each estimate of one fit."""
    inference, sample, table = answer.inference, answer.sample, answer.plan.table
    influence = inference.influence
    if inference.kind != "eif" or influence is None:
        raise EifkitError(
            "Each row's score comes from a debiased fit with point estimates of its models. Use "
            'method="one-step" or "tmle", with the default variance.'
        )
    own, stated = np.diag(sample.covariance(influence)), inference.std_errors**2
    if (stated > own * (1 + 1e-6)).any():
        raise EifkitError(
            "This estimate has an error that its rows do not show, so their scores cannot stand for it."
        )
    found = {}
    for (label, estimand), value, rows in zip(
        answer.estimands.items(), inference.values, influence, strict=True
    ):
        inside = table.rows_in(subgroup_of(estimand))
        shares = inside / np.average(inside, weights=sample.weights)
        found[label] = RowScores(rows + value * shares, shares, sample, table)
    return found
