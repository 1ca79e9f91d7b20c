"""Write an integral against kernels as nested conditional means, which can be estimated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from collections.abc import Set as Nodes

import sympy as sp

from eifkit.derive.calculus.measures import average, split_product
from eifkit.derive.core.grammar import MOST_NESTING, depth_of_means
from eifkit.derive.core.nodes import Slot, by_name, density, unused_copy
from eifkit.derive.identification.id_algorithm import NodeKernel
from eifkit.derive.identification.mixed_graph import Mixed
from eifkit.derive.identification.query import NodeValues
from eifkit.errors import EifkitError

#: The most kernels that one functional may visit. Each level of ratios within ratios multiplies them.
MOST_STEPS = 1_000
AS_ONE_NODE = (
    "Draw nodes that play one role as one node, and give it their columns with variables= or --block."
)

#: A kernel, and the value at which it holds each node.
KernelAt = tuple[NodeKernel, NodeValues]


class MeanBuilder:
    """Builds means over the nodes of a graph, and uses its separations to keep them simple."""

    def __init__(self, graph: Mixed, slots: Mapping[str, Slot]) -> None:
        self.graph, self.slots, self.steps = graph, slots, 0

    def mean(self, integrand: sp.Expr, over: NodeValues, given: NodeValues) -> sp.Expr:
        """The mean over the observed law of some nodes, given others at these values.

        A condition that the graph makes needless is dropped, unless the integrand varies with it. Then
        it is kept or even added, since a regression is easier to estimate than an integral at each row.
        """
        present = integrand.free_symbols
        bound = {node: slot for node, slot in over.items() if slot in present}
        if not bound:
            return integrand
        varying = split_product(integrand, list(bound.values()))[1].free_symbols
        connected = self.graph.connected(bound, given)
        conditions = {node: value for node, value in given.items() if node in connected or value in varying}
        for slot in by_name(varying):
            if slot.title not in connected:
                conditions.setdefault(slot.title, slot)
        return shallow(average(integrand, list(bound.values()), self._by_slot(conditions)))

    def integral(self, integrand: sp.Expr, factors: Sequence[KernelAt], summed: Nodes[str]) -> sp.Expr:
        """The integrand times the factors, which are in causal order, integrated over the nodes `summed`."""
        pending = list(factors)
        while pending:
            self._count()
            kernel, values = pending.pop()
            if kernel.node not in summed:
                integrand *= self._height(kernel, values)
            elif values[kernel.node] not in integrand.free_symbols:
                continue
            elif kernel.factors:
                heads, first = {kernel.node}, kernel
                while pending and pending[-1][0].node in summed and _telescopes(*pending[-1], first, values):
                    first = pending.pop()[0]
                    heads.add(first.node)
                total = self._inside(sp.S.One, kernel, values, heads)
                integrand = self._inside(integrand, kernel, values, heads) / total
            else:
                over = {kernel.node: values[kernel.node]}
                given = {node: values[node] for node in kernel.given}
                while pending and pending[-1][0].node in summed and self._joins(*pending[-1], over, given):
                    kernel, values = pending.pop()
                    over[kernel.node] = values[kernel.node]
                    given |= {node: values[node] for node in kernel.given}
                    given.pop(kernel.node, None)
                integrand = self.mean(integrand, over, given)
        return integrand

    def _height(self, kernel: NodeKernel, values: NodeValues) -> sp.Expr:
        """A kernel's density at the value of its node."""
        if not kernel.factors:
            given = self._by_slot({node: values[node] for node in kernel.given})
            return density(self.slots[kernel.node], values[kernel.node], given)
        anywhere = {**values, kernel.node: self._copy(kernel.node, sp.S.One, values)}
        total = self._inside(sp.S.One, kernel, anywhere, {kernel.node})
        return self._inside(sp.S.One, kernel, values, set()) / total

    def _inside(
        self, integrand: sp.Expr, kernel: NodeKernel, values: NodeValues, heads: Nodes[str]
    ) -> sp.Expr:
        # A node that the kernel sums over may stand at another value outside it, so the sum takes a copy.
        inner = {**values, **{node: self._copy(node, integrand, values) for node in kernel.summed}}
        return self.integral(integrand, [(factor, inner) for factor in kernel.factors], kernel.summed | heads)

    def _copy(self, node: str, integrand: sp.Expr, values: NodeValues) -> Slot:
        return unused_copy(self.slots[node], integrand.free_symbols | values[node].free_symbols)

    def _joins(self, kernel: NodeKernel, values: NodeValues, over: NodeValues, given: NodeValues) -> bool:
        """Whether this kernel times the law of `over` given `given` is one observed conditional law."""
        if kernel.factors or any(values[node] != given[node] for node in kernel.given & set(given)):
            return False
        own = {kernel.node, *kernel.given}
        if not self.graph.separated(over, own - set(given), given):
            return False
        return self.graph.separated([kernel.node], set(given) - own, kernel.given)

    def _by_slot(self, values: NodeValues) -> dict[Slot, sp.Expr]:
        return {self.slots[node]: values[node] for node in sorted(values)}

    def _count(self) -> None:
        self.steps += 1
        if self.steps > MOST_STEPS:
            raise EifkitError(
                f"The effect is identified, but its functional has over {MOST_STEPS:,} parts, too many to "
                f"estimate. {AS_ONE_NODE}"
            )


def shallow(formula: sp.Expr) -> sp.Expr:
    """The formula, if its means nest no deeper than the language allows."""
    if depth_of_means(formula) > MOST_NESTING:
        raise EifkitError(
            f"The effect is identified, but its functional nests means over {MOST_NESTING} deep. {AS_ONE_NODE}"
        )
    return formula


def _telescopes(
    earlier: NodeKernel, earlier_values: NodeValues, later: NodeKernel, later_values: NodeValues
) -> bool:
    """Whether the earlier kernel's numerator is the later one's denominator."""
    same_sum = earlier.factors == later.factors[:-1] and earlier.summed == later.summed
    return same_sum and earlier_values == later_values
