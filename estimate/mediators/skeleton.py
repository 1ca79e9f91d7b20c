"""The first stage of PC, in its order-independent form: which pairs no set of their neighbours separates.

The tests hold it to causal-learn's, which searches a list of the removed edges for each pair. That takes the fourth
power of the number of columns, where a sparse graph needs the square.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import combinations
from math import comb

from eifkit.derive.mediators.equivalence import Edge, PartlyDirected
from eifkit.estimate.mediators.dependence import Dependence


def skeleton(
    dependence: Dependence, alpha: float, joined: Collection[Edge], apart: Collection[Edge]
) -> set[Edge]:
    """The edges that are left, with their ends in sorted order. Those `joined` and `apart` are not tested."""
    edges, size = set(combinations(sorted(dependence.indices), 2)).difference(apart), 0
    while True:
        # A round removes its edges together at the end, so the order of the columns has no effect.
        adjacent = PartlyDirected.of((), edges).adjacent
        open_edges = sorted(edges.difference(joined))
        tests = sum(comb(len(adjacent[end]) - 1, size) for edge in open_edges for end in edge)
        if not tests:
            return edges
        dependence.check_room(tests)
        for a, b in open_edges:
            sets = _sets_of(size, adjacent[a] - {b}, adjacent[b] - {a})
            if any(dependence.test(a, b, given) > alpha for given in sets):
                edges.remove((a, b))
        size += 1


def _sets_of(size: int, first: set[str], second: set[str]) -> Iterator[tuple[str, ...]]:
    """Each set of that size from either group, once."""
    yield from combinations(sorted(first), size)
    yield from (given for given in combinations(sorted(second), size) if not first.issuperset(given))
