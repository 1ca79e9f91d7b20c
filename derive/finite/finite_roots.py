"""Roots of moments on a finite law, to high precision."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, Protocol

import sympy as sp

from eifkit.derive.core.parameters import Equation, Slope, Unknown
from eifkit.derive.finite.arithmetic import Dual, inverse_matrix, power, real, slope_of
from eifkit.derive.finite.intervals import Interval, Undefined, middle, sign

#: The most steps of Newton's method, and the most times that one is halved.
MOST_STEPS, MOST_HALVINGS = 60, 30
NO_ROOT = "Newton's method found no root of the moments on this law. Try another start=."


class Solvable(Protocol):
    """A law on which equations can be solved."""

    digits: int
    softens: bool

    def evaluate(self, expr: sp.Expr) -> Any: ...

    def holding(self, values: Mapping[Unknown, Any], still: bool = False) -> Solvable:
        """The same law with these values for some unknowns. If `still`, its masses have no slopes."""

    def solution(self, unknown: Unknown) -> tuple[Any, Any]:
        """A solution where the masses are, and its moment's slope if it has one and stands alone."""


def value_of_root(law: Solvable, unknown: Unknown) -> Any:
    """A solution, which moves with the masses as the implicit function rule says."""
    assert unknown.equation is not None
    if unknown.equation.is_explicit:
        return law.evaluate(unknown.moment)
    values = {other: law.solution(other)[0] for other in unknown.siblings}
    held = law.holding(values)
    moments = [held.evaluate(other.moment) for other in values]
    if not any(isinstance(moment, Dual) for moment in moments):
        return values[unknown]
    inverse = inverse_matrix([law.evaluate(Slope(row, column)) for row in values for column in values])
    moves = zip(inverse[unknown.siblings.index(unknown)], map(slope_of, moments), strict=True)
    return Dual(values[unknown], -sum(entry * move for entry, move in moves))


def value_of_slope(law: Solvable, slope: Slope) -> Any:
    """A partial derivative of a moment, with every other solution held where it is."""
    owner, moving = slope.args[0], slope.args[-1]
    if owner == moving and not owner.equation.system:
        if (steepness := law.solution(owner)[1]) is None:
            raise Undefined(
                "The moment is flat or jumps at its root on this law, so there is no influence function."
            )
        return steepness
    still = law.holding({}, still=True)
    values = {other: still.evaluate(other) for other in [*owner.siblings, *owner.inner]}
    values[moving] = Dual(values[moving], Fraction(1))
    return slope_of(still.holding(values).evaluate(owner.moment))


def solve_system(law: Solvable, equation: Equation, places: int) -> list[Any]:
    """Newton's method from the start. With soft steps the roots come with bounds, as a check needs."""

    def moments(point: Sequence[Fraction]) -> list[Fraction]:
        held = law.holding(dict(zip(equation.parameters, point, strict=True)))
        return [middle(held.evaluate(moment)) for moment in equation.moments]

    point = [Fraction(repr(value)) for value in equation.start]
    values, nudge = moments(point), Fraction(1, 10 ** (places // 2))
    for _ in range(MOST_STEPS):
        # Differences, since a start may lie on a kink, where a dual number has no slope.
        nudged = [moments([*point[:j], point[j] + nudge, *point[j + 1 :]]) for j in range(len(point))]
        slopes = [(column[i] - value) / nudge for i, value in enumerate(values) for column in nudged]
        try:
            inverse = inverse_matrix([round(slope, places) for slope in slopes])
        except Undefined:
            raise Undefined("The moments do not decide the parameters on this law, or jump.") from None
        if (size := _size(_step(inverse, values))) < Fraction(1, 10 ** (places - 4)):
            error = 2 * size + Fraction(1, 10**places)
            return [Interval.around(x, law.digits).widened(error) for x in point] if law.softens else point
        point, values = _damped(moments, inverse, point, values, places)
    raise Undefined(NO_ROOT)


def _damped(
    moments: Callable[[Sequence[Fraction]], list[Fraction]],
    inverse: Sequence[Sequence[Fraction]],
    point: Sequence[Fraction],
    values: Sequence[Fraction],
    places: int,
) -> tuple[list[Fraction], list[Fraction]]:
    step = _step(inverse, values)
    for halvings in range(MOST_HALVINGS):
        trial = [round(x + move / 2**halvings, places) for x, move in zip(point, step, strict=True)]
        with suppress(Undefined):
            if _size(_step(inverse, there := moments(trial))) < _size(step):
                return trial, there
    raise Undefined(NO_ROOT)


def _step(inverse: Sequence[Sequence[Fraction]], values: Sequence[Fraction]) -> list[Fraction]:
    return [-sum((a * b for a, b in zip(row, values, strict=True)), Fraction(0)) for row in inverse]


def _size(step: Sequence[Fraction]) -> Fraction:
    return max(map(abs, step))


def soft_step(x: Any) -> Any:
    """A rational stand-in for 1(x >= 0).

    A quantile of a finite law has no derivative. With this step it has one, and an influence function
    that is right for a continuous outcome is right for every smooth step too.
    """
    size = x * (sign(real(x)) or 1)
    return (1 + x * power(1 + size, -1)) * Fraction(1, 2)


def zero_between(
    moment: Callable[[Fraction], Fraction], low: Fraction, high: Fraction, places: int
) -> Fraction | None:
    """A zero between two points by the Illinois method, or None if the moment has one sign at both."""
    at_low, at_high = moment(low), moment(high)
    if at_low * at_high > 0:
        return None
    for _ in range(6 * places):
        if at_high == 0 or abs(high - low) < Fraction(1, 10 ** (places - 4)):
            break
        trial = round(high - at_high * (high - low) / (at_high - at_low), places)
        if trial == high:
            break
        at_trial = moment(trial)
        low, at_low = (high, at_high) if at_trial * at_high < 0 else (low, at_low / 2)
        high, at_high = trial, at_trial
    return high
