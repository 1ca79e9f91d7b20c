"""Run a NumPyro function for the distribution at its response site, on arrays of any shape."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from eifkit.errors import EifkitError
from eifkit.models.bayes.distributions import log_density, unwrap
from eifkit.models.protocol import Array

Operation = Callable[[Any, Array], list[Array]]

#: The most rows, and the most numbers for each operand, in one compiled call.
MOST_ROWS, MOST_CELLS = 2**14, 2**19


class _Named(dict[str, Any]):
    """A mapping whose missing keys are explained."""

    complaint = "The model reads data[{name!r}], but the predictors of this law are {known}."

    def __missing__(self, name: str) -> Any:
        close = get_close_matches(str(name), list(self), 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise EifkitError(self.complaint.format(name=name, known=list(self)) + hint)


class _Levels(_Named):
    complaint = (
        "The model reads data.levels[{name!r}], but only predictors that hold text or whole numbers "
        "from 0 up have levels, which here are {known}."
    )


@jax.tree_util.register_pytree_node_class
class ModelData(Mapping[str, Array]):
    """The predictors that a model is given, with the number of `rows` and each index's number of `levels`."""

    def __init__(
        self, columns: Mapping[str, Array], rows: int, levels: Mapping[str, int] | None = None
    ) -> None:
        self._columns, self.rows, self.levels = _Named(columns), rows, _Levels(levels or {})

    def __getitem__(self, name: str) -> Array:
        return self._columns[name]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def get(self, name: str, default: Any = None) -> Array:
        return self._columns.get(name, default)

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def take(self, rows: Array) -> ModelData:
        """These rows, in this order."""
        return ModelData({name: column[rows] for name, column in self.items()}, len(rows), self.levels)

    def tree_flatten(self) -> tuple[list[Array], Hashable]:
        return list(self.values()), (tuple(self), self.rows, tuple(self.levels.items()))

    @classmethod
    def tree_unflatten(cls, fixed: Any, columns: list[Array]) -> ModelData:
        return cls(dict(zip(fixed[0], columns, strict=True)), fixed[1], dict(fixed[2]))


class _Observe(Messenger):
    """Give the response site its values and row weights. The model itself never sees the response."""

    def __init__(self, name: str, value: Array, weights: Array) -> None:
        self.name, self.value, self.weights = name, value, weights
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] == self.name:
            law = unwrap(msg["fn"])
            value = self.value.astype(int) if law.support.is_discrete else self.value
            # The scale handler refuses weights of zero, so this sets the field that it would.
            msg.update(fn=law, value=value, is_observed=True, scale=self.weights)


@dataclass(frozen=True)
class Site:
    """The site `name` of `function(data, y, **options, **constants)`. Equal sites share compiled code.

    `fingerprint` tells apart runs of one function whose global variables have changed in between.
    """

    function: Callable[..., Any]
    name: str = "y"
    options: tuple[tuple[str, Hashable], ...] = ()
    fingerprint: str = ""

    def __call__(self, data: ModelData, constants: Mapping[str, Array], y: Array, weights: Array) -> None:
        with _Observe(self.name, y, weights):
            self.function(data, None, **dict(self.options), **constants)

    @property
    def shown(self) -> Shown:
        return Shown(self)

    def distribution(
        self, parameters: Mapping[str, Array], data: ModelData, constants: Mapping[str, Array]
    ) -> Any:
        model = handlers.trace(handlers.substitute(self, data=dict(parameters)))
        return unwrap(model.get_trace(data, constants, jnp.zeros(data.rows), None)[self.name]["fn"])

    def log_likelihood(
        self, parameters: Mapping[str, Array], data: ModelData, constants: Mapping[str, Array], y: Array
    ) -> Array:
        return log_density(self.distribution(parameters, data, constants), y)[0]


@dataclass(frozen=True)
class Shown:
    """A site's function with the response passed to it, as its author runs it."""

    site: Site

    def __call__(self, data: ModelData, y: Array) -> None:
        self.site.function(data, y)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def evaluate_site(
    site: Site,
    operation: Operation,
    parameters: Mapping[str, Array],
    constants: Mapping[str, Array],
    encode: Callable[[Mapping[str, np.ndarray], int], ModelData],
    given: Mapping[str, Array],
    value: Array,
    draws: int,
) -> Array:
    """An operation's results along a new first axis, for arrays that follow the protocol's convention.

    Inputs are laid out as (draws, points, rows), where points are the axes along which only `value`
    varies, so the model runs once for all of them. Each length is padded to a power of two, so that
    few shapes are ever compiled.
    """
    xp = jnp if is_traced(parameters, value) else np
    inner = np.broadcast_shapes(*map(np.shape, given.values()))
    common = np.broadcast_shapes(inner, np.shape(value))
    if draws > 1 and len(common) > 1 and common[-2] not in (1, draws):
        raise EifkitError(
            f"The law holds {draws} draws, but its inputs have {common[-2]} on the axis of draws."
        )
    common = np.broadcast_shapes(common, (draws, 1)) if draws else common
    # With one set of parameters no axis is special, and a new one stands in for the draws.
    full, axis = (common, len(common) - 2) if draws > 1 else ((1, *common), 0)
    inner = (1,) * (len(full) - len(inner)) + inner
    spare = [i for i in range(len(full)) if i != axis and inner[i] == 1]
    order = [axis, *spare, *(i for i in range(len(full)) if i != axis and i not in spare)]
    count, points = full[axis], prod(full[i] for i in spare)
    rows = prod(full[i] for i in order[1 + len(spare) :])
    if not count * points * rows:
        raise EifkitError("A law cannot be evaluated at empty arrays.")

    def lay_out(array: Array, shape: tuple[int, ...], module: Any) -> Array:
        array = module.asarray(array, dtype=float)
        own = array.reshape((1,) * (len(full) - array.ndim) + array.shape).shape[axis]
        shape = (*shape[:axis], own if shape is full else shape[axis], *shape[axis + 1 :])
        return module.broadcast_to(array, shape).transpose(order).reshape(shape[axis], -1, rows)

    some_draws, some_points = _padded(count, _power(count)), _padded(points, _power(points))
    cells = len(some_draws) * len(some_points)
    step = max(_power(rows), min(256, 2**14 // cells))
    copies_of_data = len(some_draws) if inner[axis] > 1 else 1
    step = max(1, min(step, MOST_CELLS // cells, MOST_ROWS, 2**17 // copies_of_data))
    with jax.enable_x64(True):
        columns = {name: lay_out(array, inner, np)[:, 0] for name, array in given.items()}
        values = lay_out(value, full, xp)
        chosen = {name: array[some_draws] for name, array in parameters.items()}
        by_data = some_draws[:copies_of_data]
        by_value = some_draws if len(values) > 1 else some_draws[:1]
        parts = []
        for start in range(0, rows, step):
            kept = min(step, rows - start)
            some_rows = start + _padded(kept, step)
            flat = {name: array[np.ix_(by_data, some_rows)].ravel() for name, array in columns.items()}
            data = encode(flat, len(by_data) * step)
            block = values[:, :, start : start + kept][np.ix_(by_value, some_points, some_rows - start)]
            part = xp.asarray(_apply(site, operation, chosen, constants, data, block))
            parts.append(part[:, :count, :points, :kept])
        result = xp.concatenate(parts, axis=-1).reshape(-1, *(full[i] for i in order))
        return result.transpose(0, *(1 + np.argsort(order))).reshape(-1, *common)


def _power(size: int) -> int:
    return 1 << (size - 1).bit_length()


def _padded(size: int, length: int) -> np.ndarray:
    return np.minimum(np.arange(length), size - 1)


@partial(jax.jit, static_argnums=(0, 1))
def _apply(
    site: Site, operation: Operation, parameters: Any, constants: Any, data: ModelData, values: Array
) -> Array:
    rows = values.shape[-1]

    def one_draw(parameters: Any, columns: list[Array], value: Array) -> Array:
        own = ModelData(dict(zip(data, columns, strict=True)), rows, data.levels)
        results = operation(site.distribution(parameters, own, constants), value)
        return jnp.stack([jnp.broadcast_to(result, value.shape).astype(float) for result in results])

    data_vary, values_vary = data.rows > rows, len(values) > 1
    columns = [c.reshape(-1, rows, *c.shape[1:]) if data_vary else c for c in data.values()]
    axes = (0, 0 if data_vary else None, 0 if values_vary else None)
    return jax.vmap(one_draw, axes, 1)(parameters, columns, values if values_vary else values[0])
