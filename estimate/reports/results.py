"""What `fit` returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import jax
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.planning.listing import nuisance_table
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.confounding.sensitivity import Sensitivity, sensitivity
from eifkit.estimate.reports.diagnostics import Diagnostics, diagnose
from eifkit.estimate.reports.estimated import Estimated, Record
from eifkit.estimate.reports.layouts import Layout, layout_of
from eifkit.estimate.reports.predictions import posterior_as_arviz, predictions
from eifkit.estimate.reports.stability import Stability, stability
from eifkit.estimate.reports.stored.archives import save
from eifkit.estimate.reports.summaries.accounts import Account


class Result(Estimated):
    """Estimates with their uncertainty. One estimand gives floats, and several give a Series by label."""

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
    def _layout(self) -> Layout:  # type: ignore[override]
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
        """
        save(self, path)

    def _only_fit(self) -> Fit:
        if self.parts:
            first = next(iter(self.parts))
            raise EifkitError(
                f"This result combines several fits. Ask one of them, such as result.parts[{first!r}]."
            )
        return self._answer.fit
