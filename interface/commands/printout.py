"""What `eifkit estimate` prints: tables for a reader, or JSON for a program."""

from __future__ import annotations

import json
import math
import platform
import re
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

import numpy as np

from eifkit.commands.questions import Posed
from eifkit.files.reading import FileData

if TYPE_CHECKING:
    from eifkit.estimate.reports.results import Result

#: Raised when a field of the JSON is removed or changes its meaning, and not when one is added.
FORMAT_VERSION = 1
PACKAGES = ("eifkit", "jax", "jaxlib", "numpy", "numpyro", "pandas", "scipy", "sympy", "formulaic")
_FIT_OPTIONS = (
    "models|method|variance|resamples|form|folds|repeats|weights|cluster|missing|by|clip|kernel|bandwidth|"
    "contrast"
)


def with_flags(message: str, by: str | None) -> str:
    """A message of the library, with the arguments of `fit` spelled as options."""

    def flag(match: re.Match[str]) -> str:
        name, word, digits = match.groups()
        # With --by method, "method=1" is the label of a subgroup.
        return match[0] if name == by and digits else f"--{name} {word or digits or ''}".strip()

    message = re.sub(rf"""(?<![\w'"-])({_FIT_OPTIONS})=(?:"([\w-]+)"|(\d+)\b|(?=[\s,.]))""", flag, message)
    return re.sub(r"\bresult\.(weights|diagnostics\(\))", "the diagnostics", message)


class Printout:
    """A result with how its file was read."""

    def __init__(self, result: Result, posed: Posed, data: FileData, settings: Mapping[str, Any]) -> None:
        self._result, self._posed, self._data = result, posed, data
        self._reword = partial(with_flags, by=settings["by"])
        self._settings = {
            **settings,
            "contrast": posed.contrast,
            "form": result._answer.plan.options.form,
            "variance": result.variance,
            "folds": np.max(np.asarray(result.folds)) + 1,
        }
        self._notes = [*data.notes, *posed.notes]
        fits = {None: result} if settings["by"] is None else result.parts
        self._diagnostics = {subgroup: fit.diagnostics() for subgroup, fit in fits.items()}

    def text(self) -> str:
        columns = self._data.columns
        kinds = {
            "numbers": [name for name, column in columns.items() if column.is_numeric],
            "categories": [f"{n} ({len(c.levels):,} levels)" for n, c in columns.items() if not c.is_numeric],
        }
        sections = {
            "File": [f"{self._settings['file']}, {len(self._posed.frame):,} rows"],
            "Columns": [f"{kind}: {', '.join(names)}" for kind, names in kinds.items() if names],
            "Note": [*self._notes, *self._data.cautions],
        }
        lines = []
        for title, body in sections.items():
            for index, line in enumerate(body):
                margin = "" if index else title
                lines.append(f"{margin:<11}{line}")
        lines.append(self._result.summary(self._settings["confidence"]))
        for subgroup, diagnostics in self._diagnostics.items():
            title = "Diagnostics" if subgroup is None else f"Diagnostics in {subgroup}"
            title += f" (rows are numbered as the file's {self._data.unit}s)"
            lines += ["", title, "-" * len(title), str(diagnostics)]
        return self._reword("\n".join(lines))

    def json(self, cautions: Sequence[str]) -> str:
        result, table = self._result, self._result.to_frame(self._settings["confidence"])
        parts = self._posed.parts
        if self._settings["by"] is not None:
            parts = ("subgroup", *parts)
        labels = [label if isinstance(label, tuple) else (label,) for label in table.index]
        document = {
            "format_version": FORMAT_VERSION,
            "versions": {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}},
            "settings": self._settings,
            "data": {
                "rows_read": len(self._posed.frame),
                "rows_used": result.n,
                "columns": {
                    name: {"levels": None if c.is_numeric else c.levels, "missing": c.values.isna().sum()}
                    for name, c in self._data.columns.items()
                },
            },
            "estimates": [
                {**dict(zip(parts, label, strict=True)), **row}
                for label, row in zip(labels, table.to_dict("records"), strict=True)
            ],
            "covariance": None if result.variance is None else result.covariance.to_numpy().tolist(),
            "models": result.nuisances[["nuisance", "model"]].to_dict("records"),
            "diagnostics": [{"subgroup": name, **self._tables(d)} for name, d in self._diagnostics.items()],
            "notes": [n for n in map(self._reword, [*self._notes, *result.notes]) if n not in cautions],
            "warnings": cautions,
        }
        return json.dumps(_plain(document), indent=2, allow_nan=False)

    def _tables(self, diagnostics: Any) -> dict[str, Any]:
        tables = diagnostics.to_dict()
        return {**tables, "notes": list(map(self._reword, tables["notes"]))}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so they are null."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
