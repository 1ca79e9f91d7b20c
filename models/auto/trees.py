"""Boosted trees that start from the smooth members' fit, and stop when they no longer help on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from eifkit.models.auto.effort import Effort
from eifkit.models.auto.encoding import EncodedRows
from eifkit.models.auto.mixing import mix
from eifkit.models.auto.targets import Member, Target

BINS = 128
#: Folds are boosted until this many rows have been held out.
CHECKED_ROWS = 1800


class _Bins:
    """Numbers the ranges of each column once, which scikit-learn would otherwise work out for each batch."""

    def __init__(self, points: EncodedRows) -> None:
        self._edges = []
        for column in points.plain[:20_000].T:
            values = np.unique(column)
            if len(values) > BINS:
                values = np.unique(np.quantile(column, np.linspace(0, 1, BINS)))
            self._edges.append((values[1:] + values[:-1]) / 2)

    def __call__(self, points: EncodedRows) -> np.ndarray:
        columns = zip(self._edges, points.plain.T, strict=True)
        return np.column_stack([edges.searchsorted(column) for edges, column in columns]).astype(float)


@dataclass(frozen=True)
class Boosted:
    """The average of the fits that each left out one fold. None is fitted again on all the rows."""

    start: Callable[[EncodedRows], np.ndarray]
    shift: float
    kept: float
    bins: _Bins
    batches: tuple[tuple[float, HistGradientBoostingRegressor], ...]

    def __call__(self, points: EncodedRows) -> np.ndarray:
        features = self.bins(points)
        moves = sum(length * trees.predict(features) for length, trees in self.batches)
        return self.shift + self.kept * self.start(points) + moves


def boost(sample: Target, smooth: Member, effort: Effort) -> Member:
    """Each batch of trees takes one step of Newton's method, whose length the held-out rows choose."""
    enough = np.searchsorted(np.cumsum(np.bincount(sample.folds)), CHECKED_ROWS)
    folds = 1 + int(min(enough, sample.folds.max()))
    checked, bins = np.flatnonzero(sample.folds < folds), _Bins(sample.points)
    own, check, features = (sample.folds[checked], checked), sample[checked], bins(sample.points)
    kept = _part_kept(sample, smooth)
    shift = (1 - kept) * sample.average(smooth.held_out)
    scores, held_out = shift + kept * smooth.by_fold[:folds], np.full(len(sample), np.nan)
    held_out[checked] = shift + kept * smooth.held_out[checked]
    batches: list[tuple[float, HistGradientBoostingRegressor]] = []
    for rounds in effort.batches:
        batch = [
            _fit_batch(sample, features, scores[fold], fold, rounds, effort.learning_rate)
            for fold in range(folds)
        ]
        moves = np.array([trees.predict(features) for trees in batch])
        lengths = np.linspace(0, 1.25, 11)
        length = lengths[np.argmin([check.loss(scores[own] + length * moves[own]) for length in lengths])]
        scores += length * moves
        held_out[checked] += length * moves[own]
        if length:
            batches += [(length / folds, trees) for trees in batch]
        fitted = Boosted(smooth.predict, shift, kept, bins, tuple(batches))
        member = Member(fitted, held_out, np.full(smooth.by_fold.shape, np.nan))
        if length < 0.6 or not mix(sample, {"smooth": smooth, "trees": member})[1]["trees"]:
            break
    return member


def _part_kept(sample: Target, smooth: Member) -> float:
    """The part of the smooth fit that the trees start from: half, or more if its errors are small beside it.

    From all of it they would spend themselves undoing its ripples about a step, and from none on drawing its
    slopes as stairs.
    """
    steps, curvature = sample.link.newton(sample.values, smooth.held_out)
    errors = sample.average(curvature * steps**2)
    signal = sample.average(curvature * (smooth.held_out - sample.average(smooth.held_out)) ** 2)
    return 1 - min(0.5, np.sqrt(errors / max(signal, 1e-12)))


def _fit_batch(
    sample: Target, features: np.ndarray, scores: np.ndarray, fold: int, rounds: int, rate: float
) -> HistGradientBoostingRegressor:
    rows = sample.folds != fold
    steps, curvature = sample.link.newton(sample.values[rows], scores[rows])
    weights = sample.weights[rows] * curvature
    trees = HistGradientBoostingRegressor(
        learning_rate=rate,
        max_iter=rounds,
        max_leaf_nodes=int(6 * np.clip(len(sample) / 2000, 1, 40) ** 0.4),
        min_samples_leaf=8,
        l2_regularization=5.0,
        max_features=0.5,
        max_bins=BINS,
        early_stopping=False,
        random_state=np.random.default_rng([sample.seed, fold, rounds]).integers(2**31),
    )
    return trees.fit(
        features[rows], steps, sample_weight=weights / weights.mean() if np.ptp(weights) else None
    )
