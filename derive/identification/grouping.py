"""Write the variables that play one role in a formula as one block.

Variables that are always averaged over together, and conditioned on together, enter only through their joint
law. With a block in their place the formula is the same function of the observed law, and is short enough to
read and to check.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import chain, count
from string import digits

import sympy as sp

from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Density,
    Mean,
    Slot,
    applications,
    slots_in,
    unknown_node,
)
from eifkit.derive.core.walks import bodies, definitions, variables
from eifkit.derive.identification.parsing import listed
from eifkit.derive.language import Expression


def in_blocks(estimand: Expression, nodes: Collection[str]) -> Expression:
    """An estimand from a graph, with a block for each set of nodes in one role. No block is named as a node is."""
    blocks: dict[Slot, Slot] = {}
    taken = set(nodes)
    for members in alike(estimand.expr):
        name = _name_for(members, taken)
        taken.add(name)
        columns = tuple(column for slot in members for column in slot.columns)
        blocks |= dict.fromkeys(members, Slot(name, "block", None, columns))
    if not blocks:
        return estimand
    # A block stands where its last member did, after all that any member is given.
    order = tuple(dict.fromkeys(blocks.get(slot, slot) for slot in reversed(estimand._order())))[::-1]
    names = listed({block.title for block in blocks.values()})
    note = f"Nodes that play one role in the formula are written, and checked, as one block: {names}."
    grouped = Expression(_WithBlocks(blocks)(estimand.expr), label=estimand.label, contrast=estimand.contrast)
    return grouped._with_context(order=order, notes=(*estimand._context.notes, note))


def alike(expr: sp.Expr) -> list[list[Slot]]:
    """The sets of two or more variables that stand in the same places, and are never set or used as numbers."""
    places: dict[Slot, set[Hashable]] = defaultdict(set)
    singled_out: set[Slot] = set()
    for node in definitions(expr):
        for role, slots in ("over", node.over), ("given", node.given), ("argument", node.slots):
            for slot in slots:
                places[slot.variable].add((node, role, slot.primes))
        if isinstance(node, Density):
            singled_out.update(node.over)
    for body in bodies(expr):
        uses = applications(body)
        singled_out |= slots_in(body.xreplace({use: sp.Dummy() for use in uses}))
        for use in uses:
            for slot, value in use.binding.items():
                if isinstance(value, Slot) and value.variable == slot.variable:
                    places[slot.variable].add((use, slot.primes, value.primes))
                else:
                    singled_out |= {slot, *slots_in(value)}
    apart = {slot.variable for slot in singled_out}
    sets: dict[frozenset[Hashable], list[Slot]] = defaultdict(list)
    for slot in variables(expr):
        if slot not in apart:
            sets[frozenset(places[slot])].append(slot)
    return [members for members in sets.values() if len(members) > 1]


def _name_for(members: Sequence[Slot], taken: Collection[str]) -> str:
    """M for M1 and M2, and X for names with no such stem."""
    stem, *others = {slot.title.rstrip(digits + "_") for slot in members}
    if others or not stem:
        stem = "X"
    names = chain([stem], (f"{stem}_{number}" for number in count(2)))
    return next(name for name in names if name not in taken)


class _WithBlocks:
    """Rewrites formulas. `blocks` has the block of each variable that is in one."""

    def __init__(self, blocks: Mapping[Slot, Slot]) -> None:
        self._blocks = blocks
        self._done: dict[Definition, Definition] = {}

    def __call__(self, formula: sp.Expr) -> sp.Expr:
        return formula.xreplace({use: self._use(use) for use in applications(formula)})

    def _use(self, use: Apply) -> sp.Expr:
        if use.definition not in self._done:
            self._done[use.definition] = self._node(use.definition)
        node = self._done[use.definition]
        binding = {self._value(slot): self._value(value) for slot, value in use.binding.items()}
        return node(*(binding[slot] for slot in node.slots))

    def _node(self, node: Definition) -> Definition:
        given = set(map(self._value, node.given))
        match node:
            case Mean():
                return Mean(self(node.integrand), set(map(self._value, node.over)), given)
            case Density():
                return Density(node.over[0], given)
            case _:
                raise unknown_node(node, "the grouping of nodes")

    def _value(self, value: sp.Expr) -> sp.Expr:
        if isinstance(value, Slot) and value.variable in self._blocks:
            return self._blocks[value.variable].primed(value.primes)
        return value
