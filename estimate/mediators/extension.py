"""What `fit` does for the effects of many mediators, beyond what it does for any estimand."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.catalog.many_mediators import SampledAverage, studies_in, studies_of
from eifkit.derive.core import walks
from eifkit.derive.core.context import Context
from eifkit.derive.core.nodes import Apply, Mean, Slot, applications
from eifkit.derive.core.walks import definitions
from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.findings import note
from eifkit.estimate.inference.extensions import Extension, Replanner
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.mediators.mediator_models import MediatorChoices
from eifkit.estimate.mediators.relearning import Relearning
from eifkit.estimate.nuisances.choices import Choices
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.planner import make_plan
from eifkit.estimate.planning.plans import Plan


class ManyMediators(Extension):
    needs_whole_rows = "the effects of many mediators"

    @classmethod
    def of(cls, estimands: Iterable[Expression]) -> ManyMediators | None:
        return cls() if studies_of(estimands) else None

    def variables(self, context: Context, frame: pd.DataFrame) -> list[Slot]:
        """Every complete mediator as it was declared, so that their joint model is the same for any effects."""
        slots = [mediator.expr for study in studies_in(context) for mediator in study.M]
        complete = frame[[slot.columns[0] for slot in slots if slot.columns[0] in frame]].notna().all()
        return [slot for slot in slots if complete.get(slot.columns[0], False)]

    def choices(self, models: Any, slots: Sequence[Slot], sampled: bool) -> Choices:
        return MediatorChoices(models, slots, sampled)

    def through(self, mean: Apply, context: Context, through: Any) -> tuple[Mean, ...] | None:
        if not (isinstance(through, str) and through in ("other mediators", "own mediator")):
            return None
        for study in studies_in(context):
            if (mediator := study.mediator_of.get(mean)) is not None:
                is_own = through == "own mediator"
                # Below a mean come the outcome's regression, then the means over mediators, innermost first.
                under = (node for node in definitions(mean)[1:-1] if isinstance(node, Mean))
                return tuple(node for node in under if (node.over == (mediator.expr,)) == is_own)
        return None

    def replanner(self, job: Job, plan: Plan) -> Replanner:
        studies = studies_of(job.estimands.values())
        if len(studies) != 1 or studies[0].graph._search is None:
            raise EifkitError(
                "relearn=True needs the estimands of one call of catalog.mediator_effects, with a graph "
                "from ek.discover."
            )
        return Relearning(studies[0], job, plan, partial(make_plan, hooks=self))

    def widened(
        self, plan: Plan, inference: Inference, means: Mapping[Apply, Any], rng: np.random.Generator
    ) -> Inference:
        inference = _with_sampling_error(plan, inference, means, rng)
        is_learned = any(study.graph._search for study in studies_of(plan.estimands.values()))
        if not is_learned or plan.options.relearn or inference.kind is None:
            return inference
        said = note(
            "Intervals are conditional on the learned graph. A bootstrap with relearn=True varies it too."
        )
        return replace(inference, findings=(*inference.findings, said))


def _with_sampling_error(
    plan: Plan, inference: Inference, means: Mapping[Apply, Any], rng: np.random.Generator
) -> Inference:
    """The inference, widened by the error of averaging over some DAGs of a class in place of them all."""
    sources = (source for estimand in plan.estimands.values() for source in estimand._context.sources)
    sampled = list(dict.fromkeys(source for source in sources if isinstance(source, SampledAverage)))
    if not sampled:
        return inference
    if plan.families:
        raise EifkitError("A quantile or root cannot be averaged over sampled DAGs. Raise most_parent_sets.")
    values = {mean: sp.Float(float(np.ravel(value)[0])) for mean, value in means.items()}
    used = [(estimand.expr, set(applications(estimand.expr))) for estimand in plan.estimands.values()]
    errors = {}
    for average in sampled:
        slopes = [
            float(sp.Add(*(walks.partial(formula, mean) for mean in own & {*average.means})).xreplace(values))
            for formula, own in used
        ]
        if any(slopes):
            errors[average] = float(average.error.xreplace(values)), np.array(slopes)
    if not errors:
        return inference
    sizes = ", ".join(f"{average.mediator} {error:.2g}" for average, (error, _) in errors.items())
    included = "" if inference.covariance is None else ", which the standard errors and intervals include"
    said = note(f"The Monte Carlo error of sampling DAGs{included}: {sizes}.")
    inference = replace(inference, findings=(*inference.findings, said))
    if inference.covariance is None:
        return inference
    shifts, draws = np.array([error * slopes for error, slopes in errors.values()]), inference.draws
    if draws is not None and inference.pivots is None:
        draws = draws + rng.standard_normal((len(draws), len(shifts))) @ shifts
    return replace(inference, covariance=inference.covariance + shifts.T @ shifts, draws=draws)
