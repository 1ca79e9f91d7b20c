"""Tell a file's format by its content, since files are often saved under another format's extension."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from eifkit.errors import EifkitError
from eifkit.files import typed
from eifkit.files.cells import some
from eifkit.files.grids import Grid, library_errors, sheets, splits
from eifkit.files.typed import Typed

#: The most that a compressed file may unpack to, in all, and the most layers that it may have.
MOST_BYTES, MOST_LAYERS = 4 * 2**30, 3

Source = Typed | Grid

_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9]1AY&SY": bz2, rb"\xfd7zXZ\x00": lzma}
#: How each format starts, its name, its reader, and whether that takes an encoding.
_TYPED = (
    (rb"PAR1\x15", "Parquet", typed.parquet, False),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01", "a Stata file", typed.stata, False),
    (rb"\$FL[23]@", "an SPSS file", typed.spss, True),
    (rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf", "a SAS file", typed.sas, True),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", typed.sas_transport, True),
    (
        rb"RD[ABX][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        "an R file",
        typed.r,
        True,
    ),
)
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls workbook, or one with a password. Save it as .xlsx without a password",
    b"ARROW1": "a Feather file. Save it as Parquet",
    b"**COMPRESSED** ": "from SAS's PROC CPORT, which only SAS reads. Save it as .sas7bdat, or with the XPORT engine",
    b"\x28\xb5\x2f\xfd": "compressed by Zstandard. Unpack it first",
    b"7z\xbc\xaf": "a 7-Zip archive. Unpack it first",
}


def title_of(path: Path) -> str:
    return "the standard input" if str(path) == "-" else str(path)


def open_file(path: Path, encoding: str | None, sheet: str | None) -> list[Source]:
    """Each table that a file may hold. The path - is the standard input."""
    try:
        data = _standard_input() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise EifkitError(f"Cannot read {title_of(path)}: {error.strerror}.") from None
    return _sources(title_of(path), data, encoding, sheet, MOST_LAYERS)


def _standard_input() -> bytes:
    if sys.stdin is None or sys.stdin.isatty():
        raise EifkitError("The file - is the standard input, and nothing is piped into it.")
    return sys.stdin.buffer.read()


def _sources(title: str, data: bytes, encoding: str | None, sheet: str | None, layers: int) -> list[Source]:
    if not data.strip():
        raise _empty(title)
    if layers < 0:
        raise EifkitError(f"{title} is compressed more than {MOST_LAYERS} times over. Unpack it first.")
    for start, what in _UNSUPPORTED.items():
        if data.startswith(start):
            raise EifkitError(f"Cannot read {title}: it is {what}.")
    for pattern, module in _COMPRESSIONS.items():
        if re.match(pattern, data):
            with library_errors(title, "a compressed file"), module.open(io.BytesIO(data)) as stream:
                unpacked = _unpacked(title, stream)
            return _sources(title, unpacked, encoding, sheet, layers - 1)
    if data.startswith(b"PK\x03\x04"):
        with library_errors(title, "an Excel workbook or a zip archive"):
            return _archived(title, data, encoding, sheet, layers - 1)
    for pattern, kind, read, takes_encoding in _TYPED:
        if re.match(pattern, data):
            if not takes_encoding:
                _check_no_encoding(title, encoding)
            with library_errors(title, kind):
                return _chosen(title, read(data, encoding), sheet)
    if sheet is not None:
        raise _no_sheets(title)
    return [*splits(title, data, encoding)]


def _unpacked(title: str, stream: IO[bytes]) -> bytes:
    unpacked = io.BytesIO()
    while chunk := stream.read(2**24):
        unpacked.write(chunk)
        if unpacked.tell() > MOST_BYTES:
            raise _too_large(title)
    return unpacked.getvalue()


def _archived(title: str, data: bytes, encoding: str | None, sheet: str | None, layers: int) -> list[Source]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "[Content_Types].xml" in archive.namelist():
        _check_no_encoding(title, encoding)
        return [*sheets(title, data, sheet)]
    if {"mimetype", "content.xml"} <= set(archive.namelist()):
        raise EifkitError(f"Cannot read {title}: it is an OpenDocument file. Save it as .xlsx or CSV.")
    # macOS adds a hidden twin of each file.
    members = [
        m for m in archive.infolist() if not m.is_dir() and not PurePosixPath(m.filename).name.startswith(".")
    ]
    if named := [m for m in members if sheet in (m.filename, PurePosixPath(m.filename).name)]:
        members, sheet = named, None
    if any(member.flag_bits & 1 for member in members):
        raise EifkitError(f"Cannot read {title}: it has a password. Unpack it first.")
    if sum(member.file_size for member in members) > MOST_BYTES:
        raise _too_large(title)
    found, refusals = list[Source](), []
    for member in members:
        name = member.filename
        try:
            inside = _sources(f"{name} in {title}", archive.read(member), encoding, sheet, layers)
        except EifkitError as refusal:
            # An archive may hold a codebook or a licence beside its data.
            refusals.append(refusal)
            continue
        if len(members) == 1:
            return inside
        found += [replace(s, sheet=name if s.sheet is None else f"{name}: {s.sheet}") for s in inside]
    if not found:
        raise refusals[0] if refusals else _empty(title)
    return found


def _chosen(title: str, tables: list[Typed], sheet: str | None) -> list[Source]:
    if not tables:
        raise EifkitError(f"There is no data frame in {title}. In R, save one that as.data.frame() has made.")
    names = [table.sheet for table in tables]
    if sheet is None:
        return [*tables]
    if names == [None]:
        raise _no_sheets(title)
    if sheet not in names:
        raise EifkitError(f"There is no data frame {sheet!r} in {title}. It has {some(names)}.")
    return [tables[names.index(sheet)]]


def _check_no_encoding(title: str, encoding: str | None) -> None:
    if encoding is not None:
        raise EifkitError(f"--encoding is for text, SPSS, SAS and R files, and {title} is not one.")


def _empty(title: str) -> EifkitError:
    return EifkitError(f"There is nothing to read: {title} is empty.")


def _no_sheets(title: str) -> EifkitError:
    return EifkitError(f"--sheet is for Excel workbooks, zip archives and .RData, and {title} has one table.")


def _too_large(title: str) -> EifkitError:
    return EifkitError(
        f"{title} unpacks to over {MOST_BYTES / 2**30:g} GiB. Save the columns in use as Parquet."
    )
