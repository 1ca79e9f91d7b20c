"""Means, densities, indicators and inverses, from which an estimand is built."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.context import Context
from eifkit.derive.core.grammar import (
    check_apart,
    check_nesting,
    check_operand,
    check_setting,
    checked,
    depth_of_means,
)
from eifkit.derive.core.nodes import (
    Equals,
    InverseEntry,
    Slot,
    by_name,
    density,
)
from eifkit.derive.core.parameters import with_moving_roots
from eifkit.derive.core.vocabulary.copies import conditions_of, mean_over_rows
from eifkit.derive.language.constants import constant, is_constant
from eifkit.derive.language.expression import Expression, applied, lift
from eifkit.derive.language.variables import slots_listed
from eifkit.errors import EifkitError


def E(integrand: Any, given: Any = (), over: Any = None) -> Expression:
    """The mean of `integrand` over the law of `over` given `given`.

    `over` defaults to all of the integrand's variables outside `given`. Any that it leaves out stay free.
    A copy is drawn in a row of its own, given the same conditions or its own copies of them.

    Args:
        integrand: An expression, or an array of them.
        given: The variables to condition on.
        over: The variables to average over.

    Returns:
        An expression: a function of `given` and of any variable that stays free.

    >>> import eifkit as ek
    >>> A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
    >>> mu = ek.E(Y, given=[A, X])
    >>> print(ek.E(mu.at({A: 1})))
    E[μ(1, X)]
    where
      μ(A, X) = E[Y | A, X]
    """
    if isinstance(integrand, np.ndarray):
        return np.vectorize(lambda entry: E(entry, given, over), otypes=[object])(integrand)
    body, conditions = lift(integrand), slots_listed(given, "given")
    check_operand(body.expr, numeric=True)
    bound = by_name(body._free - set(conditions)) if over is None else slots_listed(over, "over")
    check_apart(bound, conditions)
    check_nesting(depth_of_means(body.expr) + 1, "Means")
    context = Context(written=tuple(slot.variable for slot in conditions)) | body._context
    mean = with_moving_roots(mean_over_rows(body.expr, bound, conditions))
    return Expression(mean, context, body._free - set(bound) | {*conditions})


def P(variable: Any, given: Any = ()) -> Expression:
    """The density or mass p(variable | given). Several variables give the chain of their conditionals.

    Args:
        variable: A Variable, or a list of them.
        given: The variables to condition on.

    Returns:
        An expression: a function of the variable and of `given`.

    >>> import eifkit as ek
    >>> A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
    >>> print(ek.E(ek.P(A, given=[X]).at({A: 1}) ** 2))
    E[π(1 | X)^2]
    where
      π(A | X) = p(A | X)
    """
    targets, conditions = slots_listed(variable, "P"), slots_listed(given, "given")
    if not targets:
        raise EifkitError("P needs a variable.")
    check_apart(targets, conditions)
    chain = []
    for index, target in enumerate(targets):
        before = [slot for slot in targets[:index] if slot.primes == target.primes]
        given = conditions_of([target], [*conditions, *before])
        chain.append(density(target.variable, target, given))
    return Expression(sp.Mul(*chain), Context(written=tuple(slot.variable for slot in conditions + targets)))


def indicator(left: Any, right: Any) -> Expression:
    """1 where `left` equals `right`, and 0 elsewhere. For an inequality, write it: `Y <= 3`.

    Args:
        left: An expression of the data.
        right: A level, or another such expression.

    Returns:
        An expression.

    >>> import eifkit as ek, pandas as pd
    >>> Y, law = ek.Variable("Y"), pd.DataFrame({"Y": [1, 4], "mass": 0.5})
    >>> round(ek.exact(ek.E(ek.indicator(Y, 4)), law).value, 3)
    0.5
    """
    if not is_constant(right):
        return applied(Equals, left, right)
    body, value = lift(left), constant(right)
    if isinstance(body.expr, Slot):
        check_setting(body.expr, value)
    return Expression(checked(Equals(body.expr, value)), body._context, body._free)


def inverse(matrix: Any) -> np.ndarray:
    """The inverse of a small square matrix of expressions, as a numpy array of them that `@` multiplies.

    Args:
        matrix: A nested list or an array of expressions.

    Returns:
        A numpy array of expressions.

    >>> import eifkit as ek, pandas as pd
    >>> Y, law = ek.Variable("Y"), pd.DataFrame({"Y": [1, 4], "mass": 0.5})
    >>> round(ek.exact(ek.inverse([[1, ek.E(Y)], [ek.E(Y), ek.E(Y**2)]])[1, 1], law).value, 3)
    0.444
    """
    rows = np.array(matrix.tolist() if isinstance(matrix, sp.MatrixBase) else matrix, dtype=object)
    if rows.ndim != 2 or rows.shape[0] != rows.shape[1] or not rows.size:
        raise EifkitError(f"Only a square matrix has an inverse; this one has shape {rows.shape}.")
    if rows.size == 1:
        return np.array([[1 / lift(rows[0, 0])]])
    entries = applied(lambda *flat: InverseEntry(0, 0, *flat), *rows.flat)
    result = np.empty(rows.shape, dtype=object)
    for i, j in np.ndindex(*rows.shape):
        result[i, j] = Expression(InverseEntry(i, j, *entries.expr.args[2:]), entries._context, entries._free)
    return result
