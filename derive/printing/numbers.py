"""Exact numbers as a reader would write them."""

from __future__ import annotations

from fractions import Fraction

import sympy as sp

#: The largest denominator of a fraction that a long decimal may stand for, and of one that is printed in full.
SIMPLE, LONG = 1000, 10**9


def in_decimals(number: sp.Rational, latex: bool) -> str | None:
    """A number's text, or None if it reads best as the fraction that it is.

    Python's 1 / 3 is a decimal of 16 digits, and its square has 32. Those print as the fractions that they
    stand for, or else rounded to the digits of a float.
    """
    exact = Fraction(number.p, number.q)
    if exact.denominator < 10 or not 1e-300 < abs(exact) < 1e300:
        return None
    simple = exact.limit_denominator(SIMPLE)
    if exact.denominator > LONG and abs(exact - simple) <= abs(exact) / 10**15 and abs(exact) < SIMPLE:
        near = sp.Rational(simple.numerator, simple.denominator)
        return sp.latex(near) if latex else str(near)
    text = repr(float(exact))
    if Fraction(text) != exact and exact.denominator <= LONG:
        return None
    digits, _, power = text.partition("e")
    if not (latex and power):
        return text
    return rf"{digits} \times 10^{{{int(power)}}}"
