"""Choose the simplest rule that identifies a query, and build its functional."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from eifkit.derive.core.walks import settings, variables
from eifkit.derive.identification import positivity
from eifkit.derive.identification.back_doors import Period, periods
from eifkit.derive.identification.id_algorithm import NodeKernel, district_kernels
from eifkit.derive.identification.mixed_graph import Edge
from eifkit.derive.identification.nested_means import KernelAt, MeanBuilder
from eifkit.derive.identification.paths import district_values
from eifkit.derive.identification.query import NodeValues, Query


@dataclass(frozen=True)
class Functional:
    expr: sp.Expr
    rule: str
    #: The order in which to factorise the observed law.
    order: Sequence[str]
    positivity: tuple[str, ...]
    adjustment_set: tuple[str, ...] | None = None
    #: The nodes at any value of which the formula holds: the value taken, or None if it is averaged over.
    free_values: Mapping[str, sp.Expr | None] = field(default_factory=dict)


def functional(query: Query, edges: Mapping[Edge, sp.Expr] | None, choices: NodeValues) -> Functional:
    """`edges` gives the arrows out of the treatments their own values. `choices` are for any free nodes."""
    if edges is not None:
        sent = {treatment: value for (treatment, _), value in edges.items()}
        # One value along all of a treatment's arrows is an ordinary intervention.
        if all(value == sent[treatment] for (treatment, _), value in edges.items()):
            query, edges = replace(query, do={**query.do, **sent}), None
    reduced = query.with_conditions_set().without_idle_treatments()
    if edges is None:
        for candidate in (query.without_idle_treatments(), reduced):
            if (found := periods(candidate)) is not None:
                return _by_periods(candidate, found)
    return _by_districts(reduced, edges or {}, choices)


def _by_periods(query: Query, found: Sequence[Period]) -> Functional:
    """Nested regressions, from the outcome back to the first period."""
    builder, causal = MeanBuilder(query.graph, query.slots), query.graph.order(set(query.do))
    values = {**query.slots, **query.given}
    groups = [set(query.given), *(nodes for period in found for nodes in period), {query.outcome}]
    order = [node for group in groups for node in causal if node in group]
    expr: sp.Expr = query.slots[query.outcome]
    for index in reversed(range(1, len(groups), 2)):
        over = {node: values[node] for node in groups[index]}
        expr = builder.mean(expr, over, {node: values[node] for group in groups[:index] for node in group})
        # A treatment is set only as its own period ends, so that two regimes share their later means.
        treatments = groups[index - 1] & set(query.do)
        expr = expr.xreplace({query.slots[node]: query.do[node] for node in treatments})
    used = {slot.title for slot in variables(expr)}
    needs = positivity.of_periods(query, found, used)
    if not found:
        return Functional(expr, "no effect", order, needs)
    if len(found) > 1:
        return Functional(expr, "g-formula", order, needs)
    return Functional(expr, "adjustment", order, needs, tuple(sorted(used & found[0].covariates)))


def _by_districts(query: Query, edges: Mapping[Edge, sp.Expr], choices: NodeValues) -> Functional:
    """The product of the districts' kernels, each at the treatment values that its own arrows carry."""
    graph, relevant, order = query.graph, query.relevant, query.graph.order(set(query.do))
    spare = graph.nodes - relevant - set(query.do)
    common = {**query.slots, **{n: v for n, v in choices.items() if n in spare}, **query.do, **query.given}
    factors: list[KernelAt] = []
    for district in graph.districts(relevant):
        values = common | district_values(district, edges)
        factors += [(kernel, values) for kernel in district_kernels(query, district, order)]
    factors.sort(key=lambda factor: order.index(factor[0].node))

    builder, summed = MeanBuilder(graph, query.slots), relevant - set(query.given)
    expr = builder.integral(query.slots[query.outcome], factors, summed)
    expr /= builder.integral(sp.S.One, factors, summed)
    averaged = {slot.title: slot for slot in expr.free_symbols}
    free = {slot.title: choices[slot.title] for slot in settings(expr) if slot.title in spare}
    expr = builder.mean(expr, averaged, {})
    if edges:
        rule = "edge g-formula"
    elif _is_front_door(query, [kernel for kernel, _ in factors]):
        rule = "front-door"
    else:
        rule = "general ID"
    free_values = dict(sorted((free | dict.fromkeys(averaged)).items()))
    return Functional(expr, rule, order, positivity.of_functional(expr), free_values=free_values)


def _is_front_door(query: Query, kernels: Sequence[NodeKernel]) -> bool:
    """Whether the functional is means alone, with no ratio, and averages over a treatment's own law."""
    inner = [(kernel, factor) for kernel in kernels for factor in kernel.factors]
    plain = all(not f.factors and f.node in {kernel.node, *kernel.summed} for kernel, f in inner)
    return plain and not query.given and any(factor.node in query.do for _, factor in inner)
