"""Walks through the whole graph of definitions under an expression."""

from __future__ import annotations

from functools import lru_cache
from math import prod
from typing import Any

import sympy as sp

from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Density,
    Mean,
    Slot,
    applications,
    by_name,
    parts_in,
    slots_in,
    unknown_node,
)


def definitions(*expressions: sp.Expr) -> list[Definition]:
    """All the definitions under some expressions, each after those that it uses."""
    return list(dict.fromkeys(node for expression in expressions for node in _definitions_under(expression)))


@lru_cache(maxsize=16384)
def _definitions_under(expression: sp.Expr) -> tuple[Definition, ...]:
    used = dict.fromkeys(application.definition for application in applications(expression))
    return tuple(dict.fromkeys(node for top in used for node in (*definitions(*top.formulas), top)))


def bodies(*expressions: sp.Expr) -> list[sp.Expr]:
    """Some expressions and every integrand under them."""
    return [*expressions, *(formula for node in definitions(*expressions) for formula in node.formulas)]


def parts_under(kind: type, *expressions: sp.Expr) -> set[Any]:
    """The parts of one type in some expressions and in every integrand under them."""
    return set().union(*(parts_in(body, kind) for body in bodies(*expressions)))


@lru_cache(maxsize=4096)
def variables(*expressions: sp.Expr) -> tuple[Slot, ...]:
    """Every variable that some expressions mention, bound or free."""
    slots = {slot for expression in expressions for slot in slots_in(expression)}
    slots.update(slot for node in definitions(*expressions) for slot in node.over + node.slots)
    return by_name({slot.variable for slot in slots})


def settings(*expressions: sp.Expr) -> dict[Slot, list[sp.Expr]]:
    """For each variable that `.at` binds inside a mean or density, the values that it is given.

    A variable that is only differentiated in is a treatment too, with no values.
    """
    return {slot: list(values) for slot, values in _settings(expressions).items()}


@lru_cache(maxsize=4096)
def _settings(expressions: tuple[sp.Expr, ...]) -> dict[Slot, list[sp.Expr]]:
    found: dict[Slot, dict[sp.Expr, None]] = {}
    for body in bodies(*expressions):
        for application in applications(body):
            for slot in application.definition.varied:
                found.setdefault(slot.variable, {})
            for slot, value in application.binding.items():
                if not (isinstance(value, Slot) and value.variable == slot.variable):
                    found.setdefault(slot.variable, {})[value] = None
    return {slot: sorted(found[slot], key=sp.default_sort_key) for slot in by_name(found)}


def is_censored(time: Slot | None, *expressions: sp.Expr) -> bool:
    """Whether some formulas take a variable for a time that may be censored."""
    return any(isinstance(node, FollowUp) and node.time == time for node in definitions(*expressions))


def is_regression(definition: Definition) -> bool:
    """Whether this is the mean of a function of the data alone."""
    return isinstance(definition, Mean) and not parts_in(definition.integrand, Apply)


def is_empirical(application: Apply) -> bool:
    """Whether this is an average or a frequency over the whole sample, or over one subgroup of it."""
    definition, binding = application.definition, application.binding
    if definition.varied or definition.tests or any(binding[slot].free_symbols for slot in definition.given):
        return False
    match definition:
        case Mean():
            if not (definition.given and application.free_symbols):
                return True
            return all(slot.nature == "discrete" for slot in definition.given) and pairs_draws(definition)
        case Density():
            return definition.over[0].nature == "discrete" or not application.free_symbols
        case FollowUp():
            return False
        case _:
            raise unknown_node(definition, "the choice of what needs a model")


@lru_cache(maxsize=4096)
def pairs_draws(node: Definition) -> bool:
    """Whether a mean, or one under it, sets a variable with many values against another draw of it."""
    means = (mean for mean in definitions(node()) if isinstance(mean, Mean))
    return any(
        slot.variable in mean.over and slot.nature != "discrete" for mean in means for slot in mean.free
    )


def modelled(*expressions: sp.Expr) -> set[Definition]:
    """The definitions under some expressions that need a model, since some use of them is not empirical."""
    uses = parts_under(Apply, *expressions)
    return {use.definition for use in uses if not is_empirical(use) and not use.definition.varied}


@lru_cache(maxsize=16384)
def partial(expression: sp.Expr, application: Apply) -> sp.Expr:
    """The derivative of a smooth function in one of the nodes that it uses directly."""
    if application not in parts_in(expression, Apply):
        return sp.S.Zero
    if expression == application:
        return sp.S.One
    # sympy's diff would derive a shared part again for each time that it is used.
    parts = expression.args
    slopes = [partial(part, application) for part in parts]
    if expression.is_Add:
        return sp.Add(*slopes)
    if expression.is_Pow:
        (base, power), (along_base, along_power) = parts, slopes
        rate = along_base * power / base
        if along_power != 0:
            rate += along_power * sp.log(base)
        return expression * rate
    moving = [(index, slope) for index, slope in enumerate(slopes) if slope != 0]
    if expression.is_Mul:
        return sp.Add(*(prod([*parts[:index], slope, *parts[index + 1 :]]) for index, slope in moving))
    return sp.Add(*(expression.fdiff(index + 1) * slope for index, slope in moving))
