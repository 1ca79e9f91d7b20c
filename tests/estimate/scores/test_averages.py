"""Averages over pairs of rows, by sorting and by a table, against every pair."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import eifkit as ek
from eifkit import E, Variable
from eifkit.estimate.scores import averages
from eifkit.estimate.scores.pairs.lines import Interpolant

X, Y = Variable("X"), Variable("Y")
other = Y.copy()
KERNELS = {
    "a distance": (abs(Y - other), lambda y, z, x: np.abs(y - z)),
    "a strict comparison": (other + 1 < Y, lambda y, z, x: z + 1 < y),
    "ties and a weight": (
        ((other <= Y) + ek.indicator(Y, other)) * X.copy(),
        lambda y, z, x: x * (1.0 * (y >= z) + (y == z)),
    ),
    "a square": (ek.maximum(Y - other, 0) ** 2, lambda y, z, x: np.maximum(y - z, 0) ** 2),
}


@pytest.mark.parametrize("name", KERNELS)
def test_sorting_gives_the_weighted_sum_over_pairs_without_visiting_them(name, monkeypatch):
    monkeypatch.setattr(averages, "MOST_PAIRS", 0)
    rng = np.random.default_rng(0)
    y, x, w = rng.integers(0, 80, 500) / 4, rng.normal(size=500), rng.uniform(1, 2, 500)
    kernel, by_hand = KERNELS[name]
    result = ek.fit(E(kernel), pd.DataFrame({"Y": y, "X": x, "w": w}), folds=1, weights="w")
    pairs, shares = by_hand(y[:, None], y, x), w / w.sum()
    value = shares @ pairs @ shares
    assert result.estimate == pytest.approx(value, abs=1e-10)
    np.testing.assert_allclose(result.influence, pairs @ shares + shares @ pairs - 2 * value, atol=1e-9)


def test_a_table_follows_a_curve_and_its_jump_from_few_values():
    asked = []

    def curve(points):
        asked.extend(points)
        return (0.7 * norm.cdf(points) + 0.3 * (points >= 0.25))[:, None]

    known, rng = Interpolant(1024), np.random.default_rng(0)
    batches = [np.unique([*rng.normal(0, spread, 20_000), 0.25]) for spread in (1, 3)]
    found = [known(points, curve) for points in batches]
    assert len(set(asked)) < 400
    for points, values in zip(batches, found, strict=True):
        np.testing.assert_allclose(values, curve(points), atol=2e-4)


def test_pairs_of_an_outcome_missing_at_random_are_weighted_by_its_chance_of_being_seen():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, 200)
    y, seen = rng.integers(0, 3, 200) + x, rng.random(200) < 0.4 + 0.4 * x
    frame = pd.DataFrame({"X": x, "Y": np.where(seen, y, np.nan)})
    estimand = E(E(E(abs(Y - other), over=[other], given=[X]), given=[X]))
    result = ek.fit(estimand, frame, ek.models.Saturated(), folds=1, missing="at-random")
    strata = [y[seen & (x == level)] for level in (0, 1)]
    within = [np.abs(own[:, None] - own).mean() for own in strata]
    assert result.estimate == pytest.approx(np.bincount(x) @ within / 200)


@pytest.mark.parametrize("repeats", [5, 50])
def test_decimal_ties_are_ties_however_the_pairs_are_summed(repeats):
    frame = pd.DataFrame({"Y": np.tile(np.arange(1, 9) / 10, repeats)})
    result = ek.fit([E(Y - other > 0.1), E(abs(Y - other) <= 0.1)], frame, folds=1)
    np.testing.assert_allclose(result.estimate, [21 / 64, 22 / 64])
