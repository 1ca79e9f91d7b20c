"""Fit every member to one response, and mix them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from eifkit.models.auto.effort import Effort
from eifkit.models.auto.encoding import EncodedRows
from eifkit.models.auto.links import COUNT
from eifkit.models.auto.mixing import mix
from eifkit.models.auto.smooth import TUNING_ROWS, fit_interactions, fit_kernel, fit_lines, fit_splines
from eifkit.models.auto.targets import Member, Target
from eifkit.models.auto.trees import boost

#: With fewer rows only a linear fit is tried; and an arm with fewer than four times as many is not fitted alone.
FEWEST_ROWS = 15


def own_members(sample: Target, effort: Effort, floor: float | None = None) -> dict[str, Member]:
    """Auto's own members. `floor` is the value that stands for zero, if the response is never below it."""
    members = _regressions(sample, effort, floor)
    if "splines" not in members:
        return members
    if effort.by_arm and (arms := _arms(sample)) is not None:
        members["by arm"] = _by_arm(sample, arms, effort, floor)
    if effort.batches:
        members["trees"] = boost(sample, mix(sample, members)[0], effort)
    return members


def _regressions(sample: Target, effort: Effort, floor: float | None) -> dict[str, Member]:
    linear = fit_lines(sample)
    if len(sample) < FEWEST_ROWS or not sample.points.plain.shape[1]:
        return {"linear": linear.member}
    additive = fit_splines(sample, linear)
    members = {"linear": linear.member, "splines": additive.member}
    if interactions := fit_interactions(sample, linear, additive):
        members["interactions"] = interactions.member
    members["kernel"] = fit_kernel(sample, linear, additive, effort).member
    if floor is not None:
        members["log-linear"] = _log_linear(sample, floor, linear.member)
    return members


@dataclass(frozen=True)
class _Exponential:
    """Takes a fit on the log scale back to the response's. It stops growing soon after the training rows."""

    predict: Callable[[EncodedRows], np.ndarray]
    floor: float
    unit: float
    highest: float

    def of(self, scores: np.ndarray) -> np.ndarray:
        return self.floor + self.unit * COUNT.mean(np.minimum(scores, self.highest))

    def __call__(self, points: EncodedRows) -> np.ndarray:
        return self.of(self.predict(points))


def _log_linear(sample: Target, floor: float, rival: Member) -> Member:
    """A multiplicative fit, as suits counts and costs. It gets splines if its lines beat the rival's."""
    unit = sample.average(sample.values) - floor
    counts = replace(sample, values=(sample.values - floor) / unit, link=COUNT)

    def as_member(fit: Member) -> Member:
        back = _Exponential(fit.predict, floor, unit, np.log(counts.values.max()) + 0.5)
        return Member(back, back.of(fit.held_out), back.of(fit.by_fold))

    linear = fit_lines(counts)
    member = as_member(linear.member)
    if sample.loss(member.held_out) > sample.loss(rival.held_out):
        return member
    return mix(sample, {"linear": member, "splines": as_member(fit_splines(counts, linear).member)})[0]


def _arms(sample: Target) -> np.ndarray | None:
    """Which rows have the higher level of the only treatment, if it has two and each has rows enough."""
    if sample.encoding.treated != 1 or not sample.encoding.is_binary[0] or len(sample) > TUNING_ROWS:
        return None
    arms = sample.points.plain[:, 0] > 0
    for rows in arms, ~arms:
        if rows.sum() < 4 * FEWEST_ROWS or not np.ptp(sample.values[rows]):
            return None
        if len(np.unique(sample.folds[rows])) <= sample.folds.max():
            return None
    return arms


def _alone(points: EncodedRows) -> EncodedRows:
    return replace(points, gates=points.gates[:, :1])


@dataclass(frozen=True)
class _ByArm:
    lower: Callable[[EncodedRows], np.ndarray]
    higher: Callable[[EncodedRows], np.ndarray]

    def __call__(self, points: EncodedRows) -> np.ndarray:
        scores, is_higher = np.empty(len(points)), points.plain[:, 0] > 0
        for predict, rows in (self.lower, ~is_higher), (self.higher, is_higher):
            if rows.any():
                scores[rows] = predict(_alone(points[rows]))
        return scores


def _by_arm(sample: Target, arms: np.ndarray, effort: Effort, floor: float | None) -> Member:
    """A stack of regressions for each arm, for arms whose responses have little in common."""
    held_out, by_fold, fits = np.empty(len(sample)), np.empty((sample.folds.max() + 1, len(sample))), []
    for rows in ~arms, arms:
        arm = replace(sample[rows], points=_alone(sample.points[rows]))
        fits.append(mix(arm, _regressions(arm, effort, floor))[0])
        held_out[rows], by_fold[:, rows] = fits[-1].held_out, fits[-1].by_fold
    return Member(_ByArm(fits[0].predict, fits[1].predict), held_out, by_fold)
