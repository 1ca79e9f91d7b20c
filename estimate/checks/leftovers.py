"""A quick, flexible regression of a model's residuals, which finds what its form has left out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np
from scipy.special import chdtrc, ndtri

from eifkit.models.protocol import Column, Values

#: The most columns that enter at all, that get a curve, and whose pairs get a product.
MOST_COLUMNS, MOST_CURVED, MOST_PAIRED = 30, 10, 6
#: The most levels of a factor that get an indicator, and the most treatments that the features may vary with.
MOST_LEVELS, MOST_TREATMENTS = 8, 2
#: The ridge penalty, in rows.
PENALTY = 20.0
FOLDS = 5
#: The standard errors by which it must predict held-out residuals, for anything to count as left out.
EVIDENT = 2.5
#: The chance that a search of all pairs of columns finds a product where there is none, and the most that it keeps.
FALSE_PAIR, MOST_FOUND = 0.002, 4
_SHARES = np.linspace(0.005, 0.995, 34)
_NORMAL_SCORES = ndtri(_SHARES)

#: By column, its normal score, or the signs of its commonest levels.
Scores = Mapping[str, list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Probes:
    """Curves and products in the normal scores of some columns, each also by treatment."""

    #: For a number its quantiles, and for a factor its commonest levels.
    numbers: Mapping[str, np.ndarray]
    factors: Mapping[str, np.ndarray]
    #: The columns, those that the model's own fit varies with most coming first, and the treatments among them.
    ranked: Sequence[str]
    treatments: Sequence[str]
    #: Further pairs of columns, which get the products of all their scores.
    found: Sequence[tuple[str, str]] = ()

    @classmethod
    def of(
        cls, columns: Sequence[Column], data: Values, fitted: np.ndarray, treatments: Sequence[str]
    ) -> Probes:
        numbers, factors, relevance = {}, {}, {}
        for column in columns:
            values = data[column.name]
            if not np.ptp(values):
                continue
            if column.levels is None:
                numbers[column.name] = np.interp(
                    _SHARES * (len(values) - 1), np.arange(len(values)), np.sort(values)
                )
            else:
                levels, counts = np.unique(values, return_counts=True)
                factors[column.name] = levels[np.argsort(-counts, kind="stable")[1:MOST_LEVELS]]
            relevance[column.name] = abs((values - values.mean()) @ fitted) / values.std()
        chosen = [name for name in treatments if name in relevance][-MOST_TREATMENTS:]
        others = sorted((name for name in relevance if name not in chosen), key=lambda name: -relevance[name])
        return cls(numbers, factors, others[:MOST_COLUMNS], chosen)

    def scores(self, data: Values) -> Scores:
        return {name: self._scores(name, data[name]) for name in (*self.ranked, *self.treatments)}

    def __call__(self, scores: Scores, shape: tuple[int, ...]) -> np.ndarray:
        """An array with the features on its first axis, and then the `shape` of the data."""
        rows = [np.ones(shape), *(score for name in self.ranked for score in scores[name])]
        for name in [name for name in self.ranked if name in self.numbers][:MOST_CURVED]:
            rows += _curves(scores[name][0])
        rows += [scores[a][0] * scores[b][0] for a, b in combinations(self.ranked[:MOST_PAIRED], 2)]
        last = []
        for name in self.treatments:
            last += _curves(scores[name][0]) if name in self.numbers else scores[name][1:]
        last += [a * b for first, second in self.found for a in scores[first] for b in scores[second]]
        size, by_treatment = len(rows), len(rows) * (1 + len(self.treatments))
        features = np.empty((by_treatment + len(last), *shape))
        for place, row in [*enumerate(rows), *enumerate(last, by_treatment)]:
            features[place] = row
        for count, name in enumerate(self.treatments, 1):
            np.multiply(features[:size], scores[name][0], out=features[count * size : (count + 1) * size])
        return features

    def searched(self, scores: Scores, residuals: np.ndarray) -> Probes:
        """With the pairs whose products the residuals vary with. The bar is so high that no test after it is misled."""
        if len(self.ranked) < 2:
            return self
        owners = np.repeat(np.eye(len(self.ranked)), [len(scores[name]) for name in self.ranked], axis=0)
        x = np.stack([score for name in self.ranked for score in scores[name]])
        x -= x.mean(axis=1, keepdims=True)
        squared = x**2
        spread = (squared * residuals**2) @ squared.T
        squares = ((x * residuals) @ x.T) ** 2 / np.where(spread > 0, spread, np.inf)
        pairs, sizes = np.triu_indices(len(self.ranked), 1), owners.sum(axis=0)
        chances = chdtrc(np.outer(sizes, sizes)[pairs], (owners.T @ squares @ owners)[pairs])
        best = [
            index for index in np.argsort(chances)[:MOST_FOUND] if chances[index] < FALSE_PAIR / len(chances)
        ]
        return replace(
            self, found=[(self.ranked[pairs[0][index]], self.ranked[pairs[1][index]]) for index in best]
        )

    def _scores(self, name: str, values: np.ndarray) -> list[np.ndarray]:
        if name in self.numbers:
            return [np.interp(values, self.numbers[name], _NORMAL_SCORES)]
        return [2.0 * (values == level) - 1 for level in self.factors[name]]


@dataclass(frozen=True, eq=False)
class Leftover:
    features: Probes
    coefficients: np.ndarray

    def __call__(self, data: Values) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, data.values()))
        return np.tensordot(self.coefficients, self.features(self.features.scores(data), shape), 1)


@dataclass(frozen=True, eq=False)
class LevelMeans:
    """The mean residual in each level of a factor. It is zero in a level of one row, which shows only noise."""

    name: str
    levels: np.ndarray
    means: np.ndarray

    @classmethod
    def of(cls, name: str, values: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> LevelMeans:
        levels, index, counts = np.unique(values, return_inverse=True, return_counts=True)
        masses = np.bincount(index, weights)
        means = np.bincount(index, weights * residuals) / np.where(masses > 0, masses, 1.0)
        return cls(name, levels, np.where(counts > 1, means, 0.0))

    def __call__(self, data: Values) -> np.ndarray:
        values = np.asarray(data[self.name])
        index = np.minimum(np.searchsorted(self.levels, values), len(self.levels) - 1)
        return np.where(self.levels[index] == values, self.means[index], 0.0)


def fit_leftover(
    features: Probes, data: Values, residuals: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> Leftover | None:
    """The ridge regression of some residuals, if it predicts those of held-out units better than chance would."""
    # In the order of the folds, each fold's rows are a view.
    order = np.argsort(units % FOLDS, kind="stable")
    residuals, weights, units = residuals[order], weights[order] / weights.mean(), units[order]
    scores = {name: [score[order] for score in own] for name, own in features.scores(data).items()}
    features = features.searched(scores, weights * residuals)
    x, edges = features(scores, residuals.shape), np.searchsorted(units % FOLDS, np.arange(FOLDS + 1))
    members = [slice(start, stop) for start, stop in pairwise(edges)]
    rooted = x if (weights == 1).all() else x * np.sqrt(weights)
    grams = [rooted[:, rows] @ rooted[:, rows].T for rows in members]
    sums = [x[:, rows] @ (weights[rows] * residuals[rows]) for rows in members]
    gram, total = sum(grams) + PENALTY * np.eye(len(x)), np.sum(sums, axis=0)
    predicted = np.empty(len(residuals))
    for rows, own_gram, own_sum in zip(members, grams, sums, strict=True):
        predicted[rows] = np.linalg.solve(gram - own_gram, total - own_sum) @ x[:, rows]
    agreement = np.bincount(units, weights * residuals * predicted)
    # Each pair of units enters the sum twice, which doubles its variance.
    if not agreement.sum() > EVIDENT * np.sqrt(2 * agreement @ agreement):
        return None
    return Leftover(features, np.linalg.solve(gram, total))


def _curves(score: np.ndarray) -> list[np.ndarray]:
    return [(score**2 - 1) / 2**0.5, np.abs(score) - 0.8, np.sin(2 * score)]
