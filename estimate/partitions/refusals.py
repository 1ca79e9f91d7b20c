"""What cannot be done by sums over partitions."""

from __future__ import annotations

import sys
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from eifkit.derive.core.doses.rates import varied
from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.parameters import Root
from eifkit.derive.core.walks import definitions, parts_under
from eifkit.errors import EifkitError
from eifkit.estimate.methods.one_step import ONE_STEP
from eifkit.estimate.parallel.workers import check_executor
from eifkit.estimate.partitions.novelty import factors_of
from eifkit.estimate.planning.blocks import FEW_UNITS, as_matched_sets, clustered_by_blocks, is_balanced
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scheduling import Schedule
from eifkit.models.protocol import traits_of

IN_MEMORY = "fit rows that one machine can hold"
#: The share of the sample in levels of one cluster each, above which a factor is taken to lie within the clusters.
MOSTLY = 0.5


def refusal(what: str, reason: str, advice: str) -> EifkitError:
    return EifkitError(f"{what} cannot be used on partitioned data, since {reason}. {advice}.")


def check_job(job: Job, schedule: Schedule, folds: Any, executor: Any) -> None:
    """Before any partition is read."""
    options, formulas = job.options, [estimand.expr for estimand in job.estimands.values()]
    if options.recipe is not ONE_STEP:
        reason = "it targets or draws on all the rows at once"
        if not options.recipe.is_debiased:
            reason = "it would keep the error of the sample that its models learn from"
        raise refusal(f'method="{options.method}"', reason, f'Use method="{ONE_STEP.name}"')
    if options.interval != ONE_STEP.default_variance:
        reason = "it follows the models as every row changes"
        raise refusal(f'variance="{options.variance}"', reason, "Drop variance=")
    if options.stabilise == "regression":
        raise refusal(
            'stabilise="regression"', "it refits the models on all the rows", 'Use stabilise="hajek"'
        )
    if options.trim is not None:
        raise refusal("trim=", "it needs each row's finished score", "Use clip=")
    if options.kernel and isinstance(options.kernel.bandwidth, str):
        what = f'bandwidth="{options.kernel.bandwidth}"'
        raise refusal(
            what, "its rule would suit the sample and not all the rows", "Give the bandwidth as a number"
        )
    if schedule.by:
        raise refusal("by=", "each subgroup needs a sample of its own", "Fit each subgroup's rows apart")
    if schedule.repeats > 1:
        raise refusal(
            "repeats=", "one split scores all the rows", "Drop it, and compare fits with another seed="
        )
    if not isinstance(folds, Integral) or isinstance(folds, bool):
        raise refusal("folds= for each row", "the folds are drawn with the sample", "Give their number")
    if folds < 2:
        raise refusal(f"folds={folds}", "every row is scored out of fold", "Use 2 or more")
    if parts_under(Root, *formulas):
        raise refusal(
            "A quantile, or another root of an equation, as a structural model and Lee's bounds have,",
            "each step of its search needs all the rows",
            f"For it, {IN_MEMORY}",
        )
    if any(isinstance(node, FollowUp) for node in definitions(*formulas)):
        reason = "its hazards would step at the sample's times alone"
        raise refusal("A time to an event", reason, f"State it over periods, or {IN_MEMORY}")
    distributed = sys.modules.get("distributed")
    if executor is not None and not (distributed and isinstance(executor, distributed.Client)):
        raise refusal(
            "executor= other than a Dask Client", "Dask schedules the partitions", "Drop it, or give a Client"
        )
    check_executor(executor)


def check_plan(plan: Plan) -> None:
    for score in plan.scores:
        if varied(score.mean) and any(traits_of(task.model).flexible for task in score.binding.tasks):
            reason = "its difference quotient would be as coarse as the sample"
            raise refusal("A derivative of a flexible model", reason, "Use a GLM with splines")
    for name, column in plan.table.columns.items():
        if column.levels and max(map(abs, column.levels)) >= 2**53:
            raise EifkitError(
                f"The levels of {name!r} are whole numbers too long to tell apart as floats. Convert them to text."
            )


def check_design(job: Job, plan: Plan) -> None:
    """Refuse the blocked designs for which a fit in memory changes its folds or its clusters."""
    clusters, is_sampled = plan.sample.clusters, plan.sample.weights > 0
    if as_matched_sets(replace(job, has_default_folds=True), plan) is not None:
        name = next(
            name for name, values in plan.thin_factors(FEW_UNITS).items() if is_balanced(plan, values)
        )
        advice = f'Leave {name} out of the covariates and use cluster="{name}", or {IN_MEMORY}'
        raise refusal(
            f"Matched sets, as the levels of {name} are,", "folds would overstate their error", advice
        )
    if clusters is None:
        return
    for name, table in factors_of(plan).items():
        by_level = pd.Series(clusters[is_sampled]).groupby(table.values[name][is_sampled])
        if (by_level.transform("nunique") == 1).mean() > MOSTLY:
            reason = "a cluster stays whole in a fold, so no model would learn a level that it scores"
            advice = f"Leave {name} out of the covariates, drop cluster=, or {IN_MEMORY}"
            raise refusal(
                f"A covariate whose levels lie within clusters, as {name}'s do in the sample,", reason, advice
            )
    if (blocked := clustered_by_blocks(job, plan)) is not None:
        name = str(blocked.options.cluster)
        advice = f'If that is so in all the rows, leave {name} out of the covariates and use cluster="{name}"'
        what = f"A covariate whose levels each hold a few whole clusters, as {name}'s do in the sample,"
        raise refusal(what, "their residuals would cancel", f"{advice}. Otherwise raise sample=")
