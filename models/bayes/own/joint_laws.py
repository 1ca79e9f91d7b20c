"""Fit a joint program once, and present each observed site as a law."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.arrays import stand_in_rows
from eifkit.models.bayes.objective import DiscreteSite, split_by_site
from eifkit.models.bayes.own.calls import Invocation
from eifkit.models.bayes.own.custom import naming
from eifkit.models.bayes.own.draws import Draws
from eifkit.models.bayes.own.inspection import Inspected, encoder_for, fingerprint, first_that_passes, inspect
from eifkit.models.bayes.own.joint_sites import (
    Conditional,
    Program,
    ancestors,
    log_densities,
    parents_of,
    survey_program,
)
from eifkit.models.bayes.own.matching import matched
from eifkit.models.bayes.own.row_checks import arbitrary_points, explained
from eifkit.models.bayes.samplers import Posterior, fit_posterior
from eifkit.models.bayes.site import ModelData
from eifkit.models.bayes.site_laws import PreparedSite
from eifkit.models.design.factors import check_not_filled, inputs
from eifkit.models.protocol import Column, JointLaw, Law, Problem


@dataclass(frozen=True, eq=False)
class PreparedProgram:
    description: str
    program: Program
    data: ModelData
    #: For each observed column, the columns that its site depends on, what was found of it, and its model.
    parents: Mapping[str, tuple[str, ...]]
    found: Mapping[str, Inspected]
    sites: Mapping[str, PreparedSite]
    settings: Mapping[str, Any]
    given: Posterior | None = None

    def check_problems(self, problems: Sequence[Problem]) -> None:
        unmodelled: dict[str, set[str]] = {}
        for problem in problems:
            column, given = problem.response.name, list(inputs(problem))
            self.check_order(column, given)
            self.sites[column].check_suits(problem)
            own = set(given) - set(self.sites)
            if differing := sorted(unmodelled.setdefault(column, own) ^ own):
                raise EifkitError(
                    f"The estimand needs the law of {column!r} both with and without {differing[0]!r}, which "
                    f"{self.description} has no site for, so one site cannot be both. Give one of the two laws a "
                    "model of its own; ek.plan with the default models lists their keys."
                )

    def check_order(self, column: str, given: Sequence[str]) -> None:
        """A site is the law given its parents and any columns that do not descend from it, and no other."""
        if column not in self.sites:
            raise EifkitError(
                f"{self.description} has no site with obs= the column {column!r}, only for {list(self.sites)}. "
                f"Key it by those, as in models=dict.fromkeys({list(self.sites)}, program)."
            )
        advice = (
            "Write the sites in the estimand's causal order, or give this law a model of its own; ek.plan with "
            "the default models lists the keys."
        )
        needed = f"The estimand needs the law of {column!r} given {list(given)}, but in {self.description}"
        if lacking := [name for name in self.parents[column] if name not in given]:
            raise EifkitError(f"{needed} its site also depends on {lacking[0]!r}. {advice}")
        if later := [name for name in given if column in ancestors(name, self.parents)]:
            raise EifkitError(f"{needed} {later[0]!r} comes after it, so its site is another law. {advice}")

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> ProgramLaw:
        posterior = self.given
        if posterior is None:
            rows = stand_in_rows(weights)
            arguments = {"data": self.data.take(rows), "weights": np.asarray(weights, dtype=float)}
            posterior = fit_posterior(
                self.program, arguments, seed=seed, label=self.description, **self.settings
            )
            with naming(self.description):
                self.check_rows(posterior)
        laws = {column: site.holding(posterior).fit(weights, seed) for column, site in self.sites.items()}
        return ProgramLaw(self, laws)

    def check_rows(self, posterior: Posterior) -> None:
        """Arbitrary parameters can hide a dependence that fitted ones show."""
        point = posterior.unconstrained[0]
        for column, site in self.sites.items():
            self.found[column].check.after_fit(point, site.data, site.problem.data[column])
        latent = next(iter(self.found.values())).check.latent
        with jax.enable_x64(True):
            parents = parents_of(self.program, [split_by_site(point, latent)], self.data, refits=False)
        for column, names in parents.items():
            if hidden := [name for name in names if name not in self.parents[column]]:
                raise EifkitError(
                    f"The site of {column!r} depends on {hidden[0]!r} at the fitted parameters, and not at small "
                    "ones, so the program's order could not be read. Standardise the columns."
                )


@dataclass(eq=False)
class ProgramLaw(JointLaw):
    owner: PreparedProgram
    laws: Mapping[str, Law]

    def __post_init__(self) -> None:
        self.draws = next(iter(self.laws.values())).draws

    def conditional(self, response: str, given: Sequence[str]) -> Law:
        self.owner.check_order(response, given)
        return self.laws[response]

    def select(self, draws: slice) -> ProgramLaw:
        return replace(self, laws={column: law.select(draws) for column, law in self.laws.items()})

    def collapse(self) -> ProgramLaw:
        return replace(self, laws={column: law.collapse() for column, law in self.laws.items()})


def prepare_program(
    calls: Sequence[Invocation],
    columns: Mapping[str, Column],
    values: Mapping[str, np.ndarray],
    description: str,
    settings: Mapping[str, Any],
    draws: Draws | None,
) -> PreparedProgram:
    with jax.enable_x64(True):
        program, latent, data = first_that_passes(calls, partial(_read, columns, values))
        parents = parents_of(program, arbitrary_points(latent), data, refits=draws is None)
    if cyclic := [column for column in parents if column in ancestors(column, parents)]:
        raise EifkitError(
            f"The site of {cyclic[0]!r} depends on that column itself, directly or through other sites. Each site "
            "may use only the columns that come before it."
        )
    found, sites = {}, {}
    for column, names in parents.items():
        own = {name: values[name] for name in (*names, column)}
        problem = Problem(columns[column], tuple(columns[name] for name in names), own, data.rows, "mean")
        check_not_filled(problem, "JointNumPyro")
        stand_ins = tuple((name, array[0].item()) for name, array in data.items() if name not in names)
        function = Conditional(program, column, stand_ins, tuple(data.levels.items()))
        with naming(f"At the site of {column!r}"):
            found[column] = inspect(function, problem, refits=draws is None)
        sites[column] = found[column].prepared(description, problem)
        sites[column].check_support(values[column])
        if not np.array_equal(found[column].response.code(values[column]), values[column]):
            raise EifkitError(
                f"The site of {column!r} takes other values than the column's {list(columns[column].levels or ())}. "
                "Recode the column as 0, 1, ..."
            )
    prepared = PreparedProgram(description, program, data, parents, found, sites, settings)
    if draws is None:
        return prepared
    by_row = set().union(*(each.by_row for each in found.values()))
    given = matched(draws, program, {"data": data, "weights": np.ones(data.rows)}, by_row, description)
    prepared.check_rows(given)
    return replace(prepared, given=given)


def _read(
    columns: Mapping[str, Column], values: Mapping[str, np.ndarray], call: Invocation
) -> tuple[Program, dict[str, tuple[int, ...]], ModelData]:
    rows = len(next(iter(values.values())))
    data = encoder_for(partial(survey_program, call), columns, values, rows)(values, rows)
    advice = (
        "If it stands for a column, the estimand must have that column among its variables, which here are "
        f"{list(columns)}. Otherwise sum or integrate it out, as with dist.MixtureSameFamily."
    )
    try:
        with explained("on its data"):
            program, latent = survey_program(call, data)
        with explained("on one row alone. Take every size from its arguments"):
            alone = survey_program(call, data.take(np.arange(1)))[1]
    except DiscreteSite as error:
        raise EifkitError(f"The site {error.name!r} is discrete, and is not observed. {advice}") from None
    if varying := [name for name, shape in latent.items() if alone.get(name) != shape]:
        raise EifkitError(f"The site {varying[0]!r} has a value for each row, and is not observed. {advice}")
    point = {name: np.zeros(shape) for name, shape in latent.items()}
    digest = fingerprint(partial(log_densities, program), point, data, data)
    return replace(program, fingerprint=digest), latent, data
