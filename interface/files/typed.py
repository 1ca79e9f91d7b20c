"""Files that mark their own names and types: Parquet, Stata, SPSS, SAS and R. No reader runs code from a file."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError

_NOT_UTF8 = "The file's text is not UTF-8. Name its code page, as in --encoding cp1252."


@dataclass(frozen=True)
class Typed:
    frame: pd.DataFrame
    #: The labels for the codes of each column.
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    #: Its name, in a file that may hold several tables.
    sheet: str | None = None

    @property
    def top(self) -> list[tuple[int, Sequence[Any]]]:
        """The one row that may be its header."""
        return [(0, list(self.frame.columns))]


def parquet(data: bytes, encoding: str | None) -> list[Typed]:
    from pyarrow import BufferReader, parquet

    table = parquet.ParquetFile(BufferReader(data)).read(use_threads=False)
    # Without its metadata, a saved index is a column like any other. Objects keep long identifiers exact.
    return [Typed(table.to_pandas(ignore_metadata=True, integer_object_nulls=True, use_threads=False))]


def stata(data: bytes, encoding: str | None) -> list[Typed]:
    with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to say which set of labels a column uses.
        used = zip(frame.columns, reader._lbllist, strict=True)
        return [Typed(frame, {column: sets[name] for column, name in used if name in sets})]


def spss(data: bytes, encoding: str | None) -> list[Typed]:
    """The values that the file declares to be missing are so."""
    return _by_readstat("read_sav", data, encoding)


def sas(data: bytes, encoding: str | None) -> list[Typed]:
    return _by_readstat("read_sas7bdat", data, encoding)


def sas_transport(data: bytes, encoding: str | None) -> list[Typed]:
    # The reader would take a second table's header for rows of the first.
    if data.count(b"HEADER RECORD*******MEMB") > 1:
        raise EifkitError("This SAS transport file holds several tables. Export the one that you need alone.")
    return _by_readstat("read_xport", data, encoding)


def _by_readstat(reader: str, data: bytes, encoding: str | None) -> list[Typed]:
    import pyreadstat

    try:
        frame, about = getattr(pyreadstat, reader)(io.BytesIO(data), encoding=encoding)
    except UnicodeDecodeError:
        raise EifkitError(_NOT_UTF8) from None
    return [Typed(frame, about.variable_value_labels)]


@dataclass(frozen=True)
class _Labelled:
    """Codes with labels, as R's haven keeps a column from SPSS or Stata."""

    values: Any
    labels: dict[Any, str]


def r(data: bytes, encoding: str | None) -> list[Typed]:
    """The data frame of an .rds file, or each one of an .RData file or of a named list."""
    import rdata

    is_workspace = data.startswith(b"RD")
    classes: dict[Any, Any] = {
        "data.frame": _r_frame,
        "factor": lambda codes, about: pd.Categorical.from_codes(np.ma.filled(codes, 0) - 1, about["levels"]),
        "Date": lambda days, _: pd.to_datetime(_r_floats(days) * 86400, unit="s"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_r_floats(seconds), unit="s"),
        "integer64": _r_long_integers,
        "haven_labelled": _r_labelled,
    }
    with warnings.catch_warnings():
        # It warns of each class that it passes over, such as a tibble's on the way to data.frame.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
        converter = rdata.conversion.SimpleConverter(
            constructor_dict=classes, default_encoding=encoding or parsed.extra.encoding or "utf-8"
        )
        if is_workspace:
            found = dict(_r_frames_in(parsed.object, converter.convert))
        else:
            found = converter.convert(parsed)
    if isinstance(found, Typed):
        return [found]
    named = found.items() if isinstance(found, Mapping) else ()
    return [Typed(table.frame, table.labels, str(name)) for name, table in named if isinstance(table, Typed)]


def _r_frames_in(pairs: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Typed]]:
    """A workspace also holds functions and models, which are not needed, and which may not convert."""
    while pairs.info.type.name == "LIST":
        name, (item, pairs) = convert(pairs.tag), pairs.value
        is_list = item.info.type.name == "VEC" and item.attributes is not None
        if is_list and "data.frame" in convert(item.attributes).get("class", ()):
            yield name, convert(item)


def _r_frame(columns: Mapping[str, Any], about: Mapping[str, Any]) -> Typed:
    names = [str(name) for name in about["names"]]
    labels = {str(name): column.labels for name, column in columns.items() if isinstance(column, _Labelled)}
    cells = {str(name): _r_column(column) for name, column in columns.items()}
    # Taken by name, so that a name that is there twice is so in the frame too.
    return Typed(pd.DataFrame(cells)[names], labels)


def _r_column(column: Any) -> pd.Series:
    if isinstance(column, _Labelled):
        column = column.values
    if isinstance(column, Typed):
        return pd.Series(column.frame.to_dict("records"))
    if isinstance(column, Mapping):
        column = list(column.values())
    if isinstance(column, list):
        return pd.Series([[cell] for cell in column], dtype=object)
    if isinstance(column, pd.Categorical | pd.Index):
        return pd.Series(column)
    values = column if isinstance(column, np.ndarray) else np.asarray(column)
    # scale() makes a matrix of one column.
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.dtype.kind in "OS" and any(isinstance(cell, bytes) for cell in values):
        raise EifkitError(_NOT_UTF8)
    if values.dtype.kind == "f" and values.ndim == 1:
        return pd.Series(values)
    return pd.Series(values.tolist(), dtype=object)


def _r_floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_long_integers(values: np.ndarray, about: Mapping[str, Any]) -> np.ndarray:
    """bit64 keeps them in the bits of a double, and the least one is its missing value."""
    return np.ma.masked_equal(np.asarray(values, dtype=float).view(np.int64), np.iinfo(np.int64).min)


def _r_labelled(values: Any, about: Mapping[str, Any]) -> _Labelled:
    codes, labels = about.get("labels"), {}
    if codes is not None:
        labels = dict(zip(np.asarray(codes).tolist(), map(str, codes[codes.dims[0]].values), strict=True))
    is_missing = np.isin(values, about.get("na_values", []))
    if "na_range" in about:
        is_missing |= (about["na_range"][0] <= values) & (values <= about["na_range"][1])
    return _Labelled(np.ma.masked_where(is_missing, values), labels)
