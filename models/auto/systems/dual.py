"""The same regression by the covariance of its rows, in time that is linear in the columns."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack

from eifkit.models.auto.bases import Basis
from eifkit.models.auto.systems.primal import JITTER, Blocks

#: A design is solved by its rows if it has more columns than those, and at least this many.
MANY_COLUMNS = 600


def is_wide(basis: Basis, rows: int) -> bool:
    return basis.width > rows and basis.width >= MANY_COLUMNS


class RidgeByRows:
    """It has the methods of `RidgeByColumns`. Rows are multiplied by the roots of their weights."""

    def __init__(
        self, basis: Basis, blocks: Blocks, weights: np.ndarray, targets: np.ndarray, folds: np.ndarray
    ) -> None:
        self._basis, self._roots, self._folds = basis, np.sqrt(weights), folds
        self._design = np.asfortranarray(
            np.concatenate([matrix for _, matrix in blocks()]) * self._roots[:, None]
        )
        self._targets = targets * self._roots
        self.squares = np.einsum("ij,ij->j", self._design, self._design)

    def explained(self, coefficients: np.ndarray) -> float:
        scores = self._design @ coefficients
        return scores @ (2 * self._targets - scores)

    def square_of(self, coefficients: np.ndarray, span: slice) -> float:
        scores = self._design[:, span] @ coefficients[span]
        return scores @ scores

    def solve(self, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._kept = 1 / (1 + JITTER * self.squares * spreads**2)
        self._variances = spreads**2 * self._kept
        scaled = self._design * np.sqrt(self._variances)
        self._covariance = blas.dsyrk(1.0, scaled, lower=1) + np.eye(len(scaled))
        factor = cholesky(self._covariance, lower=True, check_finite=False)
        self._root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        whitened = blas.dtrmm(1.0, self._root, scaled, lower=1, overwrite_b=True)
        coefficients = np.sqrt(self._variances) * (self._root @ self._targets @ whitened)
        return coefficients, self._kept * (1 - np.einsum("ij,ij->j", whitened, whitened))

    def leverages(self) -> np.ndarray:
        return 1 - np.einsum("ij,ij->j", self._root, self._root)

    def without_folds(self) -> np.ndarray:
        duals = np.zeros((self._folds.max() + 1, len(self._folds)))
        for fold, dual in enumerate(duals):
            rows = self._folds != fold
            factor = cholesky(self._covariance[np.ix_(rows, rows)], lower=True, check_finite=False)
            dual[rows] = cho_solve((factor, True), self._targets[rows], check_finite=False)
        return duals @ self._design * self._variances

    def score_slopes(self, coefficients: np.ndarray) -> np.ndarray:
        starts = [span.start for span in self._basis.spans]
        parts = np.add.reduceat(self._design * (coefficients * self._kept), starts, axis=1)
        return self._root.T @ (self._root @ parts) / self._roots[:, None]
