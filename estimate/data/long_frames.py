"""From a row for each person and period to a row for each person."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import as_frame, check_columns

#: The name of the columns that say who is seen in no later period.
DROPOUT = "dropout"


def widen(frame: Any, id: str, period: str, event: str | None = None) -> pd.DataFrame:
    """A long frame as a wide one, in which the column `x` of period 2 is `x_2`. It is blank after a person's last row.

    Args:
        frame: A pandas or polars frame with a row for each person in each period, from the first until their last.
        id: The column that names the person. It becomes the index.
        period: The column of the periods, which follow in sorted order.
        event: A column that is 1 in the period of the event. With it, the columns `dropout_1` and so on are added,
            which are 1 where a person's rows end without the event. If it is blank in those last rows, a regime
            needs `dropout_first=True`.

    Returns:
        A pandas frame. A column that never changes within a person is also kept under its own name.

    >>> import eifkit as ek, pandas as pd
    >>> long = pd.DataFrame({"id": [7, 7, 8], "visit": [1, 2, 1], "died": [0, 1, 0]})
    >>> ek.widen(long, "id", "visit", event="died").loc[8, ["died_1", "died_2", "dropout_1"]].tolist()
    [0.0, nan, 1.0]
    """
    frame = as_frame(frame)
    if not all(isinstance(name, str) for name in (id, period, event or "")) or id == period:
        raise EifkitError("id, period and event take the names of different columns.")
    check_columns(frame, [id, period] if event is None else [id, period, event])
    people, names = pd.factorize(frame[id])
    steps, labels = pd.factorize(frame[period], sort=True)
    _check_rows(frame, id, period, people, steps, labels)
    position = np.full((len(labels), len(names)), -1)
    position[steps, people] = np.arange(len(frame))
    rest = frame.drop(columns=[id, period]).reset_index(drop=True)
    suffixes = [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]
    parts = [rest.reindex(rows).reset_index(drop=True) for rows in position]
    is_fixed = rest.groupby(people).nunique(dropna=False).max() == 1
    wide = [
        parts[0].loc[:, is_fixed],
        *(part.add_suffix(f"_{s}") for part, s in zip(parts, suffixes, strict=True)),
    ]
    if event is not None:
        wide.append(_dropouts([part[event] for part in parts], position >= 0, suffixes))
    joined = pd.concat(wide, axis=1).set_axis(pd.Index(names, name=id))
    if len(twice := joined.columns[joined.columns.duplicated()]):
        raise EifkitError(
            f"The wide frame would have two columns named {twice[0]!r}. Rename one in the long frame."
        )
    return joined


def _check_rows(
    frame: pd.DataFrame, id: str, period: str, people: np.ndarray, steps: np.ndarray, labels: pd.Index
) -> None:
    if blank := np.count_nonzero((people < 0) | (steps < 0)):
        raise EifkitError(f"{id} or {period} is blank in {blank:,} rows. Each row needs both.")
    if pd.api.types.infer_dtype(np.asarray(labels)) == "string" and not getattr(labels, "ordered", False):
        raise EifkitError(
            f"{period} holds text, whose order is not known. Number the periods, or make it an ordered category."
        )
    if len(twice := frame[frame.duplicated([id, period])]):
        raise EifkitError(
            f"{id} = {twice[id].iloc[0]} has two rows with {period} = {twice[period].iloc[0]}. Keep one."
        )
    if len(late := np.flatnonzero(steps >= np.bincount(people)[people])):
        absent = np.setdiff1d(np.arange(len(labels)), steps[people == people[late[0]]])[0]
        raise EifkitError(
            f"{id} = {frame[id].iloc[late[0]]} has no row with {period} = {labels[absent]}, but has a later one "
            f"({len(np.unique(people[late])):,} people in all). Count the periods from each person's entry. Fill "
            "a skipped one in, or drop the rows after it, which makes it a drop-out."
        )


def _dropouts(events: list[pd.Series], is_seen: np.ndarray, suffixes: list[Any]) -> pd.DataFrame:
    values = np.array([pd.to_numeric(event, errors="coerce").astype(float) for event in events])
    is_last = is_seen & ~np.vstack([is_seen[1:], np.zeros_like(is_seen[0])])
    is_lost = is_last & (values == 0)
    is_lost[-1] = False
    is_unknown = is_last & np.array([event.isna() for event in events])
    if not is_unknown.any():
        flags = np.where(values == 0, 1.0 * is_lost, np.nan)
    elif not is_lost.any():
        flags = np.where(is_seen, 1.0 * is_unknown, np.nan)
    else:
        raise EifkitError(
            f"The rows of {is_unknown.sum():,} people end with a blank {events[0].name}, and those of "
            f"{is_lost.sum():,} end early with a 0. Drop-out must be marked in one way. Leave out the rows with a "
            "blank event, if what was measured in them does not explain who leaves."
        )
    return pd.DataFrame(flags.T, columns=[f"{DROPOUT}_{suffix}" for suffix in suffixes])
