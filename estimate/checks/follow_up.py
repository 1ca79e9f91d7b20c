"""Whether the events and the follow-up in each arm can bear what is asked of a time to an event."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eifkit.estimate.checks.arms import FEW_EVENTS
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.followed_arms import FollowedArm, followed_arms

#: With fewer rows than this still at risk in an arm, the standard error at a horizon tends to be too small.
FEW_AT_RISK = 10


def thin_follow_up(fit: Fit) -> Iterator[Finding]:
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
            f"{arm.name} has {counts[-1] or 'no'} {what} by "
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
    left, is_censored_before = np.count_nonzero(times >= horizon), (arm.codes[times < horizon] == 0).any()
    if horizon > arm.end:
        yield caution(
            f"{arm.name} is followed only to {arm.end:g}, in whole or in some cell, so the estimate at {at} is an "
            "extrapolation. Ask about an earlier time or a smaller share."
        )
    elif left < FEW_AT_RISK and is_censored_before:
        yield caution(
            f"{arm.name} has {left} of its rows still at risk at {at}. With fewer than {FEW_AT_RISK}, they stand for "
            "all who were censored, and the interval may be too narrow. Choose an earlier horizon."
        )
