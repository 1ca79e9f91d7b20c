"""Whether a graph restricts the observed law by an equality, so that its model is not nonparametric."""

from __future__ import annotations

from collections.abc import Set as Nodes
from itertools import combinations

from eifkit.derive.identification.mixed_graph import Mixed
from eifkit.derive.identification.parsing import listed, node_text


def constraint(graph: Mixed) -> str | None:
    """One independence or Verma constraint that the graph implies, if there is any.

    There is none just when every pair of nodes stays dependent however many others are fixed: one is a
    parent of the other's closure, or their joint closure is a single district.
    """
    order = graph.order()
    closures = {node: _closure(graph, {node}) for node in order}
    tied = {node: closures[node] | graph.parents_of(closures[node]) for node in order}
    for early, late in combinations(order, 2):
        if early in tied[late] or _touch(graph, closures[early], closures[late]):
            continue
        pair = {early, late}
        if late in graph.district([early], _closure(graph, pair)):
            continue
        past = graph.ancestors(pair) - pair
        connected = graph.connected([late], past)
        if early in connected:
            return f"a Verma constraint between {node_text(early)} and {node_text(late)}"
        given = past & connected
        condition = f" given {listed(given)}" if given else ""
        return f"that {node_text(early)} and {node_text(late)} are independent{condition}"
    return None


def _touch(graph: Mixed, left: Nodes[str], right: Nodes[str]) -> bool:
    """A quick test: two closures that share a hidden cause lie in one district of the joint closure."""
    return any(not graph.siblings[node].isdisjoint(right) for node in left)


def _closure(graph: Mixed, nodes: Nodes[str]) -> set[str]:
    """What is left when every node that can be fixed, apart from these, has been."""
    current = graph.nodes
    while (smaller := graph.district(nodes, graph.ancestors(nodes, current))) != current:
        current = smaller
    return current
