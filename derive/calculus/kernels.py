"""What one slot of a measure follows, given the others."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from operator import itemgetter

import sympy as sp

from eifkit.derive.core.nodes import NAME_OF, Slot, by_name, density, slots_in

Substitution = Mapping[Slot, sp.Expr]


@dataclass(frozen=True)
class Draw:
    """The slot follows its variable's law, given these variables at these values."""

    given: tuple[tuple[Slot, sp.Expr], ...]

    @classmethod
    def of(cls, given: Substitution) -> Draw:
        slots = by_name(given)
        return cls(tuple(zip(slots, map(given.__getitem__, slots), strict=True)))

    def also_given(self, slot: Slot, value: sp.Expr) -> Draw:
        """With one more condition, or another value for one. A chain of such laws needs no sorting."""
        place = bisect(self.given, NAME_OF(slot), key=lambda pair: NAME_OF(pair[0]))
        earlier = self.given[:place]
        if earlier and earlier[-1][0] == slot:
            earlier = earlier[:-1]
        return Draw((*earlier, (slot, value), *self.given[place:]))

    def replace(self, binding: Substitution) -> Draw:
        if self.parents.isdisjoint(binding):
            return self
        return Draw(tuple((slot, _bound(value, binding)) for slot, value in self.given))

    @cached_property
    def parents(self) -> frozenset[Slot]:
        values = frozenset(map(itemgetter(1), self.given))
        formulas = values.difference(map(itemgetter(0), self.given))
        return (values - formulas).union(*map(slots_in, formulas))


def _bound(value: sp.Expr, binding: Substitution) -> sp.Expr:
    return binding.get(value, value) if isinstance(value, Slot) else value.xreplace(binding)


@dataclass(frozen=True)
class Point:
    """The slot equals this value."""

    value: sp.Expr

    def replace(self, binding: Substitution) -> Point:
        return Point(self.value.xreplace(binding))

    @property
    def parents(self) -> frozenset[Slot]:
        return slots_in(self.value)


@dataclass(frozen=True)
class Moved:
    """The slot has the density that `law` has at `source`, which is a function of the slot."""

    source: sp.Expr
    law: Draw

    def replace(self, binding: Substitution) -> Moved:
        return Moved(self.source.xreplace(binding), self.law.replace(binding))

    @property
    def parents(self) -> frozenset[Slot]:
        return slots_in(self.source) | self.law.parents


Kernels = dict[Slot, Draw | Point | Moved]


def continues(kernels: Kernels, slot: Slot, earlier: Slot) -> bool:
    """Whether two slots are drawn from one joint law, p(a | w) p(b | a, w), with w drawn or at constants."""
    law = kernels[earlier]
    if not isinstance(law, Draw) or kernels[slot] != law.also_given(earlier, earlier):
        return False
    return all(value == variable or not slots_in(value) for variable, value in law.given)


@lru_cache(maxsize=16384)
def law_at(slot: Slot, value: sp.Expr, law: Draw) -> sp.Expr:
    """The density of a slot at a value."""
    return density(slot.variable, value, dict(law.given))
