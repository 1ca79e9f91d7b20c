"""An estimand and its influence function on a law that a user gives as a table."""

from __future__ import annotations

import random
from fractions import Fraction
from functools import cached_property
from typing import Any

import pandas as pd
import sympy as sp

from eifkit.derive.calculus.summands import summands
from eifkit.derive.core.doses.policies import policies
from eifkit.derive.core.kinks import margins
from eifkit.derive.core.nodes import Slot, as_value
from eifkit.derive.core.ranges import span
from eifkit.derive.core.walks import variables
from eifkit.derive.finite.arithmetic import AGREED_DIGITS, MOST_SPARE_DIGITS, Precision
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.generic_laws import random_masses
from eifkit.derive.finite.intervals import Imprecise, as_float, decades, uncertainty
from eifkit.derive.finite.margins import Cell
from eifkit.derive.language import Expression, constant
from eifkit.errors import EifkitError


class Exact:
    """An estimand's `value` on a finite law, and its derived `influence` function at each row of the table."""

    def __init__(self, estimand: Expression, law: FiniteLaw, cells: list[Cell], index: pd.Index) -> None:
        law.softens = False
        self.value = _float(law.evaluate(estimand.expr))
        self._estimand, self._law, self._cells, self._index = estimand, law, cells, index

    @cached_property
    def influence(self) -> pd.Series:
        law, psi = self._law, self._estimand.expr
        if margins(psi):
            # At a tie the score would take one side. A derivative in a random direction refuses to.
            law.derivative(
                psi, random_masses([c for c, mass in law.masses.items() if mass], random.Random(0))
            )
        if policies(psi):
            # A table has masses, which a policy moves with no Jacobian.
            values = [_float(law.derivative(psi, {cell: Fraction(1)})) for cell in self._cells]
        else:
            score = sp.Add(*summands(self._estimand))
            values = [_float(law.evaluate(score, law.row(cell))) for cell in self._cells]
        return pd.Series(values, index=self._index, name="influence")

    def __repr__(self) -> str:
        return f"Exact(value={self.value!r})"


def on_table(estimand: Expression, table: pd.DataFrame) -> Exact:
    """The law has a cell for each row, with the mass in the column "mass"."""
    slots = variables(estimand.expr)
    columns = [column for slot in slots for column in slot.columns]
    if "mass" in columns:
        raise EifkitError('The column "mass" holds the probabilities, so no variable may use that name.')
    if absent := [column for column in [*columns, "mass"] if column not in table.columns]:
        raise EifkitError(f"The table lacks the columns {absent}. It has {list(table.columns)}.")
    weights = _exact_values(table["mass"])
    if not all(isinstance(weight, Fraction) and weight >= 0 for weight in weights) or not any(weights):
        raise EifkitError('The column "mass" must hold numbers that are not negative, and not all zero.')
    values = [_values(slot, table) for slot in slots]
    cells = [tuple(column[i] for column in values) for i in range(len(table))]
    masses, total = dict.fromkeys(cells, Fraction(0)), sum(weights)
    for cell, weight in zip(cells, weights, strict=True):
        masses[cell] += weight / total
    digits = Precision(span(estimand.expr)).digits + MOST_SPARE_DIGITS
    return Exact(estimand, FiniteLaw(slots, masses, digits), cells, table.index)


def _float(number: Any) -> float:
    if uncertainty(number) > max(decades(number) - 17, -AGREED_DIGITS):
        raise Imprecise("The formula subtracts numbers so large that rounding hides the result on this law.")
    return as_float(number)


def _exact_values(column: pd.Series) -> list[Any]:
    return [None if pd.isna(value) else as_value(constant(value)) for value in column]


def _values(slot: Slot, table: pd.DataFrame) -> list[Any]:
    columns = [_exact_values(table[column]) for column in slot.columns]
    if slot.nature == "block":
        return list(zip(*columns, strict=True))
    if slot.levels and (stray := set(columns[0]) - {None, *map(as_value, slot.levels)}):
        raise EifkitError(
            f"{slot.title} has the levels {slot.levels}, but the table holds {min(map(str, stray))}."
        )
    return columns[0]
