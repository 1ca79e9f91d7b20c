"""The bounds on a ratio of two means, and its E-values.

One confounder biases both means. If S is the residual variance times the second moments of their two weights,
the pair of biases b lies in the ellipse b' S^-1 b <= strength^2, and the bounds are the ratio's extremes on it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from eifkit.deferred import optimize

_ANGLES = np.linspace(0, 2 * np.pi, 361)
#: With more strengths than this, as on a plot, the bounds are interpolated between so many.
MOST_STRENGTHS = 100


@dataclass(frozen=True)
class RatioBound:
    #: The ratio, as a function of the two means.
    ratio: Callable[[Any, Any], Any]
    #: The two means, and then S11, S12 and S22.
    parameters: np.ndarray
    covariance: np.ndarray
    critical: float
    #: The greatest value that a mean can have: 1 for a risk.
    top: float
    null: float

    @property
    def estimate(self) -> float:
        return float(self.ratio(*self.parameters[:2]))

    def at(self, strength: Any, side: int) -> tuple[Any, Any]:
        """The lower (-1) or the upper (1) bound, and its confidence limit, which is made on the log scale."""
        if np.ndim(strength) == 0:
            bound, limit = np.exp(self._logs(float(strength), side))
            return bound, limit
        grid = np.linspace(0, np.max(strength), MOST_STRENGTHS)
        logs = np.clip([self._logs(value, side) for value in grid], -50, 50)
        return np.exp(np.interp(strength, grid, logs[:, 0])), np.exp(np.interp(strength, grid, logs[:, 1]))

    def to_reach(self) -> tuple[float, float]:
        """The least strengths at which a bound, and its confidence limit, reach the null."""
        side = 1 if self.null > self.estimate else -1

        def reach(which: int) -> float:
            def gap(strength: float) -> float:
                return float(np.arctan(side * (np.log(self.null) - self._logs(strength, side)[which])))

            if gap(0) <= 0:
                return 0.0
            most = next((2.0**power for power in range(-8, 30) if gap(2.0**power) <= 0), None)
            return np.inf if most is None else optimize.brentq(gap, 0, most, xtol=1e-12)

        return reach(0), reach(1)

    def e_values(self, critical: float) -> tuple[float, float]:
        """VanderWeele and Ding's, for the ratio of the two means and for its limit nearer to 1."""
        means = self.parameters[:2]
        slopes = np.array([1, -1]) / means
        distance, error = abs(np.log(means[0] / means[1])), np.sqrt(slopes @ self.covariance[:2, :2] @ slopes)
        ratios = np.exp([distance, max(distance - critical * error, 0.0)])
        point, limit = ratios + np.sqrt(ratios * (ratios - 1))
        return point, limit

    def _logs(self, strength: float, side: int) -> tuple[float, float]:
        def worse(angle: Any) -> Any:
            return -side * self._moved(self.parameters, strength, angle)

        values = worse(_ANGLES)
        best = int(np.nanargmin(values))
        if np.isinf(values[best]):
            return side * np.inf, side * np.inf
        around = _ANGLES[best] + np.array([-1, 1]) * _ANGLES[1]
        angle = optimize.minimize_scalar(worse, bounds=around, method="bounded", options={"xatol": 1e-9}).x
        bound = float(self._moved(self.parameters, strength, angle))
        # At the extreme, the angle's own change has no first-order effect.
        steps = 1e-6 * np.array([*self.parameters[:2], *np.repeat(self.parameters[[2, 4]].min() or 1.0, 3)])
        up, down = (
            [self._moved(self.parameters + sign * step, strength, angle) for step in np.diag(steps)]
            for sign in (1, -1)
        )
        if not np.isfinite([bound, *up, *down]).all():
            return bound, side * np.inf
        slopes = np.subtract(up, down) / (2 * steps)
        return bound, bound + side * self.critical * float(np.sqrt(slopes @ self.covariance @ slopes))

    def _moved(self, parameters: np.ndarray, strength: float, angle: Any) -> Any:
        """The log of the ratio at some points of the ellipse, with each mean kept to the values that it can have."""
        spectrum, axes = np.linalg.eigh(parameters[[[2, 3], [3, 4]]])
        root = (axes * np.sqrt(np.maximum(spectrum, 0))) @ axes.T
        moved = parameters[:2] + strength * np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ root
        with np.errstate(all="ignore"):
            return np.log(self.ratio(*np.clip(moved, 0, self.top).T))
