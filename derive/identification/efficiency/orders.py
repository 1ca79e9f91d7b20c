"""A topological order along which a graph's constraints are ordinary independences, as far as they can be."""

from __future__ import annotations

from collections.abc import Set as Nodes

from eifkit.derive.identification.constraints import Ties
from eifkit.derive.identification.efficiency.factor_model import pillow
from eifkit.derive.identification.mixed_graph import Mixed


def best_order(graph: Mixed, late: Nodes[str]) -> tuple[list[str], list[tuple[str, str]]]:
    """An order, and the pairs of nodes whose constraint the independences along it leave unused.

    Nothing is left if no constraint parts a node from any of the earlier ones that it depends on. Taking a
    last node away only shrinks those sets for the others, so a greedy search finds such an order if one exists.
    """
    ties, left = Ties(graph), graph.order(late)
    order: list[str] = []
    unused: list[tuple[str, str]] = []
    while left:
        last, parted = _best_last(graph, ties, left)
        left.remove(last)
        order.insert(0, last)
        unused += [(other, last) for other in parted]
    return order, unused[::-1]


def _best_last(graph: Mixed, ties: Ties, left: list[str]) -> tuple[str, list[str]]:
    among, options = set(left), []
    for node in reversed(left):
        if graph.children[node].isdisjoint(among):
            others = pillow(graph, node, among) - graph.parents[node] - graph.siblings[node]
            parted = sorted(ties.parted(others, node))
            if not parted:
                return node, parted
            options.append((node, parted))
    return min(options, key=lambda option: len(option[1]))
