"""Functions of expressions, beyond arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sympy as sp

from eifkit.derive.core.curves import Curve, pointwise
from eifkit.derive.core.vocabulary import functions
from eifkit.derive.language import applied
from eifkit.errors import EifkitError


def log(expression: Any) -> Any:
    """The natural logarithm.

    Args:
        expression: An expression, or a number.

    Returns:
        An expression.

    >>> import eifkit as ek, pandas as pd
    >>> Y, law = ek.Variable("Y"), pd.DataFrame({"Y": [1, 4], "mass": 0.5})
    >>> round(ek.exact(ek.E(ek.log(Y)), law).value, 3)
    0.693
    """
    return _of_each_point(sp.log, expression)


def exp(expression: Any) -> Any:
    """The exponential.

    Args:
        expression: An expression, or a number.

    Returns:
        An expression.

    >>> import eifkit as ek, pandas as pd
    >>> Y, law = ek.Variable("Y"), pd.DataFrame({"Y": [1, 4], "mass": 0.5})
    >>> round(ek.exact(ek.exp(ek.E(Y)), law).value, 3)
    12.182
    """
    return _of_each_point(sp.exp, expression)


def sqrt(expression: Any) -> Any:
    """The square root.

    Args:
        expression: An expression, or a number.

    Returns:
        An expression.

    >>> import eifkit as ek, pandas as pd
    >>> Y, law = ek.Variable("Y"), pd.DataFrame({"Y": [1, 4], "mass": 0.5})
    >>> round(ek.exact(ek.E(ek.sqrt(Y)), law).value, 3)
    1.5
    """
    return _of_each_point(sp.sqrt, expression)


def expit(expression: Any) -> Any:
    """The logistic function 1 / (1 + exp(-x)) of an expression, as an expression.

    Args:
        expression: An expression, or a number.

    Returns:
        An expression.

    >>> import eifkit as ek
    >>> print(ek.expit(2 * ek.Variable("X")))
    expit(2 · X)
    """
    return _of_each_point(functions.expit, expression)


def logit(expression: Any) -> Any:
    """The log odds log(p) - log(1 - p) of an expression, as an expression.

    Args:
        expression: An expression, or a number.

    Returns:
        An expression.

    >>> import eifkit as ek
    >>> print(ek.logit(ek.Variable("p")))
    log(p) - log(1 - p)
    """
    return _of_each_point(lambda chance: sp.log(chance) - sp.log(1 - chance), expression)


def maximum(*options: Any) -> Any:
    """The largest of two or more expressions or numbers, as an expression.

    Where it compares means or densities, the influence function needs them not to tie: a margin condition.

    Args:
        options: Two or more expressions or numbers.

    Returns:
        An expression.

    >>> import eifkit as ek
    >>> print(ek.maximum(ek.Variable("Y") - 1, 0))
    max(Y - 1, 0)
    """
    return _extreme(functions.Maximum, options)


def minimum(*options: Any) -> Any:
    """The smallest of two or more expressions or numbers, as an expression. See `maximum` for ties.

    Args:
        options: Two or more expressions or numbers.

    Returns:
        An expression.

    >>> import eifkit as ek
    >>> print(ek.minimum(ek.Variable("T"), 12))
    min(T, 12)
    """
    return _extreme(functions.Minimum, options)


def _extreme(kind: type[functions.Kink], options: tuple[Any, ...]) -> Any:
    if len(options) < 2:
        name = kind.__name__.lower()
        raise EifkitError(
            f"ek.{name} compares two or more expressions, as in ek.{name}(f, 0) or ek.{name}(*all)."
        )
    return _of_each_point(lambda *formulas: kind(*dict.fromkeys(formulas)), *options)


def _of_each_point(function: Callable[..., sp.Expr], *operands: Any) -> Any:
    if any(isinstance(operand, Curve) for operand in operands):
        return pointwise(lambda *points: applied(function, *points), *operands)
    return applied(function, *operands)
