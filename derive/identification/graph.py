"""A causal graph as the user states it, with its hidden nodes projected out."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from itertools import product
from typing import Any

from eifkit.deferred import networkx as nx
from eifkit.derive.core.grammar import check_variables
from eifkit.derive.core.nodes import by_name
from eifkit.derive.identification.mixed_graph import Edge, Mixed
from eifkit.derive.identification.parsing import Drawing, arrows, check_size, listed, node_text, parse_graph
from eifkit.derive.language import Variable
from eifkit.derive.roles import Names, several
from eifkit.errors import EifkitError


class Graph:
    """An acyclic graph of causes (`A -> B`) and of hidden common causes (`A <-> B`).

    `source` is text, a networkx DiGraph, a y0 NxMixedGraph or a Graph. The `hidden` nodes are projected
    out. A node stands for the column of its name, unless one of `variables` has that name: it may then
    be a block of columns, or have levels.

    Args:
        source: Text such as "X -> A; A -> Y", or a graph.
        hidden: The nodes that are not measured.
        variables: Variables that give some nodes levels, or a block of columns.

    >>> import eifkit as ek
    >>> sorted(ek.Graph("U -> {A Y}; A -> M -> Y", hidden=["U"]).nodes)
    ['A', 'M', 'Y']
    """

    def __init__(self, source: Any, *, hidden: Names = (), variables: Iterable[Variable] = ()) -> None:
        earlier = source.hidden if isinstance(source, Graph) else ()
        newly_hidden = several_nodes(hidden)
        self._mixed: Mixed
        if isinstance(source, Graph) and not newly_hidden:
            self._mixed, unseen = source._mixed, set[str]()
        else:
            drawing = _drawing_of(source)
            _check(drawing)
            known = {*drawing.nodes, *earlier}
            drawing.hidden.update(_node_name(node, "hidden", known) for node in newly_hidden)
            self._mixed, unseen = _projected(drawing), drawing.hidden
        #: The observed nodes, in a topological order.
        self.nodes: tuple[str, ...] = tuple(self._mixed.order())
        self.hidden: tuple[str, ...] = tuple(sorted({*unseen, *earlier}))
        if not self.nodes:
            raise EifkitError('The graph has no observed node. Write one such as "X -> A; X -> Y; A -> Y".')
        inherited = source._variables if isinstance(source, Graph) else {}
        self._variables: dict[str, Variable] = {n: v for n, v in inherited.items() if n in self.nodes}
        for variable in several_nodes(variables):
            if not isinstance(variable, Variable):
                raise EifkitError(f"variables takes a list of Variables named as nodes, not {variable!r}.")
            if self._variables.setdefault(self._node(variable, "variables"), variable) != variable:
                raise EifkitError(f"Two different variables are named {variable.name}. Use one Variable.")
        check_variables(by_name(self._variable(node).expr for node in self.nodes))

    @property
    def directed(self) -> tuple[Edge, ...]:
        """The pairs (cause, effect)."""
        return tuple((node, child) for node in self.nodes for child in sorted(self._mixed.children[node]))

    @property
    def bidirected(self) -> tuple[Edge, ...]:
        """The pairs that share a hidden cause."""
        return tuple(sorted((a, b) for a in self.nodes for b in self._mixed.siblings[a] if a < b))

    def separated(self, left: Names, right: Names, given: Names = ()) -> bool:
        """Whether two sets of nodes are m-separated by a third, and so independent given it."""
        roles = {"left": left, "right": right, "given": given}
        one, other, conditions = (
            {self._node(node, role) for node in several_nodes(nodes)} for role, nodes in roles.items()
        )
        if shared := (one & other) | ((one | other) & conditions):
            raise EifkitError(f"The three sets of a separation may not overlap, but share {listed(shared)}.")
        return self._mixed.separated(one, other, conditions)

    def __repr__(self) -> str:
        return f"Graph({str(self)!r})"

    def __str__(self) -> str:
        edges = [*map(arrows, self.directed), *(" <-> ".join(map(node_text, e)) for e in self.bidirected)]
        joined = {node for edge in self.directed + self.bidirected for node in edge}
        return "; ".join(edges + [node_text(node) for node in self.nodes if node not in joined])

    def _variable(self, node: str) -> Variable:
        return self._variables[node] if node in self._variables else Variable(node)

    def _node(self, item: Any, role: str) -> str:
        """The observed node that a name or a Variable refers to."""
        name = item.name if isinstance(item, Variable) else item
        if isinstance(name, str) and name in self.hidden:
            raise EifkitError(f"{node_text(name)} is hidden, so it cannot be in {role}.")
        return _node_name(name, role, self._mixed.parents)


def several_nodes(items: Any) -> list[Any]:
    """A mapping counts as one item, so that through={"M": 1} is refused and not read as its keys."""
    return [items] if isinstance(items, Mapping) else several(items)


def _node_name(item: Any, role: str, nodes: Iterable[str]) -> str:
    name = item.name if isinstance(item, Variable) else item
    if not isinstance(name, str):
        raise EifkitError(f"{role} takes a node's name or Variable, not {item!r}.")
    if name not in nodes:
        close = get_close_matches(name, sorted(nodes), n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its nodes are {listed(nodes)}."
        raise EifkitError(f"{name!r}, in {role}, is not a node of the graph. {hint}")
    return name


def _drawing_of(source: Any) -> Drawing:
    if isinstance(source, str):
        return parse_graph(source)
    if isinstance(source, Graph):
        return Drawing(set(source.nodes), set(source.directed), set(source.bidirected))
    if isinstance(source, nx.DiGraph):
        return _from_networkx(source, nx.Graph())
    # y0 is slow to import, and whoever holds one of its graphs has imported it.
    if "y0.graph" in sys.modules and isinstance(source, sys.modules["y0.graph"].NxMixedGraph):
        return _from_networkx(source.directed, source.undirected)
    raise EifkitError(
        'A graph is text such as "X -> A; X -> Y; A -> Y", a networkx DiGraph or a y0 NxMixedGraph, '
        f"not a value of type {type(source).__module__}.{type(source).__name__}."
    )


def _from_networkx(directed: nx.DiGraph, bidirected: nx.Graph) -> Drawing:
    check_size(max(len(directed), len(bidirected)))
    names = {}
    for node in (*directed, *bidirected):
        from_y0 = "y0.dsl" in sys.modules and type(node) is sys.modules["y0.dsl"].Variable
        if not from_y0 and not isinstance(node, str):
            raise EifkitError(f"The node {node!r} is not a name. Use networkx.relabel_nodes to name it.")
        names[node] = node.name if from_y0 else str(node)
    return Drawing(
        set(names.values()),
        {(names[tail], names[head]) for tail, head in directed.edges()},
        {(names[left], names[right]) for left, right in bidirected.edges()},
        {names[node] for node, marks in directed.nodes.items() if any(map(marks.get, ("latent", "hidden")))},
    )


def _check(drawing: Drawing) -> None:
    check_size(len(drawing.nodes))
    for name in sorted(drawing.nodes):
        if not name or "\n" in name:
            raise EifkitError(f"A node's name must be one line of text, not {name!r}.")
    if loops := {left for left, right in drawing.bidirected if left == right}:
        raise EifkitError(f"<-> joins two different nodes, but here joins {node_text(min(loops))} to itself.")
    causes = nx.DiGraph(sorted(drawing.directed))
    if not nx.is_directed_acyclic_graph(causes):
        knots = (part for part in nx.strongly_connected_components(causes) if len(part) > 1)
        start = min([*nx.nodes_with_selfloops(causes), *map(min, knots)])
        routes = nx.single_source_shortest_path(causes, start)
        returning = [routes[node] for node in causes.pred[start] if node in routes]
        cycle = [*min(returning, key=len), start]
        raise EifkitError(
            f"The graph has the cycle {arrows(cycle)}. Give a variable one node for each time at which "
            "it is measured, or use <-> for a hidden common cause."
        )


def _projected(drawing: Drawing) -> Mixed:
    """The latent projection, which keeps every separation and every effect among the observed nodes."""
    full = Mixed.of(drawing.nodes, drawing.directed, drawing.bidirected)
    observed = sorted(drawing.nodes - drawing.hidden)
    # The observed nodes at which each node first shows.
    shows: dict[str, set[str]] = {}
    for node in reversed(full.order()):
        below = (shows[child] for child in full.children[node])
        shows[node] = set[str]().union(*below) if node in drawing.hidden else {node}
    directed = {(node, end) for node in observed for child in full.children[node] for end in shows[child]}
    bidirected: set[Edge] = set()
    for node in drawing.nodes:
        partners = set[str]().union(shows[node], *(shows[sibling] for sibling in full.siblings[node]))
        bidirected.update(product(shows[node], partners))
    return Mixed.of(observed, directed, (edge for edge in bidirected if edge[0] != edge[1]))
