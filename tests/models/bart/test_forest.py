"""The sparse form of a forest, against a walk down each tree, and the linear term beside it."""

import numpy as np

from eifkit.models.bart.forest import Bins, Forest
from eifkit.models.bart.line import LinearTerm

RNG = np.random.default_rng(0)
# The column 3 is one of padding. Nodes under a leaf hold anything, as the sampler's do.
COLUMNS = RNG.integers(4, size=(6, 5, 8))
SPLITS = RNG.choice([0, 1, 3, 255], size=COLUMNS.shape)
LEAVES = RNG.normal(size=(6, 5, 16))
BINS = RNG.choice([0, 1, 2, 3, 255], size=(3, 70)).astype(np.uint8)


def walked():
    bins, totals = np.vstack([BINS, np.zeros(70)]), np.zeros((6, 70))
    for draw, tree, point in np.ndindex(6, 5, 70):
        node = 1
        while node < 8 and SPLITS[draw, tree, node]:
            node = 2 * node + int(bins[COLUMNS[draw, tree, node], point] >= SPLITS[draw, tree, node])
        totals[draw, point] += LEAVES[draw, tree, node]
    return totals


def test_a_forest_its_draws_and_its_mean_are_sums_of_trees(monkeypatch):
    monkeypatch.setattr("eifkit.models.bart.forest.BLOCK", 1)
    forest, expected = Forest.of(COLUMNS, SPLITS, LEAVES), walked()
    np.testing.assert_allclose(forest(BINS), expected, atol=1e-12)
    np.testing.assert_allclose(forest.select(slice(1, 6, 2))(BINS), expected[1::2], atol=1e-12)
    np.testing.assert_allclose(forest.mean()(BINS)[0], expected.mean(axis=0), atol=1e-12)


def test_bins_part_few_values_and_share_out_many():
    points = np.stack([np.arange(2560) % 3, np.arange(2560) ** 3, np.zeros(2560)]).astype(float)
    few, many, constant = Bins.of(points)(points)
    np.testing.assert_array_equal(few, points[0])
    np.testing.assert_array_equal(np.bincount(many), np.full(256, 10))
    assert not constant.any()


def test_the_lines_are_orthogonal_and_give_each_standardised_slope_its_own_prior():
    x, z, weights = *RNG.normal(size=(2, 40)), RNG.uniform(1, 3, 40)
    points = np.stack([1e6 + x, 1e-3 * (x + z), x > 0, x <= 0, np.full(40, 0.1)])
    lines = LinearTerm.basis(points, weights, np.array([10.0, 1, 1, 1, 1]))
    products = lines(points) * weights @ lines(points).T
    np.testing.assert_allclose(products, np.diag(np.diag(products)), atol=1e-6)
    standardised = lines.slopes * np.sqrt(np.diag(np.cov(points, aweights=weights, ddof=0)))
    np.testing.assert_allclose(standardised.T @ standardised, np.diag([100.0, 1, 1, 1, 0]), atol=1e-6)
