"""Roots of moments on a finite law, to high precision."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

Moment = Callable[[Fraction], Fraction]
#: A root is found to this many digits.
PLACES = 66


def soft_step(x: Fraction) -> Fraction:
    """A rational stand-in for 1(x >= 0).

    A quantile of a finite law has no derivative. With this step it has one, and an influence function
    that is right for a continuous outcome is right for every smooth step too.
    """
    return (1 + x / (1 + abs(x))) / 2


def solve(moment: Moment, low: Fraction, high: Fraction) -> Fraction | None:
    """A zero between two points by the Illinois method, or None if the moment has one sign at both."""
    at_low, at_high = moment(low), moment(high)
    if at_low * at_high > 0:
        return None
    for _ in range(400):
        if at_high == 0 or abs(high - low) < Fraction(1, 10 ** (PLACES - 4)):
            break
        middle = round(high - at_high * (high - low) / (at_high - at_low), PLACES)
        if middle == high:
            break
        at_middle = moment(middle)
        low, at_low = (high, at_high) if at_middle * at_high < 0 else (low, at_low / 2)
        high, at_high = middle, at_middle
    return high


def slope(moment: Moment, point: Fraction) -> Fraction:
    step = Fraction(1, 10**30)
    return (moment(point + step) - moment(point - step)) / (2 * step)
