"""The sympy nodes that estimands and scores are made of.

A conditional mean or density is a closed `Definition`, a function of its slots, and appears in an
expression only as `Apply(definition, *arguments)`. sympy sees a definition as an atom, which has two
consequences. Substitution reaches the arguments and never a bound variable, so nothing is captured.
And nested means form a graph with shared parts that is never expanded.

A node states its own structure, so a walk that only follows the graph names no kind of node. A walk that
gives nodes a meaning matches on their kind, and ends with `case _: raise unknown_node(...)`.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from fractions import Fraction
from functools import lru_cache
from hashlib import sha256
from itertools import repeat
from math import isqrt
from operator import attrgetter
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary

import sympy as sp


def unknown_node(node: object, walk: str) -> Exception:
    """The error of a walk that has no rule for a kind of node.

    It is no EifkitError, since callers take one of those for a refusal of the input and may carry on.
    """
    return NotImplementedError(f"No rule for {type(node).__name__} in {walk}.")


class Label(sp.AtomicExpr):
    """A level that is text rather than a number."""

    is_commutative = True
    text: str

    def __new__(cls, text: str) -> Label:
        self = super().__new__(cls)
        self.text = text
        return self

    def __getnewargs__(self) -> tuple[str]:
        return (self.text,)

    def _hashable_content(self) -> tuple[str]:
        return (self.text,)

    def _sympystr(self, printer: Any) -> str:
        return repr(self.text)


def as_value(constant: sp.Expr) -> Any:
    """A level as a finite law holds it: text, or a fraction."""
    return constant.text if isinstance(constant, Label) else Fraction(constant.p, constant.q)


class Slot(sp.Symbol):
    """A variable, or a primed copy of it for when one formula holds it at two values.

    `nature` is "discrete", "continuous", "block" or "any". A discrete variable whose `levels` are None
    takes them from the data.
    """

    title: str
    nature: str
    levels: tuple[sp.Expr, ...] | None
    columns: tuple[str, ...]
    primes: int

    # Equal slots are one object, so a set of hundreds is searched without a call to sympy for each.
    __hash__, __eq__, __ne__ = object.__hash__, object.__eq__, object.__ne__

    def __new__(
        cls,
        title: str,
        nature: str,
        levels: tuple[sp.Expr, ...] | None,
        columns: tuple[str, ...],
        primes: int = 0,
    ) -> Slot:
        self = sp.Symbol.__xnew__(cls, title + "'" * primes)
        self.title, self.primes = title, primes
        self.nature, self.levels, self.columns = nature, levels, columns
        self._identity = repr((title, nature, levels and [str(level) for level in levels], columns, primes))
        with _SLOTS_LOCK:
            return _SLOTS.setdefault(self._identity, self)

    def __getnewargs_ex__(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.title, self.nature, self.levels, self.columns, self.primes), {}

    def _hashable_content(self) -> tuple[str]:
        return (self._identity,)

    def primed(self, primes: int) -> Slot:
        return self if primes == self.primes else _copy(self, primes)

    @property
    def variable(self) -> Slot:
        """The variable that this slot is a copy of."""
        return self.primed(0)


_SLOTS: WeakValueDictionary[str, Slot] = WeakValueDictionary()
_SLOTS_LOCK = Lock()


@lru_cache(maxsize=4096)
def _copy(slot: Slot, primes: int) -> Slot:
    return Slot(slot.title, slot.nature, slot.levels, slot.columns, primes)


#: The key that sorts slots by name.
NAME_OF = attrgetter("title", "_identity")


def by_name(slots: Iterable[Slot]) -> tuple[Slot, ...]:
    return tuple(sorted(slots, key=NAME_OF))


def listed_titles(slots: Iterable[Slot]) -> str:
    """Some variables as a message names them."""
    return ", ".join(slot.title for slot in slots)


def unused_copy(slot: Slot, taken: Iterable[Slot]) -> Slot:
    """The least primed copy of a variable that is not taken."""
    used = {other.primes for other in taken if other.title == slot.title}
    return slot.primed(next(primes for primes in range(1, len(used) + 2) if primes not in used))


class Definition(sp.Atom):
    """A function of `slots` that depends on the law, identified by a digest of its content."""

    digest: str
    over: tuple[Slot, ...]
    given: tuple[Slot, ...]
    slots: tuple[Slot, ...]
    #: The slots that its term of an influence function reads from a row. Any others are integrated out.
    shown: tuple[Slot, ...]
    #: What a model of it has for its response: a function of a row, or the variable whose law it is.
    response: sp.Expr
    #: Whether its term is centred by an integral under a law, where a regression is centred by itself.
    needs_an_integral: bool
    #: The slots in which it is a derivative.
    varied: tuple[Slot, ...] = ()
    #: If it solves a conditional moment, the variables that the moment is given.
    tests: tuple[Slot, ...] = ()

    def _hashable_content(self) -> tuple[str]:
        return (self.digest,)

    def _sympystr(self, printer: Any) -> str:
        return f"{type(self).__name__}_{self.digest[:6]}"

    def __call__(self, *arguments: sp.Expr) -> sp.Expr:
        """The function at these arguments, or at its own slots when none are given."""
        return Apply(self, *(arguments or self.slots))

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        """The formulas directly under this definition, in its slots and the variables that it is `over`."""
        raise unknown_node(self, "Definition.formulas")

    def with_formulas(self, *formulas: sp.Expr) -> sp.Expr:
        """The same kind of function of other formulas, at its own slots."""
        raise unknown_node(self, "Definition.with_formulas")

    @property
    def is_plain(self) -> bool:
        """Whether one model of one variable given the others provides it, as for p(V | W) and E[V | W]."""
        return self.over == (self.response,)

    @property
    def children(self) -> list[Apply]:
        """The nodes that this definition uses directly."""
        return [application for formula in self.formulas for application in applications(formula)]


class Mean(Definition):
    """nu(w, u), the integral of `integrand`(v, w, u) p(v | w) dv.

    v is `over`, w is `given`, and u is `free`: the integrand's other slots, which the law of v ignores.
    """

    integrand: sp.Expr
    free: tuple[Slot, ...]

    def __new__(cls, integrand: sp.Expr, over: Iterable[Slot], given: Iterable[Slot]) -> Mean:
        self = super().__new__(cls)
        self.integrand, self.over, self.given = integrand, by_name(over), by_name(given)
        self.free = by_name(slots_in(integrand) - {*self.over, *self.given})
        self.slots = self.given + self.free
        self.shown, self.response, self.needs_an_integral = self.given, integrand, bool(self.free)
        self.digest = content_digest("mean", integrand, self.over, self.given)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.integrand, self.over, self.given

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return (self.integrand,)

    def with_formulas(self, *formulas: sp.Expr) -> sp.Expr:
        (integrand,) = formulas
        return expectation(integrand, self.over, self.given)


class Density(Definition):
    """p(v | w), the density or mass of one variable. Its first slot is v."""

    def __new__(cls, variable: Slot, given: Iterable[Slot]) -> Density:
        self = super().__new__(cls)
        self.over, self.given = (variable,), by_name(given)
        self.slots = self.over + self.given
        self.shown, self.response, self.needs_an_integral = self.slots, variable, True
        self.digest = content_digest("density", self.over, self.given)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.over[0], self.given

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return ()

    def with_formulas(self, *formulas: sp.Expr) -> sp.Expr:
        return self()


#: One object for equal nodes. sympy sorts every sum and product, and walks two equal parts to the end.
_shared: Callable[..., sp.Expr] = lru_cache(maxsize=65536)(sp.Expr.__new__)


class Apply(sp.Expr):
    """A definition at some arguments, one for each slot."""

    is_commutative = True
    is_number = False

    def __new__(cls, definition: Definition, *arguments: sp.Expr) -> sp.Expr:
        if isinstance(definition, Mean) and definition.free:
            # A constant in a free slot belongs in the integrand: the law does not condition on it.
            binding = dict(zip(definition.slots, arguments, strict=True))
            fixed = {slot: binding[slot] for slot in definition.free if not binding[slot].free_symbols}
            if fixed:
                integrand = definition.integrand.xreplace(fixed)
                return expectation(integrand, definition.over, definition.given).xreplace(binding)
        return _shared(cls, definition, *arguments)

    @property
    def definition(self) -> Definition:
        return self.args[0]

    @property
    def binding(self) -> dict[Slot, sp.Expr]:
        return dict(zip(self.definition.slots, self.args[1:], strict=True))

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.definition)}({printer.stringify(self.args[1:], ', ')})"


class Fitted(Apply):
    """The estimate of a definition at some arguments. It belongs in remainders, never in an estimand."""

    def __new__(cls, definition: Definition, *arguments: sp.Expr) -> sp.Expr:
        # A constant stays in its free slot, since another definition would be another fit.
        return _shared(cls, definition, *arguments)


class Indicator(sp.Function):
    """A comparison of data, as 0 or 1."""

    is_number = False

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        return self if exponent.is_positive else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class Equals(Indicator):
    """1(left = right), with a constant on the right."""

    @classmethod
    def eval(cls, left: sp.Expr, right: sp.Expr) -> sp.Expr | None:
        if left == right:
            return sp.S.One
        if not left.free_symbols:
            return cls(right, left) if right.free_symbols else sp.S.Zero
        return None


class Near(Equals):
    """K_h(left - right), the kernel that a score has in place of 1(left = right) for a continuous variable."""

    def _eval_power(self, exponent: sp.Expr) -> None:
        return None


def at_level(slot: Slot, level: sp.Expr) -> sp.Expr:
    """The indicator that a variable has a value, or its kernel if the variable is not discrete."""
    return (Equals if slot.nature == "discrete" else Near)(slot, level)


class AtMost(Indicator):
    """1(left <= right)."""

    @classmethod
    def eval(cls, left: sp.Expr, right: sp.Expr) -> sp.Expr | None:
        difference = left - right
        return sp.Integer(bool(difference <= 0)) if difference.is_number else None


class InverseEntry(sp.Function):
    """Entry (row, column) of the inverse of the square matrix whose entries follow, row by row."""

    is_number = False

    def __new__(cls, *arguments: Any) -> sp.Expr:
        return _shared(cls, *map(sp.sympify, arguments))

    @property
    def size(self) -> int:
        return isqrt(len(self.args) - 2)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        row, column, *entries = self.args
        i, j = divmod(argindex - 3, self.size)
        return -InverseEntry(row, i, *entries) * InverseEntry(j, column, *entries)


def expectation(integrand: sp.Expr, over: Iterable[Slot], given: Iterable[Slot]) -> sp.Expr:
    """The conditional mean at its own slots. Variables that the integrand lacks integrate to one."""
    present = slots_in(integrand).intersection(over)
    return Mean(integrand, present, given)() if present else integrand


def density(variable: Slot, value: sp.Expr, given: Mapping[Slot, sp.Expr]) -> sp.Expr:
    """p(variable = value | given)."""
    definition = Density(variable, given)
    return Apply(definition, value, *(given[slot] for slot in definition.given))


@lru_cache(maxsize=262144)
def parts_in(expression: sp.Basic, kind: type) -> frozenset[Any]:
    """The parts of one type in an expression, leaving out the integrands of its means.

    sympy's `atoms`, `has` and `free_symbols` visit a shared part, such as a matrix, once for each use.
    """
    own = frozenset([expression] if isinstance(expression, kind) else ())
    return own.union(*map(parts_in, expression.args, repeat(kind)))


def slots_in(expression: sp.Basic) -> frozenset[Slot]:
    """The free variables of an expression."""
    return parts_in(expression, Slot)


def applications(expression: sp.Expr) -> list[Apply]:
    """The nodes that an expression uses directly, in an order that is the same on every run."""
    return sorted(parts_in(expression, Apply), key=fingerprint)


@lru_cache(maxsize=16384, typed=True)
def fingerprint(item: Any) -> str:
    """A text that identifies an expression, whatever the process and its hash seed."""
    if isinstance(item, Definition):
        return item.digest
    if isinstance(item, Slot):
        return item._identity
    if isinstance(item, tuple):
        return f"({','.join(map(fingerprint, item))})"
    if not isinstance(item, sp.Basic) or not item.args:
        return repr(item)
    parts = [fingerprint(argument) for argument in item.args]
    if item.is_Add or item.is_Mul:
        parts.sort()
    return f"{type(item).__name__}({','.join(parts)})"


def content_digest(*content: Hashable) -> str:
    return sha256(fingerprint(content).encode()).hexdigest()[:32]
