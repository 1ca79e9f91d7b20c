"""Rearrange the terms of a formula as a paper would, without changing their sum."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from eifkit.derive.core.nodes import Apply, applications, parts_in, slots_in

#: The most operations in a coefficient that is worth factorising.
MOST_OPERATIONS = 60


def is_coefficient(factor: sp.Expr) -> bool:
    """Whether a factor depends on the law, but not on the row."""
    return not slots_in(factor) and bool(parts_in(factor, Apply))


def tidied(term: sp.Expr) -> sp.Expr:
    """A product with its coefficient in lowest terms, and no bracket whose terms are all negative."""
    constant, varying = sp.sift(sp.Mul.make_args(term), is_coefficient, binary=True)
    if not constant and not term.is_Mul:
        return term
    factors = [*sp.Mul.make_args(_factorised(sp.Mul(*constant))), *varying]
    flipped = [f.is_Add and all(t.as_coeff_Mul()[0].is_negative for t in f.args) for f in factors]
    signed = [-factor if flip else factor for factor, flip in zip(factors, flipped, strict=True)]
    return sp.Mul((-1) ** sum(flipped), *signed)


def over_common_denominator(terms: Sequence[sp.Expr]) -> tuple[list[sp.Expr], sp.Expr]:
    """Numerators and the coefficient that divides every term, as the denominator of a ratio does."""
    powers = [_denominator(term) for term in terms]
    shared = set.intersection(*map(set, powers)) if len(terms) > 1 else set()
    common = sp.Mul(*(base ** min(power[base] for power in powers) for base in shared))
    numerators = list(terms)
    if not shared:
        return numerators, common
    for factor in sp.Mul.make_args(common):
        numerators = [_cancelled(term, factor) for term in numerators]
    return numerators, common


def _factorised(coefficient: sp.Expr) -> sp.Expr:
    dummies = {node: sp.Dummy() for node in applications(coefficient)}
    plain = coefficient.xreplace(dummies)
    if not plain.has(sp.Add) or not plain.is_rational_function() or sp.count_ops(plain) > MOST_OPERATIONS:
        return coefficient
    number, factors = sp.factor(plain).as_coeff_mul()
    short = [number]
    for base, power in (factor.as_base_exp() for factor in factors):
        # One minus a probability reads better than the probability minus one.
        flip = base.is_Add and base.as_coeff_Add()[0].is_negative
        short += [(-base) ** power, sp.S.NegativeOne**power] if flip else [base**power]
    if sp.count_ops(sp.Mul(*short)) >= sp.count_ops(plain):
        return coefficient
    return sp.Mul(*short).xreplace({dummy: node for node, dummy in dummies.items()})


def _denominator(expr: sp.Expr) -> dict[sp.Expr, int]:
    """The coefficients that divide an expression, with their powers."""
    if expr.is_Pow and expr.exp.is_Integer and expr.exp < 0 and is_coefficient(expr):
        return {expr.base: int(-expr.exp)}
    parts = [_denominator(part) for part in expr.args] if expr.is_Add or expr.is_Mul else []
    bases = {base for part in parts for base in part}
    pick = min if expr.is_Add else max
    return {base: power for base in bases if (power := pick(part.get(base, 0) for part in parts))}


def _cancelled(expr: sp.Expr, factor: sp.Expr) -> sp.Expr:
    """The product, with the factor taken to the place where it cancels."""
    if expr.is_Add:
        return sp.Add(*(_cancelled(term, factor) for term in expr.args))
    if not expr.is_Mul:
        return expr * factor
    base = factor.as_base_exp()[0]
    holder = max(expr.args, key=lambda part: _denominator(part).get(base, 0))
    return sp.Mul(*(_cancelled(part, factor) if part == holder else part for part in expr.args))
