"""Effects among those who would survive under either arm."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from eifkit.derive.assuming import UNCONFOUNDED, assuming
from eifkit.derive.language import E, Expression, P, constant
from eifkit.derive.roles import Levels, Name, Names, arms, effects, group, single, summarised, versus


@assuming(
    UNCONFOUNDED,
    "Whoever has {survived} under the reference level would have it under treatment.",
    "Given {covariates}, a survivor's {outcome} does not depend on whether they would survive in the other arm.",
)
def survivor_effect(
    treatment: Name,
    outcome: Name,
    survived: Name,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
    q: Levels = None,
) -> dict[Hashable, Expression]:
    """The effect among always-survivors, with their outcome under each arm, as means or at quantiles `q`.

    It assumes that whoever survives under the reference level would survive under treatment, and that
    given the covariates the outcome does not depend on one's principal stratum. The outcome is used only
    where `survived` is 1.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        survived: The column that is 1 where the outcome exists.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.
        q: A level of a quantile between 0 and 1, or several. None is the mean.

    Returns:
        A mapping of estimands by name, or by (name, q) with several q.

    >>> import eifkit as ek
    >>> list(ek.catalog.survivor_effect("trained", "wage", survived="employed", covariates="age"))
    ['treated', 'untreated', 'effect']
    """
    A, S = single(treatment, "treatment", "discrete"), single(survived, "survival indicator", "discrete")
    Y = single(outcome, "outcome")
    X = group(covariates, "X", A, S, Y)
    a, reference = arms(contrast)
    survives = P(S, given=[A, *X]).at({S: 1, A: reference})
    mu = E(Y, given=[S, A, *X])._with_context(defined_where=((Y.expr, S.expr, constant(1)),))
    treated, untreated = (
        summarised(E(survives * mu.at({S: 1, A: arm})) / E(survives), Y, q) for arm in (a, reference)
    )
    parts = {"treated": treated, "untreated": untreated, "effect": treated - untreated}
    return effects(parts, f"{versus(A, contrast)}, among always-survivors", [*X, A, S, Y])
