"""The functions of the hazards in print. A star marks a time or a cause as it would be without censoring."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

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
    hazard_name,
)
from eifkit.derive.core.nodes import Apply, Definition, Slot, unknown_node
from eifkit.derive.printing.signs import Signs

_LETTERS = {EventHazard: "h", CensoringHazard: "c", EventFree: "Q", Uncensored: "G", Outlook: "V"}
_PAYOFF_LETTERS = {"survival": "S", "incidence": "F", "time": "m"}
_STARRED = r"{} \text{{ had no one been censored, which }} {} = 0 \text{{ marks}}"


def letter_of(node: FollowUp) -> str:
    if isinstance(node, Prospect):
        return _PAYOFF_LETTERS[node.payoff.kind]
    # The others are written out, and their names never shown.
    return _LETTERS.get(type(node), "M")


def horizon_of(node: Definition) -> float:
    """A key that numbers the points of a curve in order."""
    payoff = node.payoff if isinstance(node, FollowUp) else None
    return float(payoff.horizon) if payoff and payoff.horizon.is_number else 0.0


def is_written_out(expr: sp.Basic) -> bool:
    """Whether a node, or its application, is a sum that prints in full and has no place in a legend."""
    return isinstance(expr.definition if isinstance(expr, Apply) else expr, Martingale | Followed)


@dataclass(frozen=True)
class HazardSums:
    """Prints with a notation's `text` of a formula, its `name` of a node and its `ordered` slots."""

    text: Callable[[sp.Expr], str]
    name: Callable[[Definition], str]
    ordered: Callable[[Iterable[Slot]], Sequence[Slot]]
    signs: Signs

    def call(self, name: str, application: Apply) -> str:
        node, binding = application.definition, application.binding
        assert isinstance(node, FollowUp)
        given = [self.text(binding[slot]) for slot in self.ordered(node.given)]
        if isinstance(node, Martingale):
            return self._martingale(node, given)
        if isinstance(node, Followed):
            event = self.signs.words(f"followed to {self.text(node.payoff.horizon)} or an event")
            return f"1({event}) / P({self._conditional([event], self._settings(application))})"
        own = [self.text(value) for value in application.args[1 : 1 + node.leading]]
        return self._called(name, own, given)

    def head(self, node: FollowUp) -> str:
        """The left side of a node's row in a legend."""
        return self._called(self.name(node), list(self._dummies(node))[: node.leading], self._given(node))

    def meaning(self, node: FollowUp) -> str:
        (t, d), given = self._dummies(node), self._given(node)
        time, event, at_least = self.text(node.time), self.text(node.event), self.signs.at_least
        match node:
            case Prospect():
                return self._mean_payoff(node, given)
            case Outlook():
                return self._mean_payoff(node, [f"{self._star(node.time)} > {t}", *given])
            case EventHazard():
                exits = [f"{time} = {t}", f"{event} = {d}"]
                return f"P({self._conditional(exits, [f'{time} {at_least} {t}', *given])})"
            case CensoringHazard():
                spared = self.signs.pick(f"no event by {t}", rf"\text{{no event by }} {t}")
                exits = [f"{time} = {t}", f"{event} = 0"]
                return f"P({self._conditional(exits, [f'{time} {at_least} {t}', spared, *given])})"
            case EventFree():
                return f"P({self._conditional([f'{self._star(node.time)} {at_least} {t}'], given)})"
            case Uncensored():
                words = self.signs.pick(f"not censored before {t}", rf"\text{{not censored before }} {t}")
                return f"P({self._conditional([words], given)})"
            case Martingale() | Followed():
                return self.call("", node())
            case _:
                raise unknown_node(node, "the notation")

    def stars(self, nodes: Iterable[Definition]) -> list[tuple[str, str]]:
        """The rows of a legend for the starred times."""
        rows = {}
        for node in nodes:
            if isinstance(node, Prospect | Outlook | EventFree):
                words = self.signs.pick("{} had no one been censored, which {} = 0 marks", _STARRED)
                rows[self._star(node.time)] = words.format(self.text(node.time), self.text(node.event))
        return list(rows.items())

    def _martingale(self, node: Martingale, given: list[str]) -> str:
        (t, d), payoff = self._dummies(node), node.payoff
        time, event, one = self.text(node.time), self.text(node.event), self.signs.one

        outlook, hazard, uncensored = (
            self._called(self.name(related), [t, d][: related.leading], given)
            for related in (node.related(kind).definition for kind in (Outlook, EventHazard, Uncensored))
        )
        seen = f"{one}({time} = {t}, {event} = {d})"
        expected = f"{one}({time} {self.signs.at_least} {t}){self.signs.times}{hazard}"
        if payoff.kind == "survival":
            gain, residual = outlook, f"{expected} - {seen}"
        else:
            scored = t if payoff.kind == "time" else "1"
            if payoff.cause is not None:
                scored = f"{one}({d} = {self.text(payoff.cause)})"
            gain, residual = self.signs.bracket(f"{scored} - {outlook}"), f"{seen} - {expected}"
        limits = f"{t} {self.signs.at_most} {self.text(payoff.horizon)}, {d} > 0"
        if self.signs.latex:
            return rf"\sum_{{{limits}}} \frac{{{gain}}}{{{uncensored}}}\,{self.signs.bracket(residual)}"
        return f"Σ_{{{limits}}} {gain} / {uncensored} · {self.signs.bracket(residual)}"

    def _mean_payoff(self, node: FollowUp, given: list[str]) -> str:
        time, horizon = self._star(node.time), self.text(node.payoff.horizon)
        if node.payoff.kind == "time":
            least = self.signs.command("min")
            return f"E[{self._conditional([f'{least}({time}, {horizon})'], given)}]"
        if node.payoff.kind == "survival":
            return f"P({self._conditional([f'{time} > {horizon}'], given)})"
        events = [f"{time} {self.signs.at_most} {horizon}"]
        if node.payoff.cause is not None:
            events.append(f"{self._star(node.event)} = {self.text(node.payoff.cause)}")
        return f"P({self._conditional(events, given)})"

    def _settings(self, application: Apply) -> list[str]:
        values = [(slot, application.binding[slot]) for slot in self.ordered(application.definition.given)]
        return [self.text(s) if s == v else f"{self.text(s)} = {self.text(v)}" for s, v in values]

    def _called(self, name: str, own: list[str], given: list[str]) -> str:
        if own:
            return f"{name}({self._conditional(own, given)})"
        return f"{name}({', '.join(given)})" if given else name

    def _conditional(self, events: list[str], given: list[str]) -> str:
        return ", ".join(events) + self.signs.given(", ".join(given))

    def _given(self, node: FollowUp) -> list[str]:
        return [self.text(slot) for slot in self.ordered(node.given)]

    def _dummies(self, node: FollowUp) -> tuple[str, str]:
        """Letters for a time and a cause that are no variable's name."""
        taken = {slot.title for slot in node.over + node.given}
        time, cause = (next((c for c in letters if c not in taken), letters) for letters in ("tsuv", "djki"))
        return time, cause

    def _star(self, slot: Slot) -> str:
        return self.signs.pick(f"{self.text(slot)}*", f"{{{self.text(slot)}}}^*")


def hazard_title(node: FollowUp) -> str:
    """Such as "event hazard of T"."""
    return f"{hazard_name(node)} of {node.time.title}"
