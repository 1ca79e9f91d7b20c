"""Adjoints that are zero, and propensities that cancel from a weight. Either would be fitted for nothing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from functools import lru_cache

import sympy as sp

from eifkit.derive.calculus.kernels import Draw, Kernels
from eifkit.derive.calculus.measures import Measure
from eifkit.derive.core.nodes import Apply, Definition, Slot, applications, density, parts_in
from eifkit.derive.simplify.algebra import Algebra, Quotient
from eifkit.derive.simplify.means import as_probabilities, opened
from eifkit.derive.simplify.polynomials import atoms_of, lowest_power, term
from eifkit.derive.simplify.probes import sums_to_zero
from eifkit.derive.simplify.writing import Writer

#: The terms of polynomials that one factor of an adjoint is worth.
BUDGET = 4000


def vanishes(factor: sp.Expr) -> bool:
    """Whether an adjoint's factor is shown to be zero on every law."""
    return factor == 0 or any(map(_is_zero, sp.Mul.make_args(factor)))


def with_chances_apart(adjoint: Measure, node: Definition, order: Sequence[Slot]) -> Measure:
    """The same measure, with each propensity that divides its factor written as a factor, so that it cancels."""
    if not parts_in(adjoint.factor, Apply):
        return adjoint
    factor = held = adjoint.factor.xreplace(adjoint.constants(node.given))
    for chance in _chances(adjoint, node, order).values():
        powers = (part.as_base_exp() for part in sp.Mul.make_args(factor))
        apart = {b: _apart(b, chance) for b, k in powers if k.is_Integer and k > 0 and _may_hold(b, chance)}
        factor = sp.Mul(*(_rebased(part, apart) for part in sp.Mul.make_args(factor)))
    return adjoint if factor == held else Measure(adjoint.kernels, factor)


def aimed_at(
    adjoint: Measure, node: Definition, order: Sequence[Slot], weight: sp.Expr, kept: Collection[Slot] = ()
) -> Kernels:
    """The kernels that an adjoint reweights the data to, given the `weight` that its own kernels have.

    Setting A to a, and multiplying by p(a | past), is leaving A as it is and keeping the rows with A = a. So
    where the factor cancels a propensity, that treatment follows its own law and needs no weight, unless it is `kept`.
    """
    kernels = dict(adjoint.kernels)
    powers = adjoint.factor.xreplace(adjoint.constants(node.given)).as_powers_dict()
    natural: dict[Slot, sp.Expr] = {}
    for slot, chance in _chances(adjoint, node, order).items():
        power = sp.sympify(powers.get(chance, 0))
        if slot not in kept and power.is_Integer and power > 0 and 1 / chance in sp.Mul.make_args(weight):
            natural[slot] = chance.args[1]
            kernels[slot] = Draw.of({past: chance.binding[past] for past in chance.definition.given})
    for slot, kernel in kernels.items():
        if natural and isinstance(kernel, Draw):
            kernels[slot] = Draw.of({v: v if natural.get(v) == value else value for v, value in kernel.given})
    return kernels


def _chances(adjoint: Measure, node: Definition, order: Sequence[Slot]) -> dict[Slot, sp.Expr]:
    """For each treatment that an adjoint holds at a level, the probability of that level given the past."""
    held = adjoint.constants(node.given)
    given = [slot for slot in order if slot in node.given]
    return {
        slot: density(slot, held[slot], {past: held.get(past, past) for past in given[:index]})
        for index, slot in enumerate(given)
        if slot in held and slot.nature == "discrete"
    }


def _rebased(part: sp.Expr, bases: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    base, power = part.as_base_exp()
    return bases[base] ** power if base in bases else part


def _may_hold(expr: sp.Expr, chance: Apply) -> bool:
    laws = (law for use in applications(expr) for law in applications(as_probabilities(use)))
    return expr != chance and any(law.definition == chance.definition for law in laws)


@lru_cache(maxsize=4096)
def _apart(expr: sp.Expr, chance: Apply) -> sp.Expr:
    algebra = Algebra(BUDGET)

    def divide() -> sp.Expr:
        # Met first, the chance is an atom, and another level of its law is written with it.
        (atom,) = atoms_of(algebra.of(chance).above)
        above, below = algebra.of(expr)
        if not above or lowest_power(above, atom) < 1:
            return expr
        rest = Quotient(algebra.product(above, term([(atom, -1)])), Counter(below))
        return chance * Writer(algebra, matrices=False)(rest)

    found = algebra.attempt(divide, BUDGET)
    return expr if found is None else found


@lru_cache(maxsize=16384)
def _is_zero(expr: sp.Expr) -> bool:
    if not (expr.is_Add or isinstance(expr, Apply)):
        return False
    plain = expr.xreplace({use: opened(use) for use in applications(expr)})
    # One number settles nearly every case, and only polynomials settle the rest.
    if not sums_to_zero(sp.Add.make_args(plain), rows=1):
        return False
    algebra = Algebra(BUDGET)
    return bool(algebra.attempt(lambda: not algebra.of(plain).above, BUDGET))
