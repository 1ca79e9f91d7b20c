"""From fitted nuisances to estimates, and from those to their uncertainty."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.findings import caution, note
from eifkit.estimate.inference.attainable import rounding_error, scale_of
from eifkit.estimate.inference.extensions import Replanner
from eifkit.estimate.inference.resampling import batched_refit, bootstrap, posterior
from eifkit.estimate.inference.scales import Scale, distances
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.methods.one_step import without_large_scores
from eifkit.estimate.methods.options import Options
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.precision import double_precision
from eifkit.estimate.scores.combination import Estimates
from eifkit.estimate.scores.training import Trained


def check_folds(options: Options, folds: np.ndarray) -> None:
    if not folds.any():
        return
    if options.variance == "sandwich":
        raise EifkitError("The sandwich fits its models on all the rows. Use folds=1.")
    if not options.recipe.cross_fits:
        raise EifkitError(f'method="{options.method}" fits its models on all the rows. Use folds=1.')
    if options.needs_stacked_sandwich:
        raise EifkitError("The sandwich, which studentises this method, needs folds=1.")


def point_estimates(plan: Plan, trained: Trained, with_influence: bool = True) -> Estimates:
    """The estimates, with the influence that is valid for the method and the variance."""
    options, nuisances = plan.options, trained.points
    if _is_posterior(plan, trained):
        return plan.estimate(nuisances, influence=False)
    if options.trim is not None:
        estimates, count = plan.estimate(nuisances), len(plan.estimands)
        return without_large_scores(estimates, options.trim, nuisances.weights[0], count)
    if options.needs_stacked_sandwich:
        from eifkit.estimate.inference.sandwich import sandwich_influence

        estimates = plan.estimate(nuisances, influence=False)
        with double_precision():
            return replace(estimates, influence=sandwich_influence(plan, nuisances, trained.originals[0]))
    return plan.estimate(nuisances, influence=with_influence)


def infer(
    plan: Plan,
    trained: Trained,
    estimates: Estimates,
    rng: np.random.Generator,
    replanner: Replanner | None = None,
    executor: Any = None,
) -> Inference:
    scales = tuple(scale_of(plan, label) for label in plan.estimands)
    if _is_posterior(plan, trained):
        inference = _from_posterior(plan, trained, rng)
    else:
        inference = _from_sampling(plan, trained, estimates, scales, rng, replanner, executor)
    return of_estimands(plan, inference, scales)


def of_estimands(plan: Plan, inference: Inference, scales: tuple[Scale, ...]) -> Inference:
    """From the inference of all a plan's formulas, that of its estimands on their scales."""
    inference = replace(inference.of_first(len(scales)), scales=scales)
    return _without_rounding(inference, np.array([rounding_error(plan, label) for label in plan.estimands]))


def _without_rounding(inference: Inference, rounding: np.ndarray) -> Inference:
    """An estimand that the models fix has no error. A test of one rounding error against another means nothing."""
    is_fixed = inference.std_errors < rounding
    if inference.covariance is None or not is_fixed.any():
        return inference
    values = np.where(is_fixed & (np.abs(inference.values) < rounding), 0.0, inference.values)
    return replace(
        inference,
        values=values,
        covariance=inference.covariance * np.outer(~is_fixed, ~is_fixed),
        draws=None if inference.draws is None else np.where(is_fixed, values, inference.draws),
        pivots=None if inference.pivots is None else np.where(is_fixed, 0.0, inference.pivots),
    )


def _from_sampling(
    plan: Plan,
    trained: Trained,
    estimates: Estimates,
    scales: tuple[Scale, ...],
    rng: np.random.Generator,
    replanner: Replanner | None,
    executor: Any,
) -> Inference:
    sample, variance = plan.sample, plan.options.interval
    values, influence = estimates.values[:, 0], estimates.influence
    plain = Inference(variance, values, findings=estimates.findings, scales=scales)
    if variance is None:
        return plain
    if plan.options.is_bootstrap:
        return _from_bootstrap(plan, trained, replace(plain, influence=influence), rng, replanner, executor)
    assert influence is not None
    covariance, degrees = sample.covariance(influence), sample.degrees(len(values))
    return replace(plain, covariance=covariance, influence=influence, degrees=degrees)


def _is_posterior(plan: Plan, trained: Trained) -> bool:
    return plan.options.recipe.needs_draws or trained.has_draws


def _from_posterior(plan: Plan, trained: Trained, rng: np.random.Generator) -> Inference:
    laws, findings, is_split = trained.originals[0], [], trained.used.folds.any()
    if plan.options.variance or (is_split and not plan.options.recipe.is_debiased):
        raise EifkitError(
            "A posterior gives its own intervals, from all the rows. Drop variance= and folds=."
        )
    if fixed := [task.prepared.description for task, law in laws.items() if not law.draws]:
        if len(fixed) == len(laws):
            raise EifkitError(
                f'method="{plan.options.method}" needs posterior draws, and every model is a point estimate. '
                'Give one inference="laplace", "svi" or "nuts", or use BART() itself, since a stack keeps no draws.'
            )
        findings.append(note(f"Held at a point estimate in every draw: {'; '.join(fixed)}."))
    if is_split:
        findings.append(
            note("The correction is cross-fitted. The plain draws are from a fit to all the rows.")
        )
    elif plan.options.has_flexible_draws:
        text = (
            "A flexible model fits its own rows too closely, so this credible interval may be too narrow or off "
            'centre. Use method="posterior" with folds=5.'
        )
        findings.append(caution(text))
    plain, draws, said = posterior(plan, trained, rng)
    kind = "corrected posterior" if plan.options.recipe.is_debiased else "plain posterior"
    covariance = np.atleast_2d(np.cov(draws.T))
    return Inference(kind, draws.mean(axis=0), covariance, None, draws, plain, findings=(*findings, *said))


def _from_bootstrap(
    plan: Plan,
    trained: Trained,
    original: Inference,
    rng: np.random.Generator,
    replanner: Replanner | None,
    executor: Any,
) -> Inference:
    studentised = plan.options.variance == "bootstrap-t"
    refit = partial(_refit, plan, trained.used.folds, replanner, studentised)
    refit_all = None
    if not studentised and replanner is None:
        refit_all = batched_refit(plan, trained.used.folds, original.values)
    results, records, findings = bootstrap(plan, refit, refit_all, rng, executor)
    if replanner:
        findings += replanner.findings(records)
    draws, values, influence = results[:, 0], original.values, original.influence
    inference = replace(original, draws=draws, findings=(*original.findings, *findings))
    if not studentised:
        # Under a model that refuses the EIF's variance, the EIF is not the estimate's influence.
        influence = influence if plan.allows("eif") else None
        return replace(inference, covariance=np.atleast_2d(np.cov(draws.T)), influence=influence)
    assert influence is not None
    # Where a graph is learned again, an effect can be zero by structure in one sample and not in another. The
    # spread of the draws then stands in for the standard error that it lacks.
    spread, covariance = draws.std(axis=0), plan.sample.covariance(influence)
    errors = np.where(results[:, 1] < 1e-8 * spread, spread, results[:, 1])
    covariance += np.diag(np.where(np.diag(covariance) < (1e-8 * spread) ** 2, spread**2, 0.0))
    pivots = distances(original.scales, draws, errors, values)
    # A resample's estimate may lie inside a scale's domain though the original does not.
    pivots = np.where(np.isinf(pivots), distances((), draws, errors, values), pivots)
    return replace(inference, covariance=covariance, pivots=pivots)


def _refit(
    plan: Plan,
    folds: np.ndarray,
    replanner: Replanner | None,
    studentised: bool,
    counts: np.ndarray,
    record: list[Any],
) -> np.ndarray:
    """One resample's estimates, and under them their standard errors if they have any."""
    sample = plan.sample
    if replanner:
        plan = replanner(counts[sample.units], record)
    trained = plan.train(folds, sample.weights * counts[sample.units])
    again = point_estimates(plan, trained, with_influence=studentised)
    if again.influence is None:
        return again.values.T
    return np.stack([again.values[:, 0], np.sqrt(np.diag(sample.covariance(again.influence, counts)))])
