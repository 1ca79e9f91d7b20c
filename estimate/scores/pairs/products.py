"""Part a formula of two draws into products of a function of each."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from eifkit.derive.core.nodes import Slot, slots_in

#: A sum of products, each of a function of the averaged row and a function of the other draw.
Products = list[tuple[sp.Expr, sp.Expr]]
MOST_PRODUCTS = 64


def is_of_the_row(formula: sp.Expr, over: Sequence[Slot]) -> bool:
    return not slots_in(formula).isdisjoint(over)


def is_mixed(formula: sp.Expr, over: Sequence[Slot], shared: Sequence[Slot] = ()) -> bool:
    return is_of_the_row(formula, over) and not slots_in(formula) <= {*over, *shared}


def as_products(formula: sp.Expr, over: Sequence[Slot], shared: Sequence[Slot] = ()) -> Products | None:
    """The formula in that form, if arithmetic alone ties the draws. Either factor may hold the `shared` slots."""
    if not is_mixed(formula, over, shared):
        return [(formula, sp.S.One) if is_of_the_row(formula, over) else (sp.S.One, formula)]
    if formula.is_Pow and formula.exp.is_Integer and 0 < formula.exp <= 4:
        operands = [formula.base for _ in range(int(formula.exp))]
    elif formula.is_Add or formula.is_Mul:
        operands = list(formula.args)
    else:
        return None
    products: Products = [] if formula.is_Add else [(sp.S.One, sp.S.One)]
    for operand in operands:
        if (part := as_products(operand, over, shared)) is None:
            return None
        if formula.is_Add:
            products += part
        else:
            products = [(a * c, b * d) for a, b in products for c, d in part]
        if len(products) > MOST_PRODUCTS:
            return None
    return products
