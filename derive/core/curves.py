"""Estimands on a grid, such as of quantiles or doses, which combine point by point."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Mapping
from typing import Any

from eifkit.errors import EifkitError


def pointwise(function: Callable[..., Any], *operands: Any) -> Curve:
    """A function at each point of a grid. An operand that is no mapping is the same at every point."""
    grid, *others = (operand for operand in operands if isinstance(operand, Mapping))
    for other in others:
        if set(other) != set(grid):
            raise EifkitError(f"These two grids differ: {list(grid)} and {list(other)}.")
    curve = Curve()
    for label in grid:
        values = (operand[label] if isinstance(operand, Mapping) else operand for operand in operands)
        curve[label] = function(*values)
    return curve


def _both_ways(function: Callable[[Any, Any], Any]) -> tuple[Callable[..., Curve], Callable[..., Curve]]:
    def forward(self: Curve, other: Any) -> Curve:
        return pointwise(function, self, other)

    def reflected(self: Curve, other: Any) -> Curve:
        return pointwise(lambda mine, theirs: function(theirs, mine), self, other)

    return forward, reflected


class Curve(dict[Hashable, Any]):
    """Estimands by their points. Arithmetic with a number, an estimand or a like grid is point by point."""

    __add__, __radd__ = _both_ways(operator.add)
    __sub__, __rsub__ = _both_ways(operator.sub)
    __mul__, __rmul__ = _both_ways(operator.mul)
    __truediv__, __rtruediv__ = _both_ways(operator.truediv)
    __pow__, __rpow__ = _both_ways(operator.pow)

    def __neg__(self) -> Curve:
        return pointwise(operator.neg, self)
