"""Multiply and substitute as sympy does, in formulas that repeat the same few large factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cmp_to_key, lru_cache

import sympy as sp

from eifkit.derive.core.nodes import Slot, slots_in

#: The order in which sympy keeps the factors of a product.
_CANONICAL = cmp_to_key(lru_cache(maxsize=65536)(sp.Basic.compare))


def times(*formulas: sp.Expr) -> sp.Expr:
    """`sympy.Mul(*formulas)`, sooner. Whole powers only add, and any other factor is left to sympy."""
    if len(operands := [formula for formula in formulas if formula is not sp.S.One]) == 1:
        return operands[0]
    number, powers = sp.S.One, dict[sp.Expr, int]()
    for formula in formulas:
        for factor in sp.Mul.make_args(formula):
            if factor.is_Rational:
                number *= factor
            elif (whole := _as_whole_power(factor)) is None:
                return sp.Mul(*formulas)
            else:
                powers[whole[0]] = powers.get(whole[0], 0) + whole[1]
    factors = sorted((_raised(base, power) for base, power in powers.items() if power), key=_CANONICAL)
    # sympy multiplies a number into a lone sum.
    if len(factors) < 2 or number is sp.S.Zero:
        return sp.Mul(*formulas)
    return sp.Mul._from_args(factors if number is sp.S.One else [number, *factors], is_commutative=True)


def is_arithmetic(expr: sp.Basic) -> bool:
    return bool(expr.is_Add or expr.is_Mul or expr.is_Pow)


def rebuilt(expr: sp.Expr, arguments: Sequence[sp.Expr]) -> sp.Expr:
    """The same function of other arguments."""
    return times(*arguments) if expr.is_Mul else expr.func(*arguments)


def replaced(expr: sp.Expr, binding: Mapping[Slot, sp.Expr]) -> sp.Expr:
    """`expr.xreplace(binding)`, with one visit to a shared part and none to a part without these slots."""
    done: dict[sp.Expr, sp.Expr] = dict(binding)

    def visit(part: sp.Expr) -> sp.Expr:
        if slots_in(part).isdisjoint(binding):
            return part
        if part not in done:
            done[part] = rebuilt(part, [visit(argument) for argument in part.args])
        return done[part]

    return visit(expr)


def shared_factor(products: Sequence[sp.Expr]) -> sp.Expr:
    """The factors, other than numbers, that are in each of some products."""
    factors = [set(sp.Mul.make_args(product)) for product in products]
    return times(*(factor for factor in set.intersection(*factors) if not factor.is_Number))


@lru_cache(maxsize=16384)
def _as_whole_power(factor: sp.Expr) -> tuple[sp.Expr, int] | None:
    base, power = factor.as_base_exp()
    # sympy keeps the order of factors that it cannot tell to commute, such as divided differences.
    simplifies = base.is_number or base.is_Mul or base.is_Pow or isinstance(base, sp.exp)
    return (base, int(power)) if power.is_Integer and base.is_commutative and not simplifies else None


@lru_cache(maxsize=16384)
def _raised(base: sp.Expr, power: int) -> sp.Expr:
    return base**power
