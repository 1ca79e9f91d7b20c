"""Least squares: the plug-in with every conditional mean linear in its predictors, and its sandwich.

Each mean then maps one affine function to another, so all are read from one matrix of second moments. The
sandwich is the derived influence function, with the weight of each step of the sweep replaced by its
projection on the predictors. This is a fast path: tests hold it to linear GLMs under the stacked sandwich.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import sympy as sp

from eifkit.derive.calculus.measures import Draw, Measure, Point
from eifkit.derive.calculus.sweep import Step, adjoints
from eifkit.derive.core.nodes import Apply, Definition, Mean, Slot, listed_titles
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.methods.method import BOOTSTRAPS, Method
from eifkit.estimate.scores.components import Component, Estimate
from eifkit.estimate.scores.crossfit import CrossFit


class LeastSquares:
    """It needs no model, so it has no formulas."""

    formulas: Sequence[sp.Expr] = ()
    steps: Sequence[Step] = ()

    def __init__(self, component: Component) -> None:
        self._component = component

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        table, mean = fits.binding.table, self._component.mean
        linear = fits.nuisances.shared(table, partial(LinearMeans, table, fits.weights[0]))
        value = linear.affine(mean)[:1, None]
        # A weight is found even where no influence is asked for, since it shows what the data cannot identify.
        terms = [
            (float(adjoint.factor) * linear.projected_weight(node, adjoint), linear.residual(node))
            for node, adjoint in adjoints(mean, self._component.order)
        ]
        if not influence:
            return Estimate(value)
        rows = np.sum([linear.at_rows(weight) * linear.at_rows(rest) for weight, rest in terms], axis=0)
        return Estimate(value, rows[None])


class LinearMeans:
    """A table's columns, standardised under a row of ones, and their regressions on each other.

    An affine function is its vector of coefficients on those columns.
    """

    def __init__(self, table: Table, weights: np.ndarray) -> None:
        table.require(list(table.columns))
        blocks = {name: table.coded(name) for name in table.columns}
        edges = np.cumsum([1, *map(len, blocks.values())])
        self._at = {
            name: np.arange(start, stop) for name, start, stop in zip(blocks, edges, edges[1:], strict=False)
        }
        raw = np.concatenate([np.ones((1, table.size)), *blocks.values()])
        varies = np.ptp(raw, axis=1) > 0
        self._centre = np.where(varies, raw.mean(axis=1), raw[:, 0])
        self._centre[0] = 0.0
        self._scale = np.where(varies, raw.std(axis=1), 1.0)
        self._columns = (raw - self._centre[:, None]) / self._scale[:, None]
        self._products = (self._columns * weights) @ self._columns.T / weights.sum()
        self._inverses: dict[bytes, np.ndarray] = {}
        self._residuals: dict[Definition, np.ndarray] = {}
        self._table, self._one = table, np.eye(len(raw))[0]

    def at_rows(self, function: np.ndarray) -> np.ndarray:
        return function @ self._columns

    def affine(self, expr: sp.Expr) -> np.ndarray:
        number, rest = expr.as_coeff_Mul()
        if expr.is_number:
            return float(expr) * self._one
        if expr.is_Add or number != 1:
            return float(number) * np.sum([self.affine(part) for part in sp.Add.make_args(rest)], axis=0)
        if isinstance(expr, Slot) and self._table.columns[expr.columns[0]].labels is None:
            return self._column(expr.columns[0])
        if isinstance(expr, Apply) and isinstance(node := expr.definition, Mean):
            fixed = {slot: value for slot, value in expr.binding.items() if slot != value}
            if not any(value.free_symbols for value in fixed.values()):
                function = self.affine(node.integrand) - self.residual(node)
                for slot, level in fixed.items():
                    at = self._indices([slot])
                    function[0] += function[at] @ self._coded(slot, level)
                    function[at] = 0.0
                return function
        raise EifkitError(
            'method="least-squares" needs nested means of sums of numeric columns, set to constants, and this '
            'estimand has a product, a probability or a function in one. Use method="plug-in".'
        )

    def residual(self, node: Definition) -> np.ndarray:
        """A mean's integrand less the mean."""
        if node not in self._residuals:
            (integrand,) = node.formulas
            given, over = self._predictors(node.given), self._indices(node.over)
            residual = np.zeros(len(self._one))
            residual[over] = self.affine(integrand)[over]
            residual[given] = -self._inverse(given) @ self._products[np.ix_(given, over)] @ residual[over]
            self._residuals[node] = residual
        return self._residuals[node]

    def projected_weight(self, node: Definition, adjoint: Measure) -> np.ndarray:
        """The affine function of a mean's predictors under which their means are those of its adjoint."""
        given = self._predictors(node.given)
        target = self._means_under(adjoint, [(slot, slot) for slot in node.given])
        weight = np.zeros(len(self._one))
        weight[given] = self._inverse(given) @ target
        if not np.allclose(self._products[given] @ weight, target, rtol=0, atol=1e-6):
            raise EifkitError(
                f"Least squares cannot tell apart the effects of {listed_titles(node.given)}: "
                "some of their columns are constant, or sums of others. Remove such a column."
            )
        return weight

    def _means_under(self, measure: Measure, values: Sequence[tuple[Slot, sp.Expr]]) -> np.ndarray:
        """1, and then the mean under a measure of the columns of each variable, which is at the given value."""
        known: dict[Slot, np.ndarray] = {}

        def stacked(pairs: Iterable[tuple[Slot, sp.Expr]]) -> np.ndarray:
            return np.concatenate([[1.0], *(mean_of(variable, value) for variable, value in pairs)])

        def mean_of(variable: Slot, value: sp.Expr) -> np.ndarray:
            if not isinstance(value, Slot):
                return self._coded(variable, value)
            if value not in known:
                match measure.kernels[value]:
                    case Point(point):
                        known[value] = mean_of(variable, point)
                    case Draw(conditions):
                        given = self._predictors(slot for slot, _ in conditions)
                        across = self._products[np.ix_(given, self._indices([variable]))]
                        known[value] = stacked(conditions) @ self._inverse(given) @ across
            return known[value]

        return stacked(values)

    def _inverse(self, given: np.ndarray) -> np.ndarray:
        if given.tobytes() not in self._inverses:
            products = self._products[np.ix_(given, given)]
            self._inverses[given.tobytes()] = np.linalg.pinv(products, rcond=1e-11, hermitian=True)
        return self._inverses[given.tobytes()]

    def _coded(self, slot: Slot, level: sp.Expr) -> np.ndarray:
        """A variable's columns at one of its levels."""
        at, levels = self._indices([slot]), self._table.columns[slot.columns[0]].levels or ()
        code = self._table.code(slot, level)
        if code not in levels:
            raise self._table.absent(slot, level)
        return (np.equal(levels[1:], code) - self._centre[at]) / self._scale[at]

    def _column(self, name: str) -> np.ndarray:
        at, levels = self._at[name], self._table.columns[name].levels
        if levels is None:
            first, steps = 0.0, np.eye(len(at))[0]
        else:
            first, steps = levels[0], np.subtract(levels[1:], levels[0])
        coefficients = (first + steps @ self._centre[at]) * self._one
        coefficients[at] = steps * self._scale[at]
        return coefficients

    def _predictors(self, slots: Iterable[Slot]) -> np.ndarray:
        return np.append(0, self._indices(slots))

    def _indices(self, slots: Iterable[Slot]) -> np.ndarray:
        return np.array([i for slot in slots for name in slot.columns for i in self._at[name]], dtype=int)


LEAST_SQUARES = Method(
    "least-squares",
    LeastSquares,
    options=(),
    variances=("sandwich", *BOOTSTRAPS),
    default_variance="sandwich",
    cross_fits=False,
    has_weights=False,
    own_models="every conditional mean: linear in main effects",
)
