"""Draws of the estimates: the bootstrap, which refits, and the posterior, which does not."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.parallel.progress import progress
from eifkit.estimate.parallel.workers import spread
from eifkit.estimate.scores.crossfit import CrossFit, with_laws
from eifkit.estimate.scores.evaluation import CHUNK
from eifkit.estimate.scores.plans import Analysis

#: The largest share of resamples that may fail before the interval is refused.
MOST_FAILURES = 0.1
#: Resamples go to the workers in about this many batches, since one may cost less than its message.
BATCHES = 200

#: A fit from each unit's count. It may add to the list what should be known even if it then fails.
Refit = Callable[[np.ndarray, list[Any]], np.ndarray]


def bootstrap(
    analysis: Analysis, refit: Refit, rng: np.random.Generator, executor: Any = None
) -> tuple[np.ndarray, list[Any]]:
    """The results and records of `refit` on resamples, each given as the number of times that it holds each unit.

    Counts in place of repeated rows keep every shape, and keep a row's copies in one fold.
    """
    units, resamples = analysis.table.units.max() + 1, analysis.options.resamples or 1000
    states: list[Any] = [None] * resamples
    attempt = partial(_attempt, refit, units, rng if executor is None else deepcopy(rng))
    if executor is not None:
        # The resamples share one stream. Its state before each is far smaller than the counts.
        for index in range(resamples):
            states[index] = rng.bit_generator.state
            rng.integers(units, size=units)
    results, records, failures = [], [], []
    with spread(attempt, states, executor, "Bootstrap", -(-resamples // BATCHES)) as attempts:
        for result, record in attempts:
            records += record
            if not isinstance(result, EifkitError):
                results.append(result)
                continue
            failures.append(result)
            if len(failures) > MOST_FAILURES * resamples:
                raise EifkitError(
                    f"Over {MOST_FAILURES:.0%} of the bootstrap resamples could not be fitted. The last: {result}"
                ) from result
    if failures:
        analysis.cautions.append(
            f"{len(failures)} of {resamples} resamples failed and are left out. The first: {failures[0]}"
        )
    return np.stack(results), records


def _attempt(
    refit: Refit, units: int, rng: np.random.Generator, state: Any
) -> tuple[np.ndarray | EifkitError, list[Any]]:
    """One resample, from a state of the generator or else from where it stands."""
    if state is not None:
        rng.bit_generator.state = state
    counts, record = np.bincount(rng.integers(units, size=units), minlength=units).astype(float), list[Any]()
    try:
        return refit(counts, record), record
    except EifkitError as error:
        return error, record


def posterior(analysis: Analysis, fits: CrossFit, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The plain and the method's own draws, each of shape (draws, estimands).

    Each draw of the models meets Dirichlet weights on the rows (Yiu, Fong, Holmes and Rousseau). They
    are the posterior of the covariates' law in the plain draw, and they average the influence function
    in the corrected one.
    """
    laws, table = fits.laws[0], analysis.table
    counts = {law.draws for law in laws.values() if law.draws} or {1000}
    if len(counts) > 1:
        analysis.notes.append(
            f"The models hold different numbers of draws: the first {min(counts)} are used."
        )
    total, units = min(counts), table.units.max() + 1
    plain, corrected = np.empty((2, total, len(analysis.formulas)))
    step = min(total, max(1, CHUNK // (2 * table.size)))
    for start in progress(range(0, total, step), "Posterior"):
        # The last chunk reaches back, so that all have one shape and the score compiles once.
        chunk = slice(min(start, total - step), min(start, total - step) + step)
        weights = rng.standard_exponential((step, units))
        weights = weights if table.clusters is None else weights.take(table.clusters, axis=1)
        weights *= table.weights
        drawn = with_laws(
            fits, Laws({task: law.select(chunk) if law.draws else law for task, law in laws.items()}), weights
        )
        estimates = analysis.estimate(drawn, plug_in=True)
        plain[chunk] = estimates.values.T
        if analysis.method != "plug-in":
            estimates = analysis.estimate(drawn, influence=False)
        corrected[chunk] = estimates.values.T
    analysis.notes += estimates.notes
    analysis.cautions += estimates.cautions
    return plain, corrected
