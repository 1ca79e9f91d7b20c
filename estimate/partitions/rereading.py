"""Read rows outside the sample as the plan read the sample."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.table import Reading, Table
from eifkit.estimate.data.uses import needed_rows
from eifkit.estimate.partitions.tidying import UNIT, WEIGHT, is_text
from eifkit.estimate.planning.at_random import indicator_name
from eifkit.estimate.planning.blanks import check_blanks
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.combination import Score
from eifkit.models.protocol import Column


@dataclass(frozen=True, eq=False)
class Reread:
    """Some tidy rows, as a table for each of the plan's own."""

    tables: dict[Table, Table]
    numbers: np.ndarray
    weights: np.ndarray
    units: np.ndarray
    #: The positions of the rows that lack nothing that is needed.
    kept: np.ndarray


def reread(plan: Plan, frame: pd.DataFrame, indicated: Collection[str], may_drop: bool) -> Reread:
    check_blanks(plan.estimands.values(), frame)
    # Only missing="at-random" adds a column to those of the data.
    added = {indicator_name(name): name for name in frame if indicator_name(name) in plan.table.columns}
    frame = frame.assign(**{new: frame[old].notna() * 1.0 for new, old in added.items() if new not in frame})
    sample = Sample(frame.index, frame[WEIGHT].to_numpy(), None, None)
    tables, strays = dict[Table, Table](), dict[Reading, np.ndarray]()
    lacking, unforeseen = dict[str, np.ndarray](), dict[str, np.ndarray]()
    for score in plan.scores:
        like = score.binding.table
        if like not in tables:
            tables[like] = _table_like(like, frame, sample, indicated, strays)
        table = tables[like]
        stray = {name: strays[reading] for name, reading in like.readings.items() if reading in strays}
        needed = _needed(score, table) if table.missing or stray else {}
        for found, marks in (lacking, table.missing), (unforeseen, stray):
            found |= {name: found.get(name, False) | (rows & needed[name]) for name, rows in marks.items()}
    if not may_drop:
        _refuse_any(
            lacking, frame, 'where the estimand needs it. Fill it in, or use missing="complete-cases"'
        )
    is_kept = ~np.any([np.zeros(len(frame), dtype=bool), *lacking.values()], axis=0)
    unforeseen = {name: rows & is_kept for name, rows in unforeseen.items()}
    _refuse_any(unforeseen, frame, "which is no level that the sample showed. Raise sample=, or recode it")
    return Reread(
        tables, frame.index.to_numpy(), sample.weights, frame[UNIT].to_numpy(), np.flatnonzero(is_kept)
    )


def _needed(score: Score, table: Table) -> dict[str, np.ndarray]:
    # A joint model reads whole rows.
    if any(task.source for task in score.binding.tasks):
        return dict.fromkeys(table.columns, np.ones(table.size, dtype=bool))
    return needed_rows(score.mean, score.component.order, table)


def _refuse_any(faults: dict[str, np.ndarray], frame: pd.DataFrame, reason: str) -> None:
    for name, rows in faults.items():
        if rows.any():
            value = frame[name].iloc[rows.argmax()]
            what = f"lacks {name}" if pd.isna(value) else f"has {name} = {value}"
            raise EifkitError(f"Row {frame.index[rows.argmax()]:,}, counting from 0, {what}, {reason}.")


def _table_like(
    like: Table,
    frame: pd.DataFrame,
    sample: Sample,
    indicated: Collection[str],
    strays: dict[Reading, np.ndarray],
) -> Table:
    """`strays` gains the rows whose value is no level of its column. They get a placeholder, as gaps do."""
    readings: dict[str, Reading] = {}
    # A column comes after the one that says where it is defined.
    for name, model in like.readings.items():
        column = model.column
        values, gaps = _coded(column, frame[name]), frame[name].isna().to_numpy()
        if model.where is not None:
            slot, level = model.where
            gaps = gaps | ~Table(sample, readings).rows_with({slot: [level]})
        if (stray := np.isnan(values) & ~gaps).any():
            strays[model] = stray
        if name in indicated:
            # The label of a missing value is the last.
            filling = column.filled if column.labels is None else len(column.labels) - 1
            assert filling is not None
            values, gaps = np.where(gaps, filling, values), np.zeros_like(gaps)
        if (unknown := gaps | stray).any():
            values = np.where(unknown, model.values[0], values)
        readings[name] = Reading(column, values, gaps if gaps.any() else None)
    return Table(sample, readings)


def _coded(column: Column, series: pd.Series) -> np.ndarray:
    """The values in the column's coding, and NaN where they have none."""
    if column.labels is not None and is_text(series):
        codes, labels = pd.factorize(series)
        positions = pd.Index(column.labels).get_indexer(np.asarray(labels, dtype=object))
        return np.append(np.where(positions < 0, np.nan, positions), np.nan)[codes]
    values = series.to_numpy(dtype=float)
    if column.levels is None or (is_level := np.isin(values, column.levels)).all():
        return values
    # The level 0.1 may have been stored in single precision.
    coded = np.where(is_level, values, np.nan)
    with np.errstate(over="ignore"):
        for level in column.levels:
            if (single := float(np.float32(level))) != level:
                coded[~is_level & (values == single)] = level
    return coded
