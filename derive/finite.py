"""Exact evaluation on a finite law, by sums. Nothing here is shared with the sweep, which it checks."""

from __future__ import annotations

import random
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import cycle, product
from math import prod
from operator import eq
from typing import Any

import mpmath
import sympy as sp

from eifkit.derive.finite_roots import slope, soft_step, solve
from eifkit.derive.nodes import (
    Apply,
    Definition,
    Equals,
    Indicator,
    InverseEntry,
    Label,
    Mean,
    Slot,
    bodies,
)
from eifkit.derive.parameters import Equation, Root, Slope, Unknown
from eifkit.derive.supports import BROAD, LARGE, NEGATIVE, POSITIVE, SIGNED, UNIT, Supports, as_value
from eifkit.errors import EifkitError

Cell = tuple[Hashable, ...]
Row = Mapping[Slot, Any]

#: Digits to which logarithms, roots and the like are taken, and how far two such results may differ.
DIGITS = 70
AGREED_DIGITS = 45
TOLERANCE = Fraction(1, 10**AGREED_DIGITS)
#: The most cells of a generic law, and the size up to which a small one is widened.
MOST_CELLS = 20_000
WIDE_CELLS = 400


class Undefined(EifkitError):
    """A formula has no value on this law."""


@dataclass(frozen=True, slots=True)
class Dual:
    """value + slope * epsilon, with epsilon squared zero."""

    value: Fraction
    slope: Fraction

    def __add__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.slope + other.slope)
        return Dual(self.value + other, self.slope)

    def __mul__(self, other: Any) -> Dual:
        if isinstance(other, Dual):
            return Dual(self.value * other.value, self.value * other.slope + self.slope * other.value)
        return Dual(self.value * other, self.slope * other)

    __radd__, __rmul__ = __add__, __mul__


def _real(number: Any) -> Fraction:
    return number.value if isinstance(number, Dual) else number


def _power(number: Any, exponent: int) -> Any:
    if exponent < 0 and _real(number) == 0:
        raise Undefined("The formula divides by zero on this law.")
    if isinstance(number, Dual):
        return Dual(number.value**exponent, exponent * number.value ** (exponent - 1) * number.slope)
    return Fraction(number) ** exponent


def _function(name: str, number: Any) -> Any:
    if name == "log" and _real(number) <= 0:
        raise Undefined("The formula takes a logarithm or a root of a number that is not positive.")
    if name == "exp" and abs(_real(number)) > 1000:
        raise Undefined("The formula takes the exponential of a number beyond 1000.")
    with mpmath.workdps(DIGITS):
        point = mpmath.mpf(_real(number).numerator) / _real(number).denominator
        function = getattr(mpmath, name)
        value = Fraction(mpmath.nstr(function(point), DIGITS))
        if not isinstance(number, Dual):
            return value
        return Dual(value, Fraction(mpmath.nstr(mpmath.diff(function, point), DIGITS)) * number.slope)


def _inverse(entries: Sequence[Any]) -> list[list[Any]]:
    """Gauss-Jordan elimination, which needs only the arithmetic that dual numbers have."""
    size = round(len(entries) ** 0.5)
    rows = [
        [*entries[i * size : (i + 1) * size], *(Fraction(i == j) for j in range(size))] for i in range(size)
    ]
    for k in range(size):
        pivot = next((i for i in range(k, size) if _real(rows[i][k]) != 0), None)
        if pivot is None:
            raise Undefined("A matrix in the formula is singular on this law.")
        rows[k], rows[pivot] = rows[pivot], rows[k]
        scale = _power(rows[k][k], -1)
        rows[k] = [entry * scale for entry in rows[k]]
        for i in set(range(size)) - {k}:
            rows[i] = [a + rows[i][k] * b * -1 for a, b in zip(rows[i], rows[k], strict=True)]
    return [row[size:] for row in rows]


class FiniteLaw:
    """Masses that sum to one, on cells that hold a value of each slot: a Fraction, text, or None if missing."""

    def __init__(self, slots: Sequence[Slot], masses: Mapping[Cell, Any]) -> None:
        self.slots, self.masses = tuple(slots), masses
        self._conditionals: dict[object, dict[Cell, dict[Cell, Any]]] = {}
        self._values: dict[object, Any] = {}
        #: The value of every unknown that no equation fixes. A moment's identities hold at any value.
        self.unknown = Fraction(7, 3)
        #: Whether a comparison with an unknown is a soft step, which gives a quantile a derivative.
        self.softens = True

    def row(self, cell: Cell) -> Row:
        return dict(zip(self.slots, cell, strict=True))

    def conditional(self, over: tuple[Slot, ...], given: tuple[Slot, ...], values: Cell) -> dict[Cell, Any]:
        """The masses of `over`, given that `given` has these values."""
        if (over, given) not in self._conditionals:
            inner, outer = ([self.slots.index(slot) for slot in part] for part in (over, given))
            table: dict[Cell, dict[Cell, Any]] = {}
            for cell, mass in self.masses.items():
                if _real(mass):
                    group = table.setdefault(tuple(cell[i] for i in outer), {})
                    key = tuple(cell[i] for i in inner)
                    group[key] = group.get(key, 0) + mass
            for condition, group in table.items():
                scale = _power(sum(group.values()), -1)
                table[condition] = {key: mass * scale for key, mass in group.items()}
            self._conditionals[over, given] = table
        if values not in self._conditionals[over, given]:
            event = ", ".join(f"{slot.title} = {show(v)}" for slot, v in zip(given, values, strict=True))
            raise Undefined(f"The formula conditions on {event}, which has no mass: positivity fails.")
        return self._conditionals[over, given][values]

    def node(self, node: Definition, row: Row) -> Any:
        """A mean or a density, at these values of its slots."""
        masses = self.conditional(node.over, node.given, tuple(row[slot] for slot in node.given))
        if not isinstance(node, Mean):
            return masses.get((row[node.over[0]],), Fraction(0))
        return sum(
            mass * self.evaluate(node.integrand, {**row, **dict(zip(node.over, cell, strict=True))})
            for cell, mass in masses.items()
        )

    def evaluate(self, expr: sp.Expr, row: Row | None = None) -> Any:
        """The number that an expression is, at these values of its free variables."""
        value = self._value(expr, row or {})
        if value is None or isinstance(value, str | tuple):
            what = "missing" if value is None else "not a number"
            raise Undefined(f"{expr} is {what} in a cell where the formula needs its value.")
        return value

    def _value(self, expr: sp.Expr, row: Row) -> Any:
        if isinstance(expr, Slot):
            return row[expr]
        if isinstance(expr, Label) or expr.is_Rational:
            return as_value(expr)
        if isinstance(expr, Apply):
            node, values = expr.definition, tuple(self._value(argument, row) for argument in expr.args[1:])
            if (node, values) not in self._values:
                self._values[node, values] = self.node(node, dict(zip(node.slots, values, strict=True)))
            return self._values[node, values]
        if isinstance(expr, Unknown | Root | Slope):
            return self._solved(expr)
        if isinstance(expr, Equals):
            left, right = (self._value(argument, row) for argument in expr.args)
            if left is None or right is None:
                raise Undefined("An indicator compares a value that is missing.")
            return Fraction(left == right)
        if expr.is_Mul:
            return self._product(expr, row)
        arguments = [self.evaluate(argument, row) for argument in expr.args]
        if expr.is_Add:
            return sum(arguments)
        if isinstance(expr, Indicator):
            # Rounding must not decide a tie, as in sqrt(Y) <= 2 at Y = 4.
            left, right = arguments
            if self.softens and expr.has(Unknown):
                return soft_step(right - left)
            return Fraction(left <= right or (left - right < TOLERANCE and not is_rational(expr)))
        if expr.is_Pow:
            base, exponent = arguments
            if not isinstance(exponent, Dual) and exponent.denominator == 1:
                return _power(base, int(exponent)) if exponent else Fraction(1)
            return (
                base
                if base == 0 and _real(exponent) > 0
                else _function("exp", exponent * _function("log", base))
            )
        if isinstance(expr, InverseEntry):
            key = tuple(arguments[2:])
            if key not in self._values:
                self._values[key] = _inverse(key)
            return self._values[key][int(arguments[0])][int(arguments[1])]
        if expr.is_Atom:
            return Fraction(str(expr.evalf(DIGITS)))
        return _function(type(expr).__name__, arguments[0])

    def _solved(self, expr: sp.Expr) -> Any:
        """An unknown, a root, or a moment's slope. Only a root moves with the masses."""
        unknown = expr if isinstance(expr, Unknown) else expr.args[-1]
        if unknown.equation is None:
            return self.unknown
        if unknown not in self._values:
            masses = tuple((cell, _real(mass)) for cell, mass in self.masses.items())
            self._values[unknown] = _solution(unknown.equation, self.slots, masses, self.softens)
        solution, steepness = self._values[unknown]
        moment = self.evaluate(expr.args[0]) if isinstance(expr, Root) else None
        if steepness is None and (isinstance(expr, Slope) or isinstance(moment, Dual)):
            raise Undefined(
                "The moment is flat or jumps at its root on this law, so there is no influence function."
            )
        if isinstance(moment, Dual):
            return Dual(solution, -moment.slope / steepness)
        return steepness if isinstance(expr, Slope) else solution

    def _product(self, expr: sp.Expr, row: Row) -> Any:
        # A factor of zero decides a product: 1(R = 1) Y is 0 where Y is missing.
        result, failure = Fraction(1), None
        for factor in sorted(expr.args, key=lambda factor: not isinstance(factor, Indicator)):
            try:
                value = self.evaluate(factor, row)
            except Undefined as error:
                failure = failure or error
                continue
            if value == 0 and (failure is None or isinstance(factor, Indicator | Slot)):
                return value
            result = result * value
        if failure:
            raise failure
        return result

    def derivative(self, expr: sp.Expr, towards: Mapping[Cell, Fraction]) -> Fraction:
        """The derivative of an estimand along (1 - t) P + t Q, at t = 0, for a law Q on these cells."""
        path = {cell: Dual(mass, towards.get(cell, 0) - mass) for cell, mass in self.masses.items()}
        value = FiniteLaw(self.slots, path).evaluate(expr)
        return value.slope if isinstance(value, Dual) else Fraction(0)


@lru_cache(maxsize=64)
def _solution(
    equation: Equation, slots: tuple[Slot, ...], masses: tuple[tuple[Cell, Fraction], ...], softens: bool
) -> tuple[Fraction, Fraction | None]:
    """The root of a moment on a law, and the moment's slope there if it has one."""
    law = FiniteLaw(slots, dict(masses))
    law.softens = softens

    def moment(point: Fraction) -> Fraction:
        law.unknown, law._values = point, {}
        return law.evaluate(equation.moment)

    if equation.outcome is None:
        limits = [Fraction(limit) for limit in equation.between or ()]
    else:
        values = sorted({law.row(cell)[equation.outcome] for cell in law.masses} - {None})
        if not softens:
            return next((value for value in values if moment(value) >= 0), values[-1]), None
        limits = [values[0] - 10**4, values[-1] + 10**4]
    if (solution := solve(moment, *limits)) is None:
        raise Undefined("The moment does not change sign between its limits on this law.")
    steepness = slope(moment, solution)
    return solution, steepness if 0 < abs(steepness) < 10**20 else None


def show(value: Any) -> str:
    return f"({', '.join(map(show, value))})" if isinstance(value, tuple) else str(value)


def is_rational(*expressions: sp.Expr) -> bool:
    """Whether these formulas evaluate with no rounding at all."""
    return not any(
        (part.is_Pow and not part.exp.is_Integer)
        or (part.is_Function and not isinstance(part, Indicator | InverseEntry))
        or isinstance(part, sp.NumberSymbol)
        or (isinstance(part, Unknown) and part.equation is not None)
        for body in bodies(*expressions)
        for part in sp.preorder_traversal(body)
    )


def agree(left: Fraction, right: Fraction, rational: bool) -> bool:
    return left == right if rational else abs(left - right) <= TOLERANCE * (1 + abs(left) + abs(right))


def random_masses(cells: Sequence[Cell], rng: random.Random) -> dict[Cell, Fraction]:
    """Masses from a wide range, since coarse ones agree by accident."""
    counts = [rng.randint(50, 1000) for _ in cells]
    total = sum(counts)
    return {cell: Fraction(count, total) for cell, count in zip(cells, counts, strict=True)}


def generic_laws(
    expressions: Sequence[sp.Expr], rng: random.Random, estimand: sp.Expr = sp.S.Zero
) -> Iterator[FiniteLaw]:
    """Random laws with full support on the variables of some formulas, without end.

    They cycle through ranges of values. From the third on, every other law has more points, and masses
    far from uniform. A range is used only for those variables where it leaves `estimand` with a value.
    """
    supports = Supports(expressions, value_at)

    def draw(ranges: Mapping[Slot, range], wide: bool) -> FiniteLaw | None:
        values = supports.draw(ranges, (), rng)
        if (size := prod(map(len, values))) > MOST_CELLS:
            raise EifkitError(
                f"An exact check needs a law with {size:,} cells, over the limit of {MOST_CELLS:,}. "
                "Group covariates in one block, or check a version with fewer periods."
            )
        widened = rng.sample(supports.open, len(supports.open))
        for number in range(wide * len(widened)):
            wider = supports.draw(ranges, widened[: number + 1], rng)
            if prod(map(len, wider)) > min(max(2 * size, WIDE_CELLS), MOST_CELLS):
                break
            values = wider
        masses = random_masses(list(product(*values)), rng)
        law = FiniteLaw(supports.slots, _tilted(masses, values, rng) if wide else masses)
        try:
            law.evaluate(estimand)
        except Undefined as error:
            failures.append(error)
            return None
        return law

    def search(wanted: range, wide: bool) -> FiniteLaw:
        if law := draw(dict.fromkeys(supports.open, wanted), wide):
            return law
        for more, safe in product((wide, True), (POSITIVE, UNIT, SIGNED, LARGE, NEGATIVE)):
            ranges = dict.fromkeys(supports.open, safe)
            if law := draw(ranges, more):
                for slot in supports.open:
                    if closer := draw(ranges | {slot: wanted}, more):
                        law, ranges[slot] = closer, wanted
                return law
        raise EifkitError(
            f"The estimand has no value on any law that was tried. {failures[0]} "
            "Declare levels for its variables at which it has one."
        )

    failures: list[Undefined] = []
    for index, wanted in enumerate(cycle((SIGNED, POSITIVE, BROAD, UNIT))):
        yield search(wanted, wide=index > 0 and index % 2 == 0)


def value_at(expr: sp.Expr, row: Row) -> Any:
    """A function of the data alone at one row, or None where it has no value."""
    try:
        return FiniteLaw((), {})._value(expr, row)
    except Undefined:
        return None


def _tilted(
    masses: Mapping[Cell, Fraction], values: Sequence[Sequence[Any]], rng: random.Random
) -> dict[Cell, Fraction]:
    """Independent masses give every marginal near uniform, so one value of each variable is made rare."""
    rare = [rng.choice(support) for support in values]
    tilted = {cell: mass / 30 ** sum(map(eq, cell, rare)) for cell, mass in masses.items()}
    total = sum(tilted.values())
    return {cell: mass / total for cell, mass in tilted.items()}
