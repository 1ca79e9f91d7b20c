"""Estimates with what their intervals are made from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.findings import Finding
from eifkit.estimate.inference.scales import Scale, distances, stepped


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
    #: Each estimate's scale. With none, all are linear.
    scales: tuple[Scale, ...] = ()
    #: The standard errors from zero of each quantity that the plan watches.
    watched: tuple[float, ...] = ()

    @classmethod
    def of_influence(cls, values: np.ndarray, influence: np.ndarray, sample: Sample) -> Inference:
        """That of estimates whose errors are the weighted means of their `influence` over a sample."""
        return cls(
            "eif", values, sample.covariance(influence), influence, degrees=sample.degrees(len(values))
        )

    @property
    def is_posterior(self) -> bool:
        return self.kind in ("corrected posterior", "plain posterior")

    @property
    def interval_name(self) -> str:
        return "credible interval" if self.is_posterior else "confidence interval"

    @property
    def nulls(self) -> np.ndarray:
        """The value at which each estimand shows no effect."""
        return np.array([scale.null for scale in self.scales] or [0.0] * len(self.values))

    def of_first(self, count: int) -> Inference:
        """That of the first estimates alone. Of the others, only the distance from zero is kept."""
        watched = distances((), self.values[count:], self.std_errors[count:], np.zeros(1))
        return replace(self.of_some(slice(count)), watched=tuple(watched.tolist()))

    def of_some(self, rows: slice | list[int]) -> Inference:
        """That of the estimates at these positions."""
        columns = {
            name: getattr(self, name) for name in ("values", "draws", "plain_draws", "pivots", "degrees")
        }
        return replace(
            self,
            covariance=None if self.covariance is None else self.covariance[rows][:, rows],
            influence=None if self.influence is None else self.influence[rows],
            scales=self.scales[rows] if isinstance(rows, slice) else tuple(self.scales[row] for row in rows),
            **{name: array[..., rows] for name, array in columns.items() if array is not None},
        )

    @property
    def std_errors(self) -> np.ndarray:
        if self.covariance is None:
            return np.full(len(self.values), np.nan)
        return np.sqrt(np.diag(self.covariance))

    def interval(self, level: float, simultaneous: bool = False) -> np.ndarray:
        """The lower and the upper limits, as two rows."""
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
            raise EifkitError(f"The level must lie between 0 and 1, such as 0.95; got {level!r}.")
        limits = self._limits(level, simultaneous)
        for index, scale in enumerate(self.scales):
            limits[:, index] = np.clip(limits[:, index], *scale.limits)
        return limits

    def _limits(self, level: float, simultaneous: bool) -> np.ndarray:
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
        return stepped(self.scales, self.values, np.array([[-1], [1]]) * critical * self.std_errors)

    def _deviations(self) -> np.ndarray:
        """Draws of each estimate's error in standard errors, whose largest sets a simultaneous band."""
        scale = np.where(self.std_errors > 0, self.std_errors, np.inf)
        if self.pivots is not None:
            return self.pivots
        if self.draws is not None:
            on_scale = distances(self.scales, self.values, scale, self.draws)
            # A draw beyond the ends of a scale is infinitely far on it.
            return np.where(np.isfinite(on_scale), on_scale, np.abs(self.draws - self.values) / scale)
        spectrum, axes = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        normal = np.random.default_rng(0).standard_normal((20_000, len(scale)))
        return np.abs(normal * np.sqrt(np.maximum(spectrum, 0)) @ axes.T)
