"""Many regressions of probabilities that change gradually, as those of being below each of some thresholds do.

Two stacks learn what the responses share: their average, which says where a row's law lies, and how
widely that law spreads. Each response then needs only a small logistic fit on those two. That is quicker
than a stack for each, and more accurate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from eifkit.models.auto.effort import Effort
from eifkit.models.auto.encoding import EncodedRows
from eifkit.models.auto.links import LOGIT, SIZE
from eifkit.models.auto.predicting import Predictor
from eifkit.models.auto.training_rows import MemberFit, TrainingRows
from eifkit.models.base_laws import MeanOnly
from eifkit.models.protocol import Array, Law, Values

#: The prior deviations on the logit scale: of the intercept, the average's slope, and every other term.
FLAT, SLOPE, OTHERS = 10.0, 3.0, 0.5


def _curves(average: np.ndarray, gates: np.ndarray) -> np.ndarray:
    """Terms in the average, for all rows and by treatment, as (terms, rows)."""
    score = LOGIT.score(average)
    bends = [np.tanh(score - knot) for knot in (-2, -1, 0, 1, 2)]
    return np.array([gates[0], score, *bends, *gates[1:], *(gates[1:] * score)])


def _terms(average: np.ndarray, spread: np.ndarray, gates: np.ndarray) -> np.ndarray:
    curves, narrowness = _curves(average, gates), 2 * np.tanh(-np.log(spread))
    return np.concatenate([curves, [narrowness, narrowness * 3 * np.tanh(curves[1] / 3)]])


@dataclass(frozen=True)
class _Terms:
    average: Callable[[EncodedRows], np.ndarray]
    spread: Callable[[EncodedRows], np.ndarray]

    def __call__(self, points: EncodedRows) -> np.ndarray:
        return _terms(self.average(points), self.spread(points), points.gates.T)


class _Probability(MeanOnly):
    def __init__(self, terms: Predictor, coefficients: np.ndarray | float) -> None:
        self._terms, self._coefficients = terms, coefficients

    def mean(self, given: Values) -> Array:
        if isinstance(self._coefficients, float):
            return np.asarray(self._coefficients)
        return LOGIT.mean(np.tensordot(self._coefficients, self._terms.at(given), 1))


def fit_together(training: TrainingRows, responses: np.ndarray, effort: Effort) -> Sequence[Law]:
    """A law for each row of `responses`, whose columns are the training rows."""
    average = training.fit(responses.mean(axis=0), effort, LOGIT)
    rows = np.isfinite(average.held_out)
    gates, weights = training.points.gates[rows].T, training.weights[rows]
    spread = _fit_spread(training, responses, average, effort.for_scale())
    design = _terms(average.held_out[rows], spread.held_out[rows], gates)
    terms = Predictor(training.encoding, _Terms(average.mean, spread.mean), len(design))
    laws = []
    for values in responses:
        # A rare value may be missing from the rows that were held out, and the prior then keeps the fit finite.
        coefficients = _logistic(design, values[rows], weights) if np.ptp(values) else float(values[0])
        law, held_out = _Probability(terms, coefficients), np.where(rows, values, np.nan)
        if np.ptp(values):
            held_out[rows] = LOGIT.mean(coefficients @ design)
        law.diagnostics = training.diagnostics(values, held_out, average.shares)
        laws.append(law)
    return laws


def _fit_spread(
    training: TrainingRows, responses: np.ndarray, average: MemberFit, effort: Effort
) -> MemberFit:
    """A stack for how widely a row's law spreads, apart from what its average explains of that.

    The law's spread is that within a row's own responses, which is nil for indicators, and that between rows.
    """
    rows = np.isfinite(average.held_out)
    within = (responses * (1 - responses)).mean(axis=0)
    sizes = (within + np.abs(responses.mean(axis=0) - average.held_out) / 2)[rows]
    curves = _curves(average.held_out[rows], training.points.gates[rows].T)
    usual = np.linalg.solve(curves @ curves.T + np.eye(len(curves)), curves @ sizes) @ curves
    values = np.full(len(rows), np.nan)
    values[rows] = 0.01 + sizes / np.maximum(usual, 0.2 * sizes.mean() + 1e-9)
    return training.fit(values, effort, SIZE)


def _logistic(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Its penalty is fixed. A tuned one could relax until the fit read each row's response from its held-out score."""
    share = np.average(values, weights=weights)
    # A response that is itself a fitted probability has little noise, and needs as little shrinking.
    noise = max(
        1 - np.average(values * (1 - values), weights=weights) / max(share * (1 - share), 1e-12), 0.01
    )
    precisions = noise / np.append([FLAT, SLOPE], np.full(len(design) - 2, OTHERS)) ** 2

    def objective(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        scores = coefficients @ design
        value = weights @ (np.logaddexp(0, scores) - values * scores) + precisions @ coefficients**2 / 2
        return value, design @ (weights * (LOGIT.mean(scores) - values)) + precisions * coefficients

    def curvature(coefficients: np.ndarray) -> np.ndarray:
        means = LOGIT.mean(coefficients @ design)
        return (design * (weights * means * (1 - means))) @ design.T + np.diag(precisions)

    start = np.append(LOGIT.score(share), np.zeros(len(design) - 1))
    options = {"initial_trust_radius": 5.0, "gtol": 1e-3}
    return minimize(objective, start, jac=True, hess=curvature, method="trust-exact", options=options).x
