"""What holds between means on every law: they are linear, and the mean of a finer mean is that of its integrand."""

from __future__ import annotations

from collections.abc import Collection
from functools import lru_cache
from itertools import product
from math import prod

import sympy as sp

from eifkit.derive.core.nodes import Apply, Definition, Density, Equals, Mean, Slot, expectation, slots_in
from eifkit.derive.core.products import is_arithmetic
from eifkit.derive.printing.layout import with_leading_sign

#: The most products that an integrand is multiplied out to.
MOST_PRODUCTS = 16


def as_probabilities(expr: sp.Expr) -> sp.Expr:
    """The mean of a variable with two levels, or of one level's indicator, written with its law."""
    if not isinstance(expr, Apply) or type(node := expr.definition) is not Mean or len(node.over) != 1:
        return expr
    (slot,) = node.over
    if slot.nature != "discrete" or slot.primes or node.free:
        return expr
    law = Density(slot, node.given)
    if node.integrand == slot and len(slot.levels or ()) == 2:
        first, last = slot.levels  # type: ignore[misc]
        return first + (last - first) * type(expr)(law, last, *expr.args[1:])
    event = node.integrand
    # An estimate of an indicator's mean may be a regression of its own.
    if (
        type(expr) is Apply
        and type(event) is Equals
        and event.args[0] == slot
        and not slots_in(event.args[1])
    ):
        return Apply(law, event.args[1], *expr.args[1:])
    return expr


@lru_cache(maxsize=4096)
def opened(application: Apply) -> sp.Expr:
    """A mean as a sum of means of single products, so that two ways to write one number meet."""
    node = application.definition
    if not _is_ordinary(application):
        return application
    parts = []
    for term in _products(node.integrand):
        inside, outside = sp.sift(
            sp.Mul.make_args(term), lambda f: bool(slots_in(f) & {*node.over}), binary=True
        )
        parts.append(sp.Mul(*outside) * _mean_of_product(inside, node))
    return sp.Add(*parts).xreplace(application.binding)


def regrouped(expr: sp.Expr, stated: Collection[Definition]) -> sp.Expr:
    """A formula with each sum of overall means as one mean, unless they are among those `stated`."""
    if not is_arithmetic(expr):
        return expr
    parts = [regrouped(part, stated) for part in expr.args]
    means = [part for part in parts if expr.is_Add and _is_derived_number(part.as_coeff_Mul()[1], stated)]
    if len(means) > 1:
        total = sp.Add(
            *(c * mean.definition.integrand for c, mean in (part.as_coeff_Mul() for part in means))
        )
        scale, integrand = with_leading_sign(total)
        parts = [part for part in parts if part not in means]
        parts.append(scale * expectation(integrand, slots_in(integrand), ()))
    return expr if parts == list(expr.args) else expr.func(*parts)


def _is_derived_number(expr: sp.Expr, stated: Collection[Definition]) -> bool:
    return _is_ordinary(expr) and not expr.definition.slots and expr.definition not in stated


def _is_ordinary(expr: sp.Expr) -> bool:
    """Whether this is a true mean that holds each variable once."""
    if type(expr) is not Apply or type(node := expr.definition) is not Mean:
        return False
    return not any(slot.primes for slot in (*node.over, *node.slots))


def _mean_of_product(factors: list[sp.Expr], node: Mean) -> sp.Expr:
    seen: set[Slot] = {*node.over, *node.given}
    for index, factor in enumerate(factors):
        if _is_ordinary(factor) and factor == (inner := factor.definition)() and not inner.free:
            others = sp.Mul(*factors[:index], *factors[index + 1 :])
            if {*node.given} | slots_in(others) <= {*inner.given} <= seen:
                over = {*inner.given, *inner.over} - {*node.given}
                mean = expectation(others * inner.integrand, over, node.given)
                return opened(mean) if _is_ordinary(mean) else mean
    return expectation(sp.Mul(*factors), node.over, node.given)


def _products(expr: sp.Expr) -> list[sp.Expr]:
    """The terms of a formula when it is multiplied out, or the formula itself if they are too many."""
    if expr.is_Add:
        terms = [term for part in expr.args for term in _products(part)]
        return terms if len(terms) <= MOST_PRODUCTS else [expr]
    if expr.is_Mul:
        choices = [_products(factor) for factor in expr.args]
    elif expr.is_Pow and expr.exp == 2:
        choices = [_products(expr.base)] * 2
    else:
        return [expr]
    if prod(map(len, choices)) > MOST_PRODUCTS:
        return [expr]
    return [sp.Mul(*choice) for choice in product(*choices)]
