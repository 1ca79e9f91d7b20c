"""Declare options, and read their text as names, values and files. Nothing is ever evaluated."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

import typer

from eifkit.errors import EifkitError

#: The most steps of FIRST:LAST:STEP.
MOST_STEPS = 1000

Value = TypeVar("Value")
Text = str | None
#: Each use of an option that may be repeated.
Texts = list[str] | None


def option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def level(text: str) -> int | float | str:
    """A number if it is written as one, and otherwise text. Quotes make text of anything."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    if not text:
        raise EifkitError("A value is empty. Write a number or a word, as in A=1.")
    if re.fullmatch(r"[+-]?[0-9]{1,100}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", text) else text


def level_list(text: str) -> list[int | float | str]:
    return [level(item) for item in text.split(",")]


def items(repeats: Texts, flag: str) -> list[str]:
    """The items of an option, separated by commas and quoted as in a CSV file."""
    listed = []
    for text in repeats or ():
        try:
            found = [item.strip() for item in next(csv.reader([text], skipinitialspace=True, strict=True))]
        except csv.Error:
            found = []
        if not found or not all(found):
            raise EifkitError(f'{flag} takes items such as a,b or "a, with a comma",b, not {text!r}.')
        listed += found
    return listed


def number_list(repeats: Texts, flag: str) -> list[float]:
    """Whole numbers stay so. FIRST:LAST:STEP stands for each number from the first to the last."""
    values: list[float] = []
    for item in items(repeats, flag):
        parts = [level(part) if part.strip() else "" for part in item.split(":")]
        found = [part for part in parts if not isinstance(part, str) and math.isfinite(part)]
        if len(found) < len(parts) or len(found) not in (1, 3):
            raise EifkitError(
                f"{flag} takes numbers with commas between them, or FIRST:LAST:STEP, not {item!r}."
            )
        if len(found) == 1:
            values += found
        else:
            first, last, step = found
            values += _stepped(first, last, step, flag)
    return values


def _stepped(first: float, last: float, step: float, flag: str) -> list[float]:
    if not (step > 0 and 0 <= (last - first) / step <= MOST_STEPS):
        raise EifkitError(f"{flag} takes FIRST:LAST:STEP that goes up in at most {MOST_STEPS:,} steps.")
    # In fractions, so that three steps of 0.1 make 0.3.
    start, stop, size = (Fraction(str(number)) for number in (first, last, step))
    exact = [start + count * size for count in range((stop - start) // size + 1)]
    return [int(value) if value.denominator == 1 else float(value) for value in exact]


def numbers(repeats: Texts, flag: str) -> list[float]:
    return list(dict.fromkeys(map(float, number_list(repeats, flag))))


def assignments(repeats: Texts, flag: str, read: Callable[[str], Value]) -> dict[str, Value]:
    """The repeats of an option that is written NAME=VALUE. A name may hold "=", and a value may not."""
    found: dict[str, Value] = {}
    for item in repeats or ():
        name, _, value = (part.strip() for part in item.rpartition("="))
        if not name or not value:
            raise EifkitError(f"{flag} takes NAME=VALUE, as in {flag} A=1, not {item!r}.")
        if name in found:
            raise EifkitError(f"{flag} names {name} twice. Give each node once.")
        found[name] = read(value)
    return found


def graph_text(argument: str) -> str:
    """The argument itself, or what the file of that name holds."""
    path = Path(argument)
    try:
        exists = path.exists()
    except (OSError, ValueError):
        exists = False
    if exists and argument:
        try:
            return path.read_text(encoding="utf-8-sig")
        except (OSError, UnicodeDecodeError) as error:
            raise EifkitError(f"Cannot read the graph in {argument} as UTF-8 text: {error}") from None
    if not re.search(r"->|<-|[;{\n]", argument):
        raise EifkitError(
            f'There is no file {argument!r}, nor is that a graph such as "X -> A; X -> Y; A -> Y".'
        )
    return argument
