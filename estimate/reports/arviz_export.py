"""A result's posterior draws as ArviZ data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from eifkit.derive.core.follow_up import FollowUp
from eifkit.estimate.planning.listing import told_apart
from eifkit.estimate.reports.answers import Answer
from eifkit.models.bayes.arviz_data import Observed, as_arviz


def posterior_as_arviz(answer: Answer, draws: Mapping[str, np.ndarray]) -> Any:
    """Draws of the estimands in the chains of the models, with what the fits to all the rows predict."""
    total, fit = len(next(iter(draws.values()))), answer.first
    whole = fit.trained.unsplit.laws[0] if fit.trained.unsplit else fit.trained.originals[0]
    sampled = {task: law for task in fit.plan.tasks if (law := whole[task]).draws}
    counts = {law.chains if law.draws == total else 1 for law in sampled.values() if law.chains > 1}
    chains = counts.pop() if len(counts) == 1 and not answer.parts else 1
    tasks = [task for task, law in sampled.items() if task.column is not None and law.draws >= total]
    tasks = [task for task in tasks if not isinstance(task.node, FollowUp)]
    if answer.parts:
        tasks = []
    laws = []
    for task, name in zip(tasks, told_apart(str(task.column) for task in tasks), strict=True):
        values = task.table.values
        observed = Observed(
            name, values[str(task.column)], {p: values[p] for p in task.predictors}, task.rows
        )
        laws.append((sampled[task].select(slice(0, total)), observed))
    return as_arviz({name: values.reshape(chains, -1) for name, values in draws.items()}, laws=laws)
