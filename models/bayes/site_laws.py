"""Fit the response site of a NumPyro function, and present the result as a law."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from eifkit.errors import EifkitError, EifkitWarning
from eifkit.models import checks
from eifkit.models.arrays import stand_in_rows
from eifkit.models.base_laws import count_selected
from eifkit.models.bayes.arviz_data import Observed
from eifkit.models.bayes.objective import KeyedModel, Objective
from eifkit.models.bayes.responses import At, Response
from eifkit.models.bayes.samplers import Posterior, fit_posterior
from eifkit.models.bayes.site import ModelData, Operation, Site, evaluate_site, is_traced
from eifkit.models.design.factors import inputs
from eifkit.models.protocol import Array, Law, Problem, Values

Constants = dict[str, np.ndarray]


@dataclass(frozen=True)
class SiteTraining:
    """The rows of one fit, with the response in the site's coding."""

    owner: PreparedSite
    data: ModelData
    y: np.ndarray
    weights: np.ndarray
    seed: int

    def infer(self, constants: Constants, start: Values | None = None) -> Posterior:
        """The posterior by the method that the user chose."""
        return self._run(constants, start, seed=self.seed, **self.owner.settings)

    def mode(self, constants: Constants, start: Values | None) -> Posterior:
        return self._run(constants, start, seed=self.seed, method="map")

    def _run(self, constants: Constants, start: Values | None, **settings: Any) -> Posterior:
        arguments = {"data": self.data, "constants": constants, "y": self.y, "weights": self.weights}
        return fit_posterior(self.owner.site, arguments, start=start, label=self.owner.label, **settings)


Solver = Callable[[SiteTraining], tuple[Constants, Posterior]]


@dataclass(frozen=True)
class PreparedSite:
    """A site for a problem. `solve` chooses the constants of the function and finds its posterior."""

    description: str
    problem: Problem
    site: Site
    response: Response
    encode: Callable[[Values, int], ModelData]
    settings: Mapping[str, Any] = field(default_factory=dict)
    solve: Solver | None = None
    is_affine: Callable[[Collection[str]], bool] | None = None
    #: Deterministic sites with a value for each row, which must be computed afresh at other inputs.
    by_row: Collection[str] = ()
    #: The class of its laws, if they do not run a NumPyro function.
    kind: type[SiteLaw] | None = None

    def __post_init__(self) -> None:
        self.check_suits(self.problem)

    def holding(self, posterior: Posterior) -> PreparedSite:
        """The same site, with a posterior that was found elsewhere and serves whatever the rows."""
        return replace(self, solve=partial(_as_found, posterior))

    def check_suits(self, problem: Problem) -> None:
        column = problem.response
        if not self.response.is_discrete and column.levels and (problem.needs == "law" or column.labels):
            raise EifkitError(
                f"The column {column.name!r} is discrete, with {len(column.levels)} values, but "
                f"{self.description} gives it a continuous law, whose density is not a probability. Choose a "
                "discrete model for it, or declare its variable continuous."
            )

    @property
    def label(self) -> str:
        return f"{self.description} for {self.problem.response.name!r}"

    @cached_property
    def names(self) -> list[str]:
        return list(inputs(self.problem))

    @cached_property
    def data(self) -> ModelData:
        return self.encode({name: self.problem.data[name] for name in self.names}, self.problem.rows)

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        weights, values = checks.training(self.problem, weights, response)
        rows = stand_in_rows(weights)
        values = values[rows]
        self.check_support(values)
        training = SiteTraining(self, self.data.take(rows), self.response.code(values), weights, seed)
        assert self.solve is not None
        constants, posterior = self.solve(training)
        sites = {name: draws for name, draws in posterior.draws.items() if name not in self.by_row}
        if posterior.method == "map":
            return ModeLaw(
                self, constants, sites, posterior, rows[:1], values[:1], point=posterior.unconstrained[0]
            )
        probes = np.random.default_rng(0).choice(self.problem.rows, 256, p=weights / weights.sum())
        given = {name: self.problem.data[name] for name in self.names}
        observed = Observed(self.problem.response.name, values, given, weights > 0)
        return (self.kind or SiteLaw)(
            self, constants, sites, posterior, probes, values[probes], len(posterior.unconstrained), observed
        )

    def check_support(self, values: np.ndarray) -> None:
        support = self.response.support
        if not self.response.is_discrete:
            return
        if support is None:
            allowed, takes = (values >= 0) & (values % 1 == 0), "0, 1, 2, ..."
        else:
            allowed, takes = np.isin(values, support), str(list(support))
        if not allowed.all():
            raise EifkitError(
                f"{self.label} takes only {takes}, but the "
                f"response holds {values[~allowed][0]:g}. Give it a model that suits its values; the response "
                "of a nested regression is continuous."
            )


def _as_found(posterior: Posterior, _: SiteTraining) -> tuple[Constants, Posterior]:
    return {}, posterior


@dataclass(eq=False)
class SiteLaw(Law):
    """The site's distribution at each draw of the other `sites`. The probes are some training rows."""

    owner: PreparedSite
    constants: Constants
    sites: Mapping[str, Array]
    posterior: Posterior
    probe_rows: np.ndarray
    probe_values: np.ndarray
    draws: int = 0
    observed: Observed | None = None

    def __post_init__(self) -> None:
        self.chains = self.posterior.chains if self.draws == len(self.posterior.unconstrained) else 1
        self.support, self.diagnostics = self.owner.response.support, self.posterior.diagnostics

    def mean(self, given: Values) -> Array:
        return self.owner.response.mean(self._at(given))

    def density(self, value: Array, given: Values) -> Array:
        return self.owner.response.density(self._at(given), np.asarray(value))

    def cdf(self, value: Array, given: Values) -> Array:
        return self.owner.response.cdf(self._at(given), np.asarray(value))

    def quantile(self, probability: Array, given: Values) -> Array:
        probability = np.asarray(probability, dtype=float)
        if not np.all((probability >= 0) & (probability <= 1)):
            raise EifkitError("A quantile needs probabilities between 0 and 1.")
        return self.owner.response.quantile(self._at(given), probability)

    def nodes(self, given: Values, size: int) -> tuple[Array, Array]:
        at = self._at(given)
        return self.owner.response.nodes(replace(at, axes=max(at.axes, 2)), size)

    def is_affine(self, columns: Collection[str]) -> bool:
        if not set(columns) & set(self.owner.names):
            return True
        return self.owner.is_affine is not None and self.owner.is_affine(columns)

    def select(self, draws: slice) -> SiteLaw:
        if not self.draws:
            return self
        count = count_selected(draws, self.draws)
        return replace(self, sites={name: values[draws] for name, values in self.sites.items()}, draws=count)

    def collapse(self) -> Law:
        if not self.draws:
            return self
        means = {name: _average(values) for name, values in self.sites.items()}
        law = replace(self, sites=means, draws=0)
        stride = ceil(self.draws / 64)
        some = self.select(slice(0, None, stride))
        given = {name: self.owner.problem.data[name][self.probe_rows] for name in self.owner.names}
        with np.errstate(divide="ignore", invalid="ignore"):
            logs, own = some._predictions(given), law._predictions(given)
            distances = ((np.vstack([own, logs]) - logs.mean(axis=0)) ** 2).sum(axis=1)
        # Averaging over draws that differ by a symmetry, such as a sign, gives a law unlike any of them.
        if self.draws == 1 or not distances[0] > np.median(distances[1:]) + 1e-12:
            return law
        warnings.warn(
            f"The posterior mean of the parameters of {self.owner.label} does not predict as its draws do, so "
            "its most central draw stands in for it. Make the parameters identifiable, wrap products of them "
            'in numpyro.deterministic, or use method="posterior".',
            EifkitWarning,
            stacklevel=2,
        )
        central = int(distances[1:].argmin()) * stride
        return replace(
            law, sites={name: values[central : central + 1] for name, values in self.sites.items()}
        )

    def _predictions(self, given: Values) -> Array:
        """What two laws must agree on to count as alike."""
        return np.log(self.density(self.probe_values, given))

    def to_arviz(self) -> Any:
        whole = replace(self, sites=self._fitted, draws=len(self.posterior.unconstrained))
        return self.posterior.to_arviz(whole, self.observed)

    def _at(self, given: Values) -> At:
        if absent := [name for name in self.owner.names if name not in given]:
            raise EifkitError(f"{self.owner.label} needs values of {absent}.")
        own = {name: given[name] for name in self.owner.names}
        apply = partial(self._apply, self.sites, own)
        fitted = partial(self._apply, self._fitted, own) if is_traced(self.sites) else apply
        return At(apply, fitted, max([2 if self.draws else 0, *map(np.ndim, given.values())]))

    @property
    def _fitted(self) -> dict[str, np.ndarray]:
        return {name: self.posterior.draws[name] for name in self.sites}

    def _apply(self, sites: Mapping[str, Array], given: Values, operation: Operation, value: Array) -> Array:
        owner = self.owner
        # Under a caller's jit even constants are staged, and the fitted law must stay concrete.
        with jax.core.eval_context() if not is_traced(sites, value) else nullcontext():
            return evaluate_site(
                owner.site, operation, sites, self.constants, owner.encode, given, value, self.draws
            )


@dataclass(eq=False)
class ModeLaw(SiteLaw):
    """A law at the posterior mode, which solves the score equations of the model's own log density."""

    point: Array = None

    @property
    def parameters(self) -> np.ndarray:
        return self.point

    def with_parameters(self, parameters: Array) -> ModeLaw:
        with jax.enable_x64(True):
            prior = self._prior()
            sites = _sites_at_point(prior.program, parameters, prior.arrays)
            xp = jnp if is_traced(sites) else np
            return replace(
                self, sites={name: xp.asarray(sites[name])[None] for name in self.sites}, point=parameters
            )

    def equations(self, value: Array, given: Values) -> Array:
        owner, rows = self.owner, len(value)
        data = owner.encode({name: np.broadcast_to(given[name], rows) for name in owner.names}, rows)
        with jax.enable_x64(True):
            prior, y = self._prior(), owner.response.code(value)
            return _result(_scores(prior.program, self.point, prior.arrays, data, self.constants, y))

    def penalty(self) -> Array:
        with jax.enable_x64(True):
            prior = self._prior()
            return _result(_prior_slope(prior.program, self.point, prior.arrays))

    def _prior(self) -> Objective:
        """The model on one row of weight zero."""
        owner = self.owner
        row = {"data": owner.data.take(self.probe_rows), "y": owner.response.code(self.probe_values)}
        return Objective(
            owner.site, {**row, "constants": self.constants, "weights": np.zeros(1)}, owner.label
        )


def _average(draws: np.ndarray) -> np.ndarray:
    """The mean as one draw. That of whole numbers is rounded, since they may index."""
    mean = draws.mean(axis=0, keepdims=True)
    return mean if draws.dtype.kind == "f" else mean.round().astype(draws.dtype)


def _result(array: Array) -> Array:
    return array if is_traced(array) else np.asarray(array)


_sites_at_point = jax.jit(KeyedModel.sites, static_argnums=0)


@partial(jax.jit, static_argnums=0)
def _prior_slope(program: KeyedModel, point: Array, arrays: list[Array]) -> Array:
    return -jax.grad(program.potential)(point, arrays)


@partial(jax.jit, static_argnums=0)
def _scores(
    program: Any, point: Array, arrays: list[Array], data: ModelData, constants: Constants, y: Array
) -> Array:
    def log_likelihood(point: Array) -> Array:
        sites = program.sites(point, arrays)
        return program.model.log_likelihood(
            {name: sites[name] for name in program.shapes}, data, constants, y
        )

    return jax.jacfwd(log_likelihood)(point).T
