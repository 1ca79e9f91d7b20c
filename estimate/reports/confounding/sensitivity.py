"""Bounds on the bias from an unmeasured confounder (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

If an estimand is linear in one regression g, with Riesz representer alpha, its bias is at most
strength x sqrt(E[(Y - g)^2] E[alpha^2]). Both moments are stated here as estimands, with alpha from the
sweep, so the engine derives their scores.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp
from scipy.special import ndtri, stdtrit

from eifkit.checks import check_finite, check_number
from eifkit.derive.calculus.measures import Measure
from eifkit.derive.calculus.sweep import Step
from eifkit.derive.core.nodes import Apply, Mean, Slot, applications, expectation
from eifkit.derive.core.ordering import merged_order
from eifkit.derive.core.parameters import unknowns, without_roots
from eifkit.derive.core.walks import definitions, is_regression, partial, settings
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.methods.debiasing import OneStep
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.ratios import Ratio
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.reports.confounding.bounds import Bound
from eifkit.estimate.reports.rendering import Section, Tables
from eifkit.estimate.scores.combination import Combination, Score
from eifkit.estimate.scores.components import Component, gate


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Tables):
    """How far a confounder of a stated strength could move each estimate."""

    _bounds: dict[Hashable, Bound]
    _outcome: float
    _treatment: float
    _correlation: float
    _level: float
    _null: float
    notes: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimand: the bounds, their one-sided confidence limits, and the robustness values."""
        strength, rows = self._strength(self._outcome, self._treatment), []
        for bound in self._bounds.values():
            (lower, lower_limit), (upper, upper_limit) = (bound.at(strength, side) for side in (-1, 1))
            values = [_equal_share(s / abs(self._correlation)) for s in bound.to_reach(self._null)]
            rows.append((bound.estimate, lower, upper, lower_limit, upper_limit, *values))
        columns = ["estimate", "lower", "upper", "lower_limit", "upper_limit"]
        return pd.DataFrame(
            rows, pd.Index(list(self._bounds)), [*columns, "robustness_value", "robustness_value_limit"]
        )

    def plot(self) -> Any:
        """A matplotlib Figure: contours of the bound nearer the null, over both strengths of the confounder."""
        from eifkit.estimate.reports.confounding.contours import plot_sensitivity

        values, stated = self.to_frame()["robustness_value"], (self._treatment, self._outcome)
        return plot_sensitivity(self._bounds, values, self._strength, stated, self._null)

    def _strength(self, outcome: Any, treatment: Any) -> Any:
        return abs(self._correlation) * np.sqrt(outcome * treatment / (1 - treatment))

    def _sections(self) -> Iterator[Section]:
        yield (
            "Sensitivity to unmeasured confounding",
            f"The bounds allow a confounder that explains {100 * self._outcome:.3g}% of the outcome's residual "
            f"variance and {100 * self._treatment:.3g}% of the weights' second moment, with a correlation of "
            f"{self._correlation:g} between the two. Each limit is one-sided, at {100 * self._level:g}%. One that "
            f"explains the robustness value of both could bring a bound, or its limit, to {self._null:g}.",
        )
        yield "", self.to_frame()
        yield "Notes", "\n".join(self.notes)


def sensitivity(
    fit: Fit,
    outcome: float,
    treatment: float,
    correlation: float,
    level: float,
    null: float,
) -> Sensitivity:
    check_number("outcome", outcome, "a share from 0 to 1", lambda x: 0 <= x <= 1)
    check_number("treatment", treatment, "a share from 0 to below 1", lambda x: 0 <= x < 1)
    check_number("correlation", correlation, "between -1 and 1, and not 0", lambda x: 0 < abs(x) <= 1)
    check_number("level", level, "from 0.5 to below 1", lambda x: 0.5 <= x < 1)
    check_finite("null", null)
    plan, inference, bounds, notes = fit.plan, fit.inference, {}, []
    representers = {label: _representer(plan, label) for label in plan.estimands}
    if not plan.options.recipe.is_debiased or inference.influence is None:
        raise EifkitError(
            f'Sensitivity needs both nuisances and the influence function, which method="{plan.options.method}" '
            'does not give. Use method="one-step" or "tmle".'
        )
    degrees = plan.sample.degrees(1)
    critical = ndtri(level) if degrees is None else stdtrit(degrees[0], level)
    for index, (label, representer) in enumerate(representers.items()):
        combination = _moments(plan, label, *representer)
        estimates = combination(fit.trained.points, plug_in=False, influence=True)
        assert estimates.influence is not None
        (noise, size), (of_noise, of_size) = estimates.values[:, 0], estimates.influence[:, 0]
        # The debiased moment falls short of the true one by the squared error of the weights.
        if size < combination(fit.trained.points, plug_in=True, influence=False).values[1, 0] / 2:
            fault = (
                f"The debiased second moment of the weights of {label!r} is {size:.3g}, under half of the fitted one, "
                f"so {'the bounds may be too narrow' if size > 0 else 'there is no bound'}. The arms overlap poorly "
                "or the treatment's model is wrong: see result.diagnostics()."
            )
            if size <= 0:
                raise EifkitError(fault)
            warnings.warn(fault, EifkitWarning, stacklevel=3)
            notes.append(fault)
        scale = float(np.sqrt(max(noise, 0) * size))
        of_scale = (noise * of_size + size * of_noise) / (2 * scale or np.inf)
        covariance = plan.sample.covariance(np.stack([inference.influence[index], of_scale]))
        bounds[label] = Bound(float(inference.values[index]), scale, covariance, float(critical))
    if inference.kind != "eif":
        notes.append("The limits come from influence functions, and assume that every model is right.")
    if plan.options.clip is not None:
        notes.append("The bounds use the propensities before clipping, since clipping would narrow them.")
    return Sensitivity(bounds, outcome, treatment, correlation, level, null, tuple(notes))


def _equal_share(strength: float) -> float:
    """The share r with r / sqrt(1 - r) = strength."""
    return float(2 / (1 + np.sqrt(1 + 4 / strength**2))) if strength else 0.0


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
    rows = table.rows_with({slot: [level] for slot, level in seen.items()})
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


def _representer(plan: Plan, label: Hashable) -> tuple[Mean, list[Step], Component]:
    """The regression that an estimand is linear in, and the steps of the sweep that reach it."""

    def refusal(cause: str) -> EifkitError:
        return EifkitError(
            f"Sensitivity is for adjustment estimands, which are linear in one regression of the outcome, and "
            f"the estimand {label!r} {cause}. Fit such an estimand alone: catalog.ate, att or counterfactual_mean."
        )

    expr = plan.estimands[label].expr
    if unknowns(without_roots(expr)):
        raise refusal("is a quantile or a root")
    if any(slot.nature != "discrete" for slot in settings(expr)):
        raise refusal(
            "sets a continuous treatment, where the bound grows without limit as the kernel narrows"
        )
    slopes = {mean: partial(expr, mean) for mean in applications(expr)}
    if not all(slope.is_number for slope in slopes.values()):
        raise refusal("is a ratio or another non-linear function of means")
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
