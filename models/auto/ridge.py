"""Ridge regression with a penalty for each term, chosen by marginal likelihood, and its held-out scores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eifkit.models.auto.bases import Basis, FittedBasis, PenalisedTerm
from eifkit.models.auto.links import IDENTITY, LOGIT
from eifkit.models.auto.systems.dual import RidgeByRows, is_wide
from eifkit.models.auto.systems.primal import RidgeByColumns
from eifkit.models.auto.targets import Member, Target

#: The degrees of freedom of the prior that ties the variances of one kind. Fewer allow a sparser fit.
TIES = 1.5
#: The rows in one piece of a design matrix, and the most numbers of it that are held at once.
PIECE_ROWS, HELD = 2048, 2**26
#: With more rows, leaving out a whole fold loses too little to be worth the time of leaving out each row.
ROWS_FOR_FOLDS = 20_000
#: The most steps of Newton's method, and the most updates of the variances in all.
STEPS, UPDATES = 8, 12


class TunedRidge:
    """A fit of some terms, from the scores `start`.

    Each coefficient has a normal prior, whose variance is found by MacKay's fixed point. That needs only the
    Gram matrix, so tuning costs nothing in the rows, unless they are fewer than the columns.
    `tuned` is the freedom that was spent in choosing the terms.
    """

    def __init__(
        self, terms: Sequence[PenalisedTerm], sample: Target, start: np.ndarray, tuned: float = 0
    ) -> None:
        self.basis, self._sample, self._tuned = Basis(terms), sample, tuned
        self._pieces: dict[int, np.ndarray] = {}
        self._is_free = np.array([term.kind is None for term in terms], dtype=bool)
        self._kinds = np.unique([str(term.kind) for term in terms], return_inverse=True)[1]
        self._is_binary = sample.link is LOGIT and sample.is_binary
        scores = start
        for step in range(STEPS):
            self._linearise(scores)
            if step == 0:
                self._first_guess(scores)
            self._tune(UPDATES if sample.link is IDENTITY else 3)
            self._scores = np.concatenate([matrix @ self.coefficients for _, matrix in self._blocks()])
            moves = self._scores + self._centre - scores
            scores = scores + np.clip(moves, -sample.link.reach, sample.link.reach)
            if sample.link is IDENTITY or (step and self._weights @ moves**2 < 2e-3 * self._weights.sum()):
                break
        if sample.clusters is not None:
            self._tighten()
        coefficients = np.append(self.coefficients[0] + self._centre, self.coefficients[1:])
        self.expansion = FittedBasis(self.basis, coefficients, sample.points.gates.shape[1])
        self.member = self._validated()
        self._pieces.clear()

    def useful_terms(self) -> list[PenalisedTerm]:
        """The terms that the fit has not shrunk away, with their variances."""
        found = zip(self.basis.terms, self._variances, self._by_term(self._freedom), strict=True)
        return [replace(term, variance=variance) for term, variance, freedom in found if freedom > 0.1]

    def strengths(self) -> np.ndarray:
        """The mean square of each term's part in the score."""
        parts = [self._system.square_of(self.coefficients, span) for span in self.basis.spans]
        return np.array(parts) / self._system.squares[0]

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The design matrix in pieces. Those that fit in memory are kept, in single precision if they are many."""
        size = len(self._sample) * self.basis.width
        for start in range(0, len(self._sample), PIECE_ROWS):
            rows = slice(start, start + PIECE_ROWS)
            matrix = self._pieces.get(start)
            if matrix is None:
                matrix = self.basis.matrix(self._sample.points[rows])
                if size > HELD // 8:
                    matrix = matrix.astype(np.float32)
                if start * self.basis.width < HELD:
                    self._pieces[start] = matrix
            yield rows, matrix.astype(float, copy=False)

    def _by_term(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.basis.owners, values[1:], len(self.basis.terms))

    def _linearise(self, scores: np.ndarray) -> None:
        """The least squares problem that matches the loss about these scores."""
        sample = self._sample
        steps, curvature = sample.link.newton(sample.values, scores)
        self._weights = sample.weights * curvature
        self._centre = self._weights @ (scores + steps) / self._weights.sum()
        self._targets = scores + steps - self._centre
        system = RidgeByRows if is_wide(self.basis, len(sample)) else RidgeByColumns
        self._system = system(self.basis, self._blocks, self._weights, self._targets, sample.folds)
        self._total = self._weights @ self._targets**2

    def _first_guess(self, scores: np.ndarray) -> None:
        squares = self._weights @ (self._targets + self._centre - scores) ** 2
        self._noise = (
            1.0 if self._is_binary else max(squares, 1e-9 * self._total) / self._sample.weights.sum()
        )
        #: A term's variance over this is about the number of its coefficients that the data can determine.
        self._units = 1 / np.maximum(self._by_term(self._system.squares), 1e-12)
        # The response has unit variance or is on a logarithmic scale, so this prior is all but flat.
        self._flat = 1e4 if self._sample.link is IDENTITY else 25.0
        sizes = np.array([len(term.columns) for term in self.basis.terms])
        known = np.array([term.variance or np.nan for term in self.basis.terms])
        guesses = np.where(np.isnan(known), 2 * sizes * self._noise * self._units, known)
        self._variances = np.where(self._is_free, self._flat, guesses)
        self._typical = np.bincount(self._kinds) / np.bincount(self._kinds, 1 / self._variances)

    def _solve(self) -> None:
        spreads = np.sqrt(np.append(self._flat, self._variances[self.basis.owners]) / self._noise)
        self.coefficients, left = self._system.solve(spreads)
        self._freedom = np.maximum(1 - left, 1e-12)

    def _tune(self, updates: int) -> None:
        self._solve()
        for _ in range(updates):
            before, size = self._freedom, self._sample.weights.sum()
            squares, freedom = self._by_term(self.coefficients**2), self._by_term(self._freedom)
            growth = np.bincount(self._kinds, squares / self._variances) / np.bincount(self._kinds, freedom)
            self._typical *= np.clip(growth, 0.05, 20)
            variances = (squares + TIES * self._typical[self._kinds]) / (freedom + TIES)
            least = 1e-4 * self._noise * self._units
            most = np.inf if self._sample.link is IDENTITY else 1e4 * self._units * self._weights.sum()
            self._variances = np.where(self._is_free, self._flat, np.clip(variances, least, most))
            if not self._is_binary:
                left = self._total - self._system.explained(self.coefficients)
                self._noise = max(left, 1e-9 * self._total) / max(size - self._freedom.sum(), 0.05 * size)
            self._solve()
            if np.abs(self._freedom - before).sum() < 0.02 * self._freedom.sum():
                break

    def _tighten(self) -> None:
        """Raise the penalties while that predicts clusters better: the evidence takes rows as independent."""
        own, best = (self._sample.folds, np.arange(len(self._sample))), (np.inf, self._variances)
        for _ in range(6):
            loss = self._sample.loss(self._leave_folds_out()[own] + self._centre)
            if not loss < best[0]:
                break
            best = loss, self._variances
            self._variances = np.where(self._is_free, self._flat, self._variances / 4)
            self._solve()
        self._variances = best[1]
        self._solve()

    def _validated(self) -> Member:
        """Scores without each fold and each row, which are exact for least squares at fixed penalties."""
        by_fold = self._leave_folds_out()
        if self._sample.clusters is None and len(self._sample) <= ROWS_FOR_FOLDS:
            residuals = self._leave_rows_out()
        else:
            residuals = self._targets - by_fold[self._sample.folds, np.arange(len(self._sample))]
        held_out = self._targets - residuals - self._optimism(residuals)
        return Member(self.expansion, held_out + self._centre, by_fold + self._centre)

    def _leave_rows_out(self) -> np.ndarray:
        return (self._targets - self._scores) / np.maximum(1 - self._system.leverages(), 1e-6)

    def _leave_folds_out(self) -> np.ndarray:
        coefficients = self._system.without_folds()
        return np.hstack([coefficients @ matrix.T for _, matrix in self._blocks()])

    def _optimism(self, residuals: np.ndarray) -> np.ndarray:
        """How far each row or cluster moved its own score through the penalties, to first order.

        Without this, a fit with many penalties would look better than it is, and take too large a share.
        """
        # The curvature of the evidence in the log variances.
        is_tied = np.bincount(self._kinds)[self._kinds] > 1
        curvature = (self._by_term(self._freedom**2) + np.where(is_tied, TIES, 0.1)) / 2
        moves = np.full((len(residuals), len(curvature) + 1), np.sqrt(self._tuned / self._weights.sum()))
        moves[:, 1:] = self._system.score_slopes(self.coefficients)
        moves[:, 1:] *= ~self._is_free / np.sqrt(curvature * self._noise)
        pushes = self._weights * residuals
        if (sums := self._sample.cluster_sums()) is None:
            return np.einsum("ij,ij->i", moves, moves) * pushes
        return np.einsum("ij,ij->i", moves, ((sums * pushes) @ moves)[self._sample.clusters])
