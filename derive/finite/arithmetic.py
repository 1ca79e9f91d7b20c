"""Arithmetic on fractions and dual numbers: exact where it can be, and otherwise to many digits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import isqrt
from typing import Any

import mpmath

from eifkit.errors import EifkitError

#: Digits to which logarithms, roots and the like are taken, and how far two such results may differ.
DIGITS = 70
AGREED_DIGITS = 45
TOLERANCE = Fraction(1, 10**AGREED_DIGITS)


class Undefined(EifkitError):
    """A formula has no value on this law."""


@dataclass(frozen=True, slots=True)
class Dual:
    """value + slope * epsilon, with epsilon squared zero."""

    value: Fraction
    slope: Fraction

    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.value * other.slope + self.slope * other.value)
        return Dual(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__


def real(number: Any) -> Fraction:
    """A number without its slope."""
    return number.value if isinstance(number, Dual) else number


def power(number: Any, exponent: int) -> Any:
    if exponent < 0 and real(number) == 0:
        raise Undefined("The formula divides by zero on this law.")
    if isinstance(number, Dual):
        return Dual(number.value**exponent, exponent * number.value ** (exponent - 1) * number.slope)
    return Fraction(number) ** exponent


def transcendental(name: str, number: Any) -> Any:
    """The function of this name in mpmath, at a number."""
    if name == "log" and real(number) <= 0:
        raise Undefined("The formula takes a logarithm or a root of a number that is not positive.")
    if name == "exp" and abs(real(number)) > 1000:
        raise Undefined("The formula takes the exponential of a number beyond 1000.")
    with mpmath.workdps(DIGITS):
        point = mpmath.mpf(real(number).numerator) / real(number).denominator
        function = getattr(mpmath, name)
        value = Fraction(mpmath.nstr(function(point), DIGITS))
        if not isinstance(number, Dual):
            return value
        return Dual(value, Fraction(mpmath.nstr(mpmath.diff(function, point), DIGITS)) * number.slope)


def inverse_matrix(entries: Sequence[Any]) -> list[list[Any]]:
    """Gauss-Jordan elimination, which needs only the arithmetic that dual numbers have."""
    size = isqrt(len(entries))
    rows = [
        [*entries[i * size : (i + 1) * size], *(Fraction(i == j) for j in range(size))] for i in range(size)
    ]
    for k in range(size):
        pivot = next((i for i in range(k, size) if real(rows[i][k]) != 0), None)
        if pivot is None:
            raise Undefined("A matrix in the formula is singular on this law.")
        rows[k], rows[pivot] = rows[pivot], rows[k]
        scale = power(rows[k][k], -1)
        rows[k] = [entry * scale for entry in rows[k]]
        for i in set(range(size)) - {k}:
            rows[i] = [a + rows[i][k] * b * -1 for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[size:] for row in rows]


def agree(left: Fraction, right: Fraction, rational: bool) -> bool:
    return left == right if rational else abs(left - right) <= TOLERANCE * (1 + abs(left) + abs(right))
