"""Bounds on effects that the data do not identify."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import permutations
from typing import Any

from eifkit.derive.assuming import UNCONFOUNDED, assuming
from eifkit.derive.core.context import Bounds
from eifkit.derive.core.nodes import Slot
from eifkit.derive.functions import maximum, minimum
from eifkit.derive.language import E, Expression, P, Variable, constant, indicator
from eifkit.derive.roles import Name, Names, arms, binary, effects, group, single, versus
from eifkit.derive.roots import quantile_at


@assuming(UNCONFOUNDED, "Whoever has {selected} under the reference level would have it under treatment.")
def lee_bounds(
    treatment: Name, outcome: Name, selected: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> dict[Hashable, Expression]:
    """Lee's bounds on the effect among those whose outcome would be seen under either arm.

    It assumes that whoever is selected under the reference level would be selected under treatment. If treatment
    lowers selection, swap the levels of `contrast`. The covariates adjust for confounding, and the trimming is
    the same for everyone.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: A continuous column, which is used only where `selected` is 1.
        selected: The column that is 1 where the outcome is seen.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.

    Returns:
        The estimands "lower" and "upper".

    >>> import eifkit as ek
    >>> list(ek.catalog.lee_bounds("training", "wage", "employed", ["age", "school"]))
    ['lower', 'upper']
    """
    A, S = single(treatment, "treatment", "discrete"), binary(selected, "indicator of selection")
    Y = single(outcome, "outcome")
    X = group(covariates, "X", A, S, Y)
    a, reference = arms(contrast)
    chance = P(S, given=[A, *X]).at({S: 1})._with_context(defined_where=((Y.expr, S.expr, constant(1)),))

    def mean(value: Expression, arm: Any) -> Expression:
        return E((chance * E(value, given=[S, A, *X]).at({S: 1})).at({A: arm})) / E(chance.at({A: arm}))

    kept = E(chance.at({A: reference})) / E(chance.at({A: a}))
    if_none = (
        f"Lee's bounds trim the arm that is selected more, and {S.name} = 1 is no more common under {A.name} = {a!r} "
        f"than under {reference!r}. If it is less common, pass contrast=({reference!r}, {a!r}), which bounds the "
        "effect the other way round. If it is as common, nothing is trimmed, and both bounds are the effect that "
        "ek.catalog.survivor_effect gives."
    )
    low, high = (quantile_at(mean(Y, a), Y, level, if_none) for level in (kept, 1 - kept))
    # A trimmed mean in this form is flat in its quantile, and is right at a point mass too.
    parts = {
        "lower": low - mean(maximum(low - Y, 0), a) / kept - mean(Y, reference),
        "upper": high + mean(maximum(Y - high, 0), a) / kept - mean(Y, reference),
    }
    parts = {name: part._with_context(about_levels=_must_be_binary(S)) for name, part in parts.items()}
    return effects(parts, f"{versus(A, contrast)}, among the always selected", [*X, A, S, Y])


@assuming(
    "{instrument} is as good as randomised given {covariates}, and affects {outcome} only through {treatment}."
)
def balke_pearl_bounds(
    treatment: Name, outcome: Name, instrument: Name, covariates: Names = (), contrast: Sequence[Any] = (1, 0)
) -> dict[Hashable, Expression]:
    """Balke and Pearl's sharp bounds on the average effect, from an instrument, with no monotonicity.

    The bounds are taken at each value of the covariates, and then averaged.

    Args:
        treatment: The treatment's column, of 0 and 1.
        outcome: The outcome's column, of 0 and 1.
        instrument: The instrument's column.
        covariates: The columns to adjust for.
        contrast: The instrument's two levels.

    Returns:
        The estimands "lower" and "upper".

    >>> import eifkit as ek
    >>> list(ek.catalog.balke_pearl_bounds("took", "survived", "assigned"))
    ['lower', 'upper']
    """
    Z = single(instrument, "instrument", "discrete")
    A, Y = binary(treatment, "treatment"), binary(outcome, "outcome")
    X = group(covariates, "X", Z, A, Y)

    def p(a: int, y: int, z: Any) -> Expression:
        return E(indicator(A, a) * indicator(Y, y), given=[Z, *X]).at({Z: z})

    def most(a: int, y: int) -> Expression:
        """The most that P(Y(a) = y | X) can be."""
        one_arm = [1 - p(a, 1 - y, z) for z in arms(contrast)]
        pairs = permutations(arms(contrast))
        both = [p(a, y, z) + p(1 - a, 0, z) + p(a, y, other) + p(1 - a, 1, other) for z, other in pairs]
        return minimum(*one_arm, *both)

    parts = {"lower": E(1 - most(1, 0) - most(0, 1)), "upper": E(most(1, 1) + most(0, 0) - 1)}
    refuted = (
        f"Unless they are within their errors of each other, the data refute that {Z.name} is an instrument."
    )
    known = {
        "sources": (Bounds(parts["lower"].expr, parts["upper"].expr, refuted),),
        "about_levels": _must_be_binary(A, Y),
    }
    parts = {name: part._with_context(**known) for name, part in parts.items()}
    return effects(parts, f"{versus(A, (1, 0))}, with the instrument {Z.name}", [*X, Z, A, Y])


def _must_be_binary(*variables: Variable) -> tuple[tuple[Slot, str], ...]:
    return tuple((v.expr, f"These bounds need {v.name} to be 0 or 1: recode the column.") for v in variables)
