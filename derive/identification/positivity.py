"""Conditions on the observed law under which every conditional in a functional is defined."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import sympy as sp

from eifkit.derive.core.nodes import Apply, Mean, parts_under
from eifkit.derive.identification.adjustment import Period
from eifkit.derive.identification.parsing import listed
from eifkit.derive.identification.query import Query, Values, equations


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
    found = (text for node in parts_under(Apply, expr) for text in _needs(node))
    return tuple(sorted(set(found), key=lambda text: (len(text), text)))


def _needs(application: Apply) -> Iterable[str]:
    node, binding = application.definition, application.binding
    slots = node.given if isinstance(node, Mean) else node.slots
    fixed = {slot.title: binding[slot] for slot in slots if not binding[slot].free_symbols}
    others = {slot.title for slot in slots} - set(fixed)
    if fixed:
        yield _positive(fixed, {}, others)
    if isinstance(node, Mean) and node.free:
        # The mean pairs its own draws with values that came from elsewhere.
        over, free = {slot.title for slot in node.over}, {slot.title for slot in node.free}
        if any(slot.primes for slot in node.free):
            yield f"P({listed(over | free | others)}) > 0"
        else:
            yield f"P({listed(over)} | {listed(free | others)}) > 0"


def _positive(event: Values, fixed: Values, varying: Iterable[str]) -> str:
    conditions = ", ".join(filter(None, [equations(fixed), listed(varying)]))
    return f"P({equations(event)}{f' | {conditions}' if conditions else ''}) > 0"
