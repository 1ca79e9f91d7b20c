"""A progress bar for long work."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import track

T = TypeVar("T")
_hidden = ContextVar("hidden", default=False)


def progress(items: Iterable[T], description: str | None, total: int | None = None) -> Generator[T]:
    """The items, with a bar on standard error that vanishes at the end. Logs and pipes get no bar."""
    console = Console(stderr=True) if description and not _hidden.get() else None
    if description and console and (console.is_terminal or console.is_jupyter):
        items = track(items, description, total=total, console=console, transient=True)
    yield from items


@contextmanager
def no_progress() -> Iterator[None]:
    """Local workers share the caller's terminal, and their bars would overwrite its own."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)
