"""What a model of one hazard is given, and what it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np

from eifkit.models.hazards.grid import TimeGrid
from eifkit.models.protocol import Law, Problem, Values, node_shape

Owner = TypeVar("Owner")


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Who is at risk of one way to leave follow-up. In a step the causes act in order, and censoring last.

    The problem's response is the time, and its data hold the codes too, in the column `event`.
    """

    problem: Problem
    event: str
    grid: TimeGrid
    #: The code of this way to leave.
    code: float

    @property
    def name(self) -> str:
        what = "censoring" if self.code == 0 else f"{self.event} = {self.code:g}"
        return f"the hazard of {what}"

    @property
    def codes(self) -> np.ndarray:
        return self.problem.data[self.event]

    @cached_property
    def steps(self) -> np.ndarray:
        """The step in which each row leaves, in whatever way."""
        return self.grid.steps(self.problem.data[self.problem.response.name], self.codes)

    @cached_property
    def leaves(self) -> np.ndarray:
        """Whether each row leaves in this way."""
        return self.codes == self.code

    @cached_property
    def last(self) -> np.ndarray:
        """The last step in which each row is at risk of it, or -1 if there is none."""
        return self.steps - ((self.codes != 0) & (self.codes < (self.code or np.inf)))

    def counts(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each step, the weight of the rows that leave in this way, and of those at risk that do not."""
        size = len(self.grid) + 1
        leaving = np.bincount(self.last + 1, weights * self.leaves, size)[1:]
        last_spared = np.bincount(self.last + 1 - self.leaves, weights, size)
        return leaving, last_spared[::-1].cumsum()[::-1][1:]

    def crude(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hazard whatever the predictors, and the steps in which some leave and some stay, which inform a model.

        Where all leave it is a little under 1, so that a row of another fold may outlast them.
        """
        leaving, spared = self.counts(weights)
        half_a_row = weights[weights > 0].mean() / 2
        return leaving / (leaving + np.where(spared > 0, spared, half_a_row)), (leaving > 0) & (spared > 0)


class StepLaw(ABC):
    """A fitted hazard of one way to leave, in each step of a grid."""

    draws: int = 0
    chains: int = 1
    diagnostics: Mapping[str, float] = {}

    @abstractmethod
    def hazards(self, given: Values, count: int) -> np.ndarray:
        """The hazard in each of the first steps, on a new first axis. The inputs all have the same two or more axes."""

    def is_smooth(self, columns: Collection[str]) -> bool:
        return False

    def select(self, draws: slice) -> StepLaw:
        return self

    def collapse(self) -> StepLaw:
        return self


class ReadFromLaw(StepLaw, Generic[Owner]):
    """A hazard that is read from an ordinary law, whose draws it shares. `owner` is what prepared that law."""

    def __init__(self, owner: Owner, law: Law) -> None:
        self._owner, self._law = owner, law
        self.draws, self.chains, self.diagnostics = law.draws, law.chains, law.diagnostics

    def is_smooth(self, columns: Collection[str]) -> bool:
        return self._law.is_smooth(columns)

    def select(self, draws: slice) -> Self:
        return type(self)(self._owner, self._law.select(draws))

    def collapse(self) -> Self:
        return type(self)(self._owner, self._law.collapse())


def on_first_axis(values: np.ndarray, given: Values) -> np.ndarray:
    """A value for each step, shaped to broadcast with the inputs."""
    return values.reshape(node_shape(given))


@dataclass(frozen=True, eq=False)
class CrudeLaw(StepLaw):
    """A hazard that no predictor moves, as when no one leaves in this way before the end."""

    values: np.ndarray

    def hazards(self, given: Values, count: int) -> np.ndarray:
        return on_first_axis(self.values[:count], given)

    def is_smooth(self, columns: Collection[str]) -> bool:
        return True
