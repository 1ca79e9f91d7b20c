"""What `fit` returns."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from eifkit.checks import check_finite
from eifkit.errors import EifkitError
from eifkit.estimate.inference import multiplicity
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.planning.listing import nuisance_table
from eifkit.estimate.reports.answers import Answer, Unavailable
from eifkit.estimate.reports.diagnostics import Diagnostics, diagnose
from eifkit.estimate.reports.predictions import posterior_as_arviz, predictions
from eifkit.estimate.reports.sensitivity import Sensitivity, sensitivity
from eifkit.estimate.reports.stability import Stability, stability
from eifkit.estimate.reports.summary import Summary, describe


class Result:
    """Estimates with their uncertainty. One estimand gives floats, and several give a Series by label."""

    def __init__(self, answer: Answer) -> None:
        self._answer, self._inference, self._labels = answer, answer.inference, answer.labels
        self.method = answer.plan.options.method
        self.n = answer.sample.size
        #: "eif", "sandwich", "bootstrap", "bootstrap-t", "corrected posterior", "plain posterior", "rubin" or None.
        self.variance = answer.inference.kind
        self.notes = tuple(dict.fromkeys(finding.text for finding in answer.findings))
        #: A row for each matrix that the estimands invert, with how far it is from singular.
        self.conditioning = answer.conditioning
        #: The result of each imputed frame, or else of each subgroup, or else of each repeat.
        self.parts: Mapping[Any, Result] = {key: Result(part) for key, part in answer.parts.items()}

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

    def conf_int(self, level: float = 0.95, simultaneous: bool = False) -> Any:
        """The confidence or credible interval: a pair, or a frame with the columns lower and upper.

        `simultaneous` intervals cover all the estimands at once, by the largest standardised error.
        """
        self._needs_variance()
        limits = self.to_frame(level, simultaneous)[["lower", "upper"]]
        return tuple(limits.iloc[0].tolist()) if self._answer.is_scalar else limits

    def p_values(
        self, adjust: str | None = None, among: Iterable[Hashable] | None = None, null: float | None = None
    ) -> Any:
        """Two-sided p-values for each estimand being `null`, from the same distribution as the intervals.

        `null` is by default 1 for a ratio, and otherwise 0.

        `adjust` is "holm" for the chance of any false rejection, or "benjamini-hochberg" for the false
        discovery rate. The family of tests is all the estimands, or the labels `among`.
        """
        self._needs_variance()
        if null is not None:
            check_finite("null", null)
        rows = {label: row for row, label in enumerate(self._labels)}
        labels = list(rows if among is None else dict.fromkeys(among))
        if not labels or not set(labels) <= set(rows):
            raise EifkitError(f"among takes a list of the result's labels, such as {list(rows)[:2]}.")
        chosen = [rows[label] for label in labels]
        values = multiplicity.adjusted(multiplicity.p_values(self._inference, null)[chosen], adjust)
        if self._answer.is_scalar:
            return float(values[0])
        return pd.Series(values, self._labels[chosen], name="p_value")

    @property
    def influence(self) -> Any:
        """Each row's centred influence on the estimate, with the frame's index."""
        if self.variance == "rubin":
            raise Unavailable("Each imputed frame has its own influence values. Ask one of result.parts.")
        if self._inference.influence is None:
            raise Unavailable(
                'This result has no influence values. They come with variance="eif" or "sandwich".'
            )
        return self._by_column(self._inference.influence.T, "influence", self._answer.sample.index)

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
        """Each row's fold."""
        return pd.Series(self._answer.folds, index=self._answer.sample.index, name="fold")

    @property
    def nuisances(self) -> pd.DataFrame:
        """The nuisances and the model behind each, as `plan` lists them."""
        return nuisance_table(self._answer.plan)

    @property
    def laws(self) -> dict[str, list[Any]]:
        """For each fitted nuisance, its law in each fold."""
        return self._answer.laws()

    @property
    def sampling(self) -> pd.DataFrame:
        """What each sampled model measured: divergences, R-hat and effective sample size, by fold."""
        rows = self._answer.sampler_rows()
        return pd.DataFrame(
            list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["nuisance", "fold"])
        )

    @property
    def weights(self) -> pd.DataFrame:
        """A row for each derived weight: its arm's size, the effective size, its extremes and any clipping."""
        weights = self._answer.fit.weights
        return weights.measures.set_axis(weights.names)

    def diagnostics(self) -> Diagnostics:
        """Overlap, effective sample sizes, balance, the most influential rows and the fit of each nuisance."""
        with jax.enable_x64(True):
            return diagnose(self._answer.fit, self._inference)

    def predictions(self, at: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        """Each fitted nuisance at each row, out of fold. `at` sets some columns, as in {"A": 1}."""
        with jax.enable_x64(True):
            return predictions(self._answer.fit, at)

    def sensitivity(
        self,
        outcome: float = 0.03,
        treatment: float = 0.03,
        *,
        correlation: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
    ) -> Sensitivity:
        """Bounds on an adjustment estimand under an unmeasured confounder, and its robustness value.

        The confounder explains the share `outcome` of the outcome's residual variance, and the share
        `treatment` of the weights' second moment. `correlation` is between what it adds to the two.
        """
        with jax.enable_x64(True):
            return sensitivity(self._only_fit(), outcome, treatment, correlation, level, null)

    def stability(
        self,
        bandwidths: Iterable[Any] | None = None,
        clips: Iterable[float | None] | None = None,
        level: float = 0.95,
    ) -> Stability:
        """The estimates at each of some bandwidths and values of `clip`, under the nuisances already fitted."""
        with jax.enable_x64(True):
            return stability(self._only_fit(), self.to_frame(level), bandwidths, clips, level)

    def plot(self, level: float = 0.95) -> Any:
        """A matplotlib Figure: curves over quantiles or doses, a posterior, or else a forest plot."""
        from eifkit.estimate.reports.plots import plot

        return plot(self._answer, level)

    def to_arviz(self) -> Any:
        """The estimands' posterior draws as ArviZ data, chain by chain, with each sampled column's observed
        values, log likelihood and predictive draws. Each of `laws` converts its own parameters.
        """
        plain, draws = pd.DataFrame(self.plain_draws), pd.DataFrame(self.draws)
        names = [str(label) for label in self._labels]
        groups = {name: draws.iloc[:, i].to_numpy() for i, name in enumerate(names)}
        if self.variance == "corrected posterior":
            groups |= {f"{name} (plain)": plain.iloc[:, i].to_numpy() for i, name in enumerate(names)}
        return posterior_as_arviz(self._answer, groups)

    def to_frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """A row for each estimand, with the columns estimate, std_error, lower and upper."""
        return self._answer.table(level, simultaneous)

    def summary(self, level: float = 0.95) -> Summary:
        """The estimand, the contrast, n, the model behind each nuisance, and the interval, as text."""
        return describe(self._answer, level)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _only_fit(self) -> Fit:
        if self.parts:
            first = next(iter(self.parts))
            raise EifkitError(
                f"This result combines several fits. Ask one of them, such as result.parts[{first!r}]."
            )
        return self._answer.fit

    def _needs_variance(self) -> np.ndarray:
        if self._inference.covariance is None:
            raise Unavailable(
                f"The {self.method} estimate has no standard error unless one is asked for. "
                'Use variance="sandwich" (parametric models) or "bootstrap", or method="one-step".'
            )
        return self._inference.covariance

    def _by_label(self, values: np.ndarray, name: str) -> Any:
        return float(values[0]) if self._answer.is_scalar else pd.Series(values, self._labels, name=name)

    def _by_column(self, values: np.ndarray, name: str, index: pd.Index | None = None) -> Any:
        if self._answer.is_scalar:
            return pd.Series(values[:, 0], index=index, name=name)
        return pd.DataFrame(values, index=index, columns=self._labels)
