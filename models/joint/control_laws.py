"""A fit of the working models for negative controls, and the conditional laws that it provides."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from math import prod
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.arrays import split_vector
from eifkit.models.joint.control_equations import Arrays, moments, tables
from eifkit.models.protocol import Array, JointLaw, Law, Values

Shapes = Sequence[tuple[str, tuple[int, int]]]


class Layout(NamedTuple):
    """All that the compiled functions depend on, so that one compilation serves every data set of a size."""

    stages: tuple[tuple[str, ...], ...]
    shapes: Shapes
    binary: bool


class WorkingModels(Protocol):
    """What a fit needs of the prepared model that made it."""

    #: The columns of A, Z, W and Y, and the values of the first three.
    names: dict[str, str]
    levels: dict[str, np.ndarray]
    covariates: list[str]
    layout: Layout
    unit: float

    def designs(self, given: Values, shape: tuple[int, ...]) -> dict[str, np.ndarray]: ...

    def observed(self, given: Values) -> dict[str, np.ndarray]: ...


class ControlFit(JointLaw):
    """The working models at some parameters. If `abridged`, Z's effects on W and Y vanish, but not their ratio."""

    def __init__(
        self, prepared: WorkingModels, parameters: Array, precision: np.ndarray, abridged: bool
    ) -> None:
        self._precision = precision
        self.prepared, self.parameters, self._abridged = prepared, parameters, abridged
        self._designs: Arrays | None = None
        self._tables: Arrays = {}
        self._values: dict[object, Array] = {}

    def with_parameters(self, parameters: Array) -> ControlFit:
        return ControlFit(self.prepared, parameters, self._precision, self._abridged)

    def unabridged(self) -> ControlFit:
        return ControlFit(self.prepared, self.parameters, self._precision, False) if self._abridged else self

    def equations(self, value: None, given: Values) -> Array:
        prepared = self.prepared
        designs = prepared.designs(given, np.shape(given[prepared.names["A"]]))
        return _equations(prepared.layout, self.parameters, designs, prepared.observed(given))

    def penalty(self) -> Array:
        return -self.parameters @ self._precision

    def conditional(self, response: str, given: Sequence[str]) -> Law:
        letters = {name: letter for letter, name in self.prepared.names.items()}
        conditions = "".join(sorted(letters[name] for name in given if name in letters))
        name = f"{letters.get(response)}|{conditions}".rstrip("|")
        known = ["W|AZ", "Y|AZ"]
        if ("propensity",) in self.prepared.layout.stages:
            known += ["A", "Z", "A|Z", "Z|A"]
        if name not in known or {*given} - {*letters} != {*self.prepared.covariates}:
            raise EifkitError(
                f"NegativeControl with the covariates {self.prepared.covariates} has no law of {response} given "
                f"{list(given)}. Give it the same roles and covariates as catalog.negative_control."
            )
        return ControlLaw(self, name)

    def look_up(self, name: str, given: Values) -> Array:
        """A table at these values of its variables. Each traced operation is slow, so none is done twice."""
        prepared = self.prepared
        shape = np.broadcast_shapes(*(np.shape(given[column]) for column in prepared.covariates))
        designs, traced = prepared.designs(given, shape), isinstance(self.parameters, jax.Array)
        if designs is not self._designs:
            arguments = prepared.layout, self._abridged, self.parameters, designs, prepared.unit
            self._tables = _traced_tables(*arguments) if traced else _tables(np, *arguments)
            self._designs, self._values = designs, {}
        cell = np.zeros((), dtype=int)
        for letter in name.replace("|", "").replace("Y", ""):
            levels, values = prepared.levels[letter], np.asarray(given[prepared.names[letter]])
            if not (matches := [values == level for level in levels]) or not np.any(matches, axis=0).all():
                raise EifkitError(f"{prepared.names[letter]} is set to a level that no row has.")
            cell = cell * len(levels) + sum(index * match for index, match in enumerate(matches))
        index = cell * prod(shape) + np.arange(prod(shape)).reshape(shape)
        if not traced:
            return self._tables[name].ravel()[index]
        key = name, index.shape, index.tobytes()
        if key not in self._values:
            self._values[key] = _take(self._tables[name], index)
        return self._values[key]


class ControlLaw(Law):
    """One of a fit's laws. That of W is additive, so a fitted mass may lie outside 0 to 1, and is left there."""

    def __init__(self, fit: ControlFit, name: str) -> None:
        self._fit, self._name, self._column = fit, name, fit.prepared.names[name[0]]
        if name[0] != "Y":
            self.support = tuple(sorted(fit.prepared.levels[name[0]].tolist()))

    def mean(self, given: Values) -> Array:
        if self.support is None:
            return self._fit.look_up(self._name, given)
        if self.support == (0, 1):
            return self.density(1.0, given)
        return sum(level * self.density(level, given) for level in self.support)

    def density(self, value: Array, given: Values) -> Array:
        self._levels()
        return self._fit.look_up(self._name, {**given, self._column: value})

    def cdf(self, value: Array, given: Values) -> Array:
        return sum((level <= value) * self.density(level, given) for level in self._levels())

    def quantile(self, probability: Array, given: Values) -> Array:
        levels = self._levels()
        return np.array(levels)[sum(1 * (self.cdf(level, given) < probability) for level in levels[:-1])]

    def _levels(self) -> tuple[float, ...]:
        if self.support is None:
            raise EifkitError(
                f"NegativeControl models only the mean of {self._column}, and this estimand needs its law. "
                "Add the function of the outcome that you need as a column."
            )
        return self.support


def _tables(
    xp: object, layout: Layout, abridged: bool, parameters: Array, designs: Arrays, unit: Array
) -> Arrays:
    result = tables(xp, split_vector(parameters, layout.shapes), designs, layout.binary, abridged)
    return result | {"Y|AZ": unit * result["Y|AZ"]}


_traced_tables = jax.jit(partial(_tables, jnp), static_argnums=(0, 1))


@jax.jit
def _take(table: Array, index: Array) -> Array:
    return table.ravel()[index]


@partial(jax.jit, static_argnums=0)
def _equations(layout: Layout, parameters: Array, designs: Arrays, data: Arrays) -> Array:
    parts = split_vector(parameters, layout.shapes)
    rows = [
        moments(jnp, stage, parts, designs, data, layout.binary)(parts).by_row() for stage in layout.stages
    ]
    return jnp.concatenate(rows)
