"""Decide whether terms cancel: at a generic point where that is enough, and otherwise on finite laws."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import islice
from math import prod
from typing import Any

import sympy as sp

from eifkit.derive.finite import MOST_CELLS, TOLERANCE, FiniteLaw, Row, Undefined
from eifkit.derive.nodes import Apply, Density, Fitted, Indicator, Slot, bodies
from eifkit.derive.remainders.laws import FittedLaw, Formulas, laws_for, smaller
from eifkit.derive.remainders.scheme import Scheme
from eifkit.derive.remainders.terms import Term, slots_in
from eifkit.errors import EifkitError


def cancel(values: Sequence[Fraction]) -> bool:
    """Whether numbers sum to zero, but for rounding. The test is relative, so that units do not matter."""
    rounded = list(map(_rounded, values))
    return abs(sum(rounded, Fraction(0))) <= TOLERANCE * max([Fraction(0), *(abs(v) for v in rounded)])


def _rounded(value: Fraction) -> Fraction:
    """To 256 bits. In an exact sum of unrelated fractions, the denominators would multiply."""
    above, below = value.as_integer_ratio()
    shift = max(256 + below.bit_length() - above.bit_length(), 0)
    return Fraction((above << shift) // below, 1 << shift)


class GenericPoint(Formulas):
    """An unrelated random number for each variable, indicator, mean and estimate, and each joint density.

    A formula that is zero here is zero by arithmetic and Bayes' rule alone (the Schwartz-Zippel lemma).
    The cost does not depend on the size of a law, so this serves for any number of periods.
    """

    def __init__(self) -> None:
        super().__init__((), {})
        self._rng = random.Random(0)
        self._known: dict[object, Any] = {}

    def is_zero(self, summands: Iterable[sp.Expr]) -> bool:
        try:
            return cancel([self.evaluate(part) for expr in summands for part in sp.Add.make_args(expr)])
        except Undefined:
            return False

    def _value(self, expr: sp.Expr, row: Row) -> Any:
        if row:
            return super()._value(expr, row)
        if expr not in self._known:
            if (
                isinstance(expr, Apply)
                and isinstance(expr.definition, Density)
                and not isinstance(expr, Fitted)
            ):
                event = list(expr.binding.items())
                self._known[expr] = self._draw(frozenset(event)) / self._draw(frozenset(event[1:])) / 2
            elif isinstance(expr, Apply | Slot | Indicator):
                self._known[expr] = self._draw(expr) / 2
            else:
                self._known[expr] = super()._value(expr, row)
        return self._known[expr]

    def _draw(self, key: object) -> Fraction:
        if key not in self._known:
            self._known[key] = Fraction(self._rng.randint(3 << 38, 4 << 38), 4 << 38)
        return self._known[key]


def _hashable(value: Any) -> Any:
    """A fraction as its two integers, whose hash needs no modular inverse."""
    return value.as_integer_ratio() if type(value) is Fraction else value


class RoundedLaw(FittedLaw):
    """Rounds the numbers that have grown long, as those under a non-linear function soon do."""

    def _value(self, expr: sp.Expr, row: Row) -> Any:
        if isinstance(expr, Slot):
            return row[expr]
        # Terms share most of their factors, and a factor depends on few of a point's values.
        key = (expr, *map(_hashable, map(row.get, slots_in(expr))))
        if (value := self._estimates.get(key)) is None:
            value = self._estimates[key] = self._rounded_value(expr, row)
        return value

    def _rounded_value(self, expr: sp.Expr, row: Row) -> Any:
        if expr.is_Add:
            values = [self.evaluate(part, row) for part in expr.args]
            value = sum(values)
            # What rounding leaves of an exact zero must not pass for a small coefficient.
            return Fraction(0) if abs(value) <= TOLERANCE * abs(values[0]) else value
        value = super()._value(expr, row)
        return _rounded(value) if isinstance(value, Fraction) and value.denominator >> 512 else value


def _summands(term: Term, fit: FittedLaw) -> Iterator[Fraction]:
    """A term's integrand times its mass, for each point and each part of its coefficient."""
    points: list[tuple[Row, Fraction]] = [({}, Fraction(1))]
    for slot, law in term.laws.items():
        given = tuple(variable for variable, _ in law.given)
        points = [
            ({**point, slot: value}, weight * mass)
            for point, weight in points
            for condition in [tuple(fit._value(value, point) for _, value in law.given)]
            for (value,), mass in fit.conditional((slot.variable,), given, condition).items()
        ]
        if len(points) > MOST_CELLS:
            raise Undefined("The integral has too many points.")
    errors = [(error, Apply(*error.args)) for error in term.errors]
    for point, weight in points:
        weight *= prod(fit.evaluate(estimate, point) - fit.evaluate(true, point) for estimate, true in errors)
        weight = _rounded(weight)
        yield from (weight * fit.evaluate(part, point) for part in term.parts)


class Trial:
    """Finite laws on which to look for a cancellation that needs sums, such as Fubini's theorem.

    A sum that is not zero on some law does not cancel, and the first and smallest law settles most.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        #: Whether a question went unanswered, because the laws were too large or the formulas undefined.
        self.gave_up = False
        self._laws: list[FiniteLaw] = []
        self._source = self._draw()
        self._fits: dict[FiniteLaw, FittedLaw] = {}
        # Comparisons cut the sample space in pieces, and one law may miss a piece.
        comparisons = {part for body in bodies(scheme.psi) for part in body.atoms(Indicator)}
        self._needed = 5 if any(len(part.free_symbols) > 1 for part in comparisons) else 3

    def is_zero(self, terms: Sequence[Term]) -> bool:
        """Whether some terms sum to zero when every nuisance and scalar is wrong."""

        def summands(law: FiniteLaw) -> list[Fraction]:
            if law not in self._fits:
                self._fits[law] = RoundedLaw(law, self._scheme, seed=0, free=self._scheme.scalars)
            return [value for term in terms for value in _summands(term, self._fits[law])]

        return self.always_cancels(summands)

    def always_cancels(self, summands: Callable[[FiniteLaw], Sequence[Fraction]]) -> bool:
        passed = 0
        for index in range(4 * self._needed):
            self._laws += islice(self._source, index == len(self._laws))
            if index == len(self._laws):
                break
            try:
                if not cancel(summands(self._laws[index])):
                    return False
            except Undefined:
                continue
            passed += 1
            if passed == self._needed:
                return True
        self.gave_up = True
        return False

    def _draw(self) -> Iterator[FiniteLaw]:
        rng = random.Random(0)
        try:
            laws = laws_for(self._scheme, rng)
            first = next(laws)
            yield smaller(first, self._scheme, rng)
            yield first
            yield from laws
        except EifkitError:
            return
