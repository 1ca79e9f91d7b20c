"""Accept a pandas or a polars frame, and check that it has the columns that are asked for."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import pandas as pd

from eifkit.errors import EifkitError


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame. One that is already such is not copied, so it must not be written to."""
    if isinstance(data, pd.DataFrame):
        return data
    # Whoever holds a polars frame has imported polars, so it need not be a dependency.
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(data, polars.DataFrame):
        return pd.DataFrame({column.name: _from_polars(column, polars) for column in data.get_columns()})
    hint = " Call its .collect() first." * hasattr(data, "collect")
    raise EifkitError(
        f"The data must be a pandas DataFrame or a polars one, not a {type(data).__name__}.{hint}"
    )


def check_columns(frame: pd.DataFrame, names: Sequence[Any]) -> None:
    if not all(isinstance(name, str) for name in names):
        raise EifkitError("weights= and cluster= take the name of a column.")
    if absent := [name for name in names if name not in frame.columns]:
        close = [c for name in absent for c in get_close_matches(name, [str(c) for c in frame.columns], 1)]
        hint = f"Did you mean {close}?" if close else f"Its columns are {list(frame.columns[:30])}."
        raise EifkitError(f"The data lack the columns {absent}. {hint}")
    if twice := [name for name in names if name in frame.columns[frame.columns.duplicated()]]:
        raise EifkitError(f"The data have more than one column named {twice[0]!r}. Rename or drop one.")
    if len(frame) < 2:
        raise EifkitError(f"The data have {len(frame)} rows, and an estimate needs at least 2.")


def _from_polars(column: Any, polars: Any) -> Any:
    """polars' own conversion needs pyarrow, and rounds large whole numbers, such as identifiers, beside a null."""
    if column.dtype == polars.Enum:
        return pd.Categorical(column.to_list(), categories=list(column.dtype.categories))
    if column.dtype == polars.Categorical:
        return pd.Categorical(column.to_list())
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)
