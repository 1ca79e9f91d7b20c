"""The file that keeps a simulation study's finished runs. docs/scale.md states its format."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError

FORMAT, VERSION = "eifkit simulation", 1
NUMBERS = ("truth", "estimate", "std_error", "lower", "upper")
Rows = list[dict[str, Any]]


class Checkpoint:
    """A line of settings, then a line for each run. Lines are only added, so a kill can tear only the last."""

    def __init__(
        self, path: Any, estimators: Iterable[Hashable], truth: Any, seed: int, level: float
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise EifkitError(f"checkpoint= takes the path of a file; got {path!r}.")
        self.path = Path(path)
        self._settings = {
            "estimators": [_stored_label(name) for name in estimators],
            "truth": sorted(([_stored_label(k), _stored_number(v)] for k, v in truth.items()), key=json.dumps)
            if isinstance(truth, Mapping | pd.Series)
            else _stored_number(truth),
            "seed": int(seed),
            "level": float(level),
        }
        self.runs: dict[int, Rows] = {}
        header = _line({"format": FORMAT, "version": VERSION, "settings": self._settings})
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise EifkitError(f"The checkpoint cannot be read: {error}. Name another file.") from error
        #: Where the whole lines end. What follows is cut off at the next write.
        self._end = content.rfind(b"\n") + 1
        if not self._end and header.startswith(content):
            self._append(header)
        else:
            self._read(content.split(b"\n")[:-1])

    def add(self, run: int, rows: Rows) -> None:
        self._append(_line({"run": run, "rows": [_stored(row) for row in rows]}))

    def witnesses(self) -> list[int]:
        """The few stored runs that show what each estimator computes: the first in which it gave an estimate."""
        first: dict[Hashable, int] = {}
        for run in sorted(self.runs, reverse=True):
            first |= {row["estimator"]: run for row in self.runs[run] if "error" not in row}
        return sorted(set(first.values())) or sorted(self.runs)[:1]

    def confirm(self, run: int, rows: Rows) -> None:
        """Refuse a run that comes out otherwise than it is stored, since functions cannot be compared."""
        for name in dict.fromkeys(row["estimator"] for row in rows):
            new, old = ([r for r in each if r["estimator"] == name] for each in (rows, self.runs[run]))
            if len(new) != len(old) or not all(map(_agree, new, old)):
                raise EifkitError(
                    f"The checkpoint {self.path} is of another study: in run {run}, {name} now gives other "
                    "results. The design, the estimator or a library has changed, or one of them draws random "
                    "numbers without a seed. Restore it, or name another file."
                )

    def _read(self, lines: list[bytes]) -> None:
        try:
            header = json.loads(lines[0])
            kind, version = header["format"], header["version"]
        except (IndexError, ValueError, KeyError, TypeError):
            kind = None
        if kind != FORMAT:
            raise EifkitError(f"{self.path} is not a checkpoint of ek.simulate. Name another file.")
        if version != VERSION:
            raise EifkitError(
                f"The checkpoint {self.path} has format version {version}, and this release reads {VERSION}. "
                "Upgrade eifkit."
            )
        for name, value in self._settings.items():
            if json.dumps(stored := header.get("settings", {}).get(name)) != json.dumps(value):
                raise EifkitError(
                    f"The checkpoint {self.path} is of another study: it has {name} = {stored}, and this one "
                    f"{value}. Restore that, or name another file."
                )
        for number, line in enumerate(lines[1:], 2):
            try:
                record = json.loads(line)
                self.runs[record["run"]] = [_restored(row, record["run"]) for row in record["rows"]]
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise EifkitError(
                    f"Line {number} of the checkpoint {self.path} is damaged. Delete that line, and its run "
                    "will be repeated."
                ) from error

    def _append(self, line: bytes) -> None:
        try:
            with self.path.open("a+b") as file:
                file.seek(self._end)
                if b"\n" in file.read():
                    raise EifkitError(f"Another study is writing to {self.path}. Give each its own file.")
                file.truncate(self._end)
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise EifkitError(f"The checkpoint cannot be written: {error}.") from error
        self._end += len(line)


def _line(record: Any) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _stored(row: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: _stored_number(v) if key in NUMBERS else _stored_label(v)
        for key, v in row.items()
        if key != "run"
    }


def _restored(row: Mapping[str, Any], run: int) -> dict[str, Any]:
    restored = {key: float(v) if key in NUMBERS else _restored_label(v) for key, v in row.items()}
    missing = {"estimator", *(() if "error" in row else ("estimand", *NUMBERS))} - set(row)
    if missing:
        raise KeyError(missing)
    return restored | {"run": run}


def _agree(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    if "error" in new or "error" in old:
        return "error" in new and "error" in old
    now, then = (np.array([row[key] for key in NUMBERS], dtype=float) for row in (new, old))
    # Another processor rounds otherwise, and that is no other study.
    rounding = 1e-10 * np.abs(then[np.isfinite(then)]).max(initial=0)
    return json.dumps(_stored_label(new["estimand"])) == json.dumps(
        _stored_label(old["estimand"])
    ) and np.allclose(now, then, rtol=1e-8, atol=rounding, equal_nan=True)


def _stored_number(value: Any) -> float | str:
    """JSON has no NaN or infinity."""
    return float(value) if math.isfinite(value) else str(float(value))


def _stored_label(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_stored_label(part) for part in label]
    if isinstance(label, np.number | np.bool_):
        return label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    raise EifkitError(f"A checkpoint stores labels that are text, numbers or tuples of them; got {label!r}.")


def _restored_label(label: Any) -> Any:
    return tuple(map(_restored_label, label)) if isinstance(label, list) else label
