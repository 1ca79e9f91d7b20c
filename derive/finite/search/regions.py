"""The regions that laws must reach before a formula can be called checked.

A formula of arithmetic alone that is right on one generic law is right on all. A threshold or a kink cuts
the laws into regions with a formula each, and an exponential is flat, to any number of digits, outside one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

import sympy as sp

from eifkit.derive.core.kinks import base_of, bases_in, kinks_of, turning_factors
from eifkit.derive.core.nodes import (
    AtMost,
    Equals,
    Indicator,
    Label,
    Slot,
    applications,
    parts_in,
    slots_in,
    unknown_node,
)
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.ranges import bounds, distance_from_zero, may_change_sign, span, takes_few_values
from eifkit.derive.core.vocabulary.functions import Kink, Largest, expit
from eifkit.derive.core.walks import bodies, settings
from eifkit.derive.finite.intervals import sign

#: How far from zero the argument of an exponential may be, for it to be neither negligible nor overwhelming.
REACH = 12


class Side(Enum):
    BELOW = "negative"
    TIE = "zero"
    ABOVE = "positive"
    NEAR = "near zero"


_SIGNS = {Side.BELOW: -1, Side.TIE: 0, Side.ABOVE: 1}


class Region(NamedTuple):
    """The laws and rows at which `argument` is on one side of zero."""

    argument: sp.Expr
    side: Side

    @property
    def opposite(self) -> Region:
        return Region(self.argument, {Side.BELOW: Side.ABOVE, Side.ABOVE: Side.BELOW}[self.side])

    @property
    def elsewhere(self) -> Region:
        """The same region, for another row of the law."""
        copies = {slot: slot.primed(slot.primes + 1) for slot in slots_in(self.argument)}
        return Region(self.argument.xreplace(copies), self.side)

    def holds(self, value: Any) -> bool:
        if self.side is Side.NEAR:
            return sign(abs(value) - _reach(self.argument)) < 0
        return sign(value) == _SIGNS[self.side]

    def is_possible(self, positive: frozenset[sp.Expr] = frozenset()) -> bool:
        """False if the formula's text rules it out, given that some parts are `positive`."""
        interval = bounds(self.argument, positive)
        if self.side is Side.BELOW:
            return bool(interval.a < 0)
        if self.side is Side.ABOVE:
            return bool(interval.b > 0)
        slack = _reach(self.argument) if self.side is Side.NEAR else 0
        return bool(abs(interval).a <= slack)


@lru_cache(maxsize=4096)
def _reach(argument: sp.Expr) -> int:
    return REACH + int(min(distance_from_zero(argument), 1e300))


class Need(Enum):
    #: No verdict without it.
    REQUIRED = 1
    #: Worth a search, but it may hold no law at all.
    OPTIONAL = 2
    #: Every generic law has rows in it.
    GIVEN = 3


@lru_cache(maxsize=4096)
def anchored(argument: sp.Expr) -> tuple[sp.Expr, sp.Expr, int]:
    """An argument as a multiple of (core - threshold): the core, the threshold, and the multiple's sign."""
    offset, rest = argument.as_coeff_Add()
    scale, core = rest.primitive()
    if core.could_extract_minus_sign():
        scale, core = -scale, -core
    return core, -offset / scale, 1 if scale > 0 else -1


class Regions:
    """Finds the regions of each part of some formulas about an estimand."""

    def __init__(self, estimand: sp.Expr, others: Sequence[sp.Expr]) -> None:
        self._settings = settings(estimand, *others)
        #: What the estimand takes a root or a logarithm of, and so has no value unless it is positive.
        self.positive = frozenset(base for body in bodies(estimand) for base in bases_in(body))
        #: The arguments that choose one of many options. Those have too many combinations to search them all.
        self.leads: set[sp.Expr] = set()
        self._known: dict[sp.Expr, dict[Region, Need]] = {}

    def of(self, part: sp.Expr) -> dict[Region, Need]:
        """The regions of a part's outermost function."""
        if part not in self._known:
            self._known[part] = {
                region: need
                for region, need in self._of(part)
                if _is_of_the_data(region.argument) and region.is_possible()
            }
        return self._known[part]

    def _of(self, part: sp.Expr) -> Iterator[tuple[Region, Need]]:
        if isinstance(part, Kink):
            yield from (region for side in part.sides for region in self._of(side))
        elif isinstance(part, Largest) and len(part.options) > 2:
            self.leads.add(part.lead)
            yield Region(part.lead, Side.ABOVE), self._need(part.lead)
        elif isinstance(part, Largest):
            gap = part.options[0] - part.options[1]
            yield from _both_sides(gap, self._need(gap))
        elif isinstance(part, Indicator) and not parts_in(part, Unknown):
            yield from self._of_comparison(part)
        if (base := base_of(part)) is not None:
            yield from self._of_base(base)
        if (exponent := _exponent(part)) is not None and abs(bounds(exponent)).b > REACH:
            yield Region(exponent, Side.NEAR), self._need(exponent)

    def _of_comparison(self, comparison: Indicator) -> Iterator[tuple[Region, Need]]:
        left, right = comparison.args
        match comparison:
            case Equals() if isinstance(left, Slot) and (left.nature == "discrete" or left in self._settings):
                return
            case Equals():
                sides = [Side.TIE]
            case AtMost():
                sides = [Side.BELOW, Side.ABOVE, Side.TIE]
            case _:
                raise unknown_node(comparison, "the regions of a formula")
        if parts_in(comparison, Label):
            # Every support holds the texts that its variable is compared with.
            return
        gap = left - right
        need = Need.GIVEN if self._is_on_every_grid(gap) else self._need(gap)
        for side in sides:
            is_edge = side is Side.TIE and len(sides) > 1 and may_change_sign(gap)
            yield Region(gap, side), Need.OPTIONAL if is_edge and need is Need.REQUIRED else need

    def _of_base(self, base: sp.Expr) -> Iterator[tuple[Region, Need]]:
        is_tame = bounds(base).a > 0 and span(base) <= 3
        if is_tame:
            return
        for factor in [*turning_factors(base), *_hidden_factors(base)]:
            yield from _both_sides(factor, Need.OPTIONAL)
        for kink in kinks_of(base):
            yield from _both_sides(kink, self._need(kink))
        if base not in self.positive and not kinks_of(base):
            # A claim has no value there, and the estimand may have one.
            yield Region(base, Side.BELOW), Need.OPTIONAL

    def _need(self, argument: sp.Expr) -> Need:
        """A function of treatments alone may be evaluated only at the levels that they are set to."""
        slots = slots_in(argument)
        if slots and not applications(argument) and all(s.levels or self._is_held(s) for s in slots):
            return Need.OPTIONAL
        return Need.REQUIRED

    def _is_held(self, slot: Slot) -> bool:
        return slot.variable in self._settings and not self._roams(slot)

    def _roams(self, slot: Slot) -> bool:
        """Whether a rule sets it to values that may lie anywhere."""
        rules = self._settings.get(slot.variable, ())
        return any(slots_in(rule) and abs(bounds(rule)).b > 1e300 for rule in rules)

    def _is_on_every_grid(self, gap: sp.Expr) -> bool:
        core = anchored(gap)[0]
        return isinstance(core, Slot) and not self._roams(core)


def _is_of_the_data(argument: sp.Expr) -> bool:
    """Every law has all the declared levels, and the symbol of a divided difference is no variable."""
    return not takes_few_values(argument) and parts_in(argument, sp.Symbol) == slots_in(argument)


def _exponent(part: sp.Expr) -> sp.Expr | None:
    if isinstance(part, sp.exp | sp.tanh | expit):
        return part.args[0]
    if part.is_Pow and not part.exp.is_number:
        return part.exp * sp.log(part.base)
    return None


def _both_sides(argument: sp.Expr, need: Need) -> Iterator[tuple[Region, Need]]:
    yield Region(argument, Side.BELOW), need
    yield Region(argument, Side.ABOVE), need


def _hidden_factors(base: sp.Expr) -> Iterator[sp.Expr]:
    """A base may be a square in disguise: a product of two equal means, or a mean of one square."""
    factors = [factor for factor in sp.Mul.make_args(base) if may_change_sign(factor)]
    if len(factors) > 1:
        yield from factors
    for integrand in bodies(base)[1:]:
        yield from turning_factors(integrand)
