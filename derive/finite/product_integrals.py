"""Functions of the hazards on a finite law, each by the sum or product that defines it.

The masses may be fractions, dual numbers, or the arrays of a smooth law.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.follow_up import (
    CensoringHazard,
    EventFree,
    EventHazard,
    Followed,
    FollowUp,
    Martingale,
    Outlook,
    Prospect,
    Uncensored,
)
from eifkit.derive.core.nodes import Definition, unknown_node
from eifkit.derive.finite.arithmetic import Dual, power
from eifkit.derive.finite.intervals import Interval, Undefined
from eifkit.derive.finite.margins import Cell, SlotValues

#: The masses of (time, event) at a row, in the law that one of the two hazards is taken from.
MassesOf = Callable[[Definition, SlotValues], Mapping[Cell, Any]]


def follow_up_value(
    node: FollowUp, row: SlotValues, masses_of: MassesOf, evaluate: Callable[..., Any]
) -> Any:
    """A node at these values of its slots. `evaluate` gives a formula's value at a row."""
    course = _Course(node, row, masses_of, evaluate)
    match node:
        case Prospect():
            course.check_horizon()
            return course.outlook(None)
        case Outlook():
            return course.outlook(course.own_time)
        case EventHazard():
            return course.events.get(course.own_time, {}).get(row[node.event], course.zero)
        case CensoringHazard():
            return course.censoring().get(course.own_time, course.zero)
        case EventFree():
            earlier = (hazards for time, hazards in course.events.items() if time < course.own_time)
            return prod((_less(1, hazards.values()) for hazards in earlier), start=course.one)
        case Uncensored():
            return course.uncensored(course.own_time)
        case Martingale():
            return course.martingale()
        case Followed():
            horizon = evaluate(node.payoff.horizon, row)
            if row[node.event] == 0 and course.own_time < horizon:
                return course.zero
            return _reciprocal(course.uncensored(min(course.own_time, horizon)))
        case _:
            raise unknown_node(node, "the evaluation on a finite law")


class _Course:
    """The hazards at one value of the given variables."""

    def __init__(
        self, node: FollowUp, row: SlotValues, masses_of: MassesOf, evaluate: Callable[..., Any]
    ) -> None:
        self._node, self._row, self._masses_of, self._evaluate = node, row, masses_of, evaluate
        #: In the law's own kind of number.
        self.zero, self.one = self._at(sp.S.Zero), self._at(sp.S.One)
        self._exits = _by_time(node, masses_of(node.event_hazard, row))
        #: For each time in order, the hazard of each cause.
        self.events: dict[Fraction, dict[Any, Any]] = {}
        for time, at_risk in _at_risk(self._exits).items():
            exits = self._exits[time].items()
            self.events[time] = {code: mass * _reciprocal(at_risk) for code, mass in exits if code != 0}

    @property
    def own_time(self) -> Fraction:
        return self._evaluate(self._node.time, self._row)

    def check_horizon(self) -> None:
        horizon, last = self._node.payoff.horizon, max(self._exits)
        if horizon.is_Rational and last < self._at(horizon) and 0 in self._exits[last]:
            where = "".join(f", {slot.title} = {self._row[slot]}" for slot in self._node.given)
            raise Undefined(
                f"The horizon {horizon} is past the end of follow-up, which is {self._node.time.title} = {last}"
                f"{where}. No one is seen after that: choose an earlier horizon."
            )

    def censoring(self) -> dict[Fraction, Any]:
        exits = _by_time(self._node, self._masses_of(self._node.censoring_hazard, self._row))
        hazards = {}
        for time, at_risk in _at_risk(exits).items():
            if 0 in exits[time]:
                spared = _less(at_risk, (mass for code, mass in exits[time].items() if code != 0))
                hazards[time] = exits[time][0] * _reciprocal(spared)
        return hazards

    def uncensored(self, until: Fraction) -> Any:
        return prod(
            (_less(1, [hazard]) for time, hazard in self.censoring().items() if time < until),
            start=self.one,
        )

    def outlook(self, after: Fraction | None) -> Any:
        total, free = self._at(self._node.payoff.otherwise), self.one
        for time, hazards in self.events.items():
            if after is None or time > after:
                total += free * sum(hazard * self._excess(time, code) for code, hazard in hazards.items())
                free *= _less(1, hazards.values())
        return total

    def martingale(self) -> Any:
        own_time, own_code = self.own_time, self._evaluate(self._node.event, self._row)
        residuals = {
            (time, code): -1 * hazard
            for time, hazards in self.events.items()
            for code, hazard in hazards.items()
            if time <= own_time
        }
        if own_code != 0:
            residuals[own_time, own_code] = residuals.get((own_time, own_code), 0) + 1
        total, otherwise = self.zero, self._at(self._node.payoff.otherwise)
        for (time, code), residual in residuals.items():
            gain = _less(otherwise + self._excess(time, code), [self.outlook(time)])
            if np.any(gain != 0):
                total += gain * residual * _reciprocal(self.uncensored(time))
        return total

    def _excess(self, time: Fraction, code: Any) -> Any:
        node = self._node
        return self._evaluate(node.payoff.excess(node.time, node.event), {node.time: time, node.event: code})

    def _at(self, number: sp.Expr) -> Any:
        return self._evaluate(number, {})


def _reciprocal(mass: Any) -> Any:
    return power(mass, -1) if isinstance(mass, Fraction | Dual | Interval) else 1 / mass


def _less(total: Any, parts: Iterable[Any]) -> Any:
    """Dual numbers add and multiply, but do not subtract."""
    return total + -1 * sum(parts)


def _by_time(node: FollowUp, masses: Mapping[Cell, Any]) -> dict[Any, dict[Any, Any]]:
    exits: dict[Any, dict[Any, Any]] = {}
    for (time, code), mass in masses.items():
        if not isinstance(time, Real) or not isinstance(code, Real):
            raise Undefined(
                f"{node.time.title} and {node.event.title} must be numbers in every cell: the time, and 0 for "
                "censoring or else the cause."
            )
        exits.setdefault(time, {})[code] = mass
    return dict(sorted(exits.items()))


def _at_risk(exits: Mapping[Any, Mapping[Any, Any]]) -> dict[Any, Any]:
    totals, later = {}, 0
    for time in reversed(list(exits)):
        totals[time] = later = later + sum(exits[time].values())
    return dict(reversed(totals.items()))
