"""The estimands that --estimand names, with their arguments from the other options."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import eifkit as ek
from eifkit.commands.arguments import items
from eifkit.commands.entries import Entry
from eifkit.commands.questions import (
    NOT_ADJUSTED,
    Posed,
    check_contrast,
    contrast_of,
    control_variable,
    with_counted,
    with_outcome,
)
from eifkit.derive.core.walks import settings, variables
from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.data.uses import columns_of, covariate_columns
from eifkit.files.cells import FileColumn, some
from eifkit.files.reading import FileData
from eifkit.files.spelling import folded

#: A contrast compares the levels of the first of these roles that an entry has.
_CONTRASTED = ("instrument", "treatment")
#: The field of the JSON for a part of a label that is among an argument's values, if it is not the argument's name.
_FIELDS = {"q": "quantile", "doses": "dose", "references": "reference_dose"}


@dataclass(frozen=True)
class NamedQuestion:
    entries: Sequence[Entry]
    #: The text of each use of each option that says what is asked.
    given: Mapping[str, list[str]]
    seed: int

    def __post_init__(self) -> None:
        taken = {argument.flag for entry in self.entries for argument in entry.arguments.values()}
        if "--outcome" in taken:
            taken.add("--event")
        names = ",".join(entry.name for entry in self.entries)
        if unused := [flag for flag in self.given if flag not in taken]:
            raise EifkitError(
                f"--estimand {names} takes no {unused[0]}. It takes {', '.join(sorted(taken))}."
            )
        for entry in self.entries:
            lacking = [str(a) for a in entry.arguments.values() if a.is_required and a.flag not in self.given]
            if lacking:
                raise EifkitError(f"--estimand {entry.name} needs {' and '.join(lacking)}.")
        if not self._is_pairwise:
            check_contrast(self._texts("--contrast"))

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The arguments that were given, by their options' names."""
        found: dict[str, Any] = {}
        for entry, arguments in zip(self.entries, self._arguments, strict=True):
            found |= {
                entry.arguments[n].flag[2:].replace("-", "_"): v for n, v in arguments.items() if n != "seed"
            }
        return found

    @property
    def single_flags(self) -> set[str]:
        """The options that take one value, or one contrast."""
        arguments = [argument for entry in self.entries for argument in entry.arguments.values()]
        return {"--contrast", "--event", *(argument.flag for argument in arguments if argument.depths == {0})}

    @property
    def groups(self) -> list[str]:
        """The columns whose levels are compared."""
        slots = settings(*(estimand.expr for estimand in self._trial))
        return [
            *filter(None, map(self._contrasted, self.entries)),
            *columns_of(s for s in slots if s.nature == "discrete"),
        ]

    @cached_property
    def columns(self) -> list[str]:
        if self._trial:
            slots = [slot for own in self._trial for slot in (*own._context.order, *variables(own.expr))]
            return columns_of(slots)
        pairs = zip(self.entries, self._arguments, strict=True)
        return list(dict.fromkeys(name for entry, own in pairs for name in _named_columns(entry, own)))

    def pose(self, data: FileData, by: str | None) -> Posed:
        covariates = covariate_columns(self._trial) if self._trial else self._texts("--covariates")
        data, notes = self._as_numbers(data, covariates), []
        if not covariates and any("covariates" in entry.arguments for entry in self.entries):
            notes.append(NOT_ADJUSTED)
        estimands, fields, contrast = dict[Hashable, Expression](), [], None
        for entry, raw in zip(self.entries, self._arguments, strict=True):
            arguments = {
                name: self._as_in_file(entry, name, value, data, covariates) for name, value in raw.items()
            }
            contrasted = self._contrasted(entry)
            if contrasted is not None and self._is_pairwise:
                made = ek.catalog.pairwise(entry.make, data.columns[contrasted].levels, **arguments)
            else:
                if contrasted is not None:
                    contrast = contrast_of(data.columns[contrasted], self._texts("--contrast"))
                    arguments["contrast"] = contrast
                made = entry.make(**arguments)
            own = made if isinstance(made, Mapping) else {made.label or entry.name: made}
            for label, estimand in own.items():
                fields.append(_fields(label, estimand, arguments, self._is_pairwise))
                if len(self.entries) > 1 and isinstance(made, Mapping):
                    label = (entry.name, *(label if isinstance(label, tuple) else (label,)))
                estimands[label] = estimand
        return Posed(estimands, fields, data.frame, contrast, (*data.notes, *notes))

    @cached_property
    def _arguments(self) -> list[dict[str, Any]]:
        """Those of each entry, but for the contrast, which needs the data."""
        found = []
        for entry in self.entries:
            own = [a for a in entry.arguments.values() if a.flag in self.given]
            found.append(
                {
                    a.name: a.read(self.given[a.flag], "--periods" in self.given)
                    for a in own
                    if a.name != "contrast"
                }
            )
            if "seed" in inspect.signature(entry.make).parameters:
                found[-1]["seed"] = self.seed
        return found

    @cached_property
    def _trial(self) -> list[Expression]:
        """The estimands before the data are seen, which tell the columns. A fault is raised when they are posed."""
        try:
            made = [entry.make(**own) for entry, own in zip(self.entries, self._arguments, strict=True)]
        except EifkitError:
            return []
        return [
            estimand for own in made for estimand in (own.values() if isinstance(own, Mapping) else [own])
        ]

    @property
    def _is_pairwise(self) -> bool:
        return self._texts("--contrast") == ["pairwise"]

    def _texts(self, flag: str) -> list[str]:
        uses = self.given.get(flag, [])
        return items(uses[-1:] if flag == "--contrast" else uses, flag)

    def _contrasted(self, entry: Entry) -> str | None:
        roles = [role for role in _CONTRASTED if role in entry.arguments and "contrast" in entry.arguments]
        return self.given[entry.arguments[roles[0]].flag][-1] if roles else None

    def _as_numbers(self, data: FileData, covariates: Sequence[str]) -> FileData:
        """The outcome, and each yes or no that is not only a covariate or the levels that are compared."""
        outcome, event = self.given.get("--outcome", [None])[-1], self.given.get("--event", [None])[-1]
        if outcome is not None:
            data = with_outcome(data, outcome, None if "event" in self.settings else event)
            levels = data.columns[outcome].levels
            if len(levels) == 2 and levels[0] != 0 and any(own._is_ratio for own in self._trial):
                raise EifkitError(
                    f"The outcome {outcome!r} holds {some(levels)}, and a ratio needs to know which is the event. "
                    "Name it, as in --event LEVEL."
                )
        compared = set(map(self._contrasted, self.entries))
        for entry, arguments in zip(self.entries, self._arguments, strict=True):
            compared -= set(_named_columns(entry, arguments)) - {self._contrasted(entry)}
        answers = {
            name: data.columns[name].yes_and_no
            for name in self.columns
            if name not in (*covariates, *compared)
        }
        return with_counted(data, {name: pair[0] for name, pair in answers.items() if pair})

    def _as_in_file(
        self, entry: Entry, name: str, value: Any, data: FileData, covariates: Sequence[str]
    ) -> Any:
        """A word as the level that it spells, and a control with its levels, which size a matrix."""
        if name.startswith("control_") and len(controls := _flat(value)) == 1:
            return control_variable(data.columns[controls[0]])
        if name not in entry.arguments or entry.arguments[name].kind != "level":
            return value
        columns = [column for own, column in data.columns.items() if own not in covariates]
        if isinstance(value, list):
            return [_level_in(columns, item) for item in value]
        return _level_in(columns, value)


def _level_in(columns: Sequence[FileColumn], value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return next(
        (column.aliases[folded(value)] for column in columns if folded(value) in column.aliases), value
    )


def _named_columns(entry: Entry, arguments: Mapping[str, Any]) -> list[str]:
    roles = [name for name, argument in entry.arguments.items() if argument.kind == "column"]
    return _flat([arguments.get(name) for name in roles])


def _flat(value: Any) -> list[str]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list):
        return [name for item in value for name in _flat(item)]
    return [] if value is None else [value]


def _fields(
    label: Hashable, estimand: Expression, arguments: Mapping[str, Any], is_pairwise: bool
) -> dict[str, Any]:
    """A label's parts by name. A number goes under the first argument that lists it, and has not named another."""
    parts, fields, words = list(label) if isinstance(label, tuple) else [label], dict[str, Any](), []
    if is_pairwise:
        fields["level"], fields["reference"], *parts = parts
    for part in parts:
        if isinstance(part, str):
            words.append(part)
            continue
        listing = (name for name, value in arguments.items() if name != "seed" and _lists(value, part))
        titles = (_FIELDS.get(name, name) for name in listing)
        unused = (title for title in titles if title not in fields)
        fields[next(unused, f"part_{len(fields) + 1}")] = part
    return {"estimand": ", ".join(words) or estimand.label, **fields}


def _lists(value: Any, part: Any) -> bool:
    return part in (value if isinstance(value, list | dict) else [value])
