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
from eifkit.commands.questions import NOT_ADJUSTED, Posed, contrast_of, control_variable, counted_outcome
from eifkit.derive.core.walks import variables
from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.data.uses import columns_of, covariate_columns
from eifkit.files.cells import FileColumn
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
        if "--contrast" in self.given and not self._is_pairwise and len(self._texts("--contrast")) != 2:
            raise EifkitError("--contrast takes a level and its reference, as in --contrast treated,control.")

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The arguments that were given, by their options' names."""
        found = {}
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
        return [name for name in map(self._contrasted, self.entries) if name is not None]

    @cached_property
    def columns(self) -> list[str]:
        if self._trial:
            slots = [slot for own in self._trial for slot in (*own._context.order, *variables(own.expr))]
            return columns_of(slots)
        named = []
        for entry, arguments in zip(self.entries, self._arguments, strict=True):
            for name, argument in entry.arguments.items():
                named += _flat(arguments.get(name)) if argument.kind == "column" else []
        return list(dict.fromkeys(named))

    def pose(self, data: FileData, by: str | None) -> Posed:
        frame, notes = data.frame, []
        outcome, event = self.given.get("--outcome", [None])[-1], self.given.get("--event", [None])[-1]
        if outcome is not None:
            frame[outcome], notes = counted_outcome(
                data.columns[outcome], None if "event" in self.settings else event
            )
        covariates = covariate_columns(self._trial) if self._trial else self._texts("--covariates")
        answers = [
            n
            for n in self.columns
            if data.columns[n].yes_and_no and n not in (*covariates, *self.groups, outcome)
        ]
        for name in answers:
            frame[name], said = counted_outcome(data.columns[name], None)
            notes += said
        if not covariates and any("covariates" in entry.arguments for entry in self.entries):
            notes.append(NOT_ADJUSTED)
        estimands, fields, contrast = dict[Hashable, Expression](), [], None
        for entry, raw in zip(self.entries, self._arguments, strict=True):
            arguments = {
                name: self._as_in_file(entry, name, value, data, answers) for name, value in raw.items()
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
                if self.entries[1:] and isinstance(made, Mapping):
                    label = (entry.name, *(label if isinstance(label, tuple) else (label,)))
                estimands[label] = estimand
        return Posed(estimands, fields, frame, contrast, tuple(notes))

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

    def _as_in_file(self, entry: Entry, name: str, value: Any, data: FileData, answers: Sequence[str]) -> Any:
        """A word as the level that it spells, and a control with its levels, which size a matrix."""
        if name.startswith("control_") and len(controls := _flat(value)) == 1:
            return control_variable(data.columns[controls[0]], controls[0] in answers)
        if name not in entry.arguments or entry.arguments[name].kind != "level":
            return value
        covariates = self._texts("--covariates") if len(self.given.get("--covariates", ())) == 1 else []
        columns = [column for own, column in data.columns.items() if own not in covariates]
        if isinstance(value, list):
            return [_level_in(columns, item, answers) for item in value]
        return _level_in(columns, value, answers)


def _level_in(columns: Sequence[FileColumn], value: Any, answers: Sequence[str]) -> Any:
    for column in columns if isinstance(value, str) else ():
        if (found := column.aliases.get(folded(value))) is not None:
            is_answer = column.values.name in answers and column.yes_and_no is not None
            return int(found == (column.yes_and_no or [""])[0]) if is_answer else found
    return value


def _flat(value: Any) -> list[str]:
    if isinstance(value, Mapping | list):
        return [
            name for item in (value.values() if isinstance(value, Mapping) else value) for name in _flat(item)
        ]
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
        listing = (
            name
            for name, value in arguments.items()
            if part in (value if isinstance(value, list | dict) else [value])
        )
        names = [
            field for name in listing if name != "seed" and (field := _FIELDS.get(name, name)) not in fields
        ]
        fields[names[0] if names else f"part_{len(fields) + 1}"] = part
    return {"estimand": ", ".join(words) or estimand.label, **fields}
