"""The integral of a term as a sum over points, to many digits, and whether such a sum is zero."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from decimal import MAX_EMAX, MIN_EMIN, ROUND_HALF_EVEN, Context, Decimal, localcontext
from fractions import Fraction
from math import prod
from typing import Any

import sympy as sp

from eifkit.derive.core.nodes import Slot, slots_in
from eifkit.derive.core.products import times
from eifkit.derive.finite.arithmetic import TOLERANCE, Undefined
from eifkit.derive.finite.finite_law import FiniteLaw, SlotValues
from eifkit.derive.finite.generic_laws import MOST_LAW_CELLS
from eifkit.derive.remainders.terms import Draws

#: What to put in place of each factor of a coefficient, such as its true value.
Change = Callable[[sp.Expr], sp.Expr]

#: An exact sum of unrelated fractions multiplies their denominators, so sums and products are rounded.
_ROUNDING = Context(prec=76, rounding=ROUND_HALF_EVEN, Emin=MIN_EMIN, Emax=MAX_EMAX, traps=[])


def cancel(values: Sequence[Fraction | Decimal]) -> bool:
    """Whether numbers sum to zero, but for rounding. The test is relative, so that units do not matter."""
    rounded = [value if isinstance(value, Decimal) else _decimal(value) for value in values]
    with localcontext(_ROUNDING):
        largest = max((abs(value) for value in rounded), default=Decimal(0))
        return abs(sum(rounded, Decimal(0))) <= _decimal(TOLERANCE) * largest


def _decimal(value: Fraction) -> Decimal:
    return _ROUNDING.divide(*value.as_integer_ratio())


def hashable(value: Any) -> Any:
    """A fraction as its two integers, whose hash needs no modular inverse."""
    return value.as_integer_ratio() if type(value) is Fraction else value


class Points:
    """The points of an integral under some `laws`, at which it evaluates products.

    Products share most of their factors, and a factor depends on few variables. So each factor is evaluated
    once for each value of those.
    """

    def __init__(self, law: FiniteLaw, laws: Draws) -> None:
        points: list[tuple[SlotValues, Fraction]] = [({}, Fraction(1))]
        for slot, draw in laws.items():
            given = tuple(variable for variable, _ in draw.given)
            points = [
                ({**point, slot: value}, weight * mass)
                for point, weight in points
                for condition in [tuple(law._value(value, point) for _, value in draw.given)]
                for (value,), mass in law.conditional((slot.variable,), given, condition).items()
            ]
            if len(points) > MOST_LAW_CELLS:
                raise Undefined("The integral has too many points.")
        self._law, self._rows = law, [point for point, _ in points]
        self._masses = [_decimal(mass) for _, mass in points]
        self._columns: dict[sp.Expr, list[Decimal]] = {}
        self._firsts: dict[frozenset[Slot], list[int]] = {}

    def summands(
        self, products: Iterable[sp.Expr], change: Change, common: Iterable[sp.Expr]
    ) -> list[Decimal]:
        """Each changed product at each point, times the point's mass and the `common` factors."""
        weights, found = _multiplied([self._masses, *map(self._column, common)]), []
        for product in products:
            factors = list(map(change, sp.Mul.make_args(product)))
            try:
                columns = list(map(self._column, factors))
            except Undefined:
                # A factor with no value may cancel, or an indicator may switch off the points where it has none.
                columns = [self._column(times(*factors))]
            found += _multiplied([weights, *columns])
        return found

    def _column(self, factor: sp.Expr) -> list[Decimal]:
        if (column := self._columns.get(factor)) is None:
            firsts = self._first_alike(slots_in(factor))
            values = {i: _decimal(self._law.evaluate(factor, self._rows[i])) for i in dict.fromkeys(firsts)}
            column = self._columns[factor] = [values[first] for first in firsts]
        return column

    def _first_alike(self, slots: frozenset[Slot]) -> list[int]:
        """For each point, the first one that has the same values of these slots."""
        if slots not in self._firsts:
            seen: dict[object, int] = {}
            keys = (tuple(map(hashable, map(row.get, slots))) for row in self._rows)
            self._firsts[slots] = [seen.setdefault(key, index) for index, key in enumerate(keys)]
        return self._firsts[slots]


def _multiplied(columns: Sequence[Sequence[Decimal]]) -> list[Decimal]:
    with localcontext(_ROUNDING):
        return [prod(values, start=Decimal(1)) for values in zip(*columns, strict=True)]
