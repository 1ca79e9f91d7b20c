"""These run under ArviZ 0.x and 1.x alike."""

import numpy as np

from eifkit.models.bayes.arviz_data import as_arviz

DRAWS = np.random.default_rng(0).normal(size=(2, 50, 3))


def test_chains_and_statistics_keep_their_axes():
    data = as_arviz({"b": DRAWS}, {"diverging": DRAWS[..., 0] > 1})
    assert data.posterior["b"].dims[:2] == ("chain", "draw")
    np.testing.assert_array_equal(data.posterior["b"], DRAWS)
    np.testing.assert_array_equal(data.sample_stats["diverging"], DRAWS[..., 0] > 1)


def test_no_name_loses_its_draws():
    names = ["draw", "draw_", "chain", "b_dim_0", "p / q", "p ÷ q"]
    arrays = {"b": DRAWS} | {name: DRAWS[..., 0] + index for index, name in enumerate(names)}
    kept = as_arviz(arrays).posterior.data_vars
    for values, expected in zip(kept.values(), arrays.values(), strict=True):
        np.testing.assert_array_equal(values, expected)
    np.testing.assert_array_equal(kept["draw_"], arrays["draw_"])
