"""`fit` and `plan`: from estimands and a data frame to estimates."""

from __future__ import annotations

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from eifkit.derive.smoothing import Kernel, as_kernel
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.analysis import Analysis
from eifkit.estimate.folds import assign_folds
from eifkit.estimate.inferring import Run
from eifkit.estimate.mediator_inference import Relearning
from eifkit.estimate.nuisances import nuisance_table
from eifkit.estimate.options import Options
from eifkit.estimate.results import Result


def fit(
    estimand: Any,
    frame: pd.DataFrame,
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
    points: int = 1024,
) -> Result:
    """Estimate one estimand, or a mapping of them by label, from a data frame.

    Args:
        models: One model for every nuisance, or a mapping whose keys are variables, their names,
            nuisances, and `...` for all the others. The default is `GLM()`.
        method: "one-step", "plug-in", "weighting", "tmle", "posterior", "least-squares", or for quantiles
            "inverse-cdf".
        folds: The number of folds for cross-fitting, or each row's fold; 1 turns it off. The default
            is 5 for "one-step" and "tmle", and 1 otherwise or with the sandwich.
        seed: Decides the folds, the samplers, the resamples and any sampled integrals.
        form: "density" integrates nested means against fitted laws. "regression" fits them directly,
            and takes density ratios from classifiers.
        variance: "eif", "sandwich", "bootstrap" (percentile) or "bootstrap-t" (symmetric). The default
            is "eif" for "one-step" and "tmle", and none for "plug-in" and "weighting".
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
        points: The budget of integration points for each row.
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
    with jax.enable_x64(True):
        analysis = Analysis(estimand, frame, models, options)
        splitting, drawing = np.random.default_rng(seed).spawn(2)
        folds = options.default_folds if folds is None else folds
        assignment = assign_folds(analysis.table, folds, analysis.strata, splitting)
        if assignment.any() and (method in ("posterior", "least-squares") or variance == "sandwich"):
            what = "The sandwich" if variance == "sandwich" else f'method="{method}"'
            raise EifkitError(f"{what} fits its models on all the rows. Use folds=1.")
        run = Run(analysis, assignment)
        result = Result(run, run.infer(drawing, Relearning(run, frame, models) if relearn else None))
    for caution in dict.fromkeys(analysis.cautions):
        warnings.warn(caution, EifkitWarning, stacklevel=2)
    return result


def plan(
    estimand: Any,
    frame: pd.DataFrame,
    models: Any = None,
    method: str = "one-step",
    *,
    form: str = "density",
    through: Any = None,
    kernel: Kernel | str | None = None,
) -> pd.DataFrame:
    """The nuisances that `fit` would need and the model that each would get. Nothing is fitted.

    The column "key" holds what `models` takes to give one nuisance a model of its own.
    """
    options = Options(method=method, form=form, through=through, kernel=as_kernel(kernel))
    with jax.enable_x64(True):
        return nuisance_table(Analysis(estimand, frame, models, options))
