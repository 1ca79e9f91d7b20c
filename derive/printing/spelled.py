"""A weight with each density spelled out, as in 1(A = 1) / p(A = 1 | X), so that it needs no legend."""

from __future__ import annotations

import sympy as sp

from eifkit.derive.core.nodes import Apply, Density, Near
from eifkit.derive.printing.notation import Notation


def spelled_out(formula: sp.Expr) -> str:
    return _Spelled([formula], ())(formula)


class _Spelled(Notation):
    def __call__(self, expr: sp.Expr) -> str:
        if isinstance(expr, Near):
            return f"K({self(expr.args[0])} ≈ {self(expr.args[1])})"
        if expr.is_Rational and not expr.is_Integer:
            return f"{float(expr):.6g}"
        if not (isinstance(expr, Apply) and isinstance(expr.definition, Density)):
            return super().__call__(expr)
        first, *given = (self(s) if s == v else f"{self(s)} = {self(v)}" for s, v in expr.binding.items())
        return f"p({first} | {', '.join(given)})" if given else f"p({first})"
