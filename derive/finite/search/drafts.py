"""A finite law in a form that can be adjusted, and the knobs that adjust it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import islice, product
from typing import Any, NamedTuple

import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.walks import definitions
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.generic_laws import normalised
from eifkit.derive.finite.intervals import Undefined
from eifkit.derive.finite.margins import SlotValues

#: For each slot, where its value stands in its support. It names the same row as the values move.
Places = Mapping[Slot, int]
#: The most events whose probability one search changes.
MOST_EVENTS = 40


@dataclass(frozen=True, eq=False)
class Draft:
    """The support of each variable, and a weight for each combination of places in those."""

    supports: Mapping[Slot, Sequence[Any]]
    weights: Mapping[tuple[int, ...], Fraction]
    #: For a law with estimates beside it: the seed of their errors, and changes to single estimates.
    seed: int = 0
    nudges: Mapping[Hashable, Fraction] = field(default_factory=dict)

    @classmethod
    def of(cls, law: FiniteLaw, seed: int = 0) -> Draft:
        weights: dict[Any, Fraction] = {law.margins.places(law.slots, c): m for c, m in law.masses.items()}
        return cls(law.margins.supports, weights, seed)

    def law(self, digits: int) -> FiniteLaw:
        supports = list(self.supports.values())
        if any(len(set(support)) < len(support) for support in supports):
            raise Undefined("Two values of a variable have met.")
        masses = {
            tuple(support[place] for support, place in zip(supports, places, strict=True)): weight
            for places, weight in self.weights.items()
        }
        return FiniteLaw(list(self.supports), normalised(masses), digits)

    def row(self, places: Places) -> SlotValues:
        return {slot: self.supports[slot.variable][place] for slot, place in places.items()}

    def margin(self, variables: Collection[Slot]) -> Draft:
        kept = [index for index, slot in enumerate(self.supports) if slot in variables]
        weights: dict[tuple[int, ...], Fraction] = {}
        for places, weight in self.weights.items():
            key = tuple(places[index] for index in kept)
            weights[key] = weights.get(key, 0) + weight
        supports = {slot: support for slot, support in self.supports.items() if slot in variables}
        return replace(self, supports=supports, weights=weights)


class Knob(NamedTuple):
    """A family of drafts, by an amount that is added to something, or that `multiplies` it."""

    turn: Callable[[Draft, Fraction], Draft]
    multiplies: bool
    #: Whether it moves values of the data, which have no bound.
    moves_values: bool = False


def value_knobs(draft: Draft, row: Places, pinned: Mapping[Slot, Collection[Any]]) -> Iterator[Knob]:
    """Shift or scale all the values of a variable, or move one. A value that a formula sets must stay."""
    movable: dict[Slot, list[int]] = {}
    for slot, support in draft.supports.items():
        is_text = any(isinstance(value, str) for value in support)
        free = [place for place, value in enumerate(support) if value not in pinned.get(slot, ())]
        if free and not (slot.levels or slot.nature == "block" or is_text):
            movable[slot] = free
    for slot, free in movable.items():
        yield Knob(partial(_shifted, {slot: free}), multiplies=False, moves_values=True)
        yield Knob(partial(_scaled, {slot: free}), multiplies=True, moves_values=True)
        own = [place for other, place in row.items() if other.variable == slot and place in free]
        for place in own or free[-1:]:
            yield Knob(partial(_shifted, {slot: [place]}), multiplies=False, moves_values=True)
    yield from _column_knobs(draft)
    if len(movable) > 1:
        # The smaller of two values grows only if both do.
        yield Knob(partial(_shifted, movable), multiplies=False, moves_values=True)


def _column_knobs(draft: Draft) -> Iterator[Knob]:
    """Shift or scale one column of a block, or move it in the block's last point."""
    blocks = {slot: support for slot, support in draft.supports.items() if isinstance(support[0], tuple)}
    for slot, support in blocks.items():
        every = range(len(support))
        for position in (position for position, value in enumerate(support[0]) if not isinstance(value, str)):
            for places, multiplies in (every, False), (every, True), (every[-1:], False):
                turn = partial(_column_moved, {slot: places}, position, multiplies)
                yield Knob(turn, multiplies, moves_values=True)


def _column_moved(
    moving: Mapping[Slot, Collection[int]], position: int, multiplies: bool, draft: Draft, amount: Fraction
) -> Draft:
    def change(point: tuple[Any, ...]) -> tuple[Any, ...]:
        value = point[position] * amount if multiplies else point[position] + amount
        return (*point[:position], value, *point[position + 1 :])

    return _with_values(draft, moving, change)


def mass_knobs(draft: Draft, row: Places, argument: sp.Expr) -> Iterator[Knob]:
    """Make one value likelier or rarer, in a stratum on which some mean or density conditions."""
    events: dict[frozenset[tuple[Slot, int]], None] = {}
    for node in reversed(definitions(argument)):
        choices = [_strata(draft, row, slot) for slot in node.given]
        for stratum in islice(product(*filter(None, choices)), 8):
            for slot in (slot.variable for slot in node.over):
                for place in range(len(draft.supports[slot])):
                    events[frozenset([*stratum, (slot, place)])] = None
    return (Knob(partial(_tilted, event), multiplies=True) for event in islice(events, MOST_EVENTS))


def estimate_knobs(adjustable: Mapping[Hashable, bool]) -> Iterator[Knob]:
    for key, is_mass in islice(adjustable.items(), MOST_EVENTS):
        yield Knob(partial(_nudged, key, is_mass), multiplies=is_mass)


def _strata(draft: Draft, row: Places, slot: Slot) -> list[tuple[Slot, int]]:
    if slot.nature == "discrete":
        return [(slot.variable, place) for place in range(len(draft.supports[slot.variable]))]
    return [(slot.variable, row[slot])] if slot in row else []


def _shifted(moving: Mapping[Slot, Collection[int]], draft: Draft, amount: Fraction) -> Draft:
    return _with_values(draft, moving, lambda value: value + amount)


def _scaled(moving: Mapping[Slot, Collection[int]], draft: Draft, amount: Fraction) -> Draft:
    return _with_values(draft, moving, lambda value: value * amount)


def _with_values(draft: Draft, moving: Mapping[Slot, Collection[int]], change: Callable[[Any], Any]) -> Draft:
    changed = {
        slot: [
            change(value) if place in places else value for place, value in enumerate(draft.supports[slot])
        ]
        for slot, places in moving.items()
    }
    return replace(draft, supports={**draft.supports, **changed})


def _tilted(event: Collection[tuple[Slot, int]], draft: Draft, amount: Fraction) -> Draft:
    slots = list(draft.supports)
    wanted = [(slots.index(slot), place) for slot, place in event]
    weights = {
        places: weight * amount if all(places[index] == place for index, place in wanted) else weight
        for places, weight in draft.weights.items()
    }
    return replace(draft, weights=weights)


def _nudged(key: Hashable, is_mass: bool, draft: Draft, amount: Fraction) -> Draft:
    nudge = draft.nudges.get(key, 1) * amount if is_mass else draft.nudges.get(key, 0) + amount
    return replace(draft, nudges={**draft.nudges, key: nudge})
