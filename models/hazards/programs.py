"""A hazard from a NumPyro function for the time until one way of leaving, which every other way censors.

However the function writes its censored likelihood, that of a row which is censored at t is the chance of lasting
beyond t. So the function is read as a likelihood for each row, and needs no particular distribution.
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.primitives import Messenger
from scipy.special import logit

from eifkit.errors import EifkitError
from eifkit.models.bayes.own.calls import Invocation, calls_of, title
from eifkit.models.bayes.own.custom import NumPyro, naming
from eifkit.models.bayes.site import ModelData
from eifkit.models.design.factors import inputs
from eifkit.models.hazards.risk_sets import CrudeLaw, ReadFromLaw, RiskSets, StepLaw, on_first_axis
from eifkit.models.protocol import Array, Column, Values

#: A 1 with the log odds L - SHIFT has the log likelihood L - SHIFT, to rounding. That makes any likelihood one site.
SHIFT = 30.0
#: The rows at which a fit is checked to be a law of a time.
CHECKED_ROWS = 50


class PreparedCensored:
    def __init__(self, model: NumPyro, risks: RiskSets) -> None:
        problem, self.risks, self.time = risks.problem, risks, risks.problem.response.name
        with naming(f"NumPyro({title(model.model)}) for {risks.name}"):
            call = calls_of(model.model, model.columns, [*inputs(problem), risks.event], self.time)[0]
        as_one_site = copy(model)
        object.__setattr__(as_one_site, "model", _RowLikelihood(call, self.time, risks.event))
        object.__setattr__(as_one_site, "columns", ())
        ones = Column(risks.name, levels=(0.0, 1.0))
        predictors = (*problem.predictors, Column(self.time), Column(risks.event, levels=(0.0, 1.0)))
        data = {**problem.data, risks.event: 1.0 * risks.leaves, ones.name: np.ones(problem.rows)}
        self._prepared = as_one_site.prepare(
            replace(problem, response=ones, predictors=predictors, data=data)
        )
        self.description = self._prepared.description

    def fit(self, weights: np.ndarray, seed: int) -> StepLaw:
        if not weights @ self.risks.leaves:
            return CrudeLaw(np.zeros(len(self.risks.grid)))
        law = _ProgramLaw(self, self._prepared.fit(weights, seed))
        self._check(law.collapse())
        return law

    def _check(self, law: _ProgramLaw) -> None:
        problem, ends = self.risks.problem, self.risks.grid.ends
        given = {name: problem.data[name][None, :CHECKED_ROWS] for name in inputs(problem)}
        at_zero, soon, *later = law.log_survival(
            given, np.array([0.0, 1e-9 * ends[ends > 0].min(initial=1), *ends])
        )
        starts_at_one = ends[0] == 0 or (np.fmax(at_zero, soon) > -0.05).all()
        with np.errstate(invalid="ignore"):
            rises = np.diff([np.zeros_like(soon), *later], axis=0) > 1e-6
        if not starts_at_one or rises.any():
            raise EifkitError(
                f"{self.description} is no censored likelihood. Where {self.risks.event} is 0, a row's likelihood "
                f"must be the chance of lasting beyond {self.time}, which falls from 1. Correct that, or leave "
                f"{self.risks.event} out of the function, and its distribution will be censored for it."
            )


@dataclass(frozen=True)
class _RowLikelihood:
    """A function with all its terms for the rows gathered in one site."""

    call: Invocation
    time: str
    event: str

    @property
    def __name__(self) -> str:
        return title(self.call.function.model)

    def __call__(self, data: ModelData, y: Array = None) -> None:
        watched, times = _Watched(data, data.rows, data.levels), data[self.time].astype(float)
        watched.read = set()
        with _RowSites(data.rows) as found:
            self.call(watched, times)
        if not found.sites:
            raise EifkitError(
                f"It has no term for each row. Observe the time with obs={self.time}, or pass numpyro.factor a log "
                "likelihood for each row, and not their sum."
            )
        if self.event in watched.read:
            total = sum(_scaled(site, site["fn"].log_prob(site["value"])) for site in found.sites)
        else:
            total = _censored(found.sites, times, data[self.event] == 1)
        numpyro.sample("rows", dist.BernoulliLogits(total - SHIFT), obs=y)


def _scaled(site: Mapping[str, Any], log_likelihood: Array) -> Array:
    return log_likelihood if site["scale"] is None else site["scale"] * log_likelihood


def _censored(sites: list[dict[str, Any]], times: Array, is_seen: Array) -> Array:
    """For a function that never reads the event, and so states the law of the uncensored time."""
    site, *others = sites
    if others or site["value"] is not times:
        raise EifkitError(
            "A function that does not read the event must observe the time as it is, at one site."
        )
    try:
        beyond = jnp.log1p(-jnp.minimum(site["fn"].cdf(times), 1 - 1e-15))
    except NotImplementedError:
        raise EifkitError(
            "Its distribution has no cdf. Take the event as an argument, and write the censored rows' likelihood "
            "with numpyro.factor."
        ) from None
    return _scaled(site, jnp.where(is_seen, site["fn"].log_prob(times), beyond))


class _Watched(ModelData):
    read: set[str]

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Array:
        self.read.add(name)
        return super().get(name, default)


class _RowSites(Messenger):
    """Takes out the observed sites and the factors that have a term for each row."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._rows = rows
        self.sites: list[dict[str, Any]] = []

    def __enter__(self) -> _RowSites:
        super().__enter__()
        return self

    def process_message(self, msg: dict[str, Any]) -> None:
        is_observed = msg["type"] == "sample" and msg["is_observed"]
        if is_observed and jnp.shape(msg["fn"].log_prob(msg["value"])) == (self._rows,):
            msg["stop"] = True
            self.sites.append(msg)


class _ProgramLaw(ReadFromLaw[PreparedCensored]):
    def log_survival(self, given: Values, times: np.ndarray) -> np.ndarray:
        clock = on_first_axis(times, given)
        stacked = {name: array[None] for name, array in given.items()}
        stacked |= {self._owner.time: clock, self._owner.risks.event: np.zeros((1,) * clock.ndim)}
        shape = np.broadcast_shapes((max(1, self.draws), 1), *map(np.shape, stacked.values()))
        return np.broadcast_to(logit(np.asarray(self._law.mean(stacked))) + SHIFT, shape)

    def hazards(self, given: Values, count: int) -> np.ndarray:
        risks = self._owner.risks
        # A step's censoring lasts until just before the next step's time.
        before_next = np.nextafter(np.append(risks.grid.times[1:], risks.grid.ends[-1]), 0)
        ends = (before_next if risks.code == 0 else risks.grid.ends)[:count]
        # The floor keeps the hazard finite after the chance of lasting has reached zero.
        falls = np.diff(np.maximum(self.log_survival(given, ends), -700.0), axis=0, prepend=0.0)
        return -np.expm1(np.minimum(falls, 0.0))
