"""Fit an analysis, and find the uncertainty of its estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from eifkit.errors import EifkitError
from eifkit.estimate.inference import weight_checks
from eifkit.estimate.inference.conditioning import check_conditioning
from eifkit.estimate.inference.resampling import bootstrap, posterior
from eifkit.estimate.inference.sandwich import sandwich_influence
from eifkit.estimate.mediators.mediator_inference import Relearning, with_sampling_error, without_large_scores
from eifkit.estimate.methods.options import DEBIASED
from eifkit.estimate.methods.tmle import Targeted
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.scores.components import Estimates
from eifkit.estimate.scores.crossfit import CrossFit, cross_fit, training_rows
from eifkit.estimate.scores.plans import Analysis
from eifkit.models import Learner


@dataclass(frozen=True)
class Inference:
    """Estimates and what their intervals are made from. `kind` is None when there is no valid interval."""

    kind: str | None
    values: np.ndarray
    covariance: np.ndarray | None = None
    influence: np.ndarray | None = None
    draws: np.ndarray | None = None
    plain_draws: np.ndarray | None = None
    #: Each resample's |estimate - original| / standard error.
    pivots: np.ndarray | None = None
    #: Each estimate's degrees of freedom, if its interval is Student's and not the normal one.
    degrees: np.ndarray | None = None

    @property
    def std_errors(self) -> np.ndarray:
        return (
            np.full(len(self.values), np.nan)
            if self.covariance is None
            else np.sqrt(np.diag(self.covariance))
        )

    def interval(self, level: float, simultaneous: bool = False) -> np.ndarray:
        """The lower and the upper limits, as two rows."""
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
            raise EifkitError(f"The level must lie between 0 and 1, such as 0.95; got {level!r}.")
        if simultaneous and self.covariance is not None and len(self.values) > 1:
            critical = np.quantile(self._deviations().max(axis=1), level)
        elif self.pivots is not None:
            critical = np.quantile(self.pivots, level, axis=0)
        elif self.draws is not None:
            return np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        else:
            critical = ndtri((1 + level) / 2)
        if self.degrees is not None:
            critical = -stdtrit(self.degrees, ndtr(-critical))
        return self.values + np.array([[-1], [1]]) * critical * self.std_errors

    def _deviations(self) -> np.ndarray:
        """Draws of each estimate's error in standard errors, whose largest sets a simultaneous band."""
        scale = np.where(self.std_errors > 0, self.std_errors, np.inf)
        if self.pivots is not None:
            return self.pivots
        if self.draws is not None:
            return np.abs(self.draws - self.values) / scale
        spectrum, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        normal = np.random.default_rng(0).standard_normal((20_000, len(scale)))
        return np.abs(normal * np.sqrt(np.maximum(spectrum, 0)) @ axes.T)


class Run:
    """An analysis, fitted on given folds."""

    def __init__(self, analysis: Analysis, folds: np.ndarray, executor: Any = None) -> None:
        self.analysis, self.folds = analysis, folds
        #: `fitted` holds the laws as they were fitted, before any posterior was collapsed to a point.
        self.fits, self.fitted = self._fit(analysis.table.weights, executor)
        self.is_posterior = analysis.method == "posterior" or any(
            law.draws for law in self.fits.laws[0].values()
        )
        #: The fits as point estimates, which diagnostics use.
        self.point_fits = self.fits
        if self.is_posterior:
            points = [
                Laws({t: law.collapse() if law.draws else law for t, law in laws.items()})
                for laws in self.fitted
            ]
            self.point_fits = replace(self.fits, laws=points)
        self.conditioning = check_conditioning(analysis, self.point_fits)

    def infer(
        self, rng: np.random.Generator, relearning: Relearning | None = None, executor: Any = None
    ) -> Inference:
        analysis = self.analysis
        estimates = None if self.is_posterior else self._estimate(self.fits, self.fitted)
        inference = (
            self._posterior(rng)
            if estimates is None
            else self._sampling(estimates, rng, relearning, executor)
        )
        if analysis.context.sampled:
            means = (estimates or analysis.estimate(self.point_fits, influence=False)).means
            inference = with_sampling_error(analysis, inference, means, rng)
        if relearning:
            analysis.notes.append(str(relearning))
        elif inference.kind and any(study.graph._search for study in analysis.context.mediation):
            analysis.notes.append(
                "Intervals are conditional on the learned graph. A bootstrap with relearn=True varies it too."
            )
        self.weights = weight_checks.weights_of(analysis)
        self.weight_table = weight_checks.weight_table(analysis, self.point_fits, self.weights)
        analysis.cautions += weight_checks.cautions(self.weights, self.weight_table)
        size = min([analysis.table.size, *self.weight_table["effective_rows"]])
        for family in analysis.families.values() if inference.kind else ():
            analysis.cautions += family.tail_cautions(size)
        if analysis.options.clip is not None:
            count = self.weight_table.attrs["clipped"]
            analysis.notes.append(
                f"Propensities below {analysis.options.clip:g} were raised to it in {count:,} rows."
            )
        return inference

    def _fit(self, weights: np.ndarray, executor: Any = None) -> tuple[CrossFit, list[Laws]]:
        analysis, options = self.analysis, self.analysis.options
        for fold in range(self.folds.max() + 1):
            where = f" outside fold {fold + 1}" if self.folds.any() else " of the resample"
            analysis.binding.check_arms(weights * training_rows(self.folds, fold), False, where)
        keep_draws = analysis.method in ("posterior", "plug-in")
        return cross_fit(
            analysis.binding, self.folds, weights, options.seed, options.points, keep_draws, executor
        )

    def _estimate(self, fits: CrossFit, fitted: list[Laws], with_influence: bool = True) -> Estimates:
        """The estimates, with the influence that is valid for the method and the variance."""
        variance, trim = self.analysis.options.variance, self.analysis.options.trim
        if self.analysis.method == "least-squares":
            return self.analysis.estimate(fits, influence=with_influence)
        if trim is not None:
            return without_large_scores(self.analysis.estimate(fits), trim, fits.weights[0])
        estimates = self.analysis.estimate(fits, influence=with_influence and variance != "sandwich")
        if variance == "sandwich" or (variance == "bootstrap-t" and estimates.influence is None):
            if self.folds.any():
                raise EifkitError("The sandwich, which studentises this method, needs folds=1.")
            return replace(estimates, influence=sandwich_influence(self.analysis, fits, fitted[0]))
        return estimates

    def _posterior(self, rng: np.random.Generator) -> Inference:
        analysis, laws = self.analysis, self.fits.laws[0]
        if analysis.options.variance or self.folds.any():
            raise EifkitError(
                "A posterior gives its own intervals, from all the rows. Drop variance= and folds=."
            )
        if fixed := [task.prepared.description for task, law in laws.items() if not law.draws]:
            if len(fixed) == len(laws):
                raise EifkitError(
                    'method="posterior" needs posterior draws, and every model is a point estimate. '
                    'Give one inference="laplace", "svi" or "nuts".'
                )
            analysis.notes.append(f"Held at a point estimate in every draw: {'; '.join(fixed)}.")
        plain, draws = posterior(analysis, self.fits, rng)
        kind = "plain posterior" if analysis.method == "plug-in" else "corrected posterior"
        return Inference(
            kind, draws.mean(axis=0), np.atleast_2d(np.cov(draws.T)), draws=draws, plain_draws=plain
        )

    def _sampling(
        self, estimates: Estimates, rng: np.random.Generator, relearning: Relearning | None, executor: Any
    ) -> Inference:
        table, variance = self.analysis.table, self.analysis.options.interval
        values, influence = estimates.values[:, 0], estimates.influence
        self._note_caveats(estimates)
        if variance is None:
            return Inference(None, values)
        if variance in ("eif", "sandwich"):
            assert influence is not None
            degrees = table.degrees(len(values))
            return Inference(variance, values, table.covariance(influence), influence, degrees=degrees)
        studentised = variance == "bootstrap-t"
        refit = partial(self._refit, relearning, studentised)
        results, graphs = bootstrap(self.analysis, refit, rng, executor)
        if relearning:
            relearning.graphs = graphs
        draws = results[:, 0]
        if not studentised:
            # Under a model that refuses the EIF's variance, the EIF is not the estimate's influence.
            influence = influence if self.analysis.binding.allows(self.analysis.method, "eif") else None
            return Inference(variance, values, np.atleast_2d(np.cov(draws.T)), influence, draws)
        assert influence is not None
        with np.errstate(divide="ignore", invalid="ignore"):
            pivots = np.where(draws == values, 0.0, np.abs(draws - values) / results[:, 1])
        return Inference(variance, values, table.covariance(influence), influence, draws, pivots=pivots)

    def _refit(
        self, relearning: Relearning | None, studentised: bool, counts: np.ndarray, graphs: list[Any]
    ) -> np.ndarray:
        table = self.analysis.table
        run = relearning(counts[table.units], graphs) if relearning else self
        again = run._estimate(*run._fit(table.weights * counts[table.units]), with_influence=studentised)
        if again.influence is None:
            return again.values.T
        return np.stack([again.values[:, 0], np.sqrt(np.diag(table.covariance(again.influence, counts)))])

    def _note_caveats(self, estimates: Estimates) -> None:
        analysis = self.analysis
        analysis.notes += estimates.notes
        analysis.cautions += estimates.cautions
        if any(law.draws for law in self.fitted[0].values()):
            analysis.notes.append("Sampled models are used at the posterior mean of their parameters.")
        if moved := sum(e.moved for _, e in analysis.components if isinstance(e, Targeted)):
            analysis.notes.append(
                f"Before targeting, {moved} predictions outside the outcome's range were moved into it."
            )
        has_learner = any(isinstance(task.model, Learner) for task in analysis.binding.tasks.values())
        if (
            has_learner
            and analysis.options.interval
            and not (self.folds.any() and analysis.method in DEBIASED)
        ):
            analysis.cautions.append(
                "With a flexible learner, an interval is valid only for a cross-fitted one-step or tmle estimate. "
                "This one may be too narrow or off centre."
            )
