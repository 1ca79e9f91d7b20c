"""Newton's method with halved steps, for any equations that can say where to step and whether it helped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

ITERATIONS = 200

#: Whatever a caller measures at a point, such as a gradient and a Hessian.
State = TypeVar("State")


class NoSolution(ArithmeticError):
    """The search found none. `unbounded` says that a likelihood rises for ever in some direction."""

    def __init__(self, unbounded: bool = False) -> None:
        self.unbounded = unbounded


@dataclass(frozen=True)
class Proposal(Generic[State]):
    """Newton's full step from a point.

    `attempt` measures the state at a trial point, and gives None if that is no better. A proposal that has no
    `attempt` is the last: its step ends at the solution.
    """

    step: np.ndarray
    attempt: Callable[[np.ndarray], State | None] | None = None


def damped_newton(
    propose: Callable[[np.ndarray, State], Proposal[State]], point: np.ndarray, state: State, halvings: int
) -> np.ndarray:
    """The solution, from a first `point` and its `state`. Each step is halved until it helps."""
    for _ in range(ITERATIONS):
        proposal = propose(point, state)
        step = proposal.step
        if proposal.attempt is None:
            return point + step
        for _ in range(halvings):
            better = proposal.attempt(point + step)
            if better is not None:
                break
            step = step / 2
        else:
            raise NoSolution
        point, state = point + step, better
    raise NoSolution
