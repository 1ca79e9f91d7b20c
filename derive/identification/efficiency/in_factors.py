"""Write an estimand in the factors of a model.

It then depends on the law through those factors alone, so the influence function that the sweep gives it is
in the model's tangent space, and is the efficient one.
"""

from __future__ import annotations

from collections.abc import Mapping
from collections.abc import Set as Nodes

import sympy as sp

from eifkit.deferred import networkx as nx
from eifkit.derive.calculus.measures import average
from eifkit.derive.core.grammar import MOST_NESTING, depth_of_means
from eifkit.derive.core.nodes import Definition, Density, Mean, Slot, applications, slots_in, unused_copy
from eifkit.derive.core.products import replaced
from eifkit.derive.identification.efficiency.factor_model import FactorModel, titles
from eifkit.errors import EifkitError


class InFactors:
    """Rewrites formulas. `slots` has the variable of each node."""

    def __init__(self, model: FactorModel, slots: Mapping[str, Slot]) -> None:
        self._model, self._slots = model, slots
        self._done: dict[Definition, sp.Expr] = {}

    def __call__(self, formula: sp.Expr) -> sp.Expr:
        uses = applications(formula)
        return formula.xreplace({use: replaced(self._node(use.definition), use.binding) for use in uses})

    def _node(self, node: Definition) -> sp.Expr:
        if node not in self._done:
            self._done[node] = self._rewritten(node)
        return self._done[node]

    def _rewritten(self, node: Definition) -> sp.Expr:
        if type(node) not in (Mean, Density) or any(slot.primes for slot in node.over):
            raise EifkitError(
                "A graph or a known law can be used only for estimands made of plain means and densities, and not "
                "for one with a survival curve, a bridge, a derivative or a second draw."
            )
        over, given = titles(node.over), titles(node.given)
        formulas = [self(formula) for formula in node.formulas]
        if self._model.leaves_free(over, given):
            return node.with_formulas(*formulas)
        integrand, held = (formulas[0], frozenset[str]()) if formulas else (sp.S.One, over)
        linked = self._linked(over, given)
        taken = [*node.over, *node.slots]
        values: dict[str, sp.Expr] = {name: unused_copy(self._slots[name], taken) for name in linked}
        values |= {slot.title: slot for slot in (*node.over, *node.given)}
        evidence = sp.Mul(*(self._height(name, values) for name in linked & given))
        heights = sp.Mul(*(self._height(name, values) for name in held))
        above = self._integral(integrand * evidence * heights, linked - given - held, values)
        if evidence == 1:
            return above
        return above / self._integral(evidence, linked - given, values)

    def _linked(self, over: Nodes[str], given: Nodes[str]) -> set[str]:
        """The nodes whose factors do not cancel from the law of `over` given `given`."""
        graph = self._model.graph
        ancestors = graph.ancestors(over | given)
        links = nx.Graph((parent, node) for node in ancestors for parent in graph.parents[node] - given)
        links.add_nodes_from(over)
        return set[str]().union(*(nx.node_connected_component(links, node) for node in over))

    def _height(self, node: str, values: Mapping[str, sp.Expr]) -> sp.Expr:
        return self._model.height(
            self._slots[node], values[node], self._at(self._model.parents[node], values)
        )

    def _integral(self, integrand: sp.Expr, summed: Nodes[str], values: Mapping[str, sp.Expr]) -> sp.Expr:
        pending = self._model.in_order(summed)
        while pending:
            node = pending.pop()
            if values[node] not in slots_in(integrand):
                continue
            if node in self._model.laws:
                law = self._model.law_at(node, values)
                integrand = sp.Add(*(p * replaced(integrand, {values[node]: level}) for level, p in law))
                continue
            over, given = self._joint(node, pending, integrand, values)
            pending = [other for other in pending if other not in over]
            integrand = average(integrand, [values[name] for name in over], self._at(given, values))
            if depth_of_means(integrand) > MOST_NESTING:
                raise EifkitError(
                    f"In the graph's own factors, means are nested over {MOST_NESTING} deep, since nodes with no edge "
                    "between them are averaged over one by one. Draw such nodes as one node, with a block of columns, "
                    "or use the ordinary estimand, without efficient=True or ek.assuming."
                )
        return integrand

    def _joint(
        self, last: str, pending: list[str], integrand: sp.Expr, values: Mapping[str, sp.Expr]
    ) -> tuple[Nodes[str], Nodes[str]]:
        """The largest joint law, of a node and of earlier ones, that the model leaves free."""
        model = self._model
        over, given = best = {last}, model.parents[last]
        for node in reversed(pending):
            if node not in given or node in model.laws or model.graph.children[node] & set(pending) - over:
                continue
            over, given = over | {node}, (given | model.parents[node]) - {node}
            if not model.graph.descendants([node]).isdisjoint(given):
                break
            is_closed = slots_in(integrand) <= {values[name] for name in over | given}
            # An integral against several fitted laws would be centred by a plain average, and they would not agree.
            if (is_closed or not given) and model.leaves_free(over, given):
                best = over, given
        return best

    def _at(self, nodes: Nodes[str], values: Mapping[str, sp.Expr]) -> dict[Slot, sp.Expr]:
        return {self._slots[node]: values[node] for node in sorted(nodes)}
