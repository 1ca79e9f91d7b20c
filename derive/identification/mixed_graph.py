"""Ancestors, districts and m-separation in an acyclic mixed graph."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from collections.abc import Set as Nodes
from dataclasses import dataclass
from functools import cached_property

from eifkit.deferred import networkx as nx

Edge = tuple[str, str]
Neighbours = Mapping[str, Nodes[str]]


@dataclass(frozen=True)
class Mixed:
    """A graph as each node's parents, children and siblings. Siblings share a hidden cause."""

    parents: Neighbours
    children: Neighbours
    siblings: Neighbours

    @classmethod
    def of(cls, nodes: Iterable[str], directed: Iterable[Edge], bidirected: Iterable[Edge]) -> Mixed:
        parents: dict[str, set[str]] = {node: set() for node in nodes}
        children: dict[str, set[str]] = {node: set() for node in parents}
        siblings: dict[str, set[str]] = {node: set() for node in parents}
        for tail, head in directed:
            parents[head].add(tail)
            children[tail].add(head)
        for left, right in bidirected:
            siblings[left].add(right)
            siblings[right].add(left)
        return cls(parents, children, siblings)

    @property
    def nodes(self) -> set[str]:
        return set(self.parents)

    def ancestors(self, nodes: Iterable[str], within: Nodes[str] | None = None) -> set[str]:
        """These nodes, and all that have a directed path to them which stays `within` a set."""
        return self._reached(self.parents, nodes, within)

    def descendants(self, nodes: Iterable[str], within: Nodes[str] | None = None) -> set[str]:
        return self._reached(self.children, nodes, within)

    def district(self, nodes: Iterable[str], within: Nodes[str] | None = None) -> set[str]:
        """These nodes, and all that a path of bidirected edges `within` a set joins to them."""
        return self._reached(self.siblings, nodes, within)

    def districts(self, nodes: Nodes[str]) -> list[set[str]]:
        """The districts of the subgraph on these nodes."""
        found, left = [], set(nodes)
        while left:
            found.append(self.district([min(left)], nodes))
            left -= found[-1]
        return found

    def parents_of(self, nodes: Nodes[str]) -> set[str]:
        """The parents of a set that lie outside it."""
        return _step(self.parents, nodes) - nodes

    def without_causes(self, nodes: Nodes[str]) -> Mixed:
        """The graph after an intervention on these nodes."""
        cut = dict.fromkeys(nodes, frozenset[str]())
        return Mixed(
            {**self.parents, **cut},
            {node: others - nodes for node, others in self.children.items()},
            {**{node: others - nodes for node, others in self.siblings.items()}, **cut},
        )

    def without_effects(self, nodes: Nodes[str], on: Nodes[str] | None = None) -> Mixed:
        """The graph without the arrows out of these nodes, or only without those that point `on` a set."""
        heads = self.nodes if on is None else on
        return Mixed(
            {node: others - nodes if node in heads else others for node, others in self.parents.items()},
            {node: others - heads if node in nodes else others for node, others in self.children.items()},
            self.siblings,
        )

    def connected(self, sources: Iterable[str], given: Iterable[str]) -> set[str]:
        """The nodes that are m-connected to the sources, given the rest of `given`.

        A walk is open when its colliders, and no other nodes on it, are given. The given nodes that
        no open walk reaches can all be dropped from the conditioning set at once.
        """
        conditions = set(given)
        by_tail, by_head = set(sources), set[str]()
        tails, heads = set(by_tail), set[str]()
        while tails or heads:
            upwards = (tails - conditions) | (heads & conditions)
            downwards = (tails | heads) - conditions
            tails = _step(self.parents, upwards) - by_tail
            heads = (_step(self.siblings, upwards) | _step(self.children, downwards)) - by_head
            by_tail |= tails
            by_head |= heads
        return by_tail | by_head

    def separated(self, left: Iterable[str], right: Iterable[str], given: Iterable[str]) -> bool:
        return self.connected(left, given).isdisjoint(right)

    def order(self, late: Nodes[str] = frozenset()) -> list[str]:
        """A topological order, with the `late` nodes as late as can be and other ties broken by name."""
        return list(nx.lexicographical_topological_sort(self._arrows, key=lambda node: (node in late, node)))

    @cached_property
    def _arrows(self) -> nx.DiGraph:
        return nx.from_dict_of_lists(self.children, create_using=nx.DiGraph)

    def _reached(self, neighbours: Neighbours, nodes: Iterable[str], within: Nodes[str] | None) -> set[str]:
        # A whole layer is taken by operations on sets. networkx would visit each edge in Python.
        found = set(nodes)
        layer = found
        while layer:
            layer = _step(neighbours, layer) - found
            if within is not None:
                layer &= within
            found |= layer
        return found


def _step(neighbours: Neighbours, nodes: Iterable[str]) -> set[str]:
    return set[str]().union(*map(neighbours.__getitem__, nodes))
