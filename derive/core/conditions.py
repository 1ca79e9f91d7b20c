"""sympy's own ways to write a case distinction, as indicators."""

from __future__ import annotations

import sympy as sp

from eifkit.derive.core.nodes import AtMost, Equals
from eifkit.errors import EifkitError


def with_indicators(expr: sp.Expr) -> sp.Expr:
    """The expression with each KroneckerDelta and Piecewise written in the language."""
    if not expr.has(sp.KroneckerDelta, sp.Piecewise):
        return expr
    if isinstance(expr, sp.KroneckerDelta):
        left, right = map(with_indicators, expr.args[:2])
        return Equals(left, right)
    if not isinstance(expr, sp.Piecewise):
        return expr.func(*map(with_indicators, expr.args))
    if expr.args[-1].cond != sp.true:
        raise EifkitError("A Piecewise must cover every case: end it with (value, True).")
    terms, remaining = [], sp.S.One
    for value, condition in expr.args:
        holds = _indicator(condition)
        terms.append(sp.Mul(remaining, holds, with_indicators(value)))
        remaining *= 1 - holds
    return sp.Add(*terms)


def _indicator(condition: sp.Basic) -> sp.Expr:
    if condition == sp.true:
        return sp.S.One
    if isinstance(condition, sp.And):
        return sp.Mul(*map(_indicator, condition.args))
    if isinstance(condition, sp.Or | sp.Not):
        none = sp.Mul(*(1 - _indicator(part) for part in condition.args))
        return none if isinstance(condition, sp.Not) else 1 - none
    if isinstance(condition, sp.Ne | sp.Lt | sp.Gt):
        return 1 - _indicator(condition.negated)
    if isinstance(condition, sp.Eq):
        return Equals(*map(with_indicators, condition.args))
    if isinstance(condition, sp.Le | sp.Ge):
        return AtMost(with_indicators(condition.lts), with_indicators(condition.gts))
    raise EifkitError(
        f"A Piecewise may compare data, as in sympy.Eq(A, 1), but {condition} is no comparison."
    )
