"""The two moments that bound the bias from a confounder (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

If an estimand is linear in one regression g, with Riesz representer alpha, its bias is at most
strength x sqrt(E[(Y - g)^2] E[alpha^2]). Both moments are stated here as estimands, with alpha from the
sweep, so the engine derives their scores.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import sympy as sp

from eifkit.derive.calculus.measures import Measure
from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.doses.policies import fixed_doses
from eifkit.derive.core.nodes import Apply, Mean, Slot, applications, expectation
from eifkit.derive.core.ordering import merged_order
from eifkit.derive.core.parameters import unknowns, without_roots
from eifkit.derive.core.walks import definitions, is_regression, partial, settings
from eifkit.errors import EifkitError
from eifkit.estimate.methods.debiasing import OneStep
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.ratios import Ratio
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.reports.layouts import averaged
from eifkit.estimate.scores.combination import Combination, Score
from eifkit.estimate.scores.components import Component, gate
from eifkit.estimate.scores.crossfit import Nuisances


@dataclass(frozen=True)
class Moments:
    """E[(Y - g)^2] and E[alpha^2], each with every row's influence on it."""

    noise: float
    size: float
    of_noise: np.ndarray
    of_size: np.ndarray
    #: What is wrong with them, if anything is.
    fault: str | None


def linear_part(plan: Plan, label: Hashable) -> sp.Expr:
    """An estimand itself or, for a ratio of two means, their sum. It refuses what no bound covers."""
    formula = sp.Add(*means) if (means := ratio_means(plan, label)) else plan.estimands[label].expr
    _representer(plan, label, formula)
    return formula


def ratio_means(plan: Plan, label: Hashable) -> list[Apply]:
    """The two means of the outcome that a ratio compares, or none."""
    estimand = plan.estimands[label]
    means = applications(estimand.expr)
    is_pair = len(means) == 2 and all(isinstance(averaged(mean), Slot) for mean in means)
    return means if estimand._is_ratio and is_pair else []


def moments_of(plan: Plan, nuisances: Nuisances, label: Hashable, formula: sp.Expr) -> Moments:
    """Those of a formula that is linear in the means of an estimand."""
    combination = _moments(plan, label, *_representer(plan, label, formula))
    estimates = combination(nuisances, plug_in=False, influence=True)
    assert estimates.influence is not None
    noise, size = estimates.values[:, 0]
    of_noise, of_size = estimates.influence[:, 0]
    fault = None
    # The debiased moment falls short of the true one by the squared error of the weights.
    if size < combination(nuisances, plug_in=True, influence=False).values[1, 0] / 2:
        fault = (
            f"The debiased second moment of the weights of {label!r} is {size:.3g}, under half of the fitted one, "
            f"so {'the bounds may be too narrow' if size > 0 else 'there is no bound'}. The arms overlap poorly "
            "or the treatment's model is wrong: see result.diagnostics()."
        )
        if size <= 0:
            raise EifkitError(fault)
    return Moments(max(float(noise), 0.0), float(size), of_noise, of_size, fault)


def _moments(
    plan: Plan, label: Hashable, regression: Mean, steps: list[Step], like: Component
) -> Combination:
    """The one-step estimators of E[(Y - g)^2] and E[alpha^2]."""
    binding = Binding.joined([score.binding for score in plan.scores_of(label)])
    if binding is None:
        raise EifkitError(
            f"Sensitivity needs one regression and one set of weights, and the means of {label!r} are fitted on "
            "different rows. State it as one mean, as catalog.ate does."
        )
    table = binding.table
    alpha = sp.Add(*(like.weighted(step, sp.S.One) for step in steps))
    # The estimand applied to its own representer is that representer's second moment.
    measures = (Measure(step.adjoint.kernels, step.adjoint.factor * alpha) for step in steps)
    size = sp.Add(*(measure.integrated(set(measure.kernels)).factor for measure in measures))
    square = (regression.integrand - regression()) ** 2
    seen: dict[Slot, sp.Expr] = {}
    if any(name in table.missing for slot in regression.over for name in slot.columns):
        # The representer is zero where the outcome is missing, so only the other rows' residuals matter.
        first, *others = (step.adjoint.constants(regression.given).items() for step in steps)
        seen = dict(set(first).intersection(*others))
    columns = [name for slot in square.free_symbols for name in slot.columns]
    rows = table.rows_in(seen)
    if (table.incomplete(columns) & rows).any():
        raise EifkitError(f"Sensitivity needs the outcome's residuals for {label!r}, and some are missing.")
    noise = expectation(square, square.free_symbols - {*seen}, seen).xreplace(seen)

    def score_of(mean: Apply) -> Score:
        components = replace(like, mean=mean).with_inner_numbers()
        estimators = [(component, OneStep(component)) for component in components]
        if not all(
            binding.provides(formula) for _, estimator in estimators for formula in estimator.formulas
        ):
            if any(isinstance(task.node, Ratio) for task in binding.tasks):
                raise EifkitError(
                    "Sensitivity needs the weights' parts, which riesz= does not fit. Fit without it."
                )
            raise EifkitError(
                f"The weights' second moment for {label!r} needs a nuisance that this fit does not have, so "
                "sensitivity does not cover that estimand."
            )
        return Score(binding, estimators)

    return Combination.of([(noise * expectation(gate(seen), seen, ()), score_of), (size, score_of)])


def _representer(plan: Plan, label: Hashable, expr: sp.Expr) -> tuple[Mean, list[Step], Component]:
    """The regression that an estimand is linear in, and the steps of the sweep that reach it."""

    def refusal(cause: str) -> EifkitError:
        return EifkitError(
            f"Sensitivity is for adjustment estimands, which rest on one regression of the outcome, and "
            f"the estimand {label!r} {cause}. Fit such an estimand alone: catalog.ate, att or risk_ratio."
        )

    if unknowns(without_roots(expr)):
        raise refusal("is a quantile or a root")
    if fixed_doses(expr):
        raise refusal(
            "sets a continuous treatment, where the bound grows without limit as the kernel narrows"
        )
    if any(slot.nature != "discrete" for slot in settings(expr)):
        raise refusal("moves a continuous treatment, or differentiates in it")
    slopes = {mean: partial(expr, mean) for mean in applications(expr)}
    if not all(slope.is_number for slope in slopes.values()):
        raise refusal("is a non-linear function of means other than a ratio of two arms")
    inner = [node for node in definitions(expr) if node not in {mean.definition for mean in slopes}]
    if not inner or not settings(sp.Tuple(*(getattr(m.definition, "integrand", sp.S.Zero) for m in slopes))):
        raise refusal("sets no treatment in a regression on covariates")
    regression = inner[0]
    if inner[1:] or not isinstance(regression, Mean) or not is_regression(regression) or regression.free:
        raise refusal("has nested means, densities or several regressions")
    components, steps = [score.component for score in plan.scores_of(label)], []
    order = reduce(merged_order, (component.order for component in components))
    ratios = frozenset().union(*(component.by_bayes for component in components))
    like = Component(components[0].mean, order, ratios)
    for mean, slope in slopes.items():
        node = mean.definition
        if isinstance(node, Mean) and {*node.over, *node.given} <= {*regression.given, *regression.over}:
            # An outcome that stands for itself, as the treated's does, is its regression on average.
            integrand = node.integrand.xreplace({regression.integrand: regression()})
            over = integrand.free_symbols - {*node.given}
            if over.isdisjoint(regression.over):
                mean = expectation(integrand, over, node.given).xreplace(mean.binding)
        if not isinstance(mean, Apply):
            continue
        for step in replace(like, mean=mean).inner_steps:
            if step.node != regression or regression in definitions(step.adjoint.factor):
                raise refusal("is not linear in its regression")
            steps.append(replace(step, adjoint=Measure(step.adjoint.kernels, slope * step.adjoint.factor)))
    return regression, steps, like
