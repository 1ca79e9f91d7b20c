"""The corrected posterior: the one-step estimator at each draw of the models and of the rows' weights."""

from eifkit.estimate.methods.method import Method
from eifkit.estimate.methods.one_step import one_step

POSTERIOR = Method(
    "posterior",
    one_step,
    options=("stabilise", "clip", "kernel", "form"),
    variances=(),
    is_debiased=True,
    debiases_inner_means=True,
    keeps_draws=True,
    needs_draws=True,
)
