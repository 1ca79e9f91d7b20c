"""Count the work of averaging over covariates that a graph makes independent, before any of it is done."""

from __future__ import annotations

import warnings
from math import prod

import pandas as pd
import sympy as sp
from pandas.api.types import is_numeric_dtype

from eifkit.derive.core.nodes import applications
from eifkit.derive.core.walks import is_empirical
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.scores.averages import MOST_KNOTS, MOST_PAIRS

SLOW_PAIRS = 10**8
#: Each combination of the levels of independent covariates is a pass over the rows, however few those are.
SLOW_PASSES, MOST_PASSES = 1_000, 20_000
_JOIN = (
    'Join such covariates by edges, or make them one node, as in variables=[ek.Variable("X", columns=[...])]. '
    "Their independence adds precision only where they interact in the effect."
)


def check_work(job: Job) -> None:
    """Refuse to average over independent covariates one by one, where that would take hours, and warn of minutes."""
    restricted = [estimand.expr for estimand in job.estimands.values() if estimand._context.restrictions]
    passes = max((_passes(expr, job.frame) for expr in restricted), default=1)
    levels = f"The graph makes some discrete covariates independent, in {passes:,} combinations of levels"
    if passes > MOST_PASSES:
        raise EifkitError(f"{levels}, over the limit of {MOST_PASSES:,}. {_JOIN}")
    work, apart = max((_work(expr, len(job.frame), job.frame) for expr in restricted), default=(0, []))
    cost = f"The graph makes {', '.join(apart)} independent of other covariates, in {work:.0e} combinations of rows"
    if work > MOST_PAIRS:
        raise EifkitError(f"{cost}, which is too many to average over. {_JOIN}")
    if work > SLOW_PAIRS and len(apart) > 1:
        warnings.warn(f"{cost}, so this fit is slow. {_JOIN}", EifkitWarning, stacklevel=2)
    elif passes > SLOW_PASSES:
        warnings.warn(f"{levels}, so this fit is slow. {_JOIN}", EifkitWarning, stacklevel=2)


def _passes(formula: sp.Expr, frame: pd.DataFrame) -> int:
    """The most combinations of levels that the plain averages under a formula visit one by one."""
    most = 1
    for use in applications(formula):
        node, levels = use.definition, 1
        name, *others = columns_of(node.over)
        if use.free_symbols and is_empirical(use) and not others and name in frame:
            count = frame[name].nunique()
            if count <= 2 or node.over[0].nature == "discrete" or not is_numeric_dtype(frame[name]):
                levels = count
        most = max([most, *(levels * _passes(integrand, frame) for integrand in node.formulas)])
    return most


def _work(formula: sp.Expr, points: int, frame: pd.DataFrame) -> tuple[int, list[str]]:
    """The most points at which the plain averages under a formula evaluate it, and the variables of those."""
    most: tuple[int, list[str]] = points, []
    for use in applications(formula):
        node, inner, names = use.definition, points, []
        if use.free_symbols and is_empirical(use):
            counts = {
                name: frame[name].nunique() for name in columns_of((*node.slots, *node.over)) if name in frame
            }
            own = prod(counts.get(name, 1) for name in columns_of(node.over))
            is_discrete = own <= 2 or all(slot.nature == "discrete" for slot in node.over)
            distinct = min(points, prod(counts.get(name, 1) for name in columns_of(node.slots)))
            if len(columns_of(node.slots)) == 1 and not all(map(is_empirical, node.children)):
                distinct = min(distinct, MOST_KNOTS)
            inner, names = distinct * (own if is_discrete else len(frame)), [slot.title for slot in node.over]
        for below, more in (_work(integrand, inner, frame) for integrand in node.formulas):
            most = max(most, (below, [*names, *more]))
    return most
