"""The nodes of an estimand that is defined as the root of a moment.

A parameter is a constant to the calculus, so the sweep and the remainder of a moment need no rules of
their own. `Root` is a smooth function of its moment, whose derivative is the implicit function rule.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Definition, Slot, applications, fingerprint, parts_in
from eifkit.derive.core.walks import definitions, parts_under


class Unknown(sp.AtomicExpr):
    """A number that does not vary by row. With an `equation`, it is that equation's solution."""

    is_commutative = True
    is_number = False
    title: str
    equation: Equation | None

    def __new__(cls, title: str, equation: Equation | None = None) -> Unknown:
        self = super().__new__(cls)
        self.title, self.equation = title, equation
        parts = (equation.moment, equation.unknown, equation.between) if equation else ()
        self._identity = f"{title!r}{fingerprint(parts)}"
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.title, self.equation

    def _hashable_content(self) -> tuple[str]:
        return (self._identity,)

    def _sympystr(self, printer: Any) -> str:
        return self._identity

    @cached_property
    def moment(self) -> sp.Expr:
        """The moment at this solution, where it is zero."""
        assert self.equation is not None
        return with_unknowns(self.equation.moment, {self.equation.unknown: self})


@dataclass(frozen=True)
class Equation:
    """moment(unknown) = 0. The solution lies `between` two numbers, or is a quantile of `outcome`."""

    moment: sp.Expr
    unknown: Unknown
    between: tuple[float, float] | None = None
    outcome: Slot | None = None


class Slope(sp.Function):
    """The derivative of a solution's moment in its unknown. For a quantile, this is a density."""

    is_number = False


class Root(sp.Function):
    """Root(moment, solution): the solution, as a function of the law."""

    is_number = False

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -1 / Slope(self.args[1])


def unknowns(*expressions: sp.Expr) -> list[Unknown]:
    """The unknowns under some formulas, at any depth."""
    return sorted(parts_under(Unknown, *expressions), key=fingerprint)


def without_roots(formula: sp.Expr, part: int = 1) -> sp.Expr:
    """A formula with each root replaced by its solution, or with `part=0` by its moment."""
    return formula.xreplace({root: root.args[part] for root in parts_in(formula, Root)})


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
