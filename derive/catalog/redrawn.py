"""Effects in which some variables are drawn from the law that they have elsewhere: in another arm or population."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from eifkit.derive.assuming import UNCONFOUNDED, assuming
from eifkit.derive.language import E, Expression, constant
from eifkit.derive.roles import (
    Name,
    Names,
    adjustment_roles,
    arms,
    effects,
    entry,
    group,
    mediator_group,
    single,
    versus,
)
from eifkit.errors import EifkitError


@assuming(
    UNCONFOUNDED,
    "Given {treatment}, {confounders} and {covariates}, {mediators} and {outcome} share no other cause.",
)
def interventional_effects(
    treatment: Name,
    outcome: Name,
    mediators: Names,
    confounders: Names,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
) -> dict[Hashable, Expression]:
    """Direct and indirect effects with the mediators drawn at random, past `confounders` that the treatment affects.

    The mediators are drawn from their law in one arm, given the covariates. It returns "direct", with that law
    held at the reference level's, "indirect", and their sum "overall", which need not be the average effect.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        mediators: The mediators' columns.
        confounders: The columns that the treatment affects, and that cause both mediator and outcome.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        A mapping of estimands by name.

    >>> import eifkit as ek
    >>> list(ek.catalog.interventional_effects("A", "Y", mediators="M", confounders="L", covariates="X"))
    ['direct', 'indirect', 'overall']
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    C = group(confounders, "C", A, Y, *X)
    M = mediator_group(mediators, A, Y, *X, *C)

    def mean(received: Any, for_mediators: Any) -> Expression:
        mu = E(Y, given=[*M, *C, A, *X]).at({A: received})
        held = E(mu, over=C, given=[A, *X]).at({A: received})
        return E(E(held, over=M, given=[A, *X]).at({A: for_mediators}))

    a, reference = arms(contrast)
    top, crossed, bottom = mean(a, a), mean(a, reference), mean(reference, reference)
    parts = {"direct": crossed - bottom, "indirect": top - crossed, "overall": top - bottom}
    return effects(parts, f"{versus(A, contrast)}, interventional effect", [*X, A, *C, *M, Y])


@assuming(
    "In the study, {treatment} is as good as randomised given {covariates}.",
    "Given {covariates}, the effect is the same in the study and in the target population.",
)
def transported_effect(
    treatment: Name,
    outcome: Name,
    population: Name,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
    study: Any = 1,
    target: Any = 0,
) -> Expression:
    """The average effect in a target population, from a study of another in which it is the same given covariates.

    The column `population` is `study` in the study's rows and `target` in the target's, which need only
    the covariates.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        population: The column that says which population a row is from.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.
        study: Its level in the study.
        target: Its level in the target.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.transported_effect("A", "Y", "in_trial", ["age", "sex"]).contrast
    'A = 1 versus 0, where in_trial = 0'
    """
    A, S = single(treatment, "treatment", "discrete"), single(population, "population", "discrete")
    Y = single(outcome, "outcome")
    X = group(covariates, "X", S, A, Y)
    if constant(study) == constant(target):
        raise EifkitError(
            f"study and target are both {study!r}. For the study's own effect, use ate on its rows."
        )
    a, reference = arms(contrast)
    mu = E(Y, given=[A, S, *X]).at({S: study})
    effect = E(mu.at({A: a}) - mu.at({A: reference}), given=[S]).at({S: target})
    seen = tuple((variable.expr, S.expr, constant(study)) for variable in (A, Y))
    compared = f"{versus(A, contrast)}, where {S.name} = {target!r}"
    return entry(effect._with_context(defined_where=seen), "transported effect", compared, [*X, S, A, Y])
