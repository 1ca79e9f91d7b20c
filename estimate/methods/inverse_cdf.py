"""Quantiles from lines between the one-step estimates of the CDF at some thresholds."""

from dataclasses import replace

from eifkit.estimate.methods.one_step import ONE_STEP

INVERSE_CDF = replace(
    ONE_STEP, name="inverse-cdf", options=("stabilise", "clip", "kernel", "riesz", "form"), on_thresholds=True
)
