"""What the calculus is told of a model that is not nonparametric: a causal order that carries it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Protocol

import sympy as sp

from eifkit.derive.core.nodes import Definition, Mean, Slot

#: Each level of a variable, with its probability as a function of the variable's parents.
KnownLaw = tuple[tuple[sp.Expr, sp.Expr], ...]


class Restriction(Protocol):
    """Independences and known laws, which let a weight be written with fewer models. It is hashable."""

    @property
    def parents(self) -> Mapping[str, frozenset[str]]:
        """For each variable's name in a causal order, the earlier ones that its law depends on."""

    @property
    def laws(self) -> Mapping[str, KnownLaw]:
        """The laws that are known."""

    def weighted(
        self,
        adjoint: Any,
        node: Definition,
        value: sp.Expr,
        order: Sequence[Slot],
        by_bayes: Collection[Slot],
    ) -> sp.Expr | None:
        """What `Measure.weighted` gives, on every law of the model. None if it has no simpler form."""


class RestrictedOrder(tuple[Slot, ...]):
    """The order in which a joint density is factorised, with what is assumed of the factors."""

    restriction: Restriction

    def __new__(cls, slots: Iterable[Slot], restriction: Restriction) -> RestrictedOrder:
        self = super().__new__(cls, slots)
        self.restriction = restriction
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return tuple(self), self.restriction

    # A sweep is remembered by its order, and the restriction changes its terms.
    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, RestrictedOrder) and self.restriction == other.restriction
        return is_alike and super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((tuple(self), self.restriction))


def restriction_of(order: Sequence[Slot]) -> Restriction | None:
    return order.restriction if isinstance(order, RestrictedOrder) else None


def is_regressed_weight(node: Mean, order: Sequence[Slot]) -> bool:
    """Whether a restriction has made this mean of earlier variables given later ones, whose law is no factor."""
    if restriction_of(order) is None or node.free or node.is_plain or not node.given:
        return False
    position = {slot: index for index, slot in enumerate(order)}
    return min(position[slot.variable] for slot in node.over) < max(position[slot] for slot in node.given)
