"""Classes of DAGs: complete a partly directed graph, count its DAGs, and weigh a node's parent sets.

The DAGs of a partly directed graph keep its arrows and direct its other edges with no cycle and no new
collider of two non-adjacent nodes. No function here lists them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, islice
from math import prod

import numpy as np

from eifkit.deferred import networkx as nx
from eifkit.derive.identification.mixed_graph import Edge
from eifkit.errors import EifkitError

#: The most sub-classes that one count may visit. Only arrows inside a large clique come near it.
MOST_CASES = 20_000


@dataclass(frozen=True)
class PartlyDirected:
    """Arrows (cause, effect), and undirected `links` with their ends in sorted order."""

    arrows: frozenset[Edge]
    links: frozenset[Edge]

    @classmethod
    def of(cls, arrows: Iterable[Edge], edges: Iterable[Edge]) -> PartlyDirected:
        """The graph with these arrows, in which the rest of `edges` is undirected."""
        directed = frozenset(arrows)
        return cls(directed, frozenset(map(link, edges)) - set(map(link, directed)))

    @cached_property
    def nodes(self) -> list[str]:
        return sorted({node for edge in self.arrows | self.links for node in edge})

    @cached_property
    def adjacent(self) -> dict[str, set[str]]:
        return _neighbours(self.nodes, self.arrows | self.links)

    def parents(self, node: str) -> frozenset[str]:
        return frozenset(self._causes.get(node, ()))

    @cached_property
    def _causes(self) -> dict[str, set[str]]:
        causes: dict[str, set[str]] = {}
        for cause, effect in self.arrows:
            causes.setdefault(effect, set()).add(cause)
        return causes

    def colliders(self) -> set[Edge]:
        """The arrows that meet another from a node that is not adjacent to their own tail."""
        return {(a, b) for a, b in self.arrows if self._causes[b] - self.adjacent[a] - {a}}

    def within(self, nodes: Collection[str]) -> PartlyDirected:
        arrows, links = (
            frozenset((a, b) for a, b in edges if a in nodes and b in nodes)
            for edges in (self.arrows, self.links)
        )
        return PartlyDirected(arrows, links)

    def completed(self, *arrows: Edge) -> PartlyDirected:
        """The graph with these arrows, and every other that all its DAGs then share, by Meek's four rules.

        It must have a DAG. In the result, each link points either way in some DAG.
        """
        adjacent, linked = self.adjacent, _neighbours(self.nodes, self.links - set(map(link, arrows)))
        parents: dict[str, set[str]] = {node: set() for node in self.nodes}
        for cause, effect in (*self.arrows, *arrows):
            parents[effect].add(cause)

        def compelled(a: str, b: str) -> bool:
            between = linked[a] & parents[b]
            return (
                not parents[a] <= adjacent[b]
                or any(not between <= adjacent[c] | {c} for c in between)
                or any(a in parents[c] or not parents[c] & linked[a] <= adjacent[b] for c in parents[b])
            )

        while found := [(a, b) for a in self.nodes for b in linked[a] if compelled(a, b)]:
            for a, b in found:
                parents[b].add(a)
                linked[a].remove(b)
                linked[b].remove(a)
        return PartlyDirected.of(((a, b) for b in parents for a in parents[b]), self.links)

    def nearest_dag(self, fixed: Collection[Edge] = ()) -> PartlyDirected | None:
        """One of the graph's DAGs if it has any, by removing sinks (Dor and Tarsi).

        Where no node can be the sink, it takes the one that reverses the fewest arrows and adds the fewest
        colliders. The `fixed` arrows are never reversed, and if they form a cycle the answer is None.
        """
        left, arrows = {node: set(others) for node, others in self.adjacent.items()}, set()

        def cost(node: str) -> int:
            reversed_arrows = sum((node, other) in self.arrows for other in left[node])
            return reversed_arrows + sum(
                b not in left[a] and not {(a, node), (b, node)} <= self.arrows
                for a, b in combinations(left[node], 2)
            )

        while left:
            free = [node for node in left if not any((node, other) in fixed for other in left[node])]
            if not free:
                return None
            sink = next((node for node in free if not cost(node)), None) or min(free, key=cost)
            for other in left.pop(sink):
                left[other].remove(sink)
                arrows.add((other, sink))
        return PartlyDirected.of(arrows, ())

    def has_dag(self, dag: PartlyDirected | None) -> bool:
        """Whether a DAG on the same edges is one of this graph's."""
        return dag is not None and self.arrows <= dag.arrows and dag.colliders() == self.colliders()

    @cached_property
    def parts(self) -> list[PartlyDirected]:
        """The subgraphs that links hold together. In a completed graph they are directed independently."""
        linked = nx.Graph()
        linked.add_edges_from(self.links)
        return [self.within(part) for part in sorted(nx.connected_components(linked), key=min)]

    def part_with(self, node: str) -> PartlyDirected | None:
        return next((part for part in self.parts if node in part.adjacent), None)

    @cached_property
    def shape(self) -> Hashable:
        """The graph without its names. Nodes are ranked by their edges, so that twins give one shape."""
        causes, effects = (Counter(arrow[end] for arrow in self.arrows) for end in (0, 1))
        ranked = sorted(self.nodes, key=lambda node: (causes[node], effects[node], len(self.adjacent[node])))
        rank = {node: position for position, node in enumerate(ranked)}
        links = frozenset(frozenset((rank[a], rank[b])) for a, b in self.links)
        return frozenset((rank[a], rank[b]) for a, b in self.arrows), links

    @cached_property
    def by_source(self) -> list[PartlyDirected]:
        """A part as smaller classes. It has no collider, so each of its DAGs has exactly one source."""
        sources = [node for node in self.nodes if not self.parents(node)]
        return [self.completed(*((a, b) for b in self.adjacent[a])) for a in sources]


class DagCounter:
    """Counts of the DAGs of completed graphs, which remembers the parts that it has met."""

    def __init__(self) -> None:
        self._sizes: dict[Hashable, int] = {}

    def size(self, graph: PartlyDirected) -> int:
        return prod(map(self._size_of_part, graph.parts))

    def parent_sets(self, graph: PartlyDirected, node: str) -> Iterator[tuple[frozenset[str], int]]:
        """Each distinct parent set of a node, with the number of DAGs that give it that set."""
        part = graph.part_with(node)
        if part is None:
            yield graph.parents(node), self.size(graph)
            return
        others = prod(self._size_of_part(other) for other in graph.parts if other is not part)
        a, b = min(edge for edge in part.links if node in edge)
        for arrow in (a, b), (b, a):
            for parents, count in self.parent_sets(part.completed(arrow), node):
                yield parents | graph.parents(node), count * others

    def has_more_parent_sets(self, graph: PartlyDirected, node: str, most: int) -> bool:
        """Whether that is plain without counting DAGs. In a part with no arrow, any clique of neighbours is one."""
        part = graph.part_with(node)
        if part is None or part.arrows:
            return False
        return any(islice(_cliques(part.adjacent, part.adjacent[node]), most, None))

    def draw_parents(self, graph: PartlyDirected, node: str, rng: np.random.Generator) -> frozenset[str]:
        """A node's parents in a uniformly drawn DAG. cliquepicking's own sampler takes no seed."""
        part = graph.part_with(node)
        if part is None:
            return graph.parents(node)
        if len(part.links) == len(part.nodes) * (len(part.nodes) - 1) // 2:
            # The DAGs of a clique are the orders of its nodes.
            order = [part.nodes[index] for index in rng.permutation(len(part.nodes))]
            return graph.parents(node).union(order[: order.index(node)])
        cases, total = part.by_source, self._size_of_part(part)
        chosen = rng.choice(len(cases), p=[self.size(case) / total for case in cases])
        return graph.parents(node) | self.draw_parents(cases[chosen], node, rng)

    def _size_of_part(self, part: PartlyDirected) -> int:
        if part.shape not in self._sizes:
            if part.arrows and len(self._sizes) > MOST_CASES:
                raise EifkitError(
                    f"The DAGs are too hard to count: {', '.join(part.nodes)} and others are joined by "
                    "undirected edges with arrows among them. Direct more of those edges, or none of them."
                )
            # cliquepicking counts whole Markov equivalence classes, which an arrow inside a part rules out.
            self._sizes[part.shape] = sum(map(self.size, part.by_source)) if part.arrows else _picked(part)
        return self._sizes[part.shape]


def link(edge: Iterable[str]) -> Edge:
    """An edge without its direction."""
    a, b = sorted(edge)
    return a, b


def _picked(part: PartlyDirected) -> int:
    import cliquepicking

    index = {node: position for position, node in enumerate(part.nodes)}
    return int(cliquepicking.mec_size([(index[a], index[b]) for a in index for b in part.adjacent[a]]))


def _cliques(adjacent: dict[str, set[str]], among: set[str]) -> Iterator[tuple[str, ...]]:
    """Each set of these nodes that are all adjacent, the empty one first."""
    yield ()
    left = set(among)
    for node in sorted(among):
        left.remove(node)
        yield from ((node, *others) for others in _cliques(adjacent, left & adjacent[node]))


def _neighbours(nodes: Iterable[str], edges: Iterable[Edge]) -> dict[str, set[str]]:
    neighbours: dict[str, set[str]] = {node: set() for node in nodes}
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    return neighbours
