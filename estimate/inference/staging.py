"""Trace a function, and hand back its data apart from its structure.

A closure over a fit holds that fit's arrays as constants, so jitting it would compile again for every
fit. With the constants as arguments, fits of one shape share a compilation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var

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


def stage(function: Callable[..., Any], *arguments: Array) -> tuple[Structure, list[Array]]:
    """The structure of a function of some arrays, and the constants to call it with."""

    def eager_where_possible(*traced: Array) -> Any:
        with jax.ensure_compile_time_eval():
            return function(*traced)

    closed = jax.make_jaxpr(eager_where_possible)(*arguments)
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
    return Structure(closed.jaxpr.replace(constvars=variables, eqns=equations)), constants
