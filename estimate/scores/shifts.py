"""Carry posterior draws through a nested regression, whose response differs for each draw.

The regression is fitted once, to the response's posterior mean. Each of its draws is then shifted by the linear
regression, within each arm, of that draw's departure from the mean. For least squares on those terms that is what
refitting would give. For any other model it is an approximation, to which a corrected draw is first-order immune.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

import numpy as np

from eifkit.estimate.nuisances.tasks import Task
from eifkit.models.base_laws import MeanOnly
from eifkit.models.protocol import Array, Column, Law, Values

#: A ridge worth this many rows, on standardised terms, which settles those that are collinear.
RIDGE = 1e-2


@dataclass(frozen=True, eq=False)
class _Terms:
    """An intercept and the covariates' main effects, alone and times each treatment."""

    #: Each predictor, with its mean and standard deviation.
    columns: tuple[tuple[Column, float, float], ...]
    treatments: tuple[str, ...]

    def __call__(self, given: Values) -> np.ndarray:
        """The terms along a new last axis."""
        arms, covariates = [np.ones((1, 1))], [np.ones((1, 1))]
        for column, centre, unit in self.columns:
            values = given[column.name]
            terms = arms if column.name in self.treatments else covariates
            if column.levels and (column.labels or column.is_nominal or terms is arms):
                terms += [1.0 * (values == level) for level in column.levels[1:]]
            else:
                terms.append((values - centre) / unit)
        return np.stack(np.broadcast_arrays(*(arm * term for arm in arms for term in covariates)), axis=-1)


@dataclass(frozen=True, eq=False)
class Shifts:
    terms: _Terms
    #: Of shape (draws, terms).
    coefficients: np.ndarray

    def __call__(self, given: Values) -> np.ndarray:
        return (self.terms(given) @ self.coefficients[..., None])[..., 0]

    def select(self, draws: slice) -> Shifts:
        return replace(self, coefficients=self.coefficients[draws])


def mean_and_shifts(
    task: Task, weights: np.ndarray, chunks: Iterable[np.ndarray]
) -> tuple[np.ndarray, Shifts | None]:
    """From chunks of the response's draws, each of shape (draws, rows). Equal draws need no shifts."""
    given = {name: task.table.values[name][task.rows] for name in task.predictors}
    columns = tuple((task.table.columns[name], x.mean(), x.std() or 1.0) for name, x in given.items())
    terms = _Terms(columns, task.treatments)
    design = terms(given)[0]
    design = np.broadcast_to(design, (len(weights), design.shape[-1]))
    weighted = design * weights[:, None]
    total, products = np.zeros(len(weights)), []
    for responses in chunks:
        total += responses.sum(axis=0)
        products.append(responses @ weighted)
    moments = np.concatenate(products)
    if not np.ptp(moments, axis=0).any():
        return total / len(moments), None
    gram = design.T @ weighted + RIDGE * np.eye(design.shape[1])
    return total / len(moments), Shifts(terms, np.linalg.solve(gram, (moments - moments.mean(axis=0)).T).T)


class Shifted(MeanOnly):
    """A regression with one shift for each draw."""

    def __init__(self, law: Law, shifts: Shifts) -> None:
        self._law, self._shifts, self.draws = law, shifts, len(shifts.coefficients)

    @classmethod
    def of(cls, law: Law, shifts: Shifts) -> Shifted:
        """With as many draws as both have."""
        count = len(shifts.coefficients)
        return cls(law, shifts).select(slice(min(law.draws or count, count)))

    def mean(self, given: Values) -> Array:
        return self._law.mean(given) + self._shifts(given)

    def is_affine(self, columns: Collection[str]) -> bool:
        return self._law.is_affine(columns) and not set(columns) & set(self._shifts.terms.treatments)

    def is_smooth(self, columns: Collection[str]) -> bool:
        return self._law.is_smooth(columns)

    def select(self, draws: slice) -> Shifted:
        return Shifted(self._law.select(draws), self._shifts.select(draws))

    def collapse(self) -> Law:
        return self._law.collapse()
