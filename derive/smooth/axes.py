"""The values of one variable, and the points and weights that integrate over them."""

from __future__ import annotations

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

#: The panels of a line end this many scales from its centre, and then at each doubling.
EDGES = (0.0, 1.0, 2.0, 3.2, 5.0, 8.0, 12.0)
#: From this many points in a panel they crowd towards its ends, where a Jacobian may have a root's singularity.
CROWDED = 16

Rule = tuple[np.ndarray, np.ndarray]


def as_number(value: Any) -> float:
    """A level as a float. Text is only ever compared, so any number of its own will do."""
    return 2.0**40 + zlib.crc32(value.encode()) if isinstance(value, str) else float(value)


def is_level(value: Any, level: Any) -> Any:
    """Equality but for rounding. `numpy.isclose` takes many times as long on small arrays."""
    return np.abs(np.subtract(value, level)) <= 1e-14 + 1e-14 * np.abs(level)


@dataclass(frozen=True)
class Levels:
    """A variable with finitely many values."""

    values: tuple[float, ...]
    #: For a block whose columns are used, their values at each of its own, which only label the points.
    columns: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, support: Sequence[Any]) -> Levels:
        if not isinstance(support[0], tuple):
            return cls(tuple(map(as_number, support)))
        columns = tuple(tuple(map(as_number, column)) for column in zip(*support, strict=True))
        return cls(tuple(map(float, range(len(support)))), columns)

    def rule(self, cuts: Iterable[float], order: int) -> Rule:
        return np.array(self.values), np.ones(len(self.values))


@dataclass(frozen=True)
class Segment:
    """A variable with a density between two limits."""

    low: float
    high: float

    @property
    def grid(self) -> np.ndarray:
        """Points so close that a comparison changes at most once between neighbours."""
        return np.linspace(self.low, self.high, 400)

    def rule(self, cuts: Iterable[float], order: int) -> Rule:
        return _panels([*np.linspace(self.low, self.high, 5), *cuts], order)


@dataclass(frozen=True)
class WholeLine:
    """A variable with a density on the whole line, or on its positive half: centre + scale z, or exp of that."""

    centre: float = 0.0
    scale: float = 1.0
    is_positive: bool = False
    #: The z beyond which nothing is left to integrate.
    reach: float = 17.0

    def value(self, z: Any) -> np.ndarray:
        value = self.centre + self.scale * np.asarray(z)
        return np.exp(value) if self.is_positive else value

    def standard(self, value: Any) -> np.ndarray:
        return ((np.log(value) if self.is_positive else np.asarray(value)) - self.centre) / self.scale

    def stretch(self, value: np.ndarray) -> Any:
        """The derivative of the value in z."""
        return self.scale * value if self.is_positive else self.scale

    @property
    def grid(self) -> np.ndarray:
        return self.value(np.sinh(np.linspace(-1, 1, 400) * np.arcsinh(self.reach)))

    def rule(self, cuts: Iterable[float], order: int) -> Rule:
        # A finer rule also reaches further, so that a tail that matters makes two rules disagree.
        reach = self.reach * (1 + np.log(order / 7) / 8)
        edges = [
            *EDGES,
            *(edge for power in range(1, 8) if 1.5 * (edge := EDGES[-1] * 2**power) < reach),
            reach,
        ]
        z, weights = _panels([*edges, *np.negative(edges), *self.standard(list(cuts))], order)
        return self.value(z), weights * self.stretch(self.value(z))


Axis = Levels | Segment | WholeLine


def _panels(edges: Iterable[float], order: int) -> Rule:
    """Gauss and Legendre's rule between each edge and the next."""
    ends = np.unique(np.round(list(edges), 13))
    nodes, weights = np.polynomial.legendre.leggauss(order)
    if order >= CROWDED:
        nodes, weights = np.sin(nodes * np.pi / 2), weights * np.pi / 2 * np.cos(nodes * np.pi / 2)
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
