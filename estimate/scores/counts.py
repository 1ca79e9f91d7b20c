"""The CDF of a count law at many draws, as a solver asks for it: again and again, at nearby values."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from eifkit.estimate.nuisances.fitted_laws import Laws, points_key
from eifkit.estimate.nuisances.tasks import Task
from eifkit.models.protocol import Array, Law, Values

#: A value further than this from the last one is left to the law's own CDF.
LONGEST_WALK = 128
#: The most probabilities that one law keeps.
MOST_KEPT = 2**23


def with_running_sums(laws: Laws, column: str) -> Laws | None:
    """The laws with a quicker CDF for each of a column's own, or None unless all of those are laws of counts."""
    tasks = [task for task in laws if isinstance(task, Task) and task.column == column]
    if not tasks or not all(_is_of_counts(laws[task], task, column) for task in tasks):
        return None
    return Laws(laws | {task: RunningSum(laws[task]) for task in tasks})


def _is_of_counts(law: Law, task: Task, column: str) -> bool:
    """Whether, at the row with the least response, the CDF is flat after that count and is the sum of the masses."""
    values = task.table.values[column][task.rows]
    if law.support is not None or not task.needs_law or values.min() < 0 or (values % 1).any():
        return False
    given = {
        name: task.table.values[name][task.rows][values.argmin(), None, None] for name in task.predictors
    }
    first, counts = law.select(slice(1)), np.arange(values.min() + 1)[:, None, None]
    below = first.cdf(counts[-1] + np.array([0.0, 0.5])[:, None, None], given).ravel()
    if not 0 < below[0] == below[1]:
        return False
    return bool(np.isclose(first.density(counts, given).sum(), below[0], rtol=1e-8, atol=0))


class RunningSum(Law):
    """A law on 0, 1, 2, ... whose CDF moves on from its last value by the masses in between."""

    def __init__(self, law: Law) -> None:
        self._law, self.draws = law, law.draws
        self._last: dict[tuple[bytes, tuple[int, ...]], tuple[np.ndarray, Array]] = {}

    def cdf(self, value: Array, given: Values) -> Array:
        if not np.isfinite(value).all():
            return self._law.cdf(value, given)
        target, key = np.maximum(np.floor(value), -1), (points_key(given), np.shape(value))
        count, total = self._last.get(key, (np.full(target.shape, -1.0), np.zeros(target.shape)))
        if np.abs(target - count).max() > LONGEST_WALK:
            count, total = target, self._law.cdf(value, given)
        while (direction := np.sign(target - count)).any():
            total = total + direction * self._law.density(np.maximum(count + (direction > 0), 0), given)
            count = count + direction
        others = sum(np.size(kept) for other, (_, kept) in self._last.items() if other != key)
        if others + np.size(total) <= MOST_KEPT:
            self._last[key] = count, total
        return total

    def mean(self, given: Values) -> Array:
        return self._law.mean(given)

    def density(self, value: Array, given: Values) -> Array:
        return self._law.density(value, given)

    def quantile(self, probability: Array, given: Values) -> Array:
        return self._law.quantile(probability, given)

    def nodes(self, given: Values, size: int) -> tuple[Array, Array]:
        return self._law.nodes(given, size)

    def is_affine(self, columns: Collection[str]) -> bool:
        return self._law.is_affine(columns)

    def is_smooth(self, columns: Collection[str]) -> bool:
        return self._law.is_smooth(columns)
