"""What a stage or a check has to say about a fit."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """A sentence for the summary. One that gives a reason to doubt the result is also raised as a warning."""

    text: str
    is_caution: bool = False


def note(text: str) -> Finding:
    return Finding(text)


def caution(text: str) -> Finding:
    return Finding(text, is_caution=True)


def in_order(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Each finding once, with the cautions last."""
    return tuple(sorted(dict.fromkeys(findings), key=lambda finding: finding.is_caution))
