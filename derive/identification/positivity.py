"""Conditions on the observed law under which every conditional in a functional is defined."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

import sympy as sp

from eifkit.derive.core.nodes import Apply, Density, Mean, Slot, unknown_node
from eifkit.derive.core.walks import parts_under
from eifkit.derive.identification.back_doors import Period
from eifkit.derive.identification.parsing import listed
from eifkit.derive.identification.query import NodeValues, Query, equations


def of_periods(query: Query, periods: Sequence[Period], used: Collection[str]) -> tuple[str, ...]:
    """Each period's treatments are possible, whatever the past that the functional uses."""
    fixed = {node: value for node, value in query.given.items() if node in used}
    statements = [_positive(fixed, {}, [])] if fixed else []
    past: list[str] = []
    for period in periods:
        past += [node for node in period.covariates if node in used]
        treatments = {node: query.do[node] for node in period.treatments}
        statements.append(_positive(treatments, fixed, past))
        fixed |= treatments
    return tuple(statements)


def of_functional(expr: sp.Expr) -> tuple[str, ...]:
    """Each value that is set is possible beside the other conditions, as is each pairing of values."""
    found = (text for node in parts_under(Apply, expr) for text in _of_application(node))
    return tuple(sorted(set(found), key=lambda text: (len(text), text)))


def _of_application(application: Apply) -> Iterable[str]:
    node, binding = application.definition, application.binding
    match node:
        case Mean():
            yield from _of_settings(node.given, binding)
            if node.free:
                yield _of_pairing(node, binding)
        case Density():
            yield from _of_settings(node.slots, binding)
        case _:
            raise unknown_node(node, "the positivity conditions")


def _of_settings(slots: Sequence[Slot], binding: Mapping[Slot, sp.Expr]) -> Iterable[str]:
    fixed = {slot.title: binding[slot] for slot in slots if not binding[slot].free_symbols}
    if fixed:
        yield _positive(fixed, {}, {slot.title for slot in slots} - set(fixed))


def _of_pairing(node: Mean, binding: Mapping[Slot, sp.Expr]) -> str:
    """A mean with a free slot pairs its own draws with values that came from elsewhere."""
    over = {slot.title for slot in node.over}
    others = {slot.title for slot in node.free}
    others |= {slot.title for slot in node.given if binding[slot].free_symbols}
    if any(slot.primes for slot in node.free):
        return f"P({listed(over | others)}) > 0"
    return f"P({listed(over)} | {listed(others)}) > 0"


def _positive(event: NodeValues, fixed: NodeValues, varying: Iterable[str]) -> str:
    conditions = ", ".join(filter(None, [equations(fixed), listed(varying)]))
    bar = f" | {conditions}" if conditions else ""
    return f"P({equations(event)}{bar}) > 0"
