"""The derivative of a mean or a density in one of its arguments."""

from __future__ import annotations

from hashlib import sha256
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Indicator,
    Slot,
    applications,
    fingerprint,
    parts_in,
    slots_in,
)
from eifkit.derive.core.walks import definitions, partial
from eifkit.errors import EifkitError


class Rate(Definition):
    """The derivative of the definition `of` in the slot `along`. It averages over nothing, and has no model."""

    of: Definition
    along: Slot

    def __new__(cls, of: Definition, along: Slot) -> Rate:
        self = super().__new__(cls)
        self.of, self.along, self.varied = of, along, (along,)
        self.over, self.given, self.slots = (), of.given, of.slots
        self.shown, self.response, self.needs_an_integral = of.shown, sp.S.One, False
        self.digest = sha256(f"rate {fingerprint((of, along))}".encode()).hexdigest()[:32]
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.of, self.along

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return (self.of(),)

    def with_formulas(self, *formulas: sp.Expr) -> sp.Expr:
        (formula,) = formulas
        return differentiated(formula, self.along)


def undifferentiated(node: Definition) -> Definition:
    """The mean or density that a node is, or is a derivative of."""
    return undifferentiated(node.of) if isinstance(node, Rate) else node


def varied(*expressions: sp.Expr) -> list[Slot]:
    """The variables in which some mean or density under these expressions is differentiated."""
    return list(dict.fromkeys(slot.variable for node in definitions(*expressions) for slot in node.varied))


def differentiated(formula: sp.Expr, slot: Slot) -> sp.Expr:
    """The derivative in a free variable, by the chain rule, wherever no indicator steps."""
    uses = [use for use in applications(formula) if slot in slots_in(use)]
    stand_ins = {use: sp.Dummy() for use in applications(formula)}
    explicit = (
        formula.xreplace(stand_ins).diff(slot).xreplace({dummy: use for use, dummy in stand_ins.items()})
    )
    return explicit + sp.Add(*(partial(formula, use) * _of_application(use, slot) for use in uses))


def steps_in(formula: sp.Expr, slot: Slot) -> bool:
    """Whether a formula holds a comparison of this variable, as a factor or in an argument."""
    return any(slot in slots_in(step) for step in parts_in(formula, Indicator))


def check_variable(slot: Slot) -> None:
    if slot.nature == "discrete":
        raise EifkitError(
            f"{slot.title} is discrete, so there is no derivative in it. Subtract two arms with .at."
        )
    if slot.nature == "block":
        raise EifkitError(f"The block {slot.title} has several columns. Give the dose a Variable of its own.")


def at_one_dose(slot: Slot) -> EifkitError:
    return EifkitError(
        f"A derivative at one value of {slot.title} has no influence function. Average it over the doses that "
        f"occur, as in E(mu.diff({slot.title})), with a smooth weight if some matter more."
    )


def _of_application(use: Apply, slot: Slot) -> sp.Expr:
    slopes = {own: value.diff(slot) for own, value in use.binding.items() if slot in slots_in(value)}
    # The derivative of an estimate is the estimate of the derivative.
    return sp.Add(
        *(
            slope * type(use)(Rate(use.definition, own), *use.args[1:])
            for own, slope in slopes.items()
            if slope != 0
        )
    )
