"""Adjust a law until one of its rows lies in some regions, by turning one knob at a time."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from itertools import islice
from typing import Any

from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.walks import parts_under, variables
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.intervals import Undefined, decades, sign
from eifkit.derive.finite.search.drafts import Draft, Knob, Places, estimate_knobs, mass_knobs, value_knobs
from eifkit.derive.finite.search.regions import Region, Side

#: The most knobs that are turned as far as they help, when none is enough alone.
MOST_TURNS = 8
#: What building a law costs besides its cells, and how much more solving an equation on it does.
OVERHEAD, SOLVING = 10, 20


class Spent(Exception):
    """A search has evaluated as many cells as it may. Giving up does not depend on a clock."""


class Steering:
    """`view` makes the law on which formulas are evaluated. Their constants `span` some decimal digits."""

    def __init__(
        self, view: Callable[[Draft], FiniteLaw], pinned: Mapping[Slot, Collection[Any]], span: int
    ) -> None:
        self._view, self._pinned, self._span = view, pinned, span
        #: The cells that searches may still evaluate.
        self.budget = 0

    def towards(
        self, draft: Draft, row: Places, regions: Sequence[Region], barely: bool = False
    ) -> Iterator[Draft]:
        """Drafts on which the row is in all the regions. It enters them in order, and leaves none.

        A row that is `barely` in a region may be short of another threshold close by.
        """

        def entering(draft: Draft, done: int) -> Iterator[Draft]:
            if done == len(regions):
                yield draft
            elif self._holds(draft, row, regions[done]):
                yield from entering(draft, done + 1)
            else:
                moves = self._moves(draft, row, regions[done], barely)
                kept = (m for m in moves if all(self._holds(m, row, earlier) for earlier in regions[:done]))
                is_last = done + 1 == len(regions)
                for moved in islice(kept, None if is_last else 2):
                    yield from entering(moved, done + 1)

        with suppress(Spent):
            yield from entering(draft, 0)

    def _holds(self, draft: Draft, row: Places, region: Region) -> bool:
        value = self._value(draft, row, region)
        return value is not None and region.holds(value)

    def _value(self, draft: Draft, row: Places, region: Region) -> Any:
        cost = len(draft.weights) + OVERHEAD
        self.budget -= cost * SOLVING if parts_under(Unknown, region.argument) else cost
        if self.budget < 0:
            raise Spent
        try:
            return self._view(draft).evaluate(region.argument, draft.row(row))
        except Undefined:
            return None

    def _moves(self, draft: Draft, row: Places, region: Region, barely: bool) -> Iterator[Draft]:
        """Drafts in a region. If no knob reaches it, the one that comes closest is turned, and all are tried again."""
        needed = set(draft.supports if parts_under(Unknown, region.argument) else variables(region.argument))
        row = {slot: place for slot, place in row.items() if slot.variable in needed}
        for _ in range(MOST_TURNS):
            margin = draft.margin(needed)
            if (start := self._value(margin, row, region)) is None:
                return
            best, least = None, abs(start) * Fraction(19, 20)
            for knob in self._knobs(margin, row, region):
                line = _Line(region, start, knob, self._probe(margin, row, region, knob), self._span)
                for amount in line.entries(barely):
                    yield knob.turn(draft, amount)
                # A turn must gain much more than an earlier one, which is the milder.
                if sign(line.least - least) < 0:
                    best, least = knob.turn(draft, line.best), line.least * Fraction(19, 20)
            if best is None or region.side is Side.TIE:
                return
            draft = best

    def _probe(self, draft: Draft, row: Places, region: Region, knob: Knob) -> Callable[[Fraction], Any]:
        return lambda amount: self._value(knob.turn(draft, amount), row, region)

    def _knobs(self, draft: Draft, row: Places, region: Region) -> Iterator[Knob]:
        law = self._view(draft)
        law.evaluate(region.argument, draft.row(row))
        yield from estimate_knobs(law.adjustable)
        yield from value_knobs(draft, row, self._pinned)
        yield from mass_knobs(draft, row, region.argument)


class _Line:
    """A region's argument as a function of one knob's amount. It is `start` where the knob is at rest."""

    def __init__(
        self, region: Region, start: Any, knob: Knob, probe: Callable[[Fraction], Any], span: int
    ) -> None:
        self._region, self._start, self._knob, self._probe, self._span = region, start, knob, probe, span
        self._rest = Fraction(1 if knob.multiplies else 0)
        #: The amount that came closest without getting there, and how close.
        self.best, self.least = self._rest, abs(start)

    def entries(self, barely: bool) -> Iterator[Fraction]:
        """Amounts that bring the argument into its region."""
        if self._region.side is Side.TIE:
            yield from self._tie()
            return
        for direction in (1, -1):
            if (bracket := self._bracket(direction)) is None:
                continue
            outside, beyond = bracket
            far = [] if self._region.side is Side.NEAR else [beyond]
            if not barely:
                yield from far
            if (edge := self._edge(outside, beyond)) is not None:
                yield edge
            if barely:
                yield from far

    def _tie(self) -> Iterator[Fraction]:
        """Only a linear argument is brought to zero exactly."""
        value = self._probe(self._rest + 1)
        if isinstance(value, Fraction) and isinstance(self._start, Fraction) and value != self._start:
            amount = self._rest + self._start / (self._start - value)
            if self._knob.moves_values and self._probe(amount) == 0:
                yield amount

    def _amounts(self, direction: int) -> Iterator[Fraction]:
        """Ever further from rest, until they are beyond what any constant could make up for."""
        power, most = 1, 4 * self._span + 8
        if self._knob.moves_values:
            most = max(most, 256)
        if not self._knob.multiplies:
            yield Fraction(direction)
        while power < 2 * most:
            if self._knob.multiplies:
                yield Fraction(10) ** (direction * power)
            else:
                yield Fraction(direction * 10**power)
            power *= 2

    def _is_beyond(self, value: Any) -> bool:
        if value is None:
            return False
        return self._region.holds(value) or (
            self._region.side is Side.NEAR and sign(value) == -sign(self._start)
        )

    def _bracket(self, direction: int) -> tuple[Fraction, Fraction] | None:
        """An amount that falls short, and one that is in the region or has passed through it."""
        seen = [(self._rest, abs(self._start))]
        for amount in self._amounts(direction):
            value = self._probe(amount)
            if self._is_beyond(value):
                return seen[-1][0], amount
            if value is None:
                break
            size = abs(value)
            change = sign(size - seen[-1][1])
            if change > 0 and len(seen) > 1:
                return self._dip(seen[-2][0], amount)
            if change > 0:
                return self._dip(self._rest, amount) if self._falls(self._rest, amount) else None
            if value == self._start and len(seen) > 1:
                break
            self._note(amount, size)
            seen.append((amount, size))
        return None

    def _note(self, amount: Fraction, size: Any) -> None:
        if sign(size - self.least * Fraction(999, 1000)) < 0:
            self.best, self.least = amount, size

    def _falls(self, amount: Fraction, towards: Fraction) -> bool:
        """Whether the argument shrinks on a small step from one amount towards another."""
        step = (towards - amount) / 10 ** (self._span + 6)
        step /= max(abs(towards / (amount or 1)), 1)
        here, there = self._probe(amount), self._probe(amount + step)
        return here is not None and there is not None and sign(abs(there) - abs(here)) < 0

    def _dip(self, near: Fraction, far: Fraction) -> tuple[Fraction, Fraction] | None:
        """The argument shrank and grew again, so a narrow region may lie between two amounts."""
        for _ in range(self._steps):
            amount = _between(near, far)
            value = self._probe(amount)
            if self._is_beyond(value):
                return near, amount
            if value is not None:
                self._note(amount, abs(value))
            near, far = (amount, far) if self._falls(amount, far) else (near, amount)
        return None

    def _edge(self, outside: Fraction, beyond: Fraction) -> Fraction | None:
        steps = self._steps
        if self._knob.moves_values and not self._knob.multiplies:
            # However far a variable is shifted, its values stay as close together as they were.
            steps += 4 * max(int(decades(beyond)), 0)
        for _ in range(steps):
            if self._region.side is Side.NEAR and self._is_in(beyond):
                break
            amount = _between(outside, beyond)
            outside, beyond = (outside, amount) if self._is_beyond(self._probe(amount)) else (amount, beyond)
        return beyond if self._is_in(beyond) else None

    def _is_in(self, amount: Fraction) -> bool:
        value = self._probe(amount)
        return value is not None and self._region.holds(value)

    @property
    def _steps(self) -> int:
        """Enough halvings to part two constants that differ in their last digit."""
        return 4 * self._span + 16


def _between(one: Fraction, other: Fraction) -> Fraction:
    """Halfway, on the scale of logarithms while the two are far apart."""
    if one * other > 0 and abs(decades(one) - decades(other)) > 1.9:
        return sign(one) * Fraction(10) ** round((decades(one) + decades(other)) / 2)
    return (one + other) / 2
