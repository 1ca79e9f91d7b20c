"""What some estimands use each column for, and in which rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
import sympy as sp

from eifkit.derive.core.context import Context, overall_parts
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import Apply, Definition, Density, Equals, Label, Mean, Near, Slot, applications
from eifkit.derive.core.parameters import unknowns
from eifkit.derive.core.vocabulary.functions import BlockColumn
from eifkit.derive.core.walks import bodies, definitions, is_empirical, parts_under, settings, variables
from eifkit.derive.language import Expression
from eifkit.estimate.data.table import Table

Pins = dict[Slot, sp.Expr]


@dataclass(frozen=True)
class Statement:
    """Some overall means and roots of an estimand that were stated together, and their causal order."""

    parts: tuple[sp.Expr, ...]
    order: tuple[Slot, ...]
    context: Context

    @property
    def is_ordered(self) -> bool:
        """Whether its order was stated, and not read off its formula."""
        return all(self.context.covers(part) for part in self.parts)

    @property
    def responses(self) -> list[Slot]:
        """The single columns of which only means of functions are taken."""
        nodes = definitions(*self.parts)
        means = [node for node in nodes if isinstance(node, Mean)]
        # A second draw of a variable is free in some means, and yet nothing conditions on it.
        paired = {slot.variable for mean in means for slot in mean.free if slot.variable in mean.over}
        for node in nodes:
            paired -= set(node.given if node in means else node.slots)
        conditions = {slot.variable for node in nodes for slot in node.slots} - paired
        conditions.update(slot for node in nodes if isinstance(node, FollowUp) for slot in node.over)
        return [slot for slot in self.order if slot not in conditions and slot.nature != "block"]

    @property
    def outcome(self) -> Slot | None:
        return self.order[-1] if self.order[-1] in self.responses else None


def statements(estimand: Expression) -> list[Statement]:
    """Each part that a graph or a catalog entry has ordered, and then all that the user wrote by hand."""
    found, by_hand = [], []
    for part in overall_parts(estimand.expr):
        context = estimand._context.of(part)
        if context.covers(part):
            found.append(Statement((part,), context.order, context))
        else:
            by_hand.append(part)
    if by_hand:
        context = reduce(or_, map(estimand._context.of, by_hand))
        found.append(Statement(tuple(by_hand), context.order_of(sp.Tuple(*by_hand)), context))
    return found


def law_key(variable: Slot, given: Iterable[Slot]) -> Hashable:
    """A conditional law is known by its columns, so that a key need not share the estimand's Variables."""
    return variable.columns, frozenset(column for slot in given for column in slot.columns)


def rows_that_count(
    formula: sp.Expr, table: Table, among: Collection[Slot] | None = None
) -> np.ndarray | bool:
    """The rows in which no factor of a product is known to be zero, such as R, 1 - R or 1(A = 1).

    Only the variables `among` are read from the rows, if some others are free.
    """
    rows: np.ndarray | bool = True
    for factor in sp.Mul.make_args(formula):
        if len(factor.free_symbols) != 1 or applications(factor) or unknowns(factor):
            continue
        (slot,) = factor.free_symbols
        if slot.nature == "block" or (among is not None and slot not in among):
            continue
        if zeros := [level for level in table.levels(slot) if _vanishes(factor, slot, level)]:
            rows = rows & ~table.rows_with({slot: zeros})
    return rows


def _vanishes(factor: sp.Expr, slot: Slot, level: sp.Expr) -> bool:
    is_computable = type(factor) is Equals or not isinstance(level, Label)
    return is_computable and not factor.has(Near) and factor.xreplace({slot: level}) == 0


def fixed_slots(application: Apply, pins: Pins) -> Pins:
    """The slots that an application holds at one value, once some variables are pinned."""
    values = {slot: value.xreplace(pins) for slot, value in application.binding.items()}
    return {slot: value for slot, value in values.items() if not value.free_symbols}


def columns_of(slots: Iterable[Slot]) -> list[str]:
    return list(dict.fromkeys(name for slot in slots for name in slot.columns))


def later_columns(estimands: Iterable[Expression]) -> set[str]:
    """The columns of treatments, of what follows one, and of outcomes."""
    later: set[Slot] = set()
    for statement in (statement for estimand in estimands for statement in statements(estimand)):
        order, treatments = statement.order, settings(*statement.parts)
        later.update(order[min(map(order.index, treatments), default=len(order)) :])
        if statement.outcome is not None:
            later.add(statement.outcome)
    return set(columns_of(later))


def covariate_columns(estimands: Sequence[Expression]) -> list[str]:
    """The columns that come before any treatment, and that serve only as the models' predictors."""
    formulas = [estimand.expr for estimand in estimands]
    values = {value for body in bodies(*formulas) for value in _as_values(body)}
    others = {value.variable for value in values if isinstance(value, Slot)}
    for application in parts_under(Apply, *formulas):
        if isinstance(application.definition, Density) or not is_empirical(application):
            others.update(application.definition.over)
    taken = later_columns(estimands).union(columns_of(others))
    taken.update(value.title for value in values if isinstance(value, BlockColumn))
    return [name for name in columns_of(variables(*formulas)) if name not in taken]


def needed_rows(mean: Apply, order: Sequence[Slot], table: Table) -> dict[str, np.ndarray]:
    """For each column, the rows in which its value bears on an overall mean, whatever the method.

    A mean that is only used in some arms needs no value from a row that is known to be in another.
    """
    needed: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(table.size, dtype=bool))
    uses: dict[Definition, list[Pins]] = defaultdict(list)

    def collect(application: Apply, pins: Pins) -> None:
        node, fixed = application.definition, fixed_slots(application, pins)
        if fixed not in uses[node]:
            uses[node].append(fixed)
            for child in node.children:
                collect(child, fixed)

    def possible(slot: Slot, levels: Sequence[sp.Expr]) -> np.ndarray:
        return table.rows_with({slot: levels}) | table.incomplete(slot.columns)

    def mark(formula: sp.Expr, rows: np.ndarray) -> None:
        if formula.is_Mul:
            rows = rows & rows_that_count(formula, table)
        if formula.is_Add or formula.is_Mul:
            for part in formula.args:
                mark(part, rows)
        else:
            for name in columns_of(formula.free_symbols):
                needed[name] |= rows

    collect(mean, {})
    for node, pins in uses.items():
        rows = np.ones(table.size, dtype=bool)
        # A conditional moment is solved on all the rows at once.
        if node.tests:
            for formula in (*node.tests, *node.given, node.response):
                mark(formula, rows)
        # The weight of an arm needs what comes before it, in the rows of the other arms too.
        for slot in sorted(node.given, key=order.index):
            mark(slot, rows)
            if slot.nature == "discrete" and all(slot in use for use in pins):
                rows = rows & possible(slot, [use[slot] for use in pins])
        mark(node.response, rows)
    return needed


def _as_values(formula: sp.Expr) -> Iterator[Slot | BlockColumn]:
    """The variables that a formula computes with, as opposed to passing them on to a mean or a density."""
    if isinstance(formula, Slot | BlockColumn):
        yield formula
    elif isinstance(formula, Apply):
        for slot, value in formula.binding.items():
            if not (isinstance(value, Slot) and value.variable == slot.variable):
                yield from value.free_symbols
    else:
        for part in formula.args:
            yield from _as_values(part)
