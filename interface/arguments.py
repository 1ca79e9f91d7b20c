"""Read the command line's text as names and values. Nothing is ever evaluated."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from eifkit.errors import EifkitError

Value = TypeVar("Value")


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


def name_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",")]


def assignments(items: Iterable[str] | None, option: str, read: Callable[[str], Value]) -> dict[str, Value]:
    """The repeats of an option that is written NAME=VALUE. A name may hold "=", and a value may not."""
    found: dict[str, Value] = {}
    for item in items or ():
        name, _, value = (part.strip() for part in item.rpartition("="))
        if not name or not value:
            raise EifkitError(f"{option} takes NAME=VALUE, as in {option} A=1, not {item!r}.")
        if name in found:
            raise EifkitError(f"{option} names {name} twice. Give each node once.")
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


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise EifkitError(f"Cannot write {path}: {error.strerror}.") from None
