"""`missing=`: which rows are kept, which covariates get indicators, and which estimands are restated."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eifkit.derive.core.nodes import Apply, Slot, variables
from eifkit.derive.language import Expression, Variable
from eifkit.errors import EifkitError
from eifkit.estimate.data.at_random import AtRandom, indicator_name
from eifkit.estimate.data.jobs import Job
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import context_of, covariate_columns, needed_rows, outcome_of
from eifkit.estimate.scores.plans import by_label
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


def complete_cases(job: Job, policies: frozenset[str], design: list[str]) -> Job:
    """The rows that lack nothing that the estimands or the `design` need, and that no other policy mends."""
    mended = with_gaps_mended(job, policies)
    estimands = by_label(mended.estimand)
    table = _table(estimands, mended.frame)
    needed = needed_rows(estimands.values(), table)
    gaps = {n: rows & needed[n] for n, rows in table.missing.items() if n not in mended.options.indicated}
    gaps |= {name: job.frame[name].isna().to_numpy() for name in design}
    dropped = np.any([np.zeros(table.size, dtype=bool), *gaps.values()], axis=0)
    if not dropped.any():
        return replace(job, notes=(*job.notes, "No row is dropped for a missing value."))
    counts = ", ".join(f"{name} ({rows.sum():,})" for name, rows in gaps.items() if rows.any())
    if (~dropped).sum() < 2:
        raise EifkitError(f"{(~dropped).sum()} rows are complete. The missing values are in {counts}.")
    if partly := [
        name for name in table.missing if name in gaps and gaps[name].any() and not needed[name].all()
    ]:
        caution = (
            f"{partly[0]} is needed in some rows only, so only those are dropped for lacking it. That shifts the "
            "population towards the others, even if values are missing completely at random. Impute it, or for "
            'an outcome use missing="at-random".'
        )
        job = replace(job, cautions=(*job.cautions, caution))
    return job.at_rows(
        ~dropped,
        f"Complete cases: {dropped.sum():,} of {table.size:,} rows are dropped for missing values in {counts}. "
        "The estimate is for the rows that are kept.",
    )


def with_gaps_mended(job: Job, policies: frozenset[str]) -> Job:
    """The job under the policies that keep every row."""
    if not policies & {"indicators", "at-random"}:
        return job
    estimands = by_label(job.estimand)
    table = _table(estimands, job.frame)
    if "indicators" in policies:
        names = tuple(name for name in covariate_columns(list(estimands.values())) if name in table.missing)
        counts = ", ".join(f"{name} ({table.missing[name].sum():,} rows)" for name in names)
        note = (
            f"Missing covariates are marked by indicators: {counts}. This assumes that a value confounds "
            "nothing where it is missing."
        )
        notes = (*job.notes, note if names else "No covariate is missing, so none has an indicator.")
        job = replace(job, options=replace(job.options, indicated=names), notes=notes)
    return _at_random(job, estimands, table) if "at-random" in policies else job


def _table(estimands: Mapping[Hashable, Expression], frame: pd.DataFrame) -> Table:
    slots = variables(*(estimand.expr for estimand in estimands.values()))
    return Table(frame, slots, context_of(estimands.values()).defined_where)


def _at_random(job: Job, estimands: dict[Hashable, Expression], table: Table) -> Job:
    used, needed = variables(*(e.expr for e in estimands.values())), needed_rows(estimands.values(), table)
    outcomes = {label: slot for label, estimand in estimands.items() for slot in outcome_of(estimand)}
    lacking = {slot: table.incomplete(slot.columns) & needed[slot.columns[0]] for slot in outcomes.values()}
    assumed = {
        label: AtRandom.of(estimands[label], slot, used)
        for label, slot in outcomes.items()
        if lacking[slot].any()
    }
    distinct = list(dict.fromkeys(assumed.values()))
    idle = {indicator_name(slot.columns[0]) for slot, rows in lacking.items() if not rows.any()}
    models = _restated_models(job.models, distinct, idle - set(table.columns))
    if not assumed:
        return replace(job, models=models, notes=(*job.notes, "No outcome that is needed is missing."))
    _check_at_random(job, estimands)
    restated = {
        label: assumed[label].restated(e) if label in assumed else e for label, e in estimands.items()
    }
    columns = {a.observed.title: _observed(a.outcome, estimands, table) for a in distinct}
    if taken := [name for name in columns if name in table.columns or name in job.frame.columns]:
        raise EifkitError(
            f'missing="at-random" makes a column {taken[0]!r}, and the data have one. Rename it.'
        )
    notes = [
        f"{a.outcome.title} is missing in {lacking[a.outcome].sum():,} rows, and is taken to be missing at random "
        f"given {', '.join(slot.title for slot in a.given) or 'nothing'}. The estimand is restated with the "
        f"variable {a.observed.title!r}, which takes a model as any other does."
        for a in distinct
    ]
    return replace(
        job,
        estimand=restated
        if isinstance(job.estimand, Mapping | list | tuple)
        else next(iter(restated.values())),
        frame=job.frame.assign(**columns),
        models=models,
        notes=(*job.notes, *notes),
    )


def _observed(outcome: Slot, estimands: Mapping[Hashable, Expression], table: Table) -> np.ndarray:
    """An outcome that is undefined, as after death, is neither seen nor missing, and says nothing about either."""
    values = 1.0 - table.incomplete(outcome.columns)
    for defined, slot, level in context_of(estimands.values()).defined_where:
        if defined == outcome and slot.columns[0] in table.columns:
            values[~table.rows_with({slot: [level]})] = np.nan
    return values


def _check_at_random(job: Job, estimands: Mapping[Hashable, Expression]) -> None:
    models = job.models.values() if isinstance(job.models, Mapping) else [job.models]
    unsupported = {
        "the effects of many mediators": bool(context_of(estimands.values()).mediation),
        'method="least-squares"': job.options.method == "least-squares",
        "a joint model": any(isinstance(model, JointModel) for model in models),
    }
    for what, applies in unsupported.items():
        if applies:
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
