"""What a weight is rescaled by: a function of a row that averages one if the weight's own models are right."""

from __future__ import annotations

import sympy as sp

from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.nodes import Density, Equals, Slot, applications
from eifkit.derive.core.walks import variables
from eifkit.estimate.scores.components import Component


def normaliser(component: Component, step: Step) -> sp.Expr:
    """The weight itself, except that a row which has an event between two treatments keeps the weight that it had.

    The chance of being spared cancels from the step's term. So it must not come back by way of the rescaling, or
    the estimate would rest on the model of the event too.
    """
    weight, events = component.weight(step), _events(component, step)
    if not events or component.learns_weights:
        return weight
    factors: dict[Slot | None, list[sp.Expr]] = {}
    for factor in sp.Mul.make_args(weight):
        factors.setdefault(max(variables(factor), key=component.order.index, default=None), []).append(factor)
    total = sp.S.One
    for slot in (*reversed(component.order), None):
        if slot in events:
            spared = Equals(slot, events[slot])
            total = 1 - spared + spared * total
        else:
            total *= sp.Mul(*factors.get(slot, ()))
    return total


def _events(component: Component, step: Step) -> dict[Slot, sp.Expr]:
    """The exits that a step holds at a level whose chance multiplies it."""
    held = step.adjoint.constants(component.exits)
    laws = (
        use.definition for use in applications(step.adjoint.factor) if isinstance(use.definition, Density)
    )
    return {law.over[0]: held[law.over[0]] for law in laws if law.over[0] in held}
