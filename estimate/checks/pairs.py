"""Whether a comparison of two draws can be trusted: its fitted laws, and its spread."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from eifkit.derive.core.walks import definitions, pairs_draws
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.findings import Finding, caution
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.planning.listing import task_names
from eifkit.estimate.scores.combination import Score

#: Kolmogorov's distance, times the root of the rows, that chance exceeds once in a hundred.
BY_CHANCE = 1.63
#: Two CDFs that are each off by d move a probability by about d². This is a quarter of its error, times √n.
HARMFUL = 0.15


def paired_draws(fit: Fit) -> Iterator[Finding]:
    plan, seen = fit.plan, set[Task]()
    for position, label in enumerate(plan.estimands):
        scores = [score for score in plan.scores_of(label) if pairs_draws(score.mean.definition)]
        if scores and fit.inference.kind and fit.inference.std_errors[position] == 0:
            yield caution(
                f"{label!r} has no standard error, since every pair of rows compares alike, as when two arms do not "
                "overlap. Another sample need not, so its interval is too narrow."
            )
        for task in (task for score in scores for task in _paired_laws(score) if task not in seen):
            seen.add(task)
            if distance := _harmful_distance(fit, task):
                yield caution(
                    f"{label!r} compares two draws under the fitted law of {task.column}, whose shape is wrong: its "
                    f"CDF is off by {distance:.2f}. No propensity repairs that, so the estimate may be far off. The "
                    f"model of {task_names(plan)[task]} is {task.prepared.description}. Give it a family that fits. "
                    f"If only the order of {task.column} matters, fit its normal scores in its place: "
                    f"scipy.stats.norm.ppf(column.rank() / (column.count() + 1))."
                )


def _paired_laws(score: Score) -> Iterator[Task]:
    for node in definitions(score.mean):
        paired = {slot.variable for slot in node.slots if slot not in node.given}
        yield from (
            task for slot, task in score.binding.chains.get(node, ()) if slot in paired and node.formulas
        )


def _harmful_distance(fit: Fit, task: Task) -> float:
    """How far from uniform the rows' fitted CDFs are in the worst arm, if that is beyond chance and matters."""
    table, points = task.table, fit.trained.points
    rows = np.arange(table.size)[task.rows]
    values, ranks = table.values[task.column or ""][rows], np.empty(len(rows))
    rng = np.random.default_rng(0)
    for fold, laws in enumerate(points.laws):
        own = points.folds[rows] == fold
        given = {name: table.values[name][rows[own]][None] for name in task.predictors}
        # A draw between the two sides of an atom is uniform too.
        below, at = (
            laws[task].cdf(values[own][None] - hair, given)[0] for hair in (1e-9 * np.std(values), 0)
        )
        ranks[own] = below + rng.random(own.sum()) * (at - below)
    treatments = [name for name in task.treatments if table.columns[name].levels]
    arms = table.cells(treatments)[1][rows] if treatments else np.zeros(len(rows))
    worst = 0.0
    for arm in np.unique(arms):
        order = np.argsort(ranks[arms == arm])
        weights = table.weights[rows][arms == arm][order]
        uniform = (np.cumsum(weights) - weights / 2) / weights.sum()
        distance, size = np.abs(uniform - ranks[arms == arm][order]).max(), effective_size(weights)
        if distance * np.sqrt(size) > BY_CHANCE and distance**2 * np.sqrt(len(rows)) > HARMFUL:
            worst = max(worst, float(distance))
    return worst
