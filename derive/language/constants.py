"""Levels and coefficients, from Python to sympy and back."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import (
    Label,
)
from eifkit.errors import EifkitError


def constant(value: Any) -> sp.Expr:
    """A level or a coefficient, exactly: 0.1 is one tenth, and True is 1."""
    if isinstance(value, str):
        return Label(str(value))
    if isinstance(value, numbers.Integral | np.bool_):
        return sp.Integer(int(value))
    if isinstance(value, numbers.Rational):
        return sp.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return sp.Rational(repr(float(value)))
    raise EifkitError(f"{value!r} cannot be a value in an estimand: use a finite number, a boolean or text.")


def plain(value: sp.Expr) -> str | int | float:
    """A constant as a Python value."""
    if isinstance(value, Label):
        return value.text
    return int(value) if value.is_Integer else float(value)


def is_constant(value: Any) -> bool:
    return isinstance(value, str | numbers.Real | np.bool_) or value is None
