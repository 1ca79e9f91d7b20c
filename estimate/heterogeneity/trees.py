"""The tree of one or two splits that treats the rows with the largest sum of gains, found by trying them all."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from eifkit.models.protocol import Column, Values

#: A continuous column is split at the edges of this many bins of equal counts.
BINS = 32


@dataclass(frozen=True)
class Split:
    """Rows go `left` if the column is at most `value`, or for a column of names, if it is another one."""

    column: Column
    value: float
    left: Tree
    right: Tree

    def goes_right(self, values: Values) -> np.ndarray:
        own = values[self.column.name]
        return own == self.value if _has_names(self.column) else own > self.value


#: A leaf says whether to treat.
Tree = Split | bool


@dataclass(frozen=True, eq=False)
class _Feature:
    """A row's bin, and the value that parts each bin from the next."""

    column: Column
    bins: np.ndarray
    cuts: Sequence[float]


def best_tree(columns: Mapping[str, Column], values: Values, gains: np.ndarray, depth: int) -> Tree:
    features = [own for name, column in columns.items() for own in _features(column, values[name])]
    return _best(features, gains, depth)


def decisions(tree: Tree, values: Values, rows: int) -> np.ndarray:
    if not isinstance(tree, Split):
        return np.full(rows, tree)
    return np.where(
        tree.goes_right(values), decisions(tree.right, values, rows), decisions(tree.left, values, rows)
    )


def treated_where(tree: Tree, conditions: Mapping[Hashable, str] | None = None) -> Iterator[str]:
    """Each leaf that is treated, in words. Of two bounds on one side of a number, the later is the tighter."""
    conditions = conditions or {}
    if tree is True:
        yield " and ".join(conditions.values())
    if isinstance(tree, Split):
        name, has_names = tree.column.name, _has_names(tree.column)
        if has_names:
            value, signs = repr(tree.column.label(tree.value)), ("!=", "==")
        else:
            value, signs = f"{tree.value:.15g}", ("<=", ">")
        for sign, side in zip(signs, (tree.left, tree.right), strict=True):
            text = f"{name} {sign} {value}"
            yield from treated_where(side, {**conditions, text if has_names else (name, sign): text})


def _has_names(column: Column) -> bool:
    return column.labels is not None or column.is_nominal


def _features(column: Column, values: np.ndarray) -> Iterator[_Feature]:
    distinct = np.unique(values)
    if len(distinct) < 2:
        return
    if _has_names(column):
        # Of two levels, either one makes the same split.
        levels = distinct[1:] if len(distinct) == 2 else distinct
        for level in levels:
            yield _Feature(column, (values == level).astype(int), [level])
        return
    lows = distinct[:-1]
    if len(distinct) > BINS:
        lows = np.intersect1d(lows, np.quantile(values, np.arange(1, BINS) / BINS, method="lower"))
    cuts = [_plainest(low, distinct[np.searchsorted(distinct, low) + 1]) for low in lows]
    yield _Feature(column, np.searchsorted(cuts, values), cuts)


def _plainest(low: float, high: float) -> float:
    """A number of few digits from `low` up to below `high`, so that the rule as printed is the rule."""
    candidates = (
        float(f"{value:.{digits}g}") for digits in range(1, 16) for value in (low, (low + high) / 2)
    )
    return next((value for value in candidates if low <= value < high), float(low))


def _best(features: Sequence[_Feature], gains: np.ndarray, depth: int) -> Tree:
    total = gains.sum()
    # A split must gain more than rounding does, so that a tie goes to the simpler tree.
    slack = 1e-12 * np.abs(gains).sum()
    best, chosen = max(total, 0.0), None
    for deepest, feature in product(range(1, depth + 1), features):
        worth = _worth(feature, features if deepest == 2 else [], gains)
        if len(worth) and worth.max() > best + slack:
            best, chosen = worth.max(), (feature, int(worth.argmax()), deepest - 1)
    if chosen is None:
        return bool(total > 0)
    feature, cut, below = chosen
    left, right = (_best(features, gains * side, below) for side in (feature.bins <= cut, feature.bins > cut))
    return Split(feature.column, feature.cuts[cut], left, right)


def _worth(top: _Feature, seconds: Sequence[_Feature], gains: np.ndarray) -> np.ndarray:
    """For each cut of a feature, the gain if each side is then a leaf or is split on the best of some others."""
    size = len(top.cuts) + 1
    sums = np.bincount(top.bins, gains, size).cumsum()
    left, right = np.maximum(sums[:-1], 0), np.maximum(sums[-1] - sums[:-1], 0)
    for second in seconds:
        width = len(second.cuts) + 1
        cells = np.bincount(top.bins * width + second.bins, gains, size * width).reshape(size, width)
        below = cells.cumsum(axis=0).cumsum(axis=1)
        left = np.maximum(left, _one_split(below[:-1]))
        right = np.maximum(right, _one_split(below[-1] - below[:-1]))
    return left + right


def _one_split(sums: np.ndarray) -> np.ndarray:
    """The most that one split gains, from each row of cumulative sums."""
    return (np.maximum(sums, 0) + np.maximum(sums[:, -1:] - sums, 0)).max(axis=1)
