"""The adjoint of a bridge. It has a density against the law of the bridge's arguments, which solves the dual equation.

A change in the law moves h by the inverse of its conditional mean operator. So m(dh) is E[q (Y - h) score], where q
is that inverse's adjoint at m: E[q(Z) g(W)] = m(g) for every g.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from eifkit.derive.calculus.kernels import Draw
from eifkit.derive.calculus.measures import Measure, chain_rule
from eifkit.derive.core.bridges import BridgeFunction, DualBridge
from eifkit.derive.core.doses.rates import Rate
from eifkit.derive.core.nodes import Apply, Mean, Slot, by_name, slots_in


@dataclass(frozen=True)
class BridgeUse:
    """The estimand moves with a bridge as the mean of `multiplier` x `application` over the observed rows does."""

    bridge: BridgeFunction
    application: Apply
    multiplier: sp.Expr

    @classmethod
    def under(
        cls, measure: Measure, application: Apply, bridge: BridgeFunction, order: Sequence[Slot]
    ) -> BridgeUse:
        """The use of a bridge in an integral against a measure."""
        # No row shows a second value of a variable beside the first.
        if any(slot.primes for slot in slots_in(application)):
            measure, application = measure.pushed(application), application.definition()
        row = Mean(sp.S.One, (), [slot for slot in measure.kernels if not slot.primes])
        return cls(bridge, application, measure.weighted(row, sp.S.One, order))

    @property
    def weight(self) -> sp.Expr:
        """The dual, with each factor outside it that its equation leaves alone."""
        bridge, binding, node = self.bridge, self.application.binding, self.application.definition
        along: list[Slot] = []
        while isinstance(node, Rate):
            node, along = node.of, [*along, node.along]
        still = {slot for slot in bridge.shared if binding[slot] == slot and slot not in along}
        outside, inside = sp.sift(
            sp.Mul.make_args(self.multiplier), lambda f: slots_in(f) <= still, binary=True
        )
        dual = DualBridge(
            sp.Mul(*inside), bridge.tests, bridge.given, tuple(binding.values()), by_name(along)
        )
        return sp.Mul(*outside, dual.gate, dual().xreplace(dual.arms))

    def adjoint(self, order: Sequence[Slot]) -> Measure:
        """The adjoint of the bridge's moment: the dual, times the observed law of what the moment is given."""
        return Measure(dict(observed(self.bridge.tests, order)), self.weight)


def observed(slots: Sequence[Slot] | frozenset[Slot], order: Sequence[Slot]) -> dict[Slot, Draw]:
    """The joint law of some variables, as its conditionals."""
    return {slot: law for slot, _, law in chain_rule({slot: slot for slot in slots}, order)}
