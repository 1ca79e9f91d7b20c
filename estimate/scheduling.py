"""Split a call of `fit` into single fits, by imputed frame, then subgroup, then repeat, and run them."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from eifkit.checks import check_count
from eifkit.derive.core.walks import variables
from eifkit.derive.language import Variable
from eifkit.errors import EifkitError
from eifkit.estimate.data.folds import TooFewToCrossFit, read_folds
from eifkit.estimate.data.frames import check_columns, extents, read_weights, with_shared_codes
from eifkit.estimate.data.reader import read_table
from eifkit.estimate.data.table import cell_name
from eifkit.estimate.data.uses import columns_of, later_columns
from eifkit.estimate.findings import caution, note
from eifkit.estimate.parallel.remote import ExecutorError
from eifkit.estimate.parallel.workers import check_executor, spread
from eifkit.estimate.planning.given_draws import check_one_frame
from eifkit.estimate.planning.hooks import PlanningHooks
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.missing import complete_cases, read_policies, with_gaps_mended
from eifkit.estimate.reports.answers import Answer
from eifkit.estimate.reports.combining import over_imputations, over_repeats, over_subgroups, share_clusters

#: One fit, from its job and an executor.
FitOnce = Callable[[Job, Any], Answer]
#: Takes the answers of some queued jobs, which come in the order of the queue, and makes one of them.
Collect = Callable[[Iterator[Answer]], Answer]


@dataclass(frozen=True)
class Schedule:
    """The arguments of `fit` that decide which fits there are, and on which rows."""

    hooks: PlanningHooks
    policies: frozenset[str]
    by: tuple[str, ...] = ()
    repeats: int = 1

    @classmethod
    def of(cls, hooks: PlanningHooks, missing: Any, by: Any = None, repeats: int = 1) -> Schedule:
        check_count("repeats", repeats, 1)
        if by is None:
            by = ()
        names = list(by) if isinstance(by, list | tuple) else [by]
        if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
            raise EifkitError(f"by= takes the name of a column, or a list of distinct names; got {by!r}.")
        return cls(hooks, read_policies(missing), tuple(names), repeats)

    def run(
        self, fit_once: FitOnce, job: Job, frames: list[pd.DataFrame], folds: Any, executor: Any
    ) -> Answer:
        check_executor(executor)
        options = job.options
        if options.relearn and (self.by or frames[1:]):
            raise EifkitError(
                "relearn=True needs the one frame that the graph was learned from, so it does not cover by= or "
                "imputed frames."
            )
        job = replace(job, has_default_folds=folds is None and self.repeats == 1)
        check_one_frame(job.models, bool(self.by), len(frames) > 1)
        folds = read_folds(options.default_folds if folds is None else folds, frames[0].index)
        if self.repeats > 1 and (isinstance(folds, np.ndarray) or folds == 1):
            raise EifkitError(
                "repeats= draws the folds anew each time, so it needs a number of folds, 2 or more."
            )
        if self.by or frames[1:] or "complete-cases" in self.policies or options.weights is not None:
            used = variables(*(estimand.expr for estimand in job.estimands.values()))
            frames = with_shared_codes(frames, columns_of(used))
            job = replace(job, extents=extents(frames, columns_of(used)))
        queue: list[Job] = []
        collectors = {}
        for index, frame in enumerate(frames):
            with _naming(name := f"imputed frame {index}" if frames[1:] else None):
                own = self.kept_rows(replace(job, frame=frame, folds=folds))
                collectors[name] = self._by_subgroup(own, queue) if self.by else self._repeated(own, queue)
        # The executor takes the level with the most work, since a task that waited for others could starve them.
        has_folds = isinstance(folds, np.ndarray) or folds > 1
        within = options.is_bootstrap or (len(queue) == 1 and has_folds)
        one_fit = partial(_fit_queued, fit_once, queue, executor if within else None)
        with spread(
            one_fit, range(len(queue)), None if within else executor, "Fits" if queue[1:] else None
        ) as fits:
            results = _gathered(collectors, fits)
        return over_imputations(results) if frames[1:] else results[0]

    def kept_rows(self, job: Job) -> Job:
        options = job.options
        design = [name for name in (options.weights, options.cluster, *self.by) if name is not None]
        check_columns(job.frame, design)
        drops = "complete-cases" in self.policies
        if options.weights is not None:
            # Such rows would count towards n, the clusters and the weights' mean, and so shrink the priors.
            unused = read_weights(job.frame[options.weights], drops) == 0
            if unused.any():
                said = note(f"{unused.sum():,} rows have a weight of zero, and are left out.")
                job = job.at_rows(~unused).saying(said)
        return complete_cases(job, self.policies, design, self.hooks) if drops else job

    def _by_subgroup(self, job: Job, queue: list[Job]) -> Collect:
        options = job.options
        if later := sorted(later_columns(job.estimands.values()).intersection(self.by)):
            raise EifkitError(
                f"by= needs columns that precede the treatment, and {later[0]!r} is a treatment, a mediator or an "
                "outcome here. An effect within its levels is not the effect in a subgroup."
            )
        slots = [Variable(name, kind="discrete").expr for name in self.by]
        table = read_table(job.frame, slots, weights=options.weights, cluster=options.cluster)
        table.require(self.by)
        cells, index = table.cells(self.by)
        names, members = list(map(cell_name, cells)), [index == number for number in range(len(cells))]
        share_clusters(members, table.sample, options.recipe.needs_draws or options.is_bootstrap)
        collectors: dict[str | None, Collect] = {}
        for name, rows in zip(names, members, strict=True):
            with _naming(part := f"the subgroup {name}"):
                # A seed for each keeps the subgroups' resamples and posterior draws independent.
                own = _reseeded(job.at_rows(rows), zlib.crc32(name.encode()))
                if _fold_count(own) == 1 < _fold_count(job):
                    text = (
                        "All the rows of a subgroup are in one of the given folds, so it is not cross-fitted."
                    )
                    own = own.saying(caution(text))
                collectors[part] = partial(self._of_subgroup, self._repeated(own, queue))
        if len(collectors) < len(names):
            raise EifkitError(f"Two subgroups of by= have the same name among {names}. Recode the columns.")
        return lambda fits: over_subgroups(
            dict(zip(names, _gathered(collectors, fits), strict=True)), members, table.sample
        )

    def _of_subgroup(self, collect: Collect, fits: Iterator[Answer]) -> Answer:
        try:
            return collect(fits)
        except TooFewToCrossFit as refusal:
            unsplit = "folds=1" if self.repeats == 1 else "folds=1 and repeats=1"
            raise EifkitError(
                f"{refusal.cause} Each subgroup is split into folds of its own, and this one is too small for that. "
                f"Join it to another, leave its rows out, or fit with {unsplit}."
            ) from None

    def _repeated(self, job: Job, queue: list[Job]) -> Collect:
        job = with_gaps_mended(job, self.policies, self.hooks)
        queue += [job, *(_reseeded(job, repeat) for repeat in range(1, self.repeats))]
        if self.repeats == 1:
            return next
        return lambda fits: over_repeats([next(fits) for _ in range(self.repeats)])


def _gathered(collectors: dict[str | None, Collect], fits: Iterator[Answer]) -> list[Answer]:
    results = []
    for part, collect in collectors.items():
        with _naming(part):
            results.append(collect(fits))
    return results


def _fit_queued(fit_once: FitOnce, queue: list[Job], executor: Any, index: int) -> Answer:
    return fit_once(queue[index], executor)


def _fold_count(job: Job) -> int:
    return len(pd.unique(job.folds)) if isinstance(job.folds, np.ndarray) else job.folds


def _reseeded(job: Job, stream: int) -> Job:
    seed = int(np.random.SeedSequence([job.options.seed, stream]).generate_state(1)[0] >> 2)
    return replace(job, options=replace(job.options, seed=seed))


@contextmanager
def _naming(part: str | None) -> Iterator[None]:
    """Say which part of the data a refusal is about."""
    try:
        yield
    except EifkitError as error:
        if part is None:
            raise
        kind = ExecutorError if isinstance(error, ExecutorError) else EifkitError
        raise kind(f"In {part}: {error}") from error
