"""Quantities that must be clear of zero for an estimate to be near normal.

They are estimated beside the estimands, so each gets a standard error by whatever variance the fit has.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import sympy as sp

from eifkit.derive.core.nodes import fingerprint
from eifkit.estimate.scores.combination import Combination


@dataclass(frozen=True)
class Watched:
    """What the estimand `label` divides by or takes the logarithm of, or else one of its slopes."""

    label: Hashable
    formula: sp.Expr
    is_divisor: bool


def watched_in(combination: Combination, labels: Sequence[Hashable]) -> list[Watched]:
    found = []
    for label, formula in zip(labels, combination.formulas, strict=True):
        divisors = {
            power.base for power in formula.atoms(sp.Pow) if not power.exp.is_Integer or power.exp < 0
        }
        divisors |= {logarithm.args[0] for logarithm in formula.atoms(sp.log)}
        divisors = {divisor for divisor in divisors if not divisor.is_number}
        slopes = list(combination.slopes(formula).values())
        if divisors:
            found += [Watched(label, divisor, True) for divisor in sorted(divisors, key=fingerprint)]
        elif not any(slope.is_number or slope.has(sp.exp) for slope in slopes):
            found += [Watched(label, slope, False) for slope in slopes]
    return found
