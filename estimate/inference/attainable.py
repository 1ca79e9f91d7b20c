"""The values that an estimand can take, by interval arithmetic on its formula."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from math import inf

import numpy as np
import sympy as sp

from eifkit.derive.calculus.sweep import adjoints
from eifkit.derive.core.context import Contest
from eifkit.derive.core.nodes import Apply, Indicator, Mean, Slot, parts_in
from eifkit.derive.core.parameters import Root, rewritten
from eifkit.derive.core.ranges import bounds
from eifkit.derive.core.vocabulary.functions import BlockColumn
from eifkit.derive.core.walks import bodies, definitions, is_censored, variables
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.inference.scales import CONTEST, LINEAR, LOG, LOGIT, TIME, Scale
from eifkit.estimate.planning.plans import Plan

Range = tuple[float, float]
ANY: Range = (-inf, inf)
#: A number below this share of an estimand's range is rounding error.
END_SLACK = 1e-12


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
        return END_SLACK * (high - low)
    table = _table_of(plan, label)
    slots = [slot for score in plan.scores_of(label) for slot in score.responses]
    return END_SLACK * min([1.0, *(float(np.ptp(table.values[name])) for name in columns_of(slots))]) ** 4


def scale_of(plan: Plan, label: Hashable) -> Scale:
    """A risk is whatever must lie between 0 and 1, given the columns that hold only those two values."""
    estimand, table = plan.estimands[label], _table_of(plan, label)
    if estimand._is_ratio:
        return LOG
    if Contest(estimand.expr) in estimand._context.sources:
        return CONTEST
    if isinstance(root := estimand.expr, Root) and is_censored(root.equation.outcome, root):
        return TIME

    def of_column(slot: Slot) -> Range:
        name = slot.columns[0]
        is_binary = table.columns[name].levels == (0, 1) or not table.observed(name).any()
        return (0.0, 1.0) if is_binary else ANY

    low, high = range_of(estimand.expr, of_column)
    return LOGIT if 0 <= low < high <= 1 else LINEAR


def range_of(formula: sp.Expr, of_column: Callable[[Slot], Range]) -> Range:
    numbers = {part for body in bodies(formula) for part in _used_as_numbers(body)}
    known: dict[sp.Expr, Range] = {slot: of_column(slot.variable) for slot in numbers}
    for root in parts_in(formula, Root):
        equation = root.equation
        known[root] = of_column(equation.outcome) if equation.outcome else equation.between or ANY
    for term in sp.Add.make_args(formula):
        ratio = term.as_coeff_Mul()[1]
        if (outcome := _averaged_by_ratio(ratio)) is not None:
            known[ratio] = of_column(outcome)
    interval = bounds(formula, known=frozenset(known.items()))
    return float(interval.a), float(interval.b)


def _used_as_numbers(formula: sp.Expr) -> set[Slot]:
    if isinstance(formula, Apply | BlockColumn | Indicator | Root):
        return set()
    return {formula} if isinstance(formula, Slot) else set().union(*map(_used_as_numbers, formula.args))


def _table_of(plan: Plan, label: Hashable) -> Table:
    return Table.joined([score.binding.table for score in plan.scores_of(label)] or [plan.table])


def _averaged_by_ratio(product: sp.Expr) -> Slot | None:
    """Y, if this is E[w E[Y | V]] / E[w] for a weight that is never negative."""
    above, below = product.as_numer_denom()
    if not (isinstance(above, Apply) and isinstance(below, Apply)) or not bounds(below).a >= 0:
        return None
    regressions = [node for node in definitions(above) if isinstance(node, Mean) and node.is_plain]
    for node in regressions:
        at_zero, at_one = (rewritten(above, replacements={node: value}) for value in (sp.S.Zero, sp.S.One))
        slopes = [adjoint.factor for other, adjoint in adjoints(above, variables(above)) if other == node]
        if at_zero == 0 and at_one == below and node not in definitions(*slopes):
            return node.over[0]
    return None
