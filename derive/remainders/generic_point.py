"""Decide whether terms cancel by arithmetic alone, at one point with no special structure."""

from __future__ import annotations

import random
from collections.abc import Sequence
from decimal import Context, Decimal
from fractions import Fraction
from math import ceil
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Apply, Density, Fitted, Indicator, Slot
from eifkit.derive.core.vocabulary.functions import BlockColumn, Kink
from eifkit.derive.finite.intervals import Undefined, decades, middle, sign
from eifkit.derive.finite.margins import SlotValues
from eifkit.derive.remainders.estimated_law import Formulas
from eifkit.derive.remainders.sums import Change, Points, Rounding, unchanged
from eifkit.derive.remainders.terms import Term

#: The most square roots in one sum whose signs are tried in every combination.
MOST_ROOTS = 6


class GenericPoint(Formulas):
    """An unrelated random number for each variable, indicator, mean and estimate, and each joint density.

    A formula that is zero here is zero by arithmetic and Bayes' rule alone (the Schwartz-Zippel lemma).
    The cost does not depend on the size of a law, so this serves for any number of periods.

    The lemma fails for a function with a kink, and in practice for one that is flat to many digits. So a
    square root is tried with either sign, and other such functions give way to stand-ins with the same
    algebra, or less of it. A zero may then be missed, but is never false.
    """

    def __init__(self, rounding: Rounding, has_kinks: bool, signs: Sequence[int] = ()) -> None:
        super().__init__((), {}, rounding.digits)
        self._rounding, self._has_kinks = rounding, has_kinks
        self._rng = random.Random(0)
        self._known: dict[object, Any] = {}
        #: The powers of ten by which the arguments of exponentials are divided.
        self._scales = [0]
        #: The square roots in the order in which they are met. They have these `signs`, and then plus.
        self._roots: dict[Decimal, int] = {}
        self._signs = signs
        self._points = Points(self, {}, rounding)

    def is_zero(self, terms: Sequence[Term], change: Change = unchanged) -> bool:
        """Whether the integrands of terms with the same errors and slots sum to zero, after a `change`."""
        if not self._has_kinks:
            return self._is_zero_here(terms, change)
        pending: list[list[int]] = [[]]
        while pending:
            given = pending.pop()
            point = GenericPoint(self._rounding, True, given)
            if not point._is_zero_here(terms, change) or len(point._roots) > MOST_ROOTS:
                return False
            signs = list(point._roots.values())
            pending += [[*signs[:index], -1] for index in range(len(given), len(signs))]
        return True

    def _is_zero_here(self, terms: Sequence[Term], change: Change) -> bool:
        values: list[Any] = []
        try:
            for term in terms:
                # A lone term's density cannot change whether it is zero.
                common = [term.density] if len(terms) > 1 else []
                values += self._points.summands(term.parts, change, common)
            return self._rounding.cancel(values)
        except Undefined:
            return False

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
            case Apply() | Slot() | BlockColumn() | Indicator():
                # Whatever their kind, to forget how these are related can only hide a zero.
                return self._draw(expr) / 2
            case Kink():
                return self.evaluate(expr.written_out)
            case sp.Add():
                return self._rounding.total(list(map(self.evaluate, expr.args)))
            case _:
                return super()._value(expr, {})

    def _power(self, base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, Fraction):
            return self._call("exp", exponent * self._call("log", base))
        value = super()._power(base, exponent)
        if not self._has_kinks or exponent.denominator == 1:
            return value
        if exponent.denominator > 2:
            return value * self._draw((self._signature(base), exponent % 1))
        met = len(self._roots)
        return value * self._roots.setdefault(
            self._signature(base), self._signs[met] if met < len(self._signs) else 1
        )

    def _call(self, name: str, argument: Any) -> Any:
        if name in ("exp", "tanh", "expit") and sign(argument):
            return super()._call(name, argument / self._scale_of(argument))
        if name == "log" and self._has_kinks:
            return super()._call(name, argument) + self._draw(self._signature(argument))
        return super()._call(name, argument)

    def _scale_of(self, argument: Any) -> int:
        """Arguments of a like size share one, which keeps exp(2 x) the square of exp(x)."""
        size = decades(middle(argument))
        for scale in self._scales:
            if size < scale + 1.3 and (scale == 0 or size > scale - 2):
                return int(10**scale)
        self._scales.append(ceil(size))
        return int(10 ** self._scales[-1])

    def _signature(self, number: Any) -> Decimal:
        """The same for two roundings of one number."""
        return Context(self._rounding.precision.places).divide(*middle(number).as_integer_ratio())

    def _draw(self, key: object) -> Fraction:
        if key not in self._known:
            self._known[key] = Fraction(self._rng.randint(3 << 38, 4 << 38), 4 << 38)
        return self._known[key]
