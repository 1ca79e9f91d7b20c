"""Whether each arm has enough rows, clusters and events for a normal interval."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.walks import settings
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.data.table import Table, arm_or_sample
from eifkit.estimate.data.uses import Pins, statements
from eifkit.estimate.findings import Finding, caution
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import FEW_ROWS
from eifkit.estimate.scores.combination import Score

#: With fewer clusters than this in an arm, the spread of their totals is too small more often than not.
FEW_CLUSTERS_IN_ARM = 10
#: With fewer events than this, the estimate of a risk is too skewed for a normal interval.
FEW_EVENTS = 5


@dataclass(frozen=True)
class Arm:
    levels: Pins
    table: Table

    @property
    def weights(self) -> np.ndarray:
        return self.table.weights * self.table.rows_in(self.levels)

    def __str__(self) -> str:
        return arm_or_sample(self.levels)


def few_rows_or_clusters(fit: Fit) -> Iterator[Finding]:
    if fit.inference.kind is None:
        return
    sample, arms = fit.plan.sample, dict[Hashable, Arm]()
    for score in fit.plan.scores:
        arms |= _arms_of(score, fit)
    rows, clusters = [], []
    for arm in arms.values():
        weights = arm.weights
        rows.append((effective_size(weights), np.count_nonzero(weights), str(arm)))
        if sample.clusters is not None and arm.levels:
            totals = np.bincount(sample.clusters, weights)
            clusters.append((effective_size(totals), np.count_nonzero(totals), str(arm)))
    for sizes, fewest, unit in (rows, FEW_ROWS, "row"), (clusters, FEW_CLUSTERS_IN_ARM, "cluster"):
        if sizes and round(min(sizes)[0]) < fewest:
            size, count, name = min(sizes)
            uneven = f", as informative as {size:.0f} of equal weight" if round(size) < count else ""
            yield caution(
                f"{name} has {count} {unit}{'' if count == 1 else 's'}{uneven}. With fewer than {fewest}, the "
                "standard error is noisy and the interval may be far too narrow. Merge rare levels, or report "
                "the estimate without its interval."
            )


def few_events(fit: Fit) -> Iterator[Finding]:
    if fit.inference.kind is None:
        return
    counts: dict[Hashable, tuple[float, str]] = {}
    for label, estimand in fit.plan.estimands.items():
        outcomes = {statement.outcome for statement in statements(estimand)}
        for score in fit.plan.scores_of(label):
            for outcome in filter(None, outcomes):
                reading = score.binding.table.readings.get(outcome.columns[0])
                if reading is None or len(reading.column.levels or ()) != 2:
                    continue
                for key, arm in _arms_of(score, fit).items():
                    if (reading, key) not in counts and outcome not in arm.levels:
                        counts[reading, key] = _rarer_value(outcome, arm)
    if counts and (worst := min(counts.values()))[0] < FEW_EVENTS:
        yield caution(
            f"{worst[1]}. With fewer than {FEW_EVENTS} events, the interval and the p-value may be far off. Use an "
            "exact test beside them, such as Fisher's, or a more common outcome."
        )


def _arms_of(score: Score, fit: Fit) -> dict[Hashable, Arm]:
    """A method without weights pools across a combination of levels, so only each single one counts."""
    table, joint = score.binding.table, score.binding.arms
    singles = [{slot: level} for arm in joint for slot, level in arm.items()]
    for slot, values in settings(score.mean).items():
        singles += [{slot: value} for value in values if slot.nature == "discrete" and not value.free_symbols]
    chosen = [{}, *singles, *joint] if fit.plan.options.recipe.has_weights else [{}, *singles]
    return {table.arm_key(levels): Arm(levels, table) for levels in chosen}


def _rarer_value(outcome: Slot, arm: Arm) -> tuple[float, str]:
    """The effective number of an arm's rows with the rarer value of a binary outcome, and that in words."""
    name, table = outcome.columns[0], arm.table
    weights, column = arm.weights * ~table.incomplete([name]), table.columns[name]
    if not weights.any():
        return np.inf, ""
    having = {level: weights * (table.values[name] == level) for level in column.levels or ()}
    level = min(having, key=lambda level: effective_size(having[level]))
    count = np.count_nonzero(having[level])
    text = f"{arm} has {name} = {column.label(level)!r} in {count} of {np.count_nonzero(weights):,} rows"
    return round(effective_size(having[level])), text
