"""Estimands as curves of risks over time, with the numbers at risk. It is plain data, and can be stored."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np

from eifkit.derive.core.context import overall_means
from eifkit.derive.core.follow_up import OnCurve, Prospect
from eifkit.derive.core.walks import definitions, variables
from eifkit.derive.language import Expression
from eifkit.estimate.data.table import arm_name
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.followed_arms import followed_arms
from eifkit.estimate.reports.answers import Answer, label_parts
from eifkit.estimate.scores.monotone import place_on_curve

#: The most times at which the numbers at risk are given.
MOST_TICKS = 7


@dataclass(frozen=True)
class TimeCurves:
    axis: str
    #: What the curves of the arms are of.
    quantity: str
    #: For each curve by its name, its rows among the estimands and their times, in order.
    lines: dict[str, tuple[list[int], list[float]]]
    #: The value at time zero of each curve that has a known one.
    starts: dict[str, float]
    ticks: list[float]
    #: For each arm, its rows at risk at each tick.
    at_risk: dict[str, list[int]]
    #: Whether events fall between the times, so that a step from one to the next is not the curve.
    is_coarse: bool = False


def time_curves_of(answer: Answer) -> TimeCurves | None:
    """None unless each estimand is about one time, which is a part of its label, and some curve has three."""
    points: dict[str, list[tuple[float, int]]] = {}
    starts: dict[str, float] = {}
    for row, (label, estimand) in enumerate(answer.estimands.items()):
        parts, time = list(label_parts(label)), _time_of(estimand)
        if time is None or not any(isinstance(part, Real) and part == time for part in parts):
            return None
        parts.reverse()
        parts.remove(time)
        name = ", ".join(map(str, reversed(parts))) or "estimate"
        points.setdefault(name, []).append((time, row))
        mean, context = next(overall_means(estimand.expr, estimand._context))
        if mean == estimand.expr and (place := place_on_curve(mean, context)):
            starts[name] = 0.0 if place.rises else 1.0
    if max(map(len, points.values())) < 3:
        return None
    lines = {
        name: ([row for _, row in sorted(own)], [t for t, _ in sorted(own)]) for name, own in points.items()
    }
    times = sorted({time for _, own in lines.values() for time in own})
    quantities = {"survival" if start else "cumulative incidence" for start in starts.values()}
    quantity = quantities.pop() if len(quantities) == 1 else "estimate"
    arms = followed_arms(answer.first)
    ticks = _round_ticks(times[-1]) if arms else times[:: -(-len(times) // MOST_TICKS)]
    axis = arms[0].node.time.title if arms else "period"
    events = {time for arm in arms for time in arm.times[arm.codes != 0].tolist() if time < times[-1]}
    at_risk = dict(_at_risk(answer, ticks))
    return TimeCurves(axis, quantity, lines, starts, ticks, at_risk, not events <= set(times))


def _time_of(estimand: Expression) -> float | None:
    payoffs = {node.payoff for node in definitions(estimand.expr) if isinstance(node, Prospect)}
    if any(payoff.kind == "time" or not payoff.horizon.is_number for payoff in payoffs):
        return None
    times = {float(payoff.horizon) for payoff in payoffs}
    times |= {source.time for source in estimand._context.sources if isinstance(source, OnCurve)}
    return times.pop() if len(times) == 1 else None


def _round_ticks(end: float) -> list[float]:
    steps = np.outer(10.0 ** (np.floor(np.log10(end)) + np.arange(-1, 2)), [1, 2, 5]).ravel()
    step = steps[end / steps < MOST_TICKS][0]
    return np.round(np.arange(0, end * (1 + 1e-9), step), 12).tolist()


def _at_risk(answer: Answer, ticks: list[float]) -> Iterator[tuple[str, list[int]]]:
    """Imputed frames and repeats are counted by the first of them."""
    if answer.part_kind == "subgroup":
        for key, part in answer.parts.items():
            yield from ((f"{key}, {name}", counts) for name, counts in _at_risk(part, ticks))
        return
    for arm in followed_arms(answer.first):
        yield arm_name(arm.levels) or "all", [int(np.count_nonzero(arm.times >= tick)) for tick in ticks]
    if len(seen := _seen_by_period(answer.first)) and set(ticks) <= set(seen):
        yield "all", [seen[tick] for tick in ticks]


def _seen_by_period(fit: Fit) -> dict[Hashable, int]:
    """The rows in which the last variable of a period's mean, its event, is defined."""
    counts: dict[Hashable, int] = {}
    for score in fit.plan.scores:
        if score.place and not any(task.payoffs for task in score.binding.tasks):
            event = max(variables(score.mean), key=score.component.order.index)
            counts[score.place.time] = len(score.binding.table.observed(event.columns[0]))
    return counts
