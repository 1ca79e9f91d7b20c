"""What some estimands use each column for, and in which rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Density,
    Mean,
    Slot,
    applications,
    bodies,
    definitions,
    is_empirical,
    parts_under,
    settings,
    variables,
)
from eifkit.derive.language import Context, Expression
from eifkit.estimate.data.table import Table
from eifkit.estimate.nuisances.binding import Pins, is_arm


def context_of(estimands: Iterable[Expression]) -> Context:
    context = Context()
    for estimand in estimands:
        context |= estimand._context
    return context


def columns_of(slots: Iterable[Slot]) -> list[str]:
    return list(dict.fromkeys(name for slot in slots for name in slot.columns))


def later_columns(estimands: Iterable[Expression]) -> set[str]:
    """The columns of treatments, of what follows one, and of outcomes."""
    later: set[Slot] = set()
    for estimand in estimands:
        order, treatments = estimand._order(), settings(estimand.expr)
        later.update(order[min(map(order.index, treatments), default=len(order)) :])
        later.update(outcome_of(estimand))
    return set(columns_of(later))


def covariate_columns(estimands: Sequence[Expression]) -> list[str]:
    """The columns that come before any treatment, and that serve only as the models' predictors."""
    formulas = [estimand.expr for estimand in estimands]
    others = {slot.variable for body in bodies(*formulas) for slot in _as_values(body)}
    for application in parts_under(Apply, *formulas):
        if isinstance(application.definition, Density) or not is_empirical(application):
            others.update(application.definition.over)
    taken = later_columns(estimands).union(columns_of(others))
    return [name for name in columns_of(variables(*formulas)) if name not in taken]


def outcome_of(estimand: Expression) -> list[Slot]:
    """The last variable in causal order, if the estimand only takes means of functions of it."""
    conditions = {slot.variable for node in definitions(estimand.expr) for slot in node.slots}
    return [slot for slot in estimand._order()[-1:] if slot not in conditions and slot.nature != "block"]


def needed_rows(estimands: Iterable[Expression], table: Table) -> dict[str, np.ndarray]:
    """For each column, the rows in which its value bears on the estimands, whatever the method.

    A mean that is only used in some arms needs no value from a row that is known to be in another.
    """
    needed: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(table.size, dtype=bool))
    uses: dict[Definition, list[Pins]] = defaultdict(list)

    def collect(formula: sp.Expr, pins: Pins) -> None:
        for application in applications(formula):
            node = application.definition
            values = {slot: value.xreplace(pins) for slot, value in application.binding.items()}
            fixed = {slot: value for slot, value in values.items() if not value.free_symbols}
            if fixed not in uses[node]:
                uses[node].append(fixed)
                if isinstance(node, Mean):
                    collect(node.integrand, fixed)

    def possible(slot: Slot, levels: Sequence[sp.Expr]) -> np.ndarray:
        return table.rows_with({slot: levels}) | table.incomplete(slot.columns)

    def mark(formula: sp.Expr, rows: np.ndarray) -> None:
        if formula.is_Add or formula.is_Mul:
            for gate in formula.args if formula.is_Mul else ():
                if is_arm(gate):
                    rows = rows & possible(gate.args[0], [gate.args[1]])
            for part in formula.args:
                mark(part, rows)
        else:
            for name in columns_of(formula.free_symbols):
                needed[name] |= rows

    for estimand in estimands:
        order = estimand._order()
        uses.clear()
        collect(estimand.expr, {})
        for node, pins in uses.items():
            rows = np.ones(table.size, dtype=bool)
            # The weight of an arm needs what comes before it, in the rows of the other arms too.
            for slot in sorted(node.given, key=order.index):
                mark(slot, rows)
                if slot.nature == "discrete" and all(slot in use for use in pins):
                    rows = rows & possible(slot, [use[slot] for use in pins])
            mark(node.integrand if isinstance(node, Mean) else node.over[0], rows)
    return needed


def _as_values(formula: sp.Expr) -> Iterator[Slot]:
    """The variables that a formula computes with, as opposed to passing them on to a mean or a density."""
    if isinstance(formula, Slot):
        yield formula
    elif isinstance(formula, Apply):
        for slot, value in formula.binding.items():
            if not (isinstance(value, Slot) and value.variable == slot.variable):
                yield from value.free_symbols
    else:
        for part in formula.args:
            yield from _as_values(part)
