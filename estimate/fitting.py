"""`fit` and `plan`: from estimands and a data frame to estimates."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd

from eifkit.derive.core.smoothing import Kernel, as_kernel
from eifkit.errors import EifkitWarning
from eifkit.estimate.data.frames import read_frames
from eifkit.estimate.data.jobs import Job
from eifkit.estimate.data.missing import with_gaps_mended
from eifkit.estimate.methods.options import Options
from eifkit.estimate.nuisances.listing import nuisance_table
from eifkit.estimate.reports.results import Result
from eifkit.estimate.scheduling import Schedule
from eifkit.estimate.scores.plans import Analysis


def fit(
    estimand: Any,
    frame: Any,
    models: Any = None,
    method: str = "one-step",
    folds: Any = None,
    seed: int = 0,
    *,
    form: str = "density",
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
) -> Result:
    """Estimate one estimand, or a mapping of them by label, from a data frame.

    Args:
        frame: A pandas or polars frame, or a list of imputed ones to pool by Rubin's rules.
        models: One model for every nuisance, or a mapping whose keys are variables, their names,
            nuisances, and `...` for all the others. The default is `GLM()`.
        method: "one-step", "plug-in", "weighting", "tmle", "posterior", "least-squares", or for quantiles
            "inverse-cdf".
        folds: The number of folds for cross-fitting, or each row's fold; 1 turns it off. The default
            is 5 for "one-step", "tmle" and "inverse-cdf", and 1 otherwise, with the sandwich, or with
            stabilise="regression".
        seed: Decides the folds, the samplers, the resamples and any sampled integrals.
        form: "density" integrates nested means against fitted laws. "regression" fits them directly,
            and takes density ratios from classifiers.
        variance: "eif", "sandwich", "bootstrap" (percentile) or "bootstrap-t" (symmetric). The default
            is "eif" for "one-step", "tmle" and "inverse-cdf", the sandwich for "least-squares", and none
            for "plug-in" and "weighting".
        resamples: The number of bootstrap resamples, 1,000 by default.
        relearn: Learn the mediators' graph again in each resample.
        through: For "weighting", the means to replace by weights, or the variables that they average over.
        stabilise: "hajek" or "logit-shift" make each weight average one. "regression" moves the weights
            into the regressions.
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
            or resamples. It does not change the result.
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
        kernel=as_kernel(kernel),
        thresholds=thresholds,
        weights=weights,
        cluster=cluster,
        points=points,
        seed=seed,
    )
    result = Schedule.of(missing, by, repeats).fit(estimand, frame, models, options, folds, executor)
    for caution in dict.fromkeys(result._analysis.cautions):
        warnings.warn(caution, EifkitWarning, stacklevel=2)
    return result


def plan(
    estimand: Any,
    frame: Any,
    models: Any = None,
    method: str = "one-step",
    *,
    form: str = "density",
    through: Any = None,
    kernel: Kernel | str | None = None,
    missing: str | Sequence[str] = "error",
) -> pd.DataFrame:
    """The nuisances that `fit` would need and the model that each would get. Nothing is fitted.

    The column "key" holds what `models` takes to give one nuisance a model of its own.
    """
    options = Options(method=method, form=form, through=through, kernel=as_kernel(kernel))
    schedule = Schedule.of(missing)
    job = with_gaps_mended(
        schedule.kept_rows(Job(estimand, read_frames(frame)[0], models, options)), schedule.policies
    )
    with jax.enable_x64(True):
        return nuisance_table(Analysis(job.estimand, job.frame, job.models, job.options))
