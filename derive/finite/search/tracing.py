"""Which regions the evaluation of a formula passes through."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import sympy as sp

from eifkit.derive.core.nodes import Apply, parts_in, slots_in
from eifkit.derive.finite.arithmetic import Precision, hashable
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.intervals import Undefined, decades, sign
from eifkit.derive.finite.margins import SlotValues
from eifkit.derive.finite.search.regions import Need, Region, Regions, anchored


class Trace:
    """The `wanted` regions that the evaluation of a formula passes through, where they bear on its value."""

    def __init__(
        self,
        law: FiniteLaw,
        regions: Regions,
        within: Callable[[sp.Expr], dict[Region, Need]],
        wanted: set[Region],
        span: int,
    ) -> None:
        self._law, self._regions, self._within, self._wanted = law, regions, within, wanted
        self._negligible = 25 - Precision(span).places
        self._known: dict[object, set[Region]] = {}

    def of(self, expr: sp.Expr, row: SlotValues) -> set[Region]:
        if self._wanted.isdisjoint(self._within(expr)):
            return set()
        key = (expr, *(hashable(row[slot]) for slot in slots_in(expr)))
        if key not in self._known:
            try:
                self._known[key] = self._of_product(expr, row) if expr.is_Mul else self._of_part(expr, row)
            except Undefined:
                self._known[key] = set()
        return self._known[key]

    def _of_part(self, expr: sp.Expr, row: SlotValues) -> set[Region]:
        own = self._wanted.intersection(self._regions.of(expr))
        found = {region for region in own if region.holds(self._law.evaluate(region.argument, row))}
        for operand in operands(expr):
            found |= self.of(operand, row)
        for formula in self._law.unfolded(expr):
            for point in self._points(expr, row):
                found |= self.of(formula, point)
        return found

    def _points(self, expr: sp.Expr, row: SlotValues) -> Iterator[SlotValues]:
        if not isinstance(expr, Apply):
            yield row
            return
        node = expr.definition
        at = {slot: self._law._value(value, row) for slot, value in expr.binding.items()}
        for cell in self._law.conditional(node.over, node.given, tuple(at[slot] for slot in node.given)):
            yield {**at, **dict(zip(node.over, cell, strict=True))}

    def _of_product(self, expr: sp.Mul, row: SlotValues) -> set[Region]:
        """A factor of zero hides the others, but for what switches with it, as in max(x, 0) * |x|."""
        zeros = [factor for factor in expr.args if not factor.is_number and self._is_negligible(factor, row)]
        found = set()
        for factor in expr.args:
            masks = [self._cores(z) for z in zeros if z is not factor]
            found |= {r for r in self.of(factor, row) if all(anchored(r.argument)[0] in m for m in masks)}
        return found

    def _cores(self, factor: sp.Expr) -> set[sp.Expr]:
        """What a factor switches with at this row. Its integrands switch at other rows."""
        return {
            anchored(region.argument)[0]
            for part in parts_in(factor, sp.Expr)
            for region in self._regions.of(part)
        }

    def _is_negligible(self, factor: sp.Expr, row: SlotValues) -> bool:
        try:
            value = self._law.evaluate(factor, row)
        except Undefined:
            return False
        return not sign(value) or decades(value) < self._negligible


def operands(expr: sp.Expr) -> list[sp.Expr]:
    return [part for part in expr.args if isinstance(part, sp.Expr) and not isinstance(part, sp.Lambda)]
