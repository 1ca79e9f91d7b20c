"""Effects along some of the paths from a treatment to an outcome."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from inspect import signature
from itertools import combinations
from typing import Any

from eifkit.checks import check_choice
from eifkit.derive.assuming import MEDIATED, UNCONFOUNDED, assuming
from eifkit.derive.language import E, Expression
from eifkit.derive.roles import (
    Levels,
    Name,
    Names,
    adjustment_roles,
    arms,
    effects,
    entry,
    group,
    mediator_group,
    single,
    summarised,
    versus,
)
from eifkit.errors import EifkitError

DECOMPOSITIONS = ("pure direct", "total direct")


@assuming(UNCONFOUNDED, MEDIATED)
def natural_effects(
    treatment: Name,
    outcome: Name,
    mediators: Names,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
    decomposition: str = "pure direct",
    q: Levels = None,
) -> dict[Hashable, Expression]:
    """The natural direct and indirect effects, which sum to the total effect.

    "pure direct" holds the mediators at their values under the reference level, and goes with the total
    indirect effect. "total direct" holds them at their values under treatment, and goes with the pure
    indirect effect. With `q`, the effects are on quantiles.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        mediators: The mediators' columns.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.
        decomposition: "pure direct" or "total direct".
        q: A level of a quantile between 0 and 1, or several. None is the mean.

    Returns:
        The estimands "direct", "indirect" and "total", by name, or by (name, q) with several q.

    >>> import eifkit as ek
    >>> list(ek.catalog.natural_effects("a", "y", ["m1", "m2"], "age"))
    ['direct', 'indirect', 'total']
    """
    check_choice("decomposition", decomposition, DECOMPOSITIONS)
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    M = mediator_group(mediators, A, Y, *X)
    a, reference = arms(contrast)
    middle = (a, reference) if decomposition == "pure direct" else (reference, a)
    mu = E(Y, given=[*M, A, *X])
    top, crossed, bottom = (
        summarised(E(E(mu.at({A: for_outcome}), given=[A, *X]).at({A: for_mediators})), Y, q)
        for for_outcome, for_mediators in ((a, a), middle, (reference, reference))
    )
    upper, lower = top - crossed, crossed - bottom
    direct, indirect = (lower, upper) if decomposition == "pure direct" else (upper, lower)
    parts = {"direct": direct, "indirect": indirect, "total": top - bottom}
    return effects(parts, f"{versus(A, contrast)}, {decomposition} effect", [*X, A, *M, Y])


def share_mediated(
    treatment: Name,
    outcome: Name,
    mediators: Names,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
    decomposition: str = "pure direct",
) -> Expression:
    """The natural indirect effect over the total effect. It is unstable when the total is near zero.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        mediators: The mediators' columns.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.
        decomposition: "pure direct" or "total direct".

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> effect = ek.catalog.share_mediated("a", "y", "m", "age")
    >>> effect.label, effect.contrast
    ('share mediated', 'a = 1 versus 0, pure direct effect')
    """
    parts = natural_effects(treatment, outcome, mediators, covariates, contrast, decomposition)
    return (parts["indirect"] / parts["total"]).named("share mediated", parts["total"].contrast)


@assuming(
    UNCONFOUNDED,
    "Given {treatment}, {confounders} and {covariates}, {mediator} and {outcome} share no other cause.",
)
def controlled_direct_effect(
    treatment: Name,
    outcome: Name,
    mediator: Name,
    level: Any,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
    confounders: Names = (),
) -> Expression:
    """E[Y(a, m) - Y(a', m)], with a discrete mediator held at `level`.

    `confounders` are causes of the mediator and the outcome that the treatment affects.

    Args:
        treatment: The treatment's column, or its Variable.
        outcome: The outcome's column, or its Variable.
        mediator: A discrete mediator's column.
        level: The level that the mediator is held at.
        covariates: The columns to adjust for.
        contrast: The treatment's level, and the reference level that it is compared with.
        confounders: The columns that the treatment affects, and that cause both mediator and outcome.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> effect = ek.catalog.controlled_direct_effect("a", "y", "m", level=0, covariates="age")
    >>> effect.label, effect.contrast
    ('controlled direct effect', 'a = 1 versus 0, with m = 0')
    """
    A, M = single(treatment, "treatment", "discrete"), single(mediator, "mediator", "discrete")
    Y = single(outcome, "outcome")
    X = group(covariates, "X", A, M, Y)
    C = group(confounders, "C", A, M, Y, *X)
    nested = E(E(Y, given=[M, *C, A, *X]).at({M: level}), given=[A, *X])
    a, reference = arms(contrast)
    effect = E(nested.at({A: a}) - nested.at({A: reference}))
    compared = f"{versus(A, contrast)}, with {M.name} = {level!r}"
    return entry(effect, "controlled direct effect", compared, [*X, A, *C, M, Y])


@assuming(
    UNCONFOUNDED,
    "Given {treatment} and {covariates}, no hidden cause is shared by {confounders}, {mediators} and {outcome}.",
)
def path_specific(
    treatment: Name,
    outcome: Name,
    mediators: Names,
    confounders: Names,
    covariates: Names = (),
    contrast: Sequence[Any] = (1, 0),
) -> dict[Hashable, Expression]:
    """The effect along treatment -> mediators -> outcome, past `confounders` that the treatment affects.

    "mean" is beta of Miles et al., "effect" is beta - E[Y(a')], and "share" is that over the "total".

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
    >>> list(ek.catalog.path_specific("a", "y", "m", confounders="c", covariates="age"))
    ['mean', 'effect', 'total', 'share']
    """
    A, Y, X = adjustment_roles(treatment, outcome, covariates)
    M = mediator_group(mediators, A, Y, *X)
    C = group(confounders, "C", A, Y, *M, *X)

    def mean(for_mediators: Any, elsewhere: Any) -> Expression:
        inner = E(E(Y, given=[*M, *C, A, *X]).at({A: elsewhere}), given=[*C, A, *X]).at({A: for_mediators})
        return E(E(inner, over=C, given=[A, *X]).at({A: elsewhere}) if C else inner)

    a, reference = arms(contrast)
    beta, untreated = mean(a, reference), mean(reference, reference)
    total = mean(a, a) - untreated
    parts = {"mean": beta, "effect": beta - untreated, "total": total, "share": (beta - untreated) / total}
    return effects(parts, versus(A, contrast), [*X, A, *C, *M, Y])


def pairwise(
    estimand: Callable[..., Any], levels: Iterable[Any], **arguments: Any
) -> dict[Hashable, Expression]:
    """A catalog entry for every pair of a treatment's levels, labelled (level, reference) and then its own.

    Args:
        estimand: An entry that takes `contrast`, such as `ate`.
        levels: The treatment's levels.
        arguments: The entry's other arguments.

    Returns:
        A mapping of estimands.

    >>> import eifkit as ek
    >>> list(ek.catalog.pairwise(ek.catalog.ate, ["low", "mid", "high"], treatment="a", outcome="y"))
    [('mid', 'low'), ('high', 'low'), ('high', 'mid')]
    """
    pairs = [(level, reference) for reference, level in combinations(levels, 2)]
    if not pairs:
        raise EifkitError("Pairwise contrasts need two or more levels.")
    if not callable(estimand) or "contrast" not in signature(estimand).parameters or "contrast" in arguments:
        raise EifkitError(
            "pairwise needs a catalog entry that takes contrast=, and chooses the contrasts itself."
        )
    labelled: dict[Hashable, Expression] = {}
    for pair in pairs:
        found = estimand(contrast=pair, **arguments)
        parts = found if isinstance(found, Mapping) else {(): found}
        for label, part in parts.items():
            own = label if isinstance(label, tuple) else (label,)
            labelled[(*pair, *own)] = part
    return labelled
