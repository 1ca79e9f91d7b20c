"""What `fit` returns."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from inspect import signature
from pathlib import Path
from typing import Any

import pandas as pd

from eifkit.derive.roles import several
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.planning.listing import nuisance_table
from eifkit.estimate.precision import double_precision
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.arviz_export import posterior_as_arviz
from eifkit.estimate.reports.confounding.sensitivity import SHARE, Confounder, Sensitivity, sensitivity
from eifkit.estimate.reports.diagnostics import Diagnostics, diagnose
from eifkit.estimate.reports.estimated import Estimated, Record
from eifkit.estimate.reports.layouts import EstimateLayout, layout_of
from eifkit.estimate.reports.predictions import predictions
from eifkit.estimate.reports.stability import Stability, stability
from eifkit.estimate.reports.stored.archives import save
from eifkit.estimate.reports.summaries.accounts import Account
from eifkit.writing import as_path


class Reported(Estimated):
    """A result that has a fit behind it, and so can write a report."""

    #: The result that holds the models: itself, unless it is computed from another's scores.
    _fitted: Result

    def report(
        self,
        path: Any = "report.html",
        *,
        title: str | None = None,
        level: float = 0.95,
        sensitivity: Mapping[str, Any] | None = None,
    ) -> Path:
        """Write one HTML file to share, which needs no network and runs no script.

        It has the question, assumptions, estimates, plots, diagnostics, sensitivity, derivation, versions and seed.

        Args:
            path: The file. If the write fails, any earlier one is left whole.
            title: The heading, by default the treatment and the outcome.
            level: That of the intervals.
            sensitivity: Arguments of `sensitivity`, such as {"benchmark": "age"}.

        Returns:
            The path.
        """
        if title is not None and not isinstance(title, str):
            raise EifkitError(f"title must be text; got {title!r}.")
        known = set(signature(self._fitted.sensitivity).parameters)
        if sensitivity is not None and not (isinstance(sensitivity, Mapping) and set(sensitivity) <= known):
            raise EifkitError(
                f"sensitivity is a mapping with keys among {sorted(known)}; got {sensitivity!r}."
            )
        self._report(path, title, level, self._sensitivities(sensitivity))
        return as_path(path)

    def _report(
        self,
        path: Any,
        title: str | None,
        level: float,
        sensitivities: Mapping[str, Sensitivity | str],
        **origin: Any,
    ) -> None:
        from eifkit.estimate.reports.page.contents import Provenance, Report

        diagnostics = {name: result.diagnostics() for name, result in self._fitted._single_fits().items()}
        report = Report(self, self._fitted._answer, level, diagnostics, sensitivities, Provenance(**origin))
        report.write(path, title)

    def _sensitivities(self, arguments: Mapping[str, Any] | None) -> dict[str, Sensitivity | str]:
        """That of each single fit. One that nobody asked for gives any refusal in its place, and warns in its notes."""
        fits = self._fitted._single_fits()
        if self._fitted is not self:
            fits = {
                f"{name or 'all the rows'}, for the estimand as a whole": fit for name, fit in fits.items()
            }
        if arguments is not None:
            return {name: result.sensitivity(**arguments) for name, result in fits.items()}
        found: dict[str, Sensitivity | str] = {}
        for name, result in fits.items():
            try:
                with warnings.catch_warnings(action="ignore", category=EifkitWarning):
                    found[name] = result.sensitivity()
            except EifkitError as refusal:
                found[name] = str(refusal)
        return found


class Result(Reported):
    """Estimates with their uncertainty. One estimand gives floats, and several give a Series by label.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> result = ek.fit(ek.catalog.ate("a", "y", "x"), frame)
    >>> round(result.estimate), result.p_values() < 0.05, list(result.to_frame())
    (2, True, ['estimate', 'std_error', 'lower', 'upper'])
    >>> result.diagnostics().balance["covariate"].tolist()
    ['x', 'x']
    >>> bool(result.sensitivity(benchmark="x").to_frame()["lower"].iloc[0] > 0)
    True
    """

    def __init__(self, answer: Answer) -> None:
        record = Record(
            answer.plan.options.method,
            answer.labels,
            answer.is_scalar,
            answer.sample.index,
            answer.folds,
            answer.inference,
            answer.findings,
            answer.conditioning,
        )
        super().__init__(record, {key: Result(part) for key, part in answer.parts.items()})
        self._answer = answer

    @cached_property
    def _layout(self) -> EstimateLayout:  # type: ignore[override]
        return layout_of(self._answer)

    @cached_property
    def _account(self) -> Account:  # type: ignore[override]
        return Account.of(self._answer, self._layout)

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
        with double_precision(self._answer.first.job.needs_jax):
            return diagnose(self._answer.fit, self._inference)

    def predictions(self, at: Mapping[Any, Any] | None = None) -> pd.DataFrame:
        """Each fitted nuisance at each row, out of fold. `at` sets some columns, as in {"A": 1}.

        Args:
            at: Values to set some columns to.

        Returns:
            A frame with a column for each mean, and for each level of a discrete law.
        """
        with double_precision(self._answer.first.job.needs_jax):
            return predictions(self._answer.fit, at)

    def sensitivity(
        self,
        outcome: float = SHARE,
        treatment: float = SHARE,
        *,
        correlation: float = 1.0,
        level: float = 0.95,
        null: float | None = None,
        benchmark: str | Iterable[str] | None = None,
        times: float = 1.0,
    ) -> Sensitivity:
        """Bounds on an adjusted effect or ratio under an unmeasured confounder, with robustness values and E-values.

        Args:
            outcome: The share of the outcome's residual variance that the confounder explains.
            treatment: The share of the weights' second moment that it explains.
            correlation: Between what it adds to the two. 1 is the worst case.
            level: Of each confidence limit, which is one-sided.
            null: What a robustness value brings a bound to: by default 1 for a ratio, and otherwise 0.
            benchmark: One or more covariates, whose own shares then stand for `outcome` and `treatment`.
            times: How many times as strong as the benchmark the confounder is.

        Returns:
            A report that prints, and has `to_frame()` and `plot()`.
        """
        names = None if benchmark is None else several(benchmark)
        confounder = Confounder(outcome, treatment, correlation, level, null, names, times)
        with double_precision(self._answer.first.job.needs_jax):
            return sensitivity(self._only_fit(), confounder)

    def stability(
        self,
        bandwidths: Iterable[Any] | None = None,
        clips: Iterable[float | None] | None = None,
        level: float = 0.95,
    ) -> Stability:
        """The estimates at each of some bandwidths and values of `clip`, under the nuisances already fitted.

        Args:
            bandwidths: Those to try: by default, from half to twice the fit's own.
            clips: The floors to try, where None is no clipping.
            level: The level of the intervals.

        Returns:
            A report that prints, and has `to_frame()` and `plot()`.
        """
        with double_precision(self._answer.first.job.needs_jax):
            return stability(self._only_fit(), self.to_frame(level), self._layout, bandwidths, clips, level)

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

    def save(self, path: Any) -> None:
        """Write the estimates, covariance, influence, draws, diagnostics and notes to a file that `ek.load` reads.

        The data and the models are not kept. If the write fails, any earlier file of that name is left whole.

        Args:
            path: The file.
        """
        save(self, path)

    @property
    def _fitted(self) -> Result:  # type: ignore[override]
        return self

    def _single_fits(self) -> dict[str, Result]:
        """By name: each subgroup, and the first of any imputed frames or repeats. A lone fit has no name."""
        if not self.parts:
            return {"": self}
        kind, parts = self._answer.part_kind, self.parts
        if kind != "subgroup":
            parts = {f"the first {kind or 'split into folds'}": next(iter(parts.values()))}
        return {
            ", ".join(filter(None, [name, inner])): result
            for name, part in parts.items()
            for inner, result in part._single_fits().items()
        }

    def _only_fit(self) -> Fit:
        if self.parts:
            first = next(iter(self.parts))
            raise EifkitError(
                f"This result combines several fits. Ask one of them, such as result.parts[{first!r}]."
            )
        return self._answer.fit
