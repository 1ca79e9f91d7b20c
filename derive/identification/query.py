"""A question about a graph: its arguments checked, and its nodes made into variables."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.identification.graph import Graph
from eifkit.derive.identification.mixed_graph import Mixed
from eifkit.derive.identification.parsing import listed, node_text
from eifkit.derive.language import Variable, constant, plain
from eifkit.errors import EifkitError

NodeValues = Mapping[str, sp.Expr]


class NotIdentified(EifkitError):
    """Two models with this graph agree on the observed law and differ on the estimand.

    One of three attributes holds the obstacle: `hedge`, two nested sets of nodes; `witness`, a recanting
    node; or `district`, a recanting set of nodes. The others are None.

    >>> import eifkit as ek
    >>> try:
    ...     ek.identify("A -> Y; A <-> Y", "Y", {"A": 1})
    ... except ek.NotIdentified as refusal:
    ...     print(refusal.hedge is not None)
    True
    """

    def __init__(
        self,
        message: str,
        *,
        hedge: tuple[tuple[str, ...], tuple[str, ...]] | None = None,
        witness: str | None = None,
        district: tuple[str, ...] | None = None,
    ) -> None:
        super().__init__(message)
        self.hedge, self.witness, self.district = hedge, witness, district


@dataclass(frozen=True)
class Query:
    """The mean of `outcome` under the intervention `do`, among those who then have the values `given`."""

    graph: Mixed
    slots: Mapping[str, Slot]
    outcome: str
    do: NodeValues
    given: NodeValues

    @property
    def relevant(self) -> set[str]:
        """The nodes that affect the outcome or a condition other than through a treatment."""
        return self.graph.ancestors([self.outcome, *self.given], self.graph.nodes - set(self.do))

    def without_idle_treatments(self) -> Query:
        """The same mean, without the treatments that reach no relevant node (rule 3 of the do-calculus)."""
        active = self.graph.parents_of(self.relevant)
        return replace(self, do={node: value for node, value in self.do.items() if node in active})

    def with_conditions_set(self) -> Query:
        """The same mean, with each condition that rule 2 of the do-calculus allows made a treatment."""
        do, given = dict(self.do), dict(self.given)
        # One pass is enough: a condition that cannot move now cannot move after the others have.
        for node in sorted(given):
            graph = self.graph.without_causes(set(do)).without_effects({node})
            if graph.separated([self.outcome], [node], {*do, *given} - {node}):
                do[node] = given.pop(node)
        return replace(self, do=do, given=given)


def by_node(graph: Graph, mapping: Any, role: str, example: str = "1") -> dict[str, Any]:
    """An argument that maps nodes to something, with names for its keys."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise EifkitError(f'{role} takes a mapping such as {{"A": {example}}}, not {mapping!r}.')
    found = {graph._node(key, role): value for key, value in mapping.items()}
    if len(found) < len(mapping):
        raise EifkitError(f"{role} names one node twice.")
    return dict(sorted(found.items()))


def node_variables(graph: Graph, levels: Mapping[str, Any], discrete: Iterable[str]) -> dict[str, Variable]:
    """Each node's variable. One that is set to a value is `discrete`, unless it is declared otherwise."""
    variables = {node: graph._variable(node) for node in graph.nodes}
    for node, values in levels.items():
        own = variables[node]
        if values is None:
            raise EifkitError(f"The levels of {node} must be a list of values, such as (0, 1).")
        kind = "continuous" if own.expr.nature == "continuous" else None
        variables[node] = Variable(node, levels=values, columns=own.columns, kind=kind)
        if own.levels is not None and own != variables[node]:
            raise EifkitError(f"levels gives {node} other levels than its Variable, which has {own.levels}.")
    for node in discrete:
        if variables[node].expr.nature == "any":
            variables[node] = Variable(node, columns=variables[node].columns, kind="discrete")
    return variables


def constants(variables: Mapping[str, Variable], values: Mapping[str, Any]) -> dict[str, sp.Expr]:
    """Values as exact constants, each of which its variable can be set to."""
    exact = {node: constant(value) for node, value in values.items()}
    for node, value in values.items():
        variables[node].at({variables[node]: value})
    return exact


def check_one_role(roles: Mapping[str, Iterable[str]]) -> None:
    seen: dict[str, str] = {}
    for role, nodes in roles.items():
        for node in nodes:
            if seen.setdefault(node, role) != role:
                raise EifkitError(f"{listed([node])} is in both {seen[node]} and {role}. Give it one role.")


def equations(values: NodeValues) -> str:
    """Such as `A = 1, Z = 'low'`."""
    return ", ".join(f"{node_text(node)} = {plain(values[node])!r}" for node in sorted(values))
