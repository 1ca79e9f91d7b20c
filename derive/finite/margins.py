"""The conditional laws of a finite law."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from fractions import Fraction
from math import lcm
from operator import getitem
from typing import Any

from eifkit.derive.core.nodes import Slot
from eifkit.derive.finite.arithmetic import power, real
from eifkit.derive.finite.intervals import Undefined

Cell = tuple[Hashable, ...]
SlotValues = Mapping[Slot, Any]


class Margins:
    """Sums of masses. Fractions are slow to add and to hash, so masses and values are held as integers."""

    def __init__(self, slots: Sequence[Slot], masses: Mapping[Cell, Any]) -> None:
        cells = [cell for cell, mass in masses.items() if real(mass)]
        self._weights = [mass for mass in masses.values() if real(mass)]
        if all(isinstance(mass, Fraction) for mass in self._weights):
            scale = lcm(*{mass.denominator for mass in self._weights})
            self._weights = [mass.numerator * (scale // mass.denominator) for mass in self._weights]
        #: The values of each slot that have mass, in the order of the cells.
        self.supports: dict[Slot, list[Any]] = {}
        self._codes: dict[Slot, dict[Any, int]] = {}
        self._columns: dict[Slot, list[int]] = {}
        for slot, column in zip(slots, zip(*cells, strict=True), strict=True):
            codes = self._codes[slot] = {}
            # A grid repeats the same few objects, and each is hashed once.
            objects = dict(zip(map(id, column), column, strict=True))
            by_identity = {key: codes.setdefault(value, len(codes)) for key, value in objects.items()}
            self.supports[slot], self._columns[slot] = list(codes), [by_identity[id(v)] for v in column]
        self._tables: dict[object, dict[Cell, dict[Cell, Any]]] = {}
        self._conditionals: dict[object, dict[Cell, Any]] = {}

    def places(self, slots: Sequence[Slot], values: Cell) -> Cell:
        """Where some values stand in their supports. One that is in none stands for itself."""
        codes = (self._codes.get(slot.variable, {}) for slot in slots)
        return tuple(known.get(value, str(value)) for known, value in zip(codes, values, strict=True))

    def conditional(self, over: tuple[Slot, ...], given: tuple[Slot, ...], values: Cell) -> dict[Cell, Any]:
        """The masses of `over`, given that `given` has these values."""
        condition = tuple(self._codes[slot].get(value) for slot, value in zip(given, values, strict=True))
        if (masses := self._conditionals.get((over, given, condition))) is None:
            if (weights := self._table(over, given).get(condition)) is None:
                event = ", ".join(f"{s.title} = {_value_text(v)}" for s, v in zip(given, values, strict=True))
                raise Undefined(f"The formula conditions on {event}, which has no mass: positivity fails.")
            scale, supports = power(sum(weights.values()), -1), [self.supports[slot] for slot in over]
            masses = {tuple(map(getitem, supports, codes)): scale * w for codes, w in weights.items()}
            self._conditionals[over, given, condition] = masses
        return masses

    def _table(self, over: tuple[Slot, ...], given: tuple[Slot, ...]) -> dict[Cell, dict[Cell, Any]]:
        """The total weight of each pair of a condition and a value, by their codes."""
        if (over, given) not in self._tables:
            table = self._tables[over, given] = {}
            for outer, inner, weight in zip(
                self._coded(given), self._coded(over), self._weights, strict=True
            ):
                group = table.setdefault(outer, {})
                group[inner] = group.get(inner, 0) + weight
        return self._tables[over, given]

    def _coded(self, slots: tuple[Slot, ...]) -> Iterable[Cell]:
        columns = [self._columns[slot] for slot in slots]
        return zip(*columns, strict=True) if slots else [()] * len(self._weights)


def _value_text(value: Any) -> str:
    return f"({', '.join(map(_value_text, value))})" if isinstance(value, tuple) else str(value)
