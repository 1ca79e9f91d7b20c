"""Run a traced function in numpy, one operation at a time, unless its arrays are large enough to repay compiling.

XLA takes milliseconds to compile each operation, and a derivative has thousands. On a few thousand rows numpy has
finished long before. The choice rests on shapes alone, so a fit does not depend on the fits before it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal
from scipy import special

from eifkit.models.protocol import Array

#: The mean size of an operation's result above which a function is compiled.
LARGE = 10**5
#: The most operations that are left to JAX, which compiles each alone.
MOST_FOREIGN = 16


def runnable(function: Callable[..., Sequence[Array]], *shapes: Any) -> Callable[..., list[np.ndarray]]:
    """A function of arrays with these shapes, which returns several, in the form that is quickest to run once."""
    traced = jax.make_jaxpr(function)(*shapes)
    program = _Program(traced)
    if program.is_light:
        return program
    compiled = jax.jit(partial(jax.core.eval_jaxpr, traced.jaxpr, traced.consts))
    return lambda *arrays: list(map(np.asarray, compiled(*arrays)))


class _Step(NamedTuple):
    equation: Any
    #: Positions in the program's list of values.
    operands: list[int]
    results: list[int]


class _Program:
    """The operations that a traced function's results need, with its calls written out."""

    def __init__(self, traced: Any) -> None:
        self._inputs = [variable.aval.dtype for variable in traced.jaxpr.invars]
        self._values: list[Any] = [None for _ in self._inputs]
        self._steps: list[_Step] = []
        self._outputs = self._write_out(traced, range(len(self._inputs)))
        self._plan: list[tuple[Callable[..., Sequence[Array]], _Step, set[int]]] = []
        needed = set(self._outputs)
        for step in reversed(self._steps):
            if not needed.isdisjoint(step.results):
                self._plan.append((_operation(step.equation), step, set(step.operands) - needed))
                needed.update(step.operands)
        self._plan.reverse()

    @property
    def is_light(self) -> bool:
        equations = [step.equation for _, step, _ in self._plan]
        if not all(map(_is_real, equations)):
            return False
        sizes = [prod(result.aval.shape) for equation in equations for result in equation.outvars]
        foreign = [equation for equation in equations if _rule(equation) is None]
        return sum(sizes) <= LARGE * len(sizes) and len(foreign) <= MOST_FOREIGN

    def __call__(self, *arrays: Array) -> list[np.ndarray]:
        values = [*map(np.asarray, arrays, self._inputs), *self._values[len(arrays) :]]
        # As in compiled code, a branch that is not taken may overflow.
        with np.errstate(all="ignore"):
            for operation, step, last_uses in self._plan:
                results = operation(*(values[position] for position in step.operands))
                for position, result in zip(step.results, results, strict=True):
                    values[position] = result
                for position in last_uses:
                    values[position] = None
        return [values[position] for position in self._outputs]

    def _hold(self, value: Any = None) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _write_out(self, traced: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = traced.jaxpr
        places = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            places[variable] = self._hold(constant)

        def place(atom: Any) -> int:
            kind = getattr(atom.aval, "dtype", None)
            if isinstance(atom, Literal):
                return self._hold(np.asarray(atom.val, kind))
            return places[atom]

        for equation in jaxpr.eqns:
            operands = list(map(place, equation.invars))
            if body := _CALLS.get(equation.primitive.name):
                results = self._write_out(equation.params[body], operands)
            else:
                results = [self._hold() for _ in equation.outvars]
                self._steps.append(_Step(equation, operands, results))
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place, jaxpr.outvars))


def _is_real(equation: Any) -> bool:
    """Whether it takes and gives only real numbers, and not random keys for example."""
    kinds = (getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars))
    return all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)


def _rule(equation: Any) -> Callable[..., Array] | None:
    """numpy's form of an operation, if it has one that means the same."""
    name = equation.primitive.name
    # JAX rounds a quotient of integers towards zero.
    if name == "div" and equation.outvars[0].aval.dtype.kind != "f":
        return None
    if name in ("gather", "scatter-add") and not _has_plain_windows(**equation.params):
        return None
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name]
    return partial(_SHAPING[name], **equation.params) if name in _SHAPING else None


def _operation(equation: Any) -> Callable[..., Sequence[Array]]:
    rule, primitive = _rule(equation), equation.primitive
    if rule is None:
        return partial(_by_jax, equation)
    if primitive.multiple_results:
        return rule
    kind = equation.outvars[0].aval.dtype
    return lambda *operands: [np.asarray(rule(*operands), kind)]


def _by_jax(equation: Any, *operands: Array) -> Sequence[Array]:
    results = equation.primitive.bind(*operands, **equation.params)
    return list(map(np.asarray, results if equation.primitive.multiple_results else [results]))


def _broadcast(array: Array, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> Array:
    sizes = dict(zip(broadcast_dimensions, np.shape(array), strict=True))
    return np.broadcast_to(np.reshape(array, [sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _product(left: Array, right: Array, dimension_numbers: Any, **_: Any) -> Array:
    """A product of stacks of matrices. The axes of the stack come first, then the left's, then the right's."""
    sides, shapes = [], []
    for array, summed, stack in zip(map(np.asarray, (left, right)), *dimension_numbers, strict=True):
        own = [axis for axis in range(array.ndim) if axis not in (*summed, *stack)]
        parts = [[array.shape[axis] for axis in axes] for axes in (stack, own, summed)]
        sides.append(array.transpose((*stack, *own, *summed)).reshape(list(map(prod, parts))))
        shapes.append(parts)
    return (sides[0] @ sides[1].swapaxes(1, 2)).reshape((*shapes[0][0], *shapes[0][1], *shapes[1][1]))


def _pad(array: Array, filler: Array, padding_config: Sequence[tuple[int, int, int]]) -> Array:
    """Fill before, between and after the entries. A negative margin cuts entries off."""
    shape, entries, kept = [], [], []
    for size, (before, after, between) in zip(np.shape(array), padding_config, strict=True):
        start, length = max(before, 0), size + max(size - 1, 0) * between
        shape.append(start + length + max(after, 0))
        entries.append(slice(start, start + length, between + 1))
        kept.append(slice(max(-before, 0), shape[-1] + min(after, 0)))
    padded = np.full(shape, filler)
    padded[tuple(entries)] = array
    return padded[tuple(kept)]


def _slice(array: Array, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1 for _ in start_indices]))]


def _reshape(array: Array, new_sizes: Sequence[int], dimensions: Sequence[int] | None, **_: Any) -> Array:
    return np.reshape(array if dimensions is None else np.transpose(array, dimensions), new_sizes)


def _select(which: Array, *cases: Array) -> Array:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _running_sum(array: Array, axis: int, reverse: bool) -> Array:
    return np.flip(np.cumsum(np.flip(array, axis), axis), axis) if reverse else np.cumsum(array, axis)


def _windows(
    shape: Sequence[int], starts: Array, sizes: Sequence[int], axes: Sequence[int], numbers: Any
) -> tuple[Array, ...]:
    """The index of windows into an array. Their own `axes` have these `sizes`, and the other axes list them."""
    dropped, started = numbers[1], numbers[2]
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    index = [np.zeros((1,) * (starts.ndim - 1 + len(axes)), int) for _ in shape]
    for axis, size, place in zip(kept, sizes, axes, strict=True):
        index[axis] = np.moveaxis(np.arange(size) + index[axis], -1, place)
    for axis, start in zip(started, np.moveaxis(starts, -1, 0), strict=True):
        index[axis] = index[axis] + np.expand_dims(np.clip(start, 0, shape[axis] - index[axis].size), axes)
    return tuple(index)


def _gather(
    array: Array, starts: Array, dimension_numbers: Any, slice_sizes: Sequence[int], **_: Any
) -> Array:
    axes, dropped, *_others = dimension_numbers
    sizes = [size for axis, size in enumerate(slice_sizes) if axis not in dropped]
    return array[_windows(array.shape, starts, sizes, axes, dimension_numbers)]


def _scatter_add(array: Array, starts: Array, terms: Array, dimension_numbers: Any, **_: Any) -> Array:
    axes, total = dimension_numbers.update_window_dims, np.array(array)
    sizes = [terms.shape[axis] for axis in axes]
    np.add.at(total, _windows(total.shape, starts, sizes, axes, dimension_numbers), terms)
    return total


def _has_plain_windows(dimension_numbers: Any, mode: Any, **_: Any) -> bool:
    """Whether every index is in range, and is shared by the whole of any stack."""
    is_stacked = any(dimension_numbers[3:])
    return (
        mode == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS and bool(dimension_numbers[2]) and not is_stacked
    )


#: The operations that only call a function, each with the parameter that holds it.
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr"}

_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "sqrt", "square", "tanh", "sin", "cos")},
    **{name: getattr(np, name) for name in ("add", "exp", "expm1", "log", "log1p")},
    **dict.fromkeys(["convert_element_type", "copy", "stop_gradient"], np.asarray),
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "is_finite": np.isfinite,
    "select_n": _select,
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "digamma": special.digamma,
}

_SHAPING: dict[str, Callable[..., Array]] = {
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "gather": _gather,
    "scatter-add": _scatter_add,
    "unstack": lambda array, axis: list(np.moveaxis(array, axis, 0)),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "pad": _pad,
    "slice": _slice,
    "reshape": _reshape,
    "cumsum": _running_sum,
    "integer_pow": lambda array, y: array**y,
    "squeeze": lambda array, dimensions: np.squeeze(array, tuple(dimensions)),
    "transpose": lambda array, permutation: np.transpose(array, permutation),
    "rev": lambda array, dimensions: np.flip(array, tuple(dimensions)),
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "split": lambda array, sizes, axis: np.split(array, np.cumsum(sizes)[:-1], axis),
    "reduce_sum": lambda array, axes, **_: np.sum(array, tuple(axes)),
    "reduce_max": lambda array, axes, **_: np.max(array, tuple(axes)),
    "iota": lambda shape, dimension, **_: _broadcast(np.arange(shape[dimension]), shape, [dimension]),
}
