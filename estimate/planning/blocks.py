"""Blocked designs, in which a covariate's levels are so small that fitting them would distort the variance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import note
from eifkit.estimate.planning.jobs import Job
from eifkit.estimate.planning.plans import MANY_LEVELS, Plan
from eifkit.models.protocol import traits_of

#: With k units in a level, residuals from its fit understate a variance by (k - 1) / k, and held-out ones overstate it.
FEW_UNITS = 8
#: Up to this many clusters in a level, some fold would hold a whole level, so its clusters help to fit it.
SPLIT_UNITS = 3


def clustered_by_blocks(job: Job, plan: Plan) -> Job | None:
    """The job with larger clusters, if a covariate groups a few whole clusters that help to fit its levels.

    Their residuals then cancel within a level, as in a pair-matched trial. Unions of clusters are independent too.
    """
    clusters = plan.sample.clusters
    if clusters is None:
        return None
    count = clusters.max() + 1
    for name, values in plan.factors.items():
        levels = len(np.unique(values))
        most = FEW_UNITS if job.is_in_sample and levels >= MANY_LEVELS else SPLIT_UNITS
        is_small = 2 < levels < count <= most * levels
        if is_small and lies_within(clusters, values) and job.frame[name].notna().all():
            text = (
                f"Each level of {name} holds a few whole clusters, whose residuals cancel once it is fitted. So the "
                f"variance takes the {levels:,} levels of {name} as its clusters."
            )
            return replace(job, options=replace(job.options, cluster=name)).saying(note(text))
    return None


def as_matched_sets(job: Job, plan: Plan) -> Job | None:
    """The job fitted on all rows at once and clustered by level, if small levels all hold the treatments alike.

    Held-out residuals would overstate the error, and a propensity that is the same in every level cannot overfit.
    """
    is_free = job.has_default_folds or job.is_in_sample
    if not (is_free and plan.treatments and all(traits_of(task.model).parametric for task in plan.tasks)):
        return None
    clusters, treatments = plan.sample.clusters, columns_of(plan.treatments)
    for name, values in plan.thin_factors(FEW_UNITS).items():
        if name in treatments or job.frame[name].isna().any():
            continue
        if not is_balanced(plan, values) or not (clusters is None or lies_within(values, clusters)):
            continue
        options = replace(job.options, cluster=job.options.cluster or name)
        text = (
            f"The levels of {name} are matched sets of a few rows. Folds would overstate the error, so the models "
            f"are fitted to all the rows, and the variance comes from the levels of {options.cluster}."
        )
        return replace(job, folds=1, options=options).saying(note(text))
    return None


def is_balanced(plan: Plan, levels: np.ndarray) -> bool:
    """Whether every treatment has the same mean in every level."""
    treatments = pd.DataFrame({name: plan.table.values[name] for name in columns_of(plan.treatments)})
    means = treatments.groupby(levels).mean()
    return np.allclose(means, means.iloc[0])


def lies_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether all the rows that share a value of `inner` share one of `outer`."""
    return bool((pd.Series(outer).groupby(inner).nunique() == 1).all())
