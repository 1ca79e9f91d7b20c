"""Decide whether terms cancel: at a generic point where that is enough, and otherwise on finite laws."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from functools import cached_property
from itertools import chain, count, islice
from math import ceil
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Apply, Density, Fitted, Indicator, Slot, slots_in
from eifkit.derive.core.ranges import span
from eifkit.derive.core.vocabulary.functions import BlockColumn, Kink
from eifkit.derive.core.walks import parts_under
from eifkit.derive.finite.arithmetic import Precision
from eifkit.derive.finite.finite_law import FiniteLaw, SlotValues, has_functions
from eifkit.derive.finite.intervals import Undefined, decades, middle, sign, uncertainty
from eifkit.derive.finite.search.drafts import Draft
from eifkit.derive.finite.search.examination import DRAWS_PER_LAW, Examination
from eifkit.derive.finite.search.regions import Need, Regions
from eifkit.derive.remainders.estimated_law import FittedLaw, Formulas, evaluated_by, laws_for, smaller
from eifkit.derive.remainders.scheme import ModelPart, Scheme
from eifkit.derive.remainders.sums import Change, Points, Rounding, hashable
from eifkit.derive.remainders.terms import Term
from eifkit.errors import EifkitError

#: The laws on which a sum must be zero before it is taken to cancel.
NEEDED_LAWS = 3
#: The most square roots in one sum whose signs are tried in every combination.
MOST_ROOTS = 6


def rounding_for(scheme: Scheme) -> Rounding:
    """Decimals serve for arithmetic on generic laws, which is all that most estimands need."""
    parts = parts_under(sp.Pow, scheme.psi) | parts_under(sp.Function, scheme.psi)
    regions = Regions(scheme.psi, scheme.formulas[1:])
    steered = any(need is not Need.GIVEN for part in parts for need in regions.of(part).values())
    return Rounding(Precision(span(*scheme.formulas)), steered or has_functions(*scheme.formulas))


def unchanged(factor: sp.Expr) -> sp.Expr:
    return factor


class GenericPoint(Formulas):
    """An unrelated random number for each variable, indicator, mean and estimate, and each joint density.

    A formula that is zero here is zero by arithmetic and Bayes' rule alone (the Schwartz-Zippel lemma).
    The cost does not depend on the size of a law, so this serves for any number of periods.

    The lemma fails for a function with a kink, and in practice for one that is flat to many digits. So a
    square root is tried with either sign, and other such functions give way to stand-ins with the same
    algebra, or less of it. A zero may then be missed, but is never false.
    """

    def __init__(self, rounding: Rounding, has_kinks: bool, signs: Sequence[int] = ()) -> None:
        super().__init__((), {}, rounding.digits)
        self._rounding, self._has_kinks = rounding, has_kinks
        self._rng = random.Random(0)
        self._known: dict[object, Any] = {}
        #: The powers of ten by which the arguments of exponentials are divided.
        self._scales = [0]
        #: The square roots in the order in which they are met. They have these `signs`, and then plus.
        self._roots: dict[Decimal, int] = {}
        self._signs = signs
        self._points = Points(self, {}, rounding)

    def is_zero(self, terms: Sequence[Term], change: Change = unchanged) -> bool:
        """Whether the integrands of terms with the same errors and slots sum to zero, after a `change`."""
        if not self._has_kinks:
            return self._is_zero_here(terms, change)
        pending: list[list[int]] = [[]]
        while pending:
            given = pending.pop()
            point = GenericPoint(self._rounding, True, given)
            if not point._is_zero_here(terms, change) or len(point._roots) > MOST_ROOTS:
                return False
            signs = list(point._roots.values())
            pending += [[*signs[:index], -1] for index in range(len(given), len(signs))]
        return True

    def _is_zero_here(self, terms: Sequence[Term], change: Change) -> bool:
        values: list[Any] = []
        try:
            for term in terms:
                # A lone term's density cannot change whether it is zero.
                common = [term.density] if len(terms) > 1 else []
                values += self._points.summands(term.parts, change, common)
            return self._rounding.cancel(values)
        except Undefined:
            return False

    def _value(self, expr: sp.Expr, row: SlotValues) -> Any:
        if row:
            return super()._value(expr, row)
        if expr not in self._known:
            self._known[expr] = self._generic(expr)
        return self._known[expr]

    def _generic(self, expr: sp.Expr) -> Any:
        match expr:
            case Apply(definition=Density()) if not isinstance(expr, Fitted):
                event = list(expr.binding.items())
                return self._draw(frozenset(event)) / self._draw(frozenset(event[1:])) / 2
            case Apply() | Slot() | BlockColumn() | Indicator():
                # Whatever their kind, to forget how these are related can only hide a zero.
                return self._draw(expr) / 2
            case Kink():
                return self.evaluate(expr.written_out)
            case sp.Add():
                return self._rounding.total(list(map(self.evaluate, expr.args)))
            case _:
                return super()._value(expr, {})

    def _power(self, base: Any, exponent: Any) -> Any:
        if not isinstance(exponent, Fraction):
            return self._call("exp", exponent * self._call("log", base))
        value = super()._power(base, exponent)
        if not self._has_kinks or exponent.denominator == 1:
            return value
        if exponent.denominator > 2:
            return value * self._draw((self._signature(base), exponent % 1))
        met = len(self._roots)
        return value * self._roots.setdefault(
            self._signature(base), self._signs[met] if met < len(self._signs) else 1
        )

    def _call(self, name: str, argument: Any) -> Any:
        if name in ("exp", "tanh", "expit") and sign(argument):
            return super()._call(name, argument / self._scale_of(argument))
        if name == "log" and self._has_kinks:
            return super()._call(name, argument) + self._draw(self._signature(argument))
        return super()._call(name, argument)

    def _scale_of(self, argument: Any) -> int:
        """Arguments of a like size share one, which keeps exp(2 x) the square of exp(x)."""
        size = decades(middle(argument))
        for scale in self._scales:
            if size < scale + 1.3 and (scale == 0 or size > scale - 2):
                return int(10**scale)
        self._scales.append(ceil(size))
        return int(10 ** self._scales[-1])

    def _signature(self, number: Any) -> Decimal:
        """The same for two roundings of one number."""
        return Context(self._rounding.precision.places).divide(*middle(number).as_integer_ratio())

    def _draw(self, key: object) -> Fraction:
        if key not in self._known:
            self._known[key] = Fraction(self._rng.randint(3 << 38, 4 << 38), 4 << 38)
        return self._known[key]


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
