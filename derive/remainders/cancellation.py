"""Decide whether terms cancel: at a generic point where that is enough, and otherwise on finite laws."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import islice
from math import prod
from typing import Any

import sympy as sp

from eifkit.derive.finite import TOLERANCE, FiniteLaw, Row, Undefined, generic_laws
from eifkit.derive.nodes import Apply, Density, Fitted, Indicator, Slot, bodies
from eifkit.derive.remainders.laws import FittedLaw, Formulas, smaller
from eifkit.derive.remainders.scheme import Scheme
from eifkit.derive.remainders.terms import Term
from eifkit.errors import EifkitError


def cancel(values: Sequence[Fraction]) -> bool:
    """Whether numbers sum to zero, but for rounding. The test is relative, so that units do not matter."""
    return abs(sum(values)) <= TOLERANCE * max(map(abs, values), default=0)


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
    errors = [(error, Apply(*error.args)) for error in term.errors]
    for point, weight in points:
        weight *= prod(fit.evaluate(estimate, point) - fit.evaluate(true, point) for estimate, true in errors)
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
                self._fits[law] = FittedLaw(law, self._scheme, seed=0, free=self._scheme.scalars)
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
            laws = generic_laws([self._scheme.psi], rng, self._scheme.psi)
            first = next(laws)
            yield smaller(first, rng)
            yield first
            yield from laws
        except EifkitError:
            return
