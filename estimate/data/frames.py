"""Accept a pandas or a polars frame, and read its columns as numbers."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError

#: A column of whole numbers with at most this many values has a categorical law, unless it is declared.
FEW_VALUES = 10


def as_frame(data: Any) -> pd.DataFrame:
    """The data as a pandas frame. One that is already such is not copied, so it must not be written to."""
    if isinstance(data, pd.DataFrame):
        return data
    # Whoever holds a polars frame has imported polars, so it need not be a dependency.
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(data, polars.DataFrame):
        return pd.DataFrame({column.name: _from_polars(column, polars) for column in data.get_columns()})
    if is_partitioned(data):
        raise EifkitError(
            "Only ek.fit takes a Dask DataFrame, and only one at a time. Here, pass rows that fit in memory, as "
            "frame.sample(frac=0.01).compute() gives."
        )
    hint = " Call its .collect() first." if hasattr(data, "collect") else ""
    raise EifkitError(
        f"The data must be a pandas DataFrame or a polars one, not a {type(data).__name__}.{hint}"
    )


def is_partitioned(data: Any) -> bool:
    """Whether it is a Dask DataFrame, whose holder has imported Dask."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def read_frames(data: Any) -> list[pd.DataFrame]:
    """One frame, or the imputations of one."""
    if not isinstance(data, list | tuple):
        return [as_frame(data)]
    frames = [as_frame(item) for item in data]
    if len(frames) < 2:
        raise EifkitError(
            f"A list of imputed frames needs 2 or more; got {len(frames)}. Pass one frame alone."
        )
    if len(set(map(len, frames))) > 1:
        raise EifkitError(f"Imputed frames must hold the same rows, and these have {list(map(len, frames))}.")
    return frames


def check_columns(frame: pd.DataFrame, names: Sequence[Any]) -> None:
    if not all(isinstance(name, str) for name in names):
        raise EifkitError("weights= and cluster= take the name of a column.")
    check_each_once(frame, names)
    if len(frame) < 2:
        raise EifkitError(f"The data have {len(frame)} rows, and an estimate needs at least 2.")


def check_each_once(frame: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a frame that lacks one of these columns, or has two of its name."""
    if absent := [name for name in names if name not in frame.columns]:
        close = [c for name in absent for c in get_close_matches(name, [str(c) for c in frame.columns], 1)]
        hint = f"Did you mean {close}?" if close else f"Its columns are {list(frame.columns[:30])}."
        raise EifkitError(f"The data lack the columns {absent}. {hint}")
    repeated = set(frame.columns[frame.columns.duplicated()])
    if twice := [name for name in names if name in repeated]:
        raise EifkitError(f"The data have more than one column named {twice[0]!r}. Rename or drop one.")


def encode(name: str, series: pd.Series) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Floats with NaN for what is missing, and the labels that they code if the column is text."""
    order = list(series.cat.categories) if isinstance(series.dtype, pd.CategoricalDtype) else None
    if order is not None:
        series = series.astype(object)
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in ("floating", "integer", "boolean", "mixed-integer-float", "decimal", "empty"):
        return series.to_numpy(dtype=float, na_value=np.nan), None
    present = series.dropna()
    if kind == "interval":
        series, order = series.map(str, na_action="ignore"), order and [str(label) for label in order]
        present = series.dropna()
    elif kind != "string":
        words = [value for value in present.unique() if isinstance(value, str)]
        what = f"numbers and text such as {words[0]!r}" if words else f"values of the kind {kind!r}"
        raise EifkitError(f"The column {name!r} holds {what}. Convert it to numbers or to text.")
    if order is None:
        _check_not_numbers(name, present)
    # Categories that no row has keep their codes, so that a model of one's own reads any subset alike.
    labels = tuple(str(label) for label in order or sorted(present.unique()))
    codes = pd.Index(labels).get_indexer(series).astype(float)
    return np.where(codes < 0, np.nan, codes), labels


def with_shared_codes(frames: Sequence[pd.DataFrame], names: Sequence[str]) -> list[pd.DataFrame]:
    """The frames with their text columns as categories, so that a label has one code in any subset of any."""
    kinds = {}
    for name in names:
        if all(_is_plain_text(frame, name) for frame in frames):
            # What cannot be read is refused later, unless it lies only in rows that are left out.
            with suppress(EifkitError):
                labels = {label for frame in frames for label in encode(name, frame[name])[1] or ()}
                kinds[name] = pd.CategoricalDtype(sorted(labels))
    return [frame.astype(kinds) if kinds else frame for frame in frames]


def extents(frames: Sequence[pd.DataFrame], names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The least and the greatest value of each column of numbers, over some whole frames."""
    found = {}
    for name in names:
        columns = [frame.get(name) for frame in frames]
        if all(
            isinstance(c, pd.Series) and pd.api.types.is_numeric_dtype(c) and c.notna().any() for c in columns
        ):
            found[name] = float(min(c.min() for c in columns)), float(max(c.max() for c in columns))
    return found


def _is_plain_text(frame: pd.DataFrame, name: str) -> bool:
    column = frame.get(name)
    return isinstance(column, pd.Series) and pd.api.types.infer_dtype(column, skipna=True) == "string"


def read_weights(series: pd.Series, allow_missing: bool = False) -> np.ndarray:
    values, labels = encode(series.name, series)
    seen = values[~np.isnan(values)]
    if len(seen) < len(values) and not allow_missing:
        raise EifkitError(
            f"The weights in {series.name!r} must be finite numbers, and {len(values) - len(seen)} rows have "
            'missing values. Fill them, or use missing="complete-cases".'
        )
    if labels is not None or not (np.isfinite(seen) & (seen >= 0)).all() or not seen.any():
        raise bad_weights(series.name)
    return values


def bad_weights(name: str) -> EifkitError:
    return EifkitError(f"The weights in {name!r} must be finite numbers, not negative and not all zero.")


def read_clusters(series: pd.Series) -> np.ndarray:
    codes, names = pd.factorize(series)
    if (codes < 0).any():
        raise EifkitError(
            f"The cluster column {series.name!r} has missing values in {(codes < 0).sum()} rows. "
            'Fill them, or use missing="complete-cases".'
        )
    if len(names) < 2:
        raise EifkitError(
            f"The cluster column {series.name!r} has one cluster, and a variance needs several."
        )
    return codes


def _check_not_numbers(name: str, text: pd.Series) -> None:
    """A column of numbers that was read as text must not become a category with a level for each."""
    distinct = pd.Series(text.unique())
    numeric = pd.to_numeric(distinct, errors="coerce").notna()
    words = sorted(distinct[~numeric])
    if numeric.sum() > FEW_VALUES or (words and numeric.sum() > 1 and text.isin(words).mean() < 0.02):
        cause = f"with stray text such as {words[0]!r}" if words else "stored as text"
        raise EifkitError(
            f"The column {name!r} holds numbers {cause}. Convert it with pandas.to_numeric, "
            "or give it the dtype 'category' if the numbers are labels."
        )


def _from_polars(column: Any, polars: Any) -> Any:
    """polars' own conversion needs pyarrow, and rounds large whole numbers, such as identifiers, beside a null."""
    if column.dtype == polars.Enum:
        return pd.Categorical(column.to_list(), categories=list(column.dtype.categories))
    if column.dtype == polars.Categorical:
        return pd.Categorical(column.to_list())
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)
