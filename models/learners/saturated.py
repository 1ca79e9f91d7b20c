"""Cell frequencies: the nonparametric maximum likelihood estimate, for predictors with few values."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.base_laws import ROUNDING, MeanOnly, numerics
from eifkit.models.checks import training
from eifkit.models.design.factors import inputs, levels_of, position
from eifkit.models.protocol import Array, Law, Prepared, Problem, Traits, Values


@dataclass(frozen=True)
class Saturated:
    """The weighted frequencies of the response in each cell of the predictors.

    A cell with no training row has no estimate, and gives NaN.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> effect = ek.fit(ek.catalog.ate("a", "y"), frame, ek.models.Saturated(), folds=1)
    >>> bool(np.isclose(effect.estimate, frame["y"][a == 1].mean() - frame["y"][a == 0].mean()))
    True
    """

    @property
    def traits(self) -> Traits:
        return Traits(by_cell=True, without_jax=True)

    def prepare(self, problem: Problem) -> Prepared:
        return _Cells(problem)


class _Cells:
    """Numbers the combinations of predictors that occur. Any other gets the number `count`."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._steps = problem, []
        self.of_rows, self.count = np.zeros(problem.rows, dtype=int), 1
        for name in inputs(problem):
            # Renumbering after each column keeps the keys small, however many columns there are.
            values, codes = np.unique(problem.data[name], return_inverse=True)
            keys, self.of_rows = np.unique(self.of_rows * (len(values) + 1) + codes, return_inverse=True)
            self._steps.append((name, values, keys))
            self.count = len(keys)
        columns = inputs(problem)
        many = [name for name, values, _ in self._steps if columns[name].levels is None and len(values) > 10]
        if many and self.count > 0.8 * problem.rows:
            raise EifkitError(
                f"Saturated() cannot model {problem.response.name}: its {problem.rows:,} rows fall in "
                f"{self.count:,} cells, as {', '.join(many)} must be continuous. Group the values, or use GLM()."
            )

    @property
    def description(self) -> str:
        return "Saturated(1 cell)" if self.count == 1 else f"Saturated({self.count:,} cells)"

    def locate(self, given: Values) -> np.ndarray:
        cells = np.zeros((), dtype=int)
        for name, values, keys in self._steps:
            cells = position(keys, cells * (len(values) + 1) + position(values, given[name]))
        return cells

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        weights, values = training(self.problem, weights, response)
        kept = weights > 0
        if self.problem.needs == "mean":
            return _Means(self, self.of_rows[kept], values[kept], weights[kept])
        column = self.problem.response
        levels = levels_of(column, self.problem) if response is None else column.levels or ()
        support = np.union1d(levels, values)
        return _Frequencies(self, self.of_rows[kept], values[kept], weights[kept], support)


class _ByCell:
    """A law with parameters for the cells that have training rows."""

    parameters: Array

    def __init__(self, cells: _Cells, members: np.ndarray) -> None:
        self._cells = cells
        filled = np.bincount(members, minlength=cells.count + 1) > 0
        self._count = int(filled.sum())
        self._numbers = np.where(filled, np.cumsum(filled) - 1, self._count)

    def with_parameters(self, parameters: Array) -> Self:
        law = copy(self)
        law.parameters = parameters
        for derived in ("_masses", "_cumulative"):
            vars(law).pop(derived, None)
        return law

    def penalty(self) -> Array:
        return np.zeros(len(self.parameters))

    def _locate(self, given: Values) -> np.ndarray:
        return self._numbers[self._cells.locate(given)]


def _extended(values: Array, *more: float) -> Array:
    return numerics(values)[0].concatenate([values, np.array(more)])


class _Means(_ByCell, MeanOnly):
    def __init__(self, cells: _Cells, members: np.ndarray, values: np.ndarray, weights: np.ndarray) -> None:
        super().__init__(cells, members)
        members = self._numbers[members]
        totals = np.bincount(members, weights)
        rough = np.bincount(members, weights * values) / totals
        # A second pass removes the rounding error of a long running sum.
        self.parameters = rough + np.bincount(members, weights * (values - rough[members])) / totals

    def mean(self, given: Values) -> Array:
        return _extended(self.parameters, np.nan)[self._locate(given)]

    def equations(self, value: Array, given: Values) -> Array:
        cells = self._locate(given)
        return (np.arange(self._count)[:, None] == cells) * (value - self.parameters[:, None])


class _Frequencies(_ByCell, Law):
    """Holds only the atoms that occur: pairs of a cell and a value, sorted. A cell's last mass is no parameter."""

    def __init__(
        self, cells: _Cells, members: np.ndarray, values: np.ndarray, weights: np.ndarray, support: np.ndarray
    ) -> None:
        super().__init__(cells, members)
        self.support, self._values, self._stride = tuple(support.tolist()), support, len(support) + 1
        keys = self._numbers[members] * self._stride + np.searchsorted(support, values)
        self._keys, atoms = np.unique(keys, return_inverse=True)
        self._cell, self._value = self._keys // self._stride, support[self._keys % self._stride]
        self._edges = np.searchsorted(self._cell, np.arange(self._count + 1))
        self._free = np.flatnonzero(np.diff(self._cell) == 0)
        totals = np.bincount(atoms, weights)
        self._masses = totals / np.bincount(self._cell, totals)[self._cell]
        self.parameters = self._masses[self._free]

    @cached_property
    def _masses(self) -> Array:
        place = np.full(len(self._keys), len(self._free))
        place[self._free] = np.arange(len(self._free))
        free = _extended(self.parameters, 0.0)[place]
        return free + (place == len(self._free)) * (1 - self._running(free))

    @cached_property
    def _cumulative(self) -> Array:
        return self._running(self._masses)

    def _running(self, values: Array) -> Array:
        """Cumulative sums within each cell, by doubling: one sum over all cells would lose digits."""
        index, reach = np.arange(len(self._keys)), 1
        rank = index - self._edges[self._cell]
        while reach <= rank.max():
            values = values + (rank >= reach) * values[np.maximum(index - reach, 0)]
            reach *= 2
        return values

    def mean(self, given: Values) -> Array:
        means = self._running(self._masses * self._value)[self._edges[1:] - 1]
        return _extended(means, np.nan)[self._locate(given)]

    def density(self, value: Array, given: Values) -> Array:
        cells = self._locate(given)
        atoms = position(self._keys, cells * self._stride + position(self._values, value))
        return _extended(self._masses, 0.0, np.nan)[np.where(cells < self._count, atoms, -1)]

    def cdf(self, value: Array, given: Values) -> Array:
        cells = self._locate(given)
        first_above = cells * self._stride + np.searchsorted(self._values, value, "right")
        atoms = np.searchsorted(self._keys, first_above) - 1
        atoms = np.where(atoms >= self._edges[cells], atoms, -2)
        return _extended(self._cumulative, 0.0, np.nan)[np.where(cells < self._count, atoms, -1)]

    def quantile(self, probability: Array, given: Values) -> Array:
        cells = self._locate(given)
        # Complex numbers sort by their real part and then their imaginary one.
        atoms = np.searchsorted(self._cell + 1j * self._cumulative, cells + 1j * (probability * ROUNDING))
        atoms = np.minimum(atoms, np.append(self._edges[1:], 0)[cells] - 1)
        return _extended(self._value, np.nan)[atoms]

    def equations(self, value: Array, given: Values) -> Array:
        inside = self._cell[self._free, None] == self._locate(given)
        return inside * ((self._value[self._free, None] == value) - self.parameters[:, None])
