"""Hold warnings back, to count them or to raise them in another process."""

from __future__ import annotations

import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Notice:
    """A warning, with the place that filters know it by."""

    warning: Warning
    filename: str
    line: int
    module: str

    def warn(self) -> None:
        home = sys.modules.get(self.module)
        registry = vars(home).setdefault("__warningregistry__", {}) if home else None
        warnings.warn_explicit(
            self.warning, type(self.warning), self.filename, self.line, self.module, registry
        )


@contextmanager
def held_warnings() -> Iterator[list[Notice]]:
    """Every warning of this thread, whatever the filters say. A worker's other threads do its networking."""
    notices: list[Notice] = []
    thread, show = threading.get_ident(), warnings.showwarning

    def hold(warning: Any, category: type[Warning], filename: str, line: int, *rest: Any) -> None:
        if threading.get_ident() != thread:
            show(warning, category, filename, line, *rest)
            return
        frame = inspect.currentframe()
        while frame and frame.f_code.co_filename != filename:
            frame = frame.f_back
        module = frame.f_globals.get("__name__") if frame else None
        notices.append(Notice(warning, filename, line, module or filename.removesuffix(".py")))

    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = hold  # type: ignore[assignment]
        yield notices
