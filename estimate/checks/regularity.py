"""Whether an estimate lies where the estimand is regular: inside its range, and with a slope."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from eifkit.derive.core.follow_up import FollowUp, Prospect
from eifkit.derive.core.nodes import Mean, listed_titles, parts_in
from eifkit.derive.core.vocabulary.functions import Largest
from eifkit.derive.core.walks import modelled, settings
from eifkit.errors import EifkitError
from eifkit.estimate.checks.columns import constant_columns
from eifkit.estimate.data.folds import assign_folds
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import WEAK, Finding, and_more, caution
from eifkit.estimate.inference.attainable import observed_range, rounding_error
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.scales import LOG
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.planning.listing import task_names
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.combination import Score
from eifkit.models.protocol import traits_of

#: An influence function is taken for zero if its mean square is under this many times that of its own error.
NOISE = 4.0
#: The number of fits that measure that error.
REFITS = 5


def out_of_range(fit: Fit) -> Iterator[Finding]:
    faults = []
    for label, value, scale in zip(
        fit.plan.estimands, fit.inference.values, fit.inference.scales, strict=True
    ):
        low, high = observed_range(fit.plan, label)
        slack = 1e-8 * max(abs(low), abs(high), abs(value)) + 1e-12
        if scale is LOG and not value > 0:
            faults.append(
                f"The ratio {label!r} is {value:.4g}, so its interval cannot be made on the log scale"
            )
        elif value < low - slack or value > high + slack:
            faults.append(
                f"The estimate of {label!r} is {value:.4g}, outside the range from {low:.4g} to {high:.4g} that the "
                "observed values allow"
            )
    if not faults:
        return
    text = (
        f"{faults[0]}{and_more(faults)}. Extreme weights or a model's extrapolation can cause that: see "
        "result.diagnostics()."
    )
    if not (fit.plan.families or fit.plan.options.kernel or fit.plan.options.recipe.refits):
        text += ' method="tmle" keeps a mean inside the range of its outcome.'
    yield caution(text)


def weak_divisors(fit: Fit) -> Iterator[Finding]:
    watched = zip(fit.plan.watched, fit.inference.watched, strict=True)
    weak = [(strength, item) for item, strength in watched if item.is_divisor and strength < WEAK]
    if not weak:
        return
    strength, item = min(weak, key=lambda pair: pair[0])
    labels = list(dict.fromkeys(other.label for _, other in weak))
    yield caution(
        f"{item.label!r}{and_more(labels)} divides by a quantity in {_columns(fit.plan.scores_in(item.formula))} "
        f"that is only {strength:.2g} standard errors from zero, as with a weak instrument or few events. The "
        "estimate may be far off, and its interval may not cover. Fit the numerator and the denominator as "
        "estimands of their own, and report those."
    )


def vanishing_influence(fit: Fit) -> Iterator[Finding]:
    plan = fit.plan
    if constant_columns(plan):
        return
    forced = [label for index, label in enumerate(plan.estimands) if _has_no_error(fit, index, label)]
    slopes: dict[Hashable, list[float]] = {}
    for item, strength in zip(plan.watched, fit.inference.watched, strict=True):
        if not (item.is_divisor or item.is_margin):
            slopes.setdefault(item.label, []).append(strength)
    flat = [label for label, strengths in slopes.items() if max(strengths) < WEAK]
    if curved := [label for label in plan.estimands if fit.inference.kind and _is_curved(plan, label)]:
        for label, (signal, noise) in _signal_and_noise(fit, curved).items():
            if signal <= rounding_error(plan, label) ** 2:
                forced.append(label)
            elif signal < NOISE * noise:
                flat.append(label)
    if forced := [label for label in dict.fromkeys(forced) if _regressions(plan, label)]:
        yield caution(
            f"The estimate of {forced[0]!r}{and_more(forced)} has no error. Unless they fit the outcome exactly, "
            f"it is forced by the models, whatever the data: {_regressions(plan, forced[0])}. Give them the terms "
            'that it is about, such as the treatment or its interactions in GLM("a * x").'
        )
    if flat := [label for label in dict.fromkeys(flat) if label not in forced]:
        models = _regressions(plan, flat[0])
        advice = f" A model that lacks a term can cause it too: {models}." if models else ""
        yield caution(
            f"The influence function of {flat[0]!r}{and_more(flat)} cannot be told from zero, as for a variance or "
            "a square that is zero. The estimate is not normal there, so its interval and p-value may be wrong. "
            f"Test the quantities that it is made of in its place.{advice}"
        )


def _has_no_error(fit: Fit, index: int, label: Hashable) -> bool:
    """Without a standard error, an estimate of zero to the last digit gives a forced value away."""
    inference = fit.inference
    if inference.kind is None:
        return bool(abs(inference.values[index]) < rounding_error(fit.plan, label))
    return bool(inference.std_errors[index] == 0 and not fit.plan.families)


def _is_curved(plan: Plan, label: Hashable) -> bool:
    """Whether the slope in every modelled mean is itself estimated, so that all of them could be zero."""
    if not plan.options.recipe.is_debiased:
        return False
    parts, has_curve = plan.combination.parts, False
    for symbol, slope in plan.combination.slopes(plan.formula_of(label)).items():
        if not isinstance(score := parts[symbol], Score):
            return False
        for step in score.component.inner_steps:
            if step.node in score.binding.nodes and isinstance(step.node, Mean | Prospect):
                # The side of a kink may be in doubt, but it does not shrink to zero.
                sides = parts_in(step.adjoint.factor, Largest)
                size = step.adjoint.factor.xreplace({side: sp.Dummy() for side in sides})
                is_estimated = any(isinstance(node, Mean | Prospect) for node in modelled(size))
                if slope.is_number and not is_estimated:
                    return False
                has_curve |= is_estimated
    return has_curve


def _signal_and_noise(fit: Fit, labels: Sequence[Hashable]) -> dict[Hashable, tuple[float, float]]:
    """The mean square of each influence function, and that of its error from fitting the nuisances."""
    plan = fit.plan
    variants, inflation = other_fits(fit)
    only = replace(plan.combination, formulas=[plan.formula_of(label) for label in labels]).without_unused()
    try:
        whole = map(fit.trained.points.at_every_row, variants)
        rows = [only(nuisances, plug_in=False, influence=True).influence for nuisances in whole]
    except EifkitError:
        # One fold's models need not be defined at every row, and then they cannot be compared.
        return {}
    if len(rows) < 2:
        return {}
    stacked, weights = np.array(rows)[:, :, 0], plan.sample.weights / plan.sample.size
    signal, noise = stacked.mean(axis=0) ** 2 @ weights, inflation * stacked.var(axis=0) @ weights
    return dict(zip(labels, zip(signal, noise, strict=True), strict=True))


def other_fits(fit: Fit) -> tuple[Sequence[Laws], float]:
    """Other fits of the nuisances, and the factor from their variance to that of the fit's error."""
    plan, trained = fit.plan, fit.trained
    if trained.has_draws:
        (laws,) = trained.whole.laws
        total = min(law.draws for law in laws.values() if law.draws)
        picks = [slice(draw, draw + 1) for draw in range(0, total, -(-total // REFITS))]
        return [laws.select(pick) for pick in picks], 1.0
    folds = trained.points.laws
    traits = [traits_of(task.model) for task in plan.tasks]
    if len(folds) == 1 and not any(trait.flexible or trait.sampled or trait.by_cell for trait in traits):
        try:
            split = assign_folds(plan.sample, REFITS, plan.strata, np.random.default_rng(plan.options.seed))
            folds = plan.train(split, plan.sample.weights).points.laws
        except EifkitError:
            return [], 0.0
    # The jackknife's factor.
    return folds, len(folds) - 1.0


def _regressions(plan: Plan, label: Hashable) -> str:
    """The parametric models of an estimand's own means."""
    tasks: dict[Task, None] = {}
    for score in plan.scores_of(label):
        own = columns_of(score.responses)
        tasks |= {
            task: None
            for task in score.binding.tasks
            if task.column in own and traits_of(task.model).parametric and not isinstance(task.node, FollowUp)
        }
    names = task_names(plan) if tasks else {}
    return "; ".join(f"{names[task]} is {task.prepared.description}" for task in list(tasks)[:3])


def _columns(scores: Sequence[Score]) -> str:
    responses = ", ".join(dict.fromkeys(slot.title for score in scores for slot in score.responses))
    treatments = listed_titles(settings(*(score.mean for score in scores)))
    return f"{responses} by {treatments}" if treatments else responses
