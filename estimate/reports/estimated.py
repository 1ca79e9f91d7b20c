"""What a result offers whether it was just fitted or has been read from a file."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from eifkit.checks import check_finite
from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding, caution, cautions_last, note
from eifkit.estimate.inference import multiplicity
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.answers import Unavailable
from eifkit.estimate.reports.diagnostics import Diagnostics
from eifkit.estimate.reports.layouts import EstimateLayout
from eifkit.estimate.reports.rendering import estimate_table
from eifkit.estimate.reports.summaries.accounts import Account, Summary


@dataclass(frozen=True, eq=False)
class Record:
    """The numbers of a result, without the data and the models behind them."""

    method: str
    labels: pd.Index
    is_scalar: bool
    #: The frame's index at the rows that were used.
    rows: pd.Index
    folds: np.ndarray
    inference: Inference
    findings: tuple[Finding, ...]
    conditioning: pd.DataFrame
    #: The number of rows of partitioned data. `rows` and `folds` are then those of the sample.
    size: int | None = None


class Estimated(ABC):
    _layout: EstimateLayout
    _account: Account

    def __init__(self, record: Record, parts: Mapping[Any, Self]) -> None:
        self._record, self._inference, self._labels = record, record.inference, record.labels
        self.method = record.method
        self.n = record.size or len(record.rows)
        #: "eif", "sandwich", "bootstrap", "bootstrap-t", "corrected posterior", "plain posterior", "rubin" or None.
        self.variance = record.inference.kind
        self.notes = tuple(dict.fromkeys(finding.text for finding in record.findings))
        #: A row for each matrix that the estimands invert, with how far it is from singular.
        self.conditioning = record.conditioning
        #: The result of each imputed frame, or else of each subgroup, or else of each repeat.
        self.parts = parts

    @property
    def estimate(self) -> Any:
        """The point estimate, which for a posterior is its mean."""
        return self._by_label(self._inference.values, "estimate")

    @property
    def std_error(self) -> Any:
        """The standard error that `variance` names, or NaN where the method has no valid one."""
        return self._by_label(self._inference.std_errors, "std_error")

    @property
    def degrees_of_freedom(self) -> Any:
        """Those of a Student's interval, as with clusters or imputed frames, and otherwise infinity."""
        degrees = self._inference.degrees
        return self._by_label(
            np.full(len(self._labels), np.inf) if degrees is None else degrees, "degrees_of_freedom"
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """The joint covariance of the estimates."""
        return pd.DataFrame(self._needs_variance(), index=self._labels, columns=self._labels)

    def conf_int(self, level: float = 0.95, simultaneous: bool = False, among: Any = None) -> Any:
        """The confidence or credible interval: a pair, or a frame with the columns lower and upper.

        `simultaneous` intervals cover all the estimands at once, by the largest standardised error. With
        `among`, only those labels are given and covered, or for the name of a curve, its points.

        Args:
            level: The level of the intervals.
            simultaneous: Whether they hold all at once.
            among: Some of the labels, or the name of a curve.
        """
        self._needs_variance()
        rows = self._rows_among(among)
        table = estimate_table(self._inference.of_some(rows), level, simultaneous)
        limits = table.set_axis(self._labels[rows])[["lower", "upper"]]
        return tuple(limits.iloc[0].tolist()) if self._record.is_scalar else limits

    def p_values(
        self, adjust: str | None = None, among: Iterable[Hashable] | None = None, null: float | None = None
    ) -> Any:
        """Two-sided p-values for each estimand being `null`, from the same distribution as the intervals.

        `null` is by default 1 for a ratio, and otherwise 0.

        `adjust` is "holm" for the chance of any false rejection, or "benjamini-hochberg" for the false
        discovery rate. The family of tests is all the estimands, or the labels `among`.

        Args:
            adjust: "holm", "benjamini-hochberg" or None.
            among: Some of the labels, or the name of a curve.
            null: The value to test against.

        Returns:
            A number, or a Series by label.
        """
        self._needs_variance()
        if null is not None:
            check_finite("null", null)
        chosen = self._rows_among(among)
        values = multiplicity.adjusted(multiplicity.p_values(self._inference, null)[chosen], adjust)
        if self._record.is_scalar:
            return float(values[0])
        return pd.Series(values, self._labels[chosen], name="p_value")

    @property
    def influence(self) -> Any:
        """Each row's centred influence on the estimate, with the frame's index."""
        if self.variance == "rubin":
            raise Unavailable("Each imputed frame has its own influence values. Ask one of result.parts.")
        if self._record.size is not None:
            raise Unavailable(
                "A fit on partitioned data keeps sums, and no row's influence. result.diagnostics().influential has "
                "the largest."
            )
        if self._inference.influence is None:
            raise Unavailable(
                'This result has no influence values. They come with variance="eif" or "sandwich".'
            )
        return self._by_column(self._inference.influence.T, "influence", self._record.rows)

    @property
    def draws(self) -> Any:
        """The draws behind the interval: of the posterior (corrected, if the method is) or the bootstrap."""
        if self._inference.draws is None:
            raise Unavailable('This result has no draws. They come with method="posterior" or a bootstrap.')
        return self._by_column(self._inference.draws, "draws")

    @property
    def plain_draws(self) -> Any:
        """The posterior draws of the plug-in, before the correction."""
        if self._inference.plain_draws is None:
            raise Unavailable('This result has no posterior. Use method="posterior".')
        return self._by_column(self._inference.plain_draws, "plain_draws")

    @property
    def folds(self) -> pd.Series:
        """Each row's fold. For partitioned data, those of the sample, by each row's position among all."""
        return pd.Series(self._record.folds, index=self._record.rows, name="fold")

    def to_frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """A row for each estimand, with the columns estimate, std_error, lower and upper.

        Args:
            level: The level of the intervals.
            simultaneous: Whether they hold all at once.
        """
        return estimate_table(self._inference, level, simultaneous).set_axis(self._labels)

    def summary(self, level: float = 0.95) -> Summary:
        """As text: each arm, the estimates with their intervals, what to doubt, and then the models and formulas.

        Args:
            level: The level of the intervals.
        """
        return self._account.summary(self._headline(level), self._record.findings)

    def plot(self, level: float = 0.95) -> Any:
        """A matplotlib Figure: curves over times, quantiles or doses, a posterior, or else a forest plot.

        Args:
            level: The level of the intervals.
        """
        from eifkit.estimate.reports.pictures.estimates import plot

        return plot(self._inference, self._labels, self._layout, level)

    @abstractmethod
    def diagnostics(self) -> Diagnostics: ...

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _noting(self, notes: Sequence[str], cautions: Sequence[str]) -> Self:
        """A copy that also says what only its caller knew, such as which level of an outcome was counted."""
        more, other = [*map(note, notes), *map(caution, cautions)], copy(self)
        other._record = replace(self._record, findings=cautions_last([*more, *self._record.findings]))
        return other

    def _headline(self, level: float) -> pd.DataFrame:
        """The estimates, with a p-value for each that has a value of no effect."""
        table = self.to_frame(level)
        if self.variance is not None and not self._inference.is_posterior:
            is_level = np.array(self._layout.kinds) == "level"
            table["p_value"] = np.where(is_level, np.nan, multiplicity.p_values(self._inference, None))
        limits = {side: f"{side} {100 * level:g}%" for side in ("lower", "upper")}
        return table.dropna(axis=1, how="all").rename(columns=limits)

    def _rows_among(self, among: Any) -> list[int]:
        rows = {label: row for row, label in enumerate(self._labels)}
        if isinstance(among, str):
            labels = [label for label in rows if isinstance(label, tuple) and label[0] == among]
        else:
            labels = list(rows if among is None else dict.fromkeys(among))
        if not labels or not set(labels) <= set(rows):
            raise EifkitError(f"among takes a list of the result's labels, such as {list(rows)[:2]}.")
        return [rows[label] for label in labels]

    def _needs_variance(self) -> np.ndarray:
        if self._inference.covariance is None:
            raise Unavailable(
                f"The {self.method} estimate has no standard error unless one is asked for. "
                'Use variance="sandwich" (parametric models) or "bootstrap", or method="one-step".'
            )
        return self._inference.covariance

    def _by_label(self, values: np.ndarray, name: str) -> Any:
        return float(values[0]) if self._record.is_scalar else pd.Series(values, self._labels, name=name)

    def _by_column(self, values: np.ndarray, name: str, index: pd.Index | None = None) -> Any:
        if self._record.is_scalar:
            return pd.Series(values[:, 0], index=index, name=name)
        return pd.DataFrame(values, index=index, columns=self._labels)
