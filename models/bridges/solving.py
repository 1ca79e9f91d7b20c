"""Solve a conditional moment in two bases, with the weights of two-stage least squares."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from eifkit.deferred import optimize
from eifkit.errors import EifkitError
from eifkit.models.arrays import random_folds, whitening
from eifkit.models.base_laws import MeanOnly, numerics
from eifkit.models.bridges.bases import BridgeBasis
from eifkit.models.bridges.equations import MomentProblem
from eifkit.models.protocol import Array, Law, Values
from eifkit.models.threads import threads_for

#: A direction with this share of the largest variance, or a correlation this small, is taken to be none.
NOTHING = 1e-9
#: The ridge penalties that are tried, from the strongest, and the folds that choose among them.
PENALTIES = 10.0 ** np.arange(2.0, -6.0, -0.5)
INNER_FOLDS = 4


@dataclass(frozen=True)
class _Rows:
    """The equation of each row is arm x f x tests - targets. The weights sum to one."""

    own: np.ndarray
    tests: np.ndarray
    targets: np.ndarray
    arm: np.ndarray
    weights: np.ndarray

    def among(self, chosen: np.ndarray) -> _Rows:
        weights = self.weights[chosen]
        return _Rows(
            self.own[chosen],
            self.tests[chosen],
            self.targets[chosen],
            self.arm[chosen],
            weights / weights.sum(),
        )

    @cached_property
    def masses(self) -> np.ndarray:
        return self.weights * self.arm

    @cached_property
    def matrix(self) -> np.ndarray:
        return (self.tests.T * self.masses) @ self.own

    @property
    def goal(self) -> np.ndarray:
        return self.weights @ self.targets

    def whitening(self, columns: np.ndarray, ridge: np.ndarray | float = 0.0) -> np.ndarray:
        """The combinations of some columns that are orthonormal in the arm."""
        return whitening((columns.T * self.masses) @ columns + ridge * np.eye(columns.shape[1]), NOTHING)

    @property
    def size(self) -> float:
        return float(self.masses.sum() ** 2 / (self.masses @ self.masses))


class MomentSolver:
    """A prepared model of one bridge or dual."""

    def __init__(
        self, name: str, problem: MomentProblem, own: BridgeBasis, tests: BridgeBasis, link: str = "identity"
    ) -> None:
        self.problem, self._own, self._tests, self._link = problem, own, tests, link
        self._floor = problem.floor if link == "log" else 0.0
        on_scale = "" if link == "identity" else f"{link}: "
        self.description = f"{name}({on_scale}{own}; solved against {tests})"
        self._at_rows, self._tests_at_rows = own(problem.own.data), tests(problem.tests.data)
        at_points = (coefficient * tests(point) for coefficient, point in problem.points)
        self._tests_at_points = np.sum(list(at_points), axis=0) if problem.is_dual else self._tests_at_rows

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        assert response is not None
        values, arm = response if self.problem.is_dual else (response, np.ones(len(response)))
        if not (weights * arm).any():
            raise EifkitError(
                "A bridge's dual cannot be fitted: no training row is in its arm. Use fewer folds."
            )
        targets = np.where(values[:, None] == 0, 0.0, values[:, None] * self._tests_at_points)
        targets = targets - self._floor * arm[:, None] * self._tests_at_rows
        rows = _Rows(self._at_rows, self._tests_at_rows, targets, arm, weights).among(weights > 0)
        if not np.isfinite(rows.targets).all():
            raise EifkitError(
                f"The estimand takes a bridge where {self._tests} has no value, as in a cell that no row is in. Use a "
                "formula that extends there, or restrict the population."
            )
        with threads_for(1):
            unmatched = self._unmatched(rows, values[weights > 0], weights > 0)
            equations = self._equations(rows)
            tests = rows.whitening(
                rows.tests, self._ridge(self._tests, rows.tests) * 0.05 / np.sqrt(rows.size)
            )
            rows = replace(rows, tests=rows.tests @ tests, targets=rows.targets @ tests)
            diagnostics = self._strength(rows, equations) | unmatched
            if self._own.free < rows.own.shape[1]:
                coefficients = self._regularised(rows, self._inner_folds(weights > 0, seed))
                return _Fitted(self._own, coefficients, self._link, self._floor, diagnostics)
            coefficients = self._exact(rows, float(np.average(values - self._floor * arm, weights=weights)))
        if self.problem.is_dual:
            return _Fitted(self._own, coefficients, self._link, self._floor, diagnostics)
        slopes = rows.own * (np.exp(rows.own @ coefficients)[:, None] if self._link == "log" else 1.0)
        instruments = self._tests_at_rows @ (tests @ ((rows.tests.T * rows.masses) @ slopes))
        return _Instrumented(
            self._own, coefficients, self._link, self._floor, diagnostics, instruments=instruments
        )

    @staticmethod
    def _ridge(basis: BridgeBasis, columns: np.ndarray) -> np.ndarray:
        return 1.0 * (np.arange(columns.shape[1]) >= basis.free)

    def _equations(self, rows: _Rows) -> int:
        """How many of the unpenalised tests differ in the arm."""
        return rows.whitening(rows.tests[:, : self._tests.free]).shape[1]

    def _unmatched(self, rows: _Rows, response: np.ndarray, used: np.ndarray) -> dict[str, float]:
        """The share of the points whose linear score for being in the arm is below that of every row in it."""
        if rows.arm.all():
            return {"unmatched": 0.0, "rows": rows.size}
        points, root = self._tests_at_points[used, : self._tests.free], np.sqrt(rows.weights)
        points = np.nan_to_num(points)
        score = points @ np.linalg.lstsq(points * root[:, None], rows.arm * root, rcond=NOTHING**0.5)[0]
        masses = rows.weights * np.abs(response)
        share = masses[score < score[rows.arm > 0].min() - NOTHING].sum() / (masses.sum() or 1.0)
        return {"unmatched": float(share), "rows": rows.size}

    def _strength(self, rows: _Rows, equations: int) -> dict[str, float]:
        """Cragg and Donald's statistic, from the least canonical correlation of the free terms with the tests."""
        own = rows.own[:, : self._own.free]
        whitened = (rows.tests.T * rows.masses) @ own @ rows.whitening(own)
        correlations = np.linalg.svd(whitened, compute_uv=False)
        if not self.problem.is_dual and np.sum(correlations > NOTHING**0.5) < whitened.shape[1]:
            raise EifkitError(
                f"The bridge in {self._own} has {whitened.shape[1]} coefficients, and {self._tests} can tell only "
                f"{np.sum(correlations > NOTHING**0.5)} of them apart. Give the side that it is conditional on at "
                "least as many terms, or the bridge fewer."
            )
        # A ridge leaves the tests short of orthonormal, and their trace counts how many there are in effect.
        count = max(float(rows.masses @ np.sum(rows.tests**2, axis=1)), whitened.shape[1])
        excluded = max(count - np.sum(correlations > 1 - 1e-7), 1.0)
        # A dual with fewer terms than equations has no solution, as when a proxy is constant in its arm.
        is_short = self.problem.is_dual and rows.whitening(rows.own).shape[1] < equations
        square = 0.0 if is_short else min(float(correlations[-1]) ** 2, 1 - 1e-15)
        strength = max(rows.size - count, 0.0) / excluded * square / (1 - square)
        return {"strength": float(strength), "correlation": square**0.5}

    def _exact(self, rows: _Rows, total: float) -> np.ndarray:
        """With more coefficients than equations, the solution of least mean square, which is the steadiest weight."""
        back = rows.whitening(rows.own)
        own = rows.own @ back
        if self._link == "identity":
            return back @ np.linalg.lstsq(rows.matrix @ back, rows.goal, rcond=NOTHING**0.5)[0]
        scale, weighted = total / rows.masses.sum(), rows.tests.T * rows.masses
        if scale <= 0:
            raise self._no_solution()

        def values(coefficients: np.ndarray) -> np.ndarray:
            return np.exp(np.minimum(own @ coefficients - np.log(scale), 200.0))

        found = optimize.least_squares(
            lambda coefficients: weighted @ values(coefficients) - rows.goal / scale,
            np.log(scale) * rows.masses @ own,
            lambda coefficients: (weighted * values(coefficients)) @ own,
            **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-13),
        )
        if not found.success or (own.shape[1] >= len(rows.goal) and found.cost > 1e-12):
            raise self._no_solution()
        return back @ found.x

    def _no_solution(self) -> EifkitError:
        option = "dual_link" if self.problem.is_dual else "link"
        return EifkitError(
            f"No log-linear function of {self._own} solves the bridge's equation in these rows, as when the solution "
            f'changes sign or the proxies are weak. Use {option}="identity", or fewer terms.'
        )

    def _inner_folds(self, used: np.ndarray, seed: int) -> np.ndarray:
        clusters = self.problem.own.clusters
        units = np.flatnonzero(used) if clusters is None else clusters[used]
        return random_folds(units, INNER_FOLDS, seed)

    def _regularised(self, rows: _Rows, folds: np.ndarray) -> np.ndarray:
        """The strongest penalty whose held-out loss is within a standard error of the least."""
        losses = []
        for fold in np.unique(folds):
            if rows.arm[folds != fold].any():
                held = rows.among(folds == fold)
                fitted = held.arm[:, None] * (held.own @ self._path(rows.among(folds != fold)))
                losses.append(_losses(held, fitted))
        path = self._path(rows)
        if len(losses) < 2:
            return path[:, 0]
        excess = np.array(losses) - np.array(losses)[:, [np.argmin(np.mean(losses, axis=0))]]
        is_near = excess.mean(axis=0) <= excess.std(axis=0, ddof=1) / np.sqrt(len(losses))
        return path[:, np.argmax(is_near)]

    def _path(self, rows: _Rows) -> np.ndarray:
        """The coefficients under each penalty, in columns."""
        free = self._own.free
        linear, rest = rows.matrix[:, :free], rows.matrix[:, free:]
        inverse = np.linalg.pinv(linear, rcond=NOTHING**0.5)
        left, values, right = np.linalg.svd(rest - linear @ inverse @ rest, full_matrices=False)
        shrunk = values[:, None] / (values[:, None] ** 2 + PENALTIES * rows.masses.sum() * 1e-2)
        curved = right.T @ (shrunk * (left.T @ rows.goal)[:, None])
        return np.concatenate([inverse @ (rows.goal[:, None] - rest @ curved), curved])


def _losses(rows: _Rows, fitted: np.ndarray) -> np.ndarray:
    """The squared mean of the equations under each column of fitted values.

    Each row's product with itself is left out, since it would favour a plain regression.
    """
    means = (rows.tests.T * rows.weights) @ fitted - rows.goal[:, None]
    squares, products = (
        rows.weights**2 * np.sum(rows.tests * other, axis=1) for other in (rows.tests, rows.targets)
    )
    return np.sum(means**2, axis=0) - squares @ fitted**2 + 2 * products @ fitted


@dataclass(eq=False)
class _Fitted(MeanOnly):
    basis: BridgeBasis
    coefficients: Array
    link: str
    floor: float
    diagnostics: dict[str, float] = field(default_factory=dict)

    def mean(self, given: Values) -> Array:
        linear = self.basis(given) @ self.coefficients
        return linear if self.link == "identity" else self.floor + numerics(linear)[0].exp(linear)

    def is_smooth(self, columns: Collection[str]) -> bool:
        return self.basis.is_smooth(columns)


@dataclass(eq=False)
class _Instrumented(_Fitted):
    """A bridge that the sandwich can differentiate. `instruments` has a column for each coefficient, at every row."""

    instruments: np.ndarray = field(kw_only=True)

    @property
    def parameters(self) -> np.ndarray:
        return self.coefficients

    def with_parameters(self, parameters: Array) -> _Instrumented:
        return replace(self, coefficients=parameters)

    def equations(self, value: Array, given: Values) -> Array:
        return self.instruments.T * (value - self.mean(given))

    def penalty(self) -> Array:
        return np.zeros(len(self.coefficients))
