"""A NumPyro model's negative log posterior, as compiled functions of one flat, unconstrained vector.

Everything here must run inside `jax.enable_x64`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from math import ceil, prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from eifkit.errors import EifkitError
from eifkit.models.arrays import split_vector
from eifkit.models.protocol import Array

#: NUTS learns correlations up to this many parameters; warm-up is too short to estimate more.
DENSE = 24

#: Whether the mass matrix is dense, or the blocks of sites within which it is.
Mass = bool | tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Chain:
    """The settings of NUTS that its compiled code depends on."""

    warmup: int
    draws: int
    mass: Mass
    depth: int


class DiscreteSite(EifkitError):
    """A latent site is discrete."""

    name = ""


def trace_at(model: Callable[[], Any], place: Callable[[str, Any, tuple[int, ...]], Array]) -> dict[str, Any]:
    """A model's trace with each latent site at `place(name, bijection, unconstrained shape)`.

    Inside a `scan` the shape is that of one step, and `place` may give one step's value or the whole series.
    """

    def value(site: dict[str, Any]) -> Array:
        name = site["name"]
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise EifkitError(
                f"The plate {name!r} subsamples, but fits use every row. Remove subsample_size."
            )
        if site["type"] == "mutable" or (site["type"] == "param" and not name.endswith("_centered")):
            raise _no_prior(site)
        if site["type"] != "sample" or site["value"] is not None:
            return None
        if site["fn"].support.is_discrete:
            error = DiscreteSite(
                f"The latent site {name!r} is discrete. Sum it out, as with dist.MixtureSameFamily; "
                "if it is the response, give it obs=y."
            )
            error.name = name
            raise error
        bijection = biject_to(site["fn"].support)
        shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
        return place(name, bijection, tuple(bijection.inverse_shape(shape)))

    sites = handlers.trace(handlers.substitute(model, substitute_fn=value)).get_trace()
    # Only the finished trace shows the parameters of a scan, and which of them belong to LocScaleReparam.
    # Its degree of centring changes the coordinates and not the posterior, so it stays where it starts.
    centrings = {name.replace("_decentered", "_centered") for name in sites if name.endswith("_decentered")}
    for name, site in sites.items():
        if site["type"] == "param" and name not in centrings:
            raise _no_prior(site)
    return sites


def _no_prior(site: dict[str, Any]) -> EifkitError:
    return EifkitError(
        f"The site {site['name']!r} has no prior. Use numpyro.sample, not numpyro.{site['type']}."
    )


def trace_at_zero(model: Callable[[], Any]) -> tuple[dict[str, Any], dict[str, tuple[int, ...]]]:
    """A model's trace at unconstrained zeros, and the unconstrained shape of each latent site."""
    steps = {}

    def place(name: str, bijection: Any, shape: tuple[int, ...]) -> Array:
        value = bijection(jnp.zeros(shape))
        steps[name] = shape, jnp.ndim(value)
        return value

    sites, shapes = trace_at(model, place), {}
    for name, (shape, axes) in steps.items():
        # A scan shows its handlers one step, and stacks the steps on a new first axis of the trace.
        stacked = jnp.shape(sites[name]["value"])
        lengths = stacked[: len(stacked) - axes]
        if len(lengths) > 1:
            raise EifkitError(
                f"The latent site {name!r} is in a scan within a scan, which NumPyro cannot fit. Make the inner "
                "one a plate, or draw the site outside them."
            )
        shapes[name] = (*lengths, *shape)
    return sites, shapes


def split_by_site(point: Array, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """The parts of a flat vector, which has the sites in sorted order."""
    return split_vector(point, sorted(shapes.items()))


@dataclass(frozen=True)
class KeyedModel:
    """A model and all that is not an array among its arguments: the key to its compiled code."""

    model: Callable[..., Any]
    structure: Any
    leaves: tuple[Any, ...]

    def bind(self, arrays: list[Array]) -> Callable[[], Any]:
        rest = iter(arrays)
        leaves = [next(rest) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in self.leaves]
        return partial(self.model, **jax.tree.unflatten(self.structure, leaves))

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The unconstrained shape of each latent site, in the order of the flat vector."""
        shapes = {}

        def run(arrays: list[Array]) -> None:
            shapes.update(trace_at_zero(self.bind(arrays))[1])

        jax.eval_shape(run, [leaf for leaf in self.leaves if isinstance(leaf, jax.ShapeDtypeStruct)])
        return dict(sorted(shapes.items()))

    def potential(self, point: Array, arrays: list[Array]) -> Array:
        return potential_energy(self.bind(arrays), (), {}, split_by_site(point, self.shapes))

    def sites(self, point: Array, arrays: list[Array]) -> dict[str, Array]:
        """Latent and deterministic sites, without those so large that they must be a value for each row."""
        sites = constrain_fn(
            self.bind(arrays), (), {}, split_by_site(point, self.shapes), return_deterministic=True
        )
        return {k: v for k, v in sites.items() if k in self.shapes or jnp.size(v) <= point.size}


_program = lru_cache(maxsize=128)(KeyedModel)


class Objective:
    """A program at its arrays, which takes and gives numpy."""

    def __init__(self, model: Callable[..., Any], arguments: Mapping[str, Any], label: str) -> None:
        leaves, structure = jax.tree.flatten(dict(arguments))
        traced = [isinstance(leaf, np.ndarray | np.number | jax.Array) for leaf in leaves]
        self.arrays = [
            jax.device_put(leaf) for leaf, is_traced in zip(leaves, traced, strict=True) if is_traced
        ]
        kinds = iter(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in self.arrays)
        fixed = tuple(
            next(kinds) if is_traced else leaf for leaf, is_traced in zip(leaves, traced, strict=True)
        )
        self.program, self.label = _program(model, structure, fixed), label
        self.size = sum(map(prod, self.program.shapes.values()))
        if not self.size:
            raise EifkitError(
                f"There is nothing to fit in {label}: it has no latent site. Use Known instead."
            )

    def slope(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient. The value is infinite where either is not finite."""
        value, gradient = map(np.array, _slope(self.program, point, self.arrays))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, gradient
        return float(value), gradient

    def curvature(self, point: np.ndarray) -> np.ndarray:
        blocks = np.eye(ceil(self.size / 16) * 16, self.size).reshape(-1, 16, self.size)
        rows = np.concatenate([_curvature(self.program, point, block, self.arrays) for block in blocks])
        return (rows[: self.size] + rows[: self.size].T) / 2

    def constrain(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: np.array(value)
            for name, value in _sites_at_draws(self.program, points, self.arrays).items()
        }

    def initial(self, start: Mapping[str, Any] | None, rng: np.random.Generator, radius: float) -> np.ndarray:
        """A point of finite density near `start`, or near zero. The noise breaks symmetries."""
        if unknown := sorted(set(start or ()) - set(self.program.shapes)):
            raise EifkitError(
                f"The starting values name {unknown}, which are not latent sites of {self.label}."
            )
        values = {name: np.asarray(value, dtype=float) for name, value in (start or {}).items()}
        centre = np.array(unconstrain(self.program, values, self.arrays)) if values else np.zeros(self.size)
        for width in [radius, *np.geomspace(0.01, 20, 100)]:
            point = centre + rng.uniform(-width, width, self.size)
            if np.isfinite(self.slope(point)[0]):
                return point
        raise EifkitError(
            f"The log density of {self.label} is not finite at any starting point. Check that every response "
            "lies in the support of its distribution, and that scales and rates are positive."
        )

    def initial_by(self, strategy: Callable[..., Any], rng: np.random.Generator) -> np.ndarray:
        """The point at which NumPyro would start under one of its strategies."""
        key, model = jax.random.key(rng.integers(2**31)), self.program.bind(self.arrays)
        try:
            sites = initialize_model(key, model, init_strategy=strategy).param_info.z
        except Exception as error:
            raise EifkitError(f"init_strategy finds no starting point for {self.label}: {error}") from error
        return np.concatenate([np.ravel(sites[name]) for name in self.program.shapes]).astype(float)

    def mass(self, dense_mass: bool | Sequence[Sequence[str]] | None) -> Mass:
        if dense_mass is None:
            return self.size <= DENSE
        if isinstance(dense_mass, bool):
            return dense_mass
        names = [name for block in dense_mass for name in block]
        if len(set(names)) < len(names) or not set(names) <= set(self.program.shapes):
            raise EifkitError(
                f"dense_mass names {names}, but may name each latent site of {self.label} once, and those are "
                f"{list(self.program.shapes)}."
            )
        return tuple(map(tuple, dense_mass))

    def chain(
        self, shape: Chain, point: np.ndarray, rng: np.random.Generator, target_accept: float
    ) -> dict[str, np.ndarray]:
        """One chain of NUTS after its warm-up: the positions, and the statistics under ArviZ's names."""
        run = _nuts_chain(self.program, shape, target_accept, point, rng.integers(2**31), self.arrays)
        return {name: np.array(values)[shape.warmup :] for name, values in run.items()}


@partial(jax.jit, static_argnums=0)
def _slope(program: KeyedModel, point: Array, arrays: list[Array]) -> tuple[Array, Array]:
    return jax.value_and_grad(program.potential)(point, arrays)


@partial(jax.jit, static_argnums=0)
def _curvature(program: KeyedModel, point: Array, directions: Array, arrays: list[Array]) -> Array:
    gradient = jax.grad(partial(program.potential, arrays=arrays))
    return jax.vmap(lambda direction: jax.jvp(gradient, (point,), (direction,))[1])(directions)


@partial(jax.jit, static_argnums=0)
def _sites_at_draws(program: KeyedModel, points: Array, arrays: list[Array]) -> dict[str, Array]:
    return jax.vmap(program.sites, (0, None))(points, arrays)


@partial(jax.jit, static_argnums=0)
def unconstrain(program: KeyedModel, values: dict[str, Array], arrays: list[Array]) -> Array:
    def place(name: str, bijection: Any, shape: tuple[int, ...]) -> Array:
        if name in values:
            return jnp.broadcast_to(values[name], bijection.forward_shape(program.shapes[name]))
        return bijection(jnp.zeros(shape))

    sites = trace_at(program.bind(arrays), place)
    free = {name: jnp.zeros(shape) for name, shape in program.shapes.items()}
    for name in values:
        free[name] = biject_to(sites[name]["fn"].support).inv(sites[name]["value"])
    return jnp.concatenate([part.ravel() for part in free.values()])


@partial(jax.jit, static_argnums=(0, 1))
def _nuts_chain(
    program: KeyedModel,
    shape: Chain,
    accept: Array,
    point: Array,
    seed: Array,
    arrays: list[Array],
) -> dict[str, Array]:
    # numpyro.infer.MCMC compiles its loop again on every run; its kernel under one jit compiles once.
    begin, advance = hmc(lambda position: program.potential(ravel_pytree(position)[0], arrays), algo="NUTS")
    first = begin(
        point if isinstance(shape.mass, bool) else split_by_site(point, program.shapes),
        shape.warmup,
        dense_mass=shape.mass if isinstance(shape.mass, bool) else list(shape.mass),
        max_tree_depth=shape.depth,
        target_accept_prob=accept,
        trajectory_length=None,
        rng_key=jax.random.key(seed),
    )

    def step(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = advance(state)
        return state, {
            "position": ravel_pytree(state.z)[0],
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
        }

    return jax.lax.scan(step, first, length=shape.warmup + shape.draws)[1]
