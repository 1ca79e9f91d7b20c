"""What `eifkit estimate` prints: tables for a reader, or JSON for a program."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from eifkit.commands.questions import Posed
from eifkit.commands.wording import Wording
from eifkit.estimate.reports.stored.versions import versions
from eifkit.files.formats import title_of
from eifkit.files.reading import FileData

#: Raised when a field of the JSON is removed or changes its meaning, and not when one is added.
FORMAT_VERSION = 1


class Printout:
    """A result with how its file was read."""

    def __init__(
        self,
        result: Any,
        posed: Posed,
        data: FileData,
        settings: Mapping[str, Any],
        sensitivities: Mapping[str, Any],
        wording: Wording,
    ) -> None:
        self._result, self._posed, self._data = result, posed, data
        self._sensitivities, self._wording = sensitivities, wording
        self._settings = {
            **settings,
            "contrast": posed.contrast,
            "form": result._fitted._answer.plan.options.form,
            "sample": result._fitted._answer.plan.options.sample,
            "variance": result.variance,
            "folds": np.max(np.asarray(result.folds)) + 1,
        }
        self.notes = list(posed.notes)
        fits = {None: result} if settings["by"] is None else result.parts
        self.diagnostics = {subgroup: fit.diagnostics() for subgroup, fit in fits.items()}

    @property
    def source(self) -> dict[str, list[str]]:
        """Lines by their title, on the file and how its columns were read."""
        columns, graph = self._data.columns, self._settings["graph"]
        kinds = {
            "numbers": [name for name, column in columns.items() if column.is_numeric],
            "categories": [f"{n} ({len(c.levels):,} levels)" for n, c in columns.items() if not c.is_numeric],
        }
        return {
            "File": [f"{title_of(Path(self._settings['file']))}, {self._data.rows:,} rows"],
            "Columns": [f"{kind}: {', '.join(names)}" for kind, names in kinds.items() if names],
            "Graph": (graph or "").strip().splitlines(),
        }

    def text(self) -> str:
        sections = {**self.source, "Note": [*self.notes, *self._data.cautions]}
        lines = [self._result.summary(self._settings["confidence"]), ""]
        for title, body in sections.items():
            lines += [f"{'' if index else title:<11}{line}" for index, line in enumerate(body)]
        for name, found in self._sensitivities.items():
            lines += ["", f"In {name}: {found}" if name else str(found)]
        for subgroup, diagnostics in self.diagnostics.items():
            title = "Diagnostics" if subgroup is None else f"Diagnostics in {subgroup}"
            if self._data.counts is None:
                title += f" (rows are numbered as the file's {self._data.unit}s)"
            lines += ["", title, "-" * len(title), str(diagnostics)]
        text = "\n".join(lines)
        for note in self._result.notes:
            text = text.replace(note, self._wording.of_message(note))
        return self._wording.of_output(text)

    def json(self, cautions: Sequence[str]) -> str:
        result, reword = self._result, self._wording.of_message
        arms = result._account.arms.rename(columns=lambda name: name.replace(" ", "_", 1))
        document = {
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "settings": self._settings,
            "data": {
                "rows_read": self._data.rows,
                "rows_used": result.n,
                "columns": self._columns(),
            },
            "arms": [{"arm": name, **row} for name, row in arms.to_dict("index").items()],
            "estimates": list(self._estimates()),
            "covariance": None if result.variance is None else result.covariance.to_numpy().tolist(),
            "models": result.nuisances[["nuisance", "model"]].to_dict("records"),
            "diagnostics": [{"subgroup": name, **self._tables(d)} for name, d in self.diagnostics.items()],
            "sensitivity": [
                {"fit": name or None, **fields, **row}
                for name, found in self._sensitivities.items()
                for fields, row in zip(self._posed.fields, found.to_frame().to_dict("records"), strict=True)
            ],
            "notes": [note for note in map(reword, [*self.notes, *result.notes]) if note not in cautions],
            "warnings": cautions,
        }
        return json.dumps(_plain(document), indent=2, allow_nan=False)

    def _columns(self) -> dict[str, dict[str, Any]]:
        data = self._data
        levels = {name: None if column.is_numeric else column.levels for name, column in data.columns.items()}
        # A data set's clusters may be too many to list.
        names = [*levels, *(data.counts[1] if data.counts else ())]
        return {name: {"levels": levels.get(name), "missing": data.missing(name)} for name in names}

    def _estimates(self) -> Iterator[dict[str, Any]]:
        result, level, fields = self._result, self._settings["confidence"], self._posed.fields
        table, shown = result.to_frame(level), result._headline(level)
        table["p_value"] = shown["p_value"].to_numpy() if "p_value" in shown else np.nan
        if self._settings["by"] is not None:
            fields = [{"subgroup": name, **own} for name in result.parts for own in fields]
        if self._posed.is_projected:
            terms = [
                label[-1] if isinstance(label, tuple) else label
                for label in table.index[: len(table) // len(fields)]
            ]
            fields = [{**own, "term": term} for own in fields for term in terms]
        for own, row in zip(fields, table.to_dict("records"), strict=True):
            yield {**own, **row}

    def _tables(self, diagnostics: Any) -> dict[str, Any]:
        tables = diagnostics.to_dict()
        return {**tables, "notes": list(map(self._wording.of_message, tables["notes"]))}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are null."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
