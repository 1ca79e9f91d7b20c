"""Roots of moments on a finite law, to high precision."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any

from eifkit.derive.finite.arithmetic import power, real
from eifkit.derive.finite.intervals import sign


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
        middle = round(high - at_high * (high - low) / (at_high - at_low), places)
        if middle == high:
            break
        at_middle = moment(middle)
        low, at_low = (high, at_high) if at_middle * at_high < 0 else (low, at_low / 2)
        high, at_high = middle, at_middle
    return high
