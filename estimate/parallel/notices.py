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

    @property
    def is_about_the_fit(self) -> bool:
        """Other kinds of warning, such as deprecations, are about the code and not the data or the models."""
        return isinstance(self.warning, UserWarning | RuntimeWarning)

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
    thread, show, is_open = threading.get_ident(), warnings.showwarning, True

    def hold(warning: Any, category: type[Warning], filename: str, line: int, *rest: Any) -> None:
        # Threads that overlap can restore each other's hooks, and so leave this one in place once it is closed.
        if threading.get_ident() != thread or not is_open:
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
        try:
            yield notices
        finally:
            is_open = False


@contextmanager
def heard_warnings() -> Iterator[list[Warning]]:
    """Once the block ends, its warnings about data and models. Every warning is then raised as it would have been."""
    heard: list[Warning] = []
    try:
        with held_warnings() as notices:
            yield heard
    finally:
        heard += [notice.warning for notice in notices if notice.is_about_the_fit]
        for notice in notices:
            notice.warn()
