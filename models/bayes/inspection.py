"""Check that a user's NumPyro function is a conditional law of one row, and find its response site.

The estimators evaluate a law at inputs that no row has. A function that looks across rows would then
return a wrong number, not an error, so each way of doing that is tested before any fit.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental import checkify
from numpyro import handlers

from eifkit.errors import EifkitError
from eifkit.models.bayes.distributions import log_density, unwrap
from eifkit.models.bayes.objective import trace_at
from eifkit.models.bayes.responses import FiniteResponse, Response, response_of
from eifkit.models.bayes.site import ModelData, Site
from eifkit.models.design.factors import inputs
from eifkit.models.protocol import Array, Column, Problem, Values

#: Whole numbers above this overflow when raised to a modest power, so they stay floats unless they index.
LARGE = 1000


@dataclass(frozen=True)
class Encoder:
    """Turns predictors into a model's `data`. `ranges` bounds each column of whole numbers."""

    ranges: Mapping[str, tuple[int, int]]
    levels: Mapping[str, int]
    #: The columns that the model cannot take as floats.
    indices: tuple[str, ...] = ()

    def __call__(self, given: Values, rows: int) -> ModelData:
        columns = {}
        for name, values in given.items():
            columns[name] = values = np.asarray(values, dtype=float)
            if name in self.ranges:
                lowest, highest = self.ranges[name]
                known = (values >= lowest) & (values <= highest) & (values == np.round(values))
                if known.all():
                    columns[name] = values.astype(np.int64)
                elif name in self.indices:
                    raise EifkitError(
                        f"The model uses {name!r} as an index from {lowest} to {highest}, but is needed at "
                        f"{name} = {values[~known][0]:g}. Give that column a discrete model with those values."
                    )
        return ModelData(columns, rows, self.levels)


@dataclass(frozen=True)
class Survey:
    """The response site, the kind of its values, and the shapes of the latent and deterministic sites."""

    name: str
    response: Response
    latent: dict[str, tuple[int, ...]]
    deterministic: dict[str, tuple[int, ...]]


def inspect(function: Callable[..., Any], problem: Problem) -> tuple[Site, Response, Encoder, set[str]]:
    """A function's site, response and encoder, and its deterministic sites that have a value for each row."""
    columns = inputs(problem)
    given = {name: problem.data[name] for name in columns}
    with jax.enable_x64(True):
        encoder = _encoder(function, columns, given, problem.rows)
        data = encoder(given, problem.rows)
        with _explained("on its data"):
            survey = _survey(function, data)
        with _explained("on one row alone. Take every size from data.rows or data.levels"):
            alone = _survey(function, data.take(np.arange(1)))
        if varying := [name for name, shape in survey.latent.items() if alone.latent.get(name) != shape]:
            raise EifkitError(
                f"The latent site {varying[0]!r} has a value for each row, which says nothing about other rows "
                "or other inputs. Integrate it out (a Poisson with gamma noise is dist.NegativeBinomial2), or "
                "index it by a group column, with its size from data.levels."
            )
        response = _matched(survey.response, problem.response)
        # A finite value on the site's scale, for a response that is only known at each fit.
        values = problem.data.get(
            problem.response.name, np.full(problem.rows, (response.support or (0.5,))[0])
        )
        y = np.asarray(response.code(values), dtype=float)
        point = {name: np.zeros(shape) for name, shape in survey.latent.items()}
        site = Site(function, survey.name)
        with _explained("with y=None. Use y only as obs=y, and take the number of rows from data.rows"):
            code = jax.make_jaxpr(partial(_log_densities, site, False))(point, data, y)
        digest = hashlib.sha256(
            b"".join([str(code).encode(), *(np.asarray(c).tobytes() for c in code.consts)])
        )
        site = replace(site, fingerprint=digest.hexdigest())
        _check_rows(site, survey.latent, data, y)
    by_row = {name for name, shape in survey.deterministic.items() if alone.deterministic.get(name) != shape}
    return site, response, encoder, by_row


@contextmanager
def _explained(where: str) -> Iterator[None]:
    try:
        yield
    except EifkitError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise EifkitError(
            "The model needs the values of an array while it is being compiled. Use jax.numpy in place of "
            f"numpy, jnp.where in place of if, and data.levels[name] for the number of groups. ({type(error).__name__})"
        ) from error
    except Exception as error:
        raise EifkitError(f"The model fails {where}. It raised {type(error).__name__}: {error}") from error


def _encoder(
    function: Callable[..., Any], columns: Mapping[str, Column], given: Values, rows: int
) -> Encoder:
    ranges = {}
    for name, values in given.items():
        values = np.concatenate([values, columns[name].levels or (), range(len(columns[name].labels or ()))])
        if np.all((values == np.round(values)) & (np.abs(values) < 2**31)):
            ranges[name] = int(values.min()), int(values.max())
    levels = {name: highest + 1 for name, (lowest, highest) in ranges.items() if lowest >= 0}

    def indices(names: list[str]) -> list[str]:
        """Those of these columns that the model cannot take as floats, by halving."""
        others = {name: ends for name, ends in ranges.items() if name not in names}
        try:
            _survey(function, Encoder(others, levels)(given, rows))
        except Exception:
            half = len(names) // 2
            return indices(names[:half]) + indices(names[half:]) if half else names
        return []

    needed = indices(list(ranges)) if ranges else []
    kept = {name: ends for name, ends in ranges.items() if name in needed or max(map(abs, ends)) <= LARGE}
    return Encoder(kept, levels, tuple(needed))


def _survey(function: Callable[..., Any], data: ModelData) -> Survey:
    """Trace a function without computing anything."""
    found, latent = [], {}

    def place(name: str, bijection: Any, shape: tuple[int, ...]) -> Array:
        latent[name] = shape
        return bijection(jnp.zeros(shape))

    def run(data: ModelData, y: Array) -> None:
        sites = trace_at(partial(function, data, y), place)
        observed = [site for site in sites.values() if site["type"] == "sample" and site["value"] is y]
        if len(observed) != 1:
            raise EifkitError(
                f"Exactly one site must have obs=y, but {len(observed)} do. Pass y as it is: for a transformed "
                "response, use a distribution such as dist.LogNormal or dist.TransformedDistribution."
            )
        law = _checked_law(observed[0], data.rows)
        shapes = {
            name: jnp.shape(site["value"]) for name, site in sites.items() if site["type"] == "deterministic"
        }
        found.append(Survey(observed[0]["name"], response_of(law), latent, shapes))

    jax.eval_shape(run, data, np.zeros(data.rows))
    return found[0]


def _checked_law(site: dict[str, Any], rows: int) -> Any:
    law, name = unwrap(site["fn"]), site["name"]
    if isinstance(law, dist.MaskedDistribution) or site["scale"] is not None:
        raise EifkitError(f"The site {name!r} is masked or scaled. Remove that, and pass weights= to fit.")
    if law.event_shape or site["fn"].shape() not in ((), (1,), (rows,)):
        raise EifkitError(
            f"The site {name!r} must give one independent number for each row, but for {rows} rows its shape "
            f"is {site['fn'].batch_shape} with events of shape {site['fn'].event_shape}. Take every size from "
            "data.rows or data.levels, and every predictor from data."
        )
    if isinstance(law, dist.TransformedDistribution) and law.base_dist.support.is_discrete:
        raise EifkitError(f"The site {name!r} transforms a discrete distribution. Recode the column instead.")
    return law


def _matched(response: Response, column: Column) -> Response:
    """A finite site with a value for each of a column's levels stands for those levels."""
    count = len(column.levels or ())
    if isinstance(response, FiniteResponse) and column.levels and len(response.values) == count:
        return FiniteResponse(column.levels, response.first)
    if response.is_discrete and column.labels is not None:
        raise EifkitError(
            f"The column {column.name!r} has {count} levels, so its site must take exactly the values 0 to "
            f"{count - 1}, as dist.Categorical with {count} categories does."
        )
    return response


def _log_densities(site: Site, shown: bool, point: Values, data: ModelData, y: Array) -> tuple[Array, Array]:
    """The log density of each row's response and that of all other sites, with y `shown` or hidden."""
    model = handlers.condition(partial(site.function, data, y if shown else None), data={site.name: y})
    sites = trace_at(model, lambda name, bijection, _: bijection(point[name]))
    rows = log_density(unwrap(sites.pop(site.name)["fn"]), y)[0]
    return rows, sum(jnp.sum(s["fn"].log_prob(s["value"])) for s in sites.values() if s["type"] == "sample")


@partial(jax.jit, static_argnums=0)
def _probe(site: Site, point: Values, data: ModelData, y: Array) -> tuple[Any, Any, Any, Any]:
    def one_row(columns: list[Array], value: Array) -> tuple[Array, Array]:
        row = ModelData(
            {name: column[None] for name, column in zip(data, columns, strict=True)}, 1, data.levels
        )
        own, rest = _log_densities(site, False, point, row, value[None])
        return own[0], rest

    def run(data: ModelData) -> None:
        trace_at(partial(site.function, data, y), lambda name, bijection, _: bijection(point[name]))

    outside, _ = checkify.checkify(run, errors=checkify.index_checks)(data)
    hidden, shown = (_log_densities(site, shown, point, data, y) for shown in (False, True))
    return outside, hidden, shown, jax.vmap(one_row)(list(data.values()), y)


def _check_rows(site: Site, latent: Mapping[str, tuple[int, ...]], data: ModelData, y: np.ndarray) -> None:
    def same(first: Array, second: Array) -> bool:
        return np.allclose(first, second, rtol=1e-7, atol=1e-9, equal_nan=True)

    rng = np.random.default_rng(0)
    # Small parameters keep the density finite when the predictors are large.
    for radius in (1.0, 1e-2, 1e-5):
        point = {name: rng.uniform(-radius, radius, shape) for name, shape in latent.items()}
        with _explained("while its rows are checked"):
            outside, hidden, shown, alone = _probe(site, point, data, y)
        if message := outside.get():
            raise EifkitError(
                f"The model indexes past the end of an array, which JAX would hide: {message.strip()} "
                "Size group effects by data.levels[name]."
            )
        if not all(map(same, hidden, shown)):
            raise EifkitError(
                "The model uses y for more than obs=y. Its priors and its distribution must not."
            )
        if not same(hidden[1], alone[1]):
            raise EifkitError(
                "A prior, a factor or a second observed site of the model depends on the rows of data, so it "
                "could not leave out a fold. Use fixed numbers in priors, and one site for the likelihood."
            )
        if not same(hidden[0], alone[0]):
            raise EifkitError(
                "The model's distribution at one row depends on the other rows, as when it centres or "
                "standardises a predictor, and would be wrong at counterfactual inputs. Standardise the "
                "column beforehand, or by fixed numbers."
            )
