"""Standardised differences of the covariates: from the population that a weight aims at, and between arms."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.core.nodes import Equals, Slot
from eifkit.estimate.data.table import Table
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import Weight, values_at_rows
from eifkit.models.design.factors import position

DIFFERENCES = ["before", "after", "between_before", "between_after"]
#: An arm's indicator at each row, and its weight there.
Weighted = tuple[np.ndarray, np.ndarray]


def balance_table(fit: Fit) -> pd.DataFrame:
    each = fit.weights.each
    rows = [
        (name, *row)
        for name, weight in zip(fit.weights.names, each, strict=True)
        for row in _rows(fit, weight)
    ]
    return pd.DataFrame(rows, columns=["weight", "covariate", *DIFFERENCES]).astype(
        dict.fromkeys(DIFFERENCES, float)
    )


def _rows(fit: Fit, weight: Weight) -> Iterator[tuple[str, float, float, float, float]]:
    table = weight.binding.table
    arm, values, *targets = values_at_rows(
        fit.under(weight.binding), [weight.arm, weight.formula, *weight.targets.values()]
    )
    for slot, target in zip(weight.targets, targets, strict=True):
        others = list(_other_arms(fit, weight, slot))
        for name in slot.columns:
            seen = table.weights * ~table.incomplete([name])
            masses = np.stack([seen, arm * seen, values * seen, target * seen])
            if not masses.any(axis=1).all():
                continue
            masses /= masses.sum(axis=1, keepdims=True)
            features = _Features(table, name)
            means, variances = features.moments(masses)
            with np.errstate(divide="ignore", invalid="ignore"):
                before, after = (means[1:3] - means[3]) / np.sqrt(variances[0])
            between = [_between(features, seen, (arm, values), other) for other in others]
            for index in np.flatnonzero(features.vary(seen > 0)):
                pairs = (both[:, index] for both in between)
                largest = max(pairs, key=lambda pair: abs(pair[1]), default=(np.nan, np.nan))
                yield features.labels[index], before[index], after[index], *largest


class _Features:
    """A numeric column, or the indicators of a column's levels, which are summed all at once."""

    def __init__(self, table: Table, name: str) -> None:
        column, values = table.columns[name], table.values[name]
        self._values, self._index, self.labels = values, None, [name]
        self.is_binary = not ((values > values.min()) & (values < values.max())).any()
        if column.levels is None or (column.labels is None and len(column.levels) == 2):
            return
        self._index, self.is_binary = position(np.array(column.levels), values), True
        # The first of two levels would only mirror the second.
        self._shown = slice(1 if len(column.levels) == 2 else 0, len(column.levels))
        labels = ("(missing)" if level == column.filled else column.label(level) for level in column.levels)
        self.labels = [f"{name} = {label}" for label in labels][self._shown]

    def vary(self, rows: np.ndarray) -> np.ndarray:
        if self._index is None:
            return np.ptp(self._values[rows], keepdims=True) > 0
        return self.moments(rows[None])[1][0] > 0

    def moments(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's mean, about some fixed origin, and its variance, under each row of masses."""
        if self._index is None:
            column = self._values - self._values[0]
            means = masses @ column[:, None]
            return means, (masses * (column - means) ** 2).sum(axis=1, keepdims=True)
        sums = np.array([np.bincount(self._index, row, self._shown.stop) for row in masses])
        shares = (sums / sums.sum(axis=1, keepdims=True))[:, self._shown]
        return shares, shares * (1 - shares)


def _between(features: _Features, seen: np.ndarray, *arms: Weighted) -> np.ndarray:
    """One arm's means less the other's, before and after weighting, over their pooled deviation before it."""
    means, variances = [], []
    for pair in arms:
        masses = np.stack(pair) * seen
        if not masses.sum(axis=1).all():
            return np.full((2, len(features.labels)), np.nan)
        masses /= masses.sum(axis=1, keepdims=True)
        mean, variance = features.moments(masses)
        # By custom a binary column has the variance p (1 - p), and any other its unbiased one.
        kept = 1.0 if features.is_binary else 1 - masses[0] @ masses[0]
        means.append(mean)
        variances.append(variance[0] / (kept or 1.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (means[0] - means[1]) / np.sqrt(np.mean(variances, axis=0))


def _other_arms(fit: Fit, weight: Weight, slot: Slot) -> Iterator[Weighted]:
    """The arms that differ from a weight's own in one treatment, and that are meant to have the same law of `slot`."""
    own, found = _levels(weight), False
    for other in fit.weights.each:
        levels = _levels(other)
        is_opposite = levels.keys() == own.keys() and len(levels.items() - own.items()) == 1
        if (
            is_opposite
            and other.targets.get(slot) == weight.targets[slot]
            and other.targets.keys() == weight.targets.keys()
        ):
            found = True
            arm, values = values_at_rows(fit.under(other.binding), [other.arm, other.formula])
            yield arm, values
    if found or len(own) != 1:
        return
    # Where the population is another arm, as for an effect on the treated, that arm needs no weight.
    for score in fit.plan.scores:
        population = score.mean.binding
        if score.binding is weight.binding and population.keys() == own.keys() and population != own:
            rows = weight.binding.table.rows_in(population)
            yield rows.astype(float), rows.astype(float)


def _levels(weight: Weight) -> dict[Slot, sp.Expr]:
    """The levels of a weight's arm, or nothing if it is not just some discrete variables at constants."""
    gates = sp.Mul.make_args(weight.arm)
    if not all(
        type(gate) is Equals and isinstance(gate.args[0], Slot) and not gate.args[1].free_symbols
        for gate in gates
    ):
        return {}
    return dict(gate.args for gate in gates)
