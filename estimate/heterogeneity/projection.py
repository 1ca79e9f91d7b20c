"""`project`: the best approximation of a conditional effect by the terms of a formula."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

from eifkit.derive.core.walks import variables
from eifkit.derive.language import Expression, as_estimand
from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import check_columns
from eifkit.estimate.data.reader import read_table
from eifkit.estimate.heterogeneity.averages import check_modifiers, modifiers_of, subgroup_of
from eifkit.estimate.heterogeneity.bases import CurveBasis
from eifkit.estimate.heterogeneity.coefficients import coefficients, stated_terms, term_label
from eifkit.estimate.heterogeneity.fitted_projection import from_coefficients, from_scores
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.staged import Staged
from eifkit.models.design.formulas import columns_in
from eifkit.models.protocol import Problem


class Projection(Staged, Mapping[Hashable, Expression]):
    """The coefficients of a projection, as estimands by term. `fit` takes levels and knots from its data."""

    def __init__(self, estimands: Mapping[Hashable, Expression], is_scalar: bool, on: str) -> None:
        self._estimands, self._is_scalar, self.on = estimands, is_scalar, on
        self._columns = columns_in(on, modifiers_of(next(iter(estimands.values()))))
        for estimand in estimands.values():
            check_modifiers(estimand, self._columns)

    def __getitem__(self, label: Hashable) -> Expression:
        return self._without_data[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._without_data)

    def __len__(self) -> int:
        return len(self._without_data)

    def __repr__(self) -> str:
        names = ", ".join(str(own.label or label) for label, own in self._estimands.items())
        return f"The projection on {self.on} of: {names}"

    def staged(
        self, job_of: Callable[[Any], Job], by: Sequence[str] | None
    ) -> tuple[Job, Callable[[Any], Any]]:
        if by:
            raise EifkitError(
                f'by= does not cover a projection. Put the group in its formula: "group * ({self.on})".'
            )
        job = job_of(next(iter(self._estimands.values())) if self._is_scalar else self._estimands)
        # Each coefficient's own one-step estimate is a regression of the rows' scores, so one fit gives them all.
        if job.options.interval == "eif":
            return job, partial(from_scores, self.on, self._columns)
        check_columns(job.frame, self._columns)
        slots = variables(*(estimand.expr for estimand in self._estimands.values()))
        table = read_table(
            job.frame.dropna(subset=self._columns),
            [slot for slot in slots if set(slot.columns) & set(self._columns)],
        )
        basis = CurveBasis(self.on, table, self._columns)
        labels = None if self._is_scalar else list(self._estimands)
        return job_of(self._by_term(basis.problem)), partial(from_coefficients, basis, labels)

    @cached_property
    def _without_data(self) -> dict[Hashable, Expression]:
        return self._by_term(None)

    def _by_term(self, problem: Problem | None) -> dict[Hashable, Expression]:
        found, terms = {}, stated_terms(self.on, self._columns, problem)
        for label, estimand in self._estimands.items():
            for term, coefficient in coefficients(estimand, terms).items():
                found[term if self._is_scalar else term_label(label, term)] = coefficient
        return found


def project(estimand: Any, on: str) -> Projection:
    """The least-squares approximation of an estimand's conditional effect by the terms of a formula.

    Args:
        estimand: An average over baseline covariates, such as an average effect, the effect on the treated, or a
            natural or survival effect. Or a mapping of them.
        on: A formula in those covariates, such as "age + sex" or "bs(age, df=5)".

    Returns:
        A mapping of estimands by term. `fit` takes it whole, and its result also has `curve` and `variation`.

    >>> import eifkit as ek
    >>> list(ek.project(ek.catalog.ate("A", "Y", ["age", "sex", "bmi"]), on="age + sex"))
    ['Intercept', 'age', 'sex']
    """
    if not isinstance(on, str) or not on.strip():
        raise EifkitError(f'on takes a formula, such as "age + sex", not {on!r}.')
    if isinstance(estimand, Projection):
        raise EifkitError("This is a projection already. Project the estimand that it was made from.")
    is_scalar = not isinstance(estimand, Mapping)
    estimands = {
        label: as_estimand(own) for label, own in ({"estimand": estimand} if is_scalar else estimand).items()
    }
    if not estimands:
        raise EifkitError("There is no estimand to project.")
    for label, own in estimands.items():
        subgroup_of(own if is_scalar or own.label else own.named(str(label)))
    return Projection(estimands, is_scalar, on)
