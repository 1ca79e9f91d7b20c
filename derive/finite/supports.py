"""The values that a generic law gives its variables, chosen so that a wrong formula has nowhere to hide."""

from __future__ import annotations

import random
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import count, islice, pairwise, product
from typing import Any

import sympy as sp

from eifkit.derive.core.bridges import Solution
from eifkit.derive.core.nodes import Equals, Indicator, Label, Slot, as_value, by_name, fingerprint
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.vocabulary.functions import BlockColumn, Largest
from eifkit.derive.core.walks import definitions, parts_under, settings, variables
from eifkit.derive.finite.finite_law import value_at
from eifkit.derive.finite.intervals import sign
from eifkit.derive.finite.linear_systems import squared
from eifkit.derive.language import constant

#: Ranges, in tenths, that suit different functions: signs, logarithms, log odds.
SIGNED, POSITIVE, BROAD, UNIT = range(-50, 50), range(8, 90), range(-200, 200), range(1, 10)
#: Ranges for an estimand that has no value on the others.
HUNDREDS, NEGATIVE = range(2000, 3000), range(-90, -10)

_SCALES = [step * Fraction(10) ** power for power in range(-6, 10) for step in (1, 2, 5)]
_GRID = sorted([Fraction(0), *_SCALES, *(-scale for scale in _SCALES)])


def comparisons(*expressions: sp.Expr) -> list[Indicator]:
    """Every indicator under some formulas, in the variables' own names."""
    found = {item for item in parts_under(Indicator, *expressions) if not item.has(Unknown, Largest)}
    plain = {item.xreplace({slot: slot.variable for slot in item.free_symbols}) for item in found}
    return sorted((item for item in plain if isinstance(item, Indicator)), key=fingerprint)


def set_values(*expressions: sp.Expr) -> dict[Slot, set[Any]]:
    """The constants to which some formulas set each variable."""
    return {
        slot: {as_value(value) for value in values if isinstance(value, Label) or value.is_Rational}
        for slot, values in settings(*expressions).items()
    }


def in_order(values: set[Any]) -> list[Any]:
    return sorted(values, key=lambda value: (isinstance(value, str), value))


class Supports:
    """Draws a support for each variable of some formulas.

    Without declared levels a variable gets each value that it is set or compared to, and others besides.
    Every stretch between thresholds gets two points, since on one a truncated mean has no variation.
    """

    def __init__(self, expressions: Sequence[sp.Expr]) -> None:
        self.slots = variables(*expressions)
        self._solutions = [node for node in definitions(*expressions) if isinstance(node, Solution)]
        self._constants = set_values(*expressions)
        # A column that is used as a number is drawn as a variable would be, and then joined to its block.
        self._columns = {
            column: Slot(f"{column.block.title}[{column.title}]", "any", None, (column.title,))
            for column in parts_under(BlockColumn, *expressions)
        }
        # A periodic function could be zero on the whole grid of tenths.
        is_periodic = parts_under(sp.sin, *expressions) or parts_under(sp.cos, *expressions)
        self._unit = Fraction(101, 1009) if is_periodic else Fraction(1, 10)
        self._rules = {
            slot: [rule.xreplace(self._columns) for rule in values if rule.free_symbols]
            for slot, values in settings(*expressions).items()
        }
        # A variable that a rule sets comes after the rule's inputs, so that it can take the rule's values.
        drawn = [*self.slots, *by_name(set(self._columns.values()))]
        self.open = sorted((s for s in drawn if s.levels is None), key=lambda s: bool(self._rules.get(s)))
        self._comparisons: dict[Slot, list[Indicator]] = {slot: [] for slot in self.open}
        unprimed = {BlockColumn(c.block.variable, c.position): slot for c, slot in self._columns.items()}
        for comparison in (comparison.xreplace(unprimed) for comparison in comparisons(*expressions)):
            if owners := [slot for slot in self.open if slot in comparison.free_symbols]:
                self._comparisons[owners[-1]].append(comparison)

    def draw(self, ranges: Mapping[Slot, range], wide: Sequence[Slot], rng: random.Random) -> list[list[Any]]:
        """A support for each slot, mostly from its range. Those that are `wide` get more points."""
        drawn = {slot: [as_value(level) for level in slot.levels] for slot in self.slots if slot.levels}
        for slot in self.open:
            points, edges = self._landmarks(slot, drawn, rng)
            size = _points_per_stretch(slot, len(points), bool(edges), slot in wide)
            if any(isinstance(point, str) for point in points):
                others = (text for i in count(1) if (text := f"other {i}") not in points)
                points |= set(islice(others, size))
            else:
                pool = [v for tenths in ranges[slot] if tenths and (v := tenths * self._unit) not in points]
                for low, high in pairwise([None, *sorted(edges), None]):
                    points |= _between(low, high, pool, size, rng)
                if ranges[slot] is BROAD and slot.nature != "continuous":
                    points.add(Fraction(0))
            drawn[slot] = in_order(points)
        if self._solutions:
            landmarked = [slot for slot in self.open if slot in self._constants or self._comparisons[slot]]
            drawn = squared(drawn, self._solutions, landmarked)
        return [self._with_columns(slot, drawn, rng) for slot in self.slots]

    def _with_columns(self, block: Slot, drawn: Mapping[Slot, list[Any]], rng: random.Random) -> list[Any]:
        """A block's points as rows of values, if columns of it are used. A line through them must not fit all."""
        used = {c.position: drawn[slot] for c, slot in self._columns.items() if c.block.variable == block}
        if not used:
            return drawn[block]
        size = max(map(len, used.values())) + len(used) - 1
        columns: list[list[Any]] = [list(map(Fraction, range(size)))] * len(block.columns)
        for position, values in sorted(used.items()):
            more = [_another(rng.choice(values), rng) for _ in range(size - len(values))]
            columns[position] = rng.sample([*values, *more], size)
        return sorted(set(zip(*columns, strict=True)))

    def _landmarks(
        self, slot: Slot, drawn: Mapping[Slot, list[Any]], rng: random.Random
    ) -> tuple[set[Any], set[Fraction]]:
        """The values that a variable must take, and those of them at which an inequality switches."""
        points, edges = set(self._constants.get(slot, ())), set()
        for rule in self._rules.get(slot, ()):
            if {other.variable for other in rule.free_symbols} <= set(drawn):
                values = {value_at(rule, row) for row in _rows(rule, slot, drawn)}
                points |= {value for value in values if isinstance(value, str | Fraction)}
        for comparison in self._comparisons[slot]:
            left, right = comparison.args
            rows = _rows(comparison, slot, drawn)
            for row in rng.sample(rows, min(2, len(rows))):
                other = value_at(right if left == slot else left, row | {slot: None})
                if isinstance(other, str):
                    points.add(other)
                elif isinstance(comparison, Equals):
                    points.update(self._roots(left - right, slot, row))
                else:
                    edges.update(self._roots(left - right, slot, row))
        return points | edges, edges

    def _roots(self, difference: sp.Expr, slot: Slot, row: dict[Slot, Any]) -> list[Fraction]:
        """Where a function of one variable is zero or changes sign: exactly if rational, else closely."""
        known = {s: constant(v) for s, v in row.items()}
        polynomial = difference.xreplace(known).as_poly(slot)
        if polynomial is not None and all(c.is_Rational for c in polynomial.all_coeffs()):
            roots = polynomial.real_roots() if polynomial.degree() > 0 else []
            return [as_value(r) if r.is_Rational else Fraction(f"{float(r):.12g}") for r in roots]

        def below(point: Fraction) -> bool | None:
            value = value_at(difference, row | {slot: point})
            return None if value is None else sign(value) <= 0

        crossings = [pair for pair in pairwise(_GRID) if set(map(below, pair)) == {True, False}]
        found = []
        for low, high in sorted(crossings, key=lambda pair: abs(pair[0]))[:4]:
            side = below(low)
            for _ in range(45):
                middle = (low + high) / 2
                low, high = (middle, high) if below(middle) == side else (low, middle)
            found.append(Fraction(f"{float(low):.12g}"))
        return found


def _another(value: Any, rng: random.Random) -> Any:
    """A value in much the same range as a given one."""
    return value if isinstance(value, str) else value * Fraction(rng.randint(70, 99), 100)


def _points_per_stretch(slot: Slot, landmarks: int, has_edges: bool, wide: bool) -> int:
    if has_edges:
        return 3 if wide else 2
    size = max(3 - landmarks, 1 if slot.nature == "discrete" else 2)
    return size + 2 if wide else size


def _rows(expr: sp.Expr, without: Slot, drawn: Mapping[Slot, list[Any]]) -> list[dict[Slot, Any]]:
    others = sorted(expr.free_symbols - {without}, key=fingerprint)
    cells = product(*(drawn[other.variable] for other in others))
    return [dict(zip(others, cell, strict=True)) for cell in islice(cells, 1000)]


def _between(
    low: Fraction | None, high: Fraction | None, pool: list[Fraction], size: int, rng: random.Random
) -> set[Fraction]:
    """Points inside an interval: from the pool if it has enough, and of both signs if it has both."""
    inside = [v for v in pool if (low is None or low < v) and (high is None or v < high)]
    if len(inside) < size:
        shares = [Fraction(percent, 100) for percent in range(10, 91)]
        if low is not None:
            length = (abs(low) or 1) if high is None else high - low
            inside = [low + share * length for share in shares]
        else:
            end = max(pool, default=Fraction(0)) if high is None else high
            inside = [end - share * (abs(end) or 1) for share in shares]
    signs = [[v for v in inside if v < 0], [v for v in inside if v > 0]]
    chosen = {rng.choice(side) for side in signs if side and size > 1}
    return chosen | set(rng.sample([v for v in inside if v not in chosen], size - len(chosen)))
