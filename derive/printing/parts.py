"""Parts of a formula that print under a name, and products of matrices. Only print holds these nodes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache

import sympy as sp

from eifkit.derive.core.nodes import Apply, InverseEntry, Label, fingerprint, parts_in
from eifkit.derive.core.vocabulary.functions import Kink, Largest, expit
from eifkit.derive.effort import spend

#: The most repeated parts that are named, and the fewest symbols that a name must save.
MOST_NAMED, LEAST_SAVING = 24, 4


class Part(sp.Expr):
    """Part(name, value, *arguments): `value`, shown as a function. With no name, it is the estimand itself."""

    is_commutative = True
    is_number = False

    @property
    def title(self) -> str:
        return self.args[0].text

    @property
    def value(self) -> sp.Expr:
        return self.args[1]


class MatrixProduct(sp.Expr):
    """MatrixProduct(any entry of K⁻¹, *u, *v): the number u K⁻¹ v."""

    is_commutative = True
    is_number = False

    @property
    def matrix(self) -> tuple[sp.Expr, ...]:
        return self.args[0].args[2:]

    @property
    def vectors(self) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
        count = self.args[0].size
        return self.args[1 : 1 + count], self.args[1 + count :]

    @property
    def expanded(self) -> sp.Expr:
        left, right = (list(enumerate(vector)) for vector in self.vectors)
        return sp.Add(*(u * InverseEntry(i, j, *self.matrix) * v for i, u in left for j, v in right))


@lru_cache(maxsize=65536)
def size(expr: sp.Basic) -> int:
    """The number of symbols and signs that a formula prints as, not counting numbers or a node's arguments."""
    if expr.is_Number:
        return 0
    if isinstance(expr, InverseEntry):
        return 3
    if isinstance(expr, MatrixProduct):
        return 3 + sum(map(size, expr.args[1:]))
    if isinstance(expr, Apply | Part) or not (_is_spelled_out(expr) and expr.args):
        return 1
    inside = sum(map(size, expr.args))
    if expr.is_Add:
        return inside + len(expr.args) - 1
    return inside if expr.is_Mul or expr.is_Pow else inside + 1


class Abbreviations:
    """Puts some parts in place of their values, also where a sum or a product holds one among other things."""

    def __init__(self, parts: Iterable[Part]) -> None:
        self.parts = sorted(dict.fromkeys(parts), key=lambda part: size(part.value))
        self._done: dict[tuple[sp.Expr, int], sp.Expr] = {}

    def __call__(self, expr: sp.Expr) -> sp.Expr:
        return self._with_first(expr, len(self.parts))

    def meaning(self, part: Part) -> sp.Expr:
        """A part's value, in the smaller parts."""
        return self._patterns[self.parts.index(part)] if part in self.parts else self(part.value)

    def measure(self, expr: sp.Expr) -> int:
        return size(self(expr))

    @cached_property
    def _patterns(self) -> list[sp.Expr]:
        # Each pattern is written in the earlier ones, so the list is in use while it grows.
        self._patterns = patterns = list[sp.Expr]()
        for count, part in enumerate(self.parts):
            patterns.append(self._with_first(part.value, count))
        return patterns

    def _with_first(self, expr: sp.Expr, count: int) -> sp.Expr:
        for index in range(count):
            expr = self._with_one(expr, index)
        return expr

    def _with_one(self, expr: sp.Expr, index: int) -> sp.Expr:
        if (expr, index) not in self._done:
            spend(1)
            part, pattern = self.parts[index], self._patterns[index]
            found = _replaced(expr, pattern, part)
            if _is_spelled_out(found):
                inner = [self._with_one(argument, index) for argument in found.args]
                found = found if inner == list(found.args) else found.func(*inner)
            self._done[expr, index] = found
        return self._done[expr, index]


def most_repeated(formulas: Sequence[sp.Expr]) -> sp.Expr | None:
    """The part of some formulas whose name would save the most, if any is worth a line of the legend."""
    counts = Counter[sp.Expr]()
    for part in (part for formula in formulas for part in _candidates(formula)):
        counts[-part if part.is_Add and -part in counts else part] += 1
    savings = {part: (count - 1) * (size(part) - 1) - 2 for part, count in counts.items()}
    worthy = sorted((part for part in savings if savings[part] >= LEAST_SAVING), key=fingerprint)
    return max(worthy, key=savings.__getitem__, default=None)


def _candidates(expr: sp.Expr) -> Iterator[sp.Expr]:
    # A residual is what a reader looks for, so it stays in sight.
    if expr.is_Add and all(term.is_Number or parts_in(term, Apply) for term in expr.args):
        yield expr
    elif expr.is_Mul and any(factor.is_Add for factor in expr.args) and size(expr) > 6:
        yield expr.as_coeff_Mul()[1]
    elif isinstance(expr, Kink | Largest):
        yield expr
    if _is_spelled_out(expr):
        for argument in expr.args:
            yield from _candidates(argument)


def _is_spelled_out(expr: sp.Basic) -> bool:
    """Whether a formula prints its arguments as formulas of their own."""
    return isinstance(expr, sp.Add | sp.Mul | sp.Pow | sp.exp | sp.log | expit | Kink | Largest)


def _replaced(expr: sp.Expr, pattern: sp.Expr, part: Part) -> sp.Expr:
    if expr == pattern:
        return part
    if expr.is_Add and pattern.is_Add:
        have, need = expr.as_coefficients_dict(), pattern.as_coefficients_dict()
        ratios = {have.get(term, sp.S.Zero) / number for term, number in need.items()}
        if len(ratios) == 1 and (ratio := ratios.pop()) != 0:
            return sp.Add(ratio * part, *(number * term for term, number in have.items() if term not in need))
    if expr.is_Mul and pattern.is_Mul:
        (number, factors), own = pattern.as_coeff_mul(), set(expr.args)
        for power in 1, -1:
            wanted = {factor**power for factor in factors}
            if wanted <= own and (power == 1 or all(f.as_base_exp()[1].is_Integer for f in factors)):
                return sp.Mul((part / number) ** power, *(own - wanted))
    return expr


def named(title: str, value: sp.Expr, arguments: Iterable[sp.Expr]) -> Part:
    return Part(Label(title), value, *arguments)
