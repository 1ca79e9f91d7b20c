"""Find which sites of a joint program observe which columns, and what each depends on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from eifkit.errors import EifkitError
from eifkit.models.bayes.distributions import log_density, unwrap
from eifkit.models.bayes.objective import trace_at, trace_at_zero
from eifkit.models.bayes.own.calls import Invocation
from eifkit.models.bayes.own.inspection import checked_law
from eifkit.models.bayes.own.row_checks import explained, prior_reads_rows, total_log_density
from eifkit.models.bayes.site import ModelData
from eifkit.models.protocol import Array, Values


@dataclass(frozen=True)
class Program:
    """A function of every column. `sites` pairs each column that it observes with the name of its site."""

    call: Invocation
    sites: tuple[tuple[str, str], ...]
    #: Equal programs share compiled code, and this tells apart runs whose global variables have changed.
    fingerprint: str = ""

    def __call__(self, data: ModelData, weights: Array) -> None:
        with _Weighted({name for _, name in self.sites}, weights):
            self.call(data)


@dataclass(frozen=True)
class Conditional:
    """A program as a function of one site's parents. The other columns, which it ignores, are `stand_ins`."""

    program: Program
    column: str
    stand_ins: tuple[tuple[str, float], ...]
    levels: tuple[tuple[str, int], ...]

    def __call__(self, data: ModelData, y: Array = None) -> None:
        columns = {name: jnp.full(data.rows, value) for name, value in self.stand_ins} | dict(data)
        sites = dict(self.program.sites)
        with _Only(sites.pop(self.column), set(sites.values()), y, columns[self.column]):
            self.program.call(ModelData(columns, data.rows, dict(self.levels)))


class _Weighted(Messenger):
    def __init__(self, names: set[str], weights: Array) -> None:
        self.names, self.weights = names, weights
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.names:
            msg["scale"] = self.weights


class _Only(Messenger):
    """Show outer handlers one observed site, at `y`. The program goes on with the site's `stand_in`."""

    def __init__(self, name: str, others: set[str], y: Array, stand_in: Array) -> None:
        self.name, self.others, self.y, self.stand_in = name, others, y, stand_in
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] in self.others:
            msg["stop"] = True
        elif msg["type"] == "sample" and msg["name"] == self.name:
            msg.update(value=self.y, is_observed=self.y is not None)

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] == self.name:
            msg["value"] = self.stand_in


def survey_program(call: Invocation, data: ModelData) -> tuple[Program, dict[str, tuple[int, ...]]]:
    """The program, and the unconstrained shape of each latent site, without computing anything."""
    found: list[Any] = []

    def run(data: ModelData) -> None:
        sites, latent = trace_at_zero(partial(call, data))
        samples = [site for site in sites.values() if site["type"] == "sample"]
        pairs = tuple((column, s["name"]) for s in samples for column in data if s["value"] is data[column])
        if not pairs or len(dict(pairs)) < len(pairs):
            raise EifkitError(
                "Each column that is modelled needs exactly one site with obs= that column, as it is, but the "
                f"columns observed are {[column for column, _ in pairs]}."
            )
        for _, name in pairs:
            checked_law(sites[name], data.rows)
        found.extend([Program(call, pairs), latent])

    jax.eval_shape(run, data)
    return found[0], found[1]


def parents_of(
    program: Program, points: list[Values], data: ModelData, refits: bool
) -> dict[str, tuple[str, ...]]:
    """For each observed column, those that move its site at some of these unconstrained parameters."""
    moved: dict[str, set[str]] = {column: set() for column, _ in program.sites}
    for point in points:
        with explained("while its order is read"):
            rows, rest = jax.tree.map(np.asarray, _log_densities(program, point, data, data))
        for name, values in data.items():
            for changed in np.full_like(values, values.min()), np.full_like(values, values.max()):
                other = ModelData({**data, name: changed}, data.rows, data.levels)
                new_rows, new_rest = _log_densities(program, point, other, data)
                if refits and not np.array_equal(rest, new_rest, equal_nan=True):
                    raise prior_reads_rows()
                for column, parents in moved.items():
                    # One compiled function gives the same bits unless the column reaches the site.
                    if not np.array_equal(rows[column], new_rows[column], equal_nan=True):
                        parents.add(name)
    return {column: tuple(name for name in data if name in parents) for column, parents in moved.items()}


def ancestors(column: str, parents: Mapping[str, tuple[str, ...]]) -> set[str]:
    found, queue = set(), list(parents.get(column, ()))
    while queue:
        if (name := queue.pop()) not in found:
            found.add(name)
            queue += parents.get(name, ())
    return found


def log_densities(
    program: Program, point: Values, data: ModelData, observed: ModelData
) -> tuple[dict[str, Array], Array]:
    """Each site's log density of the `observed` rows under the inputs `data`, and that of all other sites."""
    sites = trace_at(partial(program.call, data), lambda name, bijection, _: bijection(point[name]))
    rows = {
        column: log_density(unwrap(sites.pop(name)["fn"]), observed[column].astype(float))[0]
        for column, name in program.sites
    }
    return rows, total_log_density(sites)


_log_densities = jax.jit(log_densities, static_argnums=0)
