"""Effects among those who would survive either way, and of treatments that vary over time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from eifkit.derive.language import E, Expression, P, Variable, constant
from eifkit.derive.roles import Levels, Name, Names, arms, effects, group, single, summarised, versus
from eifkit.errors import EifkitError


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


def regime_effect(
    treatments: Sequence[Name],
    outcome: Name,
    covariates: Sequence[Names],
    regime: Sequence[Any],
    reference: Sequence[Any],
    q: Levels = None,
) -> dict[Hashable, Expression]:
    """The outcome under two sequences of treatments and their difference, as means or at quantiles `q`.

    `covariates` has an item for each period: what is measured just before that period's treatment.
    """
    periods = [treatments, covariates, regime, reference]
    if any(
        isinstance(p, str) or not isinstance(p, Sequence) or len(p) != len(treatments) or not p
        for p in periods
    ):
        raise EifkitError("treatments, covariates, regime and reference each need one item for every period.")
    A = [single(name, "treatment", "discrete") for name in treatments]
    Y = single(outcome, "outcome")
    histories: list[list[Variable]] = [[]]
    for period, (names, treatment) in enumerate(zip(covariates, A, strict=True), start=1):
        histories.append([*histories[-1], *group(names, f"L{period}", Y, *A, *histories[-1]), treatment])

    def mean(levels: Sequence[Any]) -> Expression:
        nested: Expression = Y
        for history, level in reversed(list(zip(histories[1:], levels, strict=True))):
            nested = E(nested, given=history).at({history[-1]: level})
        return E(nested)

    first, second = (summarised(mean(levels), Y, q) for levels in (regime, reference))
    compared = f"({', '.join(a.name for a in A)}) = {tuple(regime)} versus {tuple(reference)}"
    return effects(
        {"regime": first, "reference": second, "effect": first - second}, compared, [*histories[-1], Y]
    )
