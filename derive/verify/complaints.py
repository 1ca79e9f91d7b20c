"""The sentences that say what is wrong with a candidate influence function, in any model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from eifkit.derive.core.nodes import Slot
from eifkit.derive.finite.intervals import as_float


def undefined(reason: str) -> str:
    return f"It is undefined on a law where the estimand has a derivative. {reason}"


def off_centre(mean: Any) -> str:
    return f"It is not mean zero: its mean on this law is {as_float(mean):.6g}."


def wrong_part(slot: Slot, given: Sequence[Slot]) -> str:
    """`given` is what the variable's law depends on, in causal order."""
    past = ", ".join(earlier.title for earlier in reversed(given))
    conditional = f"p({slot.title} | {past})" if past else f"p({slot.title})"
    return f"Its derivative is wrong in {slot.title}'s part of the score, where {conditional} changes."
