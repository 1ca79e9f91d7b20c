"""A nuisance that is known and need not be fitted, such as the propensity in a trial."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.base_laws import Finite, MeanOnly
from eifkit.models.design.factors import (
    UnknownPredictor,
    as_labels,
    check_not_filled,
    inputs,
    response_levels,
)
from eifkit.models.protocol import Array, Law, Prepared, Problem, Traits, Values

KnownValue = float | Callable[[Mapping[str, np.ndarray]], Any]


@dataclass(frozen=True, eq=False)
class Known:
    """A known conditional mean, or known probabilities.

    Args:
        value: A number or a function: the conditional mean, or for a response with two levels the
            probability of the higher one. Or a mapping from each level to its probability, as a number or
            a function. A function takes a mapping from each predictor's name to a one-dimensional array,
            with text as its labels, and treats each row by itself.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"a": ek.models.Known(0.5)}
    >>> round(ek.fit(ek.catalog.ate("a", "y", "x"), frame, models).estimate)
    2
    """

    value: KnownValue | Mapping[Hashable, KnownValue]

    def __post_init__(self) -> None:
        for part in self._parts:
            if not callable(part) and not (isinstance(part, Real) and np.isfinite(float(part))):
                raise EifkitError(
                    "Known takes a finite number, a function of the predictors, or a mapping from levels to "
                    f"those, not {type(part).__name__} {part!r:.40}."
                )

    @property
    def _parts(self) -> list[KnownValue]:
        return list(self.value.values()) if isinstance(self.value, Mapping) else [self.value]

    @property
    def traits(self) -> Traits:
        return Traits(names_predictors=True, fixed=True)

    def prepare(self, problem: Problem) -> Prepared:
        if any(map(callable, self._parts)):
            check_not_filled(problem, "Known")
        column, law = problem.response, self._law(problem)
        # A mistake in a function shows before any other nuisance is fitted.
        if not np.isfinite(law.mean({name: problem.data[name] for name in inputs(problem)})).all():
            raise EifkitError(f"The known function for {column.name} is not finite in some rows.")
        if isinstance(self.value, Mapping):
            return _Ready(
                f"Known({', '.join(f'{k}: {_number_or_name(v)}' for k, v in self.value.items())})", law
            )
        return _Ready(f"Known({_number_or_name(self.value)})", law)

    def _law(self, problem: Problem) -> Law:
        column, value = problem.response, self.value
        levels = response_levels(problem)
        labels = [column.label(level) for level in levels]
        if isinstance(value, Mapping):
            if not levels or set(value) != set(labels):
                held = f"has the levels {labels}" if levels else "is not discrete"
                raise EifkitError(f"Known gives probabilities for {list(value)}, but {column.name} {held}.")
            return _Probabilities(problem, levels, [value[label] for label in labels])
        if len(levels) == 2:
            return _Probabilities(problem, levels, [value])
        if problem.needs == "law" or column.labels is not None:
            way = f"a mapping from each of {labels} to its probability" if levels else "a model such as GLM()"
            raise EifkitError(f"The whole law of {column.name} is needed, and Known gives a mean. Use {way}.")
        return _Mean(problem, value)


def _number_or_name(function: KnownValue) -> str:
    if callable(function):
        return getattr(function, "__name__", "function").strip("<>")
    return f"{float(function):g}"


@dataclass(frozen=True)
class _Ready:
    description: str
    law: Law

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        return self.law


class _Rows(Mapping[str, np.ndarray]):
    """Points as flat columns, each made only if the function asks for it."""

    def __init__(self, problem: Problem, given: Values) -> None:
        self._problem, self._given, self._columns = problem, given, inputs(problem)
        self.shape = np.broadcast_shapes(*map(np.shape, given.values()))

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            raise UnknownPredictor.among("The known function", [name], self._problem)
        return np.broadcast_to(as_labels(self._columns[name], self._given[name]), self.shape).flatten()

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)


def _evaluate(function: KnownValue, problem: Problem, given: Values) -> np.ndarray:
    if not callable(function):
        return np.asarray(float(function))
    rows, name = _Rows(problem, given), problem.response.name
    try:
        values = np.asarray(function(rows), dtype=float)
    except EifkitError:
        raise
    except Exception as error:
        raise EifkitError(
            f"The known function for {name} failed: {type(error).__name__}: {error}. It takes a mapping from "
            "each predictor's name to an array, and gives a number for each row."
        ) from error
    if values.ndim and values.shape != (np.prod(rows.shape),):
        raise EifkitError(
            f"The known function for {name} gave the shape {values.shape} for {int(np.prod(rows.shape))} rows. "
            "It must compute a number for each row from the predictors that it is given."
        )
    return values.reshape(rows.shape) if values.ndim else values


class _Fixed:
    """The stacked equations of a law with no parameters."""

    @property
    def parameters(self) -> np.ndarray:
        return np.zeros(0)

    def with_parameters(self, parameters: Array) -> Self:
        return self

    def equations(self, value: Array, given: Values) -> Array:
        return np.zeros((0, len(value)))

    def penalty(self) -> Array:
        return np.zeros(0)


class _Mean(_Fixed, MeanOnly):
    def __init__(self, problem: Problem, function: KnownValue) -> None:
        self._problem, self._function = problem, function

    def mean(self, given: Values) -> Array:
        return _evaluate(self._function, self._problem, given)

    def is_affine(self, columns: Collection[str]) -> bool:
        return not callable(self._function)


class _Probabilities(_Fixed, Finite):
    """`functions` has one for each level, or only that of the higher of two."""

    def __init__(self, problem: Problem, levels: tuple[float, ...], functions: list[KnownValue]) -> None:
        self._problem, self.support, self._functions = problem, levels, functions

    def masses(self, given: Values) -> Any:
        masses = [_evaluate(function, self._problem, given) for function in self._functions]
        name = self._problem.response.name
        for mass in masses:
            if (outside := (mass < 0) | (mass > 1)).any():
                raise EifkitError(f"A known probability of {name} is {mass[outside][0]:g}, outside 0 to 1.")
        if len(masses) < len(self.support):
            return [1 - masses[0], masses[0]]
        total = np.asarray(sum(masses))
        if (wrong := np.abs(total - 1) > 1e-9).any():
            raise EifkitError(f"The known probabilities of {name} sum to {total[wrong][0]:.10g}, not to 1.")
        return np.broadcast_arrays(*masses)
