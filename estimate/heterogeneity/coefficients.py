"""A projection's coefficients as estimands of the language, for deriving and for methods without row scores."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import product
from math import prod
from types import SimpleNamespace
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.context import overall_parts
from eifkit.derive.core.nodes import Apply, Slot, expectation, slots_in
from eifkit.derive.core.walks import partial, variables
from eifkit.derive.functions import exp, log, sqrt
from eifkit.derive.language import Expression, Variable, indicator, inverse, lift
from eifkit.errors import EifkitError
from eifkit.estimate.data.reader import MOST_LEVELS
from eifkit.estimate.heterogeneity.averages import subgroup_of
from eifkit.estimate.heterogeneity.bases import INTERCEPT
from eifkit.estimate.reports.answers import label_parts
from eifkit.models.design.factors import Coded, Linear
from eifkit.models.design.formulas import CodeFactor
from eifkit.models.design.terms import coded, terms_of
from eifkit.models.protocol import Column, Problem

#: A term, from the function that gives each column as an expression.
Term = Callable[[Callable[[str], Expression]], Any]
#: The inverse of the terms' second moments is written out, and its derivative grows as the fourth power of this.
MOST_TERMS = 10
_FUNCTIONS = {"log": log, "exp": exp, "sqrt": sqrt}
_SCOPE = {"I": lift, "np": SimpleNamespace(**_FUNCTIONS), **_FUNCTIONS}
_WHOLE = 'Fit the whole projection, by method="one-step" or "tmle" with the default variance'


def term_label(label: Hashable, term: str) -> Hashable:
    return (*label_parts(label), term)


def stated_terms(formula: str, columns: Sequence[str], problem: Problem | None) -> dict[str, Term]:
    """The formula's terms by name. Without the data of a `problem`, each column is taken for a number."""
    has_data = problem is not None
    if problem is None:
        stand_ins = dict.fromkeys(columns, np.arange(1.0, 31.0))
        problem = Problem(Column("the effect"), tuple(map(Column, columns)), stand_ins, 30, "mean")
    stated = terms_of(formula, problem)
    terms: dict[str, Term] = {INTERCEPT: lambda _: 1} if [] in stated else {}
    for factors in coded(stated):
        for choice in product(*(_columns_of(factor, problem, has_data).items() for factor in factors)):
            terms[":".join(name for name, _ in choice)] = _product([own for _, own in choice])
    if not 0 < len(terms) <= MOST_TERMS:
        raise EifkitError(
            f"Coefficients are written out for 1 to {MOST_TERMS} terms, not {len(terms)}. {_WHOLE}."
        )
    return terms


def coefficients(estimand: Expression, terms: Mapping[str, Term]) -> dict[str, Expression]:
    """The solution of the normal equations, among the rows that the estimand averages over."""
    parts, group = overall_parts(estimand.expr), subgroup_of(estimand)
    constant = estimand.expr.xreplace(dict.fromkeys(parts, sp.S.Zero))

    def values(part: Apply) -> list[sp.Expr]:
        slots = [*variables(part), *variables(estimand.expr)]
        return [lift(term(lambda name: _column(name, slots))).expr for term in terms.values()]

    def mean(integrand: sp.Expr, part: Apply) -> Expression:
        formula = expectation(integrand, slots_in(integrand) - set(group), group).xreplace(group)
        return Expression(formula, estimand._context.of(part))

    first = values(parts[0])
    gram = [[mean(left * right, parts[0]) for right in first] for left in first]
    moments = np.array([mean(constant * own, parts[0]) for own in first], dtype=object)
    for part in parts:
        own = [mean(value * part.definition.integrand, part) for value in values(part)]
        moments = moments + np.array([each * partial(estimand.expr, part) for each in own], dtype=object)
    notes = estimand._context.notes
    solution = dict(zip(terms, inverse(gram) @ moments, strict=True))
    return {
        name: own._with_context(notes=notes).named(name, estimand.contrast) for name, own in solution.items()
    }


def _column(name: str, slots: Sequence[Slot]) -> Expression:
    slot = next(slot for slot in slots if name in slot.columns)
    return Variable(slot.title, columns=slot.columns)[name] if slot.nature == "block" else Expression(slot)


def _product(factors: Sequence[Term]) -> Term:
    return lambda column: prod(factor(column) for factor in factors)


def _columns_of(factor: Any, problem: Problem, has_data: bool) -> dict[str, Term]:
    if isinstance(factor, Linear):
        return {factor.name: lambda column: column(factor.name)}
    own = [column for column in problem.predictors if column.name in factor.columns]
    levels = np.unique(problem.data[own[0].name])
    if (
        has_data
        and len(own) == 1
        and (own[0].levels or (isinstance(factor, Coded) and len(levels) <= MOST_LEVELS))
    ):
        values = factor.evaluate({own[0].name: levels})
        return {name: _by_level(own[0], levels, values[index]) for index, name in enumerate(factor.names)}
    if isinstance(factor, CodeFactor) and len(factor.names) == 1:
        return {factor.names[0]: lambda column: _evaluated(factor, column)}
    raise _needs_data(factor)


def _by_level(own: Column, levels: Any, values: np.ndarray) -> Term:
    pairs = [(own.label(level), float(value)) for level, value in zip(levels, values, strict=True) if value]
    return lambda column: sum(value * indicator(column(own.name), label) for label, value in pairs)


def _evaluated(factor: CodeFactor, column: Callable[[str], Expression]) -> Expression:
    try:
        return lift(factor.run_on([column(name) for name in factor.columns], _SCOPE))
    except (NameError, AttributeError, TypeError, EifkitError):
        raise _needs_data(factor) from None


def _needs_data(factor: Any) -> EifkitError:
    return EifkitError(
        f"The terms in {', '.join(factor.columns)} take knots or levels from the data, or are outside the language, so "
        f"they are not written out as estimands. {_WHOLE}, or add those terms to the data as covariates."
    )
