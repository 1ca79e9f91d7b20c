"""Least squares: the plug-in with every conditional mean linear in its predictors, and its exact derivative.

Each mean then maps one affine function to another, so an estimand is a short product of regression
coefficients, all read from one matrix of second moments. The influence of a row is the derivative of that
product in the row's weight, which is the sandwich in closed form.
"""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import sympy as sp

from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.nodes import Apply, Mean, Slot
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.scores.components import Component
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.models.protocol import Array


class LeastSquares:
    """Estimates one component. It needs no model, so it has no formulas."""

    formulas: Sequence[sp.Expr] = ()
    steps: Sequence[Step] = ()

    def __init__(self, component: Component) -> None:
        self._mean = component.mean

    def __call__(self, fits: CrossFit) -> tuple[Array, Array]:
        table, weights = fits.binding.table, fits.weights[0]
        if table not in _LATEST or not np.array_equal(_LATEST[table].weights, weights):
            _LATEST[table] = Moments(table, weights)
        moments = _LATEST[table]
        coefficients, influence = moments.reduce(self._mean, moments.one, table)
        return coefficients[:1, None], influence[None]


class Moments:
    """A table's columns, standardised under a row of ones, and their second moments.

    An affine function is its vector of coefficients on those columns, and a point is a vector of their values.
    """

    def __init__(self, table: Table, weights: np.ndarray) -> None:
        table.require(list(table.columns))
        blocks = {name: table.coded(name) for name in table.columns}
        edges = np.cumsum([1, *map(len, blocks.values())])
        self._at = {
            name: np.arange(start, stop) for name, start, stop in zip(blocks, edges, edges[1:], strict=False)
        }
        raw = np.concatenate([np.ones((1, table.size)), *blocks.values()])
        self._centre, self._scale = raw.mean(axis=1), np.where(np.ptp(raw, axis=1) > 0, raw.std(axis=1), 1.0)
        self._centre[0] = 0.0
        self._centre[1:] = np.where(np.ptp(raw, axis=1) > 0, self._centre, raw[:, 0])[1:]
        self._columns = (raw - self._centre[:, None]) / self._scale[:, None]
        self._products = (self._columns * weights) @ self._columns.T / weights.sum()
        self._inverses: dict[bytes, np.ndarray] = {}
        self.weights, self.one = weights, np.eye(len(raw))[0]

    def reduce(self, expr: sp.Expr, point: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """An expression as an affine function, and each row's influence on its value at a point."""
        number, rest = expr.as_coeff_Mul()
        if expr.is_number:
            return float(expr) * self.one, np.zeros(table.size)
        if expr.is_Add or number != 1:
            parts = [self.reduce(part, point, table) for part in sp.Add.make_args(rest)]
            coefficients, influence = (
                float(number) * np.sum(some, axis=0) for some in zip(*parts, strict=True)
            )
            return coefficients, influence
        if isinstance(expr, Slot) and table.columns[expr.columns[0]].labels is None:
            return self._column(expr.columns[0], table), np.zeros(table.size)
        if isinstance(expr, Apply) and isinstance(expr.definition, Mean):
            fixed = {slot: value for slot, value in expr.binding.items() if slot != value}
            if not any(value.free_symbols for value in fixed.values()):
                return self._mean(expr.definition, fixed, point.copy(), table)
        raise EifkitError(
            'method="least-squares" needs nested means of sums of numeric columns, set to constants, and this '
            'estimand has a product, a probability or a function in one. Use method="plug-in".'
        )

    def _mean(
        self, node: Mean, fixed: dict[Slot, sp.Expr], point: np.ndarray, table: Table
    ) -> tuple[np.ndarray, np.ndarray]:
        for slot, level in fixed.items():
            at, levels = self._indices([slot]), table.columns[slot.columns[0]].levels or ()
            if table.code(slot, level) not in levels:
                raise table.absent(slot, level)
            point[at] = (np.equal(levels[1:], table.code(slot, level)) - self._centre[at]) / self._scale[at]
        given, over, held = (
            np.append(0, self._indices(node.given)),
            self._indices(node.over),
            self._indices(fixed),
        )
        products, across = self._products[np.ix_(given, given)], self._products[np.ix_(given, over)]
        if given.tobytes() not in self._inverses:
            self._inverses[given.tobytes()] = np.linalg.pinv(products, rcond=1e-11, hermitian=True)
        inverse = self._inverses[given.tobytes()]
        leverage = inverse @ point[given]
        if not np.allclose(products @ leverage, point[given], rtol=0, atol=1e-6):
            raise EifkitError(
                f"Least squares cannot tell apart the effects of {', '.join(slot.title for slot in node.given)}: "
                "some of their columns are constant, or sums of others. Remove such a column."
            )
        inner = point.copy()
        inner[over] = leverage @ across
        coefficients, influence = self.reduce(node.integrand, inner, table)
        residual = np.zeros(len(point))
        residual[over], residual[given] = coefficients[over], -inverse @ across @ coefficients[over]
        coefficients = coefficients - residual
        coefficients[0] += coefficients[held] @ point[held]
        coefficients[held] = 0.0
        return coefficients, influence + (leverage @ self._columns[given]) * (residual @ self._columns)

    def _column(self, name: str, table: Table) -> np.ndarray:
        at, levels = self._at[name], table.columns[name].levels
        first, steps = (
            (0.0, np.eye(len(at))[0]) if levels is None else (levels[0], np.subtract(levels[1:], levels[0]))
        )
        coefficients = (first + steps @ self._centre[at]) * self.one
        coefficients[at] = steps * self._scale[at]
        return coefficients

    def _indices(self, slots: Sequence[Slot] | dict[Slot, sp.Expr]) -> np.ndarray:
        return np.array([i for slot in slots for name in slot.columns for i in self._at[name]], dtype=int)


#: Each table's moments under the weights last used, which all the components of an estimate share.
_LATEST: WeakKeyDictionary[Table, Moments] = WeakKeyDictionary()
