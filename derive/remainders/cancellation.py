"""Decide whether terms cancel: at a generic point where that is enough, and otherwise on finite laws."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import islice
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Apply, Density, Fitted, Indicator, Slot, parts_under, slots_in
from eifkit.derive.finite.arithmetic import TOLERANCE, Undefined
from eifkit.derive.finite.finite_law import FiniteLaw, SlotValues
from eifkit.derive.remainders.estimated_law import FittedLaw, Formulas, laws_for, smaller
from eifkit.derive.remainders.scheme import Scheme
from eifkit.derive.remainders.sums import Change, Points, cancel, hashable
from eifkit.derive.remainders.terms import Term
from eifkit.errors import EifkitError


def _rounded(value: Fraction) -> Fraction:
    """To 256 bits."""
    above, below = value.as_integer_ratio()
    shift = max(256 + below.bit_length() - above.bit_length(), 0)
    return Fraction((above << shift) // below, 1 << shift)


def _sum(values: Sequence[Fraction]) -> Fraction:
    """What rounding leaves of an exact zero must not pass for a small coefficient."""
    total = sum(values, Fraction(0))
    return Fraction(0) if abs(total) <= TOLERANCE * abs(values[0]) else total


def _unchanged(factor: sp.Expr) -> sp.Expr:
    return factor


class GenericPoint(Formulas):
    """An unrelated random number for each variable, indicator, mean and estimate, and each joint density.

    A formula that is zero here is zero by arithmetic and Bayes' rule alone (the Schwartz-Zippel lemma).
    The cost does not depend on the size of a law, so this serves for any number of periods.
    """

    def __init__(self) -> None:
        super().__init__((), {})
        self._rng = random.Random(0)
        self._known: dict[object, Any] = {}
        self._points = Points(self, {})

    def is_zero(self, terms: Sequence[Term], change: Change = _unchanged) -> bool:
        """Whether the integrands of terms with the same errors and slots sum to zero, after a `change`."""
        values: list[Decimal] = []
        try:
            for term in terms:
                # A lone term's density cannot change whether it is zero.
                common = [term.density] if len(terms) > 1 else []
                values += self._points.summands(term.parts, change, common)
        except Undefined:
            return False
        return cancel(values)

    def _value(self, expr: sp.Expr, row: SlotValues) -> Any:
        if row:
            return super()._value(expr, row)
        if expr not in self._known:
            self._known[expr] = self._generic(expr)
        return self._known[expr]

    def _generic(self, expr: sp.Expr) -> Any:
        match expr:
            case Apply(definition=Density()) if not isinstance(expr, Fitted):
                event = list(expr.binding.items())
                return self._draw(frozenset(event)) / self._draw(frozenset(event[1:])) / 2
            case Apply() | Slot() | Indicator():
                # Whatever their kind, to forget how these are related can only hide a zero.
                return self._draw(expr) / 2
            case sp.Add():
                return _sum(list(map(self.evaluate, expr.args)))
            case _:
                return super()._value(expr, {})

    def _draw(self, key: object) -> Fraction:
        if key not in self._known:
            self._known[key] = Fraction(self._rng.randint(3 << 38, 4 << 38), 4 << 38)
        return self._known[key]


class RoundedLaw(FittedLaw):
    """Rounds the numbers that have grown long, as those under a non-linear function soon do."""

    def _value(self, expr: sp.Expr, row: SlotValues) -> Any:
        if isinstance(expr, Slot):
            return row[expr]
        # Terms share most of their factors, and a factor depends on few of a point's values.
        key = (expr, *map(hashable, map(row.get, slots_in(expr))))
        if (value := self._estimates.get(key)) is None:
            value = self._estimates[key] = self._rounded_value(expr, row)
        return value

    def _rounded_value(self, expr: sp.Expr, row: SlotValues) -> Any:
        if expr.is_Add:
            return _sum([self.evaluate(part, row) for part in expr.args])
        value = super()._value(expr, row)
        return _rounded(value) if isinstance(value, Fraction) and value.denominator >> 512 else value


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
        self._points: dict[object, Points] = {}
        # Comparisons cut the sample space in pieces, and one law may miss a piece.
        comparisons = parts_under(Indicator, scheme.psi)
        self._needed = 5 if any(len(part.free_symbols) > 1 for part in comparisons) else 3

    def is_zero(self, terms: Sequence[Term], change: Change = _unchanged) -> bool:
        """Whether some terms sum to zero after a `change`, when every nuisance and scalar is wrong."""
        return self.always_cancels(
            lambda law: [value for term in terms for value in self._summands(term, change, law)]
        )

    def always_cancels(self, summands: Callable[[FiniteLaw], Sequence[Fraction | Decimal]]) -> bool:
        passed = 0
        for index in range(4 * self._needed):
            if index == len(self._laws):
                self._laws += islice(self._source, 1)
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

    def _summands(self, term: Term, change: Change, law: FiniteLaw) -> list[Decimal]:
        if law not in self._fits:
            self._fits[law] = RoundedLaw(law, self._scheme, seed=0, free=self._scheme.scalars)
        if (key := (law, *term.laws.items())) not in self._points:
            self._points[key] = Points(self._fits[law], term.laws)
        return self._points[key].summands(term.parts, change, term.differences)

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
