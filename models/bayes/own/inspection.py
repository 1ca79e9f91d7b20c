"""Find the response site of a user's NumPyro function, and check that it is a conditional law of one row."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from eifkit.errors import EifkitError
from eifkit.models.bayes.distributions import unwrap
from eifkit.models.bayes.objective import DiscreteSite, trace_at_zero
from eifkit.models.bayes.own.calls import Invocation
from eifkit.models.bayes.own.rewriting import Summed
from eifkit.models.bayes.own.row_checks import RowCheck, explained, log_densities, masked_or_scaled
from eifkit.models.bayes.responses import FiniteResponse, Response, SomeLabels, response_of
from eifkit.models.bayes.site import ModelData, Site
from eifkit.models.bayes.site_laws import PreparedSite, Solver
from eifkit.models.design.factors import inputs
from eifkit.models.protocol import Array, Column, Problem, Values

#: Whole numbers above this overflow when raised to a modest power, so they stay floats unless they index.
LARGE = 1000

Found = TypeVar("Found")


class _NeedsResponse(EifkitError):
    """A function fails when its response is None."""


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


@dataclass(frozen=True)
class Inspected:
    """What is needed to fit a function that has passed."""

    site: Site
    response: Response
    encoder: Encoder
    #: The deterministic sites that have a value for each row.
    by_row: set[str]
    check: RowCheck

    def prepared(
        self,
        description: str,
        problem: Problem,
        settings: Mapping[str, Any] | None = None,
        solve: Solver | None = None,
    ) -> PreparedSite:
        return PreparedSite(
            description,
            problem,
            self.site,
            self.response,
            self.encoder,
            settings or {},
            solve,
            by_row=self.by_row,
        )


def first_that_passes(calls: Sequence[Invocation], read: Callable[[Invocation], Found]) -> Found:
    """What is read from the first way of calling a function that works, or else the likeliest way's refusal."""
    errors = []
    for call in calls:
        try:
            return read(call)
        except EifkitError as error:
            errors.append(error)
    if calls[0].arguments is None and isinstance(errors[0].__cause__, TypeError | AttributeError):
        raise EifkitError(
            f"{errors[0]} Its first argument names no column, so it was given the mapping of them all. If it is "
            'a matrix or a column, say so, as in columns={"X": ["age", "sex"]}.'
        ) from errors[0].__cause__
    raise errors[0]


def inspect_first(calls: Sequence[Invocation], problem: Problem, refits: bool) -> Inspected:
    def read(call: Invocation) -> Inspected:
        try:
            return inspect(call, problem, refits)
        except DiscreteSite:
            return inspect(Summed(call), problem, refits)
        except _NeedsResponse:
            return inspect(replace(call, needs_response=True), problem, refits)

    return first_that_passes(calls, read)


def fingerprint(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of what a function computes, which includes the global variables that it reads."""
    code = jax.make_jaxpr(function)(*arguments)
    return hashlib.sha256(
        b"".join([str(code).encode(), *(np.asarray(c).tobytes() for c in code.consts)])
    ).hexdigest()


def inspect(function: Callable[..., Any], problem: Problem, refits: bool) -> Inspected:
    columns = inputs(problem)
    given = {name: problem.data[name] for name in columns}
    with jax.enable_x64(True):
        encoder = encoder_for(partial(_survey, function), columns, given, problem.rows)
        data = encoder(given, problem.rows)
        with explained("on its data"):
            survey = _survey(function, data)
        with explained("on one row alone. Take the number of rows from len of a column, or from data.rows"):
            alone = _survey(function, data.take(np.arange(1)))
        if varying := [name for name, shape in survey.latent.items() if alone.latent.get(name) != shape]:
            raise EifkitError(
                f"The latent site {varying[0]!r} has a value for each row, which says nothing about other rows "
                "or other inputs. Integrate it out (a Poisson with gamma noise is dist.NegativeBinomial2), or "
                "index it by a group column, with a fixed size or one from data.levels."
            )
        response = with_levels(survey.response, problem.response)
        # A finite value on the site's scale, for a response that is only known at each fit.
        values = problem.data.get(
            problem.response.name, np.full(problem.rows, (response.support or (0.5,))[0])
        )
        y = np.asarray(response.code(values), dtype=float)
        point = {name: np.zeros(shape) for name, shape in survey.latent.items()}
        site = Site(function, survey.name)
        try:
            with explained("with y=None. Use y only as obs=y"):
                site = replace(
                    site, fingerprint=fingerprint(partial(log_densities, site, False), point, data, y)
                )
        except EifkitError as error:
            raise _NeedsResponse(str(error)) from error.__cause__
        check = RowCheck(site, survey.latent, refits)
        check.before_fits(data, y)
    by_row = {name for name, shape in survey.deterministic.items() if alone.deterministic.get(name) != shape}
    return Inspected(site, response, encoder, by_row, check)


def encoder_for(
    run: Callable[[ModelData], Any], columns: Mapping[str, Column], given: Values, rows: int
) -> Encoder:
    """`run` raises if the model cannot take some data."""
    ranges = {}
    for name, values in given.items():
        # These rows may be a subgroup, and a function must read each subgroup as it would the whole frame.
        column = columns[name]
        values = np.concatenate(
            [values, column.levels or (), range(len(column.labels or ())), column.extent or ()]
        )
        if np.all((values == np.round(values)) & (np.abs(values) < 2**31)):
            ranges[name] = int(values.min()), int(values.max())
    levels = {name: highest + 1 for name, (lowest, highest) in ranges.items() if lowest >= 0}

    def indices(names: list[str]) -> list[str]:
        """Those of these columns that the model cannot take as floats, by halving."""
        others = {name: ends for name, ends in ranges.items() if name not in names}
        try:
            run(Encoder(others, levels)(given, rows))
        except Exception:
            half = len(names) // 2
            return indices(names[:half]) + indices(names[half:]) if half else names
        return []

    needed = indices(list(ranges)) if ranges else []
    kept = {name: ends for name, ends in ranges.items() if name in needed or max(map(abs, ends)) <= LARGE}
    return Encoder(kept, levels, tuple(needed))


def _survey(function: Callable[..., Any], data: ModelData) -> Survey:
    """Trace a function without computing anything."""
    found = []

    def run(data: ModelData, y: Array) -> None:
        sites, latent = trace_at_zero(partial(function, data, y))
        observed = [site for site in sites.values() if site["type"] == "sample" and site["value"] is y]
        if len(observed) != 1:
            raise EifkitError(
                f"Exactly one site must have obs=y, but {len(observed)} do. Pass y as it is: for a transformed "
                "response, use a distribution such as dist.LogNormal or dist.TransformedDistribution."
            )
        law = checked_law(observed[0], data.rows)
        shapes = {
            name: jnp.shape(site["value"]) for name, site in sites.items() if site["type"] == "deterministic"
        }
        found.append(Survey(observed[0]["name"], response_of(law), latent, shapes))

    jax.eval_shape(run, data, np.zeros(data.rows))
    return found[0]


def checked_law(site: dict[str, Any], rows: int) -> Any:
    law, name = unwrap(site["fn"]), site["name"]
    if isinstance(law, dist.MaskedDistribution) or site["scale"] is not None:
        raise masked_or_scaled(name)
    if law.event_shape or site["fn"].shape() not in ((), (1,), (rows,)):
        raise EifkitError(
            f"The site {name!r} must give one independent number for each row, but for {rows} rows its shape "
            f"is {site['fn'].batch_shape} with events of shape {site['fn'].event_shape}. Take every predictor "
            "from the function's arguments, and the number of rows from len of a column or from data.rows."
        )
    if isinstance(law, dist.TransformedDistribution) and law.base_dist.support.is_discrete:
        raise EifkitError(f"The site {name!r} transforms a discrete distribution. Recode the column instead.")
    return law


def with_levels(response: Response, column: Column) -> Response:
    """A finite site with a value for each of a column's levels stands for those levels."""
    count = len(column.levels or ())
    if isinstance(response, FiniteResponse) and column.levels and len(response.values) == count:
        return FiniteResponse(column.levels, response.first)
    if column.labels is not None:
        count = len(column.labels)
        if isinstance(response, FiniteResponse) and len(response.values) == count:
            codes = tuple(map(float, range(count)))
            return SomeLabels(codes, response.first, column.levels or codes)
    if response.is_discrete and column.labels is not None:
        raise EifkitError(
            f"The column {column.name!r} has {count} levels, so its site must take exactly the values 0 to "
            f"{count - 1}, as dist.Categorical with {count} categories does."
        )
    return response
