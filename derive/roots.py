"""Estimands that solve an equation, quantiles among them."""

from __future__ import annotations

import random
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import sympy as sp

from eifkit.derive.core.curves import Curve
from eifkit.derive.core.nodes import AtMost, Slot
from eifkit.derive.core.parameters import Equation, Root, Slope, Unknown, rewritten, unknowns
from eifkit.derive.core.walks import definitions, variables
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.finite.intervals import sign
from eifkit.derive.language import Expression, Variable, as_estimand, constant
from eifkit.errors import EifkitError

THRESHOLD = Unknown("θ")


class Parameter(Expression):
    """An unknown number, for `root` to solve for. It may be compared with data, as in `Y <= theta`."""

    def __init__(self, name: str = "θ") -> None:
        if not isinstance(name, str) or not name:
            raise EifkitError(f"A parameter's name must be a non-empty text, not {name!r}.")
        super().__init__(Unknown(name))


class Solved(Expression):
    """An estimand that is a root. `solution`, `moment` and `slope` are for writing a candidate to verify."""

    def __init__(self, equation: Equation, source: Expression, label: str | None = None) -> None:
        unknown = Unknown(equation.unknown.title, equation)
        super().__init__(Root(unknown.moment, unknown), source._context, (), label, source.contrast)
        #: The root as a plain number, which an indicator may compare with data.
        self.solution = Expression(unknown)
        self.moment = Expression(unknown.moment, source._context)
        self.slope = Expression(Slope(unknown))


def root(moment: Any, parameter: Parameter, between: tuple[float, float]) -> Solved:
    """The value of `parameter` at which `moment` is zero. The moment must change sign `between` two numbers."""
    moment = as_estimand(moment)
    if not isinstance(parameter, Parameter) or unknowns(moment.expr) != [parameter.expr]:
        raise EifkitError(
            "A root needs a moment that holds its ek.Parameter, and no other parameter or root."
        )
    limits = tuple(between) if isinstance(between, Iterable) else ()
    if len(limits) != 2 or not constant(limits[0]).is_number or not constant(limits[0]) < constant(limits[1]):
        raise EifkitError(f"between takes a lower and an upper limit, not {between!r}.")
    return Solved(Equation(moment.expr, parameter.expr, (float(limits[0]), float(limits[1]))), moment)


def quantile(mean: Any, of: Variable | str, q: float | Iterable[float]) -> Any:
    """The quantiles of the distribution whose mean is `mean`, a functional of the outcome `of`.

    The outcome is replaced by 1(outcome <= theta), and theta is where the functional reaches q. One q
    gives an estimand, and several give a mapping by q.
    """
    mean = as_estimand(mean)
    outcome = _outcome(mean, of)
    _check_is_a_mean(mean.expr, outcome)
    cdf = _with_outcome(mean.expr, outcome, AtMost(outcome, THRESHOLD))
    levels = list(q) if isinstance(q, Iterable) and not isinstance(q, str) else [q]
    if not levels or not all(isinstance(level, Real) and 0 < level < 1 for level in levels):
        raise EifkitError(f"q must be one or more numbers between 0 and 1, not {q!r}.")
    # A grid from linspace holds such numbers as 0.30000000000000004.
    levels = [round(float(level), 12) for level in levels]
    curve = Curve()
    for level in levels:
        equation = Equation(cdf - constant(level), THRESHOLD, outcome=outcome)
        curve[level] = Solved(equation, mean, f"{level:g} quantile")
    return curve if isinstance(q, Iterable) else curve[levels[0]]


def _outcome(mean: Expression, of: Any) -> Slot:
    if unknowns(mean.expr):
        raise EifkitError("A quantile is taken of a mean, and this estimand holds a parameter or a root.")
    columns = of.columns if isinstance(of, Variable) else (of,)
    slots = variables(mean.expr)
    found = [slot for slot in slots if slot.columns == columns or (isinstance(of, str) and slot.title == of)]
    if not found or found[0].nature == "block":
        raise EifkitError(f"{of!r} is not a one-column variable of the estimand, which has {list(slots)}.")
    if any(found[0] in node.slots for node in definitions(mean.expr)):
        raise EifkitError(
            f"The estimand conditions on {found[0].title} or uses its density, so it is no mean of it."
        )
    return found[0]


def _with_outcome(formula: sp.Expr, outcome: Slot, value: sp.Expr) -> sp.Expr:
    return rewritten(formula, lambda body: body.xreplace({outcome: value}))


def _check_is_a_mean(formula: sp.Expr, outcome: Slot) -> None:
    """A mean is linear in its outcome and takes the constant 1 to 1. A contrast takes it to 0."""
    one, plain, square, mixed = (
        _with_outcome(formula, outcome, value)
        for value in (sp.S.One, outcome, outcome**2, 3 * outcome - 2 * outcome**2)
    )
    holds = one == 1 and _with_outcome(formula, outcome, sp.S.Zero) == 0
    # A functional that is too large for a finite law is judged by those two values alone.
    with suppress(EifkitError):
        law = next(generic_laws([formula], random.Random(0), formula))
        gaps = law.evaluate(one) - 1, law.evaluate(mixed - 3 * plain + 2 * square)
        holds = not any(map(sign, gaps))
    if not holds:
        raise EifkitError(
            f"This estimand is not the mean of {outcome.title} under one distribution, so it has no quantiles. "
            "For an effect, take the quantiles of each arm's mean and subtract them."
        )
