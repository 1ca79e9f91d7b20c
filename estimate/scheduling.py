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
from eifkit.derive.language import Variable
from eifkit.errors import EifkitError
from eifkit.estimate.data.folds import read_folds
from eifkit.estimate.data.frames import check_columns, read_frames, read_weights
from eifkit.estimate.data.jobs import Job, fit_once
from eifkit.estimate.data.missing import complete_cases, read_policies, with_gaps_mended
from eifkit.estimate.data.table import Table, cell_name
from eifkit.estimate.data.uses import later_columns
from eifkit.estimate.methods.options import Options
from eifkit.estimate.parallel.remote import ExecutorError
from eifkit.estimate.parallel.workers import check_executor, spread
from eifkit.estimate.reports.combining import over_imputations, over_repeats, over_subgroups, share_clusters
from eifkit.estimate.reports.results import Result
from eifkit.estimate.scores.plans import by_label

#: Takes the results of some queued jobs, which come in the order of the queue, and makes one of them.
Collect = Callable[[Iterator[Result]], Result]


@dataclass(frozen=True)
class Schedule:
    """The arguments of `fit` that decide which fits there are, and on which rows."""

    policies: frozenset[str]
    by: tuple[str, ...] = ()
    repeats: int = 1

    @classmethod
    def of(cls, missing: Any, by: Any = None, repeats: int = 1) -> Schedule:
        check_count("repeats", repeats, 1)
        names = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
        if not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
            raise EifkitError(f"by= takes the name of a column, or a list of distinct names; got {by!r}.")
        return cls(read_policies(missing), tuple(names), repeats)

    def fit(
        self, estimand: Any, data: Any, models: Any, options: Options, folds: Any, executor: Any = None
    ) -> Result:
        check_executor(executor)
        frames = read_frames(data)
        if options.relearn and (self.by or frames[1:]):
            raise EifkitError(
                "relearn=True needs the one frame that the graph was learned from, so it does not cover by= or "
                "imputed frames."
            )
        folds = read_folds(options.default_folds if folds is None else folds, frames[0].index)
        if self.repeats > 1 and (isinstance(folds, np.ndarray) or folds == 1):
            raise EifkitError(
                "repeats= draws the folds anew each time, so it needs a number of folds, 2 or more."
            )
        queue: list[Job] = []
        collectors = {}
        for index, frame in enumerate(frames):
            with _naming(name := f"imputed frame {index}" if frames[1:] else None):
                job = self.kept_rows(Job(estimand, frame, models, options, folds))
                collectors[name] = self._by_subgroup(job, queue) if self.by else self._repeated(job, queue)
        # The executor takes the level with the most work, since a task that waited for others could starve them.
        has_folds = isinstance(folds, np.ndarray) or folds > 1
        within = options.is_bootstrap or (len(queue) == 1 and has_folds)
        one_fit = partial(_fit_queued, queue, executor if within else None)
        with spread(
            one_fit, range(len(queue)), None if within else executor, "Fits" if queue[1:] else None
        ) as fits:
            results = _collect(collectors, fits)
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
                job = job.at_rows(~unused, f"{unused.sum():,} rows have a weight of zero, and are left out.")
        return complete_cases(job, self.policies, design) if drops else job

    def _by_subgroup(self, job: Job, queue: list[Job]) -> Collect:
        options = job.options
        if later := sorted(later_columns(by_label(job.estimand).values()).intersection(self.by)):
            raise EifkitError(
                f"by= needs columns that precede the treatment, and {later[0]!r} is a treatment, a mediator or an "
                "outcome here. An effect within its levels is not the effect in a subgroup."
            )
        slots = [Variable(name, kind="discrete").expr for name in self.by]
        table = Table(job.frame, slots, weights=options.weights, cluster=options.cluster)
        table.require(self.by)
        cells, index = table.cells(self.by)
        names, members = list(map(cell_name, cells)), [index == number for number in range(len(cells))]
        share_clusters(members, table, options.method == "posterior" or options.is_bootstrap)
        collectors: dict[str | None, Collect] = {}
        for name, rows in zip(names, members, strict=True):
            with _naming(part := f"the subgroup {name}"):
                # A seed for each keeps the subgroups' resamples and posterior draws independent.
                own = _reseeded(job.at_rows(rows), zlib.crc32(name.encode()))
                if _fold_count(own) == 1 < _fold_count(job):
                    caution = (
                        "All the rows of a subgroup are in one of the given folds, so it is not cross-fitted."
                    )
                    own = replace(own, cautions=(*own.cautions, caution))
                collectors[part] = self._repeated(own, queue)
        if len(collectors) < len(names):
            raise EifkitError(f"Two subgroups of by= have the same name among {names}. Recode the columns.")
        return lambda fits: over_subgroups(
            dict(zip(names, _collect(collectors, fits), strict=True)), members, table
        )

    def _repeated(self, job: Job, queue: list[Job]) -> Collect:
        job = with_gaps_mended(job, self.policies)
        queue += [job, *(_reseeded(job, repeat) for repeat in range(1, self.repeats))]
        if self.repeats == 1:
            return next
        return lambda fits: over_repeats([next(fits) for _ in range(self.repeats)])


def _collect(collectors: dict[str | None, Collect], fits: Iterator[Result]) -> list[Result]:
    results = []
    for part, collect in collectors.items():
        with _naming(part):
            results.append(collect(fits))
    return results


def _fit_queued(queue: list[Job], executor: Any, index: int) -> Result:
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
