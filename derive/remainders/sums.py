"""The integral of a term as a sum over points, to many digits, and whether such a sum is zero."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from decimal import MAX_EMAX, MIN_EMIN, ROUND_HALF_EVEN, Context, Decimal, localcontext
from fractions import Fraction
from math import prod
from typing import Any

import sympy as sp

from eifkit.derive.calculus.kernels import Draw
from eifkit.derive.core.nodes import Slot, slots_in
from eifkit.derive.core.products import times
from eifkit.derive.effort import spend
from eifkit.derive.finite.arithmetic import Precision, hashable
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.generic_laws import MOST_LAW_CELLS
from eifkit.derive.finite.intervals import Imprecise, Interval, Undefined, sign
from eifkit.derive.finite.margins import Cell, SlotValues
from eifkit.derive.remainders.terms import Draws

#: What to put in place of each factor of a coefficient, such as its true value.
Change = Callable[[sp.Expr], sp.Expr]


def unchanged(factor: sp.Expr) -> sp.Expr:
    return factor


class Rounding:
    """Sums and products to many digits, since an exact sum of unrelated fractions multiplies their denominators.

    Decimals are the faster. They serve unless numbers must be `bounded`: where a logarithm, an exponential
    or a steered law sets them so far apart that a large one could hide a small one.
    """

    def __init__(self, precision: Precision, bounded: bool) -> None:
        self.precision, self.bounded = precision, bounded
        self.digits = precision.digits + (60 if bounded else 6)
        self._context = Context(self.digits, ROUND_HALF_EVEN, MIN_EMIN, MAX_EMAX, traps=[])
        self._tolerance = Fraction(1, 10**precision.places)

    def rounded(self, value: Any) -> Any:
        if self.bounded:
            return Interval.around(value, self.digits)
        return value if isinstance(value, Decimal) else self._context.divide(*value.as_integer_ratio())

    def shortened(self, value: Any) -> Any:
        """A fraction that has grown long, as those under a non-linear function soon do, with fewer digits."""
        bits = 4 * self.digits
        if not isinstance(value, Fraction) or not value.denominator >> (2 * bits):
            return value
        if self.bounded:
            return self.rounded(value)
        above, below = value.as_integer_ratio()
        shift = max(bits + below.bit_length() - above.bit_length(), 0)
        return Fraction((above << shift) // below, 1 << shift)

    def total(self, values: Sequence[Any]) -> Any:
        """What rounding leaves of an exact zero must not pass for a small coefficient."""
        total = sum(values, Fraction(0))
        return Fraction(0) if not self.bounded and abs(total) <= self._tolerance * abs(values[0]) else total

    def multiplied(self, columns: Sequence[Sequence[Any]]) -> list[Any]:
        with localcontext(self._context):
            return [prod(values) for values in zip(*columns, strict=True)]

    def cancel(self, values: Sequence[Any]) -> bool:
        """Whether numbers sum to zero, but for rounding. Raises Imprecise if rounding hides the answer."""
        rounded = list(map(self.rounded, values))
        if self.bounded:
            if self.precision.lacking(total := sum(rounded)):
                raise Imprecise("The terms of a sum are too large to tell whether they cancel.")
            return not sign(total)
        with localcontext(self._context):
            largest = max(map(abs, rounded), default=0)
            return bool(abs(sum(rounded)) <= self.rounded(self._tolerance) * largest)


class Points:
    """The points of an integral under some `laws`, at which it evaluates products.

    Products share most of their factors, and a factor depends on few variables. So each factor is evaluated
    once for each value of those.
    """

    def __init__(self, law: FiniteLaw, laws: Draws, rounding: Rounding) -> None:
        points: list[tuple[SlotValues, Fraction]] = [({}, Fraction(1))]
        for slot, draw in laws.items():
            points = [
                ({**point, slot: value}, weight * mass)
                for point, weight in points
                for (value,), mass in _masses_of(slot, draw, point, law).items()
            ]
            if len(points) > MOST_LAW_CELLS:
                raise Undefined("The integral has too many points.")
        spend(4 * len(points))
        self._law, self._rows = law, [point for point, _ in points]
        self._rounding = rounding
        self._masses = [self._rounding.rounded(mass) for _, mass in points]
        self._columns: dict[sp.Expr, list[Any]] = {}
        self._firsts: dict[frozenset[Slot], list[int]] = {}

    def summands(self, products: Iterable[sp.Expr], change: Change, common: Iterable[sp.Expr]) -> list[Any]:
        """Each changed product at each point, times the point's mass and the `common` factors."""
        weights, found = self._rounding.multiplied([self._masses, *map(self._column, common)]), []
        for product in products:
            factors = list(map(change, sp.Mul.make_args(product)))
            try:
                columns = list(map(self._column, factors))
            except Undefined:
                # A factor with no value may cancel, or an indicator may switch off the points where it has none.
                columns = [self._column(times(*factors))]
            spend(len(weights) * (1 + len(columns)) // 16 + len(columns))
            found += self._rounding.multiplied([weights, *columns])
        return found

    def _column(self, factor: sp.Expr) -> list[Any]:
        if (column := self._columns.get(factor)) is None:
            firsts = self._first_alike(slots_in(factor))
            exact = {i: self._law.evaluate(factor, self._rows[i]) for i in dict.fromkeys(firsts)}
            values = {i: self._rounding.rounded(value) for i, value in exact.items()}
            column = self._columns[factor] = [values[first] for first in firsts]
        return column

    def _first_alike(self, slots: frozenset[Slot]) -> list[int]:
        """For each point, the first one that has the same values of these slots."""
        if slots not in self._firsts:
            seen: dict[object, int] = {}
            keys = (tuple(map(hashable, map(row.get, slots))) for row in self._rows)
            self._firsts[slots] = [seen.setdefault(key, index) for index, key in enumerate(keys)]
        return self._firsts[slots]


def _masses_of(slot: Slot, draw: Draw, point: SlotValues, law: FiniteLaw) -> dict[Cell, Any]:
    given = {variable: law._value(value, point) for variable, value in draw.given}
    return law.conditional((slot.variable,), tuple(given), tuple(given.values()))
