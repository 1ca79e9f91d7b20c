"""Turn a set of causal paths into the value that each arrow out of a treatment carries."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from collections.abc import Set as Nodes
from itertools import pairwise
from typing import Any

import sympy as sp

from eifkit.derive.identification.graph import Graph, several_nodes
from eifkit.derive.identification.mixed_graph import Edge, Mixed
from eifkit.derive.identification.parsing import arrows, listed, node_text, parse_path
from eifkit.derive.identification.query import NodeValues, NotIdentified, Query
from eifkit.errors import EifkitError

Path = tuple[str, ...]


def read_paths(graph: Graph, query: Query, paths: Any) -> set[Path]:
    """Paths, as text or as sequences of nodes, each from a treatment to the outcome."""
    found = set()
    for item in several_nodes(paths):
        nodes = parse_path(item) if isinstance(item, str) else several_nodes(item)
        path = tuple(graph._node(node, "paths") for node in nodes)
        if not path or path[0] not in query.do or path[-1] != query.outcome:
            raise EifkitError(
                f"The path [{arrows(path)}] must run from a treatment to {node_text(query.outcome)}. "
                'Write paths as a list such as ["A -> M -> Y"].'
            )
        for tail, head in pairwise(path):
            if head not in query.graph.children[tail]:
                raise EifkitError(f"The path {arrows(path)} uses {arrows((tail, head))}, which is no edge.")
            if head in query.do:
                raise EifkitError(f"The path {arrows(path)} is cut at the treatment {node_text(head)}.")
        found.add(path)
    return found


def read_mediators(graph: Graph, query: Query, through: Any) -> set[str]:
    mediators = {graph._node(node, "through") for node in several_nodes(through)}
    between = query.graph.descendants(query.do) & query.relevant - {query.outcome}
    if stray := mediators - between:
        raise EifkitError(
            f"through names {listed(stray)}, but no causal path from a treatment to "
            f"{node_text(query.outcome)} passes there."
        )
    return mediators


def edge_values(
    query: Query, reference: NodeValues, paths: Nodes[Path], mediators: Nodes[str]
) -> dict[Edge, sp.Expr]:
    """Each arrow's value: the treatment's if all paths that start with it are chosen, else the reference.

    A path is chosen if it is listed, or passes a mediator.
    """
    graph, relevant, outcome = query.graph, query.relevant, query.outcome
    values = {}
    for treatment, value in query.do.items():
        for child in sorted(graph.children[treatment] & relevant):
            edge = (treatment, child)
            chosen = min((path for path in paths if path[:2] == edge), default=None)
            if chosen is None and (passed := graph.descendants([child], relevant) & mediators):
                start = next(_routes(graph, edge, min(passed), relevant))
                chosen = next(_routes(graph, start, outcome, relevant))
            avoiding = _routes(graph, edge, outcome, relevant - mediators)
            other = next((path for path in avoiding if path not in paths), None)
            if chosen and other and value != reference[treatment]:
                raise NotIdentified(
                    f"The path-specific effect is not identified: {node_text(child)} is a recanting witness. "
                    f"It would have to respond to one value of {node_text(treatment)} along {arrows(chosen)}, "
                    f"and to another along {arrows(other)}. Choose all the paths that start with "
                    f"{arrows(edge)}, or none of them.",
                    witness=child,
                )
            values[edge] = value if chosen else reference[treatment]
    return values


def district_values(district: Nodes[str], edges: Mapping[Edge, sp.Expr]) -> dict[str, sp.Expr]:
    """The one value at which a district sees each treatment that points into it."""
    first: dict[str, Edge] = {}
    for edge in sorted(edge for edge in edges if edge[1] in district):
        other = first.setdefault(edge[0], edge)
        if edges[other] != edges[edge]:
            raise NotIdentified(
                f"The path-specific effect is not identified: {{{listed(district)}}} is a recanting "
                f"district. Hidden causes join its nodes, yet {arrows(other)} and {arrows(edge)} would "
                f"carry different values of {node_text(edge[0])}. Choose the paths that start with both "
                "arrows or with neither, or measure those causes.",
                district=tuple(sorted(district)),
            )
    return {treatment: edges[edge] for treatment, edge in first.items()}


def _routes(graph: Mixed, start: Sequence[str], end: str, within: Nodes[str]) -> Iterator[Path]:
    """The directed paths to `end` that continue `start`, one at a time since they can be very many."""
    leading = graph.ancestors([end], within)
    stack = [tuple(start)] if start[-1] in leading else []
    while stack:
        path = stack.pop()
        if path[-1] == end:
            yield path
        stack += [(*path, child) for child in sorted(graph.children[path[-1]] & leading, reverse=True)]
