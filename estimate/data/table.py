"""The columns of some variables, as the float arrays that models and scores work on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.language import constant, plain
from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import FEW_VALUES
from eifkit.estimate.data.sample import Sample
from eifkit.models.protocol import Column


@dataclass(frozen=True, eq=False)
class Reading:
    """One column as a mean declares it. A missing value is replaced by a placeholder, and `missing` marks it."""

    column: Column
    values: np.ndarray
    missing: np.ndarray | None
    #: The variable and its level at which alone the column is defined, if there are any.
    where: tuple[Slot, sp.Expr] | None = None


class Table:
    """Some columns of a sample. `require` makes sure that no placeholder reaches a fit or a score."""

    def __init__(
        self, sample: Sample, readings: Mapping[str, Reading], continuous: frozenset[str] = frozenset()
    ) -> None:
        self.sample, self.readings, self._continuous = sample, readings, continuous
        self.index, self.size, self.weights = sample.index, sample.size, sample.weights
        self.columns = {name: reading.column for name, reading in readings.items()}
        self.values = {name: reading.values for name, reading in readings.items()}
        self.missing = {n: reading.missing for n, reading in readings.items() if reading.missing is not None}

    @classmethod
    def joined(cls, tables: Iterable[Table]) -> Table:
        """All the columns of some tables of one sample, each as the first that has it reads it."""
        first, *others = dict.fromkeys(tables)
        readings, continuous = dict(first.readings), first._continuous
        for other in others:
            readings = {**other.readings, **readings}
            continuous |= other._continuous
        return cls(first.sample, readings, continuous) if others else first

    def at_rows(self, rows: np.ndarray, sample: Sample) -> Table:
        """Some rows, which make that sample. Each column keeps its levels."""
        readings = {
            name: Reading(own.column, own.values[rows], None if own.missing is None else own.missing[rows])
            for name, own in self.readings.items()
        }
        return Table(sample, readings, self._continuous)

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

    def rows_in(self, arm: Mapping[Slot, sp.Expr]) -> np.ndarray:
        """Which rows have each of these variables at its one level."""
        return self.rows_with({slot: [level] for slot, level in arm.items()})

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
            others = f" Values are also missing in {', '.join(counts.values())}." if counts else ""
            raise EifkitError(
                f"There are missing values where the estimand needs them: {needed}.{others} "
                'Set missing= to "complete-cases", "indicators" (for baseline covariates that only models read, and '
                'not the formula), "at-random" (for the outcome, if it is one column that nothing conditions on) or a '
                "list of these, or pass a list of imputed frames."
            )

    def arm_key(self, arm: Mapping[Slot, sp.Expr]) -> Hashable:
        """The same for any two tables in which the arm is the same rows."""
        return frozenset((self.readings[slot.columns[0]], level) for slot, level in arm.items())

    def require_arm(self, arm: Mapping[Slot, sp.Expr], rows: np.ndarray, where: str = "") -> None:
        """Refuse a combination of levels that none of these rows has, in any set of them. `where` names them."""
        if (rows & self.rows_in(arm)).any(axis=-1).all():
            return
        if len(arm) == 1 and not where:
            raise self.absent(*next(iter(arm.items())))
        raise EifkitError(f"No row{where} has {arm_name(arm)}, so that arm is empty.")

    def as_response(self, name: str, needs: str) -> Column:
        """A column as a model's response. Counts with few values are discrete when their law is needed."""
        column, values = self.columns[name], self.values[name]
        if column.levels is None and needs == "law" and name not in self._continuous:
            levels = few_values(values, FEW_VALUES)
            if levels is not None and all(level.is_integer() for level in levels):
                return replace(column, levels=levels)
        return column


def arm_name(arm: Mapping[Slot, sp.Expr]) -> str:
    return " and ".join(f"{slot.title} = {plain(level)!r}" for slot, level in arm.items())


def arm_or_sample(arm: Mapping[Slot, sp.Expr]) -> str:
    """An arm as the subject of a sentence. One that holds no variable is all the rows."""
    return f"The arm {arm_name(arm)}" if arm else "The sample"


def cell_name(cell: Mapping[str, Hashable]) -> str:
    """A cell as a label, such as "sex=f, site=2"."""
    return ", ".join(f"{name}={value}" for name, value in cell.items())


def few_values(values: np.ndarray, most: int) -> tuple[float, ...] | None:
    """The distinct values if they are few. The first rows usually settle it without sorting them all."""
    if len(np.unique(values[:200])) > most:
        return None
    distinct = np.unique(values)
    return tuple(distinct.tolist()) if len(distinct) <= most else None
