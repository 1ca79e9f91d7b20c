"""The values that an estimand can take, by interval arithmetic on its formula."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cache, reduce
from math import inf

import numpy as np
import sympy as sp

from eifkit.derive.calculus.sweep import adjoints
from eifkit.derive.core.nodes import (
    Apply,
    Density,
    Indicator,
    Mean,
    Slot,
    definitions,
    parts_in,
    unknown_node,
    variables,
)
from eifkit.derive.core.parameters import Root, rewritten
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of, is_plain
from eifkit.estimate.inference.scales import LINEAR, LOG, LOGIT, Scale
from eifkit.estimate.planning.plans import Plan

Range = tuple[float, float]
ANY: Range = (-inf, inf)
#: A number below this share of an estimand's range is rounding error.
ROUNDING = 1e-12


def observed_range(plan: Plan, label: Hashable) -> Range:
    """With each column between the least and the greatest of its observed values."""
    table = _table_of(plan, label)

    def of_column(slot: Slot) -> Range:
        values = table.observed(slot.columns[0])
        return float(values.min()), float(values.max())

    return range_of(plan.estimands[label].expr, of_column)


def rounding_error(plan: Plan, label: Hashable) -> float:
    """A size below which an estimate or its error is zero, but for rounding. A root is solved for, and has none."""
    if parts_in(plan.estimands[label].expr, Root):
        return 0.0
    low, high = observed_range(plan, label)
    if high - low < inf:
        return ROUNDING * (high - low)
    table, slots = (
        _table_of(plan, label),
        [slot for score in plan.scores_of(label) for slot in score.responses],
    )
    return ROUNDING * min([1.0, *(float(np.ptp(table.values[name])) for name in columns_of(slots))]) ** 4


def scale_of(plan: Plan, label: Hashable) -> Scale:
    """A risk is whatever must lie between 0 and 1, given the columns that hold only those two values."""
    estimand, table = plan.estimands[label], _table_of(plan, label)
    if estimand._is_ratio:
        return LOG

    def of_column(slot: Slot) -> Range:
        name = slot.columns[0]
        is_binary = table.columns[name].levels == (0, 1) or not table.observed(name).any()
        return (0.0, 1.0) if is_binary else ANY

    low, high = range_of(estimand.expr, of_column)
    return LOGIT if 0 <= low < high <= 1 else LINEAR


def range_of(formula: sp.Expr, of_column: Callable[[Slot], Range]) -> Range:
    @cache
    def walk(expr: sp.Expr) -> Range:
        match expr:
            case Slot():
                return of_column(expr)
            case Indicator():
                return 0.0, 1.0
            case Apply():
                return of_node(expr)
            case Root():
                equation = expr.args[1].equation
                return equation.between or of_column(equation.outcome)
            case sp.Add():
                lows, highs = zip(*map(walk, expr.args), strict=True)
                return sum(lows), sum(highs)
            case sp.Mul():
                outcome = _averaged_by_ratio(expr, walk)
                return reduce(_product, map(walk, expr.args)) if outcome is None else of_column(outcome)
            case _:
                # Powers and smooth functions are not followed, which can only leave a range too wide.
                return (float(expr), float(expr)) if expr.is_number else ANY

    def of_node(application: Apply) -> Range:
        match node := application.definition:
            case Mean():
                return walk(node.integrand)
            case Density():
                return 0.0, 1.0 if node.over[0].nature == "discrete" else inf
            case _:
                raise unknown_node(node, "the range of an estimand")

    return walk(formula)


def _table_of(plan: Plan, label: Hashable) -> Table:
    return Table.joined([score.binding.table for score in plan.scores_of(label)] or [plan.table])


def _product(first: Range, second: Range) -> Range:
    corners = [left * right if left and right else 0.0 for left in first for right in second]
    return min(corners), max(corners)


def _averaged_by_ratio(product: sp.Expr, walk: Callable[[sp.Expr], Range]) -> Slot | None:
    """Y, if this is E[w E[Y | V]] / E[w] for a weight that is never negative."""
    above, below = product.as_numer_denom()
    if not (isinstance(above, Apply) and isinstance(below, Apply)) or not walk(below)[0] >= 0:
        return None
    regressions = [node for node in definitions(above) if isinstance(node, Mean) and is_plain(node)]
    for node in regressions:
        at_zero, at_one = (rewritten(above, replacements={node: value}) for value in (sp.S.Zero, sp.S.One))
        slopes = [adjoint.factor for other, adjoint in adjoints(above, variables(above)) if other == node]
        if at_zero == 0 and at_one == below and node not in definitions(*slopes):
            return node.over[0]
    return None
