"""Targeted minimum loss estimation for nested means.

From the innermost mean outwards, each is moved along its derived weight until its term of the influence
function averages to zero. The move is on the logit scale between the outcome's observed bounds, so the
estimate is an average of values that stay inside them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp
from scipy.special import expit, logit

from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.doses.rates import varied
from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.nodes import Apply, Definition, Mean, Slot
from eifkit.derive.core.parameters import unknowns
from eifkit.derive.core.walks import definitions, is_regression
from eifkit.errors import EifkitError
from eifkit.estimate.findings import note
from eifkit.estimate.methods.debiasing import OneStep
from eifkit.estimate.methods.method import BOOTSTRAPS, Method
from eifkit.estimate.scores.components import Component, Estimate, gate, inner_means
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.estimate.scores.evaluation import Evaluator
from eifkit.estimate.scores.integration import Position
from eifkit.models.newton import NoSolution, Proposal, damped_newton
from eifkit.models.protocol import Array

#: How far inside the bounds, as a share of their range, a first prediction is held so that it has a logit.
MARGIN = 1e-8
Bounds = tuple[float, float] | None


@dataclass(frozen=True)
class Direction:
    """One equation, mean of weight x (integrand - mean) = 0, and the covariate that solves it."""

    arm: sp.Expr
    weight: sp.Expr
    covariate: sp.Expr
    integrand: sp.Expr
    mean: sp.Expr


@dataclass(frozen=True)
class Fluctuation:
    covariates: tuple[sp.Expr, ...]
    coefficients: np.ndarray
    bounds: Bounds

    def __call__(self, evaluator: Evaluator, point: Position, value: Array) -> Array:
        covariates = evaluator.evaluate(self.covariates, point)
        shift = sum(
            epsilon * covariate for epsilon, covariate in zip(self.coefficients, covariates, strict=True)
        )
        return _move(value, shift, self.bounds)[0]


class Targeted:
    """The plug-in of the targeted means."""

    def __init__(self, component: Component) -> None:
        if component.residual or unknowns(component.mean) or varied(component.mean):
            raise EifkitError(
                "Targeting and weighted refits are for means under discrete treatments or policies. For a quantile, "
                'a root, a fixed dose or a derivative, use method="one-step" without stabilise="regression".'
            )
        self._one_step = OneStep(component)
        steps, nodes = component.inner_steps, inner_means(component)
        self.steps: Sequence[Step] = steps
        self._directions = {
            node: _directions(component, node, [step for step in steps if step.node == node])
            for node in reversed(nodes)
        }
        directions = [direction for group in self._directions.values() for direction in group]
        if (
            any(step.node not in nodes or step.node.slots != step.node.given for step in steps)
            or {*definitions(*(step.adjoint.factor for step in steps))}
            or {*definitions(*(direction.weight for direction in directions))} & {*nodes}
        ):
            raise EifkitError(
                'method="tmle" needs an estimand made of nested conditional means, each linear in the next. '
                "This one has a kink, a density, a bridge, a product of means, or a mean that leaves a variable free. "
                'Use method="one-step", without stabilise="regression", which needs the same.'
            )
        parts = [(d.weight, d.arm * d.integrand, d.arm * d.mean) for d in directions]
        self.formulas: Sequence[sp.Expr] = [
            *self._one_step.formulas,
            *(formula for part in parts for formula in part),
        ]

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        bounds: dict[Definition, Bounds] = {}
        moved = 0
        for node, directions in self._directions.items():
            fluctuation, outside = self._fluctuate(fits, node, directions, bounds)
            fits = replace(fits, adjustments={**fits.adjustments, node: fluctuation})
            moved += outside
        plug_in, correction, rows = self._one_step.parts(fits)
        said = note(f"Before targeting, {moved} predictions outside the outcome's range were moved into it.")
        return Estimate(plug_in, rows + correction, (said,) if moved else ())

    def _fluctuate(
        self, fits: CrossFit, node: Mean, directions: list[Direction], bounds: dict[Definition, Bounds]
    ) -> tuple[Fluctuation, int]:
        """A mean's fluctuation, and how many of its first predictions lie outside its bounds."""
        formulas = [(d.arm, d.weight, d.covariate, d.arm * d.integrand, d.arm * d.mean) for d in directions]
        values = np.concatenate(fits.at_rows(*(formula for five in formulas for formula in five)))
        arms, weights, covariates, observed, predicted = values.reshape(len(directions), 5, -1).swapaxes(0, 1)
        if is_regression(node):
            low, high = observed[arms > 0].min(), observed[arms > 0].max()
            if isinstance(node.integrand, Slot):
                low, high = np.percentile(fits.binding.table.values[node.integrand.columns[0]], [0, 100])
            bounds[node] = (low, high) if high > low else None
        elif isinstance(node, Prospect):
            top = float(node.payoff.horizon) if node.payoff.kind == "time" else 1.0
            bounds[node] = 0.0, top
        elif isinstance(node.integrand, Apply):
            bounds[node] = bounds.get(node.integrand.definition)
        else:
            bounds[node] = None
        limits, outside = bounds[node], 0
        if limits:
            outside = int(np.sum((arms > 0) & ((predicted < limits[0]) | (predicted > limits[1]))))
        if np.array_equal(observed, predicted):
            # A logit would move a risk of exactly 0, and a ratio of two such would then be one of rounding errors.
            return Fluctuation((), np.zeros(0), None), 0
        coefficients = _targeting_step(weights * fits.weights, covariates, observed, predicted, limits)
        return Fluctuation(tuple(d.covariate for d in directions), coefficients, limits), outside


def _directions(component: Component, node: Mean, steps: list[Step]) -> list[Direction]:
    arms: dict[frozenset[tuple[Slot, sp.Expr]], list[Step]] = {}
    for step in steps:
        arms.setdefault(frozenset(step.adjoint.constants(node.given).items()), []).append(step)
    directions = []
    for key, group in arms.items():
        levels = dict(key)
        weight = sp.Add(*(component.weighted(step, sp.S.One) for step in group))
        # A weight of one sign can weigh an intercept, which is steadier than taking it as the covariate.
        one_sign = len(group) == 1 and group[0].adjoint.factor.is_number
        covariate = gate(levels) if one_sign else weight
        directions.append(
            Direction(
                gate(levels), weight, covariate, node.integrand.xreplace(levels), node().xreplace(levels)
            )
        )
    return directions


def _move(value: Array, shift: Array, bounds: Bounds) -> tuple[Array, Array]:
    """A prediction after a shift, and its derivative in the shift."""
    if bounds is None:
        return value + shift, 1.0
    low, span = bounds[0], bounds[1] - bounds[0]
    share = expit(logit(np.clip((value - low) / span, MARGIN, 1 - MARGIN)) + shift)
    return low + span * share, span * share * (1 - share)


def _targeting_step(
    weights: Array, covariates: Array, observed: Array, predicted: Array, bounds: Bounds
) -> np.ndarray:
    """Newton's method on one equation for each direction, with each step halved until it helps."""
    scale = np.abs(weights).sum(axis=1) * (np.ptp(observed) or 1.0) + 1e-300

    def equations(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved, slope = _move(predicted, coefficients @ covariates, bounds)
        residual, jacobian = (weights * (observed - moved)).sum(axis=1), (weights * slope) @ covariates.T
        return residual / scale, jacobian / scale[:, None]

    def propose(_: np.ndarray, state: tuple[np.ndarray, np.ndarray]) -> Proposal:
        residual, jacobian = state
        if np.abs(residual).max() < 1e-13:
            return Proposal(np.zeros(len(residual)))
        step = np.linalg.lstsq(jacobian, residual)[0]
        if bounds:
            step /= max(1.0, np.abs(step @ covariates).max() / 5)

        def attempt(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
            trial = equations(coefficients)
            return trial if np.linalg.norm(trial[0]) < np.linalg.norm(residual) else None

        return Proposal(step, attempt)

    start = np.zeros(len(weights))
    try:
        return damped_newton(propose, start, equations(start), halvings=40)
    except NoSolution:
        raise EifkitError(
            'The targeting step did not converge, as when weights are extreme. Use method="one-step".'
        ) from None


TMLE = Method(
    "tmle",
    Targeted,
    options=("clip", "kernel", "riesz", "form"),
    variances=("eif", *BOOTSTRAPS),
    default_variance="eif",
    folds=5,
    is_debiased=True,
    refits=True,
)
