"""Means over copies of variables. The slots with the same number of primes are one row, drawn on its own."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence

import sympy as sp

from eifkit.derive.core.nodes import Apply, Mean, Slot, by_name, expectation, slots_in, unused_copy
from eifkit.derive.core.products import replaced
from eifkit.derive.core.walks import pairs_draws


def mean_over(integrand: sp.Expr, bound: Collection[Slot], given: Mapping[Slot, sp.Expr]) -> sp.Expr:
    """The mean over one copy each of some variables, given others at some values."""
    # A definition is written in its variables' own names; a second value of one gets a primed slot.
    names = {slot: slot.variable for slot in bound}
    names |= {
        value: slot for slot, value in given.items() if isinstance(value, Slot) and value.variable == slot
    }
    arguments = dict(given)
    for slot in by_name(slots_in(integrand) - set(names)):
        taken = [*names.values(), *given]
        names[slot] = unused_copy(slot, taken) if slot.variable in taken else slot.variable
        arguments[names[slot]] = slot
    return replaced(
        expectation(replaced(integrand, names), [slot.variable for slot in bound], given), arguments
    )


def mean_over_rows(integrand: sp.Expr, bound: Sequence[Slot], conditions: Sequence[Slot]) -> sp.Expr:
    """The mean over each row in turn. Given the conditions, the rows are independent."""
    if not any(slot.primes for slot in (*slots_in(integrand), *bound, *conditions)):
        return expectation(integrand, bound, conditions)
    for primes in sorted({slot.primes for slot in bound}, reverse=True):
        row = [slot for slot in bound if slot.primes == primes]
        integrand = mean_over(integrand, row, conditions_of(row, conditions))
    return integrand


def conditions_of(row: Sequence[Slot], conditions: Sequence[Slot]) -> dict[Slot, sp.Expr]:
    """What one row is drawn given: its own copy of a condition, or else the original, unless it redraws that."""
    shared = {slot: slot for slot in conditions if not slot.primes}
    own = {slot.variable: slot for slot in conditions if slot.primes == row[0].primes}
    drawn = {slot.variable for slot in row}
    return {variable: slot for variable, slot in (shared | own).items() if variable not in drawn}


def may_go_inside(integrand: sp.Expr, bound: Collection[Slot]) -> bool:
    """Whether an average of a mean that pairs two draws is better taken under that mean, by Fubini's theorem.

    It then averages a function of one draw, which is the same for every row. Outside, it would pair the rows.
    """
    if type(integrand) is not Apply or not isinstance(node := integrand.definition, Mean):
        return False
    conditions = slots_in(sp.Tuple(*(integrand.binding[slot] for slot in node.given)))
    return bool(conditions) and conditions.isdisjoint(bound) and pairs_draws(node)


def with_inside(mean: Apply, change: Callable[[sp.Expr], sp.Expr], taken: Collection[Slot]) -> sp.Expr:
    """A mean after a change to its integrand, which may bring in the slots that are `taken`."""
    node, binding = mean.definition, mean.binding
    assert isinstance(node, Mean)
    drawn = {slot: unused_copy(slot, [*taken, *slots_in(mean)]) for slot in node.over}
    integrand = change(replaced(node.integrand, binding | drawn))
    return mean_over(integrand, list(drawn.values()), {slot: binding[slot] for slot in node.given})
