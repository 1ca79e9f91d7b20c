"""A number that had to be rounded, held between two bounds, so that no tolerance decides a comparison."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from math import inf, log10
from typing import Any

from mpmath.libmp import libmpf, libmpi

from eifkit.errors import EifkitError

#: The binary exponent beyond which a number is too large for an exponential or a fraction to be made of it.
MOST_BITS = 20_000


class Undefined(EifkitError):
    """A formula has no value on this law."""


class Imprecise(Undefined):
    """A formula may have a value on this law, but rounding hides it."""


@dataclass(frozen=True, slots=True)
class Interval:
    """The `ends` are in mpmath's raw form. Arithmetic rounds them outwards, and mixes with fractions."""

    ends: tuple[Any, Any]
    bits: int

    @classmethod
    def around(cls, number: Fraction | int | Interval, digits: int) -> Interval:
        if isinstance(number, Interval):
            return number
        bits = libmpf.dps_to_prec(digits)
        return cls(_ends(number, bits), bits)

    def _with(self, operation: Any, other: Any, reflected: bool = False) -> Any:
        if not isinstance(other, Interval | int | Fraction):
            return NotImplemented
        ends = other.ends if isinstance(other, Interval) else _ends(other, self.bits)
        operands = (ends, self.ends) if reflected else (self.ends, ends)
        return self._of(operation(*operands, self.bits))

    def _of(self, ends: tuple[Any, Any]) -> Interval | Fraction:
        return Fraction(0) if ends == libmpi.mpi_zero else Interval(ends, self.bits)

    def __add__(self, other: Any) -> Any:
        return self._with(libmpi.mpi_add, other)

    def __mul__(self, other: Any) -> Any:
        return self._with(libmpi.mpi_mul, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self._with(libmpi.mpi_sub, other)

    def __rsub__(self, other: Any) -> Any:
        return self._with(libmpi.mpi_sub, other, reflected=True)

    def __truediv__(self, other: Any) -> Any:
        return self * other**-1 if isinstance(other, Interval) else self * Fraction(1, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self**-1 * other

    def __pow__(self, exponent: int) -> Any:
        if exponent < 0 and not sign(self):
            raise Imprecise("The formula divides by a number that cannot be told from zero.")
        return self._of(libmpi.mpi_pow_int(self.ends, exponent, self.bits))

    def __neg__(self) -> Any:
        return self._of(libmpi.mpi_neg(self.ends))

    def __abs__(self) -> Any:
        return self._of(libmpi.mpi_abs(self.ends))

    def __float__(self) -> float:
        return libmpf.to_float(libmpi.mpi_mid(self.ends, 64), rnd=libmpf.round_nearest) if sign(self) else 0.0

    def call(self, name: str) -> Any:
        """exp, log, sin or cos."""
        if name != "log" and decades(self) > MOST_BITS * log10(2):
            raise Imprecise(f"The formula takes {name} of a number with thousands of digits.")
        return self._of(getattr(libmpi, f"mpi_{name}")(self.ends, self.bits))

    def widened(self, margin: Any) -> Any:
        return self + Interval((libmpf.fnone, libmpf.fone), self.bits) * margin

    @property
    def width(self) -> Any:
        delta = libmpi.mpi_delta(self.ends, 32)
        return self._of((delta, delta))


def _ends(number: Fraction | int, bits: int) -> tuple[Any, Any]:
    above, below = number.as_integer_ratio()
    low = libmpf.from_rational(above, below, bits, libmpf.round_floor)
    return low, libmpf.from_rational(above, below, bits, libmpf.round_ceiling)


def sign(number: Any) -> int:
    """1 or -1 if that is certain, and otherwise 0."""
    if not isinstance(number, Interval):
        return (number > 0) - (number < 0)
    low, high = map(libmpf.mpf_sign, number.ends)
    return low if low == high else 0


def decades(number: Any) -> float:
    """About the decimal logarithm of the largest size that a number may have."""
    if not isinstance(number, Interval):
        return log10(abs(number.numerator)) - log10(number.denominator) if number else -inf
    _, mantissa, exponent, _ = libmpi.mpi_abs(number.ends)[1]
    if not mantissa:
        return -inf
    return log10(mantissa) + max(min(exponent, 10**300), -(10**300)) * log10(2)


def uncertainty(number: Any) -> float:
    """The decimal logarithm of how far a number may be off."""
    return decades(number.width) if isinstance(number, Interval) else -inf


def middle(number: Any) -> Fraction:
    """A fraction within a number's bounds, and zero if they allow it."""
    if not isinstance(number, Interval):
        return Fraction(number)
    if not sign(number):
        return Fraction(0)
    if abs(decades(number)) > MOST_BITS * log10(2):
        raise Imprecise("The formula has a value with thousands of digits.")
    return Fraction(*map(int, libmpf.to_rational(libmpi.mpi_mid(number.ends, number.bits))))


def as_float(number: Any) -> float:
    """The nearest float, which is infinite if the number is too large."""
    return sign(number) * inf if decades(number) > 308 and sign(number) else float(number)
