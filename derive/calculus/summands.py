"""An estimand's sweep, and its terms in the order in which a paper gives them."""

from __future__ import annotations

import sympy as sp

from eifkit.derive.calculus.sweep import Step, ratios_by_bayes, sweep
from eifkit.derive.language import Expression
from eifkit.derive.printing.notation import Notation


def swept(estimand: Expression, form: str, residual: str | None) -> tuple[Step, ...]:
    return sweep(estimand.expr, estimand._order(), ratios_by_bayes(estimand.expr, form), residual)


def summands(estimand: Expression, form: str = "density", residual: str | None = None) -> list[sp.Expr]:
    """The terms of the influence function: the outcome's residual first, and each arm before its reference."""
    steps = [step for step in swept(estimand, form, residual) if step.term != 0]
    position = Notation([estimand.expr], estimand._order()).position
    steps.sort(key=lambda step: (position(step.subject), bool(step.term.as_coeff_Mul()[0].is_negative)))
    return [step.term for step in steps]
