"""Prove two formulas equal on every positive law where their integrals exist, by a normal form.

A density is a ratio of joint marginals, and a mean is an integral against one, which makes Bayes' rule and
the tower property matters of cancelling. Integrals are linear, so each is split into single products with
their constants outside. A discrete variable is summed over its known values, and integrated over the rest.
Every step is an identity, so equal forms are a proof. Unequal forms show nothing.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import count, product
from typing import NamedTuple

import sympy as sp

from eifkit.derive.core.bridges import Solution
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Definition,
    Density,
    Equals,
    Fitted,
    Indicator,
    Label,
    Mean,
    Near,
    Slot,
    by_name,
    unknown_node,
)
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.vocabulary.functions import Kink, Largest
from eifkit.derive.core.walks import settings, variables
from eifkit.derive.finite.supports import comparisons
from eifkit.derive.simplify.polynomials import (
    ONE,
    ZERO,
    Monomial,
    Polynomial,
    Ring,
    TooCostly,
    atoms_of,
    constant_of,
    lowest_power,
    term,
)

#: The most terms that one proof may handle, which takes a second or two.
BUDGET = 200_000

SlotForms = Mapping[Slot, Polynomial]


class Atom(NamedTuple):
    """A factor that is not multiplied out.

    A "value" stands for any of a variable's values besides its known ones. A "mass" is a joint marginal,
    with one argument for each variable. A "sum" is a denominator. An "integral" has a bound value and a
    single product. A "text", an "indicator" and a "call" are what they say.
    """

    kind: str
    label: Hashable
    arguments: tuple[Polynomial, ...] = ()


def provably_equal(left: sp.Expr, right: sp.Expr, order: Sequence[Slot] = (), budget: int = BUDGET) -> bool:
    """Whether two functions of a row and of the law have one normal form. False if that costs too much."""
    with suppress(TooCostly, ZeroDivisionError):
        gap = left - right
        forms = NormalForms([gap], order, budget)
        return all(forms.vanishes(forms.of(gap, row)) for row in forms.rows(by_name(gap.free_symbols)))
    return False


class NormalForms(Ring):
    def __init__(self, expressions: Sequence[sp.Expr], order: Sequence[Slot], budget: int) -> None:
        super().__init__(budget)
        self._slots = tuple(dict.fromkeys([*order, *variables(*expressions)]))
        self._atoms: list[Atom] = []
        self._numbers: dict[Atom, int] = {}
        #: For each atom, the values that occur in it, bound or free.
        self._mentions: list[frozenset[int]] = []
        self._nodes: dict[object, Polynomial] = {}
        self._renamings: dict[tuple[int, int, int], Polynomial] = {}
        # As a mass's argument: summed over all of the variable's values, or over all but the known ones.
        self._all, self._rest = self._atom("sentinel", "all"), self._atom("sentinel", "rest")
        self._known = {slot: self._known_values(slot, expressions) for slot in self._slots}

    def rows(self, slots: Sequence[Slot]) -> Iterator[SlotForms]:
        """Cases that between them cover every row."""
        cases = [list(self._known[slot.variable]) for slot in slots]
        for slot, values in zip(slots, cases, strict=True):
            if slot.levels is None:
                values.append(self._value(slot.variable, slot.primes))
        return (dict(zip(slots, case, strict=True)) for case in product(*cases))

    def of(self, expr: sp.Expr, row: SlotForms) -> Polynomial:
        self.spend(1)
        match expr:
            case Slot():
                return row[expr]
            case Label():
                return self._atom("text", expr.text)
            case sp.Rational():
                return term((), Fraction(expr.p, expr.q))
            case sp.NumberSymbol() | Unknown() | Definition():
                return self._atom("call", expr)
            case Fitted() | Near():
                # An estimate is no mean, and a kernel is no indicator.
                return self._atom("call", expr.func, *self._arguments(expr, row))
            case Apply():
                key = expr.definition, tuple(self.of(argument, row) for argument in expr.args[1:])
                if key not in self._nodes:
                    self._nodes[key] = self._node(*key)
                return self._nodes[key]
            case sp.Pow() if expr.exp.is_Rational:
                base = self.of(expr.base, row)
                root = base if expr.exp.q == 1 else self._atom("call", expr.exp.q, base)
                return self._power(root, expr.exp.p)
            case sp.Add():
                return self.sum(self._arguments(expr, row))
            case sp.Mul():
                return self._idempotent(self.product(*sorted(self._arguments(expr, row), key=len)))
            case Equals():
                return self._equals(*self._arguments(expr, row))
            case AtMost():
                return self._at_most(*self._arguments(expr, row))
            case Kink() | Largest():
                return self.of(expr.written_out, row)
            case sp.Pow() | sp.Function() if not isinstance(expr, Indicator):
                # Equal arguments give equal values, which is all that is assumed of a function.
                return self._atom("call", expr.func, *self._arguments(expr, row))
            case _:
                raise unknown_node(expr, "the normal form")

    def _arguments(self, expr: sp.Expr, row: SlotForms) -> list[Polynomial]:
        return [self.of(argument, row) for argument in expr.args]

    def _at_most(self, left: Polynomial, right: Polynomial) -> Polynomial:
        gap = self.difference(left, right)
        constant = constant_of(gap)
        return self._atom("indicator", "<=", gap) if constant is None else term((), int(constant <= 0))

    def vanishes(self, polynomial: Polynomial) -> bool:
        """Clear denominators and write out whatever has a definition, until the atoms are unrelated."""
        while defined := [atom for atom in atoms_of(polynomial) if self._definition(atom)]:
            atom = max(defined, key=self._coarseness)
            cleared = self.product(polynomial, term([(atom, -lowest_power(polynomial, atom))]))
            polynomial = self.substituted(cleared, atom, self._definition(atom))
        return not self._idempotent(polynomial)

    def _known_values(self, slot: Slot, expressions: Sequence[sp.Expr]) -> list[Polynomial]:
        # Only a discrete variable has mass at a value, so only its indicators can be summed out.
        if slot.nature != "discrete":
            return []
        values = slot.levels or [
            *settings(*expressions).get(slot, ()),
            *(c.args[1] for c in comparisons(*expressions) if isinstance(c, Equals) and c.args[0] == slot),
        ]
        constants = {value for value in values if isinstance(value, Label) or value.is_Rational}
        return [self.of(value, {}) for value in sorted(constants, key=str)]

    def _atom(self, kind: str, label: Hashable, *arguments: Polynomial) -> Polynomial:
        atom = Atom(kind, label, arguments)
        if atom not in self._numbers:
            number = self._numbers[atom] = len(self._atoms)
            self._mentions.append(frozenset([number]) if kind == "value" else self._values_in(*arguments))
            self._atoms.append(atom)
        return term([(self._numbers[atom], 1)])

    def _value(self, variable: Slot, index: int) -> Polynomial:
        """A symbol for a variable's value. A negative index marks one that an integral binds."""
        return self._atom("value", (variable, index))

    def _values_in(self, *polynomials: Polynomial) -> frozenset[int]:
        return frozenset().union(*(self._mentions[atom] for p in polynomials for atom in atoms_of(p)))

    def _unused(self, variable: Slot, indices: Iterator[int], *others: Polynomial) -> Polynomial:
        taken = self._values_in(*others)
        return next(v for i in indices if not atoms_of(v := self._value(variable, i)) & taken)

    def _mass(self, arguments: Sequence[Polynomial]) -> Polynomial:
        return ONE if set(arguments) <= {self._all} else self._atom("mass", None, *arguments)

    def _marginal(self, values: SlotForms) -> Polynomial:
        return self._mass([values.get(slot, self._all) for slot in self._slots])

    def _equals(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if left == right:
            return ONE
        gap = self.difference(left, right)
        if all(self._atoms[atom].kind == "text" for atom in atoms_of(gap)):
            return ZERO
        for slot, known in self._known.items():
            for one, other in (left, right), (right, left):
                if other in known and any(one == self._value(slot, i) for i in range(4)):
                    return ZERO
        return self._atom("indicator", "=", self.product(gap, term((), 1 / min(gap)[1])))

    def _idempotent(self, polynomial: Polynomial) -> Polynomial:
        if not any(self._atoms[atom].kind == "indicator" for atom in atoms_of(polynomial)):
            return polynomial
        return self.sum(
            term(((a, min(k, 1) if self._atoms[a].kind == "indicator" else k) for a, k in monomial), c)
            for monomial, c in polynomial
        )

    def _power(self, base: Polynomial, power: int) -> Polynomial:
        if power >= 0:
            return self._idempotent(self.raised(base, power))
        outside = ONE
        while len(base) > 1:
            common, base = self.primitive(base)
            outside = self.product(outside, common)
            if opening := self._opening(base):
                base = self.substituted(base, *opening)
            else:
                base = self._atom("sum", None, base)
        if not base:
            raise ZeroDivisionError
        return self.raised(self.product(outside, base), power)

    def _opening(self, polynomial: Polynomial) -> tuple[int, Polynomial] | None:
        """An atom to write out in a denominator, which makes 1 - p(A = 1 | X) into p(A = 0 | X)."""
        present = atoms_of(polynomial)
        for atom in sorted(present):
            if self._atoms[atom].kind == "sum":
                return atom, self._definition(atom)
            for parts in self._splits(atom):
                if atoms_of(parts) & present:
                    return atom, parts
        return None

    def _cells(self, slot: Slot) -> list[Polynomial]:
        known = self._known[slot]
        if not known:
            return [self._all]
        return [*known, self._rest] if slot.levels is None else known

    def _splits(self, atom: int) -> Iterator[Polynomial]:
        """The ways to write a marginal as a sum over one discrete variable."""
        kind, _, arguments = self._atoms[atom]
        if kind != "mass":
            return
        for i, slot in enumerate(self._slots):
            if arguments[i] == self._all and self._known[slot]:
                yield self.sum(
                    self._mass([*arguments[:i], v, *arguments[i + 1 :]]) for v in self._cells(slot)
                )

    def _definition(self, atom: int) -> Polynomial:
        """An atom in finer ones, or zero if there are none."""
        kind, _, arguments = self._atoms[atom]
        if kind == "sum":
            return arguments[0]
        if kind == "mass" and arguments == tuple(self._cells(slot)[-1] for slot in self._slots):
            others = (cell for cell in product(*map(self._cells, self._slots)) if cell != arguments)
            return self.difference(ONE, self.sum(map(self._mass, others)))
        return next(self._splits(atom), ZERO)

    def _coarseness(self, atom: int) -> tuple[bool, int, int]:
        kind, _, arguments = self._atoms[atom]
        return kind == "sum", arguments.count(self._all), atom

    def _node(self, node: Definition, arguments: tuple[Polynomial, ...]) -> Polynomial:
        row = dict(zip(node.slots, arguments, strict=True))
        match node:
            case Mean():
                joint = self._integral(node, sorted(node.over, key=self._slots.index), row)
            case Density():
                joint = self._marginal(row)
            case FollowUp() | Solution():
                return self._atom("call", node, *arguments)
            case _:
                raise unknown_node(node, "the normal form")
        return self.product(joint, self._power(self._marginal({slot: row[slot] for slot in node.given}), -1))

    def _integral(self, node: Mean, over: Sequence[Slot], row: SlotForms) -> Polynomial:
        if not over:
            joint = self._marginal({slot: row[slot] for slot in node.over + node.given})
            return self.product(self.of(node.integrand, row), joint)
        slot, *inner = over
        parts = [self._integral(node, inner, {**row, slot: value}) for value in self._known[slot]]
        if slot.levels is None:
            value = self._unused(slot, count(), *row.values())
            parts.append(self._integrated(self._integral(node, inner, {**row, slot: value}), slot, value))
        return self.sum(parts)

    def _integrated(self, body: Polynomial, slot: Slot, value: Polynomial) -> Polynomial:
        """The integral over a variable's values besides the known ones."""
        (symbol,) = atoms_of(value)
        while coarse := {
            atom
            for atom in {atom for monomial, _ in body for atom, power in monomial if power > 0}
            if symbol in self._mentions[atom] and self._definition(atom)
        }:
            atom = max(coarse, key=self._coarseness)
            body = self.substituted(body, atom, self._definition(atom))
        parts = []
        for monomial, coefficient in body:
            outside, inside = self._separated(monomial, symbol)
            integral = self._summed_out(inside, slot, symbol)
            if integral is None:
                # A name that occurs nowhere in the product cannot be captured.
                bound = self._unused(slot, count(-1, -1), term(inside))
                integral = self._bound(slot, bound, self._renamed(term(inside), symbol, *atoms_of(bound)))
            parts.append(self.product(term(outside, coefficient), integral))
        return self.sum(parts)

    def _separated(self, monomial: Monomial, symbol: int) -> tuple[Monomial, Monomial]:
        inside = tuple(factor for factor in monomial if symbol in self._mentions[factor[0]])
        return tuple(factor for factor in monomial if factor not in inside), inside

    def _bound(self, slot: Hashable, value: Polynomial, body: Polynomial) -> Polynomial:
        return self.sum(
            self.product(term((), c), self._atom("integral", slot, value, term(monomial)))
            for monomial, c in body
        )

    def _summed_out(self, inside: Monomial, slot: Slot, symbol: int) -> Polynomial | None:
        """The integral of a lone marginal is a marginal. Fubini's theorem carries that into an integral."""
        if len(inside) != 1 or inside[0][1] != 1:
            return None
        kind, label, arguments = self._atoms[inside[0][0]]
        if kind == "mass":
            i = self._slots.index(slot)
            others = arguments[:i] + arguments[i + 1 :]
            if arguments[i] == term([(symbol, 1)]) and symbol not in self._values_in(*others):
                return self._mass([*arguments[:i], self._cells(slot)[-1], *arguments[i + 1 :]])
        if kind == "integral":
            ((monomial, _),) = arguments[1]
            outside, deeper = self._separated(monomial, symbol)
            if (summed := self._summed_out(deeper, slot, symbol)) is not None:
                return self._bound(label, arguments[0], self.product(term(outside), summed))
        return None

    def _renamed(self, polynomial: Polynomial, old: int, new: int) -> Polynomial:
        return self.sum(
            self.product(term((), c), *(self._renamed_power(atom, k, old, new) for atom, k in monomial))
            for monomial, c in polynomial
        )

    def _renamed_power(self, atom: int, power: int, old: int, new: int) -> Polynomial:
        if atom == old or old not in self._mentions[atom]:
            return term([(new if atom == old else atom, power)])
        if (atom, old, new) not in self._renamings:
            kind, label, arguments = self._atoms[atom]
            moved = [self._renamed(argument, old, new) for argument in arguments]
            if kind == "sum":
                renamed = self._power(self._power(moved[0], -1), -1)
            elif kind == "integral":
                renamed = self._bound(label, *moved)
            else:
                renamed = self._atom(kind, label, *moved)
            self._renamings[atom, old, new] = renamed
        return self._power(self._renamings[atom, old, new], power)
