"""What is known of the graph among some mediators: one DAG, or a class of them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from eifkit.deferred import networkx as nx
from eifkit.derive.identification.graph import Graph
from eifkit.derive.identification.parsing import arrows, listed, node_text, parse_graph
from eifkit.derive.language import Variable
from eifkit.derive.mediators.equivalence import DagCounter, Edge, PartlyDirected, link
from eifkit.derive.roles import Name, Names, group, several, single
from eifkit.errors import EifkitError

_QUOTED_OR_LINK = re.compile(r""""(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|--""")
#: The most parent sets that `parent_sets` returns.
MOST_LISTED = 4096


@dataclass(frozen=True)
class Roles:
    """The columns of a study of mediators, in causal order."""

    covariates: tuple[str, ...]
    treatment: str
    mediators: tuple[str, ...]
    outcome: str

    @classmethod
    def of(cls, treatment: Name, outcome: Name, covariates: Names, mediators: Names) -> Roles:
        roles = cls(
            tuple(column for variable in group(covariates, "C") for column in variable.columns),
            single(treatment, "treatment").columns[0],
            tuple(variable.columns[0] for variable in each_mediator(mediators)),
            single(outcome, "outcome").columns[0],
        )
        if twice := [column for column in roles.columns if roles.columns.count(column) > 1]:
            raise EifkitError(f"The column {twice[0]!r} is listed twice. Each column may have one role only.")
        return roles

    @property
    def baseline(self) -> tuple[str, ...]:
        return *self.covariates, self.treatment

    @property
    def columns(self) -> tuple[str, ...]:
        return *self.baseline, *self.mediators, self.outcome

    def tier(self, column: str) -> int:
        """0 for a covariate, 1 for the treatment, 2 for a mediator and 3 for the outcome."""
        tiers = self.covariates, (self.treatment,), self.mediators, (self.outcome,)
        for index, tier in enumerate(tiers):
            if column in tier:
                return index
        raise EifkitError(
            f"{column!r} is not a covariate, the treatment, a mediator or the outcome. "
            f"Those are {listed(self.columns)}."
        )

    def check_order(self, cause: str, effect: str) -> None:
        if self.tier(cause) > self.tier(effect) or cause == effect:
            raise EifkitError(
                f"The edge {arrows((cause, effect))} goes against the order covariates, treatment, "
                "mediators, outcome, or joins a node to itself."
            )


def each_mediator(mediators: Names) -> list[Variable]:
    """One variable for each mediator. A block stands for each of its columns."""
    items = several(mediators)
    if not items:
        raise EifkitError("mediators must name at least one column.")
    names: list[Name] = []
    for item in items:
        is_block = isinstance(item, Variable) and len(item.columns) > 1
        names += item.columns if is_block else [item]
    return [single(name, "mediator") for name in names]


class MediatorGraph:
    """A class of DAGs among mediators. Its text, such as "m1 -> m2; m2 -- m3", can be given as a graph.

    Attributes:
        mediators: The names of their columns, sorted.
        directed: The pairs (cause, effect) that every DAG of the class has.
        undirected: The pairs that are joined one way in some DAGs, and the other way in others.
        size: The exact number of DAGs.
        notes: How the class was learned, and whatever had to be changed for it to have a DAG.
    """

    def __init__(
        self,
        mediators: Sequence[str],
        graph: PartlyDirected,
        notes: Sequence[str] = (),
        search: Any = None,
    ) -> None:
        self.mediators, self.notes = tuple(sorted(mediators)), tuple(notes)
        self.directed, self.undirected = tuple(sorted(graph.arrows)), tuple(sorted(graph.links))
        self._graph, self._counter, self._search = graph, DagCounter(), search
        self.size = self._counter.size(graph)

    def parent_sets(self, mediator: Name) -> dict[tuple[str, ...], int]:
        """Each set of parents that a mediator has in the class, with the number of DAGs that give it that."""
        name = single(mediator, "mediator").columns[0]
        if name not in self.mediators:
            raise EifkitError(f"{name!r} is not one of the graph's mediators: {listed(self.mediators)}.")
        counts = self._parent_sets(name, MOST_LISTED)
        if counts is None:
            raise EifkitError(f"{name} has over {MOST_LISTED:,} parent sets, which is too many to list.")
        return counts

    def _parent_sets(self, name: str, most: int) -> dict[tuple[str, ...], int] | None:
        if self._counter.has_more_parent_sets(self._graph, name, most):
            return None
        found = list(islice(self._counter.parent_sets(self._graph, name), most + 1))
        if len(found) > most:
            return None
        return dict(sorted((tuple(sorted(parents)), count) for parents, count in found))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MediatorGraph) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        edges = [*map(arrows, self.directed), *(" -- ".join(map(node_text, e)) for e in self.undirected)]
        alone = [node_text(name) for name in self.mediators if name not in self._graph.nodes]
        return "; ".join(edges + alone)

    def __repr__(self) -> str:
        noun = "DAGs" if self.size > 1 else "DAG"
        head = f"{self.size:,} {noun} among {len(self.mediators)} mediators: {self}"
        return "\n".join([head, *(f"Note: {note}" for note in self.notes)])


def read_graph(source: Any, roles: Roles | None = None) -> MediatorGraph:
    """A user's graph as a class among the mediators. Without `roles`, every node is a mediator."""
    if isinstance(source, MediatorGraph):
        if roles and source.mediators != tuple(sorted(roles.mediators)):
            raise EifkitError(
                f"The graph is of the mediators {listed(source.mediators)}, and not of "
                f"{listed(roles.mediators)}. Learn it again with these."
            )
        return source
    nodes, directed, undirected, confounded = _nodes_and_edges(source)
    roles = roles or Roles((), "", tuple(nodes), "")
    for node in sorted(nodes):
        roles.tier(node)
    if hidden := [edge for edge in confounded if any(map(roles.tier, edge))]:
        raise EifkitError(
            f"The graph gives {listed(min(hidden))} a hidden common cause, and these effects are "
            "identified only without one. For an edge of unknown direction, write --."
        )
    either_way = undirected | {(b, a) for a, b in undirected}
    directed |= {(a, b) for a, b in either_way if roles.tier(a) < roles.tier(b)}
    for cause, effect in sorted(directed) + sorted((a, b) for a, b in undirected if a == b):
        roles.check_order(cause, effect)
    # Arrows into the mediators can direct the edges among them. No other edge bears on those.
    edges = [edge for edge in directed | undirected if max(map(roles.tier, edge)) == 2]
    graph = PartlyDirected.of(directed.intersection(edges), edges)
    if not graph.has_dag(graph.nearest_dag()):
        raise EifkitError(
            "The graph has no DAG: its arrows form a cycle, or its undirected edges cannot be directed "
            "without a cycle or a new collider. Direct more of them, or remove an edge."
        )
    notes = []
    if unnamed := set(roles.mediators) - nodes:
        notes.append(f"The graph does not name {listed(unnamed)}: taken to have no edge to other mediators.")
    return MediatorGraph(roles.mediators, graph.completed().within(roles.mediators), notes)


def _nodes_and_edges(source: Any) -> tuple[set[str], set[Edge], set[Edge], set[Edge]]:
    """The nodes, and the directed, undirected and bidirected edges."""
    if isinstance(source, str):
        # The parser knows no undirected edge, so those are the ones that change with what stands in for --.
        drawing, other = (parse_graph(_with_links_as(source, mark)) for mark in ("<->", "->"))
        if drawing.hidden:
            return _nodes_and_edges(Graph(source))
        return drawing.nodes, drawing.directed, drawing.bidirected - other.bidirected, other.bidirected
    if isinstance(source, Graph):
        return set(source.nodes), set(source.directed), set(), set(source.bidirected)
    if isinstance(source, nx.Graph) and all(isinstance(node, str) for node in source):
        if any(marks.get("latent") or marks.get("hidden") for marks in source.nodes.values()):
            return _nodes_and_edges(Graph(source))
        both = {link(edge) for edge in source.edges() if source.has_edge(*edge[::-1])}
        return set(source), {edge for edge in source.edges() if link(edge) not in both}, both, set()
    raise EifkitError(
        'graph must be the result of ek.discover, text such as "m1 -> m2; m2 -- m3", an ek.Graph, or a '
        f"networkx graph whose nodes are column names; got {type(source).__name__}."
    )


def _with_links_as(text: str, mark: str) -> str:
    return _QUOTED_OR_LINK.sub(lambda match: mark if match[0] == "--" else match[0], text)
