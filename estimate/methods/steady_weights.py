"""One-step estimators whose weights are made to behave."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from eifkit.derive.calculus import measures
from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.follow_up import Prospect
from eifkit.derive.core.nodes import Mean
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.methods.debiasing import OneStep
from eifkit.estimate.methods.normalisers import normaliser
from eifkit.estimate.methods.tmle import Direction, Targeted
from eifkit.estimate.scores.averages import weighted_mean
from eifkit.estimate.scores.components import Component, Estimate, propensities
from eifkit.estimate.scores.crossfit import CrossFit
from eifkit.estimate.scores.evaluation import Evaluator
from eifkit.estimate.scores.integration import Position, columns_at
from eifkit.models.protocol import Array, Law

#: In equal arms this makes the cap that of a floor of 5 / (sqrt(n) log(n)) under the propensity.
CAP_DIVISOR = 6.4
#: However small an arm is, a weight may be this many times its mean there.
LEAST_CAP = 5.0


class Rescaled(OneStep):
    """Each weight w is made to average one.

    By Hájek's rule it is divided by its mean. By the logit shift, a constant is added to the logit of
    the probability p of its own arm, which turns w into w p + c w (1 - p). For an inverse probability
    weight that is the shift of Miles et al., and unlike a division it keeps the weight at or above 1.
    """

    def __init__(self, component: Component, shift: bool) -> None:
        super().__init__(component)
        self._parts = []
        for step in component.inner_steps:
            weight = normaliser(component, step)
            chance = _own_arm(component, step) if shift else sp.S.Zero
            if step.term != 0:
                term = component.term(step)
                self._parts.append(
                    (term * chance, term * (1 - chance), weight * chance, weight * (1 - chance))
                )
        self.formulas = [component.mean, self._shift, *(formula for part in self._parts for formula in part)]

    def at_rows(self, fits: CrossFit) -> list[Array]:
        total = np.zeros((1, fits.binding.table.size))
        for part in self._parts:
            kept, scaled, kept_weight, scaled_weight = fits.at_rows(*part)
            factor = (1 - fits.mean(kept_weight)) / fits.mean(scaled_weight)
            if not fits.nuisances.is_traced and not np.all((factor > 0) & np.isfinite(factor)):
                raise EifkitError(
                    "No rescaling makes a weight average one: its models are far off, or its arm is empty."
                )
            total = total + kept + factor * scaled
        return [*fits.at_rows(self._own), total]


class Capped(OneStep):
    """Each weight is cut off at a multiple of its mean, and then divided by its new mean.

    The multiple grows with the rows m of the weight's arm, as sqrt(m) log(m), so that the bias vanishes (Gruber,
    Phillips, Lee and van der Laan). It bounds a whole weight, so it serves products and density ratios too.
    """

    def __init__(self, component: Component) -> None:
        super().__init__(component)
        steps = [step for step in component.inner_steps if step.term != 0]
        self._parts = [
            (component.term(step), component.weight(step), normaliser(component, step), component.arm(step))
            for step in steps
        ]
        self.formulas = [component.mean, self._shift, *(formula for part in self._parts for formula in part)]

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        if fits.nuisances.is_traced:
            raise EifkitError('The sandwich does not cover stabilise="capped". Use stabilise="hajek".')
        return super().__call__(fits, influence)

    def at_rows(self, fits: CrossFit) -> list[Array]:
        total = np.zeros((1, fits.binding.table.size))
        for part in self._parts:
            term, weight, whole, arm = fits.at_rows(*part)
            kept = _share_under_cap(weight, arm, fits.effective_rows(arm), fits.mean(arm))
            if not np.all((mean := fits.mean(kept * whole)) > 0):
                raise EifkitError("No rescaling makes a weight average one: its arm is empty.")
            total = total + kept * term / mean
        return [*fits.at_rows(self._own), total]


def share_kept(weight: np.ndarray, arm: np.ndarray, masses: np.ndarray, sampling: np.ndarray) -> np.ndarray:
    """The share of each row's weight that is under the cap. `masses` are the rows' weights in this average."""
    rows = effective_size(np.ravel(arm[:1]) * sampling)
    return _share_under_cap(weight, arm, rows, weighted_mean(arm, masses))


def _share_under_cap(weight: np.ndarray, arm: np.ndarray, rows: float, arm_share: np.ndarray) -> np.ndarray:
    rows = max(rows, 1.0)
    multiple = max(LEAST_CAP, np.sqrt(rows) * np.log(rows) / CAP_DIVISOR)
    # A weight should average one, so its mean in the arm is known. Its own extremes must not raise the cap.
    cap = multiple * arm / arm_share
    return np.divide(
        cap, weight, out=np.ones(np.broadcast_shapes(cap.shape, weight.shape)), where=weight > cap
    )


def _own_arm(component: Component, step: Step) -> sp.Expr:
    """The probability of a weight's own arm that it divides by, given the fewest variables."""
    arm = step.adjoint.constants(step.node.given)
    if any(slot.nature != "discrete" for slot in arm):
        raise EifkitError('A density has no logit to shift. With a kernel, use stabilise="hajek".')
    if any(isinstance(kernel, measures.Point) and kernel.parents for kernel in step.adjoint.kernels.values()):
        raise EifkitError('The logit shift needs fixed arms. With a treatment rule, use stabilise="hajek".')
    chances = [
        p for p in propensities(component.derived_weight(step)) if p.args[1] == arm.get(p.definition.over[0])
    ]
    return min(chances, key=lambda p: len(p.definition.given), default=sp.S.Zero)


@dataclass(frozen=True)
class LawByArm:
    """A mean's own law in each arm."""

    node: Mean
    arms: tuple[sp.Expr, ...]
    laws: tuple[Law, ...]

    def __call__(self, evaluator: Evaluator, point: Position, value: Array) -> Array:
        given = columns_at(point, self.node.given)
        for arm, law in zip(evaluator.evaluate(self.arms, point), self.laws, strict=True):
            if np.any(arm):
                value = np.where(arm > 0, law.mean(given), value)
        return value


class WeightedRegressions(Targeted):
    """From the innermost outwards, each mean is fitted again in each arm, weighted by its own weight.

    With an intercept and a canonical link its weighted residuals then sum to zero, so the one-step
    estimate is the plug-in, and no weight multiplies anything.
    """

    def __init__(self, component: Component) -> None:
        super().__init__(component)
        if any(isinstance(node, Prospect) for node in self._directions):
            raise EifkitError('stabilise="regression" cannot refit a hazard. Use method="tmle".')
        if any(d.covariate != d.arm for directions in self._directions.values() for d in directions):
            raise EifkitError(
                'stabilise="regression" needs each mean to have one positive weight in each arm. '
                "Write the estimand as a combination of overall means, such as E(a) - E(b)."
            )

    def __call__(self, fits: CrossFit, influence: bool) -> Estimate:
        if fits.folds.any():
            raise EifkitError('stabilise="regression" fits on all the rows. Use folds=1, or method="tmle".')
        for node, directions in self._directions.items():
            laws = tuple(_refit(fits, node, direction) for direction in directions)
            refit = LawByArm(node, tuple(direction.arm for direction in directions), laws)
            fits = replace(fits, adjustments={**fits.adjustments, node: refit})
        return self._one_step(fits, influence)


def _refit(fits: CrossFit, node: Mean, direction: Direction) -> Law:
    binding = fits.binding
    task = binding.chains[node][0][1] if node.over == (node.integrand,) else binding.regressions.get(node)
    if task is None or task.source:
        raise EifkitError('stabilise="regression" needs each mean to be a regression. Use form="regression".')
    weight, response = (
        v[0][task.rows] for v in fits.at_rows(direction.weight, direction.arm * direction.integrand)
    )
    weights = np.abs(weight) * fits.weights[0][task.rows]
    weights *= np.count_nonzero(weights) / weights.sum()
    return task.prepared.fit(weights, fits.nuisances.seed, None if task.column else response).collapse()
