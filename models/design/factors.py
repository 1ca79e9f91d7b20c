"""The factors that design columns are products of: a column, a category, or an expression of columns.

A factor gives a list of arrays, each with the broadcast shape of only the columns that it reads.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from operator import getitem
from typing import Any, Protocol

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.protocol import Column, Problem, Values

#: A category with more levels than this is an identifier or a measurement.
MOST_CATEGORIES = 2000


class UnknownPredictor(EifkitError):
    """A model names `columns` that its response is not conditioned on."""

    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = tuple(columns)

    @classmethod
    def among(cls, subject: str, columns: Sequence[str], problem: Problem) -> UnknownPredictor:
        allowed = list(inputs(problem))
        return cls(
            f"{subject} names {', '.join(map(repr, columns))}, but the model of {problem.response.name} may use "
            f"only the predictors {allowed}. Correct the name, or give each nuisance a model of its own.",
            columns,
        )


class DesignFactor(Protocol):
    @property
    def columns(self) -> tuple[str, ...]: ...

    @property
    def names(self) -> tuple[str, ...]: ...

    def evaluate(self, given: Values) -> Any:
        """Something that gives the array of each name, by position."""


@dataclass(frozen=True)
class Linear:
    """A numeric column as it is."""

    name: str

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.name,)

    names = columns

    def evaluate(self, given: Values) -> list[np.ndarray]:
        return [np.asarray(given[self.name], dtype=float)]


@dataclass(frozen=True)
class Missing:
    """The indicator that a numeric column holds the number that stands for a missing value."""

    column: Column

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column.name,)

    @property
    def names(self) -> tuple[str, ...]:
        return (f"{self.column.name} missing",)

    def evaluate(self, given: Values) -> list[np.ndarray]:
        return [np.asarray(given[self.column.name] == self.column.filled, dtype=float)]


@dataclass(frozen=True, eq=False)
class Category:
    """Something with finitely many `values`, before it is coded. `source` gives it as one array."""

    name: str
    source: Any
    values: np.ndarray
    labels: tuple[Hashable, ...]
    contrasts: Any = None

    def __post_init__(self) -> None:
        if len(self.labels) > MOST_CATEGORIES:
            raise EifkitError(
                f"{self.name} has {len(self.labels):,} levels, and a category may have {MOST_CATEGORIES:,}. "
                "Group its levels, or leave it out if it is an identifier."
            )

    def coded(self, reduced: bool) -> Coded:
        """A column for each level; or, if other terms span their sum, for each contrast."""
        if self.contrasts is None or not reduced:
            first = 1 if reduced else 0
            names = tuple(f"{self.name}[{label}]" for label in self.labels[first:])
            return Coded(self, names, places=np.arange(len(self.labels)) - first)
        table = self.contrasts.get_coding_matrix(list(self.labels), reduced_rank=True)
        names, contrasts = tuple(f"{self.name}[{name}]" for name in table.columns), table.to_numpy(float).T
        return Coded(self, names, _indicated(contrasts), contrasts)


def _indicated(contrasts: np.ndarray) -> np.ndarray | None:
    """Each level's column, if the contrasts are the indicators of all the levels but one."""
    columns, levels = np.nonzero(contrasts)
    count = contrasts.shape[1] - 1
    is_one_each = len(contrasts) == count and np.array_equal(columns, np.arange(count))
    if not is_one_each or len(set(levels)) < len(levels) or (contrasts[columns, levels] != 1).any():
        return None
    places = np.full(contrasts.shape[1], -1)
    places[levels] = columns
    return places


class Coded:
    """A category's columns. A value that is not among its levels gives NaN.

    If they are indicators, `places` gives the column of each of the sorted levels, and -1 for the reference.
    """

    def __init__(
        self,
        category: Category,
        names: tuple[str, ...],
        places: np.ndarray | None,
        contrasts: np.ndarray | None = None,
    ) -> None:
        self.columns: tuple[str, ...] = category.source.columns
        self.names, self.category = names, category
        order = np.argsort(category.values)
        self._values = category.values[order]
        self.places = None if places is None else places[order]
        self._contrasts = contrasts[:, order] if places is None and contrasts is not None else None

    @property
    def coding(self) -> np.ndarray:
        """Each column's value at each level."""
        return self._table[:, :-1]

    def index(self, given: Values) -> np.ndarray:
        """Where each point stands among the sorted levels, or their number if it has none of them."""
        return position(self._values, self.category.source.evaluate(given)[0])

    def evaluate(self, given: Values) -> _Lookup:
        return _Lookup(self._table, self.index(given))

    @cached_property
    def _table(self) -> np.ndarray:
        coding = self._contrasts
        if coding is None:
            coding = np.arange(len(self.names))[:, None] == self.places
        return np.column_stack([coding, np.full(len(coding), np.nan)])


@dataclass(frozen=True)
class _Lookup:
    """Makes one indicator at a time, so that many levels never meet the axes of an integral at once."""

    coding: np.ndarray
    index: np.ndarray

    def __getitem__(self, column: int) -> np.ndarray:
        return self.coding[column][self.index]


def product_columns(factors: Sequence[DesignFactor], given: Values) -> list[np.ndarray]:
    """The columns of a product of factors, with the last varying fastest. An empty product is one."""
    if not factors:
        return [np.ones(1)]
    values = [factor.evaluate(given) for factor in factors]
    choices = product(*(range(len(factor.names)) for factor in factors))
    return [reduce(np.multiply, map(getitem, values, choice)) for choice in choices]


def position(levels: np.ndarray, values: Any) -> np.ndarray:
    """Where each value stands among sorted levels, or their number if it is none of them."""
    index = np.minimum(np.searchsorted(levels, values), len(levels) - 1)
    return np.where(levels[index] == values, index, len(levels))


def inputs(problem: Problem) -> dict[str, Column]:
    """Every column that a law conditions on, by name."""
    return {column.name: column for column in (*problem.predictors, *problem.earlier)}


def check_not_filled(problem: Problem, model: str) -> None:
    """Refuse a filled column for a model that would take its filling for a real value."""
    if filled := [name for name, column in inputs(problem).items() if column.filled is not None]:
        raise EifkitError(
            f'missing="indicators" cannot add terms to a function of your own, as in the {model} model of '
            f"{problem.response.name}. Fill {filled} yourself, and add their indicators as covariates."
        )


def levels_of(column: Column, problem: Problem) -> np.ndarray:
    """A column's sorted levels, or else the values that it takes."""
    if column.levels is None and column.labels is not None:
        return np.arange(len(column.labels), dtype=float)
    return np.unique(problem.data[column.name] if column.levels is None else column.levels).astype(float)


def response_levels(problem: Problem) -> tuple[float, ...]:
    """The response's sorted levels. A continuous one has none."""
    column = problem.response
    if column.levels is None and column.labels is None:
        return ()
    return tuple(levels_of(column, problem).tolist())


def as_labels(column: Column, values: Any) -> np.ndarray:
    """Values as the user wrote them. A number that codes no label becomes None."""
    if column.labels is None:
        return np.asarray(values, dtype=float)
    labels = np.fromiter((*column.labels, None), dtype=object)
    return labels[position(np.arange(len(column.labels)), values)]


def category_of(column: Column, problem: Problem, name: str | None = None) -> Category:
    values = levels_of(column, problem)
    return Category(name or column.name, Linear(column.name), values, tuple(map(column.label, values)))


def main_effect(column: Column, problem: Problem) -> Linear | Category:
    if column.labels is not None or len(column.levels or ()) > 2:
        return category_of(column, problem)
    return Linear(column.name)
