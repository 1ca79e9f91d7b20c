"""The models behind a function of the hazards, and what they refuse of the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eifkit.derive.core.follow_up import FollowUp
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table, arm_name
from eifkit.estimate.data.uses import Pins
from eifkit.models.hazards.model import PreparedHazards, grid_size
from eifkit.models.protocol import JointModel, Problem, Traits, traits_of

#: The most causes that are believed without being declared.
MOST_CAUSES = 8


@dataclass(frozen=True)
class HazardModel:
    """Fits the hazard of the event, or of censoring, with a user's `model`."""

    model: Any
    event: str
    size: tuple[float, int]
    of_censoring: bool
    #: Whether the event's codes are declared, so that none of them can be a mistake.
    has_declared_codes: bool

    @classmethod
    def of(cls, hazard: FollowUp, models: Mapping[Any, Any]) -> HazardModel:
        """From the models of both hazards, which share a grid."""
        size, event = grid_size(list(models.values())), hazard.event
        is_censoring = hazard == hazard.censoring_hazard
        return cls(models[hazard], event.columns[0], size, is_censoring, event.levels is not None)

    @property
    def traits(self) -> Traits:
        return traits_of(self.model)

    def prepare(self, problem: Problem) -> Any:
        time = problem.response.name
        if isinstance(self.model, JointModel):
            raise EifkitError(
                f'A joint model cannot provide the hazards of {time}. Give "event hazard" and "censoring hazard" '
                "models of their own."
            )
        if negative := np.count_nonzero(problem.data[time] < 0):
            raise EifkitError(
                f"The time {time} is negative in {negative:,} rows, as low as {problem.data[time].min():g}. It counts "
                "from the start of follow-up: correct those rows, or leave them out."
            )
        self._check_codes(np.unique(problem.data[self.event]))
        return PreparedHazards(self.model, problem, self.event, self.size, self.of_censoring)

    def _check_codes(self, codes: np.ndarray) -> None:
        causes = codes[codes != 0]
        if not len(causes):
            raise EifkitError(
                f"There are no events: {self.event} is 0, which marks censoring, in every row. Code an event as 1."
            )
        if self.has_declared_codes:
            return
        known = np.arange(1, min(len(causes), MOST_CAUSES) + 1)
        if len(unknown := np.setdiff1d(causes, known)):
            levels = (0, *map(int, causes))
            may_be_causes = (causes > 0).all() and not (causes % 1).any() and len(causes) <= MOST_CAUSES
            advice = ""
            if may_be_causes:
                advice = f" If all are causes, declare Variable({self.event!r}, levels={levels})."
            raise EifkitError(
                f"{self.event} holds the unknown event code {', '.join(f'{code:g}' for code in unknown[:4])}. It "
                "must be 0 where a row is censored, and otherwise the cause, numbered 1, 2 and so on without a gap. "
                f"Recode it.{advice}"
            )


def check_follow_up(node: FollowUp, arm: Pins, table: Table) -> None:
    """Refuse a cause that no row has, and a horizon beyond which an arm is not seen."""
    time, event = node.time.columns[0], node.event.columns[0]
    for name in time, event:
        if labels := table.columns[name].labels:
            raise EifkitError(
                f"{name} holds text such as {labels[0]!r}. The time must be a number, and the event 0 where a row is "
                "censored and otherwise the cause: 1, 2 and so on."
            )
        if name in table.missing and (gaps := np.sum(table.missing[name] & table.rows_in(arm))):
            raise EifkitError(
                f"There are missing values in {name} ({gaps:,} rows). A row whose end is not known is censored when it "
                'was last seen: code it so. Or pass a list of imputed frames, or set missing="complete-cases".'
            )
    cause, horizon = node.payoff.cause, node.payoff.horizon
    if cause is not None and not (table.values[event] == int(cause)).any():
        codes = ", ".join(f"{code:g}" for code in np.unique(table.values[event])[:12])
        raise EifkitError(f"No row has the cause {event} = {cause}. The column holds {codes}.")
    if horizon.is_number and float(horizon) > (end := end_of_follow_up(node, arm, table)):
        where = f" in the arm {arm_name(arm)}" if arm else ""
        raise EifkitError(
            f"The horizon {float(horizon):g} is past the end of follow-up: no row{where} is seen after {time} = "
            f"{float(end)!r}. Choose a horizon up to that."
        )


def end_of_follow_up(node: FollowUp, arm: Pins, table: Table) -> float:
    """An arm's last time. It is infinite if all who were left had events then, since that ends the curve."""
    time, event = node.time.columns[0], node.event.columns[0]
    rows = rows_followed(node, arm, table)
    # An arm that is empty, and a negative time, have messages of their own.
    last = table.values[time].max(where=rows, initial=-1.0)
    is_censored = (table.values[event][rows & (table.values[time] == last)] == 0).any()
    return float(last) if is_censored and last >= 0 else np.inf


def rows_followed(node: FollowUp, arm: Pins, table: Table) -> np.ndarray:
    rows = table.rows_in(arm) & (table.weights > 0)
    return rows & ~table.incomplete([slot.columns[0] for slot in node.over])
