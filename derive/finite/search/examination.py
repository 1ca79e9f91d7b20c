"""The laws on which a claim is checked: generic ones, and then those that reach what these left out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.search.coverage import Coverage
from eifkit.derive.finite.search.drafts import Draft

#: How many generic laws are drawn for each that is wanted, since a claim may have no value on some.
DRAWS_PER_LAW = 4


class Examination:
    """Yields drafts of laws. The check says on which of them the claim `held`, and that decides the next.

    `formulas` are all that the check evaluates, with the estimand first, and `view` makes the law for that.
    """

    def __init__(
        self,
        formulas: Sequence[sp.Expr],
        view: Callable[[Draft], FiniteLaw],
        generic: Iterable[Draft],
        wanted: int,
    ) -> None:
        self._generic, self._wanted = iter(generic), wanted
        self._first = next(self._generic)
        self._coverage = Coverage(formulas, view, self._first)
        #: The number of laws on which the claim held, and of those that were not flat.
        self.answered = self.telling = 0
        #: Set by a check that goes on only to find a law on which the fault is larger.
        self.is_refuted = False

    @property
    def has_regions(self) -> bool:
        """Whether the formulas may differ between one generic law and another."""
        return self._coverage.is_needed

    def __iter__(self) -> Iterator[Draft]:
        self._coverage.start_from(self._first)
        yield self._first
        more = islice(self._generic, DRAWS_PER_LAW * self._wanted - 1)
        while self.answered < self._wanted and not self.is_refuted and (draft := next(more, None)):
            self._coverage.start_from(draft)
            yield draft
        yield from self._coverage.reaching()
        if self.is_refuted:
            return
        yield from self._coverage.refining()
        further = self._coverage.again()
        while self.telling < self._wanted and (draft := next(further, None)):
            yield draft

    def held(self, draft: Draft, flat: bool = False) -> None:
        """On a `flat` law both sides of the claim are zero, which tests that region and nothing else."""
        self._coverage.record(draft)
        self.answered += 1
        if not flat:
            self.telling += 1

    def untested(self, order: Sequence[Slot]) -> tuple[str, ...]:
        return self._coverage.unexercised(order)
