"""An estimand and its influence function on a law whose density a user gives as a formula."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.calculus.summands import summands
from eifkit.derive.core.doses.rates import varied
from eifkit.derive.core.nodes import Slot, applications, as_value
from eifkit.derive.core.walks import bodies, partial, variables
from eifkit.derive.language import Expression, lift
from eifkit.derive.smooth.axes import Axis, Levels, Segment, as_number
from eifkit.derive.smooth.smooth_law import Point, SmoothLaw, TooLarge, smooth_variables
from eifkit.errors import EifkitError

#: The digits to which two rules must agree, and the points in a panel of each that is tried.
DIGITS = 9
ORDERS = (6, 9, 14, 24, 48, 96)


@dataclass(frozen=True)
class _Formula:
    """A density up to a constant, which is zero outside the limits of its variables."""

    density: sp.Expr

    def margin(self, law: SmoothLaw, point: Point) -> Any:
        others = [slot for slot in law.axes if slot not in point]
        return law.integral(others, point, lambda at: self._inside(law, at))

    def _inside(self, law: SmoothLaw, point: Point) -> Any:
        inside: Any = True
        for slot, axis in law.axes.items():
            if isinstance(axis, Segment):
                # A derivative at the edge is taken from both sides of it.
                slack = 1e-3 * (axis.high - axis.low) if slot in varied(*law.formulas) else 0.0
                inside = inside & (axis.low - slack <= point[slot]) & (point[slot] <= axis.high + slack)
            elif isinstance(axis, Levels):
                inside = inside & np.isin(point[slot], axis.values)
        return np.where(inside, law.unchecked(self.density, point), 0.0)


class ByQuadrature:
    """An estimand's `value` under a density, and its derived `influence` function at each row of the table."""

    def __init__(self, estimand: Expression, density: Any, table: pd.DataFrame) -> None:
        self._estimand, self._density, self._table = estimand, lift(density).expr, table
        if applications(self._density):
            raise EifkitError("density= is a formula in the variables alone, with no mean or density in it.")
        slots, smooth = variables(estimand.expr, self._density), smooth_variables(estimand.expr)
        self._rows = {slot: _column(slot, table) for slot in slots}
        self._axes = {slot: _axis(slot, self._rows[slot], slot in smooth) for slot in slots}
        law = self._law([], ORDERS[1])
        if law.integral(slots, {}, lambda at: law.evaluate(self._density, at) < 0) > 0:
            raise EifkitError(
                "density= is negative somewhere between the least and greatest values of the table."
            )
        self.value = float(self._converged([estimand.expr], lambda law: law.evaluate(estimand.expr)))

    @cached_property
    def influence(self) -> pd.Series:
        self._check_edges()
        score = sp.Add(*summands(self._estimand))
        # A row with no density, as at the end of a range, has no influence.
        heights = self._law([], ORDERS[0]).evaluate(self._density, self._rows)
        inside, values = np.broadcast_to(heights, len(self._table)) > 0, np.full(len(self._table), np.nan)
        rows = {slot: column[inside] for slot, column in self._rows.items()}
        values[inside] = self._converged([self._estimand.expr, score], lambda law: law.evaluate(score, rows))
        return pd.Series(values, index=self._table.index, name="influence")

    def __repr__(self) -> str:
        return f"Exact(value={self.value!r})"

    def _check_edges(self) -> None:
        law = self._law([self._estimand.expr], ORDERS[1])
        for body in bodies(self._estimand.expr):
            for use in applications(body):
                size = (partial(body, use) * self._density) ** 2
                for slot in use.definition.varied:
                    others = [other for other in self._axes if other != slot]
                    for end in (self._rows[slot].min(), self._rows[slot].max()):
                        if law.integral(others, {slot: end}, functools.partial(law.unchecked, size)) > 1e-20:
                            raise EifkitError(
                                f"The density does not fall to zero at {slot.title} = {end:g}, so the average "
                                "derivative has no influence function. Weigh it by a function that is zero there."
                            )

    def _law(self, formulas: Sequence[sp.Expr], order: int) -> SmoothLaw:
        return SmoothLaw(self._axes, _Formula(self._density), [*formulas, self._density], order).solved()

    def _converged(self, formulas: Sequence[sp.Expr], measure: Callable[[SmoothLaw], Any]) -> Any:
        before = np.inf
        with suppress(TooLarge):
            for order in ORDERS:
                value = measure(self._law(formulas, order))
                if np.all(np.abs(value - before) <= 10.0**-DIGITS * (1 + np.abs(value))):
                    return value
                before = value
        raise EifkitError(
            f"Quadrature does not settle to {DIGITS} digits under this density. Give fewer variables a density, by "
            "declaring levels for the others, or use a smoother density or a narrower range."
        )


def _column(slot: Slot, table: pd.DataFrame) -> np.ndarray:
    name, *others = slot.columns
    if others:
        raise EifkitError(f"With density=, give each column of the block {slot.title} a Variable of its own.")
    if name not in table.columns or table[name].isna().any():
        raise EifkitError(f"With density=, the table needs a value of {name} in each row.")
    return np.array([as_number(value) for value in table[name]])


def _axis(slot: Slot, values: np.ndarray, needs_density: bool) -> Axis:
    if slot.nature != "continuous" and not needs_density:
        declared = [as_number(as_value(level)) for level in slot.levels or ()]
        return Levels(tuple(declared or np.unique(values)))
    if not np.ptp(values):
        raise EifkitError(
            f"{slot.title} ranges from its least value in the table to its greatest, so it needs two."
        )
    return Segment(values.min(), values.max())
