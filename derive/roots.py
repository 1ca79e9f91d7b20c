"""Estimands that solve an equation, quantiles among them."""

from __future__ import annotations

import random
from collections.abc import Iterable
from contextlib import suppress
from functools import reduce
from math import isfinite
from numbers import Real
from operator import or_
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.curves import Curve
from eifkit.derive.core.nodes import AtMost, Slot
from eifkit.derive.core.parameters import Equation, Slope, Unknown, at_solutions, rewritten, unknowns
from eifkit.derive.core.walks import definitions, variables
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.finite.intervals import sign
from eifkit.derive.language import Expression, Variable, as_estimand, constant
from eifkit.errors import EifkitError

THRESHOLD = Unknown("θ")


class Parameter(Expression):
    """An unknown number, for `root` to solve for. It may be compared with data, as in `Y <= theta`.

    Args:
        name: The name that it prints as.

    >>> import eifkit as ek, pandas as pd
    >>> Y, theta = ek.Variable("Y"), ek.Parameter()
    >>> geometric_mean = ek.exp(ek.root(ek.E(ek.log(Y) - theta), theta, between=(-5, 5)))
    >>> round(ek.exact(geometric_mean, pd.DataFrame({"Y": [1, 4], "mass": 0.5})).value, 6)
    2.0
    """

    def __init__(self, name: str = "θ") -> None:
        if not isinstance(name, str) or not name:
            raise EifkitError(f"A parameter's name must be a non-empty text, not {name!r}.")
        super().__init__(Unknown(name))


class Solved(Expression):
    """An estimand that is a root. `solution`, `moment` and `slope` are for writing a candidate to verify."""

    def __init__(self, equation: Equation, source: Expression, label: str | None = None) -> None:
        unknown = Unknown(equation.unknown.title, equation)
        super().__init__(unknown.root, source._context, (), label, source.contrast)
        #: The root as a plain number, which an indicator may compare with data.
        self.solution = Expression(unknown)
        self.moment = Expression(unknown.moment, source._context)
        self.slope = Expression(Slope(unknown))


def root(moment: Any, parameter: Any, between: tuple[float, float] | None = None, start: Any = None) -> Any:
    """The value of `parameter` at which `moment` is zero, or those of several at which as many moments are.

    Args:
        moment: An estimand that holds the parameter, or a list of them. It may hold other roots.
        parameter: A `Parameter`, or a list with one for each moment.
        between: For one parameter, two numbers between which the moment changes sign.
        start: Without `between`, where Newton's method starts: a number for each parameter, 0 by default.

    Returns:
        An estimand, or for a list of parameters a tuple with an estimand for each.

    >>> import eifkit as ek, pandas as pd
    >>> X, Y, a, b = ek.Variable("X"), ek.Variable("Y"), ek.Parameter("a"), ek.Parameter("b")
    >>> intercept, slope = ek.root([ek.E(Y - a - b * X), ek.E(X * (Y - a - b * X))], [a, b])
    >>> ek.exact(slope, pd.DataFrame({"X": [0, 1, 2], "Y": [1, 2, 7], "mass": 1})).value
    3.0
    """
    moments, parameters = [as_estimand(item) for item in _listed(moment)], _listed(parameter)
    formulas = [at_solutions(item.expr) for item in moments]
    _check_parameters(formulas, parameters)
    context = reduce(or_, (item._context for item in moments))
    source = Expression(sp.S.Zero, context, contrast=moments[0].contrast)
    system = tuple((formula, item.expr) for formula, item in zip(formulas, parameters, strict=True))
    if between is None:
        starts = _starts(start, len(system))
        equations = [Equation(*pair, system=system, start=starts) for pair in system]
    elif len(system) > 1 or start is not None:
        raise EifkitError(
            "between= is for one parameter, and takes the place of start=. Leave one of them out."
        )
    else:
        equations = [Equation(*system[0], _limits(between))]
    if isinstance(parameter, Parameter):
        return Solved(equations[0], source)
    return tuple(Solved(equation, source, equation.unknown.title) for equation in equations)


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple | np.ndarray) else [items]


def _check_parameters(moments: list[sp.Expr], parameters: list[Any]) -> None:
    free = {unknown for unknown in unknowns(*moments) if unknown.equation is None}
    if not all(isinstance(item, Parameter) for item in parameters) or not free:
        raise EifkitError("A root needs a moment that holds its ek.Parameter, and that parameter.")
    wanted = [item.expr for item in parameters]
    if len(set(wanted)) < len(wanted):
        raise EifkitError('Two of the parameters have one name. Give each its own, as in ek.Parameter("b0").')
    if set(wanted) != free:
        raise EifkitError(
            "A root needs a moment that holds its ek.Parameter, and no other that has no value. These hold "
            f"{sorted(item.title for item in free)}, and are solved for {[item.title for item in wanted]}."
        )
    if len(moments) != len(wanted):
        raise EifkitError(
            f"A root needs one moment for each parameter, and has {len(moments)} for {len(wanted)}."
        )
    if any(free.isdisjoint(unknowns(moment)) for moment in moments):
        raise EifkitError("One of the moments holds no parameter, so the others cannot decide them all.")


def _starts(start: Any, count: int) -> tuple[float, ...]:
    values = [0.0] * count if start is None else _listed(start)
    if len(values) != count or not all(isinstance(value, Real) and isfinite(value) for value in values):
        raise EifkitError(f"start takes one finite number for each of {count} parameters, not {start!r}.")
    return tuple(map(float, values))


def _limits(between: Any) -> tuple[float, float]:
    limits = tuple(between) if isinstance(between, Iterable) else ()
    if (
        len(limits) != 2
        or not all(constant(limit).is_number for limit in limits)
        or not limits[0] < limits[1]
    ):
        raise EifkitError(f"between takes a lower and an upper limit, not {between!r}.")
    return float(limits[0]), float(limits[1])


def quantile(mean: Any, of: Variable | str, q: float | Iterable[float] | Expression) -> Any:
    """The quantiles of the distribution whose mean is `mean`, a functional of the outcome `of`.

    The outcome is replaced by 1(outcome <= theta), and theta is where the functional reaches q. One q
    gives an estimand, and several give a mapping by q. q may be an estimand too, such as a share to trim.

    Args:
        mean: An estimand that is a mean of the outcome.
        of: The outcome's Variable.
        q: A level between 0 and 1, several of them, or an estimand.

    Returns:
        One estimand, or a mapping by q.

    >>> import eifkit as ek
    >>> A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
    >>> mean = ek.E(ek.E(Y, given=[A, X]).at({A: 1}))
    >>> list(ek.quantile(mean, of=Y, q=[0.25, 0.5]))
    [0.25, 0.5]
    """
    return quantiles_of(*_distribution(as_estimand(mean), of), q)


def quantile_at(mean: Expression, of: Variable, level: Expression, advice: str) -> Solved:
    """The quantile at a level that is an estimand, with what to say if that is not between 0 and 1."""
    return _at_estimated_level(*_distribution(mean, of), level, advice)


def _distribution(mean: Expression, of: Variable | str) -> tuple[sp.Expr, Slot, Expression]:
    outcome = _outcome(mean, of)
    _check_is_a_mean(mean.expr, outcome)
    return _with_outcome(mean.expr, outcome, AtMost(outcome, THRESHOLD)), outcome, mean


def quantiles_of(
    cdf: sp.Expr, outcome: Slot, mean: Expression, q: float | Iterable[float] | Expression
) -> Any:
    """Where a CDF of `outcome`, written at the threshold θ, reaches q. It has the context of `mean`."""
    if isinstance(q, Expression):
        return _at_estimated_level(cdf, outcome, mean, as_estimand(q), "")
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


def _at_estimated_level(cdf: sp.Expr, outcome: Slot, mean: Expression, q: Expression, advice: str) -> Solved:
    level = at_solutions(q.expr)
    if any(unknown.equation is None for unknown in unknowns(level)):
        raise EifkitError("q holds a parameter that has no value. Solve for it with ek.root.")
    source = Expression(cdf, mean._context | q._context.sealed(q.expr), contrast=mean.contrast)
    return Solved(
        Equation(cdf - level, THRESHOLD, outcome=outcome, level=level, advice=advice), source, "quantile"
    )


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
