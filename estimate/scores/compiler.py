"""Compile the smooth part of a sympy formula to JAX.

The inputs of a compiled formula are its leaves: columns, indicators and the values of nuisances. Models
compute those outside the compiled code, so a learner that JAX cannot trace serves as well as a GLM, and
one compilation serves every fold, resample and model. Small work runs the same program in numpy. The shapes
alone decide which, so no result depends on what was compiled before.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from math import isqrt, prod
from operator import add, mul
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, Indicator, InverseEntry, Slot
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.core.vocabulary.functions import Absolute, BlockColumn, Largest, Maximum, Minimum
from eifkit.estimate.precision import double_precision
from eifkit.models.protocol import Array

#: With fewer operations on numbers than this, numpy is done before a compilation could pay for itself.
WORTH_COMPILING = 2**22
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
        """The formulas' values. `jit=False` is for work that is done once, or while it is differentiated."""
        computed = tuple(i for i in self.outputs if self.program[i][0] not in ("leaf", "number"))
        if not jit or not computed:
            return _run(self.program, self.outputs, values, namespace(*values))
        results = dict(zip(computed, self._results(computed, None, 1.0, values), strict=True))
        # A formula that is just a leaf or a number need not be copied through the compiled code.
        return [
            results[i] if i in results else _run(self.program[i : i + 1], [0], values, np)[0]
            for i in self.outputs
        ]

    def integrate(self, values: Sequence[Array], weights: Array, axes: int) -> Array:
        """The weighted sum of the one formula over the first `axes` axes."""
        return self._results(self.outputs, axes, weights, values)[0]

    def _results(
        self, outputs: tuple[int, ...], axes: int | None, weights: Array, values: Sequence[Array]
    ) -> list[Array]:
        size = prod(np.broadcast_shapes(*{np.shape(array) for array in (weights, *values)}))
        operations = len(self.program) - len(self.leaves) + 1
        if size * operations < WORTH_COMPILING and namespace(weights, *values) is np:
            with np.errstate(all="ignore"):
                return _summed(self.program, outputs, axes, np, weights, *values)
        with double_precision():
            return list(map(_to_host, _jitted(self.program, outputs, axes)(weights, *values)))


def namespace(*arrays: Array) -> Any:
    """jax.numpy while any of these is being differentiated, and otherwise numpy."""
    jax = sys.modules.get("jax")
    return jax.numpy if jax and any(isinstance(array, jax.Array) for array in arrays) else np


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
            value = _whole_power(values[operands[0]], operands[1], xp)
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


def _whole_power(base: Array, exponent: int, xp: Any) -> Array:
    if xp is not np or exponent >= -1:
        return base**exponent
    # numpy has quick routes only to a square and a reciprocal.
    return 1 / base**-exponent


def _inverted_matrices(matrices: Array, xp: Any) -> Array:
    if xp is not np:
        return xp.linalg.inv(matrices)
    # numpy raises on a singular matrix. NaN lets the check for a finite score say which rows have one.
    with np.errstate(all="ignore"):
        is_singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])[..., None, None]
        inverse = np.linalg.inv(np.where(is_singular, np.eye(matrices.shape[-1]), matrices))
    return np.where(is_singular, np.nan, inverse)


def _summed(
    program: Program, outputs: tuple[int, ...], axes: int | None, xp: Any, weights: Array, *leaves: Array
) -> list[Array]:
    """The formulas, or with `axes` the weighted sum of the one formula over so many first axes."""
    results = _run(program, outputs, leaves, xp)
    if axes is None:
        return results
    return [xp.sum(weighed(results[0], weights), axis=tuple(range(axes)))]


@lru_cache(maxsize=4096)
def _jitted(program: Program, outputs: tuple[int, ...], axes: int | None) -> Callable[..., list[Array]]:
    import jax

    return jax.jit(partial(_summed, program, outputs, axes, jax.numpy))


def weighed(values: Array, weights: Array) -> Array:
    """The product, where a point of weight zero need have no value."""
    xp = namespace(values, weights)
    return xp.where((weights == 0) & ~xp.isfinite(values), 0.0, values) * weights


def _to_host(array: Array) -> Array:
    from jax.core import Tracer

    return array if isinstance(array, Tracer) else np.asarray(array)
