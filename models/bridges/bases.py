"""The functions that a bridge is built from, and that its equation is tested against."""

from __future__ import annotations

from collections.abc import Collection
from typing import Protocol

import numpy as np

from eifkit.deferred import distance
from eifkit.errors import EifkitError
from eifkit.models.arrays import whitening
from eifkit.models.design.matrices import Design
from eifkit.models.protocol import Problem, Values

#: The most cells of a saturated bridge, and the most centres of a kernel.
MOST_CELLS, MOST_CENTRES = 1000, 60


class BridgeBasis(Protocol):
    #: The number of leading functions that no penalty shrinks.
    free: int

    def __call__(self, given: Values) -> np.ndarray:
        """The functions at some points, along a new last axis."""

    def is_smooth(self, columns: Collection[str]) -> bool: ...


class FormulaTerms:
    """An intercept and the terms of a formula."""

    def __init__(self, formula: str | None, problem: Problem) -> None:
        self.design = Design(formula, problem)
        self.free = self.design.intercept + len(self.design.names)

    def __call__(self, given: Values) -> np.ndarray:
        return self.design.with_intercept(given)

    def is_smooth(self, columns: Collection[str]) -> bool:
        return self.design.is_smooth(columns)

    def __str__(self) -> str:
        return str(self.design)


class CellIndicators:
    """One indicator for each combination of values that occurs. Any other has no value."""

    def __init__(self, problem: Problem) -> None:
        self._names = [column.name for column in problem.predictors]
        self._cells = np.unique(np.column_stack([problem.data[name] for name in self._names]), axis=0)
        self.free = len(self._cells)
        if self.free > min(MOST_CELLS, problem.rows / 2):
            raise EifkitError(
                f"{', '.join(self._names)} have {self.free:,} combinations of values, too many for a saturated "
                "bridge. Use ek.models.Bridge() or ek.models.KernelBridge()."
            )

    def __call__(self, given: Values) -> np.ndarray:
        matches = [
            np.asarray(given[name])[..., None] == cell
            for name, cell in zip(self._names, self._cells.T, strict=True)
        ]
        inside = np.all(np.broadcast_arrays(*matches), axis=0)
        return np.where(inside.any(axis=-1, keepdims=True), inside, np.nan)

    def is_smooth(self, columns: Collection[str]) -> bool:
        return False

    def __str__(self) -> str:
        return " × ".join(self._names)


class Bumps:
    """Main effects, and then Nyström's features of a Gaussian kernel, whose ridge penalty is the kernel's norm."""

    def __init__(self, problem: Problem) -> None:
        self._terms = FormulaTerms(None, problem)
        self.free, rows = self._terms.free, self._terms.design.matrix
        sample = np.unique(rows[np.random.default_rng(0).permutation(len(rows))[:500]], axis=0)

        self._width = float(np.median(distance.pdist(sample, "sqeuclidean"))) if len(sample) > 1 else 1.0
        count = max(2, min(MOST_CENTRES, len(rows) // 10))
        self._centres = np.random.default_rng(0).permutation(sample)[:count]
        self._root = whitening(self._kernel(self._centres), 1e-9)

    def __call__(self, given: Values) -> np.ndarray:
        linear = self._terms(given)
        points = linear[..., 1:].reshape(-1, self._centres.shape[1])
        bumps = (self._kernel(points) @ self._root).reshape(*linear.shape[:-1], -1)
        return np.concatenate([linear, bumps], axis=-1)

    def _kernel(self, points: np.ndarray) -> np.ndarray:
        return np.exp(-distance.cdist(points, self._centres, "sqeuclidean") / (2 * self._width))

    def is_smooth(self, columns: Collection[str]) -> bool:
        return True

    def __str__(self) -> str:
        return str(self._terms)
