"""Fit one GLM under many weights, or to many responses, in the same passes over the rows.

Only the modes of regular fits are found here: those whose rows determine every coefficient well, with nothing to
pool. For any other the answer is NaN, and the model fits it alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eifkit.models.design.matrices import Design
from eifkit.models.glm import mode, near_modes, spans
from eifkit.models.glm.families import Normal
from eifkit.models.glm.glm_laws import GlmFit, LinearLaw, law_class

#: With more columns than this, a fit's time is in its matrices, and nothing is gained by a batch.
MOST_COLUMNS = 150
#: A mode that only serves as a start need be no closer than this.
ROUGH = 0.02
#: The rows that are enough to place the intercept of a start.
FEW_ROWS = 500


@dataclass(eq=False)
class Batches:
    """Weights and values have a row for each fit, or one row that all the fits share."""

    design: Design
    family: Any
    #: The precision of the prior as it was stated.
    stated: np.ndarray
    #: Whether a fit would learn a narrower prior from its target and its weights. None without a prior.
    pools: Callable[[np.ndarray, np.ndarray], bool] | None

    @staticmethod
    def serve(design: Design, family: Any) -> bool:
        return design.intercept and family.predictors == 1 and design.size <= MOST_COLUMNS

    def modes(self, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A row of parameters for each fit. Those of a normal law are in the response's own units."""
        is_normal = isinstance(self.family, Normal)
        targets = self.family.encode(values).reshape(values.shape)
        modes = np.full((max(len(weights), len(values)), len(self.stated) + is_normal), np.nan)
        is_plain = np.ones(len(modes), dtype=bool)
        if self.pools is not None:
            pairs = zip(*np.broadcast_arrays(targets, weights), strict=True)
            is_plain = ~np.array([self.pools(target[None], weight) for target, weight in pairs])
        if not is_plain.any():
            return modes
        if not is_plain.all():
            targets, weights = near_modes.of_fits(targets, is_plain), near_modes.of_fits(weights, is_plain)
        with np.errstate(all="ignore"):
            if is_normal:
                modes[is_plain] = self._normal(targets, weights)
            else:
                modes[is_plain] = self._discrete(targets, weights, self._starts(targets, weights))
        return modes

    def _normal(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        centres = _means(values, weights)[:, None]
        deviations = values - centres
        spreads = np.sqrt(_means(deviations**2, weights))[:, None]
        # The rounding errors of a constant response must not be blown up to unit size.
        deviations /= np.where(spreads > 1e-10 * np.abs(centres), spreads, np.nan)
        modes = near_modes.normal_modes(self.design.blockwise, deviations, weights, self.stated)
        return _in_own_units(modes, centres, spreads)

    def _discrete(
        self, targets: np.ndarray, weights: np.ndarray, starts: np.ndarray, settled: float = 1e-9
    ) -> np.ndarray:
        x = self.design.blockwise
        if not np.isfinite(starts).all(axis=1).any():
            return np.full(starts.shape, np.nan)
        # Copying the rows that count pays if several fits use the copy, or if they are few.
        is_wasteful = len(targets) > 1 or 2 * np.count_nonzero(weights) < weights.size
        if len(weights) == 1 and is_wasteful and x.shape[1] <= mode.MANY_ROWS:
            rows = np.flatnonzero(weights)
            x, targets, weights = (array.take(rows, axis=1) for array in (x, targets, weights))
        return near_modes.discrete_modes(
            x, targets, weights, self.stated, self.family, starts, self._reach, settled
        )

    def _starts(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The slopes of the middle response under the mean weights, with an intercept for each fit.

        So a row that every fit leaves out has no say, even in the last digits.
        """
        x, starts = self.design.blockwise, self._without_slopes(targets, weights)
        target = targets[len(targets) // 2, None]
        weight = weights.mean(axis=0, keepdims=True) if len(weights) > 1 else weights
        near = plain = self._without_slopes(target, weight)
        if x.shape[1] > mode.MANY_ROWS and np.isfinite(plain).all():
            near = mode.from_sample(x, target, weight[0], self.stated, self.family, plain[0])[None]
        if len(starts) == 1:
            return near
        near = self._discrete(target, weight, near, ROUGH)
        starts += near - plain
        if len(targets) > 1:
            starts[:, 0] += self._shifts(starts, _means(targets, weights), weight[0])
        return starts

    def _shifts(self, starts: np.ndarray, means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The changes of the intercepts after which some of the rows have about these means."""
        rows = np.flatnonzero(weights)
        rows = rows[:: len(rows) // FEW_ROWS + 1]
        eta, shifts = starts @ self.design.blockwise.take(rows, axis=1), np.zeros((len(starts), 1))
        for _ in range(3):
            scores = self.family.score(eta + shifts, means[:, None])
            information = self.family.information(eta + shifts, means[:, None], scores)
            shifts[:, 0] += np.clip(scores @ weights[rows] / (information @ weights[rows]), -1, 1)
        return shifts[:, 0]

    def _without_slopes(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.family.link(_means(targets, weights))[:, None] * np.eye(1, len(self.stated))

    @cached_property
    def _reach(self) -> float:
        """The length of the design's longest row."""
        x = self.design.blockwise
        blocks = (x[:, rows] for rows in spans.row_blocks(x))
        return float(np.sqrt(max(np.einsum("ij,ij->j", block, block).max() for block in blocks)))


def stacked(fit: GlmFit, modes: np.ndarray, others: Sequence[LinearLaw]) -> LinearLaw:
    """One law with a draw for each row of `modes`. The `others` were fitted alone, for its rows of NaN."""
    values = modes.copy()
    for index, law in zip(np.flatnonzero(np.isnan(modes).any(axis=1)), others, strict=True):
        values[index] = _parameters(law)
    nulls = {id(own.null): own.null for own in (fit, *(law.fit for law in others))}
    return law_class(fit.family)(replace(fit, null=np.column_stack(list(nulls.values()))), values)


def _parameters(law: LinearLaw) -> np.ndarray:
    fit, family = law.fit, law.fit.family
    count = len(law.values) - fit.has_scale
    coefficients = fit.basis.apply(law.values[:count].reshape(family.predictors, -1)).ravel()
    if not isinstance(family, Normal):
        return coefficients
    # An exact fit has a scale of zero.
    values = np.append(coefficients, law.values[-1] if fit.has_scale else -np.inf)
    return _in_own_units(values[None], np.array([[family.centre]]), np.array([[family.spread]]))[0]


def _in_own_units(modes: np.ndarray, centres: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    values = np.hstack([modes[:, :-1] * spreads, modes[:, -1:] + np.log(spreads)])
    values[:, :1] += centres
    return values


def _means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", *np.broadcast_arrays(values, weights)) / weights.sum(axis=1)
