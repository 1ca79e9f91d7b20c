"""The value of a formula when its nodes take arbitrary numbers. It shares no arithmetic with the polynomials."""

from __future__ import annotations

import cmath
import random
from collections.abc import Hashable, Sequence
from math import prod

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, AtMost, Density, Equals, InverseEntry, Mean, Slot, parts_in
from eifkit.derive.printing.parts import MatrixProduct, Part
from eifkit.derive.simplify.algebra import is_gate
from eifkit.derive.simplify.means import as_probabilities

#: The rows at which two formulas are compared, and the share of their terms' size that rounding may explain.
ROWS, ROUNDING = 24, 1e-9


def sums_to_zero(terms: Sequence[sp.Expr], rows: int = ROWS) -> bool:
    """Whether some terms cancel at every row that is tried. A row at which they have no value counts against it."""
    gates = sorted({gate for term in terms for gate in parts_in(term, Equals) if is_gate(gate)}, key=str)
    for seed in range(rows):
        probe = _Probe(gates, seed)
        try:
            values = [probe(term) for term in terms]
        except (ArithmeticError, ValueError):
            return False
        if not abs(sum(values)) <= ROUNDING * (1 + sum(map(abs, values))):
            return False
    return True


class _Probe:
    """One row of one law. A number is complex, so that every root and logarithm has a value."""

    def __init__(self, gates: Sequence[sp.Expr], seed: int) -> None:
        self._gates, self._rng = gates, random.Random(seed)
        self._drawn: dict[Hashable, complex] = {}
        self._values: dict[sp.Basic, complex] = {}

    def __call__(self, expr: sp.Basic) -> complex:
        if expr not in self._values:
            self._values[expr] = self._value(expr)
        return self._values[expr]

    def _value(self, expr: sp.Basic) -> complex:
        match expr:
            case sp.Rational():
                return complex(expr.p / expr.q)
            case sp.NumberSymbol():
                return complex(expr)
            case Slot():
                compared = [gate.args[1] for gate in self._gates if gate.args[0] == expr]
                level = self._rng.choice(expr.levels or [*compared, *compared, None])
                return self._draw(expr) if level is None else self(level)
            case Part():
                return self(expr.value)
            case MatrixProduct():
                return self(expr.expanded)
            case Apply():
                return self._application(expr)
            case _ if expr.is_Atom:
                return self._draw(expr)
            case _:
                return self._function(expr, [self(argument) for argument in expr.args])

    def _function(self, expr: sp.Basic, values: list[complex]) -> complex:
        if expr.is_Add or expr.is_Mul:
            return sum(values) if expr.is_Add else prod(values)
        if expr.is_Pow:
            # Adding zero turns an imaginary part of -0 into 0, which would otherwise choose the other root.
            return (values[0] + 0j) ** values[1]
        if isinstance(expr, sp.exp):
            return cmath.exp(values[0])
        if isinstance(expr, InverseEntry):
            inverse = np.linalg.inv(np.reshape(values[2:], (expr.size, expr.size)))
            return complex(inverse[int(expr.args[0]), int(expr.args[1])])
        if type(expr) is Equals:
            return complex(values[0] == values[1])
        drawn = self._draw(type(expr).__name__, *values)
        return complex(drawn.real < 1) if type(expr) is AtMost else drawn

    def _application(self, use: Apply) -> complex:
        if (simpler := as_probabilities(use)) != use:
            return self(simpler)
        node, values = use.definition, [self(argument) for argument in use.args[1:]]
        if type(node) is Mean and not node.slots:
            parts = (term.as_coeff_Mul() for term in sp.Add.make_args(node.integrand))
            return sum(self(c) * (1 if rest == 1 else self._draw((type(use), rest))) for c, rest in parts)
        key, total = (type(use), node), 1 + 0j
        if type(node) is Density and node.over[0].levels:
            total = sum(self._draw(key, self(level), *values[1:]) for level in node.over[0].levels)
        return self._draw(key, *values) / total

    def _draw(self, what: Hashable, *values: complex) -> complex:
        key = what, tuple(f"{value.real + 0.0:.7g} {round(value.imag, 7) + 0.0:.7g}" for value in values)
        if key not in self._drawn:
            self._drawn[key] = complex(self._rng.uniform(0.5, 1.5))
        return self._drawn[key]
