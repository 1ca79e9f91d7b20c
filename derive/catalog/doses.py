"""Effects of continuous treatments. Those at a fixed dose need a kernel in `fit` and `eif`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from itertools import cycle
from numbers import Real
from typing import Any

import numpy as np

from eifkit.derive.assuming import MEDIATED, UNCONFOUNDED, assuming
from eifkit.derive.core.curves import Curve
from eifkit.derive.language import E, Expression, Variable
from eifkit.derive.roles import Name, Names, adjustment_roles, entry, group, mediator_group, several, single
from eifkit.errors import EifkitError


@assuming(UNCONFOUNDED)
def policy_effect(
    treatment: Name,
    outcome: Name,
    covariates: Names = (),
    shift: float = 0,
    scale: float = 1,
    limits: Sequence[float | None] | None = None,
) -> Expression:
    """The change in the mean outcome had each dose D been `scale` x D + `shift`.

    With `limits`, a pair (least, greatest) of which either may be None, a dose that would be moved beyond them
    is left as it is. Any other policy can be written with `.at`.

    Args:
        treatment: A continuous treatment's column.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.
        shift: What is added to each dose.
        scale: What each dose is first multiplied by.
        limits: The least and the greatest dose to move to.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.policy_effect("cigarettes", "weight", ["age", "sex"], scale=0.8).contrast
    '0.8 × cigarettes versus the doses as they are'
    """
    D, Y, X = adjustment_roles(treatment, outcome, covariates, "continuous")
    policy, words = _policy(D, shift, scale, limits)
    effect = E(E(Y, given=[D, *X]).at({D: policy}) - Y)
    return entry(effect, "policy effect", f"{words} versus the doses as they are", [*X, D, Y])


@assuming(UNCONFOUNDED)
def average_derivative(treatment: Name, outcome: Name, covariates: Names = ()) -> Expression:
    """The slope of the outcome's regression in the dose, averaged over the population. It returns one estimand.

    Args:
        treatment: A continuous treatment's column.
        outcome: The outcome's column, or its Variable.
        covariates: The columns to adjust for.

    Returns:
        One estimand.

    >>> import eifkit as ek
    >>> ek.catalog.average_derivative("dose", "Y", ["age", "sex"]).contrast
    'per unit of dose'
    """
    D, Y, X = adjustment_roles(treatment, outcome, covariates, "continuous")
    return entry(E(E(Y, given=[D, *X]).diff(D)), "average derivative", f"per unit of {D.name}", [*X, D, Y])


@assuming(UNCONFOUNDED)
def dose_response(treatment: Names, outcome: Name, doses: Iterable[Any], covariates: Names = ()) -> Curve:
    """E[Y(a)] at each dose. With several treatments, a dose is a tuple.

    Args:
        treatment: A continuous treatment's column, or several.
        outcome: The outcome's column, or its Variable.
        doses: The doses.
        covariates: The columns to adjust for.

    Returns:
        A mapping of estimands by dose. `fit` needs a kernel for them.

    >>> import eifkit as ek
    >>> list(ek.catalog.dose_response("hours", "y", [10, 20], "age"))
    [10.0, 20.0]
    """
    A, Y = _treatments(treatment), single(outcome, "outcome")
    X = group(covariates, "X", *A, Y)
    mu = E(Y, given=[*A, *X])
    contrast = f"{', '.join(a.name for a in A)} at each dose"
    return Curve(
        (label, entry(E(mu.at(dose)), "dose response", contrast, [*X, *A, Y]))
        for label, dose in _grid(A, doses)
    )


@assuming(UNCONFOUNDED, MEDIATED)
def mediation_surface(
    treatment: Names,
    outcome: Name,
    mediators: Names,
    doses: Iterable[Any],
    references: Iterable[Any],
    covariates: Names = (),
) -> dict[Hashable, Expression]:
    """psi(a, a') = E[Y(a, M(a'))] for each dose a and reference a', with the direct and indirect effects.

    Labels are ("mean" | "direct" | "indirect", a, a'). The direct effect is psi(a, a') - psi(a', a'), and
    the indirect one psi(a, a) - psi(a, a').

    Args:
        treatment: A continuous treatment's column, or several.
        outcome: The outcome's column, or its Variable.
        mediators: The mediators' columns.
        doses: The doses a.
        references: The doses a', which set the mediators.
        covariates: The columns to adjust for.

    Returns:
        A mapping of estimands. `fit` needs a kernel for them.

    >>> import eifkit as ek
    >>> list(ek.catalog.mediation_surface("hours", "y", "m", doses=[20], references=[10]))
    [('mean', 20.0, 10.0), ('direct', 20.0, 10.0), ('indirect', 20.0, 10.0)]
    """
    A, Y = _treatments(treatment), single(outcome, "outcome")
    X = group(covariates, "X", *A, Y)
    M = mediator_group(mediators, *A, Y, *X)
    mu = E(Y, given=[*M, *A, *X])

    def psi(for_outcome: dict[Variable, float], for_mediators: dict[Variable, float]) -> Expression:
        return E(E(mu.at(for_outcome), given=[*A, *X]).at(for_mediators))

    contrast = f"{', '.join(a.name for a in A)} at each dose versus each reference"
    surface: dict[str, dict[Hashable, Expression]] = {"mean": {}, "direct": {}, "indirect": {}}
    grid, baselines = _grid(A, doses), _grid(A, references)
    for second, b in baselines:
        for first, a in grid:
            parts = psi(a, b), psi(a, b) - psi(b, b), psi(a, a) - psi(a, b)
            for name, part in zip(surface, parts, strict=True):
                surface[name][name, first, second] = entry(part, name, contrast, [*X, *A, *M, Y])
    return {label: part for parts in surface.values() for label, part in parts.items()}


def _policy(
    D: Variable, shift: float, scale: float, limits: Sequence[float | None] | None
) -> tuple[Expression, str]:
    """The policy, and the same in words."""
    if (
        not all(isinstance(number, Real) for number in (shift, scale))
        or scale <= 0
        or (shift, scale) == (0, 1)
    ):
        raise EifkitError(
            f"A policy needs a shift, or a positive scale other than 1; got {shift=} and {scale=}."
        )
    moved = scale * D + shift
    words = D.name if scale == 1 else f"{scale:g} × {D.name}"
    if shift:
        words += f" + {shift:g}" if shift > 0 else f" - {-shift:g}"
    if limits is None:
        return moved, words
    ends = [bound if end is None else end for end, bound in zip(several(limits), cycle((-np.inf, np.inf)))]
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
        raise EifkitError(
            f"limits must be the (least, greatest) dose that the policy may give, not {limits!r}."
        )
    low, high = ends
    above = 1 if low == -np.inf else low <= moved
    below = 1 if high == np.inf else moved <= high
    return D + above * below * (moved - D), f"{words}, where that is from {low:g} to {high:g},"


def _treatments(treatment: Names) -> list[Variable]:
    names = several(treatment)
    if not names:
        raise EifkitError("Name at least one treatment.")
    return [single(name, "treatment", "continuous") for name in names]


def _grid(treatments: list[Variable], doses: Any) -> list[tuple[Hashable, dict[Variable, float]]]:
    grid: list[tuple[Hashable, dict[Variable, float]]] = []
    if not isinstance(doses, Iterable):
        doses = [doses]
    for dose in doses:
        values = np.ravel(dose).tolist()
        if len(values) != len(treatments) or not all(isinstance(value, Real) for value in values):
            raise EifkitError(f"A dose needs one number for each of {treatments}; got {dose!r}.")
        # A grid from linspace holds such numbers as 0.30000000000000004.
        values = [float(f"{value:.13g}") for value in values]
        label = tuple(values) if len(values) > 1 else values[0]
        grid.append((label, dict(zip(treatments, values, strict=True))))
    if not grid:
        raise EifkitError("Give at least one dose.")
    return grid
