"""The bounds on one estimate under a confounder of any strength."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Bound:
    """An estimate, the bias that a confounder of strength one can cause, and their joint covariance."""

    estimate: float
    scale: float
    covariance: np.ndarray
    critical: float
    null: float

    def at(self, strength: Any, side: int) -> tuple[Any, Any]:
        """The lower (-1) or the upper (1) bound, and its confidence limit."""
        (own, cross), (_, other) = self.covariance
        step = side * strength
        error = np.sqrt(np.maximum(own + 2 * step * cross + step**2 * other, 0))
        bound = self.estimate + step * self.scale
        return bound, bound + side * self.critical * error

    def to_reach(self) -> tuple[float, float]:
        """The least strengths at which a bound, and its confidence limit, reach the null."""
        from scipy.optimize import brentq

        null = self.null
        side = 1 if null > self.estimate else -1

        def gap(strength: float) -> float:
            return float(side * (null - self.at(strength, side)[1]))

        if not self.scale:
            # Nothing moves, so each is at the null already or never reaches it.
            for_bound = np.inf if null != self.estimate else 0.0
            for_limit = np.inf if gap(0) > 0 else 0.0
            return for_bound, for_limit
        most = abs(null - self.estimate) / self.scale
        # The gap is concave, so it changes sign once.
        return most, 0.0 if gap(0) <= 0 else brentq(gap, 0, 2 * most, xtol=1e-14)
