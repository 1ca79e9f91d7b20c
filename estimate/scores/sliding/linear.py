"""An estimated moment that is linear in whatever holds its unknown, as a debiased CDF is.

A solver asks for the moment at hundreds of values. The factors that multiply those parts are the same at each, so
they are made once. An indicator then needs only a running sum along the sorted rows, and a regression at thresholds
only its average at each.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, AtMost, Slot
from eifkit.derive.core.parameters import Unknown, unknowns
from eifkit.estimate.scores.combination import Combination, Score
from eifkit.estimate.scores.compiler import compile_formulas, weighed
from eifkit.estimate.scores.components import Estimate, SumOfAverages
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances

#: From a vector of values of the unknown to a vector of results.
Curve = Callable[[np.ndarray], np.ndarray]


def linear_moment(combination: Combination, nuisances: Nuisances, unknown: Unknown) -> Curve | None:
    """The first of some moments, or None unless each of its means is a sum of such averages."""
    terms: dict[Hashable, list[Curve]] = {}
    for symbol, score in combination.parts.items():
        if not isinstance(score, Score) or score.estimators[1:] or score.place:
            return None
        estimator, fits = score.estimators[0][1], CrossFit(score.binding, nuisances)
        averages = estimator.averages(fits) if isinstance(estimator, SumOfAverages) else None
        if averages is None or any(_degree(formula) > 1 for formula, _ in averages):
            return None
        terms[symbol] = _terms(averages, fits, unknown)
    alone = Combination(combination.formulas[:1], {symbol: symbol for symbol in combination.parts})

    def moment(points: np.ndarray) -> np.ndarray:
        means = {
            symbol: Estimate(np.sum([term(points) for term in own], axis=0)[:, None])
            for symbol, own in terms.items()
        }
        if not all(np.isfinite(mean.value).all() for mean in means.values()):
            return np.full(len(points), np.nan)
        return alone(replace(nuisances, unknowns={unknown: points[:, None]}), False, False, means).values[0]

    return moment


def _degree(formula: sp.Expr) -> int:
    """0 without an unknown, 1 if it is linear in the leaves that hold one, and otherwise more."""
    if formula.is_Add or formula.is_Mul:
        degrees = [_degree(part) for part in formula.args]
        return max(degrees) if formula.is_Add else sum(degrees)
    if not unknowns(formula):
        return 0
    return 1 if compile_formulas(formula).leaves == (formula,) else 2


def _terms(averages: list[tuple[sp.Expr, np.ndarray]], fits: CrossFit, unknown: Unknown) -> list[Curve]:
    """The part that is fixed, and that of each leaf which holds the unknown."""
    fixed, factors = 0.0, dict[sp.Expr, np.ndarray]()
    for formula, rows in averages:
        compiled, weights = compile_formulas(formula), fits.weights[0] * rows
        still = [leaf for leaf in compiled.leaves if not unknowns(leaf)]
        values = dict(zip(still, fits.at_rows(*still, within=False) if still else [], strict=True))
        shares = {}
        for chosen in None, *(leaf for leaf in compiled.leaves if leaf not in values):
            inputs = [values.get(leaf, np.full((1, 1), float(leaf == chosen))) for leaf in compiled.leaves]
            shares[chosen] = weighed(np.ravel(compiled(inputs)[0]), weights) / weights.sum()
        rest = shares.pop(None)
        fixed += rest.sum()
        for leaf, share in shares.items():
            factors[leaf] = factors.get(leaf, 0.0) + (share - rest)
    moving = (_average_of(leaf, factor, fits, unknown) for leaf, factor in factors.items())
    return [lambda points: np.full(len(points), fixed), *moving]


def _average_of(leaf: sp.Expr, factors: np.ndarray, fits: CrossFit, unknown: Unknown) -> Curve:
    """The sum over the rows of a leaf times their factors."""
    if isinstance(leaf, AtMost) and isinstance(leaf.args[0], Slot) and leaf.args[1] == unknown:
        values = fits.at_rows(leaf.args[0])[0][0]
        order = np.argsort(values)
        # In float64, the rounding of a million equal steps would outgrow the solver's slack.
        sums = np.append(0.0, np.cumsum(factors[order], dtype=np.longdouble).astype(float))
        values = values[order]
        return lambda points: sums[np.searchsorted(values, points, "right")]
    members = [
        np.flatnonzero((fits.folds == fold) & (factors != 0)) for fold in range(len(fits.nuisances.laws))
    ]

    def summed(points: np.ndarray) -> np.ndarray:
        there = CrossFit(fits.binding, replace(fits.nuisances, unknowns={unknown: points[:, None]}))
        total = np.zeros(len(points))
        for fold, rows in enumerate(members):
            if len(rows):
                total += np.einsum("ij,j", there.evaluator(fold).at_rows([leaf], rows)[0], factors[rows])
        return total

    task = fits.binding.regressions.get(leaf.definition) if isinstance(leaf, Apply) else None
    if task is None or task.thresholds is None or any(map(unknowns, leaf.binding.values())):
        return summed
    thresholds, heights = task.thresholds, summed(task.thresholds)
    return lambda points: np.interp(points, thresholds, heights)
