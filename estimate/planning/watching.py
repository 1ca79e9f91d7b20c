"""Quantities that must be clear of zero for an estimate to be near normal.

They are estimated beside the estimands, so each gets a standard error by whatever variance the fit has.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import sympy as sp

from eifkit.derive.core.kinks import stated_kinks
from eifkit.derive.core.nodes import fingerprint
from eifkit.derive.core.vocabulary.functions import expit
from eifkit.estimate.scores.combination import Combination


@dataclass(frozen=True)
class Watched:
    """What the estimand `label` divides by or takes the logarithm of, its distance from a kink, or a slope."""

    label: Hashable
    formula: sp.Expr
    is_divisor: bool
    is_margin: bool = False


def watched_in(combination: Combination, labels: Sequence[Hashable]) -> list[Watched]:
    found = []
    for label, formula in zip(labels, combination.formulas, strict=True):
        divisors = {
            power.base for power in formula.atoms(sp.Pow) if not power.exp.is_Integer or power.exp < 0
        }
        divisors |= {logarithm.args[0] for logarithm in formula.atoms(sp.log)}
        divisors = {divisor for divisor in divisors if not divisor.is_number}
        slopes = list(combination.slopes(formula).values())
        kinks = stated_kinks(formula)
        found += [Watched(label, kink.margin, False, is_margin=True) for kink in kinks]
        if divisors:
            found += [Watched(label, divisor, True) for divisor in sorted(divisors, key=fingerprint)]
        elif not kinks and not any(slope.is_number or slope.has(sp.exp, expit) for slope in slopes):
            found += [Watched(label, slope, False) for slope in slopes]
    return found
