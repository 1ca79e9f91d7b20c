"""`fit` and `plan`: from estimands and a data frame to estimates."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.core.smoothing import Kernel, as_kernel
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.checks.all_checks import run_checks
from eifkit.estimate.checks.assumptions import against_ordinary
from eifkit.estimate.checks.misfit import checked_labels, is_checked, refitted_rows
from eifkit.estimate.data.folds import split_rows
from eifkit.estimate.data.frames import is_partitioned, read_frames
from eifkit.estimate.findings import Finding, already_raised, cautions_last
from eifkit.estimate.inference.conditioning import measure_conditioning
from eifkit.estimate.inference.extensions import Extension
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.variances import check_folds, infer, point_estimates
from eifkit.estimate.inference.weights import measure_weights
from eifkit.estimate.mediators.extension import ManyMediators
from eifkit.estimate.methods.options import Options
from eifkit.estimate.parallel.notices import heard_warnings, held_warnings
from eifkit.estimate.planning.blocks import as_matched_sets, clustered_by_blocks
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.listing import nuisance_table
from eifkit.estimate.planning.missing import with_gaps_mended
from eifkit.estimate.planning.planner import make_plan
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.planning.staged import Staged, check_alone
from eifkit.estimate.planning.workload import check_work
from eifkit.estimate.precision import double_precision
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.results import Result
from eifkit.estimate.scheduling import Schedule

#: Each gives the extension that some estimands call for, or None.
EXTENSIONS = (ManyMediators.of,)


def answer_job(extension: Extension, job: Job, executor: Any = None) -> Answer:
    """One fit, with what its checks find."""
    check_work(job)
    with double_precision(job.needs_jax), heard_warnings() as heard:
        fitted, findings = fit_once(extension, job, executor)
        fitted = replace(fitted, companion=_companion(extension, job, fitted))
        findings += run_checks(fitted)
        findings += against_ordinary(fitted, job, lambda other: fit_once(extension, other, executor)[0])
    return Answer.of(fitted, job.is_scalar, cautions_last([*findings, *already_raised(heard)]))


def fit_once(extension: Extension, job: Job, executor: Any = None) -> tuple[Fit, list[Finding]]:
    """The stages of a fit. Each returns a value that no later stage changes.

    The executor takes its resamples if it has any, and otherwise its folds. So the data travel once.
    """
    job, plan = _planned(job, extension)
    options = job.options
    splitting, drawing = np.random.default_rng(options.seed).spawn(2)
    plan.check_use(options.interval)
    replanner = extension.replanner(job, plan) if options.relearn else None
    folds, of_folds = split_rows(plan.sample, job.folds, plan.strata, plan.factors, splitting)
    check_folds(options, folds)
    trained = plan.train(folds, plan.sample.weights, None if options.is_bootstrap else executor)
    conditioning = measure_conditioning(plan, trained.points)
    estimates = point_estimates(plan, trained)
    inference = infer(plan, trained, estimates, drawing, replanner, executor)
    inference = extension.widened(plan, inference, estimates.means, drawing)
    weights = measure_weights(plan, trained.points)
    emptied = replace(job, frame=job.frame.iloc[:0][list(plan.table.columns)].copy())
    fitted = Fit(plan, extension, trained, estimates, inference, weights, conditioning, emptied)
    return fitted, [*plan.findings, *of_folds, *inference.findings]


def _planned(job: Job, extension: Extension) -> tuple[Job, Plan]:
    """The plan, made again if it shows a blocked design that needs other clusters or folds."""
    plan = make_plan(job, extension)
    for adapt in (clustered_by_blocks, as_matched_sets):
        if (adapted := adapt(job, plan)) is not None:
            job, plan = adapted, make_plan(adapted, extension)
    return job, plan


def _companion(extension: Extension, job: Job, fitted: Fit) -> Fit | None:
    """The one-step fit of some rows, if an interval rests on parametric models that nothing debiases."""
    plan, options = fitted.plan, job.options
    if options.recipe.is_debiased or not is_checked(fitted):
        return None
    kernel = options.kernel and replace(options.kernel, residual="own")
    default = Options(kernel=kernel, weights=options.weights, cluster=options.cluster, form=options.form)
    estimands = {label: job.estimands[label] for label in checked_labels(plan)}
    frame = job.frame.iloc[refitted_rows(plan)]
    smaller = replace(job, estimands=estimands, frame=frame, options=default, folds=1)
    # Its own warnings are about a fit that the user did not ask for.
    with suppress(EifkitError), held_warnings():
        return fit_once(extension, smaller)[0]
    return None


def fit(
    estimand: Any,
    frame: Any,
    models: Any = None,
    method: str = "one-step",
    folds: Any = None,
    seed: int = 0,
    *,
    form: str | None = None,
    variance: str | None = None,
    resamples: int | None = None,
    relearn: bool = False,
    through: Any = None,
    stabilise: str | None = None,
    clip: float | None = None,
    trim: float | None = None,
    kernel: Kernel | str | None = None,
    thresholds: int | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    missing: str | Sequence[str] = "error",
    by: str | Sequence[str] | None = None,
    repeats: int = 1,
    points: int = 1024,
    executor: Any = None,
    riesz: Any = None,
    sample: int | None = None,
) -> Result:
    """Estimate one estimand, or a mapping of them by label, from a data frame.

    Args:
        estimand: One estimand, or a list or mapping of them.
        frame: A pandas or polars frame, or a list of imputed ones to pool by Rubin's rules. Or a Dask
            DataFrame, which is read a partition at a time.
        models: One model for every nuisance, or a mapping whose keys are variables, their names,
            nuisances, and `...` for all the others. The default is `GLM()`, and "auto" is `Auto()`.
        method: "one-step", "plug-in", "weighting", "tmle", "posterior", "least-squares", or for quantiles
            "inverse-cdf".
        folds: The number of folds for cross-fitting, or each row's fold; 1 turns it off. The default
            is 5 for "one-step", "tmle" and "inverse-cdf", and for "posterior" with a flexible sampled
            model. It is 1 otherwise, with the sandwich, or with stabilise="regression".
        seed: Decides the folds, the samplers, the resamples and any sampled integrals.
        form: "density" integrates nested means against fitted laws. "regression" fits them directly,
            and takes density ratios from classifiers. The default is "regression" with "auto" or BART, and
            else "density".
        variance: "eif", "sandwich", "bootstrap" (percentile) or "bootstrap-t" (symmetric). The default
            is "eif" for "one-step", "tmle" and "inverse-cdf", the sandwich for "least-squares", and none
            for "plug-in" and "weighting".
        resamples: The number of bootstrap resamples, 1,000 by default.
        relearn: Learn the mediators' graph again in each resample.
        through: For "weighting", the means to replace by weights, or the variables that they average over.
        stabilise: "hajek" or "logit-shift" make each weight average one. "capped" first bounds the largest, and
            is the default with "auto", unless this is "none". "regression" moves the weights into the regressions.
        clip: The least probability or density of a treatment that a weight divides by.
        trim: The largest score, in absolute value, that is not set to zero. This biases the estimate.
        kernel: A `Kernel`, or its shape, for a continuous treatment.
        thresholds: The size of the grid on which a quantile's nested means are regressed, 40 by default.
        weights: A column of sampling weights, whose scale does not matter.
        cluster: A column that groups the rows into independent clusters.
        missing: "error", or any of "complete-cases", "indicators" (for baseline covariates) and "at-random"
            (for the outcome).
        by: One or more baseline columns. Each subgroup is fitted on its own rows.
        repeats: The number of splits into folds whose estimates are averaged.
        points: The budget of integration points for each row.
        executor: A pool of processes or a Dask `Client`, for the folds, repeats, subgroups, imputed frames
            or resamples. For a Dask DataFrame, the `Client` that computes it. It does not change the result.
        riesz: A model of a binary response, or "auto", with which each weight is learned directly, and not
            made from propensities and densities.
        sample: For a Dask DataFrame, the number of rows that the models are fitted to, 100,000 by default.
            All the rows are scored.

    Returns:
        A result, with `estimate`, `conf_int()`, `summary()`, `diagnostics()`, `plot()` and `report()`.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> result = ek.fit(ek.catalog.ate("a", "y", "x"), frame)
    >>> lower, upper = result.conf_int()
    >>> lower < 2 < upper
    True
    """
    options = Options(
        method=method,
        form=form,
        variance=variance,
        resamples=resamples,
        relearn=relearn,
        through=through,
        stabilise=stabilise,
        clip=clip,
        trim=trim,
        riesz=riesz,
        kernel=as_kernel(kernel),
        thresholds=thresholds,
        weights=weights,
        cluster=cluster,
        sample=sample,
        points=points,
        seed=seed,
    )
    check_alone(estimand)
    schedule_of = partial(Schedule.of, missing=missing, by=by, repeats=repeats)
    if is_partitioned(frame):
        result = _fit_partitioned(estimand, frame, models, options, schedule_of, folds, executor)
    else:
        if sample is not None:
            raise EifkitError(
                "sample= is for a Dask DataFrame. The models of any other learn from all its rows."
            )
        frames = read_frames(frame)
        job_of = partial(Job.of, frame=frames[0], models=models, options=options)
        job, as_result = (
            estimand.staged(job_of, by) if isinstance(estimand, Staged) else (job_of(estimand), Result)
        )
        extension = _extension_for(job)
        result = as_result(
            schedule_of(extension).run(partial(answer_job, extension), job, frames, folds, executor)
        )
    for finding in result._record.findings:
        if finding.is_caution and not finding.is_raised:
            warnings.warn(finding.text, EifkitWarning, stacklevel=2)
    return result


def _fit_partitioned(
    estimand: Any, frame: Any, models: Any, options: Options, schedule_of: Any, folds: Any, executor: Any
) -> Result:
    from eifkit.estimate.partitions.analysis import fit_partitions, job_without_rows

    job = job_without_rows(estimand, frame, models, options)
    extension = _extension_for(job)
    return fit_partitions(extension, job, schedule_of(extension), frame, folds, executor)


def plan(
    estimand: Any,
    frame: Any,
    models: Any = None,
    method: str = "one-step",
    *,
    form: str | None = None,
    through: Any = None,
    kernel: Kernel | str | None = None,
    missing: str | Sequence[str] = "error",
    riesz: Any = None,
) -> pd.DataFrame:
    """The nuisances that `fit` would need and the model that each would get. Nothing is fitted.

    The column "key" holds what `models` takes to give one nuisance a model of its own.

    Args:
        estimand, frame, models, method, form, through, kernel, missing, riesz: As in `fit`.

    Returns:
        A frame with a row for each nuisance.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> ek.plan(ek.catalog.ate("a", "y", "x"), frame)["nuisance"].tolist()
    ['E[y | a, x]', 'p(a | x)']
    """
    options = Options(method=method, form=form, through=through, kernel=as_kernel(kernel), riesz=riesz)
    check_alone(estimand)
    job_of = partial(Job.of, frame=read_frames(frame)[0], models=models, options=options)
    job = estimand.staged(job_of, None)[0] if isinstance(estimand, Staged) else job_of(estimand)
    extension = _extension_for(job)
    schedule = Schedule.of(extension, missing)
    job = with_gaps_mended(schedule.kept_rows(job), schedule.policies, extension)
    with double_precision(job.needs_jax):
        return nuisance_table(make_plan(job, extension))


def _extension_for(job: Job) -> Extension:
    claims = (claim(job.estimands.values()) for claim in EXTENSIONS)
    return next(filter(None, claims), Extension())
