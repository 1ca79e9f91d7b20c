"""Effects of continuous treatments. `fit` and `eif` need a kernel for them."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any

import numpy as np

from eifkit.derive.core.curves import Curve
from eifkit.derive.language import E, Expression, Variable
from eifkit.derive.roles import Name, Names, entry, group, several, single
from eifkit.errors import EifkitError


def dose_response(treatment: Names, outcome: Name, doses: Iterable[Any], covariates: Names = ()) -> Curve:
    """E[Y(a)] at each dose. With several treatments, a dose is a tuple."""
    A, Y = _treatments(treatment), single(outcome, "outcome")
    X = group(covariates, "X", *A, Y)
    mu = E(Y, given=[*A, *X])
    contrast = f"{', '.join(a.name for a in A)} at each dose"
    return Curve(
        (label, entry(E(mu.at(dose)), "dose response", contrast, [*X, *A, Y]))
        for label, dose in _grid(A, doses)
    )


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
    """
    A, Y = _treatments(treatment), single(outcome, "outcome")
    X = group(covariates, "X", *A, Y)
    M = group(mediators, "M", *A, Y, *X)
    if not M:
        raise EifkitError("Name at least one mediator.")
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


def _treatments(treatment: Names) -> list[Variable]:
    names = several(treatment)
    if not names:
        raise EifkitError("Name at least one treatment.")
    return [single(name, "treatment", "continuous") for name in names]


def _grid(treatments: list[Variable], doses: Any) -> list[tuple[Hashable, dict[Variable, float]]]:
    grid: list[tuple[Hashable, dict[Variable, float]]] = []
    for dose in doses if isinstance(doses, Iterable) else [doses]:
        values = np.ravel(dose).tolist()
        if len(values) != len(treatments) or not all(isinstance(value, Real) for value in values):
            raise EifkitError(f"A dose needs one number for each of {treatments}; got {dose!r}.")
        # A grid from linspace holds such numbers as 0.30000000000000004.
        values = [float(f"{value:.13g}") for value in values]
        grid.append((tuple(values) if values[1:] else values[0], dict(zip(treatments, values, strict=True))))
    if not grid:
        raise EifkitError("Give at least one dose.")
    return grid
