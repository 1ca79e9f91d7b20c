"""The predictors as numbers on common scales, which are learned from the training rows alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from eifkit.models.design.factors import inputs
from eifkit.models.learners.scikit import Features
from eifkit.models.protocol import Column, Problem, Values

#: A treatment with more levels than this is a dose, unless its levels are only names.
MOST_ARMS = 8
#: The most columns of treatments that every other effect may vary with.
MOST_GATES = 8


@dataclass(frozen=True)
class EncodedRows:
    """Some rows, in each form that a member reads. Every array has the rows on its first axis."""

    given: Values
    #: Each column centred, and scaled unless it has only two values, which are then one apart.
    plain: np.ndarray
    #: The same, with skewed columns and long tails drawn in.
    warped: np.ndarray
    #: A column of ones, then the treatments. Multiplying a term by one lets its effect vary with it.
    gates: np.ndarray

    def __len__(self) -> int:
        return len(self.plain)

    def __getitem__(self, rows: np.ndarray | slice) -> EncodedRows:
        given = {name: values[rows] for name, values in self.given.items()}
        return EncodedRows(given, self.plain[rows], self.warped[rows], self.gates[rows])


class Schema:
    """What the problem's columns are, whichever rows are fitted."""

    def __init__(self, problem: Problem) -> None:
        self.columns = inputs(problem)
        treatments = [column for name, column in self.columns.items() if name in problem.treatments]
        others = [column for name, column in self.columns.items() if name not in problem.treatments]
        self._treatments = Features([_with_arms(column) for column in treatments], problem)
        self._others = Features(others, problem)
        #: How many columns of `matrix` belong to treatments. They come first.
        self.treated = len(self._treatments.names)
        self.width = self.treated + len(self._others.names)

    def matrix(self, given: Values, rows: int) -> np.ndarray:
        parts = [part.points(given)[0] for part in (self._treatments, self._others) if part.names]
        return np.concatenate([np.zeros((0, rows)), *parts]).T

    def fillings(self) -> dict[int, float]:
        """The number that stands for a missing value, in each column of `matrix` that has one."""
        names = [*self._treatments.names, *self._others.names]
        return {
            names.index(name): column.filled
            for name, column in self.columns.items()
            if column.filled is not None and name in names
        }


def _with_arms(column: Column) -> Column:
    return replace(column, is_nominal=True) if 2 < len(column.levels or ()) <= MOST_ARMS else column


class Encoding:
    """Makes `EncodedRows` of the columns that vary among the training rows."""

    def __init__(self, schema: Schema, given: Values, rows: int) -> None:
        self.schema, matrix = schema, schema.matrix(given, rows)
        self._fillings = {}
        for index, filled in schema.fillings().items():
            # The number that stands for a gap may lie far from the rest, and its indicator carries its effect.
            seen = matrix[matrix[:, index] != filled, index]
            self._fillings[index] = filled, float(np.median(seen)) if len(seen) else filled
        self._fill(matrix)
        self._kept = np.flatnonzero(np.ptp(matrix, axis=0) > 0)
        matrix = matrix[:, self._kept]
        low, high = matrix.min(axis=0), matrix.max(axis=0)
        self.is_binary = ((matrix == low) | (matrix == high)).all(axis=0)
        self._centre = matrix.mean(axis=0)
        # Scaling a rare indicator by its deviation would free its coefficient of the penalty.
        self._scale = np.where(self.is_binary, high - low, matrix.std(axis=0))
        self.treated = int(np.sum(self._kept < schema.treated))
        plain = (matrix - self._centre) / self._scale
        self._warps = {index: _Warp(plain[:, index]) for index in np.flatnonzero(~self.is_binary).tolist()}

    def _fill(self, matrix: np.ndarray) -> None:
        for index, (filled, typical) in self._fillings.items():
            matrix[matrix[:, index] == filled, index] = typical

    def points(self, given: Values, rows: int) -> EncodedRows:
        """From flat columns. A row with an unknown level or a NaN is NaN in every column."""
        matrix = self.schema.matrix(given, rows)
        self._fill(matrix)
        plain = (matrix[:, self._kept] - self._centre) / self._scale
        plain[~np.isfinite(matrix).all(axis=1)] = np.nan
        warped = plain.copy(order="F")
        for index, warp in self._warps.items():
            warped[:, index] = warp(plain[:, index])
        gates = np.column_stack([np.ones(rows), warped[:, : min(self.treated, MOST_GATES)]])
        return EncodedRows(given, plain, warped, gates)


class _Warp:
    """The inverse hyperbolic sine, about an end or the middle of a column, that leaves it nearest to normal."""

    def __init__(self, values: np.ndarray) -> None:
        ordered = np.sort(values)
        probabilities = (np.arange(200) + 0.5) / 200
        quantiles = ordered[(probabilities * len(values)).astype(int)]
        shapes = [(0.0, 8.0)] + [
            (anchor, width)
            for anchor in (ordered[0], quantiles[100], ordered[-1])
            for width in (2.0, 0.7, 0.25, 0.08, 0.02)
        ]
        anchors, widths = np.transpose(shapes)[..., None]
        candidates = np.arcsinh((quantiles - anchors) / widths)
        fits = candidates @ ndtri(probabilities) / 200 / np.maximum(candidates.std(axis=1), 1e-9)
        # The first is almost a straight line, and is left only for a clear gain.
        fits[0] += 0.01
        self._anchor, self._width = shapes[int(fits.argmax()) if np.ptp(quantiles) else 0]
        bent = np.arcsinh((values - self._anchor) / self._width)
        self._centre, self._scale = bent.mean(), bent.std()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (np.arcsinh((values - self._anchor) / self._width) - self._centre) / self._scale
