"""Pool several estimates of one quantity by the generalised method of moments."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.stats import chi2

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.rendering import estimate_table
from eifkit.estimate.reports.results import Result


@dataclass(frozen=True)
class Pooled:
    """The pooled estimate, each part's weight, and a conservative `p_value` for the parts' agreement."""

    estimate: float
    std_error: float
    weights: pd.Series
    p_value: float
    _inference: Inference = field(compare=False)

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """The confidence interval."""
        lower, upper = self._inference.interval(level)[:, 0].tolist()
        return lower, upper

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row, with the columns estimate, std_error, lower and upper."""
        return estimate_table(self._inference, level).set_axis(["pooled"])

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.6g}".format)
        return f"GMM over {len(self.weights)} estimates, whose agreement has p = {self.p_value:.3g}\n{table}"


def pool(results: Result | Mapping[Hashable, Result]) -> Pooled:
    """The most precise weighted mean of estimates that have one target, such as those of `coarsen`'s pairs.

    `results` is one fit of several estimands, or a mapping of fits of one estimand each to the same rows.

    It gives `estimate`, `std_error`, `conf_int`, `to_frame`, `weights`, and a conservative `p_value` for the parts'
    agreement; below 0.01 it warns. It weights by the inverse covariance (Section 2.1 of Shi et al. omits the
    inverse). Coarsenings are almost collinear, so it adds 1/√n to the diagonal of their correlations, with n the
    number of rows or clusters. The standard error uses the covariance without that ridge. In a mapping, each fit
    keeps its own standard error, and their influence values give the correlations. If the fits have Student's
    intervals, so has the pooled estimate, with their fewest degrees of freedom.

    Args:
        results: What `fit` returned.

    Returns:
        The pooled estimate, with its standard error.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> both = ek.fit([ek.catalog.ate("a", "y", "x"), ek.catalog.att("a", "y", "x")], frame)
    >>> round(ek.controls.pool(both).estimate)
    2
    """
    fits, estimates, joint = _gather(results)
    units = fits[0]._answer.sample.units.max() + 1
    errors = np.sqrt(np.diag(joint))
    if not (errors > 0).all():
        raise EifkitError(f"The estimate {estimates.index[errors.argmin()]!r} has no variance, so no weight.")
    # Coarsenings overlap, so some contrasts between them have almost no variance. What is estimated of it is
    # noise of order 1 / n, which the optimal weights would chase. This ridge outweighs it, and still vanishes.
    ridged = joint / np.outer(errors, errors) + np.eye(len(errors)) / np.sqrt(units)
    weights = np.linalg.solve(ridged, 1 / errors) / errors
    weights /= weights.sum()
    estimate, variance = weights @ estimates.to_numpy(), weights @ joint @ weights
    residuals = (estimates.to_numpy() - estimate) / errors
    statistic = residuals @ np.linalg.solve(ridged, residuals)
    p_value = float(chi2.sf(statistic, len(errors) - 1)) if len(errors) > 1 else 1.0
    if p_value < 0.01:
        warnings.warn(
            f"The pooled estimates disagree (p = {p_value:.2g}), so they may not share a target. The confounder "
            "may have more levels, a control may be invalid, or a model may be wrong.",
            EifkitWarning,
            stacklevel=2,
        )
    fewest = min(np.min(fit.degrees_of_freedom) for fit in fits)
    degrees = np.array([fewest]) if np.isfinite(fewest) else None
    kinds = {scale for fit in fits for scale in fit._inference.scales}
    scales = tuple(kinds) if len(kinds) == 1 else ()
    inference = Inference("gmm", np.array([estimate]), np.array([[variance]]), degrees=degrees, scales=scales)
    named = pd.Series(weights, estimates.index, name="weight")
    return Pooled(float(estimate), float(np.sqrt(variance)), named, p_value, inference)


def _gather(results: Result | Mapping[Hashable, Result]) -> tuple[list[Result], pd.Series, np.ndarray]:
    """The fits, their estimates, and the covariance of those."""
    if isinstance(results, Result):
        return [results], results.to_frame()["estimate"], results.covariance.to_numpy()
    fits = list(results.values()) if isinstance(results, Mapping) else []
    if not fits or not all(isinstance(fit, Result) and fit._answer.is_scalar for fit in fits):
        raise EifkitError("pool takes one result of fit, or a mapping of results with one estimand each.")
    table, *others = (fit._answer.plan.table for fit in fits)
    for other in others:
        pairs = [(table.values[name], other.values[name]) for name in table.values if name in other.values]
        pairs += [(table.weights, other.weights), (table.sample.units, other.sample.units)]
        if not table.index.equals(other.index) or not all(np.array_equal(*pair) for pair in pairs):
            raise EifkitError("To be pooled, results must come from the same rows, weights and clusters.")
    joint = table.sample.covariance(np.stack([fit.influence.to_numpy() for fit in fits]))
    # Influence gives the correlations only, since a fit's own error may be a bootstrap's or include repeats.
    errors = np.sqrt(np.diag(joint))
    scale = np.array([fit.std_error for fit in fits]) / np.where(errors > 0, errors, np.inf)
    estimates = pd.Series([fit.estimate for fit in fits], index=list(results))
    return fits, estimates, joint * np.outer(scale, scale)
