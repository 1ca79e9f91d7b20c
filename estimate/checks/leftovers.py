"""A quick, flexible regression of a model's residuals, which finds what its form has left out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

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
                numbers[column.name] = np.quantile(values, _SHARES)
            else:
                levels, counts = np.unique(values, return_counts=True)
                factors[column.name] = levels[np.argsort(-counts, kind="stable")[1:MOST_LEVELS]]
            relevance[column.name] = abs((values - values.mean()) @ fitted) / values.std()
        chosen = [name for name in treatments if name in relevance][-MOST_TREATMENTS:]
        others = sorted((name for name in relevance if name not in chosen), key=lambda name: -relevance[name])
        return cls(numbers, factors, others[:MOST_COLUMNS], chosen)

    def __call__(self, data: Values) -> np.ndarray:
        """An array with the features on its first axis, and then the shape of the data."""
        shape = np.broadcast_shapes(*(np.shape(values) for values in data.values()))
        scores = {name: self._scores(name, data[name]) for name in (*self.ranked, *self.treatments)}
        rows = [np.ones(shape), *(score for name in self.ranked for score in scores[name])]
        for name in [name for name in self.ranked if name in self.numbers][:MOST_CURVED]:
            rows += _curves(scores[name][0])
        rows += [scores[a][0] * scores[b][0] for a, b in combinations(self.ranked[:MOST_PAIRED], 2)]
        base = np.stack(np.broadcast_arrays(*rows))
        blocks = [base, *(base * scores[name][0] for name in self.treatments)]
        for name in self.treatments:
            own = _curves(scores[name][0]) if name in self.numbers else scores[name][1:]
            blocks += [np.broadcast_to(row, shape)[None] for row in own]
        for first, second in self.found:
            products = (a * b for a in scores[first] for b in scores[second])
            blocks += [np.broadcast_to(row, shape)[None] for row in products]
        return np.concatenate(blocks)

    def searched(self, data: Values, residuals: np.ndarray) -> Probes:
        """With the pairs whose products the residuals vary with. The bar is so high that no test after it is misled."""
        scores = [
            (place, score)
            for place, name in enumerate(self.ranked)
            for score in self._scores(name, data[name])
        ]
        if len(self.ranked) < 2:
            return self
        owners = np.eye(len(self.ranked))[[place for place, _ in scores]]
        x = np.stack([score - score.mean() for _, score in scores])
        spread = (x**2 * residuals**2) @ (x**2).T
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
            return [np.interp(values, self.numbers[name], ndtri(_SHARES))]
        return [2.0 * (values == level) - 1 for level in self.factors[name]]


@dataclass(frozen=True, eq=False)
class Leftover:
    features: Probes
    coefficients: np.ndarray

    def __call__(self, data: Values) -> np.ndarray:
        return np.tensordot(self.coefficients, self.features(data), 1)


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
    features = features.searched(data, weights * residuals)
    x, weights = features(data), weights / weights.mean()
    rooted, folds = x * np.sqrt(weights), units % FOLDS
    members = [np.flatnonzero(folds == fold) for fold in range(FOLDS)]
    grams = [(block := rooted.take(rows, axis=1)) @ block.T for rows in members]
    sums = [x.take(rows, axis=1) @ (weights * residuals)[rows] for rows in members]
    gram, total = sum(grams) + PENALTY * np.eye(len(x)), np.sum(sums, axis=0)
    predicted = np.empty(len(residuals))
    for rows, own_gram, own_sum in zip(members, grams, sums, strict=True):
        predicted[rows] = np.linalg.solve(gram - own_gram, total - own_sum) @ x.take(rows, axis=1)
    agreement = np.bincount(units, weights * residuals * predicted)
    # Each pair of units enters the sum twice, which doubles its variance.
    if not agreement.sum() > EVIDENT * np.sqrt(2 * agreement @ agreement):
        return None
    return Leftover(features, np.linalg.solve(gram, total))


def _curves(score: np.ndarray) -> list[np.ndarray]:
    return [(score**2 - 1) / 2**0.5, np.abs(score) - 0.8, np.sin(2 * score)]
