"""A fit on partitions, from top to bottom: census, sample, plan, models, scores, inference, findings."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from eifkit.derive.core.walks import variables
from eifkit.errors import EifkitError
from eifkit.estimate.checks.assumptions import check_work
from eifkit.estimate.data.folds import TooFewToCrossFit, assign_folds, training_rows
from eifkit.estimate.data.frames import check_columns
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding, already_raised, cautions_last
from eifkit.estimate.inference.attainable import scale_of
from eifkit.estimate.inference.conditioning import measure_conditioning
from eifkit.estimate.inference.extensions import Extension
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.inference.variances import of_estimands
from eifkit.estimate.inference.weights import measure_weights
from eifkit.estimate.methods.options import Options
from eifkit.estimate.parallel.notices import heard_warnings
from eifkit.estimate.partitions import findings
from eifkit.estimate.partitions.blocks import Learned
from eifkit.estimate.partitions.census import Census, Counting, check_census
from eifkit.estimate.partitions.drawing import Drawn, Placing, as_written, draw, rows_wanted
from eifkit.estimate.partitions.passes import Passes
from eifkit.estimate.partitions.refusals import check_job, check_plan, refusal
from eifkit.estimate.partitions.remainder import measure_remainder, remainder_findings
from eifkit.estimate.partitions.results import Overview, PartitionedResult
from eifkit.estimate.partitions.scoring import Folding, Guesses, Scorer
from eifkit.estimate.partitions.sums import Scatter, estimates_from
from eifkit.estimate.partitions.tidying import UNIT, WEIGHT, Request
from eifkit.estimate.planning.blanks import check_blanks
from eifkit.estimate.planning.blocks import clustered_by_blocks
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.missing import complete_cases, with_gaps_mended
from eifkit.estimate.planning.planner import make_plan
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.planning.staged import Staged
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.scheduling import Schedule
from eifkit.estimate.scores.combination import Estimates

#: The rows that the models are fitted to, unless the user says otherwise.
SAMPLE = 100_000
#: The marks of a refusal that is about the rows, and not about the estimand or the models.
_OF_ROWS = re.compile(r"\b(?:rows?|clusters|levels?|values?|holds|constant|collinear)\b")


def job_without_rows(estimand: Any, frame: Any, models: Any, options: Options) -> Job:
    if isinstance(estimand, Staged):
        advice = "State the effect in each group as an estimand, as in E(effect, given=[S]).at({S: 1})"
        raise refusal("A projection", "it regresses every row's score", advice)
    options = replace(options, sample=options.sample or SAMPLE)
    return Job.of(estimand, pd.DataFrame(columns=frame.columns), models, options)


def fit_partitions(
    extension: Extension, job: Job, schedule: Schedule, frame: Any, folds: Any, executor: Any
) -> PartitionedResult:
    """The job's own frame has the columns of the Dask `frame`, and no rows."""
    options = job.options
    folds = options.default_folds if folds is None else folds
    check_job(job, schedule, folds, executor)
    request, may_drop = _request(job, extension, schedule), "complete-cases" in schedule.policies
    passes, size = Passes(frame, request.columns, executor), options.sample or SAMPLE
    sampling, splitting, drawing = np.random.default_rng(options.seed).spawn(3)

    counting = Counting(request, int(sampling.integers(2**63)), rows_wanted(size))
    census = passes.run(counting, [None] * len(passes), counting.merge)
    check_census(census, request, may_drop)
    drawn = draw(passes, census, request, size, sampling)

    with jax.enable_x64(True), heard_warnings() as heard:
        with _about_the_sample(census):
            job, plan = _planned(_on_sample(job, drawn, census, request, folds), extension, schedule)
        check_plan(plan)
        # The sample has a column of weights in any case, for its witnesses.
        plan = replace(plan, options=replace(plan.options, weights=request.weights))
        sample = drawn.sample.loc[job.frame.index]
        folding = _folding(plan, sample[UNIT].to_numpy(), folds, splitting)
        with _about_the_sample(census):
            trained = plan.train(folding(sample[UNIT].to_numpy()), plan.sample.weights)
            models = [
                Learned(laws, plan.sample.weights * training_rows(trained.points.folds, fold))
                for fold, laws in enumerate(trained.points.laws)
            ]
            scorer = Scorer(plan, request, job.indicated, may_drop, models, folding)
            guesses = scorer.guesses(sample)
            weights = measure_weights(plan, trained.points)
            conditioning = measure_conditioning(plan, trained.points)

        scored, units = scorer.score_all(passes, Placing.each(census), guesses)
        estimates = estimates_from(plan, scored.rows.sums, guesses.centres)
        assert estimates.influence is not None
        coefficients = estimates.influence[: len(plan.estimands)]
        inference = extension.widened(plan, _inference(plan, estimates, units), estimates.means, drawing)

        emptied = replace(job, frame=job.frame.iloc[:0].copy())
        estimates = replace(estimates, influence=None)
        fit = Fit(plan, extension, trained, estimates, inference, weights, conditioning, emptied)
        sampled, used = np.count_nonzero(plan.sample.weights), scored.rows.count
        found: list[Finding] = [
            *plan.findings,
            *findings.rows_left_out(census, used, may_drop),
            *inference.findings,
            *findings.checks_of(fit),
            *findings.uneven_units(fit, units, coefficients),
            *findings.unlearned_values(scored.unlearned, used, units.count),
        ]
        # With most rows in the sample, the remainder matters no more than in any fit.
        if used > 1.25 * sampled:
            settled = Guesses(guesses.centres, coefficients, scored.totals)
            remainder = measure_remainder(scorer, drawn.probe, settled, drawing)
            found += remainder_findings(remainder, list(plan.estimands), inference.std_errors, sampled, used)
    answer = Answer.of(fit, job.is_scalar, cautions_last([*found, *already_raised(heard)]))
    clusters = None if request.cluster is None else units.count
    return PartitionedResult(answer, Overview(census, scored.rows, clusters, coefficients))


def _request(job: Job, extension: Extension, schedule: Schedule) -> Request:
    estimands, options = job.estimands.values(), job.options
    names = columns_of(variables(*(estimand.expr for estimand in estimands)))
    for estimand in estimands:
        others = extension.variables(estimand._context, job.frame)
        # Whether an outcome is seen may depend on all that was stated to precede it.
        if "at-random" in schedule.policies:
            others = [*others, *estimand._order()]
        names += [name for name in columns_of(others) if name in job.frame]
    request = Request(tuple(dict.fromkeys(names)), options.weights, options.cluster)
    # The census counts the rows.
    check_columns(pd.DataFrame(index=range(2), columns=job.frame.columns), [*names, *request.design])
    return request


def _on_sample(job: Job, drawn: Drawn, census: Census, request: Request, folds: int) -> Job:
    count = drawn.sample[UNIT].nunique()
    if count < folds:
        unit = "rows" if request.cluster is None else "whole clusters"
        raise EifkitError(f"It holds {count} {unit}, and {folds} folds need at least as many.")
    frame = as_written(drawn.sample, census, request.variables).assign(**{WEIGHT: drawn.sample[WEIGHT]})
    if request.cluster is not None and request.cluster not in frame:
        frame[request.cluster] = drawn.sample[UNIT]
    return replace(job, frame=frame, folds=folds, options=replace(job.options, weights=WEIGHT))


def _planned(job: Job, extension: Extension, schedule: Schedule) -> tuple[Job, Plan]:
    check_blanks(job.estimands.values(), job.frame)
    check_work(job)
    cautions: tuple[Finding, ...] = ()
    if "complete-cases" in schedule.policies:
        job = complete_cases(job, schedule.policies, [], extension)
        # Its notes count the sample's rows, and all the rows are counted later.
        cautions = tuple(finding for finding in job.findings if finding.is_caution)
    job = with_gaps_mended(replace(job, findings=()), schedule.policies, extension)
    job = replace(job, findings=(*cautions, *findings.of_the_sample(job.findings)))
    plan = make_plan(job, extension)
    plan.check_use(job.options.interval)
    if (blocked := clustered_by_blocks(job, plan)) is not None:
        raise EifkitError(
            f"Each level of {blocked.options.cluster} holds a few whole clusters, whose residuals would cancel once it "
            f'is fitted. If that is so in all the rows, use cluster="{blocked.options.cluster}".'
        )
    return job, plan


def _folding(plan: Plan, units: np.ndarray, count: int, rng: np.random.Generator) -> Folding:
    rows = plan.sample.weights > 0
    # The folds' differences measure the sample's error, so they are balanced on nothing that the sample is not.
    folds = assign_folds(plan.sample.at_rows(rows), count, [], rng)
    distinct, firsts = np.unique(units[rows], return_index=True)
    return Folding(distinct, folds[firsts], int(count), int(rng.integers(2**63)))


def _inference(plan: Plan, estimates: Estimates, units: Scatter) -> Inference:
    assert estimates.influence is not None
    values, degrees = estimates.values[:, 0], None
    covariance = units.products(estimates.influence) / units.sums[-1] ** 2
    if plan.sample.clusters is not None:
        covariance *= units.count / (units.count - 1)
        degrees = np.full(len(values), units.count - 1.0)
    found = Inference(plan.options.interval, values, covariance, degrees=degrees, findings=estimates.findings)
    return of_estimands(plan, found, tuple(scale_of(plan, label) for label in plan.estimands))


@contextmanager
def _about_the_sample(census: Census) -> Iterator[None]:
    """A refusal counts the sample's rows, and may not hold for a larger one."""
    try:
        yield
    except EifkitError as error:
        text = error.cause if isinstance(error, TooFewToCrossFit) else str(error)
        if not _OF_ROWS.search(text):
            raise
        text = text.replace(", or pass a list of imputed frames", "")
        advice = "If the other rows have what it lacks, raise sample=."
        if "missing values" in text and census.missing.total():
            advice = findings.gaps_in_words(census)
        raise EifkitError(f"In the sample that the models are fitted to: {text} {advice}") from error
