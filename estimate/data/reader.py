"""Read the columns of a user's frame as the variables of a mean declare them. The frame is never changed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.core.context import Context, DefinedWhere
from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.walks import settings, variables
from eifkit.derive.language import plain
from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import as_frame, check_columns, encode
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.table import Reading, Table, few_values
from eifkit.models.protocol import Column

#: The most levels of a discrete variable. More than this is a continuous column by another name.
MOST_LEVELS = 200


class Reader:
    """Gives each mean a table of its own variables. Columns that come out the same are one `Reading`.

    In the `indicated` columns, being missing is a value of its own.
    """

    def __init__(
        self,
        frame: Any,
        weights: str | None = None,
        cluster: str | None = None,
        indicated: Sequence[str] = (),
        extents: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        self.frame, self._indicated, self._extents = as_frame(frame), indicated, extents or {}
        check_columns(self.frame, [name for name in (weights, cluster) if name is not None])
        self.sample = Sample.of(self.frame, weights, cluster)
        self._by_request: dict[Hashable, Reading] = {}
        self._by_content: dict[Hashable, Reading] = {}
        self._tables: dict[Hashable, Table] = {}

    def table(self, slots: Sequence[Slot], defined_where: Sequence[DefinedWhere] = ()) -> Table:
        natures: dict[str, set[str]] = {}
        for slot in slots:
            for name in slot.columns:
                natures.setdefault(name, set()).add(slot.nature)
        check_columns(self.frame, list(natures))
        conditions = {
            name: (slot, level) for outcome, slot, level in defined_where for name in outcome.columns
        }
        readings: dict[str, Reading] = {}

        def depth(name: str) -> int:
            """A column is read after the one that says where it is defined, which may have such a one itself."""
            return 1 + depth(conditions[name][0].columns[0]) if name in conditions else 0

        for name in sorted(natures, key=depth):
            where = conditions.get(name)
            if where is not None and where[0].columns[0] not in readings:
                where = None
            readings[name] = self._reading(name, natures[name], where, readings)
        continuous = frozenset(name for name in natures if "continuous" in natures[name])
        key = frozenset(readings.values()), continuous
        if key not in self._tables:
            self._tables[key] = Table(self.sample, readings, continuous)
        for slot in slots:
            _check_declared_levels(slot, self._tables[key])
        return self._tables[key]

    def table_of(self, mean: sp.Expr, context: Context, more: Sequence[Slot] = ()) -> Table:
        """The table of an overall mean, if the data are as its context takes them to be."""
        slots, held = [*variables(mean), *more], settings(mean)
        for slot, advice in context.about_levels:
            if slot in slots:
                self._check_levels(slot, held.get(slot, ()), advice)
        table = self.table(slots, context.where_defined(mean))
        _check_limits(table, [limits for limits in context.within if limits[0] in slots])
        return table

    def _check_levels(self, slot: Slot, needed: Sequence[sp.Expr], advice: str) -> None:
        undeclared = Slot(slot.title, slot.nature, None, slot.columns)
        seen = self.table([undeclared]).levels(undeclared)
        if not set(needed) <= set(seen) <= set(slot.levels or ()):
            raise EifkitError(
                f"The estimand takes the levels of {slot.title} to be {[plain(v) for v in slot.levels or ()]}, "
                f"but its column holds {[plain(level) for level in seen[:12]]}. {advice}"
            )

    def _reading(
        self, name: str, natures: set[str], where: tuple[Slot, sp.Expr] | None, others: dict[str, Reading]
    ) -> Reading:
        is_discrete, is_continuous = "discrete" in natures, "continuous" in natures
        request = name, is_discrete, is_continuous, where
        if request not in self._by_request:
            series = self.frame[name]
            if where is not None:
                series = series.where(Table(self.sample, others).rows_with({where[0]: [where[1]]}))
            reading = _read_column(name, series, is_discrete, is_continuous)
            reading = replace(reading, column=replace(reading.column, extent=self._extents.get(name)))
            if name in self._indicated and reading.missing is not None:
                reading = _with_gaps_as_a_value(reading, reading.missing)
            reading = replace(reading, where=where)
            self._by_request[request] = self._by_content.setdefault((reading.column, where), reading)
        return self._by_request[request]


def read_table(
    frame: Any,
    slots: Sequence[Slot],
    defined_where: Sequence[DefinedWhere] = (),
    weights: str | None = None,
    cluster: str | None = None,
) -> Table:
    return Reader(frame, weights, cluster).table(slots, defined_where)


def _read_column(name: str, series: pd.Series, is_discrete: bool, is_continuous: bool) -> Reading:
    values, labels = encode(name, series)
    gaps = np.isnan(values)
    if gaps.all():
        raise EifkitError(f"Every value of the column {name!r} is missing.")
    if np.isinf(values).any():
        raise EifkitError(f"The column {name!r} is infinite in {np.isinf(values).sum()} rows. Recode them.")
    if gaps.any():
        values = np.where(gaps, values[~gaps][0], values)
    if is_discrete and str(series.dtype).lower() in ("float32", "float16"):
        # The level 0.1 is meant, and in single precision it is another number.
        distinct, index = np.unique(values, return_inverse=True)
        values = distinct.astype(str(series.dtype).lower()).astype(str).astype(float)[index]
    if labels is not None and is_continuous:
        raise EifkitError(f"{name} is declared continuous, but its column holds text such as {labels[0]!r}.")
    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    levels: tuple[float, ...] | None = None
    if is_discrete or labels is not None or is_category:
        levels = _distinct_levels(name, series, values)
    elif not is_continuous and len(two := few_values(values, 2) or ()) == 2:
        levels = two
    if is_discrete and len(levels or ()) > MOST_LEVELS:
        raise EifkitError(
            f"{name} is used as a discrete variable, but has over {MOST_LEVELS} distinct values. At one value "
            "of a continuous variable an estimand is not pathwise differentiable: group the values."
        )
    is_nominal = is_category and len(levels or ()) > 2
    return Reading(Column(name, levels, labels, is_nominal), values, gaps if gaps.any() else None)


def _distinct_levels(name: str, series: pd.Series, values: np.ndarray) -> tuple[float, ...]:
    """The distinct values. Long identifiers round to one float, which would merge their levels."""
    distinct = np.unique(values)
    if np.abs(distinct).max() >= 2**53 and series.nunique() > len(distinct):
        raise EifkitError(
            f"The levels of {name!r} are whole numbers too long to tell apart as floats. Give them short "
            "codes, as pandas.factorize does."
        )
    return tuple(distinct.tolist())


def _with_gaps_as_a_value(reading: Reading, gaps: np.ndarray) -> Reading:
    column, seen = reading.column, reading.values[~gaps]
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
    return Reading(replace(column, levels=levels), np.where(gaps, filling, reading.values), None)


def _check_declared_levels(slot: Slot, table: Table) -> None:
    if slot.levels and (stray := [level for level in table.levels(slot) if level not in slot.levels]):
        raise EifkitError(
            f"{slot.title} is declared with the levels {list(slot.levels)}, but its column also holds "
            f"{[plain(level) for level in stray[:5]]}. Declare all its levels, or recode the column. If it is a "
            f'measurement, pass ek.Variable({slot.title!r}, kind="continuous") in its place.'
        )


def _check_limits(table: Table, within: Sequence[tuple[Slot, float, float]]) -> None:
    """Refuse a column that leaves the limits that an estimand assumes for it."""
    for slot, low, high in within:
        seen = table.observed(slot.columns[0])
        if seen.min() < low or seen.max() > high:
            raise EifkitError(
                f"The estimand assumes that {slot.title} lies between {low} and {high}, but its column runs from "
                f"{seen.min():.6g} to {seen.max():.6g}. Give the least and greatest values that it could take."
            )
