"""Summaries of counterfactual outcomes other than their means: ranks, tails, and models across regimes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import product
from numbers import Real
from typing import Any

from eifkit.derive.assuming import SEQUENTIAL, UNCONFOUNDED, assuming
from eifkit.derive.catalog.longitudinal import histories_of, under_regime
from eifkit.derive.core.context import Contest
from eifkit.derive.functions import exp, expit, maximum
from eifkit.derive.language import E, Expression, Variable, lift
from eifkit.derive.roles import (
    Name,
    Names,
    adjustment_roles,
    arms,
    effects,
    entry,
    several,
    single,
    versus,
)
from eifkit.derive.roots import Parameter, quantile, root
from eifkit.errors import EifkitError

INVERSE_LINKS = {"identity": lift, "log": exp, "logit": expit}


@assuming(UNCONFOUNDED)
def mann_whitney(
    treatment: Name, outcome: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> Expression:
    """P(Y(a) > Y'(a')) for two independent people, with a tie counted as a half. No effect is 0.5.

    With covariates it needs a model of the outcome's whole law, which no propensity makes up for.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.mann_whitney("treated", "score", ["age"]).label
    'Mann-Whitney effect'
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    other = Y.copy()
    a, reference = arms(contrast)
    wins = ((other < Y) + (other <= Y)) / 2
    rank = E(E(wins, over=[other], given=[A, *X]).at({A: reference}), over=X)
    effect = E(E(rank, given=[A, *X]).at({A: a}))
    effect = effect._with_context(sources=(Contest(effect.expr),))
    return entry(effect, "Mann-Whitney effect", versus(A, contrast), [*X, A, Y])


@assuming(UNCONFOUNDED)
def expected_shortfall(
    treatment: Name,
    outcome: Name,
    covariates: Names = (),
    level: Any = 1,
    q: float = 0.9,
    tail: str = "upper",
) -> Expression:
    """The mean of Y(a) beyond its quantile q. Subtract two of them for an effect.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        level: The treatment a.
        q: The quantile's level: one number between 0 and 1.
        tail: "upper" for the mean above the quantile, or "lower" for the mean below it.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.expected_shortfall("insured", "cost", ["age"], level=0, q=0.95).contrast
    'insured = 0, above the 0.95 quantile'
    """
    if tail not in ("upper", "lower") or not isinstance(q, Real):
        raise EifkitError(f'q must be one number, and tail "upper" or "lower"; got {q!r} and {tail!r}.')
    A, Y, X = adjustment_roles(treatment, outcome, covariates)

    def mean(value: Expression) -> Expression:
        return E(E(value, given=[A, *X]).at({A: level}))

    # Rockafellar and Uryasev's form is flat in the quantile, and is right at a point mass too.
    cut = quantile(mean(Y), Y, q)
    if tail == "upper":
        shortfall, side = cut + mean(maximum(Y - cut, 0)) / (1 - lift(q)), "above"
    else:
        shortfall, side = cut - mean(maximum(cut - Y, 0)) / q, "below"
    return entry(
        shortfall, "expected shortfall", f"{A.name} = {level!r}, {side} the {q:g} quantile", [*X, A, Y]
    )


@assuming(SEQUENTIAL)
def marginal_structural_model(
    treatments: Names,
    outcome: Name,
    covariates: Names | Sequence[Names] = (),
    modifiers: Names = (),
    link: str = "identity",
    levels: Sequence[float] | None = None,
) -> dict[Hashable, Expression]:
    """The coefficients of a working model for the mean outcome under each regime, by its total dose.

    The model is link(E[Y(a) | V]) = intercept + dose x sum(a), plus V and dose x V for each modifier V. Every
    regime counts the same. If the model is wrong, the coefficients are those of its best fit.

    Args:
        treatments: One column, or a list with one for each period.
        covariates: For a list of treatments, an item for each period: what is measured just before it.
        modifiers: Numeric columns among the first period's covariates. Code text as columns of 0 and 1.
        link: "identity", "log" or "logit".
        levels: The numbers that each treatment is set to. The default is its declared levels, or else 0 and 1.
        outcome: The outcome's column, or its Variable.

    Returns:
        An estimand for each term.

    >>> import eifkit as ek
    >>> list(ek.catalog.marginal_structural_model(["A1", "A2"], "Y", [["age", "sex"], "L2"], modifiers="age"))
    ['intercept', 'dose', 'age', 'dose:age']
    """
    if link not in INVERSE_LINKS:
        raise EifkitError(f"link must be one of {list(INVERSE_LINKS)}, not {link!r}.")
    if isinstance(treatments, str | Variable):
        treatments, covariates = [treatments], [several(covariates)]
    Y = single(outcome, "outcome")
    treatments = [_with_levels(name) if levels is None else name for name in several(treatments)]
    histories = histories_of(treatments, Y, several(covariates) or [() for _ in treatments])
    A = [history[-1] for history in histories]
    doses = [_doses(treatment.levels if levels is None else levels) for treatment in A]
    V = _modifiers(modifiers, histories[0][:-1])

    def terms(dose: float) -> dict[str, Any]:
        return {"intercept": 1, "dose": dose, **V, **{f"dose:{name}": dose * v for name, v in V.items()}}

    beta = {name: Parameter(f"β{index}") for index, name in enumerate(terms(0))}
    scores: dict[str, Any] = dict.fromkeys(beta, 0)
    for regime in product(*doses):
        row = terms(sum(regime))
        predictor = sum(beta[name] * row[name] for name in beta)
        residual = under_regime(Y, histories, regime) - INVERSE_LINKS[link](predictor)
        scores = {name: scores[name] + row[name] * residual for name in beta}
    solved = root([E(score) for score in scores.values()], list(beta.values()))
    about = f"the total of {', '.join(f'{a.name} in {own}' for a, own in zip(A, doses, strict=True))}, {link} link"
    advice = tuple((a.expr, "Pass levels= with all the doses that the model is to cover.") for a in A)
    parts = {name: term._with_context(about_levels=advice) for name, term in zip(beta, solved, strict=True)}
    return effects(parts, about, [*histories[-1], Y])


def _with_levels(name: Name) -> Variable:
    """Declared levels make a fit refuse any others, which the model would otherwise pass over."""
    treatment = single(name, "treatment", "discrete")
    return Variable(treatment.name, treatment.levels or (0, 1), treatment.columns)


def _doses(levels: Any) -> list[Any]:
    doses = list(dict.fromkeys(several(levels)))
    if len(doses) < 2 or not all(isinstance(dose, Real) for dose in doses):
        raise EifkitError(
            f"levels must be two or more numbers, since the model adds them up; got {levels!r}."
        )
    return doses


def _modifiers(names: Names, baseline: Sequence[Variable]) -> dict[str, Expression]:
    columns = {column: variable[column] for variable in baseline for column in variable.columns}
    wanted = [column for name in several(names) for column in getattr(name, "columns", [name])]
    if stray := [name for name in wanted if name not in columns]:
        raise EifkitError(
            f"A modifier must be among the first covariates, {list(columns)}; {stray[0]!r} is not."
        )
    if {"intercept", "dose"}.intersection(wanted):
        raise EifkitError(
            'A modifier cannot be named "intercept" or "dose", as terms are. Rename the column.'
        )
    return {name: columns[name] for name in wanted}
