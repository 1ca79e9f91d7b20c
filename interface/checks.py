"""Checks of one argument, which every layer words alike."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from numbers import Integral, Real
from typing import Any

from eifkit.errors import EifkitError


def check_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise EifkitError(f"{name} must be one of {', '.join(repr(c) for c in choices if c)}; got {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise EifkitError(f"{name} must be a whole number, {least} or more; got {value!r}.")


def check_number(name: str, value: Any, wanted: str, holds: Callable[[Any], bool]) -> None:
    """`wanted` says in words what `holds` tests."""
    if isinstance(value, bool) or not isinstance(value, Real) or not holds(value):
        raise EifkitError(f"{name} must be {wanted}; got {value!r}.")


def check_finite(name: str, value: Any, above: float = -inf) -> None:
    wanted = f"a finite number above {above:g}" if above > -inf else "a finite number"
    check_number(name, value, wanted, lambda number: above < number < inf)


def check_fraction(name: str, value: Any, example: float) -> None:
    check_number(name, value, f"between 0 and 1, such as {example}", lambda number: 0 < number < 1)
