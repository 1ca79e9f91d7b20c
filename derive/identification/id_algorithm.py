"""The ID algorithm, as Tian's recursion on the factors of a district.

Q[D], the law of the nodes D when all others are set, is kept as one kernel for each node of D. Each
kernel integrates to one over its node and depends on earlier nodes only, so the product can be
integrated from the last node backwards, one conditional mean at a time.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from collections.abc import Set as Nodes
from dataclasses import dataclass

from eifkit.derive.identification.mixed_graph import Mixed
from eifkit.derive.identification.parsing import listed
from eifkit.derive.identification.query import NotIdentified, Query


@dataclass(frozen=True, eq=False)
class NodeKernel:
    """A law of `node` that depends on the nodes `given`.

    Without `factors` it is the observed p(node | given). With them it is their product, integrated over
    the nodes `summed`, and scaled to integrate to one over `node`.
    """

    node: str
    given: Nodes[str]
    factors: tuple[NodeKernel, ...] = ()
    summed: Nodes[str] = frozenset()


def district_kernels(query: Query, district: Nodes[str], order: Sequence[str]) -> list[NodeKernel]:
    """The kernels of Q[district], or NotIdentified with a hedge."""
    graph = query.graph
    ancestral = graph.ancestors([query.outcome, *query.given])
    current = graph.district(district, ancestral)
    chain: dict[str, NodeKernel] = {}
    for node in order:
        if node in current:
            own = graph.district([node], {*chain, node})
            chain[node] = NodeKernel(node, (own | graph.parents_of(own)) - {node})
    while current != district:
        ancestral = graph.ancestors(district, current)
        if ancestral == current:
            raise _hedge(query, current, district)
        current = graph.district(district, ancestral)
        chain = {node: _marginal(graph, chain, ancestral, node) for node in chain if node in current}
    return list(chain.values())


def _marginal(graph: Mixed, chain: Mapping[str, NodeKernel], kept: Nodes[str], node: str) -> NodeKernel:
    """The kernel of a node given the earlier `kept` nodes, with the rest of the chain integrated out."""
    past = list(chain)[: list(chain).index(node) + 1]
    own = graph.district([node], kept & set(past))
    causes = graph.parents_of(own)
    # Rule 2 of the do-calculus: where setting the causes is the same as seeing them, nothing is summed.
    if graph.without_effects(causes).separated([node], causes, own - {node}):
        return NodeKernel(node, (own | causes) - {node})
    factors: list[NodeKernel] = []
    needed: set[str] = set()
    for other in reversed(past):
        if other in kept or other in needed:
            factors.insert(0, chain[other])
            needed |= chain[other].given
    # Factors that no summed node ties to this node's own factor cancel in the scaling.
    dropped, summed, scope = set(past) - kept, set[str](), {node, *chain[node].given}
    linked = [chain[node]]
    while summed != scope & dropped:
        summed = scope & dropped
        linked = [factor for factor in factors if factor.node in summed or factor.given & summed]
        scope = {name for factor in linked for name in (factor.node, *factor.given)}
    return NodeKernel(node, scope - summed - {node}, tuple(linked), summed) if summed else chain[node]


def _hedge(query: Query, outer: Nodes[str], inner: Nodes[str]) -> NotIdentified:
    return NotIdentified(
        f"The effect on {listed([query.outcome])} is not identified. The graph has a hedge: "
        f"{{{listed(outer)}}} and, inside it, {{{listed(inner)}}}. Hidden causes join each of the two sets "
        f"into one piece, every node of the larger leads to the smaller, and only the larger holds "
        f"{listed(outer & set(query.do))}. Measure a hidden cause among these nodes or a mediator between "
        "them, or add an assumption that a graph cannot state, such as an instrument or a negative control.",
        hedge=(tuple(sorted(outer)), tuple(sorted(inner))),
    )
