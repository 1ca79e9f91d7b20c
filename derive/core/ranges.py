"""What a formula's text says about its size, whatever the law."""

from __future__ import annotations

from collections.abc import Set
from functools import lru_cache
from math import ceil, inf, log10, prod
from typing import Any

import sympy as sp
from mpmath import iv

from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.nodes import Apply, Density, Indicator, Mean, Slot, parts_in
from eifkit.derive.core.parameters import holds_the_law
from eifkit.derive.core.vocabulary.functions import Absolute, Maximum, Minimum, expit

#: The most decimal digits that constants are taken to span.
MOST_SPAN = 1000
#: Parts of a formula, each with the two numbers that it is known to lie between.
KnownRanges = Set[tuple[sp.Expr, tuple[float, float]]]


@lru_cache(maxsize=16384)
def bounds(expr: sp.Expr, positive: Set[sp.Expr] = frozenset(), known: KnownRanges = frozenset()) -> Any:
    """An interval of mpmath that holds every value of a formula, if some of its parts are `positive`.

    A kind of node with no rule here may be any number, which is never false.
    """
    if (ends := dict(known).get(expr)) is not None:
        return iv.mpf(list(ends))
    found = _bounds(expr, positive, known)
    return _not_negative(found) if expr in positive else found


def _bounds(expr: sp.Expr, positive: Set[sp.Expr], known: KnownRanges) -> Any:
    def of(part: sp.Expr) -> Any:
        return bounds(part, positive, known)

    match expr:
        case sp.Rational():
            return iv.mpf(expr.p) / expr.q
        case sp.NumberSymbol():
            return iv.mpf([0.999999, 1.000001]) * float(expr)
        case Slot() if expr.levels and all(level.is_Rational for level in expr.levels):
            return iv.mpf([bounds(min(expr.levels)).a, bounds(max(expr.levels)).b])
        case Indicator():
            return iv.mpf([0, 1])
        case Apply(definition=Density() as node):
            return iv.mpf([0, 1 if node.over[0].nature == "discrete" else inf])
        case Apply(definition=Mean() as node):
            return of(node.integrand)
        case Apply(definition=Prospect() as node):
            return iv.mpf([0, bounds(node.payoff.horizon).b if node.payoff.kind == "time" else 1])
        case sp.Add():
            return sum(of(term) for term in expr.args)
        case sp.Mul() if expr.args[0].is_Rational:
            number, rest = expr.as_coeff_Mul()
            return bounds(number) * of(rest)
        case sp.Mul():
            return prod(of(factor) for factor in expr.args)
        case sp.Pow() if expr.exp.is_Integer:
            return of(expr.base) ** int(expr.exp)
        case sp.Pow():
            return _exp(of(expr.exp) * iv.log(_not_negative(of(expr.base))))
        case sp.exp():
            return _exp(of(expr.args[0]))
        case sp.log():
            return iv.log(_not_negative(of(expr.args[0])))
        case sp.tanh():
            return 1 - 2 / (_exp(2 * of(expr.args[0])) + 1)
        case expit():
            return 1 / (1 + _exp(-of(expr.args[0])))
        case Absolute():
            return abs(of(expr.args[0]))
        case Maximum() | Minimum():
            pick = max if isinstance(expr, Maximum) else min
            options = [of(option) for option in expr.args]
            return iv.mpf([pick(option.a for option in options), pick(option.b for option in options)])
        case sp.sin() | sp.cos():
            return iv.mpf([-1, 1])
        case _:
            return iv.mpf([-inf, inf])


def _not_negative(interval: Any) -> Any:
    return iv.mpf([max(interval.a, 0), interval.b if interval.b > 0 else inf])


def _exp(interval: Any) -> Any:
    """An end that is far out is let go, since a tower of exponentials would fill the memory."""
    low = -inf if interval.a < -1e9 else min(interval.a, 1e9)
    high = inf if interval.b > 1e9 else max(interval.b, -1e9)
    return iv.exp(iv.mpf([low, high]))


def may_change_sign(expr: sp.Expr) -> bool:
    interval = bounds(expr)
    return bool(interval.a < 0 < interval.b)


def takes_few_values(expr: sp.Expr) -> bool:
    """Whether a formula is a function of declared levels alone."""
    if holds_the_law(expr):
        return False
    return all(isinstance(symbol, Slot) and symbol.levels for symbol in parts_in(expr, sp.Symbol))


def distance_from_zero(expr: sp.Expr) -> float:
    return float(abs(bounds(expr)).a)


def span(*formulas: sp.Expr) -> int:
    """The decimal digits by which their constants can set one term of some formulas apart from another."""
    return min(ceil(max(map(_span, formulas), default=0)), MOST_SPAN)


@lru_cache(maxsize=65536)
def _span(expr: sp.Basic) -> float:
    return min(_own_span(expr), MOST_SPAN)


def _own_span(expr: sp.Basic) -> float:
    match expr:
        case sp.Rational():
            return log10(max(abs(expr.p), expr.q))
        case Apply():
            return max(map(_span, (*expr.definition.formulas, *expr.args[1:])), default=0)
        case sp.Mul():
            return sum(map(_span, expr.args))
        case sp.Pow() if expr.exp.is_Rational:
            size = min(abs(expr.exp), MOST_SPAN)
            return max(float(size), 1) * _span(expr.base) + int(size) // 4 + log10(expr.exp.q)
        case sp.Pow():
            return _span(expr.base) + _span_of_exponential(expr.exp * sp.log(expr.base))
        case sp.exp() | sp.tanh() | expit():
            return _span_of_exponential(expr.args[0])
        case _:
            return max(map(_span, expr.args), default=0)


def _span_of_exponential(argument: sp.Expr) -> float:
    """An argument that no law can bring near zero makes a very large or very small constant."""
    size = float(abs(bounds(argument)).b) if takes_few_values(argument) else distance_from_zero(argument)
    return _span(argument) + size
