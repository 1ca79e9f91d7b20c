"""`missing=`: which rows are kept, which covariates get indicators, and which estimands are restated."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.context import Context, overall_means
from eifkit.derive.core.nodes import Apply, Slot, listed_titles
from eifkit.derive.core.ordering import merged_order
from eifkit.derive.core.walks import variables
from eifkit.derive.language import Expression, Variable
from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import check_columns
from eifkit.estimate.data.reader import Reader
from eifkit.estimate.data.uses import Statement, columns_of, covariate_columns, needed_rows, statements
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.nuisances.choices import each_model
from eifkit.estimate.planning.at_random import AtRandom, indicator_name, restated
from eifkit.estimate.planning.hooks import PlanningHooks
from eifkit.estimate.planning.jobs import Job
from eifkit.models.protocol import JointModel

POLICIES = ("complete-cases", "indicators", "at-random")


def read_policies(missing: Any) -> frozenset[str]:
    names = list(missing) if isinstance(missing, list | tuple | set | frozenset) else [missing]
    if all(isinstance(name, str) for name in names):
        if names == ["error"]:
            return frozenset()
        if set(names) <= set(POLICIES):
            return frozenset(names)
    raise EifkitError(f"missing must be 'error', or one or a list of {list(POLICIES)}; got {missing!r}.")


def complete_cases(job: Job, policies: frozenset[str], design: list[str], hooks: PlanningHooks) -> Job:
    """The rows that lack nothing that the estimands or the `design` need, and that no other policy mends."""
    mended, size = with_gaps_mended(job, policies, hooks), len(job.frame)
    reader, gaps, needs = _reader(mended), dict[str, np.ndarray](), dict[str, np.ndarray]()
    for estimand in mended.estimands.values():
        for name, lacking, needed in _gaps(estimand.expr, estimand._context, reader):
            gaps[name] = gaps.get(name, False) | lacking
            needs[name] = needs.get(name, False) | needed
    gaps |= {name: job.frame[name].isna().to_numpy() for name in design}
    dropped = np.any([np.zeros(size, dtype=bool), *gaps.values()], axis=0)
    if not dropped.any():
        return job.saying(note("No row is dropped for a missing value."))
    counts = ", ".join(f"{name} ({rows.sum():,})" for name, rows in gaps.items() if rows.any())
    if (~dropped).sum() < 2:
        raise EifkitError(f"{(~dropped).sum()} rows are complete. The missing values are in {counts}.")
    if partly := [name for name, rows in needs.items() if gaps[name].any() and not rows.all()]:
        text = (
            f"{partly[0]} is needed in some rows only, so only those are dropped for lacking it. That shifts the "
            "population towards the others, even if values are missing completely at random. Impute it, or for "
            'an outcome use missing="at-random".'
        )
        job = job.saying(caution(text))
    text = (
        f"Complete cases: {dropped.sum():,} of {size:,} rows are dropped for missing values in {counts}. "
        "The estimate is for the rows that are kept."
    )
    return job.at_rows(~dropped).saying(note(text))


def with_gaps_mended(job: Job, policies: frozenset[str], hooks: PlanningHooks) -> Job:
    """The job under the policies that keep every row."""
    if "indicators" in policies:
        job = _with_indicators(job, may_drop="complete-cases" in policies)
    return _at_random(job, hooks) if "at-random" in policies else job


def _reader(job: Job) -> Reader:
    check_columns(job.frame, columns_of(variables(*(estimand.expr for estimand in job.estimands.values()))))
    return Reader(job.frame, indicated=job.indicated)


def _gaps(formula: sp.Expr, context: Context, reader: Reader) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """For each mean's incomplete columns, the rows that lack a value and need one, and all that need one."""
    for mean, own in overall_means(formula, context):
        table = reader.table_of(mean, own)
        if table.missing:
            needed = needed_rows(mean, own.order_of(mean), table)
            yield from ((name, gaps & needed[name], needed[name]) for name, gaps in table.missing.items())


def _with_indicators(job: Job, may_drop: bool) -> Job:
    frame, covariates = _reader(job).frame, covariate_columns(list(job.estimands.values()))
    of_some = {name for estimand in job.estimands.values() for name in covariate_columns([estimand])}
    for name in sorted(of_some.difference(covariates)):
        if frame[name].isna().any():
            text = (
                f"{name} is a covariate in one estimand and more than that in another, so it cannot have an "
                "indicator for its missing values. Fit them apart."
            )
            if not may_drop:
                raise EifkitError(text)
            job = job.saying(caution(text))
    gaps = {name: count for name in covariates if (count := frame[name].isna().sum())}
    counts = ", ".join(f"{name} ({count:,} rows)" for name, count in gaps.items())
    text = (
        f"Missing covariates are marked by indicators: {counts}. This assumes that a value confounds "
        "nothing where it is missing."
    )
    said = note(text if gaps else "No covariate has an indicator of missing values.")
    return replace(job, indicated=tuple(gaps)).saying(said)


def _at_random(job: Job, hooks: PlanningHooks) -> Job:
    reader, estimands = _reader(job), dict(job.estimands)
    lacking: dict[AtRandom, np.ndarray] = {}
    columns: dict[str, np.ndarray] = {}
    outcomes = set()
    for label, estimand in job.estimands.items():
        assumed: dict[sp.Expr, AtRandom] = {}
        for statement in _with_outcomes_last(statements(estimand), job):
            if (outcome := statement.outcome) is None:
                continue
            outcomes.add(indicator_name(outcome.columns[0]))
            if (rows := _lacking(outcome, statement, estimand._context, reader)).any():
                assumption = AtRandom(outcome, _causes(statement, job))
                assumed |= {part: assumption for part in statement.parts if outcome in variables(part)}
                lacking[assumption] = lacking.get(assumption, False) | rows
                _add_indicator(columns, assumption, statement.context, reader)
        if assumed:
            estimands[label] = restated(estimand, assumed)
    used = columns_of(variables(*(estimand.expr for estimand in estimands.values())))
    job = replace(job, models=_restated_models(job.models, list(lacking), outcomes - set(used)))
    if not lacking:
        return job.saying(note("No outcome that is needed is missing."))
    _check_at_random(job, hooks)
    notes = [
        note(
            f"{a.outcome.title} is missing in {rows.sum():,} rows, and is taken to be missing at random "
            f"given {listed_titles(a.given) or 'nothing'}. The estimand is restated with the "
            f"variable {a.observed.title!r}, which takes a model as any other does."
        )
        for a, rows in lacking.items()
    ]
    notes += _uneven(list(lacking))
    return replace(job, estimands=estimands, frame=job.frame.assign(**columns)).saying(*notes)


def _with_outcomes_last(stated: list[Statement], job: Job) -> Iterator[Statement]:
    """What was written by hand has no stated outcome or order, so it takes both from its gaps and its neighbours."""
    for statement in stated:
        gappy = [slot for slot in statement.responses if job.frame[slot.columns[0]].isna().any()]
        if statement.is_ordered or len(gappy) != 1:
            yield statement
            continue
        order = statement.order
        for other in stated:
            if other.is_ordered and other.outcome == gappy[0]:
                order = merged_order(other.order, order)
        yield replace(statement, order=(*(slot for slot in order if slot != gappy[0]), gappy[0]))


def _uneven(assumptions: list[AtRandom]) -> Iterator[Finding]:
    """A mean that names no other variable cannot be adjusted for what the estimands beside it are."""
    for bare in (assumption for assumption in assumptions if not assumption.given):
        if fuller := [other for other in assumptions if other.outcome == bare.outcome and other.given]:
            name, causes = bare.outcome.title, listed_titles(fuller[0].given)
            yield caution(
                f"One estimand has no variable but {name}, so it is that of the rows where {name} is seen, while "
                f"another lets being seen depend on {causes}. To let both, write its mean as "
                f"E(E({name}, given=[{causes}]))."
            )


def _lacking(outcome: Slot, statement: Statement, context: Context, reader: Reader) -> np.ndarray:
    gaps = (gap for part in statement.parts for gap in _gaps(part, context, reader))
    rows = [lacking for name, lacking, _ in gaps if name == outcome.columns[0]]
    return np.any([np.zeros(reader.sample.size, dtype=bool), *rows], axis=0)


def _causes(statement: Statement, job: Job) -> tuple[Slot, ...]:
    """All that precedes the outcome where it was stated, so that the parts of one catalog entry still add up."""
    return tuple(slot for slot in statement.order[:-1] if all(name in job.frame for name in slot.columns))


def _add_indicator(
    columns: dict[str, np.ndarray], assumed: AtRandom, context: Context, reader: Reader
) -> None:
    """An outcome that is undefined, as after death, is neither seen nor missing, and says nothing about either."""
    outcome, name = assumed.outcome, assumed.observed.title
    if name in reader.frame:
        raise EifkitError(f'missing="at-random" makes a column {name!r}, and the data have one. Rename it.')
    values = 1.0 - reader.table([outcome]).incomplete(outcome.columns)
    for defined, slot, level in context.defined_where:
        if defined == outcome and slot in assumed.given:
            values[~reader.table([slot]).rows_with({slot: [level]})] = np.nan
    if not np.array_equal(columns.setdefault(name, values), values, equal_nan=True):
        raise EifkitError(
            f'These estimands differ on where {outcome.title} is defined, and missing="at-random" has one '
            "indicator for it. Fit them apart."
        )


def _check_at_random(job: Job, hooks: PlanningHooks) -> None:
    what = hooks.needs_whole_rows
    if what is None and job.options.recipe.own_models:
        what = f'method="{job.options.method}"'
    if what is None and any(isinstance(model, JointModel) for model in each_model(job.models)):
        what = "a joint model"
    if what is not None:
        raise EifkitError(
            f'missing="at-random" does not cover {what}, whose fit needs whole rows. Pass a list of '
            'imputed frames, or use missing="complete-cases".'
        )


def _restated_models(models: Any, assumptions: list[AtRandom], idle: set[str]) -> Any:
    """A model that is keyed by a nuisance follows it. One for an `idle` indicator has nothing to model."""
    if not isinstance(models, Mapping):
        return models
    restated = {}
    for key, model in models.items():
        if isinstance(key, Expression) and isinstance(key.expr, Apply) and key.expr == key.expr.definition():
            for assumed in assumptions:
                key = assumed.key(key)
        name = key.name if isinstance(key, Variable) else key
        if not (isinstance(name, str) and name in idle):
            restated[key] = model
    return restated
