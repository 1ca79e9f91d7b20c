"""Whether the events and the follow-up in each arm can bear what is asked of a time to an event."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from eifkit.derive.core.follow_up import Prospect
from eifkit.estimate.checks.arms import FEW_EVENTS
from eifkit.estimate.data.table import Table, arm_name
from eifkit.estimate.data.uses import Pins
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.nuisances.hazard_models import end_of_follow_up, rows_followed
from eifkit.estimate.scores.combination import Score

#: With fewer rows than this still at risk in an arm, the standard error at a horizon tends to be too small.
FEW_AT_RISK = 10


@dataclass
class FollowedArm:
    """An arm of a fit, with the horizons at which one kind of event is estimated in it."""

    node: Prospect
    levels: Pins
    table: Table
    horizons: set[float] = field(default_factory=set)

    @property
    def name(self) -> str:
        return f"The arm {arm_name(self.levels)}" if self.levels else "The sample"

    @property
    def times(self) -> np.ndarray:
        return self._column(self.node.time.columns[0])

    @property
    def codes(self) -> np.ndarray:
        return self._column(self.node.event.columns[0])

    def _column(self, name: str) -> np.ndarray:
        return self.table.values[name][rows_followed(self.node, self.levels, self.table)]


def followed_arms(fit: Fit) -> list[FollowedArm]:
    """A horizon that is solved for counts at its estimate."""
    solved: dict[Hashable, list[float]] = {}
    for key, estimate in fit.estimates.parts.items():
        if not isinstance(key, Score):
            for part in fit.plan.families[key[0]].combination.parts.values():  # type: ignore[index]
                solved.setdefault(part, []).append(float(np.mean(estimate.value)))
    arms: dict[Hashable, FollowedArm] = {}
    for score in fit.plan.scores:
        table = score.binding.table
        for step in score.component.inner_steps:
            if isinstance(node := step.node, Prospect):
                held = step.adjoint.constants(node.given)
                levels = {slot: level for slot, level in held.items() if slot.nature == "discrete"}
                key = node.over, node.payoff.cause, table.arm_key(levels)
                horizon = node.payoff.horizon
                arm = arms.setdefault(key, FollowedArm(node, levels, table))
                arm.horizons.update([float(horizon)] if horizon.is_number else solved.get(score, ()))
    return [arm for arm in arms.values() if arm.horizons]


def thin_follow_up(fit: Fit) -> Iterator[Finding]:
    if not any(task.payoffs for task in fit.plan.tasks):
        return
    for arm in followed_arms(fit):
        yield from _codes(arm)
        yield from _events(arm)
        yield from _risk_set(arm)


def _codes(arm: FollowedArm) -> Iterator[Finding]:
    event = arm.node.event
    codes = np.unique(arm.table.observed(event.columns[0]))
    if codes.tolist() == [1, 2] and event.levels is None:
        yield caution(
            f"{event.title} holds 1 and 2 but never 0, so both count as events and no row as censored. If 1 marks "
            f"censoring, subtract 1. If both are causes, declare Variable({event.title!r}, levels=(0, 1, 2))."
        )
    elif arm.node.payoff.cause is None and len(causes := codes[codes != 0]) > 1:
        yield note(f"Each of {event.title} = {', '.join(f'{c:g}' for c in causes)} counts as the event.")


def _events(arm: FollowedArm) -> Iterator[Finding]:
    cause, horizons = arm.node.payoff.cause, np.array(sorted(arm.horizons))
    is_event = arm.codes != 0 if cause is None else arm.codes == int(cause)
    counts = np.searchsorted(np.sort(arm.times[is_event]), horizons, "right")
    what = "events" if cause is None else f"events of the cause {cause}"
    if counts[-1] < FEW_EVENTS:
        yield caution(
            f"{arm.name} has {f'only {counts[-1]} of the' if counts[-1] else 'no'} {what} by "
            f"{arm.node.time.title} = {horizons[-1]:g}. With fewer than {FEW_EVENTS}, its risk is poorly estimated, "
            "and the interval may be far too narrow. Choose a later horizon, or report the counts."
        )
    elif len(early := horizons[(counts < FEW_EVENTS) & (horizons > 0)]):
        yield note(
            f"{arm.name} has fewer than {FEW_EVENTS} {what} up to {arm.node.time.title} = {early[-1]:g}, so "
            "intervals and bands are too narrow until then."
        )


def _risk_set(arm: FollowedArm) -> Iterator[Finding]:
    horizon, times = max(arm.horizons), arm.times
    at = f"{arm.node.time.title} = {horizon:g}"
    if horizon > end_of_follow_up(arm.node, arm.levels, arm.table):
        yield caution(
            f"{arm.name} is not followed as far as {at}, so that estimate is the model's extrapolation."
        )
    elif (left := np.count_nonzero(times >= horizon)) < FEW_AT_RISK and (
        arm.codes[times < horizon] == 0
    ).any():
        yield caution(
            f"{arm.name} has {left} of its rows still at risk at {at}. With fewer than {FEW_AT_RISK}, they stand for "
            "all who were censored, and the interval may be too narrow. Choose an earlier horizon."
        )
