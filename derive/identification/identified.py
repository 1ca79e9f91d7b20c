"""`identify`, and the estimand that it returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from eifkit.derive.core.walks import settings
from eifkit.derive.core.walks import variables as variables_of
from eifkit.derive.identification.constraints import constraint
from eifkit.derive.identification.efficiency.informative import Adjustment
from eifkit.derive.identification.efficiency.restricting import NOT_YET_USED, restricted
from eifkit.derive.identification.graph import Graph, several_nodes
from eifkit.derive.identification.parsing import arrows, listed, node_text
from eifkit.derive.identification.paths import edge_values, read_mediators, read_paths
from eifkit.derive.identification.query import (
    Query,
    by_node,
    check_one_role,
    constants,
    equations,
    node_variables,
)
from eifkit.derive.identification.rules import Functional, functional
from eifkit.derive.language import E, Expression, Variable, plain
from eifkit.derive.roles import Name, Names
from eifkit.errors import EifkitError

_RULES = {
    "no effect": "the observed mean, as the treatment has no effect on it",
    "g-formula": "the g-formula",
    "front-door": "a front-door formula",
    "general ID": "the general ID algorithm",
    "edge g-formula": "the edge g-formula",
}


class Identified(Expression):
    """An estimand that a graph identifies, with the account of how."""

    def __init__(self, estimand: Expression, found: Functional, variables: Mapping[str, Variable]) -> None:
        super().__init__(estimand.expr, estimand._context, (), estimand.label, estimand.contrast)
        #: "adjustment", "g-formula", "front-door", "general ID", "edge g-formula" or "no effect".
        self.rule = found.rule
        #: The nodes adjusted for, or None under any other rule than "adjustment".
        self.adjustment_set = found.adjustment_set
        #: Sufficient conditions, each to hold at all values of the nodes that it does not set.
        self.positivity = found.positivity
        #: The value taken for each node at which the formula holds whatever its value; None if averaged.
        self.free_values = {n: None if v is None else plain(v) for n, v in found.free_values.items()}
        #: The Variable of each observed node.
        self.variables = dict(variables)

    def __str__(self) -> str:
        needs = [f"Positivity: {'; '.join(self.positivity)}"] if self.positivity else []
        return "\n".join([super().__str__(), *needs, *(f"Note: {note}" for note in self._context.notes)])


def identify(
    graph: Any,
    outcome: Name,
    do: Mapping[Any, Any],
    *,
    levels: Mapping[Any, Iterable[Any]] | None = None,
    given: Mapping[Any, Any] | None = None,
    reference: Mapping[Any, Any] | None = None,
    paths: Iterable[Any] | None = None,
    through: Names = None,
    free_values: Mapping[Any, Any] | None = None,
    hidden: Names = (),
    variables: Iterable[Variable] = (),
    efficient: bool = False,
    known: Mapping[Any, Any] | None = None,
) -> Identified:
    """The mean of `outcome` under the intervention `do`, as a functional of the observed law.

    `given` restricts it to those with some values under the intervention. With `reference`, the
    treatments take their `do` values only along the listed `paths` and the paths `through` some
    mediators, and their reference values along all others. `free_values` chooses where to evaluate a
    formula that holds at any value of a node. `graph`, `hidden` and `variables` are as for Graph.

    With `efficient`, the functional is written in the graph's own factors, so that its influence function is
    the efficient one under the graph's independences. `known` then gives any known laws, as for `assuming`.

    Raises NotIdentified if the graph and the observed law do not determine the mean.

    Args:
        graph: A `Graph`, or what it takes.
        outcome: The outcome's node.
        do: The value of each treatment.
        levels: The levels of some discrete nodes.
        given: Values of some nodes, to restrict the population to.
        reference: The treatments' values along the other paths.
        paths: Paths such as "A -> M -> Y".
        through: Mediators, for all the paths through them.
        free_values: The value of any node that the formula leaves free.
        hidden: The nodes that are not measured.
        variables: Variables that give some nodes levels, or a block of columns.
        efficient: Whether to use the graph's independences.
        known: Laws that are known, as a trial's propensity is.

    Returns:
        An estimand, which also has `positivity` and any `adjustment_set`.

    >>> import eifkit as ek
    >>> print(ek.identify("X -> A -> Y; X -> Y", "Y", {"A": 1}))
    E[μ(1, X)]
    where
      μ(A, X) = E[Y | A, X]
    Positivity: P(A = 1 | X) > 0
    Note: The mean of Y under A = 1 is identified by adjustment for X.
    """
    if not isinstance(efficient, bool):
        raise EifkitError(f"efficient must be True or False, not {efficient!r}.")
    if known and not efficient:
        raise EifkitError(
            "known= makes the estimate rely on more than identification does. Add efficient=True."
        )
    graph = Graph(graph, hidden=hidden, variables=variables)
    target = graph._node(outcome, "outcome")
    roles = {"do": do, "given": given, "reference": reference, "free_values": free_values}
    named = {role: by_node(graph, mapping, role) for role, mapping in roles.items()}
    ranges = by_node(graph, levels, "levels", "(0, 1)")
    if not named["do"]:
        raise EifkitError('do needs a treatment and its value, as in do={"A": 1}.')
    check_one_role({"outcome": [target], **{role: named[role] for role in ("do", "given", "free_values")}})

    mappings = [mapping for mapping in (*roles.values(), levels) if mapping]
    mentioned = [outcome, *(key for mapping in mappings for key in mapping)]
    if own := [item for item in (*mentioned, *several_nodes(through)) if isinstance(item, Variable)]:
        graph = Graph(graph, variables=own)
    nodes = node_variables(graph, ranges, (node for values in named.values() for node in values))
    # An outcome that is a block or is text has no mean, whatever the graph.
    E(nodes[target])
    values = {role: constants(nodes, mapping) for role, mapping in named.items()}
    query = Query(graph._mixed, {n: v.expr for n, v in nodes.items()}, target, values["do"], values["given"])

    edges, setting = None, equations(query.do)
    if reference is not None or paths is not None or through is not None:
        _check_path_query(query, values["reference"], paths is not None or through is not None)
        routes, mediators = read_paths(graph, query, paths), read_mediators(graph, query, through)
        edges = edge_values(query, values["reference"], routes, mediators)
        chosen = [arrows(route) for route in sorted(routes)]
        if mediators:
            chosen.append(f"all paths through {listed(mediators)}")
        setting += f" along {' and '.join(chosen) or 'no path'}, else {equations(values['reference'])}"

    defaults = {node: slot.levels[0] for node, slot in query.slots.items() if slot.levels}
    # A treatment or a condition that turns out not to matter may still be a free node of the formula.
    found = functional(query, edges, defaults | values["do"] | values["given"] | values["free_values"])
    _check_choices(query, values["free_values"], found)

    condition = f", given {equations(query.given)}" if query.given else ""
    notes = _account(f"The mean of {node_text(target)} under {setting}{condition}", query, found)
    used = set(variables_of(found.expr))
    order = tuple(query.slots[node] for node in found.order if query.slots[node] in used)
    estimand = Expression(found.expr)._with_context(order=order, notes=notes)
    if efficient:
        laws = by_node(graph, known, "known", "0.5")
        estimand = restricted(estimand, query.graph, query.slots, laws, _as_adjustment(query, found))
    return Identified(estimand.named("counterfactual mean", setting + condition), found, nodes)


def _as_adjustment(query: Query, found: Functional) -> Adjustment | None:
    treatments = [slot.title for slot in settings(found.expr)]
    if found.adjustment_set is None or len(treatments) != 1 or query.given:
        return None
    return Adjustment(treatments[0], query.outcome, set(found.adjustment_set))


def _check_path_query(query: Query, reference: Mapping[str, Any], has_paths: bool) -> None:
    if not has_paths:
        raise EifkitError('reference needs paths=["A -> M -> Y"] or through=["M"], for where do applies.')
    if set(reference) != set(query.do):
        raise EifkitError(
            f"A path-specific effect needs reference= to give a value to each treatment ({listed(query.do)}) "
            "and to nothing else. It holds along the paths that are not chosen."
        )
    if affected := query.graph.descendants(query.do) & set(query.given):
        raise EifkitError(
            f"A treatment affects {listed(affected)}, and paths to the outcome do not say by which value. "
            "Condition a path-specific effect only on nodes that no treatment affects."
        )


def _check_choices(query: Query, choices: Mapping[str, Any], found: Functional) -> None:
    if unused := set(choices) - set(found.free_values):
        raise EifkitError(
            f"free_values names {listed(unused)}, but the nodes that are free in this formula are: "
            f"{listed(found.free_values) or 'none'}. To condition on a node, use given=."
        )
    if continuous := [node for node in choices if query.slots[node].nature != "discrete"]:
        raise EifkitError(
            f"Only a discrete node can be held at a free value. Leave {listed(continuous)} out of "
            "free_values, and the formula is averaged over it."
        )


def _account(subject: str, query: Query, found: Functional) -> tuple[str, ...]:
    if found.adjustment_set is None:
        rule = _RULES[found.rule]
    else:
        rule = f"adjustment for {listed(found.adjustment_set) or 'no covariate'}"
    notes = [f"{subject} is identified by {rule}."]
    for node, value in found.free_values.items():
        choice = "is averaged over its law" if value is None else f"is taken at {equations({node: value})}"
        notes.append(f"The formula holds at any value of {node_text(node)}, and {choice}.")
    if implied := constraint(query.graph):
        notes.append(f"The graph constrains the observed law: it implies {implied}. {NOT_YET_USED}")
    return tuple(notes)
