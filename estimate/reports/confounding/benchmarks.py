"""The strength of a confounder, as a multiple of what some measured covariates add to a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import covariate_columns
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.planning.planner import make_plan
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.reports.confounding.moments import Moments
from eifkit.estimate.scores.crossfit import Nuisances
from eifkit.models.protocol import traits_of


def without(fit: Fit, names: Sequence[str]) -> tuple[Plan, Nuisances]:
    """The same fit with some covariates shuffled among the rows. That removes what they tell, whatever the models.

    To drop them would break any formula that names them.
    """
    covariates = covariate_columns(list(fit.plan.estimands.values()))
    if not names or not all(isinstance(name, str) and name in covariates for name in names):
        raise EifkitError(f"benchmark takes one or more of the covariates {covariates}; got {list(names)}.")
    for task in fit.plan.tasks:
        if traits_of(task.model).fixed and not set(names).isdisjoint(task.predictors):
            raise EifkitError(
                f"A benchmark fits the models again without its covariates, and {task.prepared.description} is "
                "not fitted. Give the confounder's two shares in its place."
            )
    job, table = fit.job, fit.plan.table
    frame = pd.DataFrame({name: _as_given(table, name, job.frame[name].dtype) for name in table.columns})
    order = np.random.default_rng([job.options.seed, 1]).permutation(len(frame))
    for name in dict.fromkeys(names):
        frame[name] = frame[name].array.take(order)
    # Longer than any column's name, so it is none of them.
    weights = "w" * (1 + max(map(len, frame.columns)))
    frame[weights] = table.weights
    options = replace(job.options, weights=weights, cluster=None)
    plan = make_plan(replace(job, frame=frame, options=options), fit.extension)
    return plan, plan.train(fit.trained.used.folds, plan.sample.weights).points


def shares(whole: Moments, reduced: Moments, times: float) -> tuple[float, float]:
    """Those of a confounder that adds `times` what the covariates do, to the fit and to the weights' moment."""
    explained, added = times * max(reduced.noise - whole.noise, 0), times * max(whole.size - reduced.size, 0)
    return min(explained / (whole.noise or np.inf), 1.0), added / (whole.size + added)


def _as_given(table: Table, name: str, dtype: object) -> pd.Series:
    """A column of a table, as a frame would hold it."""
    column, values = table.columns[name], table.values[name]
    is_missing = table.incomplete([name]) | (values == column.filled)
    if column.labels is not None:
        return pd.Series(
            pd.Categorical.from_codes(np.where(is_missing, -1, values).astype(int), column.labels)
        )
    series = pd.Series(values).mask(is_missing)
    return series.astype("category") if isinstance(dtype, pd.CategoricalDtype) else series
