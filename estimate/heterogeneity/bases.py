"""The terms that an effect is projected on, with the knots and levels that the data gave them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.roles import several
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.data.table import Table
from eifkit.estimate.heterogeneity.new_rows import coded_rows
from eifkit.models.design.factors import Category, Linear
from eifkit.models.design.matrices import Design
from eifkit.models.design.terms import terms_of
from eifkit.models.protocol import Column, Problem, Values

INTERCEPT = "Intercept"
#: A curve leaves out this share of the rows at each end, where a spline rests on too few for its band to hold.
TAIL = 0.025
CURVE_POINTS, MOST_POINTS = 50, 500


def problem_of(table: Table, columns: Sequence[str]) -> Problem:
    """The regression of a score, which is given to each fit, on some columns."""
    table.require(columns)
    predictors = tuple(table.columns[name] for name in columns)
    data = {name: table.values[name] for name in columns}
    return Problem(Column("the effect"), predictors, data, table.size, "mean", clusters=table.sample.clusters)


class CurveBasis:
    """Sums are taken in standardised columns, which `to_terms` turns into the coefficients of the formula."""

    def __init__(self, formula: str, table: Table, columns: Sequence[str]) -> None:
        self.problem = problem_of(table, columns)
        self._design = design = Design(formula, self.problem)
        self._table, self.formula = table, formula
        self.columns = {name: table.columns[name] for name in columns}
        self.names = [INTERCEPT, *design.names] if design.intercept else list(design.names)
        if not self.names:
            raise EifkitError(f'The formula {formula!r} has no term. For the average alone, use on="1".')
        first = int(design.intercept)
        self.to_terms = np.diag(np.r_[np.ones(first), 1 / design.scale])
        self.to_terms[:first, first:] = -design.centre / design.scale
        #: The columns of numbers that take more than two values.
        self.continuous = [name for name, column in self.columns.items() if column.levels is None]

    @cached_property
    def crossings(self) -> list[tuple[str, ...]]:
        """For each term that has any, the columns whose levels it crosses."""
        terms = terms_of(self.formula, self.problem)
        found = (tuple(name for factor in term for name in self._by_level(factor)) for term in terms)
        return list(dict.fromkeys(filter(None, found)))

    def _by_level(self, factor: Any) -> tuple[str, ...]:
        """A factor's column, if each of its values has a coefficient."""
        if isinstance(factor, Category) and isinstance(factor.source, Linear):
            return factor.source.columns
        return factor.columns if isinstance(factor, Linear) and factor.name not in self.continuous else ()

    def standardised(self, values: Values, rows: int) -> np.ndarray:
        """The columns at some rows, of shape (rows, terms)."""
        slopes = np.broadcast_to(self._design.evaluate(values), (rows, len(self._design.names)))
        if not np.isfinite(slopes).all():
            raise EifkitError(f"The formula {self.formula!r} has no value at some of these rows.")
        return np.column_stack([np.ones((rows, int(self._design.intercept))), slopes])

    def at_table(self, table: Table) -> np.ndarray:
        return self.standardised({name: table.values[name] for name in self.columns}, table.size)

    def at_points(self, points: pd.DataFrame) -> np.ndarray:
        return self.standardised(coded_rows(points, self.columns), len(points))

    def variation(self) -> np.ndarray:
        """Contrasts of the standardised coefficients that are all zero just when the projection is a constant."""
        if self._design.intercept:
            return np.eye(len(self.names))[1:]
        columns = self.at_table(self._table)
        constant = np.linalg.lstsq(columns, np.ones(len(columns)))[0]
        if not np.allclose(columns @ constant, 1):
            raise EifkitError(
                f"{self.formula!r} cannot fit a constant effect, so none can be tested. Keep its intercept."
            )
        return np.linalg.svd(constant[None])[2][1:]

    def grid(self, at: Mapping[str, Any] | None) -> pd.DataFrame:
        """Every combination of some values. A column that `at` lacks takes its levels, a range, or its median."""
        if not isinstance(at, Mapping | None):
            raise EifkitError(
                f'at takes a mapping from columns to values, such as {{"age": [40, 60]}}, not {at!r}.'
            )
        values = {name: several(own) for name, own in (at or {}).items()}
        if stray := [name for name in values if name not in self.columns or not values[name]]:
            raise EifkitError(
                f"at must give values for columns of the formula, {list(self.columns)}; got {stray[0]!r}."
            )
        has_range = any(len(values.get(name, ())) > 1 for name in self.continuous)
        for name, column in self.columns.items():
            if name in values:
                continue
            if column.levels is not None:
                values[name] = [column.label(level) for level in column.levels if level != column.filled]
            elif has_range:
                values[name] = [float(np.median(self._seen(name)))]
            else:
                low, high = self._middle(name)
                values[name], has_range = list(np.linspace(low, high, CURVE_POINTS)), True
        if (size := prod(map(len, values.values()))) > MOST_POINTS:
            raise EifkitError(
                f"That is {size:,} points, over the limit of {MOST_POINTS}. Hold some columns at one value with at=."
            )
        points = pd.DataFrame(product(*(values[name] for name in self.columns)), columns=list(self.columns))
        self._warn_of_extrapolation(points)
        return points

    def _seen(self, name: str) -> np.ndarray:
        values = self._table.values[name]
        return values[values != self.columns[name].filled]

    def _middle(self, name: str) -> np.ndarray:
        ends = np.quantile(self._seen(name), [TAIL, 1 - TAIL])
        return ends if ends[0] < ends[1] else np.quantile(self._seen(name), [0, 1])

    def _warn_of_extrapolation(self, points: pd.DataFrame) -> None:
        coded = coded_rows(points, self.columns)
        for name in self.continuous:
            low, high = self._seen(name).min(), self._seen(name).max()
            if ((coded[name] < low) | (coded[name] > high)).any():
                text = f"{name} runs from {low:.4g} to {high:.4g} in the data. Beyond that, the curve is extrapolated."
                warnings.warn(text, EifkitWarning, stacklevel=4)
