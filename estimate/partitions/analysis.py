"""A fit on partitions, from top to bottom: census, sample, plan, models, scores, inference, findings."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.core.walks import variables
from eifkit.errors import EifkitError
from eifkit.estimate.checks.design import FEW_CLUSTERS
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
from eifkit.estimate.partitions.novelty import experience_of, novelty_findings
from eifkit.estimate.partitions.passes import Passes
from eifkit.estimate.partitions.refusals import check_design, check_job, check_plan, refusal
from eifkit.estimate.partitions.remainder import measure_remainder, remainder_findings
from eifkit.estimate.partitions.results import Overview, PartitionedResult
from eifkit.estimate.partitions.scoring import Folding, Guesses, Scored, Scorer
from eifkit.estimate.partitions.sums import Scatter, estimates_from
from eifkit.estimate.partitions.tidying import UNIT, WEIGHT, Request
from eifkit.estimate.planning.blanks import check_blanks
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.missing import complete_cases, with_gaps_mended
from eifkit.estimate.planning.planner import make_plan
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.planning.staged import Staged
from eifkit.estimate.planning.workload import check_work
from eifkit.estimate.precision import double_precision
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.scheduling import Schedule
from eifkit.estimate.scores.combination import Estimates

#: The rows that the models are fitted to, unless the user says otherwise.
SAMPLE = 100_000
#: With this share of the rows in the sample, the remainder matters little more than in any fit.
NEARLY_ALL = 0.8
#: The marks of a refusal that counts rows, and of one that more of them could lift.
_COUNTS = re.compile(r"\d (?:rows?|clusters)\b")
_LACKS = re.compile(
    r"\bNo row\b|\b[Tt]oo few\b|\bno training row\b|\bconstant\b|\bcollinear\b|\bonly (?:one|\d)"
)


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

    with double_precision(), heard_warnings() as heard:
        job = _on_sample(job, drawn, census, request, folds)
        with _about_the_sample(census, size):
            job, plan = _planned(job, extension, schedule)
        check_plan(plan)
        check_design(job, plan)
        # The sample has a column of weights in any case, for its witnesses.
        plan = replace(plan, options=replace(plan.options, weights=request.weights))
        sample = drawn.sample.loc[job.frame.index]
        folding = _folding(plan, sample[UNIT].to_numpy(), folds, splitting)
        with _about_the_sample(census, size):
            trained = plan.train(folding(sample[UNIT].to_numpy()), plan.sample.weights)
            models = [
                Learned(laws, plan.sample.weights * training_rows(trained.points.folds, fold))
                for fold, laws in enumerate(trained.points.laws)
            ]
            experience = [experience_of(plan, model.weights) for model in models]
            scorer = Scorer(plan, request, job.indicated, may_drop, models, folding, experience)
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
        settled = Guesses(guesses.centres, coefficients, scored.totals)
        found = [
            *plan.findings,
            *findings.rows_left_out(census, scored.rows.count, may_drop),
            *inference.findings,
            *findings.checks_of(fit),
            *findings.uneven_units(fit, units, coefficients),
            *_sample_error_findings(scorer, drawn, scored, units, settled, inference, drawing),
        ]
    found = [replace(finding, text=findings.followable(finding.text)) for finding in found]
    answer = Answer.of(fit, job.is_scalar, cautions_last([*found, *already_raised(heard)]))
    clusters = None if request.cluster is None else units.count
    return PartitionedResult(answer, Overview(census, scored.rows, clusters, coefficients))


def _sample_error_findings(
    scorer: Scorer,
    drawn: Drawn,
    scored: Scored,
    units: Scatter,
    settled: Guesses,
    inference: Inference,
    rng: np.random.Generator,
) -> list[Finding]:
    """What to say of the models' having learned from the sample alone."""
    labels, rows = list(scorer.plan.estimands), scored.rows.count
    sampled = int(np.count_nonzero(scorer.plan.sample.weights))
    advice = (
        "Raise sample=, or merge any rare levels."
        if sampled < rows
        else "Merge any rare levels, or raise folds=."
    )
    errors = dict(zip(labels, inference.std_errors, strict=True))
    found = list(
        novelty_findings(scored.novelties, scored.novel, units, rows, settled.coefficients, errors, advice)
    )
    if sampled > NEARLY_ALL * rows:
        return found
    remainder = measure_remainder(scorer, drawn.probe, settled, rng)
    said = remainder_findings(remainder, labels, inference.std_errors, sampled, rows)
    # The measure does not see novel rows, so it must not reassure where they are a doubt.
    is_in_doubt = any(finding.is_caution for finding in found)
    return [*found, *(finding for finding in said if finding.is_caution or not is_in_doubt)]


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
        total, unit, each = sum(census.sizes), "rows", 1.0
        if census.leading is not None:
            unit, each = "whole clusters", census.leading.mean()
        advice = "Lower folds="
        if np.count_nonzero(drawn.sample[WEIGHT]) < total:
            advice = f"Use at least sample={min(math.ceil(each * max(folds, FEW_CLUSTERS)), total)}"
        raise EifkitError(f"{folds} folds need as many {unit}, and the sample holds {count}. {advice}.")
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
def _about_the_sample(census: Census, size: int) -> Iterator[None]:
    """A refusal counts the sample's rows, and may not hold for a larger one."""
    try:
        yield
    except EifkitError as error:
        text = findings.followable(error.cause if isinstance(error, TooFewToCrossFit) else str(error))
        is_part = size < sum(census.sizes)
        if is_part and "missing values" in text and census.missing.total():
            text = f"In the sample: {text} {findings.gaps_in_words(census)}"
        elif is_part and _LACKS.search(text):
            text = f"In the sample: {text} If the other rows have what it lacks, raise sample=."
        elif is_part and _COUNTS.search(text):
            text = f"In the sample: {text}"
        raise EifkitError(text) from error
