"""Functions of the hazards on a smooth law, in which the time and the event have levels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import Definition, Slot
from eifkit.derive.finite.product_integrals import follow_up_value
from eifkit.derive.smooth.axes import Axis, Levels
from eifkit.errors import EifkitError

Point = Mapping[Slot, Any]


def follow_up_at(
    node: FollowUp,
    point: Point,
    axes: Mapping[Slot, Axis],
    mass: Callable[[Definition, Point], Any],
    evaluate: Callable[..., Any],
) -> Any:
    """`mass` is that of a time and an event at a point, in the law that a hazard is taken from."""
    levels = [axis.values for slot in node.over if isinstance(axis := axes[slot], Levels)]
    if len(levels) < 2:
        raise EifkitError(
            f"To check this estimand, {node.time.title} needs a few times. Declare it with levels, such as (1, 2, 3): "
            "the formulas are the same for any times."
        )
    masses: dict[Definition, Any] = {
        hazard: {
            cell: mass(hazard, {**point, **dict(zip(node.over, cell, strict=True))})
            for cell in product(*levels)
        }
        for hazard in (node.event_hazard, node.censoring_hazard)
    }
    total = 0.0
    for cell in product(*levels[: node.leading]):
        own = dict(zip(node.over, cell, strict=False))
        value = follow_up_value(node, {**point, **own}, lambda hazard, _: masses[hazard], evaluate)
        for slot, level in own.items():
            value = value * (point[slot] == level)
        total = total + value
    return total
