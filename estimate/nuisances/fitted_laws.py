"""The fitted laws of one fold."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from eifkit.estimate.nuisances.tasks import Task
from eifkit.models.arrays import digest_of
from eifkit.models.protocol import Array, JointLaw, Law, Values

#: The most predictions that one fold remembers.
MOST_REMEMBERED = 2**22


class Laws(dict[Any, Any]):
    """The fit of each task and joint model. A task that has a joint source looks up as its conditional."""

    def __init__(self, fits: Mapping[Any, Any] | None = None) -> None:
        super().__init__(fits or {})
        self._conditionals: dict[Task, Law] = {}
        self._predictions: dict[Hashable, Array] = {}
        self._room = MOST_REMEMBERED
        #: The values at all the horizons of a curve, which are made together and kept for one round of estimates.
        self.curves: dict[Hashable, dict[Any, Array]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Predictions are large, and their keys hold hashes that mean nothing to another process.
        return Laws, (dict(self),)

    def __missing__(self, task: Task) -> Law:
        if task not in self._conditionals:
            self._conditionals[task] = self[task.source].conditional(task.column, task.predictors)
        return self._conditionals[task]

    def at_points(self) -> Laws:
        """The same laws, with each posterior collapsed to a point estimate."""
        return Laws({task: law.collapse() if law.draws else law for task, law in self.items()})

    def select(self, draws: slice) -> Laws:
        """The same laws, with only these posterior draws."""
        return Laws({task: law.select(draws) if law.draws else law for task, law in self.items()})

    def remembered(self, key: Hashable, predict: Callable[[], Array]) -> Array:
        """A prediction that several formulas share is made once, while there is room to keep it."""
        if key in self._predictions:
            return self._predictions[key]
        value = predict()
        if isinstance(value, np.ndarray) and value.size <= self._room:
            self._predictions[key], self._room = value, self._room - value.size
        return value


def joint_of(laws: Mapping[Any, Any], tasks: Sequence[Task]) -> JointLaw | None:
    """The one fit that provides a whole chain of laws, if it can treat their columns as a block."""
    source = tasks[0].source
    is_shared = source is not None and all(task.source is source for task in tasks)
    return laws[source] if is_shared and laws[source].has_blocks else None


def points_key(given: Values) -> bytes:
    return repr(list(given)).encode() + digest_of(given.values())


@dataclass(frozen=True, eq=False)
class GridRegression:
    """A mean that depends on an unknown: one regression at each of some thresholds, and lines between them."""

    thresholds: np.ndarray
    laws: Sequence[Law]
    #: The same regressions as the draws of one law, if the model gives them so.
    whole: Law | None = None
    draws: int = 0

    def mean(self, given: Values, unknown: np.ndarray, *, memory: Laws | None = None) -> Array:
        """The mean at each value of the unknown, which has the axis of draws. It is flat beyond the grid.

        A solver moves only the unknown, so `memory` keeps each threshold's prediction between its steps.
        """
        position = np.interp(unknown, self.thresholds, np.arange(len(self.thresholds)))
        if self.whole is not None and len(position) > 2 and _are_plain_rows(given):
            below, above = np.floor(position), np.ceil(position)
            heights, share = self.whole.mean(given), position - below
            return heights[below[:, 0].astype(int)] * (1 - share) + heights[above[:, 0].astype(int)] * share
        memory, points = Laws() if memory is None else memory, points_key(given)
        shares = np.maximum(0, 1 - np.abs(position - np.arange(len(self.thresholds))))
        used = np.flatnonzero(shares.any(axis=0)).tolist()
        means = [memory.remembered((self, i, points), partial(self.laws[i].mean, given)) for i in used]
        total = np.zeros(np.broadcast_shapes(position.shape, *map(np.shape, means)))
        for index, mean in zip(used, means, strict=True):
            # Each value of the unknown takes from two thresholds only.
            at = np.flatnonzero(shares[:, index]) if len(shares) > 1 else slice(None)
            is_by_draw = np.ndim(mean) > 1 and mean.shape[-2] > 1
            total[..., at, :] += shares[at, index, None] * (mean[..., at, :] if is_by_draw else mean)
        return total

    @property
    def diagnostics(self) -> Mapping[str, float]:
        return self.laws[len(self.laws) // 2].diagnostics

    def collapse(self) -> GridRegression:
        return self

    def is_smooth(self, columns: Sequence[str]) -> bool:
        return all(law.is_smooth(columns) for law in self.laws)

    def is_affine(self, columns: Sequence[str]) -> bool:
        return all(law.is_affine(columns) for law in self.laws)


def _are_plain_rows(given: Values) -> bool:
    """Whether some points have no axis of draws, and none of an integral."""
    return all(np.shape(values)[:-1] in ((), (1,)) for values in given.values())
