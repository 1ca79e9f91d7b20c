"""The table behind --estimand. It is read off the catalog's signatures, so a new entry joins it with no code here."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cache
from textwrap import fill
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from eifkit import catalog
from eifkit.commands.arguments import flag_of, graph_text, items, level, number_list
from eifkit.derive.language import Variable
from eifkit.errors import EifkitError

#: The options of the arguments that do not go by their own names. --by is for subgroups.
_FLAGS = {"q": "--quantiles", "references": "--reference-doses", "by": "--average-by"}
#: The arguments that the command fills in itself.
_SUPPLIED = ("seed",)
_METAVARS = {
    "column": "COLUMN",
    "number": "NUMBER",
    "word": "WORD",
    "truth": "yes|no",
    "level": "LEVEL",
    "graph": "GRAPH",
}
#: What follows an item in the usage, by how deep in lists it may be.
_LISTINGS = ("", ",...", ",... (for each period)")


@dataclass(frozen=True)
class Argument:
    """One argument of a catalog entry, as an option."""

    name: str
    #: What each item is: a key of `_METAVARS`.
    kind: str
    #: How deep in lists an item may be: 0 alone, 1 in a list, 2 in a list for each period.
    depths: frozenset[int]
    #: Whether the items are written KEY=ITEM.
    is_keyed: bool
    is_optional: bool
    default: Any

    @property
    def flag(self) -> str:
        return _FLAGS.get(self.name, flag_of(self.name))

    @property
    def is_required(self) -> bool:
        return self.default is inspect.Parameter.empty

    def __str__(self) -> str:
        item = f"PERIOD={_METAVARS[self.kind]}" if self.is_keyed else _METAVARS[self.kind]
        written = f"{self.flag} {item}{_LISTINGS[max(self.depths)]}"
        if self.is_required:
            return written
        default = self.default if isinstance(self.default, tuple) else [self.default]
        if self.kind == "truth":
            default = ["yes" if self.default else "no"]
        shown = ",".join(str(value) for value in default if value is not None)
        return f"[{written}, by default {shown}]" if shown else f"[{written}]"

    def read(self, uses: list[str], has_periods: bool) -> Any:
        """The argument, from the text of each use of its option. With --periods, one name serves them all."""
        if 2 in self.depths and not (has_periods and 1 in self.depths):
            return [[] if use.strip() in ("", "none") else items([use], self.flag) for use in uses]
        if self.depths == {0}:
            return self._item(uses[-1])
        if self.is_keyed:
            pairs = [item.partition("=") for item in items(uses, self.flag)]
            are_whole = all(key and item for key, _, item in pairs)
            if not are_whole or len({level(key) for key, _, _ in pairs}) < len(pairs):
                raise EifkitError(f"{self.flag} takes items such as 1=first,2=second, with each period once.")
            return {level(key): self._item(item.strip()) for key, _, item in pairs}
        if self.kind == "number":
            values: list[Any] = number_list(uses, self.flag)
        else:
            values = []
            for item in items(uses, self.flag):
                if self.kind == "level" and re.fullmatch(r"-?[\d.]+:-?[\d.]+:[\d.]+", item):
                    values += number_list([item], self.flag)
                else:
                    values.append(self._item(item))
        may_stand_alone = 0 in self.depths and (self.kind != "column" or has_periods)
        return values[0] if len(values) == 1 and may_stand_alone else values

    def _item(self, text: str) -> Any:
        is_one_column = self.kind == "column" and self.depths == {0}
        if text == "none" and (self.is_optional or self.kind == "level") and not is_one_column:
            return None
        if self.kind in ("column", "word"):
            return text
        if self.kind == "graph":
            return graph_text(text)
        if self.kind == "truth":
            if text not in ("yes", "no"):
                raise EifkitError(f"{self.flag} takes yes or no, not {text!r}.")
            return text == "yes"
        if isinstance(value := level(text), str) and self.kind == "number":
            raise EifkitError(f"{self.flag} takes a number, not {text!r}.")
        return value


@dataclass(frozen=True)
class Entry:
    name: str
    make: Callable[..., Any]
    arguments: dict[str, Argument]

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Entry:
        hints, arguments = get_type_hints(function), {}
        for name, parameter in inspect.signature(function).parameters.items():
            if name not in _SUPPLIED:
                arguments[name] = _argument(name, hints.get(name, Any), parameter.default)
        return cls(function.__name__.replace("_", "-"), function, arguments)

    def __str__(self) -> str:
        about = " ".join((inspect.getdoc(self.make) or "").split("\n\n")[0].split())
        for name, argument in self.arguments.items():
            about = about.replace(f"`{name}`", argument.flag)
        usage = " ".join(str(argument).replace(" ", "\0") for argument in self.arguments.values())
        parts = (
            fill(text, 110, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
            for text in (about, usage)
        )
        return "\n".join([self.name, *parts]).replace("\0", " ")


@cache
def table() -> dict[str, Entry]:
    """`pairwise` is not here, since it is no estimand but a way to ask for any: it is --contrast pairwise."""
    functions = (getattr(catalog, name) for name in catalog.__all__ if name != "pairwise")
    return {entry.name: entry for entry in map(Entry.of, functions)}


def flags() -> set[str]:
    return {argument.flag for entry in table().values() for argument in entry.arguments.values()}


def entry_named(written: str) -> Entry:
    name = written.lower().replace("_", "-")
    if name in table():
        return table()[name]
    if name == "pairwise":
        raise EifkitError(
            "For every pair of a treatment's levels, add --contrast pairwise to another estimand."
        )
    close = [other for other in table() if other.startswith(name)] or get_close_matches(name, table(), 2)
    hint = f"Did you mean {' or '.join(close)}? " if close else ""
    raise EifkitError(f"There is no estimand {written!r}. {hint}The command `eifkit estimands` lists them.")


def _argument(name: str, hint: Any, default: Any) -> Argument:
    leaves = list(_leaves(hint, 0))
    kinds = {kind for kind, _, _ in leaves}
    kind = "graph" if name == "graph" else _kind(kinds - {NoneType})
    depths = {depth for own, depth, _ in leaves if own is not NoneType}
    # An argument of any type may be a list too.
    if hint is Any and kind == "level":
        depths.add(1)
    return Argument(
        name, kind, frozenset(depths), any(keyed for _, _, keyed in leaves), NoneType in kinds, default
    )


def _kind(types: set[Any]) -> str:
    if Variable in types:
        return "column"
    for kind, allowed in ("number", {int, float}), ("word", {str}), ("truth", {bool}):
        if types <= allowed:
            return kind
    return "level"


def _leaves(hint: Any, depth: int, is_keyed: bool = False) -> Iterator[tuple[Any, int, bool]]:
    """Each plain type in an annotation, how many collections it is inside, and whether one is a mapping."""
    origin, inside = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        for option in inside:
            yield from _leaves(option, depth, is_keyed)
    elif origin is Mapping:
        yield from _leaves(inside[1], depth + 1, True)
    elif inside and origin is not Callable:
        yield from _leaves(inside[0], depth + 1, is_keyed)
    else:
        yield hint, depth, is_keyed
