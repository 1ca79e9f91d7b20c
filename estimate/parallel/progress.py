"""A progress bar for long work."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
_hidden = ContextVar("hidden", default=False)


def progress(items: Iterable[T], description: str | None, total: int | None = None) -> Generator[T]:
    """The items, with a bar on standard error that vanishes at the end. Logs and pipes get no bar."""
    if description and not _hidden.get():
        from rich.console import Console
        from rich.progress import track

        console = Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            total = len(items) if isinstance(items, Sized) else total
            items = track(_alone(items), description, total=total, console=console, transient=True)
    yield from items


def _alone(items: Iterable[T]) -> Iterator[T]:
    """Making an item may be long work too, but only the outermost work has a bar."""
    remaining, end = iter(items), object()
    while True:
        with no_progress():
            item: Any = next(remaining, end)
        if item is end:
            return
        yield item


@contextmanager
def no_progress() -> Iterator[None]:
    """Local workers share the caller's terminal, and their bars would overwrite its own."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)
