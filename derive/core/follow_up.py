"""The nodes of a time to an event, when follow-up may end first.

The data are a time T and a code D, which is 0 where follow-up ended and otherwise the event's cause. At tied
times, events come before censoring. Two hazards given W decide the law of (T, D): the event's, h, and that of
censoring. S and G are their product integrals. Every estimand is the mean of a payoff under h alone:

    theta = sum over t and d of S(t-) h(t, d) payoff(t, d), plus S(infinity) times the payoff of no event.

One rule, Duhamel's, gives the change in any such mean. With V(t) the mean payoff of those who outlive t,

    theta^ - theta = sum over t and d of S(t-) {payoff(t, d) - V^(t)} {h^(t, d) - h(t, d)}.

A share S(t-) G(t-) of the rows is at risk at t, so a row moves h by its residual over that. S(t-) cancels, which
leaves the `Martingale`. The remainder is the same identity again.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import sympy as sp

from eifkit.derive.core.nodes import (
    AtMost,
    Definition,
    Equals,
    Slot,
    by_name,
    content_digest,
    parts_in,
)
from eifkit.errors import EifkitError


@dataclass(frozen=True)
class Payoff:
    """What a person scores: "survival" to `horizon`, "incidence" of a `cause` by then, or the "time" until then."""

    kind: str
    horizon: sp.Expr
    #: None for every cause.
    cause: sp.Expr | None = None

    def of_event(self, time: sp.Expr, code: sp.Expr) -> sp.Expr:
        """The score of an event at or before the horizon."""
        if self.kind == "incidence":
            return sp.S.One if self.cause is None else Equals(code, self.cause)
        return time if self.kind == "time" else sp.S.Zero

    @property
    def otherwise(self) -> sp.Expr:
        """The score of one who has no event by the horizon."""
        return {"survival": sp.S.One, "incidence": sp.S.Zero, "time": self.horizon}[self.kind]

    def excess(self, time: sp.Expr, code: sp.Expr) -> sp.Expr:
        """What an event adds to that."""
        return AtMost(time, self.horizon) * (self.of_event(time, code) - self.otherwise)


class FollowUp(Definition):
    """A function of the two hazards of (`time`, `event`) given some variables."""

    time: Slot
    event: Slot
    payoff: Any
    #: How many of the time and the event, in that order, are slots before the given variables.
    leading = 0

    def __new__(cls, time: Slot, event: Slot, given: Iterable[Slot], payoff: Payoff | None = None) -> Self:
        self = super().__new__(cls)
        self.time, self.event, self.payoff = time, event, payoff
        self.over, self.given = (time, event), by_name(given)
        self.slots = self.over[: cls.leading] + self.given
        self.shown, self.response, self.needs_an_integral = self.given, sp.Tuple(time, event), False
        scored = () if payoff is None else (payoff.kind, payoff.horizon, payoff.cause)
        self.digest = content_digest(cls.__name__, self.over, self.given, scored)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.time, self.event, self.given, self.payoff

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        censored = Equals(self.event, 0)
        return (censored,) if self.payoff is None else (self.value_of_event, censored)

    def with_formulas(self, *formulas: sp.Expr) -> sp.Expr:
        """Only the horizon can change, as when it is an unknown that is solved for."""
        if self.payoff is None:
            return self()
        for step in parts_in(formulas[0], AtMost):
            moved = type(self)(self.time, self.event, self.given, replace(self.payoff, horizon=step.args[1]))
            if moved.value_of_event == formulas[0]:
                return moved()
        raise EifkitError(
            f"{self.time.title} is censored, so it cannot be replaced by a function of itself. For its quantiles, "
            "use ek.catalog.median_survival."
        )

    @property
    def value_of_event(self) -> sp.Expr:
        """The payoff of an event at the row's own time, and of its own cause."""
        return self.payoff.otherwise + self.payoff.excess(self.time, self.event)

    @property
    def event_hazard(self) -> EventHazard:
        return EventHazard(self.time, self.event, self.given)

    @property
    def censoring_hazard(self) -> CensoringHazard:
        return CensoringHazard(self.time, self.event, self.given)

    @property
    def hazards(self) -> list[FollowUp]:
        """The models that it is computed from."""
        return [self.event_hazard]

    def related(self, kind: type[FollowUp]) -> sp.Expr:
        """Another function of the same hazards and payoff, at its own slots."""
        payoff = self.payoff if issubclass(kind, Prospect | Outlook | Martingale | Followed) else None
        return kind(self.time, self.event, self.given, payoff)()


class EventHazard(FollowUp):
    """h(t, d | w) = P(T = t, D = d | T >= t, w), and 0 at d = 0."""

    leading = 2


class CensoringHazard(FollowUp):
    """The chance that follow-up ends at t, for one who is at risk then and has no event."""

    leading = 1

    @property
    def hazards(self) -> list[FollowUp]:
        return [self]


class EventFree(FollowUp):
    """S(t- | w), the product of one less the event hazard over the times before t."""

    leading = 1


class Uncensored(FollowUp):
    """G(t- | w), the product of one less the censoring hazard over the times before t."""

    leading = 1

    @property
    def hazards(self) -> list[FollowUp]:
        return [self.censoring_hazard]


class Outlook(FollowUp):
    """V(t, w), the mean payoff of those who have no event up to and including t."""

    leading = 1


class Prospect(FollowUp):
    """theta(w), the mean payoff had no one been censored."""

    @property
    def integrand(self) -> sp.Expr:
        """The function of a row that has this conditional mean if either hazard is right."""
        return self() + self.related(Martingale)

    @property
    def reweighted(self) -> sp.Expr:
        """One that has this conditional mean, and needs the censoring hazard alone."""
        excess = self.payoff.excess(self.time, self.event) * (1 - Equals(self.event, 0))
        return self.payoff.otherwise + excess * self.related(Followed)


class Martingale(FollowUp):
    """The sum over t and d of {payoff(t, d) - V(t)} {1(T = t, D = d) - 1(T >= t) h(t, d)} / G(t-)."""

    leading = 2

    @property
    def formulas(self) -> tuple[sp.Expr, ...]:
        return (*super().formulas, *map(self.related, (Outlook, EventHazard, Uncensored)))

    @property
    def hazards(self) -> list[FollowUp]:
        return [self.event_hazard, self.censoring_hazard]


class Followed(FollowUp):
    """The censoring weight: 1 / G(min(T, horizon)-), or 0 in a row that is censored before the horizon."""

    leading = 2

    @property
    def hazards(self) -> list[FollowUp]:
        return [self.censoring_hazard]


def hazard_name(node: FollowUp) -> str:
    """The words for a hazard, which are also its key among the models of a fit."""
    return "censoring hazard" if isinstance(node, CensoringHazard) else "event hazard"


@dataclass(frozen=True)
class OnCurve:
    """A `mean` is the point at some `time` of a `curve` of risks, which `rises` or else falls. A context may say so."""

    mean: sp.Expr
    curve: Hashable
    time: float
    rises: bool
    fitted_as = None
