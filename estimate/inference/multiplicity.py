"""P-values that agree with a result's intervals, and their adjustment for many tests."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, stdtr

from eifkit.errors import EifkitError
from eifkit.estimate.inference.uncertainty import Inference


def p_values(inference: Inference, null: float) -> np.ndarray:
    """Two-sided, for the hypothesis that each estimand equals `null`."""
    if inference.kind and "posterior" in inference.kind:
        raise EifkitError('A posterior has no p-values. Use its intervals, or method="one-step".')
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = np.where(
            inference.values == null, 0.0, np.abs(inference.values - null) / inference.std_errors
        )
    # The original sample counts as one more resample, so that a p-value is never zero.
    if inference.pivots is not None:
        return (1 + (inference.pivots >= distances).sum(axis=0)) / (1 + len(inference.pivots))
    if inference.draws is not None:
        beyond = np.minimum((inference.draws <= null).sum(axis=0), (inference.draws >= null).sum(axis=0))
        return np.minimum(1.0, 2 * (1 + beyond) / (1 + len(inference.draws)))
    return 2 * (ndtr(-distances) if inference.degrees is None else stdtr(inference.degrees, -distances))


def adjusted(values: np.ndarray, method: str | None) -> np.ndarray:
    if method is None:
        return values
    if method == "benjamini-hochberg":
        from scipy.stats import false_discovery_control

        return false_discovery_control(values)
    if method != "holm":
        raise EifkitError(f'adjust must be "holm", "benjamini-hochberg" or None, not {method!r}.')
    order, result = np.argsort(values), np.empty(len(values))
    result[order] = np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1))
    return np.minimum(result, 1.0)
