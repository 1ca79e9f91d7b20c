"""The notation that a user reads: with their own names, names for repeated parts, and products of matrices."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import count, islice, product

import sympy as sp

from eifkit.derive.core.context import NamedPart
from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Fitted,
    InverseEntry,
    Mean,
    Slot,
    applications,
    fingerprint,
    parts_in,
    slots_in,
)
from eifkit.derive.core.walks import bodies, definitions, settings, variables
from eifkit.derive.printing.layout import is_coefficient, with_leading_sign
from eifkit.derive.printing.math_mode import latex_letter
from eifkit.derive.printing.notation import Notation
from eifkit.derive.printing.parts import MOST_NAMED, Abbreviations, MatrixProduct, Part, most_repeated, named
from eifkit.derive.printing.signs import DIGITS, SUBSCRIPTS, lowered
from eifkit.derive.simplify.probes import sums_to_zero
from eifkit.derive.simplify.shortening import Shortener

#: The most ways to set a named function's variables that are looked for.
MOST_SETTINGS = 64
#: The most formulas that are searched for products of matrices.
MOST_RECAST = 16
#: A variable whose name holds one of these is quoted, or it would read as arithmetic.
OPERATORS = frozenset("+-*/^=|,·")


class Legible(Notation):
    """`names` are the user's. Parts that the `shown` formulas and their legend repeat get names too.

    The formulas that are `recast` print with products of matrices, as all that is averaged does.
    """

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        order: Sequence[Slot],
        latex: bool = False,
        later: Sequence[sp.Expr] = (),
        names: Sequence[NamedPart] = (),
        shown: Sequence[sp.Expr] = (),
        recast: Sequence[sp.Expr] = (),
    ) -> None:
        averaged = [
            formula for node in definitions(*expressions, *later, *shown) for formula in node.formulas
        ]
        inverting = [formula for formula in (*recast, *averaged) if parts_in(formula, InverseEntry)]
        self._respelled = {formula: _with_matrices(formula) for formula in inverting[:MOST_RECAST]}
        self.abbreviations = Abbreviations(())
        super().__init__(expressions, order, latex, [*later, *shown])
        everything = [*expressions, *later, *shown]
        self._taken = {slot.title for slot in variables(*everything)} | {"E", "K", "p", "g", "φ"}
        #: Each named part at its own variables, which is how the legend defines it.
        self._defined: dict[str, Part] = {}
        self._printed: set[str] = set()
        self._renamed: set[Definition] = set()
        self._adopt(names, everything)
        self._name_repeats(shown)
        self._vectors: dict[tuple[sp.Expr, ...], str] = {}
        self._name_vectors([*later, *shown, *self._respelled.values()])

    def __call__(self, expr: sp.Expr) -> str:
        return super().__call__(self._short(expr))

    def as_factor(self, expr: sp.Expr) -> str:
        return super().as_factor(self._short(expr))

    def legend(self, *expressions: sp.Expr) -> list[tuple[str, str]]:
        """The rows that some formulas need, with one for each part and vector that has been printed."""
        for expr in expressions:
            self(expr)
        rows, own = super().legend(*expressions), dict[str, tuple[str, str]]()
        while pending := [title for title in self._printed if title not in own]:
            own |= {title: self._row(title) for title in pending}
        titles = [title for title in (*self._defined, *self._vectors.values()) if title in own]
        last = len(rows) - sum(slot.columns != (slot.title,) for slot in variables(*expressions))
        return [*rows[:last], *(own[title] for title in titles), *rows[last:]]

    def _row(self, title: str) -> tuple[str, str]:
        if title in self._defined:
            return self(self._defined[title]), self._text(self._meaning(self._defined[title]))
        vector = next(vector for vector in self._vectors if self._vectors[vector] == title)
        return self._symbol_of(title), f"({', '.join(map(self, vector))})"

    def _mention(self, title: str) -> str:
        self._printed.add(title)
        return self._symbol_of(title)

    def _short(self, expr: sp.Expr) -> sp.Expr:
        return self.abbreviations(self._respelled.get(expr, expr))

    def _text(self, expr: sp.Expr) -> str:
        match expr:
            case Part():
                name = self._mention(self._generic(expr).title)
                if parts_in(expr.value, Fitted):
                    name = self._hatted(name)
                return f"{name}({', '.join(map(self, expr.args[2:]))})" if expr.args[2:] else name
            case Slot() if not self.latex and not OPERATORS.isdisjoint(expr.title):
                return f"`{expr.title}`" + "'" * expr.primes
            case MatrixProduct():
                return self._matrix_product(expr)
            case Fitted() if expr.definition in self._renamed:
                return self._call(self._hatted(self.name(expr.definition)), expr)
            case sp.Pow(base=Part() | MatrixProduct()) if expr.exp.is_Integer and expr.exp > 0:
                base = self(expr.base) if isinstance(expr.base, Part) else self.signs.bracket(self(expr.base))
                return self.signs.pick(f"{base}^{expr.exp}", f"{{{base}}}^{{{expr.exp}}}")
            case sp.Add() if residual := _residual_in(expr):
                others = sorted((term for term in expr.args if term not in residual), key=self._term_order)
                return " ".join(self._signed([*residual, *others]))
            case _:
                return super()._text(expr)

    def _key(self, factor: sp.Expr) -> str:
        """What is the same in every row comes first in a product."""
        return ("0" if is_coefficient(factor) else "1") + super()._key(factor)

    def _matrix_product(self, expr: MatrixProduct) -> str:
        left, right = expr.vectors
        inverse = self._matrix_name(expr.matrix) + self.signs.pick("⁻¹", "^{-1}")
        transposed = self.signs.pick("ᵀ", r"^{\top}")
        before = [] if _is_unit(left) else [self._mention(self._vectors[left]) + transposed]
        after = [] if _is_unit(right) else [self._mention(self._vectors[right])]
        text = self.signs.pick(" ", r"\,").join([*before, inverse, *after])
        if before and after:
            return text
        place = (right if before else left).index(1) + 1
        return self.signs.pick(f"({text})[{place}]", f"[{text}]_{{{place}}}")

    def _generic(self, part: Part) -> Part:
        """The part that the legend defines. The estimand itself is named when it is first met."""
        if part.title:
            return self._defined[part.title]
        if not any(other.value == part.value for other in self._defined.values()):
            self._define(self._unused("ψ"), part.value)
        return next(other for other in self._defined.values() if other.value == part.value)

    def _meaning(self, part: Part) -> sp.Expr:
        if part.value in self._respelled:
            return self.abbreviations(self._respelled[part.value])
        return self.abbreviations.meaning(part)

    def _adopt(self, names: Sequence[NamedPart], everything: Sequence[sp.Expr]) -> None:
        """A part that was named twice keeps its last name, and a name that was used twice gets a number."""
        parts: list[Part] = []
        chosen = {value: name for value, name in names if self._knows(value)}
        for value, name in chosen.items():
            title = self._unused(name, among_own=False)
            self._taken.add(title)
            if isinstance(value, Apply) and value == value.definition() and value.definition in self._names:
                self._names[value.definition] = self._symbol_of(title)
                self._renamed.add(value.definition)
            else:
                parts += self._instances(self._define(title, value), everything)
        self._yield_to(parts)
        self.abbreviations = Abbreviations(parts)

    def _knows(self, value: sp.Expr) -> bool:
        """A context may name parts that these formulas do not hold."""
        has_nodes = all(node in self._depth for node in definitions(value))
        return has_nodes and all(slot.variable in self._rank for slot in slots_in(value))

    def _yield_to(self, parts: Sequence[Part]) -> None:
        """Number afresh each node whose own name the user has taken."""
        taken = {self._symbol_of(part.title) for part in parts} | {self._names[n] for n in self._renamed}
        for node, name in self._names.items():
            if node not in self._renamed and name in taken:
                stem = re.sub(rf"_\{{\d+\}}$|[{SUBSCRIPTS}]+$", "", name)
                fresh = (stem + self.signs.pick(lowered(i), f"_{{{i}}}") for i in count(1))
                self._names[node] = next(n for n in fresh if n not in {*taken, *self._names.values()})

    def _instances(self, part: Part, everything: Sequence[sp.Expr]) -> Iterator[Part]:
        """A named function at its own variables, and at the values that the formulas give those."""
        held, slots = settings(*everything), [slot for slot in part.args[2:] if isinstance(slot, Slot)]
        choices = product(*([slot, *held.get(slot, ())] for slot in slots))
        has_hats = any(parts_in(formula, Fitted) for formula in everything)
        for values in islice(choices, MOST_SETTINGS):
            instance = part.xreplace(dict(zip(slots, values, strict=True)))
            if instance == part or applications(instance.value):
                yield instance
            if has_hats and (uses := applications(instance.value)):
                yield instance.xreplace({use: Fitted(*use.args) for use in uses})

    def _name_repeats(self, shown: Sequence[sp.Expr]) -> None:
        formulas = [self._respelled.get(formula, formula) for formula in bodies(*shown)]
        found: list[Part] = []
        given = self.abbreviations.parts
        while len(found) < MOST_NAMED:
            texts = [*map(self.abbreviations, formulas), *map(self.abbreviations.meaning, found)]
            entries = {entry for text in texts for entry in _entries_in(text)}
            if (repeated := most_repeated([*texts, *map(self.abbreviations, entries)])) is None:
                break
            value = with_leading_sign(_unabbreviated(repeated), keeps_size=True)[1]
            found.append(named(f"#{len(found)}", value, self.latest_first(slots_in(value))))
            self.abbreviations = Abbreviations([*given, *found])
        ordered = [part for part in self.abbreviations.parts if part in found]
        titles = self._numbered("uwrb", len(ordered))
        final = [self._define(title, part.value) for title, part in zip(titles, ordered, strict=True)]
        self.abbreviations = Abbreviations([*given, *final])

    def _name_vectors(self, formulas: Sequence[sp.Expr]) -> None:
        products = sorted({node for f in formulas for node in parts_in(f, MatrixProduct)}, key=fingerprint)
        vectors = list(dict.fromkeys(v for node in products for v in node.vectors if not _is_unit(v)))
        self._vectors = dict(zip(vectors, self._numbered("vzc", len(vectors)), strict=True))

    def _define(self, title: str, value: sp.Expr) -> Part:
        self._taken.add(title)
        self._defined[title] = named(title, value, self.latest_first(slots_in(value)))
        return self._defined[title]

    def _unused(self, name: str, among_own: bool = True) -> str:
        own = set(self._names.values()) if among_own else set()
        titles = (name + lowered(i) if i > 1 else name for i in count(1))
        return next(t for t in titles if t not in self._taken and self._symbol_of(t) not in own)

    def _numbered(self, letters: str, number: int) -> list[str]:
        used = {name[0] for name in (*self._taken, *self._names.values())}
        letter = next((letter for letter in letters if letter not in used), letters)
        return [letter] if number == 1 else [letter + lowered(i + 1) for i in range(number)]

    def _symbol_of(self, title: str) -> str:
        if not self.latex:
            return title
        stem = title.rstrip(DIGITS + SUBSCRIPTS)
        index = title[len(stem) :].translate(str.maketrans(SUBSCRIPTS, DIGITS))
        return latex_letter(stem) + (f"_{{{index}}}" if index else "")

    def _hatted(self, name: str) -> str:
        stem, index = re.fullmatch(r"(.*?)(_\{\d+\})?", name).groups("")  # type: ignore[union-attr]
        return self.signs.pick(f"{name[0]}\u0302{name[1:]}", rf"\hat{{{stem}}}{index}")


@lru_cache(maxsize=256)
def _with_matrices(formula: sp.Expr) -> sp.Expr:
    short = Shortener().with_matrices(formula)
    return short if short != formula and sums_to_zero([formula, -short], rows=8) else formula


def _residual_in(total: sp.Add) -> list[sp.Expr]:
    """A variable and minus its regression, if a sum has one such pair, so that they print side by side."""
    pairs = []
    for term in total.args:
        if isinstance(mean := -term, Apply) and isinstance(mean.definition, Mean) and slots_in(mean):
            response = mean.definition.response
            if isinstance(response, Slot) and response in total.args:
                pairs.append([response, term])
    return pairs[0] if len(pairs) == 1 else []


def _entries_in(formula: sp.Expr) -> Iterator[sp.Expr]:
    for node in parts_in(formula, MatrixProduct):
        yield from (*node.matrix, *node.args[1:])


def _unabbreviated(expr: sp.Expr) -> sp.Expr:
    """A formula without its abbreviations. The estimand's own symbol is none."""
    while parts := [part for part in parts_in(expr, Part) if part.title]:
        expr = expr.xreplace({part: part.value for part in parts})
    return expr


def _is_unit(vector: Sequence[sp.Expr]) -> bool:
    return [entry for entry in vector if entry != 0] == [1]
