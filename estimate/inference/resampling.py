"""Draws of the estimates: the bootstrap, which refits, and the posterior, which does not."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.parallel.notices import held_warnings
from eifkit.estimate.parallel.progress import progress
from eifkit.estimate.parallel.workers import spread
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.averages import CHUNK
from eifkit.estimate.scores.crossfit import Nuisances
from eifkit.estimate.scores.training import Trained

#: The largest share of resamples that may fail before the interval is refused.
MOST_FAILURES = 0.1
#: Resamples go to the workers in about this many batches, since one may cost less than its message.
BATCHES = 200
#: The most resamples that are fitted together. Beyond it their arrays outgrow the processor's cache.
MOST_TOGETHER = 50

#: A fit from each unit's count. It may add to the list what should be known even if it then fails.
Refit = Callable[[np.ndarray, list[Any]], np.ndarray]
#: The results of `Refit` for each row of counts, or None if they have to be fitted one by one.
RefitAll = Callable[[np.ndarray], np.ndarray | None]
Outcome = tuple[np.ndarray | EifkitError, list[Any]]


def bootstrap(
    plan: Plan, refit: Refit, refit_all: RefitAll | None, rng: np.random.Generator, executor: Any = None
) -> tuple[np.ndarray, list[Any], list[Finding]]:
    """The results and records of `refit` on resamples, each given as the number of times that it holds each unit.

    Counts in place of repeated rows keep every shape, and keep a row's copies in one fold.
    """
    units, resamples = plan.sample.units.max() + 1, plan.options.resamples or 1000
    size = 1 if refit_all is None else _batch_size(plan)
    sizes = [min(size, resamples - start) for start in range(0, resamples, size)]
    states: list[Any] = [None] * len(sizes)
    attempt = partial(_resampled, refit, refit_all, units, rng if executor is None else deepcopy(rng))
    if executor is not None:
        # The resamples share one stream. Its state before each batch is far smaller than the counts.
        for index, count in enumerate(sizes):
            states[index] = rng.bit_generator.state
            _counts(units, count, rng)
    results, records, failures = [], [], []
    batches = list(zip(states, sizes, strict=True))
    with spread(attempt, batches, executor, "Bootstrap", -(-len(batches) // BATCHES)) as attempts:
        for result, record in chain.from_iterable(attempts):
            records += record
            if not isinstance(result, EifkitError):
                results.append(result)
                continue
            failures.append(result)
            if len(failures) > MOST_FAILURES * resamples:
                raise EifkitError(
                    f"Over {MOST_FAILURES:.0%} of the bootstrap resamples could not be fitted. The last: {result}"
                ) from result
    if not failures:
        return np.stack(results), records, []
    text = f"{len(failures)} of {resamples} resamples failed and are left out. The first: {failures[0]}"
    return np.stack(results), records, [caution(text)]


def batched_refit(plan: Plan, folds: np.ndarray, values: np.ndarray) -> RefitAll | None:
    """A way to fit resamples together, if a batch of copies of the sample gives its own estimates, `values`.

    It does not where an integral is sampled, since the points then depend on how the rows are divided.
    """
    options, size = plan.options, _batch_size(plan)
    has_own_fits = options.recipe.refits or options.recipe.own_models or options.stabilise == "regression"
    if has_own_fits or plan.families or options.trim is not None or size < 2:
        return None
    refit_all = partial(_refit_together, plan, folds)
    copies = refit_all(np.ones((size, plan.sample.units.max() + 1)))
    if copies is None or not np.allclose(copies, values, rtol=1e-8, atol=0):
        return None
    return refit_all


def _batch_size(plan: Plan) -> int:
    return min(MOST_TOGETHER, (plan.options.resamples or 1000) // 10, CHUNK // plan.sample.size)


def _refit_together(plan: Plan, folds: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Resamples take the axis of draws. If any is refused or warns, fitting them apart will tell which."""
    weights = plan.sample.weights * counts.take(plan.sample.units, axis=1)
    with suppress(EifkitError), held_warnings() as notices:
        if (nuisances := plan.train_together(folds, weights)) is not None:
            values = plan.estimate(nuisances, influence=False).values
            return None if notices else np.broadcast_to(values, (len(values), len(counts))).T[:, None]
    return None


def _resampled(
    refit: Refit, refit_all: RefitAll | None, units: int, rng: np.random.Generator, batch: tuple[Any, int]
) -> list[Outcome]:
    """Some resamples, from a state of the generator or else from where it stands."""
    state, count = batch
    if state is not None:
        rng.bit_generator.state = state
    counts = _counts(units, count, rng)
    if refit_all is not None and (results := refit_all(counts)) is not None:
        return [(result, []) for result in results]
    return [_attempted(refit, own) for own in counts]


def _counts(units: int, resamples: int, rng: np.random.Generator) -> np.ndarray:
    draws = (rng.integers(units, size=units) for _ in range(resamples))
    return np.array([np.bincount(draw, minlength=units) for draw in draws], dtype=float)


def _attempted(refit: Refit, counts: np.ndarray) -> Outcome:
    record: list[Any] = []
    try:
        return refit(counts, record), record
    except EifkitError as error:
        return error, record


def posterior(
    plan: Plan, trained: Trained, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, list[Finding]]:
    """The plain and the method's own draws, each of shape (draws, estimands).

    Each draw of the models meets Dirichlet weights on the rows (Yiu, Fong, Holmes and Rousseau). They
    are the posterior of the covariates' law in the plain draw, and they average the influence function
    in the corrected one. With folds, a corrected draw takes each row's score from a posterior that has not seen it.
    """
    sample, findings = plan.sample, []
    counts = {law.draws for law in trained.used.laws[0].values() if law.draws} or {1000}
    if len(counts) > 1:
        findings.append(
            note(f"The models hold different numbers of draws: the first {min(counts)} are used.")
        )
    total, units = min(counts), sample.units.max() + 1
    plain, corrected = np.empty((2, total, len(plan.combination.formulas)))
    step = min(total, max(1, CHUNK // (2 * sample.size)))
    for start in progress(range(0, total, step), "Posterior"):
        # The last chunk reaches back, so that all have one shape and the score compiles once.
        chunk = slice(min(start, total - step), min(start, total - step) + step)
        weights = rng.standard_exponential((step, units))
        weights = weights if sample.clusters is None else weights.take(sample.clusters, axis=1)
        weights *= sample.weights
        drawn = _drawn(trained.whole, chunk, weights)
        estimates = plan.estimate(drawn, plug_in=True, influence=False)
        plain[chunk] = estimates.values.T
        if plan.options.recipe.is_debiased:
            drawn = _drawn(trained.used, chunk, weights) if trained.unsplit else drawn
            estimates = plan.estimate(drawn, influence=False)
        corrected[chunk] = estimates.values.T
    return plain, corrected, [*findings, *estimates.findings]


def _drawn(nuisances: Nuisances, chunk: slice, weights: np.ndarray) -> Nuisances:
    return replace(nuisances, laws=[fold.select(chunk) for fold in nuisances.laws], weights=weights)
