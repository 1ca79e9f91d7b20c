"""The nodes of an estimand that is defined as the root of some moments.

A parameter is a constant to the calculus, so the sweep and the remainder of a moment need no rules of
their own. `Root` is a smooth function of its moments and of the roots that they hold, whose derivative is the
implicit function rule. A mean that holds a root is one more equation, which is already solved.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import (
    Apply,
    AtMost,
    Definition,
    InverseEntry,
    Mean,
    Slot,
    applications,
    expectation,
    fingerprint,
    parts_in,
    slots_in,
)
from eifkit.derive.core.walks import definitions, partial, parts_under


class Unknown(sp.AtomicExpr):
    """A number that does not vary by row. With an `equation`, it is that equation's solution."""

    is_commutative = True
    is_number = False
    title: str
    equation: Equation | None

    def __new__(cls, title: str, equation: Equation | None = None, tag: str = "") -> Unknown:
        self = super().__new__(cls)
        self.title, self.equation, self._tag = title, equation, tag
        parts: tuple[Any, ...] = ()
        if equation:
            parts = (equation.moment, equation.unknown, equation.between, *equation.system, *equation.start)
        self._identity = f"{title!r}{fingerprint(parts)}{tag}"
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.title, self.equation, self._tag

    def _hashable_content(self) -> tuple[str]:
        return (self._identity,)

    def _sympystr(self, printer: Any) -> str:
        return self._identity

    @cached_property
    def siblings(self) -> tuple[Unknown, ...]:
        """The solutions that are found together with this one, itself among them."""
        assert self.equation is not None
        equations = (replace(self.equation, moment=g, unknown=b) for g, b in self.equation.system)
        return tuple(Unknown(equation.unknown.title, equation) for equation in equations) or (self,)

    @property
    def inner(self) -> list[Unknown]:
        """The solutions of other equations that its own hold."""
        assert self.equation is not None
        return [unknown for unknown in unknowns(*self.equation.moments) if unknown.equation]

    @property
    def moment(self) -> sp.Expr:
        """The moment at this solution, where it is zero unless the equation is explicit."""
        return _moment_at(self)

    @property
    def root(self) -> Root:
        """This solution as a function of the law."""
        return Root(*(other.moment for other in self.siblings), *(other.root for other in self.inner), self)

    @property
    def held(self) -> Unknown:
        """A plain parameter that stands for this solution, and for no other of its name."""
        return Unknown(self.title, tag=self._identity)

    def restated(self, change: Callable[[sp.Expr], sp.Expr]) -> Unknown:
        """The solution after a change to its moments, and to those of the roots that they hold."""
        equation = self.equation
        assert equation is not None
        inner = {other: other.restated(change) for other in self.inner}

        def changed(formula: sp.Expr) -> sp.Expr:
            return change(with_unknowns(formula, inner) if inner else formula)

        system = tuple((changed(moment), parameter) for moment, parameter in equation.system)
        level = None if equation.level is None else changed(equation.level)
        return Unknown(
            self.title, replace(equation, moment=changed(equation.moment), system=system, level=level)
        )


@lru_cache(maxsize=4096)
def _moment_at(solution: Unknown) -> sp.Expr:
    equation = solution.equation
    assert equation is not None
    return with_unknowns(equation.moment, dict(zip(equation.parameters, solution.siblings, strict=True)))


@dataclass(frozen=True)
class Equation:
    """moment(unknown) = 0. The solution lies `between` two numbers, is a quantile of `outcome`, or has a `start`."""

    moment: sp.Expr
    unknown: Unknown
    between: tuple[float, float] | None = None
    outcome: Slot | None = None
    #: For Newton's method: each moment with a parameter, its own among them, and where the parameters start.
    system: tuple[tuple[sp.Expr, Unknown], ...] = ()
    start: tuple[float, ...] = ()
    #: The level of a quantile, if that depends on the law. The moment has it subtracted already.
    level: sp.Expr | None = None
    #: What to say if that level is not between 0 and 1.
    advice: str = ""
    #: Whether the equation is unknown = moment, where the moment is a mean that holds other roots.
    is_explicit: bool = False

    @property
    def moments(self) -> tuple[sp.Expr, ...]:
        return tuple(moment for moment, _ in self.system) or (self.moment,)

    @property
    def parameters(self) -> tuple[Unknown, ...]:
        return tuple(parameter for _, parameter in self.system) or (self.unknown,)


class Slope(sp.Function):
    """The derivative of a solution's moment in that solution, or in a second one. For a quantile, a density."""

    is_number = False

    @classmethod
    def eval(cls, *solutions: Unknown) -> sp.Expr | None:
        return cls(solutions[0]) if solutions[1:] == solutions[:1] else None

    @property
    def written_out(self) -> sp.Expr | None:
        """The same in the language, if the derivative passes under every mean."""
        return derivative(self.args[0].moment, self.args[-1])


class Root(sp.Function):
    """Root(*moments, *inner roots, solution): the solution, as a function of the law."""

    is_number = False

    @property
    def solution(self) -> Unknown:
        return self.args[-1]

    @property
    def equation(self) -> Equation:
        assert self.solution.equation is not None
        return self.solution.equation

    @property
    def moments(self) -> tuple[sp.Expr, ...]:
        return self.args[: len(self.solution.siblings)]

    @property
    def inner(self) -> tuple[Root, ...]:
        return self.args[len(self.solution.siblings) : -1]

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        siblings = self.solution.siblings
        if argindex > len(siblings):
            inner = self.args[argindex - 1].solution
            return sp.Add(*(self.fdiff(j + 1) * Slope(other, inner) for j, other in enumerate(siblings)))
        if self.equation.is_explicit:
            return sp.S.One
        if len(siblings) == 1:
            return -1 / Slope(self.solution)
        matrix = (-Slope(row, column) for row in siblings for column in siblings)
        return InverseEntry(siblings.index(self.solution), argindex - 1, *matrix)


def unknowns(*expressions: sp.Expr) -> list[Unknown]:
    """The unknowns under some formulas, at any depth."""
    return sorted(parts_under(Unknown, *expressions), key=fingerprint)


def holds_the_law(formula: sp.Expr) -> bool:
    """Whether a formula holds a mean, a density or an unknown, and so is no function of the data alone."""
    return bool(parts_in(formula, Apply) or parts_in(formula, Unknown))


def solutions(*expressions: sp.Expr) -> list[Unknown]:
    """The solutions that some formulas hold, with all that their equations hold in turn."""
    found: dict[Unknown, None] = {}
    for unknown in unknowns(*expressions):
        if unknown.equation and unknown not in found:
            found |= dict.fromkeys([*solutions(*unknown.inner), *unknown.siblings])
    return list(found)


def written_slopes(*expressions: sp.Expr) -> dict[Slope, sp.Expr]:
    """The slopes in some formulas that the language can state, other than a lone root's between limits."""
    slopes = sorted(parts_under(Slope, *expressions), key=fingerprint)
    found = {slope: slope.written_out for slope in slopes if slope.args[1:] or slope.args[0].equation.system}
    return {slope: formula for slope, formula in found.items() if formula is not None}


def without_roots(formula: sp.Expr) -> sp.Expr:
    """A formula with each root outside its means replaced by its solution."""
    return formula.xreplace({root: root.solution for root in parts_in(formula, Root)})


def with_moments_for_roots(formula: sp.Expr) -> sp.Expr:
    """A formula that has a value wherever the moments of its roots do, with no equation to solve."""

    def total(root: Root) -> sp.Expr:
        # Unequal weights, so that no mean cancels out.
        parts = enumerate(map(with_moments_for_roots, root.args[:-1]))
        return sp.Add(*(part * sp.Rational(97, 97 + index) for index, part in parts))

    unsolved = {unknown: Unknown(unknown.title) for unknown in unknowns(formula)}
    plain = formula.xreplace({root: total(root) for root in parts_in(formula, Root)})
    return with_unknowns(plain, unsolved) if unsolved else formula


def at_solutions(formula: sp.Expr) -> sp.Expr:
    """A formula with each root, at any depth, replaced by its solution."""
    return rewritten(without_roots(formula), without_roots) if parts_under(Root, formula) else formula


def with_moving_roots(formula: sp.Expr) -> sp.Expr:
    """An estimand in which each mean that holds a root is a function of that root.

    A function of the row, or of a parameter that has no value yet, waits until it is averaged or solved.
    """
    if slots_in(formula):
        return formula
    stacked = {}
    for mean in applications(without_roots(formula)):
        held = at_solutions(mean)
        if held != mean and all(unknown.equation for unknown in unknowns(held)):
            stacked[mean] = Unknown("ψ", Equation(held, Unknown("ψ"), is_explicit=True)).root
    return formula.xreplace(stacked)


def is_compared(unknown: Unknown, *formulas: sp.Expr) -> bool:
    """Whether data are compared with an unknown, so that an average of them jumps as it moves."""
    return any(unknown in parts_in(comparison, Unknown) for comparison in parts_under(AtMost, *formulas))


@lru_cache(maxsize=4096)
def derivative(formula: sp.Expr, unknown: Unknown) -> sp.Expr | None:
    """The derivative in an unknown, taken under the means. None if that would miss a part of it."""
    if is_compared(unknown, formula):
        return None
    symbols = {part: sp.Dummy() for part in [*applications(formula), unknown]}
    parts = {symbol: part for part, symbol in symbols.items()}
    terms = [formula.xreplace(symbols).diff(symbols[unknown]).xreplace(parts)]
    for use in applications(formula):
        if unknown in unknowns(use):
            if (slope := _derivative_of_mean(use, unknown)) is None:
                return None
            terms.append(partial(formula, use) * slope)
    return sp.Add(*terms)


def _derivative_of_mean(use: Apply, unknown: Unknown) -> sp.Expr | None:
    node = use.definition
    if type(node) is not Mean or unknown in parts_in(use, Unknown):
        return None
    if (slope := derivative(node.integrand, unknown)) is None:
        return None
    number, rest = slope.as_coeff_Mul()
    return number * expectation(rest, node.over, node.given).xreplace(use.binding)


def with_unknowns(formula: sp.Expr, values: Mapping[Unknown, sp.Expr]) -> sp.Expr:
    """A formula with some unknowns replaced, at any depth."""
    return rewritten(formula, lambda body: body.xreplace(values))


def rewritten(
    formula: sp.Expr,
    change: Callable[[sp.Expr], sp.Expr] = lambda body: body,
    replacements: Mapping[Definition, sp.Expr] | None = None,
) -> sp.Expr:
    """A formula with `change` applied to it and to every integrand, and with some nodes replaced outright."""
    rebuilt = dict(replacements or {})

    def substitute(body: sp.Expr) -> sp.Expr:
        return change(
            body.xreplace({a: rebuilt[a.definition].xreplace(a.binding) for a in applications(body)})
        )

    for node in definitions(formula):
        if node not in rebuilt:
            rebuilt[node] = node.with_formulas(*map(substitute, node.formulas))
    return substitute(formula)
