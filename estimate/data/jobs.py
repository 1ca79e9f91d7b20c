"""One fit: all that it depends on, and how it is run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.folds import assign_folds
from eifkit.estimate.data.table import effective_size
from eifkit.estimate.inference.uncertainty import Inference, Run
from eifkit.estimate.inference.weight_checks import clipping_cautions
from eifkit.estimate.mediators.mediator_inference import Relearning
from eifkit.estimate.methods.options import Options
from eifkit.estimate.reports.results import Result
from eifkit.estimate.scores.plans import Analysis

#: Below this many clusters of equal weight, a variance from their totals tends to be too small.
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Job:
    """All that one fit depends on."""

    estimand: Any
    frame: pd.DataFrame
    models: Any
    options: Options
    #: A number, or each row's fold.
    folds: Any = 1
    notes: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()

    def at_rows(self, rows: np.ndarray, *notes: str) -> Job:
        folds = self.folds[rows] if isinstance(self.folds, np.ndarray) else self.folds
        return replace(self, frame=self.frame[rows], folds=folds, notes=(*self.notes, *notes))


def fit_once(job: Job, executor: Any = None) -> Result:
    """One fit. It depends on the job alone, so that jobs may run in any order or process.

    The executor takes its resamples if it has any, and otherwise its folds. So the data travel once.
    """
    options = job.options
    with jax.enable_x64(True):
        analysis = Analysis(job.estimand, job.frame, job.models, options)
        analysis.notes += job.notes
        analysis.cautions += [*job.cautions, *clipping_cautions(analysis)]
        splitting, drawing = np.random.default_rng(options.seed).spawn(2)
        assignment = assign_folds(analysis.table, job.folds, analysis.strata, splitting)
        if assignment.any() and (
            options.method in ("posterior", "least-squares") or options.variance == "sandwich"
        ):
            what = "The sandwich" if options.variance == "sandwich" else f'method="{options.method}"'
            raise EifkitError(f"{what} fits its models on all the rows. Use folds=1.")
        run = Run(analysis, assignment, None if options.is_bootstrap else executor)
        relearning = Relearning(run, job.frame, job.models) if options.relearn else None
        inference = run.infer(drawing, relearning, executor)
        _caution_about_design(inference, analysis)
        return Result(run, inference)


def _caution_about_design(inference: Inference, analysis: Analysis) -> None:
    table = analysis.table
    if inference.kind == "plain posterior" and (table.clusters is not None or np.ptp(table.weights)):
        analysis.cautions.append(
            "The models' posteriors count the rows as independent and the weights as frequencies, so the plain "
            'posterior is too narrow for this design. Use method="posterior", which allows for it.'
        )
    if table.clusters is None or inference.kind is None:
        return
    sizes = np.bincount(table.clusters, table.weights)
    effective = effective_size(sizes)
    if round(effective) < FEW_CLUSTERS:
        uneven = f", as informative as {effective:.0f} of equal size" * (round(effective) < len(sizes))
        analysis.cautions.append(
            f"There are {len(sizes)} clusters{uneven}. With fewer than {FEW_CLUSTERS}, the standard error is "
            "noisy and the interval may be too narrow."
        )
