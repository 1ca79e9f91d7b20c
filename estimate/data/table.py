"""A user's data frame as the float arrays that models and scores work on. The frame is never changed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.language import constant, plain
from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import (
    FEW_VALUES,
    as_frame,
    check_columns,
    encode,
    read_clusters,
    read_weights,
)
from eifkit.models.protocol import Column

#: The most levels of a discrete variable. More than this is a continuous column by another name.
MOST_LEVELS = 200


class Table:
    """The columns of some variables, with their sampling weights and clusters.

    A missing value is replaced by a placeholder, and `missing` marks it. `require` then makes sure that
    no placeholder reaches a fit or a score. In the `indicated` columns, being missing is a value of its own.
    """

    def __init__(
        self,
        frame: Any,
        slots: Sequence[Slot],
        defined_where: Sequence[tuple[Slot, Slot, sp.Expr]] = (),
        weights: str | None = None,
        cluster: str | None = None,
        indicated: Sequence[str] = (),
    ) -> None:
        frame = as_frame(frame)
        names = list(dict.fromkeys(column for slot in slots for column in slot.columns))
        check_columns(frame, [*names, *(name for name in (weights, cluster) if name is not None)])
        self.index, self.size = frame.index, len(frame)
        self.values: dict[str, np.ndarray] = {}
        self.columns: dict[str, Column] = {}
        self.missing: dict[str, np.ndarray] = {}
        self._continuous = {slot.columns[0] for slot in slots if slot.nature == "continuous"}
        undefined = {outcome.columns[0]: (slot, level) for outcome, slot, level in defined_where}
        for name in sorted(names, key=lambda name: name in undefined):
            series = frame[name]
            if name in undefined and undefined[name][0].columns[0] in self.values:
                series = series.where(self.rows_with({undefined[name][0]: [undefined[name][1]]}))
            self._read(name, series, [slot for slot in slots if name in slot.columns])
        for name in indicated:
            self._indicate(name)
        self.weights = read_weights(frame[weights]) if weights is not None else np.ones(self.size)
        self.weights = self.weights / self.weights.mean()
        self.clusters = read_clusters(frame[cluster]) if cluster is not None else None

    @property
    def units(self) -> np.ndarray:
        """Each row's independent unit: its cluster, or itself."""
        return np.arange(self.size) if self.clusters is None else self.clusters

    def covariance(self, influence: np.ndarray, counts: np.ndarray | None = None) -> np.ndarray:
        """The covariance of the weighted means of some rows. `counts` repeats the units, as a resample does."""
        totals, sizes = influence * self.weights, self.weights
        if self.clusters is not None:
            sizes = np.bincount(self.clusters, sizes)
            totals = np.stack([np.bincount(self.clusters, row) for row in totals])
            totals *= np.sqrt(len(sizes) / (len(sizes) - 1))
        counts = np.ones(len(sizes)) if counts is None else counts
        return (totals * counts) @ totals.T / (counts @ sizes) ** 2

    def degrees(self, count: int) -> np.ndarray | None:
        """The degrees of freedom of `count` estimates under that covariance, or None if it is taken as known."""
        return None if self.clusters is None else np.full(count, float(self.clusters.max()))

    def observed(self, name: str) -> np.ndarray:
        """A column without its missing values."""
        return self.values[name][~self.missing[name]] if name in self.missing else self.values[name]

    def coded(self, name: str) -> np.ndarray:
        """A column as a regression's rows: itself and any indicator of filling, or those of its later levels."""
        values, column = self.values[name], self.columns[name]
        if column.levels is not None:
            return (values == np.array(column.levels[1:])[:, None]).astype(float)
        return values[None] if column.filled is None else np.stack([values, values == column.filled])

    def cells(self, names: Sequence[str]) -> tuple[list[dict[str, Hashable]], np.ndarray]:
        """The combinations of these columns' values that occur, in order and as written, and each row's."""
        stacked = np.column_stack([self.values[name] for name in names])
        distinct, index = np.unique(stacked, axis=0, return_inverse=True)
        cells = [{n: self.columns[n].label(v) for n, v in zip(names, row, strict=True)} for row in distinct]
        return cells, index.ravel()

    def code(self, slot: Slot, level: sp.Expr) -> float:
        """The number that stands for a constant in a variable's column."""
        column, value = self.columns[slot.columns[0]], plain(level)
        if column.labels is None and not isinstance(value, str):
            return float(value)
        if column.labels is not None and value in column.labels:
            return float(column.labels.index(value))
        raise self.absent(slot, level)

    def absent(self, slot: Slot, level: sp.Expr) -> EifkitError:
        column = self.columns[slot.columns[0]]
        seen = [column.label(value) for value in np.unique(self.values[column.name])[:12]]
        return EifkitError(
            f"No row has {column.name} = {plain(level)!r}, so that arm is empty. The column holds {seen}: "
            "use those levels in the estimand."
        )

    def levels(self, slot: Slot) -> list[sp.Expr]:
        """The levels that a discrete variable takes in the data, as constants of the language."""
        column = self.columns[slot.columns[0]]
        return [constant(column.label(value)) for value in column.levels or ()]

    def rows_with(self, levels: Mapping[Slot, Sequence[sp.Expr]]) -> np.ndarray:
        """Which rows have each of these variables at one of its listed levels."""
        rows = np.ones(self.size, dtype=bool)
        for slot, allowed in levels.items():
            name = slot.columns[0]
            rows &= np.isin(self.values[name], [self.code(slot, level) for level in allowed])
            if name in self.missing:
                rows &= ~self.missing[name]
        return rows

    def incomplete(self, names: Sequence[str]) -> np.ndarray:
        """Which rows lack a value in any of these columns."""
        return np.any(
            [np.zeros(self.size, bool), *(self.missing[n] for n in names if n in self.missing)], axis=0
        )

    def require(self, names: Sequence[str], rows: np.ndarray | bool = True) -> None:
        """Refuse missing values in these columns, among these rows."""
        if lacking := [name for name in names if name in self.missing and np.any(self.missing[name] & rows)]:
            counts = {name: f"{name} ({np.sum(gaps)} rows)" for name, gaps in self.missing.items()}
            needed = ", ".join(counts.pop(name) for name in dict.fromkeys(lacking))
            others = f" Values are also missing in {', '.join(counts.values())}." * bool(counts)
            raise EifkitError(
                f"There are missing values where the estimand needs them: {needed}.{others} "
                'Set missing= to "complete-cases", "indicators" (for baseline covariates), "at-random" (for the '
                "outcome) or a list of these, or pass a list of imputed frames."
            )

    def as_response(self, name: str, needs: str) -> Column:
        """A column as a model's response. Counts with few values are discrete when their law is needed."""
        column, values = self.columns[name], self.values[name]
        if column.levels is None and needs == "law" and name not in self._continuous:
            levels = _few_values(values, FEW_VALUES)
            if levels is not None and all(level.is_integer() for level in levels):
                return replace(column, levels=levels)
        return column

    def _read(self, name: str, series: pd.Series, slots: Sequence[Slot]) -> None:
        values, labels = encode(name, series)
        gaps = np.isnan(values)
        if gaps.all():
            raise EifkitError(f"Every value of the column {name!r} is missing.")
        if np.isinf(values).any():
            raise EifkitError(
                f"The column {name!r} is infinite in {np.isinf(values).sum()} rows. Recode them."
            )
        if gaps.any():
            self.missing[name] = gaps
            values = np.where(gaps, values[~gaps][0], values)
        declared = any(slot.nature == "discrete" for slot in slots)
        if declared and str(series.dtype).lower() in ("float32", "float16"):
            # The level 0.1 is meant, and in single precision it is another number.
            distinct, index = np.unique(values, return_inverse=True)
            values = distinct.astype(str(series.dtype).lower()).astype(str).astype(float)[index]
        if labels is not None and name in self._continuous:
            raise EifkitError(
                f"{name} is declared continuous, but its column holds text such as {labels[0]!r}."
            )
        if declared or labels is not None or isinstance(series.dtype, pd.CategoricalDtype):
            levels: tuple[float, ...] | None = _levels(name, series, values)
        else:
            levels = None if name in self._continuous else _few_values(values, 2)
            levels = levels if levels and len(levels) == 2 else None
        if declared and len(levels or ()) > MOST_LEVELS:
            raise EifkitError(
                f"{name} is used as a discrete variable, but has over {MOST_LEVELS} distinct values. At one value "
                "of a continuous variable an estimand is not pathwise differentiable: group the values."
            )
        is_nominal = isinstance(series.dtype, pd.CategoricalDtype) and len(levels or ()) > 2
        self.values[name], self.columns[name] = values, Column(name, levels, labels, is_nominal)
        for slot in slots:
            if slot.levels and (stray := [v for v in self.levels(slot) if v not in slot.levels]):
                raise EifkitError(
                    f"{slot.title} is declared with the levels {list(slot.levels)}, but its column also holds "
                    f"{[plain(level) for level in stray[:5]]}. Declare all its levels, or recode the column."
                )

    def _indicate(self, name: str) -> None:
        column, seen, gaps = self.columns[name], self.observed(name), self.missing.pop(name)
        if column.labels is not None:
            label = "(missing)"
            while label in column.labels:
                label += "_"
            filling, column = float(len(column.labels)), replace(column, labels=(*column.labels, label))
        else:
            # The mean keeps a formula's terms finite and a prior's pull small. It must differ from every value.
            filling = float(seen.mean())
            while (seen == filling).any():
                filling += max(1e-6 * float(seen.std()), 1e-14 * abs(filling), 1e-300)
            column = replace(column, filled=filling)
        levels = None if column.levels is None else tuple(sorted((*column.levels, filling)))
        self.values[name], self.columns[name] = (
            np.where(gaps, filling, self.values[name]),
            replace(column, levels=levels),
        )


def effective_size(weights: np.ndarray, counts: np.ndarray | None = None) -> float:
    """Kish's effective sample size, with each weight repeated `counts` times. It is 0 if they all are."""
    # Scaled, so that the squares of extreme weights neither overflow nor vanish.
    scaled = weights / (max(weights.max(), -weights.min()) or 1.0)
    repeated = scaled if counts is None else scaled * counts
    return float(repeated.sum() ** 2 / (repeated @ scaled or 1.0))


def cell_name(cell: Mapping[str, Hashable]) -> str:
    """A cell as a label, such as "sex=f, site=2"."""
    return ", ".join(f"{name}={value}" for name, value in cell.items())


def _few_values(values: np.ndarray, most: int) -> tuple[float, ...] | None:
    """The distinct values if they are few. The first rows usually settle it without sorting them all."""
    if len(np.unique(values[:200])) > most:
        return None
    distinct = np.unique(values)
    return tuple(distinct.tolist()) if len(distinct) <= most else None


def _levels(name: str, series: pd.Series, values: np.ndarray) -> tuple[float, ...]:
    """The distinct values. Long identifiers round to one float, which would merge their levels."""
    distinct = np.unique(values)
    if np.abs(distinct).max() >= 2**53 and series.nunique() > len(distinct):
        raise EifkitError(
            f"The levels of {name!r} are whole numbers too long to tell apart as floats. Give them short "
            "codes, as pandas.factorize does."
        )
    return tuple(distinct.tolist())
