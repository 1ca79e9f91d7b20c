"""An estimand's sweep, and its terms in the order in which a paper gives them."""

from __future__ import annotations

import sympy as sp

from eifkit.derive.calculus.sweep import Step, ratios_by_bayes, sweep
from eifkit.derive.language import Expression
from eifkit.derive.printing.notation import Notation


def swept(estimand: Expression, form: str, smoothed: bool) -> tuple[Step, ...]:
    return sweep(estimand.expr, estimand._order(), ratios_by_bayes(estimand.expr, form), smoothed)


def summands(estimand: Expression, form: str = "density", smoothed: bool = False) -> list[sp.Expr]:
    """The terms of the influence function: the outcome's residual first, and each arm before its reference."""
    steps = [step for step in swept(estimand, form, smoothed) if step.term != 0]
    position = Notation([estimand.expr], estimand._order()).position
    steps.sort(key=lambda step: (position(step.node), bool(step.term.as_coeff_Mul()[0].is_negative)))
    return [step.term for step in steps]
