"""What a model of a bridge is asked to solve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from eifkit.models.protocol import Prepared, Problem


@dataclass(frozen=True)
class MomentProblem:
    """Find f with E[arm x f(own) x g(tests)] = E[response x sum of c g(point)], for every function g.

    Each fit is passed the response, and for a dual the arm under it. A bridge has no points but the rows.
    """

    own: Problem
    tests: Problem
    #: Each coefficient c, with the tests' columns at its point.
    points: Sequence[tuple[float, Mapping[str, np.ndarray]]] = ()
    #: A constant that the solution is known to lie above, if it is a weight.
    floor: float = 0.0

    @property
    def is_dual(self) -> bool:
        return bool(self.points)


@runtime_checkable
class SolvesMoments(Protocol):
    """A model of a bridge and of its dual."""

    def prepare_moments(self, problem: MomentProblem) -> Prepared:
        """Like `Model.prepare`. The laws have only a mean, and their diagnostics hold a "strength"."""
