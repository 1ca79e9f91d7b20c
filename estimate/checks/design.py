"""Whether the method, the options and the sampling design suit one another."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eifkit.derive.core.walks import modelled
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import clipped_estimand
from eifkit.models.protocol import traits_of

#: Below this many clusters of equal weight, a variance from their totals tends to be too small.
FEW_CLUSTERS = 30


def models_and_method(fit: Fit) -> Iterator[Finding]:
    options, trained = fit.plan.options, fit.trained
    if fit.inference.plain_draws is not None:
        return
    if any(law.draws for law in trained.originals[0].values()):
        yield note("Sampled models are used at the posterior mean of their parameters.")
    is_flexible = any(traits_of(task.model).flexible for task in fit.plan.tasks)
    if is_flexible and options.interval and not (trained.used.folds.any() and options.recipe.is_debiased):
        yield caution(
            "With a flexible learner, an interval is valid only for a cross-fitted one-step or tmle estimate. "
            "This one may be too narrow or off centre."
        )


def clipping(fit: Fit) -> Iterator[Finding]:
    if fit.plan.options.stabilise == "capped" and fit.weights.each:
        is_everywhere = all(weight.is_capped for weight in fit.weights.each)
        which = "Each weight" if is_everywhere else 'In the means that use "auto", each weight'
        yield note(
            f"{which} is capped at a multiple of its mean that grows with its arm, and is then scaled to average "
            f'one. {fit.weights.clipped:,} rows reach a bound. stabilise="none" leaves the weights as they are.'
        )
    elif (clip := fit.plan.options.clip) is not None:
        yield note(f"Propensities below {clip:g} were raised to it in {fit.weights.clipped:,} rows.")
    yield from clipped_estimand(fit.plan)


def learned_weights(fit: Fit) -> Iterator[Finding]:
    if fit.plan.options.riesz is None:
        return
    for weight, name in zip(fit.weights.each, fit.weights.names, strict=True):
        if weight.formula == weight.unclipped and modelled(weight.formula):
            yield note(
                f"The weight {name} is not learned, and is made from its fitted parts: the law that it aims at "
                "joins variables in a way that no row shows."
            )


def roots(fit: Fit) -> Iterator[Finding]:
    if fit.inference.kind is None:
        return
    for family in fit.plan.families:
        yield from family.interval_findings(
            min([fit.plan.sample.size, *fit.weights.measures["effective_rows"]])
        )


def sampling_design(fit: Fit) -> Iterator[Finding]:
    sample, kind = fit.plan.sample, fit.inference.kind
    if kind == "plain posterior" and (sample.clusters is not None or np.ptp(sample.weights)):
        yield caution(
            "The models' posteriors count the rows as independent and the weights as frequencies, so the plain "
            'posterior is too narrow for this design. Use method="posterior", which allows for it.'
        )
    if sample.clusters is None or kind is None:
        return
    sizes = np.bincount(sample.clusters, sample.weights)
    yield from few_clusters(len(sizes), effective_size(sizes))


def few_clusters(count: int, effective_count: float) -> Iterator[Finding]:
    effective = round(effective_count)
    if effective < FEW_CLUSTERS:
        uneven = f", as informative as {effective} of equal size" if effective < count else ""
        yield caution(
            f"There are {count} clusters{uneven}. With fewer than {FEW_CLUSTERS}, the standard error is "
            "noisy and the interval may be too narrow."
        )
