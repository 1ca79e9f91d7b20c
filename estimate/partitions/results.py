"""The result of a fit on partitions. Its estimates are from all the rows, and its diagnostics from the sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.partitions.census import Census
from eifkit.estimate.partitions.refusals import IN_MEMORY, refusal
from eifkit.estimate.partitions.sums import Scatter
from eifkit.estimate.precision import double_precision
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.diagnostics import MOST_INFLUENTIAL, Diagnostics, diagnose
from eifkit.estimate.reports.layouts import EstimateLayout, layout_of
from eifkit.estimate.reports.results import Result
from eifkit.estimate.reports.summaries.accounts import Account


@dataclass(frozen=True, eq=False)
class Overview:
    """What is known of all the rows."""

    census: Census
    rows: Scatter
    clusters: int | None
    #: Those of each estimand's influence.
    coefficients: np.ndarray


class PartitionedResult(Result):
    def __init__(self, answer: Answer, overview: Overview) -> None:
        super().__init__(answer)
        self._overview, self._is_sampled = overview, answer.sample.weights > 0
        rows, folds = answer.sample.index[self._is_sampled], answer.folds[self._is_sampled]
        self._record = replace(self._record, rows=rows, folds=folds, size=overview.rows.count)
        self.n = overview.rows.count

    @cached_property
    def _layout(self) -> EstimateLayout:  # type: ignore[override]
        layout = layout_of(self._answer)
        # The sample's numbers at risk would pass for those of the study.
        return replace(layout, over_time=layout.over_time and replace(layout.over_time, at_risk={}))

    @cached_property
    def _account(self) -> Account:  # type: ignore[override]
        account, overview = Account.of(self._answer, self._layout), self._overview
        data = [f"n = {self.n:,} in {len(overview.census.lengths):,} partitions"]
        sample = f"{len(self._record.rows):,} rows"
        if overview.clusters is not None:
            data.append(f"{overview.clusters:,} clusters")
            sample += f" in {len(np.unique(self._answer.sample.units[self._is_sampled])):,} whole clusters"
        if self._answer.plan.options.weights is not None:
            data.append("with sampling weights")
        lines = [", ".join(data), f"the models are fitted to a sample of {sample}"]
        return Account(account.question, account.details | {"Data": lines}, pd.DataFrame())

    @property
    def _counts(self) -> tuple[int, Mapping[str, int]]:
        """The rows that were read, and those in which each column is missing."""
        census = self._overview.census
        return sum(census.lengths), {name: census.missing[name] for name in census.storage}

    def diagnostics(self) -> Diagnostics:
        """The most influential of all the rows, and the sample's overlap, weights, balance and fit."""
        with double_precision():
            found = diagnose(self._answer.fit, self._inference, self._influential())
        said = (
            f"The influential rows are from all {self.n:,} rows, counted from 0. The rest is measured on the sample of "
            f"{len(self._record.rows):,}."
        )
        return replace(found, notes=(said, *found.notes))

    def predictions(self, at: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        """Each fitted nuisance at each row of the sample, out of fold."""
        return super().predictions(at)[self._is_sampled]

    def _influential(self) -> pd.DataFrame:
        rows, coefficients = self._overview.rows, self._overview.coefficients
        changes, shares = coefficients @ rows.largest / -rows.sums[-1], rows.shares(coefficients)
        errors = self._inference.std_errors
        sizes = changes / np.where(errors > 0, errors, np.inf)[:, None]
        top = np.lexsort([rows.numbers, -np.abs(sizes).max(axis=0)])[:MOST_INFLUENTIAL]
        which = np.abs(sizes[:, top]).argmax(axis=0)
        labels = list(self._answer.estimands)
        return pd.DataFrame(
            {
                "row": rows.numbers[top],
                "estimand": [labels[index] for index in which],
                "change": changes[which, top],
                "std_errors": sizes[which, top],
                "variance_share": shares[which, top],
            }
        )

    def _only_fit(self) -> Fit:
        raise refusal(
            "An analysis of sensitivity or stability", "it needs every row again", f"For it, {IN_MEMORY}"
        )
