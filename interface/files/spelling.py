"""How text spells a label or a number."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

_PADDING = re.compile(r"^[\s\x00\x1a\u200b\ufeff]+|[\s\x00\x1a\u200b\ufeff]+$")
_SIGNS = str.maketrans("−－＋．，’\u00a0\u202f\u2009", "--+.,'   ")
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:\d*|[1-9]\d{{0,2}}(?P<group>[{other}' ])(?:\d\d(?P=group))*\d{{3}}"
        rf"(?:(?P=group)\d{{3}})*)(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


def trimmed(text: str) -> str:
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _PADDING.sub("", text))


def folded(text: str) -> str:
    """What two spellings of one label share: all but case, width, spacing and a final period."""
    return " ".join(unicodedata.normalize("NFKC", trimmed(text)).casefold().split()).removesuffix(".")


def spelled_number(text: str, mark: str) -> float | None:
    """The number that a text spells with this decimal mark, if any."""
    text = text.translate(_SIGNS)
    if not (match := _NUMBERS[mark].fullmatch(text)):
        return None
    if match["group"]:
        text = text.replace(match["group"], "")
    return float(text.replace(mark, "."))


def readings(text: str) -> dict[str, float]:
    """The number that a text spells with each decimal mark that can read it."""
    return {mark: value for mark in ".," if (value := spelled_number(text, mark)) is not None}


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some of these cells prove to be in use, as 12,5 does and 1,234 does not."""
    texts = {trimmed(cell) for cell in cells if isinstance(cell, str)}
    return {mark for found in map(readings, texts) if len(found) == 1 for mark in found}


@dataclass(frozen=True)
class Spelling:
    """How a file writes its values."""

    #: "line" or "row", for messages.
    unit: str
    missing: Sequence[str]
    decimal: str | None
    #: The decimal marks that the whole file shows. It is called only for a column that does not show its own.
    marks: Callable[[], set[str]]
    separator: str | None
    #: The order of the day and the month, if the user gave it.
    dates: str | None
