"""Read some named columns of a data file, as people save one.

Only the columns that are asked for are interpreted, and their names find the header, the separator and
the sheet. So nothing about a file's layout is guessed, and a fault in a column that is not used is no obstacle.
"""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from eifkit.errors import EifkitError
from eifkit.files.cells import Cells, DeclaredKind, FileColumn, some
from eifkit.files.dates import ORDERS
from eifkit.files.formats import Source, open_file, title_of
from eifkit.files.grids import Grid, NumberedRow, code_page_advice
from eifkit.files.spelling import Spelling, decimal_marks, folded, trimmed
from eifkit.files.typed import Typed

#: The rows that are searched for the file's decimal mark.
SAMPLED_ROWS = 500
#: The rows at the end that may be summaries, with any note below them.
LAST_ROWS = 3
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


@dataclass(frozen=True)
class Hints:
    """What the user says about a file, where it does not speak for itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    na: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    #: Columns, such as clusters, whose values are only ever compared with each other.
    identifiers: Sequence[str] = ()
    #: Columns, such as subgroups, in which a date names a group and is no number of days.
    groups: Sequence[str] = ()
    #: Whether 01/02/2020 has the day or the month first.
    dates: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise EifkitError(f"--decimal takes a point or a comma, not {self.decimal!r}.")
        if self.dates not in (None, *ORDERS):
            raise EifkitError(f"--dates takes day-first or month-first, not {self.dates!r}.")


@dataclass(frozen=True)
class FileData:
    """Columns by the names that were asked for. Their index is each row's line or row in the file."""

    columns: dict[str, FileColumn]
    #: "line" or "row".
    unit: str
    notes: list[str]
    cautions: list[str]
    #: For a data set, whose columns here hold only their distinct values: its rows, and each column's missing ones.
    counts: tuple[int, Mapping[str, int]] | None = None

    @property
    def rows(self) -> int:
        return self.counts[0] if self.counts else len(next(iter(self.columns.values())).values)

    def missing(self, name: str) -> int:
        return self.counts[1].get(name, 0) if self.counts else int(self.columns[name].values.isna().sum())

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: column.values for name, column in self.columns.items()})


def read_columns(file: Path, names: Sequence[str], hints: Hints | None = None) -> FileData:
    hints, names = hints or Hints(), list(dict.fromkeys(names))
    kinds = declared_kinds(names, hints)
    path, sources = title_of(file), open_file(file, hints.encoding, hints.sheet)
    source, (line, header) = _find_header(path, sources, names)
    notes: list[str] = []
    if len({other.sheet for other in sources}) > 1:
        notes.append(f"The data are from the table {source.sheet!r}.")
    labels, separator = {}, None
    if isinstance(source, Typed):
        places = places_in(path, header, names)
        whole = source.frame.set_axis(range(1, len(source.frame) + 1))
        cells = {name: whole.iloc[:, place].rename(name) for name, place in places.items()}
        labels = {name: source.labels.get(header[place], {}) for name, place in places.items()}
        sample = list(whole.head(SAMPLED_ROWS).itertuples(index=False))
    else:
        places, separator = places_in(path, header, names, source.undecoded), source.separator
        cells, sample = _collect_cells(source, line, header, places)
        if any(number < line and _filled(row) for number, row in source.top):
            notes.append(f"The header is on {_unit(separator)} {line}, and what is above it is not used.")
    if not sample:
        raise EifkitError(f"{path} has a header, but no rows of data.")
    marks: Callable[[], set[str]] = cache(lambda: decimal_marks(cell for row in sample for cell in row))
    spelling = Spelling(_unit(separator), hints.na, hints.decimal, marks, separator, hints.dates)
    columns = {
        name: Cells(cells[name], spelling, name in hints.groups).read(kinds.get(name), labels.get(name, {}))
        for name in names
    }
    notes += [note for column in columns.values() for note in column.notes]
    return FileData(
        columns, spelling.unit, notes, [c for column in columns.values() for c in column.cautions]
    )


def declared_kinds(names: Sequence[str], hints: Hints) -> dict[str, DeclaredKind]:
    kinds: dict[str, DeclaredKind] = {}
    declared: dict[DeclaredKind, Sequence[str]] = {"categorical": hints.categorical, "numeric": hints.numeric}
    find = _finder(names)
    for kind, chosen in declared.items():
        for written in chosen:
            if len(found := find(written)) != 1:
                raise EifkitError(
                    f"--{kind} names {written!r}, but the columns in use are {some(names, 30)}."
                )
            if kinds.setdefault(names[found[0]], kind) != kind:
                raise EifkitError(f"{written!r} is in both --categorical and --numeric. Choose one.")
    for name in hints.identifiers:
        kinds.setdefault(name, "identifier")
    return kinds


def _unit(separator: str | None) -> str:
    return "line" if separator else "row"


def _header_key(name: Any) -> str:
    return re.sub(r"[\s_]+", " ", folded("" if name is None else str(name)))


def _finder(header: Sequence[Any]) -> Callable[[str], list[int]]:
    """Where a name is in a header: as it is written if it is there so, and otherwise loosely."""
    exact, loose = dict[str, list[int]](), dict[str, list[int]]()
    for place, cell in enumerate(header):
        exact.setdefault(trimmed(str(cell)), []).append(place)
        loose.setdefault(_header_key(cell), []).append(place)
    return lambda name: exact.get(trimmed(name)) or loose.get(_header_key(name), [])


def _filled(row: Sequence[Any]) -> int:
    """The length of a row without the empty cells at its end."""
    for place in range(len(row), 0, -1):
        if row[place - 1] is not None and trimmed(str(row[place - 1])):
            return place
    return 0


def _find_header(path: str, grids: list[Source], names: Sequence[str]) -> tuple[Source, NumberedRow]:
    """The first row that has all the names, or else the likeliest header, so that a refusal can show it."""
    wanted = set(map(_header_key, names))

    def merit(row: NumberedRow) -> tuple[int, int]:
        found = len(wanted.intersection(map(_header_key, row[1])))
        return found, 0 if found == len(wanted) else _filled(row[1])

    def likeliest(rows: Sequence[NumberedRow]) -> NumberedRow:
        # No later row can beat one that has all the names, and the rows of a wide file are long.
        complete = (row for row in rows if merit(row)[0] == len(wanted))
        return next(complete, None) or max(rows, key=merit)

    best = [(grid, likeliest(grid.top)) for grid in grids if grid.top]
    if not best:
        raise EifkitError(f"{path} has no rows.")
    sheets = list(dict.fromkeys(grid.sheet for grid, row in best if merit(row)[0] == len(wanted)))
    if len(sheets) > 1:
        raise EifkitError(f"The tables {some(sheets)} all have these columns. Choose one with --sheet.")
    return max(best, key=lambda pair: merit(pair[1]))


def places_in(
    path: str, header: Sequence[Any], names: Sequence[str], undecoded: bytes | None = None
) -> dict[str, int]:
    places: dict[str, int] = {}
    titles = {_header_key(cell): trimmed(str(cell))[:60] for cell in header if _header_key(cell)}
    find = _finder(header)
    for name in names:
        found = find(name)
        if not found:
            foreign = [title for title in titles.values() if not title.isascii()]
            if any(re.search(r"[\x00-\x08\x0e-\x1f]", title) for title in titles.values()):
                raise EifkitError(
                    f"{path} is not a CSV, Parquet, Excel, Stata, SPSS, SAS or R file. Save it as one."
                )
            if undecoded and foreign and not name.isascii():
                advice = code_page_advice(undecoded, foreign[0])
                raise EifkitError(f"The header has {_printable(foreign[0])!r}, which is not UTF-8. {advice}")
            close = get_close_matches(_header_key(name), titles, 1)
            listed = some([_printable(title) for title in titles.values()], 30) or "not named"
            hint = (
                f"Did you mean {_printable(titles[close[0]])!r}?" if close else f"Its columns are {listed}."
            )
            raise EifkitError(f"{path} has no column {name!r}. {hint}")
        if len(found) > 1:
            raise EifkitError(
                f"The columns {found[0] + 1} and {found[1] + 1} of {path} are both named {name!r}. Rename one."
            )
        if twin := [other for other, place in places.items() if place == found[0]]:
            raise EifkitError(f"{twin[0]!r} and {name!r} are the same column, which may have one role only.")
        places[name] = found[0]
    return places


def _collect_cells(
    grid: Grid, start: int, header: Sequence[Any], places: dict[str, int]
) -> tuple[dict[str, pd.Series], list[Any]]:
    """The cells of some columns, and the first rows in full. Empty rows are left out."""
    lines, picked, sample = list[int](), list[list[Any]](), list[Any]()
    named, width, last = _filled(header), None, deque[NumberedRow](maxlen=LAST_ROWS)
    for line, row in grid.below(start):
        if not (filled := _filled(row)):
            continue
        if grid.separator:
            # A stray separator shifts the cells after it, and only the row's length shows that.
            if width is None:
                width = len(row) if len(row) >= named else len(header)
            if len(row) != width or filled > len(header):
                text = _printable(grid.separator.join(row))[:60]
                expected = f"line {lines[0]} has {width}" if lines else f"the header has {len(header)}"
                raise EifkitError(
                    f"Line {line} has {len(row)} fields where {expected}: {text!r}. Quote any value that holds "
                    f"{grid.separator!r}, name every column, and remove lines that are not data."
                )
        lines.append(line)
        picked.append([row[place] if place < len(row) else None for place in places.values()])
        if len(sample) < SAMPLED_ROWS:
            sample.append(row)
        last.append((line, row))
    _check_no_summary(grid, start, last)
    table = pd.DataFrame(picked, index=lines, columns=list(places), dtype=object)
    if grid.undecoded:
        _check_ascii(table, grid.undecoded)
    return {name: table[name] for name in places}, sample


def _check_no_summary(grid: Grid, start: int, last: Sequence[NumberedRow]) -> None:
    """A word that its column has more than once is a level, as "average" may be."""
    suspects = [(line, row, found) for line, row in last for found in _summary_words(row)]
    if not suspects:
        return
    counts = Counter(found for _, row in grid.below(start) for found in _summary_words(row))
    for line, row, (place, word) in suspects:
        if counts[place, word] == 1:
            raise EifkitError(
                f"{_unit(grid.separator).capitalize()} {line} has {row[place]!r}, so it looks like a summary of "
                "the rows above. Remove it, or move it up if it is data."
            )


def _summary_words(row: Sequence[Any]) -> list[tuple[int, str]]:
    words = ((place, cell.strip(" :").lower()) for place, cell in enumerate(row) if isinstance(cell, str))
    return [(place, word) for place, word in words if word in _SUMMARIES]


def _check_ascii(table: pd.DataFrame, data: bytes) -> None:
    """ASCII is the same in every code page, so a file's own matters only if the cells in use go beyond it."""
    foreign = [
        (line, name, cell) for name in table for line, cell in table[name].items() if not cell.isascii()
    ]
    if foreign:
        line, name, cell = min(foreign, key=lambda item: _printable(item[2]) == item[2])
        raise EifkitError(
            f"Line {line} has {_printable(cell)[:60]!r} in the column {name!r}, and the file is not all UTF-8. "
            + code_page_advice(data, cell[:60])
        )


def _printable(text: str) -> str:
    return re.sub("[\udc80-\udcff]", "\ufffd", text)
