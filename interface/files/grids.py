"""Open a text or a workbook as rows of cells that are not yet interpreted."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

from eifkit.errors import EifkitError

#: How far down a file its header may be.
MOST_TITLE_ROWS = 100
SEPARATORS = (",", ";", "\t", "|")

# UTF-32 is first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}

NumberedRow = tuple[int, Sequence[Any]]


@dataclass(frozen=True)
class Grid:
    """One way to see a file as rows: a sheet of a workbook, or a text split by one separator."""

    #: The first rows with their numbers, among which the header may be.
    top: list[NumberedRow]
    #: The rows below a header, given its number.
    below: Callable[[int], Iterator[NumberedRow]]
    separator: str | None = None
    sheet: str | None = None
    #: The bytes of a text that is in some code page, which the file does not name.
    undecoded: bytes | None = None


def code_page_advice(data: bytes, value: str) -> str:
    """What to do about a value of a file that is not UTF-8. A guess is offered, and never acted on."""
    from charset_normalizer import from_bytes

    text = data.decode("utf-8", "replace")
    if len(re.findall("[^\x00-\x7f\ufffd]", text)) > 2 * text.count("\ufffd"):
        return "The rest of the file is UTF-8, so type that value again."
    raw = value.encode("utf-8", "surrogateescape")
    guesses = dict.fromkeys(["cp1252", *(match.encoding for match in islice(from_bytes(data), 2))])
    readings = ", ".join(f"{raw.decode(guess, 'replace')!r} with --encoding {guess}" for guess in guesses)
    return f"Name its code page, or save it as UTF-8. That value reads {readings}."


@contextmanager
def library_errors(title: str, kind: str) -> Iterator[None]:
    # Readers raise errors of any type at a damaged file, and warn of styles that do not bear on values.
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except EifkitError:
        raise
    except Exception as error:
        raise EifkitError(f"Cannot read {title} as {kind} ({error}). Save it again, or as CSV.") from None


def sheets(title: str, data: bytes, chosen: str | None) -> list[Grid]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    found = [s for s in book.worksheets if chosen is None or s.title.casefold() == chosen.casefold()]
    if not found:
        raise EifkitError(f"{title} has no sheet {chosen!r}. Its sheets are {book.sheetnames}.")

    def below(sheet: Any, header: int) -> Iterator[NumberedRow]:
        # Some programs write a wrong size, which would cut the sheet short.
        sheet.reset_dimensions()
        return islice(enumerate(sheet.iter_rows(values_only=True), start=1), header, None)

    def all_below(sheet: Any, header: int) -> Iterator[NumberedRow]:
        with library_errors(title, "an Excel workbook"):
            return iter(list(below(sheet, header)))

    return [
        Grid(list(islice(below(s, 0), MOST_TITLE_ROWS)), partial(all_below, s), sheet=s.title) for s in found
    ]


def splits(title: str, data: bytes, encoding: str | None) -> list[Grid]:
    text, is_known = _decode(title, data, encoding)
    # Not splitlines, which also breaks at form feeds and other characters that a cell may hold.
    lines = io.StringIO(text, newline=None).readlines()
    declared = re.match(r'"?sep=(.)"?\s*\n', lines[0]) if lines else None

    def top(separator: str) -> Iterator[NumberedRow]:
        # One line at a time, so that a stray quote in a title cannot swallow the header.
        for number, line in enumerate(lines[:MOST_TITLE_ROWS], start=1):
            following = lines[number : number + 20] if line.count('"') % 2 else []
            try:
                reader = csv.reader([line, *following], delimiter=separator, skipinitialspace=True)
                cells = next(reader)
            except (csv.Error, ValueError):
                continue
            yield number + reader.line_num - 1, cells

    separators = [declared[1]] if declared else SEPARATORS
    undecoded = None if is_known else data
    return [Grid(list(top(s)), partial(_records, lines, s), s, undecoded=undecoded) for s in separators]


def _records(lines: list[str], separator: str, header: int) -> Iterator[NumberedRow]:
    reader = csv.reader(lines[header:], delimiter=separator, skipinitialspace=True, strict=True)
    start = header + 1
    advice = 'Close the quote, or write a quote inside a value as "".'
    try:
        for cells in reader:
            end = header + reader.line_num
            # Two stray quotes in one column make one record of the right width from several rows.
            if end > start and len(cells) > 2:
                counts = {line.count(separator) for line in lines[start - 1 : end]}
                if counts == {len(cells) - 1}:
                    raise EifkitError(f"A quote on line {start} joins the rows down to line {end}. {advice}")
            yield start, cells
            start = end + 1
    except csv.Error as error:
        raise EifkitError(f"Cannot read the record that starts on line {start}: {error}. {advice}") from None


def _decode(title: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is known. If not, each byte that is not UTF-8 is kept as it is."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = data[:200:2], data[1:200:2]
    if marked is None and max(even.count(0), odd.count(0)) > len(even) / 2:
        marked = "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    name = encoding or marked or "utf-8"
    try:
        return data.decode(name).removeprefix("\ufeff"), True
    except LookupError:
        raise EifkitError(f"--encoding takes a name such as cp1252 or utf-16, not {name!r}.") from None
    except UnicodeDecodeError as error:
        if encoding is None and name.startswith("utf-8"):
            return data.decode(name, "surrogateescape"), False
        line = data[: error.start].decode(name, "replace").count("\n") + 1
        raise EifkitError(
            f"Line {line} of {title} is not {name} text. Name its encoding with --encoding, or save it as UTF-8."
        ) from None
