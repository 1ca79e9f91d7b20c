"""A weighted ridge regression by its Gram matrix, which is summed once for all the penalties that are tried."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import blas, cho_solve, cholesky, lapack

from eifkit.models.auto.bases import Basis

#: The design matrix in pieces, each with its rows.
Blocks = Callable[[], Iterator[tuple[slice, np.ndarray]]]
#: This share of a column's squares is added to its penalty, so that a fit without noise keeps its definiteness.
JITTER = 1e-11


class RidgeByColumns:
    """`solve` sets the prior spread of each coefficient, in units of the noise. The methods after it use those."""

    def __init__(
        self, basis: Basis, blocks: Blocks, weights: np.ndarray, targets: np.ndarray, folds: np.ndarray
    ) -> None:
        self._basis, self._blocks, self._weights = basis, blocks, weights
        count, width = folds.max() + 1, basis.width
        self._grams, self._fold_moments = np.zeros((count, width, width)), np.zeros((count, width))
        for rows, matrix in blocks():
            for fold in range(count):
                inside = np.flatnonzero(folds[rows] == fold)
                roots = np.sqrt(weights[rows][inside])
                rooted = matrix.T.take(inside, axis=1)
                rooted *= roots
                self._grams[fold] += rooted @ rooted.T
                self._fold_moments[fold] += rooted @ (roots * targets[rows][inside])
        self._gram, self._moments = self._grams.sum(axis=0), self._fold_moments.sum(axis=0)
        #: The weighted sum of squares of each column.
        self.squares = self._gram.diagonal()

    def explained(self, coefficients: np.ndarray) -> float:
        """What they take off the weighted sum of the squared targets."""
        return coefficients @ (2 * self._moments - self._gram @ coefficients)

    def square_of(self, coefficients: np.ndarray, span: slice) -> float:
        """The weighted sum of squares of some columns' part in the score."""
        return coefficients[span] @ self._gram[span, span] @ coefficients[span]

    def solve(self, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the share of each one's prior variance that is left."""
        self._spreads = spreads
        self._root = lapack.dtrtri(self._factor(self._gram), lower=True, overwrite_c=True)[0]
        coefficients = spreads * (self._root @ (spreads * self._moments) @ self._root)
        return coefficients, np.einsum("ij,ij->j", self._root, self._root)

    def leverages(self) -> np.ndarray:
        leverages, root = np.empty(len(self._weights)), self._root * self._spreads
        for rows, matrix in self._blocks():
            whitened = blas.dtrmm(1.0, root, matrix, side=1, lower=1, trans_a=1)
            leverages[rows] = self._weights[rows] * np.einsum("ij,ij->i", whitened, whitened)
        return leverages

    def without_folds(self) -> np.ndarray:
        """The coefficients that are fitted without each fold."""
        coefficients = []
        for gram, moments in zip(self._grams, self._fold_moments, strict=True):
            factor = self._factor(self._gram - gram)
            solved = cho_solve((factor, True), self._spreads * (self._moments - moments), check_finite=False)
            coefficients.append(self._spreads * solved)
        return np.array(coefficients)

    def score_slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative of each row's score in each term's log variance."""
        basis = self._basis
        pulls = np.zeros((basis.width, len(basis.terms)))
        pulls[np.arange(1, basis.width), basis.owners] = (coefficients / self._spreads)[1:]
        slopes = self._spreads[:, None] * (self._root.T @ (self._root @ pulls))
        result = np.empty((len(self._weights), len(basis.terms)))
        for rows, matrix in self._blocks():
            result[rows] = matrix @ slopes
        return result

    def _factor(self, gram: np.ndarray) -> np.ndarray:
        """The Cholesky factor of the posterior precision, in units of each coefficient's prior spread."""
        system = gram * self._spreads
        system *= self._spreads[:, None]
        system.flat[:: len(system) + 1] += 1 + JITTER * self.squares * self._spreads**2
        return cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
