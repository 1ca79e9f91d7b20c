"""Labels and frames as JSON, and back. A value that JSON lacks is an object whose one key names its kind."""

from __future__ import annotations

import math
from datetime import date, datetime
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd


def encoded(value: Any) -> Any:
    """A value of any other kind is kept as its text."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else {"float": str(float(value))}
    if isinstance(value, tuple):
        return {"tuple": [encoded(part) for part in value]}
    if isinstance(value, date):
        return {"time" if isinstance(value, datetime) else "date": value.isoformat()}
    return str(value)


def decoded(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "tuple":
        return tuple(map(decoded, content))
    readers: dict[str, Any] = {"float": float, "time": pd.Timestamp, "date": date.fromisoformat}
    return readers[kind](content)


def encoded_index(index: pd.Index) -> dict[str, Any]:
    names = [encoded(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    return {"names": names, "values": [encoded(value) for value in index]}


def decoded_index(stored: dict[str, Any]) -> pd.Index:
    names = [decoded(name) for name in stored["names"]]
    if "range" in stored:
        return pd.RangeIndex(*stored["range"], name=names[0])
    values = [decoded(value) for value in stored["values"]]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(values, names=names)
    return pd.Index(values, name=names[0], tupleize_cols=False)


def encoded_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [
        {"name": name, "is_float": column.dtype.kind == "f", "values": [encoded(value) for value in column]}
        for name, column in frame.items()
    ]
    return {"index": encoded_index(frame.index), "columns": columns}


def decoded_frame(stored: dict[str, Any]) -> pd.DataFrame:
    index, columns = decoded_index(stored["index"]), {}
    for column in stored["columns"]:
        values = [decoded(value) for value in column["values"]]
        columns[column["name"]] = pd.Series(values, dtype=float if column["is_float"] else None)
    return pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)
