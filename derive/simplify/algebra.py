"""Formulas as ratios of polynomials, in which probabilities and the indicators of a variable's levels sum to one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable
from fractions import Fraction
from typing import NamedTuple

import sympy as sp

from eifkit.derive.core.nodes import Apply, AtMost, Density, Equals, Label, Slot
from eifkit.derive.printing.parts import MatrixProduct
from eifkit.derive.simplify.factoring import Factoring
from eifkit.derive.simplify.means import as_probabilities
from eifkit.derive.simplify.polynomials import ONE, Polynomial, constant_of, term

#: A higher power is left as it stands.
MOST_POWER = 8


class Quotient(NamedTuple):
    """A polynomial, whose powers may be negative, over a product of primitive sums."""

    above: Polynomial
    below: Counter[Polynomial]


class Algebra(Factoring):
    """Only the sums that `opens` accepts are multiplied out. Whatever else it cannot read is an atom.

    Without `levels`, the probabilities and indicators of a variable's levels are unrelated.
    """

    def __init__(
        self, budget: int, opens: Callable[[sp.Expr], bool] = lambda total: True, levels: bool = True
    ) -> None:
        super().__init__(budget)
        self._opens, self._levels = opens, levels
        self.atoms: list[sp.Expr] = []
        #: For a primitive polynomial, how the formulas first spelled it: as a formula over a number.
        self.spellings: dict[Polynomial, tuple[sp.Expr, Fraction]] = {}
        self._forms: dict[sp.Expr, Quotient] = {}
        self._levels_seen: dict[Hashable, list[Polynomial]] = {}

    def of(self, expr: sp.Expr) -> Quotient:
        if expr not in self._forms:
            self.spend(1)
            self._forms[expr] = form = self._read(expr)
            if form.above and not form.below and not (expr.is_Mul or expr.is_Pow or expr.is_Number):
                self._note_spelling(expr, form.above)
        return self._forms[expr]

    def _read(self, expr: sp.Expr) -> Quotient:
        if expr.is_Rational:
            return _whole(term((), Fraction(expr.p, expr.q)))
        if expr.is_Add and self._opens(expr):
            return self._added([self.of(part) for part in expr.args])
        if expr.is_Mul:
            parts = [self.of(part) for part in expr.args]
            above = ONE
            for part in parts:
                above = self.product(above, part.above)
            return self._lowest(above, sum((part.below for part in parts), Counter[Polynomial]()))
        if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) <= MOST_POWER:
            return self._power(self.of(expr.base), int(expr.exp))
        if isinstance(expr, MatrixProduct):
            return self.of(expr.expanded)
        if self._levels and (simpler := _in_levels(expr)) != expr:
            fresh = len(self.atoms)
            form = self._added([self.of(part) for part in sp.Add.make_args(simpler)])
            if len(self.atoms) > fresh and form.above == term([(fresh, 1)]):
                # E[A | X] is written as it was met, and not as a probability that the formula never had.
                self.atoms[fresh] = expr
            return form
        return _whole(self._leaf(expr))

    def _leaf(self, expr: sp.Expr) -> Polynomial:
        """An atom, unless it is the last level of a variable to be met, which is one less the others."""
        family, count = _family(expr) if self._levels else (None, 0)
        seen = self._levels_seen.setdefault(family, []) if count else []
        if count and len(seen) == count - 1:
            return self.difference(ONE, self.sum(seen))
        number = len(self.atoms)
        self.atoms.append(expr)
        if type(expr) in (Equals, AtMost):
            self.events[number] = expr.args[0] if is_gate(expr) else None
        seen.append(term([(number, 1)]))
        return seen[-1]

    def _note_spelling(self, expr: sp.Expr, polynomial: Polynomial) -> None:
        common, primitive = self.primitive(polynomial)
        scale = constant_of(common)
        if scale is not None and len(primitive) > 1:
            self.spellings.setdefault(primitive, (expr, scale))
            self.known[primitive] = None

    def _added(self, parts: list[Quotient]) -> Quotient:
        below = Counter[Polynomial]()
        for part in parts:
            below |= part.below
        widened = (self.product(part.above, *(below - part.below).elements()) for part in parts)
        return self._lowest(self.sum(widened), below)

    def _power(self, base: Quotient, power: int) -> Quotient:
        if power < 0:
            if not base.above:
                raise ZeroDivisionError
            common, sums = self.factors(base.above)
            base = Quotient(self.product(self.raised(common, -1), *base.below.elements()), sums)
        below = Counter({factor: k * abs(power) for factor, k in base.below.items()})
        return Quotient(self.product(ONE, self.raised(base.above, abs(power))), below)

    def _lowest(self, above: Polynomial, below: Counter[Polynomial]) -> Quotient:
        if not above or not below:
            return _whole(above)
        common, rest = self.primitive(above)
        left = Counter[Polynomial]()
        for factor in below.elements():
            quotient = self.quotient(rest, factor)
            if quotient is None:
                left[factor] += 1
            else:
                rest = quotient
        return Quotient(self.product(common, rest), left)


def is_gate(expr: sp.Expr) -> bool:
    """Whether this is the indicator that a variable has one value."""
    return type(expr) is Equals and isinstance(expr.args[0], Slot) and _is_level(expr.args[1])


def _is_level(value: sp.Expr) -> bool:
    return bool(value.is_Rational or isinstance(value, Label))


def _whole(polynomial: Polynomial) -> Quotient:
    return Quotient(polynomial, Counter())


def _in_levels(expr: sp.Expr) -> sp.Expr:
    """A variable with two levels, its first level and its mean, in the indicator or the chance of its last."""
    slot = expr.args[0] if is_gate(expr) else expr
    if not isinstance(slot, Slot) or len(slot.levels or ()) != 2:
        return as_probabilities(expr)
    first, last = slot.levels  # type: ignore[misc]
    if slot != expr:
        return 1 - Equals(slot, last) if expr.args[1] == first else expr
    return first + (last - first) * Equals(slot, last) if first.is_Rational and last.is_Rational else expr


def _family(expr: sp.Expr) -> tuple[Hashable, int]:
    """What a level's indicator or probability has in common with the other levels', and how many there are."""
    if is_gate(expr) and expr.args[1] in (expr.args[0].levels or ()):
        return expr.args[0], len(expr.args[0].levels)
    if isinstance(expr, Apply) and type(expr.definition) is Density:
        levels = expr.definition.over[0].levels or ()
        if expr.args[1] in levels:
            return (type(expr), expr.definition, expr.args[2:]), len(levels)
    return None, 0
