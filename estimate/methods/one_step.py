"""The one-step estimator: the plug-in plus the mean of the estimated influence function."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from eifkit.estimate.findings import caution, note
from eifkit.estimate.methods.debiasing import OneStep
from eifkit.estimate.methods.method import VARIANCES, Method
from eifkit.estimate.methods.steady_weights import Capped, Rescaled, WeightedRegressions
from eifkit.estimate.scores.combination import Estimates
from eifkit.estimate.scores.components import Component, Estimator


def one_step(component: Component) -> Estimator:
    if component.stabilise is None:
        return OneStep(component)
    if component.stabilise == "regression":
        return WeightedRegressions(component)
    if component.stabilise == "capped":
        return Capped(component)
    return Rescaled(component, shift=component.stabilise == "logit-shift")


def without_large_scores(estimates: Estimates, limit: float, weights: np.ndarray, count: int) -> Estimates:
    """The first `count` estimates with their uncentred scores beyond a limit set to zero."""
    assert estimates.influence is not None
    scores = estimates.influence + estimates.values
    large = (np.abs(scores) > limit) & (weights > 0)
    large[count:] = False
    scores = np.where(large, 0.0, scores)
    values = np.average(scores, axis=1, weights=weights)[:, None]
    if most := large.sum(axis=1).max():
        said = caution(
            f"trim={limit:g} set the scores beyond it to zero, in up to {most:,} of {len(weights):,} rows for one "
            "estimand. That biases an estimate, and estimates that should add up no longer do. trim= is on the "
            "scale of the outcome: to bound propensities, use clip= in its place."
        )
    else:
        said = note(f"No score is beyond trim={limit:g}, so none was set to zero.")
    return replace(estimates, values=values, influence=scores - values, findings=(*estimates.findings, said))


ONE_STEP = Method(
    "one-step",
    one_step,
    options=("stabilise", "clip", "trim", "kernel", "riesz", "form"),
    variances=VARIANCES,
    default_variance="eif",
    folds=5,
    is_debiased=True,
    debiases_inner_means=True,
)
