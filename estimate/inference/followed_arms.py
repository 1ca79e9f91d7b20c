"""The arms in which a fit estimates a time to an event."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from eifkit.derive.core.follow_up import Prospect
from eifkit.estimate.data.table import Table, arm_or_sample
from eifkit.estimate.data.uses import Pins, columns_of
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.nuisances.hazard_models import rows_followed
from eifkit.estimate.scores.combination import Score
from eifkit.models.protocol import traits_of


@dataclass
class FollowedArm:
    """An arm of a fit, with the horizons at which one kind of event is estimated in it."""

    node: Prospect
    levels: Pins
    table: Table
    #: Whether its hazard is fitted in each cell of the predictors alone.
    is_by_cell: bool
    horizons: set[float] = field(default_factory=set)

    @property
    def name(self) -> str:
        return arm_or_sample(self.levels)

    @property
    def times(self) -> np.ndarray:
        return self._column(self.node.time.columns[0])

    @property
    def codes(self) -> np.ndarray:
        return self._column(self.node.event.columns[0])

    @property
    def end(self) -> float:
        """The time to which it is followed, in every cell if it is fitted by cell, unless the last all have events."""
        names = columns_of(self.node.given) if self.is_by_cell else []
        cells = [self._column(name) for name in names] or np.zeros(len(self.times))
        lasts = pd.Series(self.times).groupby(cells).transform("max").to_numpy()
        return float(lasts.min(where=(self.times == lasts) & (self.codes == 0), initial=np.inf))

    def _column(self, name: str) -> np.ndarray:
        return self.table.values[name][rows_followed(self.node, self.levels, self.table)]


def followed_arms(fit: Fit) -> list[FollowedArm]:
    """A horizon that is solved for counts at its estimate."""
    if not any(task.payoffs for task in fit.plan.tasks):
        return []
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
                is_by_cell = any(
                    traits_of(task.model).by_cell for _, task in score.binding.chains.get(node, ())
                )
                arm = arms.setdefault(key, FollowedArm(node, levels, table, is_by_cell))
                arm.horizons.update([float(horizon)] if horizon.is_number else solved.get(score, ()))
    return [arm for arm in arms.values() if arm.horizons]
