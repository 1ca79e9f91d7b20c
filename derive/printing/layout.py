"""Rearrange the terms of a formula as a paper would, without changing their sum."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from eifkit.derive.core.nodes import Apply, Equals, applications, fingerprint, parts_in, slots_in
from eifkit.derive.core.parameters import holds_the_law

#: The most operations in a coefficient that is worth factorising.
MOST_OPERATIONS = 60
#: The largest whole coefficient that a sum is scaled to have.
MOST_COEFFICIENT = 20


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


def with_leading_sign(total: sp.Expr, keeps_size: bool = False) -> tuple[sp.Expr, sp.Expr]:
    """A number and a sum with this product, in which the term that a paper puts first has a plus.

    Unless it `keeps_size`, the sum's coefficients become small whole numbers, or else that term's becomes one.
    """
    if not total.is_Add:
        return sp.S.One, total
    lead = min(total.args, key=_prominence).as_coeff_Mul()[0]
    scale = sp.sign(lead)
    if not keeps_size:
        content = total.primitive()[0]
        is_small = all(abs(term.as_coeff_Mul()[0]) <= MOST_COEFFICIENT * content for term in total.args)
        scale = scale * content if is_small else lead
    return scale, sp.Add(*(term / scale for term in total.args))


def polished(expr: sp.Expr) -> sp.Expr:
    """A formula in which no bracket has a whole number in common, or starts with data and a minus."""
    if not (expr.is_Add or expr.is_Mul):
        return expr
    parts = [polished(part) for part in expr.args]
    if expr.is_Add:
        return sp.Add(*parts)
    number, factors = sp.S.One, []
    for part in parts:
        scale = _in_common(part) if part.is_Add else sp.S.One
        number *= scale
        factors.append(sp.Add(*(term / scale for term in sp.Add.make_args(part))))
    for index, factor in enumerate(factors):
        if number * expr.as_coeff_Mul()[0] < 0 and _is_mostly_negative(factor):
            return sp.Mul(-number, -factor, *factors[:index], *factors[index + 1 :])
    return sp.Mul(number, *factors)


def _is_mostly_negative(factor: sp.Expr) -> bool:
    """Whether a sum that holds a number has more minuses than pluses."""
    signs = [term.as_coeff_Mul()[0].is_negative for term in sp.Add.make_args(factor)]
    return bool(factor.is_Add and factor.as_coeff_Add()[0] != 0 and 2 * sum(signs) > len(signs))


def _in_common(total: sp.Expr) -> sp.Expr:
    content, (number, lead) = total.primitive()[0], min(total.args, key=_prominence).as_coeff_Mul()
    is_data = slots_in(lead) and not holds_the_law(lead)
    scale = content if content.is_Integer else sp.S.One
    is_a_complement = total == 1 - lead
    return -scale if is_data and number.is_negative and not is_a_complement else scale


def _prominence(term: sp.Expr) -> tuple[object, ...]:
    """Data come first, then a number, then a lone function in its highest arm."""
    rest = term.as_coeff_Mul()[1]
    levels = [-value for value in rest.args if value.is_Rational] if isinstance(rest, Apply | Equals) else []
    return holds_the_law(rest), not slots_in(rest), not isinstance(rest, Apply), levels, fingerprint(rest)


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
