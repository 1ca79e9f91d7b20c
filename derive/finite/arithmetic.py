"""Arithmetic on fractions and dual numbers: exact where it can be, and otherwise within known bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import ceil, isqrt
from typing import Any, TypeVar

from sympy import integer_nthroot

from eifkit.derive.finite.intervals import Imprecise, Interval, Undefined, sign, uncertainty

#: Digits to which logarithms, roots and the like are taken, and to which two results must be known to agree.
DIGITS = 70
AGREED_DIGITS = 45
#: The most digits that are added for a law on which large values cancel.
MOST_SPARE_DIGITS = 400

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Precision:
    """The digits for formulas whose constants `span` some, so that a term with a tiny constant still shows."""

    span: int = 0

    @property
    def digits(self) -> int:
        return DIGITS + 3 * self.span

    @property
    def places(self) -> int:
        """The decimal places to which a difference must be known, if it is to pass for zero."""
        return AGREED_DIGITS + 2 * self.span

    def lacking(self, gap: Any) -> float:
        """How many more digits it takes to say whether a difference is zero."""
        return 0 if sign(gap) else max(uncertainty(gap) + self.places, 0)

    def decided(self, compare: Callable[[int], tuple[Any, Outcome]]) -> Outcome:
        """The outcome of a comparison, which is given digits and returns a difference too, once that is clear."""
        try:
            gap, outcome = compare(self.digits)
            lacking = self.lacking(gap)
        except Imprecise:
            lacking = MOST_SPARE_DIGITS
        if 0 < lacking <= MOST_SPARE_DIGITS:
            gap, outcome = compare(self.digits + ceil(lacking) + 10)
            lacking = self.lacking(gap)
        if lacking:
            raise Imprecise("The formula's values on this law are too far apart to compare.")
        return outcome


@dataclass(frozen=True, slots=True)
class Dual:
    """value + slope * epsilon, with epsilon squared zero."""

    value: Any
    slope: Any

    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.value * other.slope + self.slope * other.value)
        return Dual(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__


def real(number: Any) -> Any:
    """A number without its slope."""
    return number.value if isinstance(number, Dual) else number


def slope_of(number: Any) -> Any:
    return number.slope if isinstance(number, Dual) else Fraction(0)


def hashable(value: Any) -> Any:
    """A fraction as its two integers, whose hash needs no modular inverse."""
    return value.as_integer_ratio() if type(value) is Fraction else value


def largest(options: Sequence[Any]) -> int:
    """The position of the largest of some numbers, and of the last if several tie."""
    best = 0
    for position, option in enumerate(options):
        if sign(real(option) - real(options[best])) >= 0:
            best = position
    return best


def at_kink(options: Sequence[Any], chosen: Any) -> Any:
    """The value that is chosen from some options. It has no slope if one that ties with it has another."""
    for option in options:
        if agree(real(option), real(chosen)) and not agree(slope_of(option), slope_of(chosen)):
            raise Undefined("Two sides of a kink tie on this law, so there is no influence function.")
    return chosen


def power(number: Any, exponent: int) -> Any:
    if exponent < 0 and real(number) == 0:
        raise Undefined("The formula divides by zero on this law.")
    if isinstance(number, Dual):
        return Dual(number.value**exponent, exponent * number.value ** (exponent - 1) * number.slope)
    return number**exponent if isinstance(number, Interval) else Fraction(number) ** exponent


def raised_to(base: Any, exponent: Any, digits: int) -> Any:
    """Any power. A root that is a fraction stays exact, so that sqrt(x**2) has no rounding."""
    if isinstance(exponent, Fraction) and exponent.denominator == 1:
        return power(base, int(exponent)) if exponent else Fraction(1)
    if base == 0 and sign(real(exponent)) > 0:
        return base
    if isinstance(exponent, Fraction) and isinstance(base, Dual):
        _check_positive(base.value)
        value = raised_to(base.value, exponent, digits)
        return Dual(value, value * exponent * base.slope / base.value)
    if isinstance(exponent, Fraction) and isinstance(base, Fraction) and base > 0:
        roots = [integer_nthroot(part, exponent.denominator) for part in base.as_integer_ratio()]
        if all(is_exact for _, is_exact in roots):
            return Fraction(*(int(root) for root, _ in roots)) ** exponent.numerator
    return transcendental("exp", exponent * transcendental("log", base, digits), digits)


def transcendental(name: str, number: Any, digits: int) -> Any:
    """exp, log, sin, cos, tanh or expit."""
    if name == "expit":
        return power(1 + transcendental("exp", -1 * number, digits), -1)
    if name == "tanh":
        return 1 + -2 * power(1 + transcendental("exp", 2 * number, digits), -1)
    if name == "log":
        _check_positive(real(number))
    point = Interval.around(real(number), digits)
    value = point.call(name)
    if not isinstance(number, Dual):
        return value
    slopes = {
        "exp": lambda: value,
        "log": lambda: point**-1,
        "sin": lambda: point.call("cos"),
        "cos": lambda: -point.call("sin"),
    }
    return Dual(value, slopes[name]() * number.slope)


def _check_positive(number: Any) -> None:
    if isinstance(number, Interval) and not sign(number):
        raise Imprecise("The formula takes a logarithm or a root of a number that cannot be told from zero.")
    if sign(number) <= 0:
        raise Undefined("The formula takes a logarithm or a root of a number that is not positive.")


def inverse_matrix(entries: Sequence[Any]) -> list[list[Any]]:
    """Gauss-Jordan elimination, which needs only the arithmetic that dual numbers have."""
    size = isqrt(len(entries))
    rows = [
        [*entries[i * size : (i + 1) * size], *(Fraction(i == j) for j in range(size))] for i in range(size)
    ]
    for k in range(size):
        pivot = next((i for i in range(k, size) if sign(real(rows[i][k]))), None)
        if pivot is None:
            raise Undefined("A matrix in the formula is singular on this law.")
        rows[k], rows[pivot] = rows[pivot], rows[k]
        scale = power(rows[k][k], -1)
        rows[k] = [entry * scale for entry in rows[k]]
        for i in set(range(size)) - {k}:
            rows[i] = [a + rows[i][k] * b * -1 for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[size:] for row in rows]


def agree(left: Any, right: Any) -> bool:
    """Whether two numbers are equal, or for rounded ones, whether their bounds allow it."""
    if type(left) is type(right) is Fraction:
        return left == right
    return not sign(left - right)
