"""The order in which a joint density is factorised.

Every order gives the same influence function. A causal one makes the densities of baseline covariates
cancel from the weights, and leaves the conditionals that a statistician would model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from graphlib import TopologicalSorter
from heapq import heappop, heappush

import sympy as sp

from eifkit.derive.core.nodes import Slot, applications
from eifkit.derive.core.walks import bodies, settings, variables


@lru_cache(maxsize=4096)
def causal_order(
    expr: sp.Expr, written: tuple[Slot, ...] = (), known: tuple[Slot, ...] = ()
) -> tuple[Slot, ...]:
    """The variables of an expression, read off its nesting unless a `known` order covers them all.

    What a function conditions on comes before what it averages over. Beyond that, a variable comes
    early if a small conditioning set holds it, and a treatment follows the covariates beside it.
    """
    slots = variables(expr)
    if set(slots) <= set(known):
        return tuple(slot for slot in known if slot in slots)
    earlier: dict[Slot, set[Slot]] = {slot: set() for slot in slots}
    in_function: dict[Slot, float] = dict.fromkeys(slots, math.inf)
    in_any = dict(in_function)
    for application in (node for body in bodies(expr) for node in applications(body)):
        node, binding = application.definition, application.binding
        # E[. | A = 1] averages over a subgroup, which says nothing about what came first.
        is_function = any(binding[slot].free_symbols for slot in node.given)
        for before in node.given:
            in_any[before] = min(in_any[before], len(node.given))
            if is_function:
                in_function[before] = min(in_function[before], len(node.given))
                for after in node.over:
                    if before not in earlier[after] and not _leads_to(earlier, after, before):
                        earlier[after].add(before)
    treatments = settings(expr)
    position = {slot: index for index, slot in enumerate(dict.fromkeys([*known, *written, *slots]))}

    def priority(slot: Slot) -> tuple[float, ...]:
        return in_function[slot], slot in treatments, slot.nature == "discrete", in_any[slot], position[slot]

    sorter, order, ready = TopologicalSorter(earlier), [], list[tuple[tuple[float, ...], Slot]]()
    sorter.prepare()
    while sorter.is_active():
        for slot in sorter.get_ready():
            heappush(ready, (priority(slot), slot))
        order.append(heappop(ready)[1])
        sorter.done(order[-1])
    return tuple(order)


def _leads_to(earlier: dict[Slot, set[Slot]], start: Slot, end: Slot) -> bool:
    """Whether there is a path. networkx takes longer to import than a small fit takes to run."""
    seen, frontier = set[Slot](), {end}
    while frontier and start not in frontier:
        seen |= frontier
        frontier = {before for slot in frontier for before in earlier[slot]} - seen
    return bool(frontier)


def merged_order(first: Sequence[Slot], second: Sequence[Slot]) -> tuple[Slot, ...]:
    """The first order, with each other variable put before all that follow it in the second."""
    merged = list(first)
    for index, slot in enumerate(second):
        if slot not in merged:
            followers = [merged.index(later) for later in second[index + 1 :] if later in first]
            merged.insert(min(followers, default=len(merged)), slot)
    return tuple(merged)
