"""Bridges and their duals on a finite law, where each is a matrix inverse in each stratum."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from fractions import Fraction
from itertools import product
from math import prod
from typing import Any

import sympy as sp

from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.nodes import Slot, by_name
from eifkit.derive.finite.arithmetic import inverse_matrix, real
from eifkit.derive.finite.intervals import Undefined
from eifkit.derive.finite.margins import Cell, Margins, SlotValues

#: The most values that a variable is given to make the matrices square, and the most variables that change.
MOST_VALUES, MOST_RESIZED = 12, 4


def solved_in_stratum(
    node: Solution, stratum: Cell, margins: Margins, value: Callable[[sp.Expr, SlotValues], Any]
) -> dict[Cell, Any]:
    """The solution at each value of its slots that occurs where the shared variables are at `stratum`."""
    slots = by_name({*node.given, *node.over})
    rows = [
        (dict(zip(slots, cell, strict=True)), mass)
        for cell, mass in margins.conditional(slots, (), ()).items()
    ]
    rows = [(row, mass) for row, mass in rows if real(mass) != 0]
    joint: dict[tuple[Cell, Cell], Any] = {}
    targets: dict[Cell, Any] = {}
    for row, mass in rows:
        own, test = (tuple(row[slot] for slot in side) for side in (node.given, node.tests))
        if tuple(row[slot] for slot in node.shared) == stratum:
            joint[test, own] = joint.get((test, own), 0) + mass
        if isinstance(node, DualBridge):
            test = tuple(value(argument, row) for argument in node.point)
        if tuple(at for slot, at in zip(node.tests, test, strict=True) if slot in node.shared) == stratum:
            targets[test] = targets.get(test, 0) + mass * value(node.response, row)
    tests = list(dict.fromkeys(test for test, _ in joint))
    unknowns = list(dict.fromkeys(own for _, own in joint))
    if len(tests) != len(unknowns) or not tests:
        names = [
            ", ".join(slot.title for slot in side if slot not in node.shared)
            for side in (node.given, node.tests)
        ]
        raise Undefined(
            f"A bridge and its dual both exist on a finite law only if {names[0]} and {names[1]} have as many values "
            f"as each other in every stratum. In one they have {len(unknowns)} and {len(tests)}."
        )
    inverse = inverse_matrix([joint.get(pair, Fraction(0)) for pair in product(tests, unknowns)])
    return {
        own: sum(entry * targets.get(test, 0) for entry, test in zip(weights, tests, strict=True))
        for own, weights in zip(unknowns, inverse, strict=True)
    }


def squared(
    supports: dict[Slot, list[Any]], solutions: Sequence[Solution], landmarked: Collection[Slot]
) -> dict[Slot, list[Any]]:
    """The nearest supports that give both sides of each bridge as many cells. The `landmarked` lose no value."""
    sides = [(set(node.given) - set(node.tests), set(node.tests) - set(node.given)) for node in solutions]
    undeclared = by_name({slot for pair in sides for side in pair for slot in side if slot.levels is None})
    free = undeclared[:MOST_RESIZED]
    drawn = {slot: len(values) for slot, values in supports.items()}
    choices = product(*(range(drawn[slot] if slot in landmarked else 2, MOST_VALUES + 1) for slot in free))

    def distance(chosen: tuple[int, ...]) -> int:
        # Fewer values show less, so to lose one counts for more than to gain several.
        return sum(
            max(size - drawn[slot], 9 * (drawn[slot] - size)) for slot, size in zip(free, chosen, strict=True)
        )

    for chosen in sorted(choices, key=distance):
        sizes = drawn | dict(zip(free, chosen, strict=True))
        if all(len({prod(sizes[slot] for slot in side) for side in pair}) == 1 for pair in sides):
            return {
                s: [*values, *_more(values, sizes[s] - len(values))][: sizes[s]]
                for s, values in supports.items()
            }
    return supports


def _more(values: Sequence[Any], number: int) -> Iterator[Any]:
    """Further values, which crowd towards the last so that they stay in its range."""
    for index in range(1, number + 1):
        if isinstance(values[-1], str):
            yield f"further {index}"
        else:
            yield values[-1] + (values[0] - values[-1]) * Fraction(index, 7 * index + 60)
