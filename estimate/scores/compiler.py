"""Compile the smooth part of a sympy formula to JAX.

The inputs of a compiled formula are its leaves: columns, indicators and the values of nuisances. Models
compute those outside the compiled code, so a learner that JAX cannot trace serves as well as a GLM, and
one compilation serves every fold, resample and model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from math import isqrt
from operator import add, mul
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, Indicator, InverseEntry, Slot
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.vocabulary.functions import Absolute, BlockColumn, Largest, Maximum, Minimum
from eifkit.models.protocol import Array

#: An operation's name, and its operands: constants, or the positions of earlier operations.
Program = tuple[tuple[Any, ...], ...]


class Floor(sp.Function):
    """The larger of a value and a floor."""


#: The operations that are not named as their sympy classes are.
_NAMES = {
    sp.Add: "sum",
    sp.Pow: "power",
    Floor: "maximum",
    Maximum: "maximum",
    Minimum: "minimum",
    Absolute: "abs",
}


@dataclass(frozen=True)
class Compiled:
    """Some formulas as a function of their `leaves`."""

    leaves: tuple[sp.Expr, ...]
    program: Program
    outputs: tuple[int, ...]

    def __call__(self, values: Sequence[Array], jit: bool = True) -> list[Array]:
        """The formulas' values. A few numbers are not worth a compilation, so `jit` can be turned off."""
        computed = tuple(i for i in self.outputs if self.program[i][0] not in ("leaf", "number"))
        if not jit or not computed:
            return _run(self.program, self.outputs, values, namespace(*values))
        results = dict(zip(computed, _jitted(self.program, computed, None)(None, *values), strict=True))
        # A formula that is just a leaf or a number need not be copied through the compiled code.
        return [
            _to_host(results[i]) if i in results else _run(self.program[i : i + 1], [0], values, np)[0]
            for i in self.outputs
        ]

    def integrate(self, values: Sequence[Array], weights: Array, axes: int) -> Array:
        """The weighted sum of the one formula over the first `axes` axes."""
        return _to_host(_jitted(self.program, self.outputs, axes)(weights, *values)[0])


def namespace(*arrays: Array) -> Any:
    """jax.numpy while any of these is being differentiated, and otherwise numpy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


@lru_cache(maxsize=4096)
def compile_formulas(*formulas: sp.Expr) -> Compiled:
    """A straight-line program in which each shared part is computed once."""
    leaves: list[sp.Expr] = []
    program: list[tuple[Any, ...]] = []
    positions: dict[object, int] = {}

    def emit(key: object, operation: Callable[[], tuple[Any, ...]]) -> int:
        if key not in positions:
            program.append(operation())
            positions[key] = len(program) - 1
        return positions[key]

    def visit(expr: sp.Expr) -> int:
        return emit(expr, lambda: translate(expr))

    def translate(expr: sp.Expr) -> tuple[Any, ...]:
        if isinstance(expr, Largest):
            return "largest", expr.position, *map(visit, expr.options)
        if isinstance(expr, Apply | Slot | BlockColumn | Indicator | Unknown):
            leaves.append(expr)
            return "leaf", len(leaves) - 1
        if expr.is_number:
            return "number", float(expr)
        if isinstance(expr, InverseEntry):
            row, column, *entries = expr.args
            matrix = emit(tuple(entries), lambda: ("inverse", *map(visit, entries)))
            return "entry", matrix, int(row), int(column)
        if expr.is_Pow and expr.exp.is_Integer:
            return "integer power", visit(expr.base), int(expr.exp)
        if expr.is_Mul:
            gates = tuple(visit(factor) for factor in expr.args if isinstance(factor, Indicator))
            return "product", gates, *map(visit, expr.args)
        return _NAMES.get(type(expr), type(expr).__name__), *map(visit, expr.args)

    outputs = tuple(map(visit, formulas))
    return Compiled(tuple(leaves), tuple(program), outputs)


def evaluate_numbers(formulas: Sequence[sp.Expr], value_of: Callable[[sp.Expr], Array]) -> Array:
    """Smooth functions of leaves of shape (1 or draws, 1), as an array of shape (formulas, 1 or draws)."""
    compiled = compile_formulas(*formulas)
    values = compiled([value_of(leaf) for leaf in compiled.leaves], jit=False)
    xp = namespace(*values)
    return xp.stack(xp.broadcast_arrays(np.ones((1, 1)), *values)[1:])[..., 0]


def _run(program: Program, outputs: Sequence[int], leaves: Sequence[Array], xp: Any) -> list[Array]:
    values: list[Array] = []
    for name, *operands in program:
        if name == "leaf":
            value = leaves[operands[0]]
        elif name == "number":
            value = np.float64(operands[0])
        elif name == "integer power":
            value = values[operands[0]] ** operands[1]
        elif name == "sum":
            value = reduce(add, (values[i] for i in operands))
        elif name == "product":
            # Outside its arm a term is zero, even where its other factors have no value.
            value = reduce(mul, (values[i] for i in operands[1:]))
            for gate in operands[0]:
                value = xp.where(values[gate] == 0, 0.0, value)
        elif name in ("maximum", "minimum"):
            value = reduce(getattr(xp, name), (values[i] for i in operands))
        elif name == "largest":
            position, options = operands[0], [values[i] for i in operands[1:]]
            own = options[position]
            wins = [
                *(own >= other for other in options[:position]),
                *(own > other for other in options[position + 1 :]),
            ]
            value = xp.where(reduce(xp.logical_and, wins), 1.0, 0.0)
        elif name == "expit":
            value = xp.exp(-xp.logaddexp(0.0, -values[operands[0]]))
        elif name == "inverse":
            entries = xp.stack(xp.broadcast_arrays(*(values[i] for i in operands)), axis=-1)
            size = isqrt(len(operands))
            value = _inverted_matrices(entries.reshape(*entries.shape[:-1], size, size), xp)
        elif name == "entry":
            value = values[operands[0]][..., operands[1], operands[2]]
        else:
            value = getattr(xp, name)(*(values[i] for i in operands))
        values.append(value)
    return [values[i] for i in outputs]


def _inverted_matrices(matrices: Array, xp: Any) -> Array:
    # numpy raises on a singular matrix, where JAX gives values that the check for a finite score reports.
    inverse = jnp.linalg.inv(matrices)
    return inverse if xp is jnp else np.asarray(inverse)


@lru_cache(maxsize=4096)
def _jitted(program: Program, outputs: tuple[int, ...], axes: int | None) -> Callable[..., list[Array]]:
    def formula(weights: Array, *leaves: Array) -> list[Array]:
        results = _run(program, outputs, leaves, jnp)
        if axes is None:
            return results
        return [jnp.sum(weighed(results[0], weights), axis=tuple(range(axes)))]

    return jax.jit(formula)


def weighed(values: Array, weights: Array) -> Array:
    """The product, where a point of weight zero need have no value."""
    xp = namespace(values, weights)
    return xp.where((weights == 0) & ~xp.isfinite(values), 0.0, values) * weights


def _to_host(array: Array) -> Array:
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)
