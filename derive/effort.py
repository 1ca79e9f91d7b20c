"""A limit on the work of a derivation or an exact check.

The work is counted in steps, each about one exact operation. A clock would make the outcome vary.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf


class OverLimit(Exception):
    """It is no EifkitError, since callers take one of those for a law that does not suit, and try the next."""


@dataclass
class Allowance:
    steps: float
    #: The most cells of a law that is drawn.
    cells: float
    spent: int = 0


_CURRENT: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


@contextmanager
def allowance(steps: float, cells: float = inf) -> Iterator[Allowance]:
    """Within this, work beyond so many steps raises OverLimit. Outside it there is no limit."""
    token = _CURRENT.set(granted := Allowance(steps, cells))
    try:
        yield granted
    finally:
        _CURRENT.reset(token)


def spend(steps: int) -> None:
    if (granted := _CURRENT.get()) is not None:
        granted.spent += steps
        if granted.spent > granted.steps:
            raise OverLimit


def cells_allowed() -> float:
    granted = _CURRENT.get()
    return inf if granted is None else granted.cells
