"""What a stage or a check has to say about a fit."""

from __future__ import annotations

from collections.abc import Iterable, Sized
from dataclasses import dataclass

#: A divisor that is fewer standard errors than this from zero is weak: the rule F < 10 for instruments.
WEAK = 10**0.5
#: The most warnings of models that a summary spells out.
MOST_RAISED = 12


@dataclass(frozen=True)
class Finding:
    """A sentence for the summary. One that gives a reason to doubt the result is also raised as a warning."""

    text: str
    is_caution: bool = False
    #: Whether a model or a library has already raised it, under its own category.
    is_raised: bool = False


def note(text: str) -> Finding:
    return Finding(text)


def caution(text: str) -> Finding:
    return Finding(text, is_caution=True)


def and_more(cases: Sized) -> str:
    """What follows the first of some cases, in a finding that names only that one."""
    return f" (and {len(cases) - 1} more)" if len(cases) > 1 else ""


def cautions_last(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Each finding once, with the cautions last."""
    return tuple(sorted(dict.fromkeys(findings), key=lambda finding: finding.is_caution))


def already_raised(warnings: Iterable[Warning]) -> list[Finding]:
    """What models and libraries warned of. A bootstrap can repeat one warning with other numbers in it."""
    texts = list(dict.fromkeys(" ".join(str(warning).split()) for warning in warnings))
    if len(texts) > MOST_RAISED:
        texts[MOST_RAISED:] = [f"The models raised {len(texts) - MOST_RAISED:,} more warnings."]
    return [Finding(text, is_caution=True, is_raised=True) for text in texts]
