"""Functions that are defined by a conditional moment, and the duals that weigh their residuals."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import sympy as sp

from eifkit.derive.core.doses.rates import Rate
from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Equals,
    Mean,
    Slot,
    applications,
    by_name,
    content_digest,
    expectation,
    slots_in,
)

Slots = tuple[Slot, ...]


class Solution(Definition):
    """A function of the variables `given`, whose equation holds against every function of the `tests`."""

    def _settle(self, of: Iterable[Slot], tests: Iterable[Slot], others: Iterable[Slot]) -> None:
        self.slots = self.given = self.shown = by_name(of)
        self.tests, self.needs_an_integral = by_name(tests), False
        self.over = by_name({*self.tests, *others} - set(self.given))

    @property
    def shared(self) -> Slots:
        """The variables on both sides. The equation is a separate one at each of their values."""
        return tuple(slot for slot in self.given if slot in self.tests)

    @property
    def is_plain(self) -> bool:
        return False


class BridgeFunction(Solution):
    """h(w), which solves E[`response` - h(W) | Z] = 0. W is `given`, and Z is `tests`."""

    def __new__(cls, response: sp.Expr, of: Iterable[Slot], tests: Iterable[Slot]) -> BridgeFunction:
        self = super().__new__(cls)
        self._settle(of, tests, slots_in(response))
        self.response, self.digest = response, content_digest("bridge", response, self.given, self.tests)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.response, self.given, self.tests

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return (self.response,)

    def with_formulas(self, *formulas: sp.Expr) -> sp.Expr:
        (response,) = formulas
        return bridged(response, self.given, self.tests)

    @property
    def moment(self) -> BridgeMoment:
        residual = self.response - self()
        return BridgeMoment(residual, slots_in(residual) - set(self.tests), self.tests)


class BridgeMoment(Mean):
    """The mean of a bridge's residual given its tests, which is zero. The bridge's step of a sweep is taken here."""

    @property
    def bridge(self) -> BridgeFunction:
        uses = (term.as_coeff_Mul()[1] for term in sp.Add.make_args(self.integrand))
        nodes = (use.definition for use in uses if isinstance(use, Apply))
        return next(node for node in nodes if isinstance(node, BridgeFunction) and node.moment == self)


class DualBridge(Solution):
    """q(z), for which E[q(Z) g(W)] = E[`response` x g(`point`)] for every function g. Z is `given`, and W is `tests`.

    On the right, g is first differentiated in each slot `along`.
    """

    point: tuple[sp.Expr, ...]
    along: Slots

    def __new__(
        cls, response: sp.Expr, of: Iterable[Slot], tests: Slots, point: tuple[sp.Expr, ...], along: Slots
    ) -> DualBridge:
        self = super().__new__(cls)
        self._settle(of, tests, slots_in(sp.Tuple(response, *point)))
        self.response, self.point, self.along = response, point, along
        self.digest = content_digest("dual", response, self.given, self.tests, point, along)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.response, self.given, self.tests, self.point, self.along

    @property
    def arms(self) -> dict[Slot, sp.Expr]:
        """The discrete variables on both sides that the point sets by the others. Elsewhere the dual is zero."""
        moved = {slot: value for slot, value in zip(self.tests, self.point, strict=True) if value != slot}
        unmoved = set(self.shared) - set(moved)
        discrete = (slot for slot in self.shared if slot in moved and slot.nature == "discrete")
        return {slot: moved[slot] for slot in discrete if slots_in(moved[slot]) <= unmoved}

    @property
    def gate(self) -> sp.Expr:
        return sp.Mul(*(Equals(slot, value) for slot, value in self.arms.items()))

    @property
    def floor(self) -> sp.Expr:
        """The part of the dual that stands for the rows that are already at the point, where that is a number."""
        stays = all(
            value == slot or slot in self.arms for slot, value in zip(self.tests, self.point, strict=True)
        )
        own = self.response.xreplace(self.arms)
        return own if stays and self.arms and not self.along and own.is_number else sp.S.Zero

    def taken(self, bridge: BridgeFunction) -> sp.Expr:
        """A bridge in the place of g on the right."""
        node: Definition = bridge
        for slot in self.along:
            node = Rate(node, slot)
        return node(*self.point)

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return self.response, self.gate

    def with_formulas(self, *formulas: sp.Expr) -> sp.Expr:
        return DualBridge(formulas[0], self.given, self.tests, self.point, self.along)()


def bridged(response: sp.Expr, of: Iterable[Slot], tests: Iterable[Slot]) -> sp.Expr:
    """The bridge at its own slots. A function of the variables on both sides is its own bridge."""
    node = BridgeFunction(response, of, tests)
    return response if slots_in(response) <= set(node.shared) else node()


def on_some_row(formula: sp.Expr) -> sp.Expr:
    """With a bridge that is set in all its arguments written as its mean over the rows that have those levels.

    A number in an estimand is then always an overall mean.
    """
    means = {}
    for use in applications(formula):
        node = use.definition
        if (
            isinstance(node, BridgeFunction)
            and not slots_in(use)
            and {s.nature for s in node.slots} == {"discrete"}
        ):
            gate = sp.Mul(*(Equals(slot, level) for slot, level in use.binding.items()))
            means[use] = expectation(gate * node(), node.slots, ()) / expectation(gate, node.slots, ())
    return formula.xreplace(means) if means else formula
