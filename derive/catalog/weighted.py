"""Effects that need no positivity, because they weigh people by their chance of treatment or only bound the effect."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from eifkit.derive.assuming import UNCONFOUNDED, assuming
from eifkit.derive.language import E, Expression, P, Variable, constant, indicator
from eifkit.derive.roles import Name, Names, arms, effects, entry, group, measured, several, single, versus
from eifkit.errors import EifkitError

TWO_LEVELS = "Give its two levels as contrast=(treated, untreated). If it has more, keep the rows of two."


@assuming(UNCONFOUNDED)
def incremental_effect(
    treatment: Name,
    outcome: Name,
    covariates: Names = (),
    odds: float | Iterable[float] = 2,
    contrast: Sequence[Any] = (1, 0),
) -> dict[Hashable, Expression]:
    """The mean outcome had everyone's odds of treatment been multiplied by `odds`, and its change from today's.

    The treatment has just the two levels of `contrast`, and the odds are those of the first. It returns
    "mean" and "effect", or with several `odds` the labels ("mean", odds) and ("effect", odds). Odds of 1
    change nothing, so they have a mean only.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        odds: What the odds of treatment are multiplied by, or several such numbers.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        A mapping of estimands.

    >>> import eifkit as ek
    >>> list(ek.catalog.incremental_effect("A", "Y", ["age", "sex"], odds=[1, 2]))
    [('mean', 1), ('mean', 2), ('effect', 2)]
    """
    A, Y, X = _binary_roles(treatment, outcome, covariates, contrast)
    pi, treated, control = _arms(A, Y, X, contrast)
    means = {k: E((k * pi * treated + (1 - pi) * control) / (k * pi + 1 - pi)) for k in _multipliers(odds)}
    parts = {"mean": means, "effect": {k: mean - E(Y) for k, mean in means.items() if k != 1}}
    labelled = effects(parts, f"the odds of {versus(A, contrast)}, multiplied", [*X, A, Y])
    if isinstance(odds, Iterable):
        return labelled
    compared = f"the odds of {versus(A, contrast)}, multiplied by {odds}"
    return {str(part.label): part._labelled(str(part.label), compared) for part in labelled.values()}


@assuming(UNCONFOUNDED)
def overlap_effect(
    treatment: Name, outcome: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> Expression:
    """The average effect under overlap weights, which count most those who could have had either treatment.

    The treatment has just the two levels of `contrast`.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.overlap_effect("A", "Y", ["age", "sex"]).label
    'average effect in the overlap population'
    """
    A, Y, X = _binary_roles(treatment, outcome, covariates, contrast)
    pi, treated, control = _arms(A, Y, X, contrast)
    effect = E(pi * (1 - pi) * (treated - control)) / E(pi * (1 - pi))
    return entry(effect, "average effect in the overlap population", versus(A, contrast), [*X, A, Y])


@assuming(UNCONFOUNDED)
def partially_linear(treatment: Name | Expression, outcome: Name, covariates: Names = ()) -> Expression:
    """The coefficient of the treatment in Y = θ A + g(X) + error, as the slope of one residual on the other.

    Where that model is wrong, it is still an average of the slopes, weighted by the treatment's variance
    given the covariates. The treatment is any number, or a function of one variable, such as
    `ek.indicator(A, "drug")`.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.partially_linear("dose", "Y", ["age", "sex"]).contrast
    'one unit of dose'
    """
    (A, amount), Y = measured(treatment, "treatment"), single(outcome, "outcome")
    X = group(covariates, "X", A, Y)
    unexplained = amount - E(amount, given=X)
    slope = E(unexplained * (Y - E(Y, given=X))) / E(unexplained**2)
    return entry(slope, "partially linear coefficient", f"one unit of {amount}", [*X, A, Y])


@assuming("{outcome} lies within the limits that were given. Nothing is assumed of the confounding.")
def manski_bounds(
    treatment: Name, outcome: Name, limits: Sequence[float] = (0, 1), contrast: Sequence[Any] = (1, 0)
) -> dict[Hashable, Expression]:
    """The "lower" and "upper" bounds on the average effect that hold whatever the confounding.

    They assume only that the outcome lies within `limits`, a pair (least, greatest), and `fit` refuses data
    that do not. Covariates cannot narrow them.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        limits: The least and the greatest value that the outcome can have.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        The estimands "lower" and "upper".

    >>> import eifkit as ek
    >>> list(ek.catalog.manski_bounds("A", "score", limits=(0, 100)))
    ['lower', 'upper']
    """
    A, Y = single(treatment, "treatment", "discrete"), single(outcome, "outcome")
    low, high = _limits(limits)
    treated, control = (indicator(A, level) for level in arms(contrast))

    def bound(unseen_treated: float, unseen_control: float) -> Expression:
        under_treatment = treated * Y + (1 - treated) * unseen_treated
        under_control = control * Y + (1 - control) * unseen_control
        return E(under_treatment - under_control)._with_context(within=((Y.expr, low, high),))

    return effects({"lower": bound(low, high), "upper": bound(high, low)}, versus(A, contrast), [A, Y])


def _binary_roles(
    treatment: Name, outcome: Name, covariates: Names, contrast: Sequence[Any]
) -> tuple[Variable, Variable, list[Variable]]:
    """The formulas take 1 - π for the chance of the other arm, so a third level must be refused."""
    given, Y = single(treatment, "treatment", "discrete"), single(outcome, "outcome")
    A = Variable(given.name, levels=arms(contrast), columns=given.columns)
    if given.expr.nature != "discrete" or given.levels not in (None, A.levels):
        raise EifkitError(
            f"{A.name} must have just the two levels of the contrast, {tuple(contrast)}. {TWO_LEVELS}"
        )
    return A, Y, group(covariates, "X", A, Y)


def _arms(
    A: Variable, Y: Variable, X: list[Variable], contrast: Sequence[Any]
) -> tuple[Expression, Expression, Expression]:
    """The propensity, and the regression in each arm."""
    mu, (level, reference) = E(Y, given=[A, *X]), contrast
    pi = P(A, given=X)._with_context(about_levels=((A.expr, TWO_LEVELS),))
    return pi.at({A: level}), mu.at({A: level}), mu.at({A: reference})


def _multipliers(odds: float | Iterable[float]) -> list[float]:
    values = several(odds)
    if not values or any(isinstance(value, str) or constant(value) <= 0 for value in values):
        raise EifkitError(f"odds must be one or more positive numbers, not {odds!r}.")
    return values


def _limits(limits: Sequence[float]) -> tuple[float, float]:
    values = several(limits)
    is_pair = len(values) == 2 and not any(isinstance(value, str) for value in values)
    if not is_pair or constant(values[0]) >= constant(values[1]):
        raise EifkitError(f"limits must be the outcome's (least, greatest) possible values, not {limits!r}.")
    return values[0], values[1]
