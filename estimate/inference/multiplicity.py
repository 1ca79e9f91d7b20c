"""P-values that agree with a result's intervals, and their adjustment for many tests."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, stdtr

from eifkit.errors import EifkitError
from eifkit.estimate.inference.scales import distances
from eifkit.estimate.inference.uncertainty import Inference


def p_values(inference: Inference, null: float | None) -> np.ndarray:
    """Two-sided, for the hypothesis that each estimand equals `null`, or else its own value of no effect."""
    if inference.is_posterior:
        raise EifkitError('A posterior has no p-values. Use its intervals, or method="one-step".')
    nulls = inference.nulls if null is None else np.full(len(inference.values), null)
    gaps = distances(inference.scales, inference.values, inference.std_errors, nulls)
    # The original sample counts as one more resample, so that a p-value is never zero.
    if inference.pivots is not None:
        return (1 + (inference.pivots >= gaps).sum(axis=0)) / (1 + len(inference.pivots))
    if inference.draws is not None:
        beyond = np.minimum((inference.draws <= nulls).sum(axis=0), (inference.draws >= nulls).sum(axis=0))
        return np.minimum(1.0, 2 * (1 + beyond) / (1 + len(inference.draws)))
    return 2 * (ndtr(-gaps) if inference.degrees is None else stdtr(inference.degrees, -gaps))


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
