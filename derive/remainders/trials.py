"""Decide on finite laws whether terms cancel, where arithmetic alone does not show it."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import chain, count, islice
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Slot, slots_in
from eifkit.derive.core.ranges import span
from eifkit.derive.core.walks import parts_under
from eifkit.derive.finite.arithmetic import Precision, hashable
from eifkit.derive.finite.finite_law import FiniteLaw, has_functions
from eifkit.derive.finite.intervals import Undefined, uncertainty
from eifkit.derive.finite.margins import SlotValues
from eifkit.derive.finite.search.drafts import Draft
from eifkit.derive.finite.search.examination import DRAWS_PER_LAW, Examination
from eifkit.derive.finite.search.regions import Need, Regions
from eifkit.derive.remainders.estimated_law import FittedLaw, evaluated_by, laws_for, smaller
from eifkit.derive.remainders.scheme import ModelPart, Scheme
from eifkit.derive.remainders.sums import Change, Points, Rounding, unchanged
from eifkit.derive.remainders.terms import Term
from eifkit.errors import EifkitError

#: The laws on which a sum must be zero before it is taken to cancel.
NEEDED_LAWS = 3


def rounding_for(scheme: Scheme) -> Rounding:
    """Decimals serve for arithmetic on generic laws, which is all that most estimands need."""
    parts = parts_under(sp.Pow, scheme.psi) | parts_under(sp.Function, scheme.psi)
    regions = Regions(scheme.psi, scheme.formulas[1:])
    steered = any(need is not Need.GIVEN for part in parts for need in regions.of(part).values())
    return Rounding(Precision(span(*scheme.formulas)), steered or has_functions(*scheme.formulas))


@dataclass(frozen=True, eq=False)
class NudgedLaw:
    """A law of a trial, and the changes to its random estimates that a search has made."""

    law: FiniteLaw
    nudges: Mapping[Hashable, Fraction] | None = None


class RoundedLaw(FittedLaw):
    """Every nuisance and scalar is wrong, and numbers that have grown long are rounded."""

    def __init__(self, sample: NudgedLaw, scheme: Scheme, rounding: Rounding) -> None:
        super().__init__(sample.law, scheme, 0, free=scheme.scalars, nudges=sample.nudges)
        self._rounding = rounding

    def _value(self, expr: sp.Expr, row: SlotValues) -> Any:
        if isinstance(expr, Slot):
            return row[expr]
        # Terms share most of their factors, and a factor depends on few of a point's values.
        key = (expr, *map(hashable, map(row.get, slots_in(expr))))
        if (value := self._estimates.get(key)) is None:
            value = self._estimates[key] = self._rounded_value(expr, row)
        return value

    def _rounded_value(self, expr: sp.Expr, row: SlotValues) -> Any:
        if expr.is_Add:
            return self._rounding.total([self.evaluate(part, row) for part in expr.args])
        return self._rounding.shortened(super()._value(expr, row))


class Trial:
    """Finite laws on which to look for a cancellation that needs sums, such as Fubini's theorem.

    A sum that is not zero on some law does not cancel, and the first and smallest law settles most. One that
    is zero must be so on every side of each threshold and kink, for the truth and for the estimates.
    """

    def __init__(self, scheme: Scheme, needed: int = NEEDED_LAWS) -> None:
        self._scheme, self._needed = scheme, needed
        #: Whether a question went unanswered, because the laws were too large or the formulas undefined.
        self.gave_up = False
        self._generic: list[NudgedLaw] = []
        self._source = self._draw()
        self._fits: dict[NudgedLaw, FittedLaw] = {}
        self._points: dict[object, Points] = {}

    @cached_property
    def rounding(self) -> Rounding:
        return rounding_for(self._scheme)

    def is_zero(self, terms: Sequence[Term], change: Change = unchanged) -> bool:
        """Whether some terms sum to zero after a `change`, when every nuisance and scalar is wrong."""
        return self.always_cancels(
            lambda sample: [value for term in terms for value in self._summands(term, change, sample)]
        )

    def is_harmless(self, right: Collection[ModelPart]) -> bool:
        """Whether the estimator is consistent with these nuisances right, and all the others wrong."""

        def summands(sample: NudgedLaw) -> list[Any]:
            fit = FittedLaw(sample.law, self._scheme, 0, right, nudges=sample.nudges)
            return [fit.limit(), -fit.evaluate(self._scheme.psi)]

        return self.always_cancels(summands)

    def always_cancels(self, summands: Callable[[NudgedLaw], Sequence[Any]]) -> bool:
        """False also if some region was not reached, or too few laws gave an answer."""
        passed = 0
        for cancels in self._answers(summands):
            if not cancels:
                return False
            passed += 1
        is_shown = passed >= self._needed and self._steered[1]
        self.gave_up |= not is_shown
        return is_shown

    def never_differs(self, summands: Callable[[NudgedLaw], Sequence[Any]]) -> bool:
        """Whether a sum is zero on those laws that gave an answer."""
        return all(self._answers(summands))

    def _answers(self, summands: Callable[[NudgedLaw], Sequence[Any]]) -> Iterator[bool]:
        def on(samples: Iterable[NudgedLaw]) -> Iterator[bool]:
            for sample in samples:
                with suppress(Undefined):
                    yield self.rounding.cancel(summands(sample))

        yield from islice(on(islice(self._samples(), DRAWS_PER_LAW * NEEDED_LAWS)), self._needed)
        yield from on(self._steered[0])

    def _summands(self, term: Term, change: Change, sample: NudgedLaw) -> list[Any]:
        if sample not in self._fits:
            self._fits[sample] = RoundedLaw(sample, self._scheme, self.rounding)
        if (key := (sample, *term.laws.items())) not in self._points:
            self._points[key] = Points(self._fits[sample], term.laws, self.rounding)
        return self._points[key].summands(term.parts, change, term.differences)

    def _samples(self) -> Iterator[NudgedLaw]:
        for index in count():
            if index == len(self._generic):
                self._generic += islice(self._source, 1)
            if index == len(self._generic):
                return
            yield self._generic[index]

    def _draw(self) -> Iterator[NudgedLaw]:
        rng = random.Random(0)
        with suppress(EifkitError):
            laws = (law.with_digits(self.rounding.digits) for law in laws_for(self._scheme, rng))
            first = next(laws)
            yield from map(NudgedLaw, chain([smaller(first, self._scheme, rng), first], laws))

    @cached_property
    def _steered(self) -> tuple[list[NudgedLaw], bool]:
        """Laws that between them reach every region of the remainder, and whether they do."""
        scheme, rounding = self._scheme, self.rounding
        if not rounding.bounded or not self._generic:
            return [], True

        def view(draft: Draft) -> FittedLaw:
            return FittedLaw.of(draft, rounding.digits, scheme, free=scheme.scalars)

        generic = (Draft.of(sample.law) for sample in islice(self._samples(), 1, None))
        examination, found = Examination(evaluated_by(scheme), view, generic, NEEDED_LAWS), []
        if not examination.has_regions:
            return [], not examination.untested(scheme.order)
        for draft in examination:
            with suppress(Undefined):
                sample = NudgedLaw(draft.law(rounding.digits), draft.nudges)
                fit = self._fits[sample] = RoundedLaw(sample, scheme, rounding)
                total = sum(map(rounding.rounded, [*fit.one_step(scheme.psi), fit.evaluate(scheme.psi)]))
                if uncertainty(total) < -rounding.precision.places - 20:
                    examination.held(draft)
                    found.append(sample)
        return found, not examination.untested(scheme.order)
