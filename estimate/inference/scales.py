"""The scale on which an estimate is taken to be normal, which keeps its interval where the estimand can be."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Scale:
    """`forward` maps the open interval `domain` to the line, with derivative `slope`."""

    name: str
    domain: tuple[float, float]
    forward: Map
    backward: Map
    slope: Map
    #: The value that a test is against, unless another is asked for.
    null: float = 0.0
    #: The values that an interval may hold, even where the estimate has fallen outside the domain.
    limits: tuple[float, float] = (-np.inf, np.inf)

    def __reduce__(self) -> str:
        return self.name.upper()

    def holds(self, values: np.ndarray) -> np.ndarray:
        return (self.domain[0] < values) & (values < self.domain[1])


LINEAR = Scale("linear", (-np.inf, np.inf), np.positive, np.positive, np.ones_like)
LOG = Scale("log", (0.0, np.inf), np.log, np.exp, np.reciprocal, null=1.0)
TIME = Scale("time", (0.0, np.inf), np.log, np.exp, np.reciprocal, limits=(0.0, np.inf))
LOGIT = Scale("logit", (0.0, 1.0), logit, expit, lambda risk: 1 / (risk * (1 - risk)), limits=(0.0, 1.0))
CONTEST = replace(LOGIT, name="contest", null=0.5)


def stepped(scales: Sequence[Scale], values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Each value moved by some steps, which are given on its own scale and taken on the transformed one."""
    moved = values + steps
    for index, scale in enumerate(scales):
        value = values[index]
        if scale is not LINEAR and scale.holds(value):
            with np.errstate(over="ignore"):
                moved[..., index] = scale.backward(
                    scale.forward(value) + scale.slope(value) * steps[..., index]
                )
    return moved


def distances(
    scales: Sequence[Scale], values: np.ndarray, errors: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """How many standard errors some points are from estimates, on each one's scale. The last axis is the estimands'."""
    values, points = np.broadcast_arrays(values, points)
    gaps = np.abs(values - points)
    with np.errstate(divide="ignore", invalid="ignore"):
        for index, scale in enumerate(scales):
            if scale is not LINEAR:
                value, point = values[..., index], np.clip(points[..., index], *scale.domain)
                gap = np.abs(scale.forward(value) - scale.forward(point)) / scale.slope(value)
                gaps[..., index] = np.where(scale.holds(value), gap, gaps[..., index])
        return np.where(gaps == 0, 0.0, gaps / errors)
