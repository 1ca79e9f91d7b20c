"""Trace a function, and hand back its data apart from its structure.

A closure over a fit holds that fit's arrays as constants, so its derivatives would be worked out again for every
fit. With the constants as arguments, fits of one shape share them, and any compilation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

from eifkit.estimate.inference.interpreter import runnable
from eifkit.models.protocol import Array


class Structure:
    """A traced function without its constants. Two are equal when they apply the same operations."""

    def __init__(self, jaxpr: Any) -> None:
        self._jaxpr = jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        outputs = [variable for equation in jaxpr.eqns for variable in equation.outvars]
        numbers = {variable: number for number, variable in enumerate(inputs + outputs)}

        def names(atoms: Sequence[Any]) -> tuple[Any, ...]:
            return tuple(
                (a.aval, np.asarray(a.val).tobytes()) if isinstance(a, Literal) else numbers[a] for a in atoms
            )

        steps = tuple((e.primitive, tuple(e.params.items()), names(e.invars)) for e in jaxpr.eqns)
        self._key = tuple(variable.aval for variable in inputs), steps, names(jaxpr.outvars)
        self._hash = hash(tuple((primitive, operands) for primitive, _, operands in steps))

    def __call__(self, constants: Sequence[Array], *arguments: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self._jaxpr, constants, *arguments)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._key == other._key


@dataclass(frozen=True)
class TracedFunction:
    """A function of some arrays that returns one, as a structure and the constants to call it with."""

    structure: Structure
    constants: list[Array]

    def apply(
        self, rule: Callable[..., Sequence[Array]], *arrays: Array, **settings: int
    ) -> list[np.ndarray]:
        """`rule(function, *arrays, **settings)`, which may differentiate the function."""
        inputs = [*self.constants, *arrays]
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(array), array.dtype) for array in inputs)
        return _prepared(rule, self.structure, len(self.constants), shapes, **settings)(*inputs)


@lru_cache(maxsize=256)
def _prepared(
    rule: Callable[..., Sequence[Array]], structure: Structure, count: int, shapes: Any, **settings: int
) -> Callable[..., list[np.ndarray]]:
    def applied(*inputs: Array) -> Sequence[Array]:
        return rule(lambda *point: structure(inputs[:count], *point)[0], *inputs[count:], **settings)

    return runnable(applied, *shapes)


def _trace(function: Callable[..., Array], *arguments: Array) -> Any:
    def eager_where_possible(*traced: Array) -> Array:
        with jax.ensure_compile_time_eval():
            return function(*traced)

    # Each eager operation is compiled alone, so they are kept for a model that cannot be traced without them.
    # It may report that in words of its own, and any other fault is raised again below.
    with suppress(Exception):
        return jax.make_jaxpr(function)(*arguments)
    return jax.make_jaxpr(eager_where_possible)(*arguments)


def stage(function: Callable[..., Array], *arguments: Array) -> TracedFunction:
    """Trace a function at some arrays."""
    closed = _trace(function, *arguments)
    variables, constants = list(closed.jaxpr.constvars), list(closed.consts)

    def lifted(atom: Any) -> Any:
        dtype = getattr(atom.aval, "dtype", None)
        if not isinstance(atom, Literal) or not jax.dtypes.issubdtype(dtype, np.floating):
            return atom
        variables.append(Var(atom.aval))
        constants.append(np.asarray(atom.val, dtype))
        return variables[-1]

    equations = [
        equation.replace(invars=list(map(lifted, equation.invars))) for equation in closed.jaxpr.eqns
    ]
    return TracedFunction(Structure(closed.jaxpr.replace(constvars=variables, eqns=equations)), constants)
