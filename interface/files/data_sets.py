"""A Parquet data set as a Dask frame, whose cells mean what they would in one file.

A first pass lists each column's distinct values. Those are interpreted as any file's cells are, and each partition
then looks its own up. A column with too many to list must hold plain numbers.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.partitions.passes import Passes
from eifkit.files.cells import Cells
from eifkit.files.reading import FileData, Hints, declared_kinds, places_in
from eifkit.files.spelling import Spelling, decimal_marks
from eifkit.models.design.factors import MOST_CATEGORIES

#: A partition takes a file's row groups until it has this many rows.
PARTITION_ROWS = 500_000


@dataclass(frozen=True)
class Slab:
    """Some row groups of one file."""

    path: str
    groups: tuple[int, ...]
    #: The number of its first row in the data set, from 1.
    start: int
    #: Each column's name in the file, or else its value in a folder's name such as year=2020.
    titles: Mapping[str, str]
    constants: Mapping[str, Any]

    def read(self) -> pd.DataFrame:
        from pyarrow import parquet

        with _as_parquet(self.path), parquet.ParquetFile(self.path) as file:
            table = file.read_row_groups(self.groups, list(self.titles.values()), use_threads=False)
        # Objects keep long identifiers exact.
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True, use_threads=False)
        frame = frame[list(self.titles.values())].set_axis(list(self.titles), axis=1)
        return frame.set_axis(pd.RangeIndex(self.start, self.start + len(frame))).assign(**self.constants)


def configured_client() -> AbstractContextManager[Any]:
    """A client of the scheduler that Dask's own settings name, if they name one."""
    if find_spec("dask") is None:
        raise EifkitError(
            "A folder of Parquet files, or --sample, needs Dask. Install eifkit's extra [dask]."
        )
    import dask

    if not (address := dask.config.get("scheduler-address", None)):
        return nullcontext()
    from distributed import Client

    try:
        return Client(address)
    except (OSError, ValueError) as error:
        raise EifkitError(f"Cannot reach the scheduler that DASK_SCHEDULER_ADDRESS names: {error}.") from None


class DataSet:
    """Some named columns of a folder of Parquet files, or of one such file."""

    def __init__(self, path: Path, names: Sequence[str], hints: Hints) -> None:
        for flag, value in ("--encoding", hints.encoding), ("--sheet", hints.sheet):
            if value is not None:
                raise EifkitError(f"{flag} is not for Parquet, and {path} is read as a Parquet data set.")
        self._names = list(dict.fromkeys(names))
        self._hints, self._kinds = hints, declared_kinds(self._names, hints)
        self._slabs = _slabs_of(path, self._names)
        passes = Passes(self._dask_frame(Slab.read), self._names, None)
        self._distinct = passes.run(_distinct_in, [None] * len(passes), _distinct_among)

    def distinct_values(self) -> FileData:
        """The columns at the first row of each value."""
        columns = {}
        for name in self._names:
            if self._is_crowded(name) and self._kinds.get(name) == "identifier":
                continue
            columns[name] = self._cells(name).read(self._kinds.get(name), {})
        notes = [note for column in columns.values() for note in column.notes]
        return FileData(columns, "row", notes, [c for column in columns.values() for c in column.cautions])

    def frame_like(self, meant: pd.DataFrame) -> Any:
        """The Dask frame in which each of the `distinct_values` has become what it is in `meant`."""
        readers: dict[str, Any] = {}
        for name, distinct in self._distinct.items():
            cells = self._cells(name)
            if name not in meant:
                readers[name] = partial(_as_identifiers, replace(cells.spelling, marks=set))
            elif self._is_crowded(name):
                readers[name] = partial(_as_numbers, cells.sentinels)
                if not readers[name](distinct).equals(meant[name].loc[distinct.index]):
                    raise _too_many(name)
            else:
                readers[name] = partial(_looked_up, distinct, meant[name].loc[distinct.index])
        return self._dask_frame(partial(_interpreted, readers))

    def _is_crowded(self, name: str) -> bool:
        return len(self._distinct[name]) > MOST_CATEGORIES

    def _cells(self, name: str) -> Cells:
        def marks() -> set[str]:
            return decimal_marks(cell for column in self._distinct.values() for cell in column)

        hints = self._hints
        spelling = Spelling("row", hints.na, hints.decimal, marks, None, hints.dates)
        return Cells(self._distinct[name], spelling, name in hints.groups)

    def _dask_frame(self, read: Any) -> Any:
        from dask import dataframe

        # Only the names matter, since a fit reads each partition's own dtypes.
        meta = pd.DataFrame(columns=self._names, dtype=float)
        return dataframe.from_map(partial(_call, read), self._slabs, meta=meta, enforce_metadata=False)


@contextmanager
def _as_parquet(path: str) -> Iterator[None]:
    from pyarrow import ArrowException

    try:
        yield
    except (OSError, ArrowException) as error:
        raise EifkitError(
            f"Cannot read {path} as Parquet, which a folder and --sample need. In a folder, only names that start "
            f"with _ or . are passed over. The reader says: {error}"
        ) from None


def _call(read: Any, slab: Slab) -> pd.DataFrame:
    return read(slab)


def _slabs_of(path: Path, names: Sequence[str]) -> list[Slab]:
    from dask.utils import natural_sort_key
    from pyarrow import dataset

    if not path.exists():
        raise EifkitError(f"Cannot read {path}: a Parquet data set is a folder or a file, and there is none.")
    with _as_parquet(str(path)):
        files = dataset.dataset(path.resolve(), format="parquet", partitioning="hive")
        fragments = sorted(files.get_fragments(), key=lambda fragment: natural_sort_key(fragment.path))
    slabs, start, keys = [], 1, files.partitioning.schema.names if path.is_dir() and fragments else []
    for fragment in fragments:
        with _as_parquet(fragment.path):
            stored, sizes = fragment.physical_schema.names, [group.num_rows for group in fragment.row_groups]
        values = dataset.get_partition_keys(fragment.partition_expression)
        header = [*stored, *(key for key in keys if key in values and key not in stored)]
        found = {name: header[place] for name, place in places_in(fragment.path, header, names).items()}
        titles = {name: title for name, title in found.items() if title in stored}
        constants = {name: values[title] for name, title in found.items() if title not in stored}
        groups, rows = list[int](), 0
        for group, size in enumerate(sizes):
            groups, rows = [*groups, group], rows + size
            if rows >= PARTITION_ROWS or (rows and group == len(sizes) - 1):
                slabs.append(Slab(fragment.path, tuple(groups), start, titles, constants))
                groups, start, rows = [], start + rows, 0
    if not slabs:
        raise EifkitError(f"There is nothing to read: {path} holds no rows of Parquet.")
    return slabs


def _distinct_in(partition: pd.DataFrame, _: None) -> dict[str, pd.Series]:
    return {str(name): _firsts(column) for name, column in partition.items()}


def _distinct_among(parts: Sequence[dict[str, pd.Series]]) -> dict[str, pd.Series]:
    merged = {}
    for name in parts[0]:
        columns = [part[name] for part in parts if len(part[name])] or [parts[0][name]]
        if any(column.dtype != columns[0].dtype for column in columns):
            joined = pd.concat([column.astype(object) for column in columns])
            is_category = any(isinstance(column.dtype, pd.CategoricalDtype) for column in columns)
            merged[name] = _firsts(joined.astype("category") if is_category else joined)
        else:
            merged[name] = _firsts(pd.concat(columns))
    return merged


def _firsts(column: pd.Series) -> pd.Series:
    """The first row of each value, up to one more than can be levels."""
    # The first rows usually settle it.
    for some in column.iloc[: 2 * MOST_CATEGORIES], column:
        try:
            codes = pd.Series(pd.factorize(some)[0])
        except TypeError:
            raise EifkitError(f"The column {column.name!r} holds lists or records. Flatten it.") from None
        firsts = some[((codes >= 0) & ~codes.duplicated()).to_numpy()]
        if len(firsts) > MOST_CATEGORIES:
            break
    return firsts.iloc[: MOST_CATEGORIES + 1].copy()


def _interpreted(readers: Mapping[str, Any], slab: Slab) -> pd.DataFrame:
    frame = slab.read()
    return pd.DataFrame({name: read(frame[name]) for name, read in readers.items()}, copy=False)


def _looked_up(distinct: pd.Series, meant: pd.Series, column: pd.Series) -> pd.Series:
    codes, own = pd.factorize(column)
    positions = pd.Index(distinct.astype(object)).get_indexer(pd.Index(own.astype(object), dtype=object))
    if (positions < 0).any():
        raise EifkitError(f"The column {column.name!r} changed while it was read. Run the command again.")
    return pd.Series(meant.array.take(np.append(positions, -1)[codes], allow_fill=True), column.index)


def _as_numbers(sentinels: Sequence[float], column: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind not in ("floating", "integer", "mixed-integer-float", "decimal", "empty"):
        raise _too_many(str(column.name))
    numbers = pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
    return numbers.mask(numbers.isin(sentinels)) if sentinels else numbers


def _as_identifiers(spelling: Spelling, column: pd.Series) -> pd.Series:
    """As they are, but for those that mean missing."""
    if column.dtype.kind in "iuf" and not spelling.missing:
        return column
    cells = Cells(column, spelling)
    return column.astype(object).where(np.isin(cells.codes, list(cells.present)))


def _too_many(name: str) -> EifkitError:
    return EifkitError(
        f"The column {name!r} has over {MOST_CATEGORIES:,} values. In a Parquet data set such a column can only be "
        "used as the numbers that it stores, or as --cluster. Convert its text or dates to numbers, or name it in "
        "--numeric if its numbers only look like dates."
    )
