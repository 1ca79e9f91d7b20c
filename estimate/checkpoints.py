"""The file that keeps a simulation study's finished runs. docs/scale.md states its format."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.release import VERSION

FORMAT, FORMAT_VERSION = "eifkit simulation", 1
#: The release that did not write its version beside each run.
FIRST_RELEASE = "0.1.0"
NUMBERS = ("truth", "estimate", "std_error", "lower", "upper")
Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class Run:
    """One run's rows, the version of eifkit that made them, and the `frame_fingerprint` of its data."""

    rows: Rows
    data: tuple[float, ...] | None
    version: str = VERSION


def frame_fingerprint(frame: Any) -> tuple[float, ...] | None:
    """A frame's shape and a sum over its numbers. Unlike a hash, it survives another processor's rounding."""
    if not isinstance(frame, pd.DataFrame):
        return None
    numbers = frame.select_dtypes(["number", "bool"], exclude=["timedelta", "complex"])
    values = np.nan_to_num(numbers.to_numpy(dtype=float, na_value=np.nan))
    # On this scale no column drowns the others, and the weights make the order of the rows count.
    total = (2 + np.cos(np.arange(len(frame)))) @ np.arcsinh(values).sum(axis=1)
    return *frame.shape, float(total) / max(values.size, 1)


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
            "truth": _stored_truth(truth),
            "seed": int(seed),
            "level": float(level),
        }
        self.runs: dict[int, Run] = {}
        header = _line({"format": FORMAT, "version": FORMAT_VERSION, "settings": self._settings})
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

    def add(self, number: int, run: Run) -> None:
        rows = [_stored(row) for row in run.rows]
        self._append(_line({"run": number, "eifkit": run.version, "data": run.data, "rows": rows}))

    def witnesses(self) -> list[int]:
        """The few stored runs that show what each estimator computed: under each version, its first estimate."""
        chosen: set[int] = set()
        for version in {run.version for run in self.runs.values()}:
            numbers = sorted(number for number, run in self.runs.items() if run.version == version)
            first: dict[Hashable, int] = {}
            for number in reversed(numbers):
                first |= {row["estimator"]: number for row in self.runs[number].rows if "error" not in row}
            chosen.update(first.values() or numbers[:1])
        return sorted(chosen)

    def confirm(self, number: int, run: Run) -> list[Hashable]:
        """Refuse a run that shows another study, since functions cannot be compared.

        A correction may move the numbers of another version's run, but not its data or its estimands. The
        estimators whose numbers have moved are returned.
        """
        stored, moved = self.runs[number], []
        for name in dict.fromkeys(row["estimator"] for row in run.rows):
            new = [row for row in run.rows if row["estimator"] == name]
            old = [row for row in stored.rows if row["estimator"] == name]
            now, then = _estimands(new), _estimands(old)
            if now and then and now != then:
                raise self._another(number, f"{name} has other estimands. Restore them")
            if now == then and all(map(_agree, new, old)):
                continue
            if stored.version == run.version:
                raise self._another(
                    number,
                    f"{name} now gives other results. The design, the estimator or a library has changed, or "
                    "one of them draws random numbers without a seed. Restore it",
                )
            moved.append(name)
        if run.data and stored.data and not np.allclose(run.data, stored.data, rtol=0, atol=1e-8):
            raise self._another(number, "the design now gives other data. Restore it")
        return moved

    def _another(self, number: int, why: str) -> EifkitError:
        return EifkitError(
            f"The checkpoint {self.path} is of another study: in run {number}, {why}, or name another file."
        )

    def _read(self, lines: list[bytes]) -> None:
        try:
            header = json.loads(lines[0])
            kind, version = header["format"], header["version"]
        except (IndexError, ValueError, KeyError, TypeError):
            kind = None
        if kind != FORMAT:
            raise EifkitError(f"{self.path} is not a checkpoint of ek.simulate. Name another file.")
        if version != FORMAT_VERSION:
            raise EifkitError(
                f"The checkpoint {self.path} has format version {version}, and this release reads {FORMAT_VERSION}. "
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
                self.runs[record["run"]] = _restored_run(record)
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


def _restored_run(record: Mapping[str, Any]) -> Run:
    rows = [_restored(row, record["run"]) for row in record["rows"]]
    data = None if record.get("data") is None else tuple(map(float, record["data"]))
    version = record.get("eifkit", FIRST_RELEASE)
    if not isinstance(version, str) or (data is not None and len(data) != 3):
        raise ValueError(record)
    return Run(rows, data, version)


def _restored(row: Mapping[str, Any], run: int) -> dict[str, Any]:
    restored = {key: float(v) if key in NUMBERS else _restored_label(v) for key, v in row.items()}
    needed = {"estimator"} if "error" in row else {"estimator", "estimand", *NUMBERS}
    if missing := needed - set(row):
        raise KeyError(missing)
    return restored | {"run": run}


def _agree(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    if "error" in new or "error" in old:
        return "error" in new and "error" in old
    now, then = (np.array([row[key] for key in NUMBERS], dtype=float) for row in (new, old))
    # Another processor rounds otherwise, and that is no other study.
    rounding = 1e-10 * np.abs(then[np.isfinite(then)]).max(initial=0)
    return np.allclose(now, then, rtol=1e-8, atol=rounding, equal_nan=True)


def _estimands(rows: Rows) -> list[str]:
    """The labels as they are stored. A refused fit has none."""
    return [json.dumps(_stored_label(row["estimand"])) for row in rows if "error" not in row]


def _stored_truth(truth: Any) -> Any:
    if not isinstance(truth, Mapping | pd.Series):
        return _stored_number(truth)
    return sorted(
        ([_stored_label(label), _stored_number(value)] for label, value in truth.items()), key=json.dumps
    )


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
