"""What is wrong with a candidate influence function on a finite law, and a small law that shows it."""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import pandas as pd
import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.ranges import span
from eifkit.derive.finite.arithmetic import AGREED_DIGITS, MOST_SPARE_DIGITS, Precision, agree
from eifkit.derive.finite.finite_law import FiniteLaw, is_rational
from eifkit.derive.finite.generic_laws import normalised
from eifkit.derive.finite.intervals import Imprecise, Undefined, decades, sign, uncertainty
from eifkit.derive.finite.margins import Cell
from eifkit.derive.finite.supports import in_order, set_values
from eifkit.derive.finite.verdicts import law_table

#: The most cells at which a table shows the derivative, and the most that shrinking may evaluate in all.
MOST_DERIVATIVES = 128
SHRINKING_CELLS = 20_000


@dataclass(frozen=True)
class Faults:
    """How a candidate differs from the derivative on one law. False if it does not."""

    #: Why the candidate has no value in some cell.
    undefined: str = ""
    off_centre: bool = False
    #: The variables whose law, given those before them, moves the estimand otherwise than the candidate says.
    parts: tuple[Slot, ...] = ()
    #: Whether the difference is too small, or the values too large, for a table of floats to show it.
    faint: bool = False
    #: Whether the derivative is zero or lost in rounding, so that agreeing with it says little.
    flat: bool = False

    def __bool__(self) -> bool:
        return bool(self.undefined or self.off_centre or self.parts)


class Examiner:
    """Holds a candidate to the derivative of an estimand. `order` is a causal order of all their variables."""

    def __init__(
        self, estimand: sp.Expr, candidate: sp.Expr, order: Sequence[Slot], rng: random.Random
    ) -> None:
        self.estimand, self.candidate, self.order = estimand, candidate, tuple(order)
        self.rational = is_rational(estimand, candidate)
        self.precision = Precision(span(estimand, candidate))
        self._rng = rng

    def faults(self, law: FiniteLaw) -> Faults:
        """Raises Undefined if it is the estimand that has no derivative here, or if rounding hides the answer."""
        return self.precision.decided(lambda digits: self._compared(law.with_digits(digits)))

    def _compared(self, law: FiniteLaw) -> tuple[Any, Faults]:
        # Both sides are linear in the direction, so one random direction tests every point mass at once.
        towards = normalised({cell: self._rng.getrandbits(40) + 1 for cell in law.masses})
        slope = law.derivative(self.estimand, towards)
        try:
            values = {cell: law.evaluate(self.candidate, law.row(cell)) for cell in law.masses}
        except Imprecise:
            raise
        except Undefined as error:
            return 0, Faults(undefined=str(error))
        gap = mean_under(values, towards) - slope
        if not sign(gap):
            return gap, Faults(flat=not sign(slope) or uncertainty(gap) > decades(slope) - AGREED_DIGITS)
        centre, parts = mean_under(values, law.masses), []
        for position, slot in enumerate(self.order):
            towards = self._moving(law, position)
            if not agree(mean_under(values, towards), centre + law.derivative(self.estimand, towards)):
                parts.append(slot)
        faint = not max(decades(slope) - 6, -6) < decades(gap) < 100
        return gap, Faults(off_centre=not parts or bool(sign(centre)), parts=tuple(parts), faint=faint)

    def mean(self, law: FiniteLaw) -> Any:
        law = law.with_digits(law.digits + MOST_SPARE_DIGITS)
        return mean_under(
            {cell: law.evaluate(self.candidate, law.row(cell)) for cell in law.masses}, law.masses
        )

    def shrunk(self, law: FiniteLaw, faults: Faults) -> FiniteLaw:
        """A law with the same faults, and as few points, and as plain values and masses, as are found."""
        budget = max(SHRINKING_CELLS, 3 * len(law.masses))
        same = {faults, replace(faults, faint=False)}

        def first(simpler: Iterator[Mapping[Cell, Any]]) -> FiniteLaw | None:
            nonlocal budget
            for masses in simpler:
                if (budget := budget - len(masses)) < 0:
                    break
                try:
                    if self.faults(found := FiniteLaw(law.slots, normalised(masses), law.digits)) in same:
                        return found
                except Undefined:
                    continue
            return None

        # A value that a formula sets must keep its mass, or a right candidate could fail too.
        pinned = set_values(self.estimand, self.candidate)
        movable = {i: pinned.get(slot, set()) for i, slot in enumerate(law.slots)}
        for i, kept in movable.items():
            for value in reversed(_support(law, i)):
                if value not in kept and len(_support(law, i)) > 1:
                    law = first(iter([{c: m for c, m in law.masses.items() if c[i] != value}])) or law
        for i, kept in movable.items():
            for value in _support(law, i):
                if law.slots[i].levels is None and value not in kept and isinstance(value, Fraction):
                    law = first(_relabelled(law, i, value)) or law
        counts = (
            {c: self._rng.randint(1, most) for c in law.masses} for most in (1, 2, 2, 3, 3, 5, 9, 9, 30)
        )
        return first(counts) or law

    def table(self, law: FiniteLaw) -> pd.DataFrame:
        """A law with the candidate in each cell, and the derivative towards that cell's point mass."""
        masses = dict(sorted(law.masses.items(), key=lambda item: self._rank(law, item[0])))
        law = FiniteLaw(law.slots, masses, law.digits + MOST_SPARE_DIGITS)
        columns = {"candidate": {cell: self._value(law, cell) for cell in law.masses}}
        if len(law.masses) <= MOST_DERIVATIVES:
            columns["derivative"] = {c: law.derivative(self.estimand, {c: Fraction(1)}) for c in law.masses}
        table = law_table(law, columns)
        first = [column for slot in self.order for column in slot.columns]
        return table[first + [column for column in table if column not in first]]

    def _rank(self, law: FiniteLaw, cell: Cell) -> list[tuple[bool, Any]]:
        row = law.row(cell)
        return [(isinstance(row[slot], str), row[slot]) for slot in self.order]

    def _value(self, law: FiniteLaw, cell: Cell) -> Any:
        try:
            return law.evaluate(self.candidate, law.row(cell))
        except Undefined:
            return None

    def _moving(self, law: FiniteLaw, position: int) -> dict[Cell, Fraction]:
        """The law with one variable's conditional, given those before it, replaced by a random one.

        The path towards it has a score in that variable's tangent space, so only that part is tested.
        """
        slot, past = self.order[position], self.order[:position]
        new: dict[Cell, dict[Cell, Fraction]] = {}
        masses = {}
        for cell, mass in law.masses.items():
            row = law.row(cell)
            history = tuple(row[earlier] for earlier in past)
            old = law.conditional((slot,), past, history)
            if history not in new:
                new[history] = normalised({value: self._rng.getrandbits(24) + 1 for value in old})
            masses[cell] = mass * new[history][row[slot],] / old[row[slot],]
        return masses


def mean_under(values: Mapping[Cell, Any], masses: Mapping[Cell, Fraction]) -> Any:
    return sum((mass * values[cell] for cell, mass in masses.items()), Fraction(0))


def _support(law: FiniteLaw, index: int) -> list[Any]:
    return in_order({cell[index] for cell in law.masses})


def _relabelled(law: FiniteLaw, index: int, value: Fraction) -> Iterator[dict[Cell, Fraction]]:
    """The law with a small whole number in place of one value."""
    for plain in map(Fraction, (0, 1, 2, 3, -1, round(value))):
        if plain == value:
            return
        if plain not in _support(law, index):
            yield {
                (*cell[:index], plain, *cell[index + 1 :]) if cell[index] == value else cell: mass
                for cell, mass in law.masses.items()
            }
