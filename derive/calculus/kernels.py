"""What one slot of a measure follows, given the others."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from eifkit.derive.core.nodes import Slot, by_name

Substitution = Mapping[Slot, sp.Expr]


@dataclass(frozen=True)
class Draw:
    """The slot follows its variable's law, given these variables at these values."""

    given: tuple[tuple[Slot, sp.Expr], ...]

    @classmethod
    def of(cls, given: Substitution) -> Draw:
        return cls(tuple((slot, given[slot]) for slot in by_name(given)))

    def replace(self, binding: Substitution) -> Draw:
        return Draw(tuple((slot, value.xreplace(binding)) for slot, value in self.given))

    @property
    def parents(self) -> set[Slot]:
        return {slot for _, value in self.given for slot in value.free_symbols}


@dataclass(frozen=True)
class Point:
    """The slot equals this value."""

    value: sp.Expr

    def replace(self, binding: Substitution) -> Point:
        return Point(self.value.xreplace(binding))

    @property
    def parents(self) -> set[Slot]:
        return self.value.free_symbols


@dataclass(frozen=True)
class Moved:
    """The slot has the density that `law` has at `source`, which is a function of the slot."""

    source: sp.Expr
    law: Draw

    def replace(self, binding: Substitution) -> Moved:
        return Moved(self.source.xreplace(binding), self.law.replace(binding))

    @property
    def parents(self) -> set[Slot]:
        return self.source.free_symbols | self.law.parents


Kernels = dict[Slot, Draw | Point | Moved]
