"""`assuming`: an estimand in the model of a graph and of some known laws."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from eifkit.derive.core.context import Context, Origin, overall_parts
from eifkit.derive.core.curves import Curve
from eifkit.derive.core.grammar import check_variables
from eifkit.derive.core.nodes import Slot, applications
from eifkit.derive.core.parameters import Root
from eifkit.derive.core.restrictions import KnownLaw
from eifkit.derive.core.walks import definitions, partial, settings, variables
from eifkit.derive.identification.constraints import constraint_between
from eifkit.derive.identification.efficiency.factor_model import FactorModel, pillows, titles
from eifkit.derive.identification.efficiency.in_factors import InFactors
from eifkit.derive.identification.efficiency.informative import Adjustment, informative
from eifkit.derive.identification.efficiency.known_laws import check_levels, inputs_of, read_laws
from eifkit.derive.identification.efficiency.orders import best_order
from eifkit.derive.identification.efficiency.weights import FactorRestriction
from eifkit.derive.identification.graph import Graph
from eifkit.derive.identification.mixed_graph import Mixed
from eifkit.derive.identification.parsing import listed, node_text
from eifkit.derive.identification.query import by_node
from eifkit.derive.language import Expression, as_estimand
from eifkit.errors import EifkitError

#: How a note ends that no longer holds once the graph is used.
NOT_YET_USED = "The influence function is valid, but may not be the most efficient one under the graph."
#: The most independences that a note spells out.
MOST_LISTED = 4


def assuming(estimand: Any, graph: Any = None, *, known: Mapping[Any, Any] | None = None) -> Any:
    """The same estimand, written to be efficient where a graph's independences hold and some laws are known.

    Args:
        estimand: An estimand made of means and densities, or a mapping of them.
        graph: A `Graph`, or what makes one, with a node for each of the estimand's variables. With none, each
            variable may depend on all that precede it.
        known: For some discrete variables, the law given their causes: the probability of the higher of two
            levels, or a mapping from each level to its probability. Each is a number or an expression.

    Returns:
        An estimand, or a mapping of them, which equals the old one on every law of that model.

    >>> import eifkit as ek
    >>> print(ek.assuming(ek.catalog.att("A", "Y", "X"), known={"A": 0.5}))
    ψ₁ - ψ₂
    where
      μ(A, X) = E[Y | A, X]
      ψ₁ = E[μ(1, X)]
      ψ₂ = E[μ(0, X)]
    """
    if isinstance(estimand, Mapping):
        each = {key: assuming(own, graph, known=known) for key, own in estimand.items()}
        return Curve(each) if isinstance(estimand, Curve) else each
    if graph is None and not known:
        raise EifkitError('assuming needs a graph, or a law that is known, as in known={"A": 0.5}.')
    estimand = as_estimand(estimand)
    order = estimand._order()
    check_variables(order)
    graph = Graph(_complete(order) if graph is None else graph)
    if absent := [slot for slot in order if slot.title not in graph.nodes]:
        columns = f", the block of {', '.join(absent[0].columns)}," if absent[0].nature == "block" else ""
        raise EifkitError(
            f"{absent[0].title}{columns} is a variable of the estimand but no observed node of the graph. Give "
            "the graph a node of that name, or the estimand a Variable for each node."
        )
    slots = {node: graph._variable(node).expr for node in graph.nodes} | {slot.title: slot for slot in order}
    return restricted(estimand, graph._mixed, slots, by_node(graph, known, "known", "0.5"))


def restricted(
    estimand: Expression,
    graph: Mixed,
    slots: Mapping[str, Slot],
    known: Mapping[str, Any],
    adjustment: Adjustment | None = None,
) -> Expression:
    """An estimand in the factors of the model that the graph's independences along one order define."""
    _check_plain(estimand)
    laws = read_laws(known, graph, slots)
    for node, law in laws.items():
        check_levels(node, law, settings(estimand.expr).get(slots[node], ()))
        graph = graph.without_effects(graph.parents[node] - inputs_of(law), on={node})
    order, unused = best_order(graph, titles(settings(estimand.expr)))
    model = FactorModel(pillows(graph, order), tuple(laws.items()))
    used = titles(variables(estimand.expr))
    in_factors = InFactors(informative(model, used, adjustment), slots)
    rewritten = {part: in_factors(part) for part in overall_parts(estimand.expr)}
    expr = estimand.expr.xreplace(rewritten)
    check_variables(variables(expr))

    present = titles(variables(expr))
    slots_in_order = tuple(slots[node] for node in model.in_order(present))
    restriction = FactorRestriction(model, is_idle=expr == estimand.expr and present.isdisjoint(laws))
    under: dict[str, Any] = {"order": slots_in_order, "restrictions": (restriction,)}
    parts: list[tuple[sp.Expr, Context]] = []
    for part, formula in rewritten.items():
        old = replace(estimand._context.of(part), notes=(), parts=())
        own = replace(old, origins=tuple(_origins(formula, part, old)), **under)
        parts += [(new, own) for new in overall_parts(formula)]
    notes = [note for note in estimand._context.notes if not note.endswith(NOT_YET_USED)]
    notes += _account(model.ancestral(used), present, laws, is_changed=expr != estimand.expr)
    notes += _left_unused(graph, unused)
    context = replace(estimand._context, parts=tuple(parts), notes=tuple(notes), **under)
    return Expression(expr, context, (), estimand.label, estimand.contrast, estimand._is_ratio)


def _complete(order: Sequence[Slot]) -> str:
    names = [node_text(slot.title) for slot in order]
    return "; ".join([*names, *(f"{early} -> {late}" for i, late in enumerate(names) for early in names[:i])])


def _check_plain(estimand: Expression) -> None:
    if estimand._context.restrictions:
        raise EifkitError("This estimand already assumes a graph or a known law. State them all in one call.")
    if estimand.expr.has(Root):
        raise EifkitError(
            "A graph or a known law is used on means. Use it on the mean first, and then take its quantile or root."
        )
    if estimand._context.sources:
        raise EifkitError(
            "This catalog entry comes with models of its own, which cannot take on another graph."
        )


def _origins(formula: sp.Expr, ordinary: sp.Expr, context: Context) -> Iterator[Origin]:
    """The way back from a formula to the ordinary mean that it stands for, if it is linear in one of its means."""
    linear = [mean for mean in applications(formula) if not partial(formula, mean).has(mean)]
    if linear:
        # The deepest mean holds the outcome, so another estimand is the least likely to share it.
        mean = max(linear, key=lambda mean: len(definitions(mean)))
        in_its_place = (ordinary - formula.xreplace({mean: sp.S.Zero})) / partial(formula, mean)
        yield Origin(mean, in_its_place, ordinary, context)


def _account(
    model: FactorModel, present: frozenset[str], laws: Mapping[str, KnownLaw], is_changed: bool
) -> Iterator[str]:
    for node, law in laws.items():
        inputs = f"as a function of {listed(inputs_of(law))}" if inputs_of(law) else "whatever precedes it"
        yield f"The law of {node_text(node)} is taken as known, {inputs}."
    independences = list(_independences(model))
    if not independences:
        return
    shown = _abridged(independences, len(independences))
    if is_changed:
        yield f"The estimate relies on the graph's missing edges: {shown}."
    else:
        yield f"The usual formula is as precise as any that uses these independences: {shown}."
    if idle := set(model.parents) - present - set(laws):
        yield f"Left out, as they would not make the estimate more precise: {listed(idle)}."


def _independences(model: FactorModel) -> Iterator[str]:
    """Those of the latest nodes come first, since the outcome's matter most."""
    order = list(model.parents)
    for index, node in reversed(list(enumerate(order))):
        parents = model.parents[node]
        if node not in model.laws and (others := set(order[:index]) - parents):
            given = f" given {listed(parents)}" if parents else ""
            yield f"{node_text(node)} is independent of {listed(others)}{given}"


def _left_unused(graph: Mixed, unused: Sequence[tuple[str, str]]) -> Iterator[str]:
    if unused:
        constraints = [constraint_between(graph, *pair) for pair in unused[:MOST_LISTED]]
        yield (
            "Only independences along one topological order are used. The graph also implies "
            f"{_abridged(constraints, len(unused))}. That is not used, so another influence function may be more "
            "efficient still."
        )


def _abridged(clauses: Sequence[str], total: int) -> str:
    """The first few of `total` clauses, and the number of the rest."""
    shown = "; ".join(clauses[:MOST_LISTED])
    return f"{shown}; and {total - MOST_LISTED} more" if total > MOST_LISTED else shown
