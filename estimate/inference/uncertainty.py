"""Estimates with what their intervals are made from."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding


@dataclass(frozen=True)
class Inference:
    """Estimates and what their intervals are made from. `kind` is None when there is no valid interval."""

    kind: str | None
    values: np.ndarray
    covariance: np.ndarray | None = None
    influence: np.ndarray | None = None
    draws: np.ndarray | None = None
    plain_draws: np.ndarray | None = None
    #: Each resample's |estimate - original| / standard error.
    pivots: np.ndarray | None = None
    #: Each estimate's degrees of freedom, if its interval is Student's and not the normal one.
    degrees: np.ndarray | None = None
    findings: tuple[Finding, ...] = ()

    @property
    def std_errors(self) -> np.ndarray:
        if self.covariance is None:
            return np.full(len(self.values), np.nan)
        return np.sqrt(np.diag(self.covariance))

    def interval(self, level: float, simultaneous: bool = False) -> np.ndarray:
        """The lower and the upper limits, as two rows."""
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
            raise EifkitError(f"The level must lie between 0 and 1, such as 0.95; got {level!r}.")
        if simultaneous and self.covariance is not None and len(self.values) > 1:
            critical = np.quantile(self._deviations().max(axis=1), level)
        elif self.pivots is not None:
            critical = np.quantile(self.pivots, level, axis=0)
        elif self.draws is not None:
            return np.quantile(self.draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        else:
            critical = ndtri((1 + level) / 2)
        if self.degrees is not None:
            critical = -stdtrit(self.degrees, ndtr(-critical))
        return self.values + np.array([[-1], [1]]) * critical * self.std_errors

    def _deviations(self) -> np.ndarray:
        """Draws of each estimate's error in standard errors, whose largest sets a simultaneous band."""
        scale = np.where(self.std_errors > 0, self.std_errors, np.inf)
        if self.pivots is not None:
            return self.pivots
        if self.draws is not None:
            return np.abs(self.draws - self.values) / scale
        spectrum, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        normal = np.random.default_rng(0).standard_normal((20_000, len(scale)))
        return np.abs(normal * np.sqrt(np.maximum(spectrum, 0)) @ axes.T)
