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
            for label, column in _features(table, name):
                if np.ptp(column[seen > 0]):
                    column = column - masses[0] @ column
                    before, after, aim = masses[1:] @ column / np.sqrt(masses[0] @ column**2)
                    between = [_between(column, seen, (arm, values), other) for other in others]
                    largest = max(between, key=lambda pair: abs(pair[1]), default=(np.nan, np.nan))
                    yield label, before - aim, after - aim, *largest


def _between(column: np.ndarray, seen: np.ndarray, *arms: Weighted) -> tuple[float, float]:
    """One arm's mean less the other's, before and after weighting, over their pooled deviation before it."""
    is_binary = not ((column > column.min()) & (column < column.max())).any()
    means, variances = [], []
    for pair in arms:
        masses = np.stack(pair) * seen
        if not masses.sum(axis=1).all():
            return np.nan, np.nan
        masses /= masses.sum(axis=1, keepdims=True)
        means.append(masses @ column)
        # By custom a binary column has the variance p (1 - p), and any other its unbiased one.
        kept = 1.0 if is_binary else 1 - masses[0] @ masses[0]
        variances.append(masses[0] @ (column - means[-1][0]) ** 2 / (kept or 1.0))
    with np.errstate(divide="ignore", invalid="ignore"):
        before, after = (means[0] - means[1]) / np.sqrt(np.mean(variances))
    return before, after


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


def _features(table: Table, name: str) -> Iterator[tuple[str, np.ndarray]]:
    column, values = table.columns[name], table.values[name]
    if column.levels is None or (column.labels is None and len(column.levels) == 2):
        yield name, values
    else:
        # The first of two levels would only mirror the second.
        shown = column.levels[1:] if len(column.levels) == 2 else column.levels
        for level in shown:
            label = "(missing)" if level == column.filled else column.label(level)
            yield f"{name} = {label}", (values == level).astype(float)
