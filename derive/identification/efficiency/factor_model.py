"""The laws that are a product of one conditional for each node, and their tangent space."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from collections.abc import Set as Nodes
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from eifkit.derive.core.nodes import Equals, Slot, density, slots_in
from eifkit.derive.core.products import replaced
from eifkit.derive.core.restrictions import KnownLaw
from eifkit.derive.identification.mixed_graph import Mixed


@dataclass(frozen=True)
class FactorModel:
    """Each node has a law given its parents, which is free unless it is `known`."""

    #: Each node with its parents, in a topological order.
    families: tuple[tuple[str, frozenset[str]], ...]
    known: tuple[tuple[str, KnownLaw], ...] = ()

    @cached_property
    def parents(self) -> dict[str, frozenset[str]]:
        return dict(self.families)

    @cached_property
    def laws(self) -> dict[str, KnownLaw]:
        return dict(self.known)

    @cached_property
    def graph(self) -> Mixed:
        return Mixed.of(self.parents, ((p, node) for node, parents in self.families for p in parents), ())

    def in_order(self, nodes: Collection[str]) -> list[str]:
        return [node for node in self.parents if node in nodes]

    def ancestral(self, nodes: Iterable[str]) -> FactorModel:
        """The model of these nodes and their ancestors, about which the other nodes say nothing."""
        kept = self.graph.ancestors(nodes)
        families = tuple(family for family in self.families if family[0] in kept)
        return FactorModel(families, tuple(law for law in self.known if law[0] in kept))

    def without(self, node: str) -> FactorModel:
        """A model that holds the law of the other nodes. Each child takes over what the node tied it to."""
        families, tied = [], self.parents[node]
        for other, parents in self.families:
            if node in parents:
                parents = (parents | tied) - {node}
                tied = parents | {other}
            if other != node:
                families.append((other, parents))
        return FactorModel(tuple(families), self.known)

    def needed(self, nodes: Nodes[str], given: Nodes[str]) -> frozenset[str]:
        """The conditions that a conditional mean of a function of these nodes can vary with."""
        return frozenset(given & (self.graph.connected(nodes - given, given) | nodes))

    def projection(
        self, of: Nodes[str], factors: Iterable[tuple[str, Nodes[str]]]
    ) -> Counter[frozenset[str]]:
        """The projection of a function f of some nodes on the scores of some factors, as a signed sum of E[f | set].

        A factor's scores are the functions of its family that have mean zero given the parents.
        """
        signs = Counter[frozenset[str]]()
        for node, parents in factors:
            if node not in self.laws:
                signs[self.needed(of, parents | {node})] += 1
                signs[self.needed(of, parents)] -= 1
        return Counter({nodes: sign for nodes, sign in signs.items() if sign and nodes})

    def leaves_free(self, over: Nodes[str], given: Nodes[str]) -> bool:
        """Whether every score of the law of `over` given `given` is in the tangent space."""
        whole = frozenset(over | given)
        related = self.graph.connected(over, given) - given
        terms = self.projection(whole, self.ancestral(whole).families)
        # A score has mean zero given the conditions, and given whatever is independent of it beside them.
        return {nodes: sign for nodes, sign in terms.items() if nodes & related} == {whole: 1}

    def height(self, slot: Slot, value: sp.Expr, given: Mapping[Slot, sp.Expr]) -> sp.Expr:
        """The density of a node at a value, as its known law if the conditions are its parents."""
        values = {other.title: at for other, at in given.items()}
        if slot.title not in self.laws or set(values) != self.parents[slot.title]:
            return density(slot, value, given)
        law = self.law_at(slot.title, values)
        return sp.Add(*(Equals(value, level) * chance for level, chance in law))

    def law_at(self, node: str, values: Mapping[str, sp.Expr]) -> KnownLaw:
        """A known law, with its parents at some values."""
        return tuple(
            (level, replaced(chance, {slot: values[slot.title] for slot in slots_in(chance)}))
            for level, chance in self.laws[node]
        )


def titles(slots: Iterable[Slot]) -> frozenset[str]:
    return frozenset(slot.title for slot in slots)


def pillows(graph: Mixed, order: Sequence[str]) -> tuple[tuple[str, frozenset[str]], ...]:
    """Each node with the earlier nodes that it depends on, given all the earlier ones."""
    return tuple((node, pillow(graph, node, set(order[: index + 1]))) for index, node in enumerate(order))


def pillow(graph: Mixed, last: str, among: Nodes[str]) -> frozenset[str]:
    district = graph.district([last], among)
    return frozenset(district | graph.parents_of(district)) - {last}
