"""Whether a graph restricts the observed law by an equality, so that its model is not nonparametric."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Set as Nodes
from functools import cache
from itertools import combinations

from eifkit.derive.identification.mixed_graph import Mixed
from eifkit.derive.identification.parsing import listed, node_text


def constraint(graph: Mixed) -> str | None:
    """One independence or Verma constraint that the graph implies, if there is any.

    There is none just when every pair of nodes is tied.
    """
    ties = Ties(graph)
    parted = (pair for pair in combinations(graph.order(), 2) if not ties.hold(*pair))
    return next((constraint_between(graph, *pair) for pair in parted), None)


def constraint_between(graph: Mixed, early: str, late: str) -> str:
    """What the graph implies of two nodes that are not tied."""
    pair = {early, late}
    past = graph.ancestors(pair) - pair
    connected = graph.connected([late], past)
    if early in connected:
        return f"a Verma constraint between {node_text(early)} and {node_text(late)}"
    given = past & connected
    condition = f" given {listed(given)}" if given else ""
    return f"that {node_text(early)} and {node_text(late)} are independent{condition}"


class Ties:
    """Which pairs of nodes stay dependent however many others are fixed.

    One is then a parent of the other's closure, or their joint closure is a single district.
    """

    def __init__(self, graph: Mixed) -> None:
        self._graph = graph
        self._closure_of = cache(lambda node: _closure(graph, {node}))
        self._ancestors_of = cache(lambda node: graph.ancestors([node]))
        self._tried: dict[str, set[str]] = defaultdict(set)
        self._parted: dict[str, set[str]] = defaultdict(set)

    def parted(self, others: Nodes[str], late: str) -> set[str]:
        """Those of some nodes that are not tied to a later one. No pair is tried twice."""
        self._parted[late].update(early for early in others - self._tried[late] if not self.hold(early, late))
        self._tried[late] |= others
        return self._parted[late] & others

    def hold(self, early: str, late: str) -> bool:
        """`late` is no ancestor of `early`."""
        graph = self._graph
        if early in graph.parents[late] or early in graph.siblings[late]:
            return True
        own = self._closure_of(late)
        if early in own or not graph.children[early].isdisjoint(own):
            return True
        if _touch(graph, self._closure_of(early), own):
            return True
        # The joint closure only shrinks, so the search can end as soon as the two fall apart.
        current = self._ancestors_of(early) | self._ancestors_of(late)
        while late in (district := graph.district([early], current)):
            if district == current:
                return True
            current = graph.ancestors([early, late], district)
        return False


def _touch(graph: Mixed, left: Nodes[str], right: Nodes[str]) -> bool:
    """A quick test: two closures that share a hidden cause lie in one district of the joint closure."""
    return any(not graph.siblings[node].isdisjoint(right) for node in left)


def _closure(graph: Mixed, nodes: Nodes[str]) -> set[str]:
    """What is left when every node that can be fixed, apart from these, has been."""
    current = graph.nodes
    while (smaller := graph.district(nodes, graph.ancestors(nodes, current))) != current:
        current = smaller
    return current
