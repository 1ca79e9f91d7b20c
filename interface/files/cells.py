"""Interpret one column's cells as numbers, dates or labels. What could be read in two ways is refused."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.files.dates import (
    ORDERS,
    DateParts,
    as_written,
    date_parts,
    packed_parts,
    spelled_days,
    typed_days,
)
from eifkit.files.spelling import Spelling, folded, readings, spelled_number, trimmed

#: "None" is not here, since it is often a level, as of smoking or schooling.
MISSING = ("", ".", "NA", "N/A", "#N/A", "<NA>", "NaN", "NULL")
#: With more distinct values than this, text such as "$1,200" or "12 kg" is a measurement and no category.
FEW_AMOUNTS = 10

_AMOUNT = re.compile(r"(?:\W{1,3}|[A-Z]{3} |[A-Z]{1,2}\$ ?)?\d")
_CODE = re.compile(r"0\d+")
_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_ERROR = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|#+)")
_TRUTH = {"false": 0, "true": 1}
_ANSWERS = (("yes", "no"), ("y", "n"), ("true", "false"), ("t", "f"))

#: What the user said of a column. An identifier, such as a cluster, is only ever compared with others.
DeclaredKind = Literal["numeric", "categorical", "identifier"]


@dataclass
class FileColumn:
    """A column's values by line, with what the user should know of how they were read."""

    values: pd.Series
    #: Other names for some values, by their folded spelling.
    aliases: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    @property
    def is_numeric(self) -> bool:
        return not isinstance(self.values.dtype, pd.CategoricalDtype)

    @property
    def levels(self) -> list[Any]:
        if not self.is_numeric:
            return list(self.values.cat.categories)
        return [int(v) if v.is_integer() else v for v in np.unique(self.values.dropna()).tolist()]

    @property
    def yes_and_no(self) -> tuple[str, str] | None:
        """Its two labels, if they say yes and no."""
        if self.is_numeric or len(self.levels) != 2:
            return None
        spelled = {folded(level): level for level in self.levels}
        return next(((spelled[yes], spelled[no]) for yes, no in _ANSWERS if {yes, no} == set(spelled)), None)

    def counted(self, text: str) -> FileColumn:
        """The column as 1 at one of its values, and as 0 at the others."""
        level = self.level(text)
        others = [other for other in self.levels if other != level]
        values = (self.values == level).astype(float).where(self.values.notna())
        # A word names a number only while that number stands for nothing else.
        aliases = {
            word: int(value == level)
            for word, value in self.aliases.items()
            if value == level or len(others) <= 1
        }
        note = f"{values.name} counts as 1 where it is {level!r}, and as 0 at {some(others) or 'no value'}."
        return FileColumn(values, aliases, [note])

    def level(self, text: str) -> Any:
        """The value that a user means by some text."""
        levels = self.levels
        meant = _as_stored(spelled_number(text, ".")) if self.is_numeric else [trimmed(text)]
        for candidate in *meant, self.aliases.get(folded(text)):
            if candidate in levels:
                return levels[levels.index(candidate)]
        raise EifkitError(f"No row has {self.values.name} = {text!r}. The column holds {some(levels)}.")


def some(items: Sequence[Any], most: int = 8) -> str:
    first = ", ".join(map(repr, items[:most]))
    return f"{first} and {len(items) - most:,} more" if len(items) > most else first


class Cells:
    """A column to interpret by its distinct values, which are numbered in the order that they first appear."""

    def __init__(self, cells: pd.Series, spelling: Spelling, names_groups: bool = False) -> None:
        self.names_groups = names_groups
        self.cells, self.name, self.spelling = cells, cells.name, spelling
        try:
            self.codes, distinct = pd.factorize(cells)
        except TypeError:
            raise EifkitError(f"The column {self.name!r} holds lists or records. Flatten it.") from None
        self.size = len(distinct)
        self.words = {trimmed(word).casefold() for word in (*MISSING, *spelling.missing)}
        self.sentinels = [
            stored
            for word in spelling.missing
            for stored in _as_stored(_option_number(word, spelling), cells.dtype == np.float32)
        ]
        values = (trimmed(value) if isinstance(value, str) else value for value in distinct.tolist())
        self.present = {code: value for code, value in enumerate(values) if not self.is_missing(value)}

    def read(self, kind: DeclaredKind | None, labels: Mapping[Any, str]) -> FileColumn:
        named = {code: trimmed(labels[value]) for code, value in self.present.items() if value in labels}
        for code in [code for code, label in named.items() if self.is_missing(label)]:
            del self.present[code]
        named = {code: label for code, label in named.items() if code in self.present}
        if not self.present:
            raise EifkitError(f"Every value of the column {self.name!r} is missing.")
        for code, value in self.present.items():
            if isinstance(value, str) and _ERROR.fullmatch(value):
                self.refuse(code, f"a spreadsheet's error. Correct it, or pass --na {value!r}")
        if named and kind != "identifier":
            return self.labelled(named, kind)
        if kind in ("categorical", "identifier"):
            return self.as_labels(self.present, merge=kind == "identifier")
        if kind is None and isinstance(self.cells.dtype, pd.CategoricalDtype):
            return self.as_labels(self.present, merge=True)
        return self.inferred(kind)

    def inferred(self, kind: DeclaredKind | None) -> FileColumn:
        texts = {code: value for code, value in self.present.items() if isinstance(value, str)}
        if self.are_plain_decimals(texts):
            decimals = dict(zip(texts, map(float, texts.values()), strict=True))
            return (self.as_packed_dates(decimals) if kind is None else None) or self.as_numbers(decimals, {})
        if (dates := self.as_dates(texts, kind)) is not None:
            return dates
        for code, value in self.present.items():
            if not isinstance(value, str | Real | Decimal):
                self.refuse(code, "which is no number, date or word. Convert it to a number")
        if all(isinstance(v, bool) or folded(str(v)) in _TRUTH for v in self.present.values()):
            return self.as_numbers({c: _TRUTH[folded(str(v))] for c, v in self.present.items()}, _TRUTH)
        by_mark = {mark: {code: spelled_number(text, mark) for code, text in texts.items()} for mark in ".,"}
        words = [code for code in texts if by_mark["."][code] is None and by_mark[","][code] is None]
        if words and (kind == "numeric" or len(words) < len(self.present)):
            self.refuse_mixture(words, kind)
        if words:
            amounts = [code for code in words if _AMOUNT.match(texts[code])]
            if len(amounts) > max(FEW_AMOUNTS, len(words) / 2):
                self.refuse(
                    amounts[0],
                    f"one of {len(amounts):,} values that look like amounts or dates. Write amounts as bare "
                    "numbers, and dates as 2020-01-31. Only if each names a group of many rows, as an age band "
                    "does, name the column in --categorical",
                )
            return self.as_labels(texts, merge=True)
        for code, text in texts.items():
            if kind is None and _CODE.fullmatch(text):
                self.refuse(code, "which may be a code. Name the column in --categorical or in --numeric")
        mark = self.decimal_mark(by_mark)
        numbers = {**self.present, **by_mark[mark]}
        if kind is None and (dates := self.as_packed_dates(numbers)) is not None:
            return dates
        column = self.as_numbers(numbers, {})
        other = by_mark["." if mark == "," else ","]
        # Of the values that depend on the mark, one that either mark could read is the best to show.
        differing = [c for c in texts if other[c] != by_mark[mark][c] and (mark == "," or "," in texts[c])]
        if differing:
            code = min(differing, key=lambda code: other[code] is None)
            column.notes.append(f"In {self.name}, {texts[code]!r} is read as {by_mark[mark][code]:.15g}.")
        return column

    def are_plain_decimals(self, texts: Mapping[int, str]) -> bool:
        """Whether all are written as a program writes numbers, and one proves the point. No other reading is left."""
        if len(texts) < len(self.present) or self.spelling.decimal == ",":
            return False
        if not all(map(_DECIMAL.fullmatch, texts.values())):
            return False
        return any(spelled_number(text, ",") is None for text in texts.values())

    def as_dates(self, texts: Mapping[int, str], kind: DeclaredKind | None) -> FileColumn | None:
        """The column as days, if it holds dates. A few months, such as 2020-01, may be any kind of label."""
        with_months = kind == "numeric" or len(texts) > FEW_AMOUNTS
        parts = {code: found for code, text in texts.items() if (found := date_parts(text, with_months))}
        days = {c: day for c, value in self.present.items() if (day := typed_days(value)) is not None}
        dated = [*parts, *days]
        if not dated:
            return None
        if self.names_groups and kind is None:
            return self.as_labels(self.present, merge=True)
        if others := [code for code in self.present if code not in parts and code not in days]:
            counts = self.counts()
            if counts[others].sum() <= counts[dated].sum():
                advice = (
                    f"Correct it, or pass --na {_as_label(self.present[others[0]])!r} if it means missing"
                )
                self.refuse(others[0], f"among dates. {advice}")
            if days:
                self.refuse(next(iter(days)), "a date among other values. Correct it")
            return None
        for code, found in parts.items():
            if len(found["year"]) == 2:
                self.refuse(
                    code,
                    "a date whose century and order are unclear. Write years with four digits, or name the column in "
                    "--categorical if it holds a few codes and no dates",
                )
        return self.as_days(days | self.in_order(parts))

    def as_packed_dates(self, numbers: Mapping[int, Any]) -> FileColumn | None:
        """Many numbers that are all like 20200131 are dates, since hardly 4% of that range is."""
        if len(numbers) <= FEW_AMOUNTS or self.names_groups:
            return None
        days = {}
        for code, number in numbers.items():
            parts = packed_parts(float(number))
            if parts is None or (found := spelled_days(parts, ORDERS[0])) is None:
                return None
            days[code] = found
        return self.as_days(days)

    def in_order(self, parts: Mapping[int, DateParts]) -> dict[int, float]:
        """Each date in days, in the one order of day and month that the column allows."""
        orders = ORDERS if self.spelling.dates is None else (self.spelling.dates,)
        read = [{code: spelled_days(found, order) for code, found in parts.items()} for order in orders]
        for code in parts:
            if all(days[code] is None for days in read):
                told = "" if self.spelling.dates is None else f" with --dates {self.spelling.dates}"
                self.refuse(code, f"which is no day of the calendar{told}. Correct it")
        unread = sorted(([code for code in parts if days[code] is None] for days in read), key=len)
        if unread[0]:
            other = self.present[unread[1][0]]
            self.refuse(
                unread[0][0], f"but also {other!r}. Put the day and the month in one order throughout"
            )
        possible = [
            {c: d for c, d in days.items() if d is not None} for days in read if None not in days.values()
        ]
        if unsure := [code for code in parts if possible[0][code] != possible[-1][code]]:
            self.refuse(
                unsure[0],
                "whose day and month could be either way. Pass --dates day-first or --dates month-first",
            )
        return possible[0]

    def as_days(self, days: Mapping[int, float]) -> FileColumn:
        # A day's number is no missing code, even if it is 99.
        self.sentinels = []
        column, first = self.as_numbers(days, {}), next(iter(days))
        column.notes.append(
            f"In {self.name}, dates are read as days, counted from 1970: {_as_label(self.present[first])!r} is "
            f"{days[first]:.10g}."
        )
        return column

    def decimal_mark(self, by_mark: Mapping[str, Mapping[int, float | None]]) -> str:
        unread = {mark: [code for code, value in by_mark[mark].items() if value is None] for mark in ".,"}
        if (mark := self.spelling.decimal) is not None:
            if unread[mark]:
                self.refuse(
                    unread[mark][0], f"which is no number with --decimal {mark!r}. Correct one of them"
                )
            return mark
        if unread["."] and unread[","]:
            fewer, more = sorted(unread.values(), key=len)
            self.refuse(fewer[0], f"but also {self.present[more[0]]!r}. Use one decimal mark throughout")
        if unread["."] or unread[","]:
            return "," if unread["."] else "."
        unsure = [code for code, value in by_mark["."].items() if value != by_mark[","][code]]
        if not unsure:
            return "."
        marks = self.spelling.marks()
        if self.spelling.separator == "," and not any("," in self.present[code] for code in unsure):
            marks = marks | {"."}
        if len(marks) != 1:
            point, comma = (f"{by_mark[mark][unsure[0]]:.15g}" for mark in ".,")
            self.refuse(
                unsure[0], f"which is {point} with --decimal . and {comma} with --decimal , so pass one"
            )
        return next(iter(marks))

    def labelled(self, named: Mapping[int, str], kind: DeclaredKind | None) -> FileColumn:
        """Codes with labels. Those of 0 and 1 mean the same as numbers and as labels."""
        aliases = {folded(label): self.present[code] for code, label in named.items()}
        if kind == "numeric" or (kind is None and set(self.present.values()) <= {0, 1}):
            column = self.as_numbers(self.present, aliases)
            pairs = sorted((self.present[code], label) for code, label in named.items())
            column.notes.append(f"In {self.name}, {', '.join(f'{v:g} is {label!r}' for v, label in pairs)}.")
            return column
        if kind is None and len(named) < len(self.present):
            code, label = next(iter(named.items()))
            self.refuse(
                code,
                f"which is labelled {label!r} while other values have no label. If it means missing, pass "
                f"--na {label!r}. Otherwise name the column in --numeric or in --categorical",
            )
        if len(set(named.values())) < len(named):
            named = {code: f"{label} ({_as_label(self.present[code])})" for code, label in named.items()}
        column = self.as_labels({**self.present, **named}, merge=False)
        column.aliases |= {_as_label(self.present[code]): label for code, label in named.items()}
        return column

    def as_numbers(self, numbers: Mapping[int, Any], aliases: Mapping[str, Any]) -> FileColumn:
        # The spare last place is for the code -1 of an empty cell.
        table = np.full(self.size + 1, np.nan)
        table[list(numbers)] = [float(value) for value in numbers.values()]
        table[np.isin(table, self.sentinels)] = np.nan
        if np.isinf(table).any():
            self.refuse(int(np.argmax(np.isinf(table))), "which is infinite. Correct it, or leave it empty")
        return FileColumn(pd.Series(table[self.codes], self.cells.index, name=self.name), dict(aliases))

    def as_labels(self, values: Mapping[int, Any], merge: bool) -> FileColumn:
        labels = {code: _as_label(value) for code, value in values.items()}
        counts, spellings = self.counts(), dict[str, Counter[str]]()
        for code, label in labels.items():
            spellings.setdefault(folded(label), Counter())[label] += counts[code]
        usual = {key: found.most_common(1)[0][0] for key, found in spellings.items()}
        if merge:
            labels = {code: usual[folded(label)] for code, label in labels.items()}
        levels = sorted(set(labels.values()))
        if all(spelled_number(level, ".") is not None for level in levels):
            levels.sort(key=lambda level: spelled_number(level, ".") or 0)
        places = {level: place for place, level in enumerate(levels)}
        table = np.full(self.size + 1, -1)
        table[list(labels)] = [places[label] for label in labels.values()]
        series = pd.Series(
            pd.Categorical.from_codes(table[self.codes], levels), self.cells.index, name=self.name
        )
        column = FileColumn(series, {key: usual[key] for key in usual if merge or len(spellings[key]) == 1})
        if alike := [list(found) for found in spellings.values() if len(found) > 1]:
            treated = "different levels"
            if merge:
                treated = "one level. Name the column in --categorical to keep them apart"
            more = f" (as are {len(alike) - 1} more such sets)" if len(alike) > 1 else ""
            column.cautions.append(f"In {self.name}, {some(alike[0])}{more} are read as {treated}.")
        return column

    def is_missing(self, value: Any) -> bool:
        if not isinstance(value, str):
            return value in self.sentinels
        if value.casefold() in self.words:
            return True
        # Among labels too, -99.0 is the number -99. The code 099 is not 99.
        if not self.sentinels or _CODE.fullmatch(value):
            return False
        numbers = readings(value).values()
        return bool(numbers) and all(found in self.sentinels for found in numbers)

    def counts(self) -> np.ndarray:
        return np.bincount(self.codes[self.codes >= 0], minlength=self.size)

    def refuse_mixture(self, words: list[int], kind: DeclaredKind | None) -> NoReturn:
        counts = self.counts()
        numbers = sorted(set(self.present) - set(words))
        are_stray = kind == "numeric" or counts[words].sum() <= counts[numbers].sum()
        code = words[0] if are_stray else numbers[0]
        self.refuse(
            code,
            f"among {'numbers' if are_stray else 'words'}. Correct it, pass --na {_as_label(self.present[code])!r} "
            "if it means missing, or name the column in --categorical if all its values are labels",
        )

    def refuse(self, code: int, reason: str) -> NoReturn:
        line, value = self.cells.index[np.argmax(self.codes == code)], _as_label(self.present[code])
        place = f"{self.spelling.unit.capitalize()} {line}"
        raise EifkitError(f"{place} has {value[:60]!r} in the column {self.name!r}, {reason}.")


def _option_number(word: str, spelling: Spelling) -> float | None:
    found = readings(trimmed(word))
    return found.get(spelling.decimal or ".", next(iter(found.values()), None))


def _as_stored(value: float | None, is_single: bool = False) -> list[float]:
    """A typed number, and what single precision makes of it: Stata stores 999.9 as 999.900024..."""
    if value is None:
        return []
    with np.errstate(over="ignore"):
        rounded = float(np.float32(value))
    # A whole number may be a value in its own right, as 100,000,000 is beside 99,999,999.
    return [value, rounded] if np.isfinite(rounded) and (is_single or not rounded.is_integer()) else [value]


def _as_label(value: Any) -> str:
    """A value as a label. A whole number has one, whether or not it was saved with a point."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", value if isinstance(value, str) else as_written(value))
