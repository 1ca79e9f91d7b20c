"""Conditioning, the rank, composite controls, coarsening and pooling."""

import numpy as np
import pandas as pd
import pytest
from control_laws import expanded, latent_law, roles, sample
from scipy.stats import chi2_contingency, kstest, t
from studies import confounded

import eifkit as ek
from eifkit import E, Variable
from eifkit.models import NegativeControl, Saturated

ATE = ek.catalog.negative_control(**roles())["ate"]


def plug_in(estimand, frame, model=None):
    return ek.fit(estimand, frame, model or Saturated(), "plug-in")


def unrelated_in_one_stratum(extra=0):
    """W is independent of Z where A = 0 and x = 1, but for some extra rows."""
    cells = latent_law()[0]
    stratum = (cells["A"] == 0) & (cells["x"] == 1)
    cells.loc[stratum, "mass"] = 0.025 + extra / 4000 * (cells["W"] == cells["Z"])
    return expanded(cells, 4000)


def test_the_report_has_the_singular_values_of_the_cell_frequencies():
    frame = expanded(latent_law(3)[0], 8000)
    result = plug_in(ek.catalog.negative_control(**roles(3))["ate"], frame)
    for a, row in enumerate(result.conditioning.itertuples()):
        strata = (frame[(frame["A"] == a) & (frame["x"] == x)] for x in (0, 1))
        tables = [pd.crosstab(rows["W"], rows["Z"], normalize="columns").to_numpy() for rows in strata]
        sizes = np.linalg.svd([table[1:, 1:] - table[1:, :1] for table in tables], compute_uv=False)
        assert row.matrix == f"the 2 x 2 matrix of W by Z at A = {a}"
        assert (row.smallest, row.condition) == pytest.approx((sizes.min(), max(sizes[:, 0] / sizes[:, 1])))
        assert row.weak_share == 0
        assert f"{row.matrix}: smallest singular value {row.smallest:.3g}" in result.summary()


def test_weak_controls_warn_with_the_strength_of_a_test_of_association():
    frame = unrelated_in_one_stratum(extra=10)
    with pytest.warns(ek.EifkitWarning, match="nearly singular.*stratum A = 0, x = 1"):
        result = plug_in(ATE, frame)
    rows = frame[(frame["A"] == 0) & (frame["x"] == 1)]
    statistic = chi2_contingency(pd.crosstab(rows["W"], rows["Z"]), correction=False).statistic
    assert result.conditioning["strength"].min() == pytest.approx(statistic**0.5, rel=0.02)
    assert "nearly singular" in result.summary()


def test_a_singular_stratum_is_refused_by_name():
    frame = unrelated_in_one_stratum()
    with pytest.raises(ek.EifkitError, match="singular in the stratum A = 0, x = 1"):
        ek.fit(ATE, frame, Saturated(), folds=1)
    effects = dict.fromkeys(("treatment_effect", "exposure_effect", "interaction"), "x")
    model = NegativeControl(**roles(), **effects, exposure="A * x", ratio="A * x", prior=None)
    with pytest.raises(ek.EifkitError, match="singular, as in the stratum A = 0, x = 1"):
        ek.fit(ATE, frame, model, folds=1)


def test_an_estimand_of_ones_own_is_checked_only_where_it_divides():
    frame, x, W = unrelated_in_one_stratum(), Variable("x"), Variable("W")
    A, Z = (Variable(name, levels=(0, 1)) for name in "AZ")
    mean = E(W, given=[A, Z, x])
    reciprocal = 1 / (mean.at({Z: 1}) - mean.at({Z: 0}))
    with pytest.raises(ek.EifkitError, match="stratum A = 0, x = 1"):
        plug_in(E(reciprocal.at({A: 1 - A})), frame)
    assert len(plug_in(E(ek.indicator(x, 0) * reciprocal), frame).conditioning) == 1
    assert len(plug_in(E(E(reciprocal, given=[A]).at({A: 1})), frame).conditioning) == 1
    assert plug_in(E(mean.at({Z: 1})), frame).conditioning.empty


def test_the_pseudo_inverse_is_fitted_and_checked_at_its_rank():
    cells, truth = latent_law(2, 3, 3)
    frame = sample(cells, 8000)
    result = ek.fit(ek.catalog.negative_control(**roles(3), rank=2)["ate"], frame, Saturated(), folds=1)
    assert abs(result.estimate - truth) < 3 * result.std_error < 0.06
    assert len(result.conditioning) == 2
    with pytest.warns(ek.EifkitWarning, match="nearly singular"):
        plug_in(ek.catalog.negative_control(**roles(3))["ate"], frame)


def rank_of(frame, levels=3, **options):
    named = roles(levels)
    return ek.controls.rank(frame, **{key: named[key] for key in named if key != "outcome"} | options)


def test_the_rank_is_found_and_its_test_has_its_level():
    cells = latent_law(2, 3, 3)[0]
    ranks = [rank_of(sample(cells, 4000, seed)) for seed in range(60)]
    assert kstest([rank.tests.loc[2, "p_value"] for rank in ranks], "uniform").pvalue > 0.01
    assert np.mean([rank.estimate == 2 for rank in ranks]) > 0.86
    assert ranks[0].tests["degrees_of_freedom"].tolist() == [16, 4]
    assert rank_of(sample(latent_law(3)[0], 4000)).estimate == 3


def test_a_rank_needs_filled_strata():
    frame = sample(latent_law(3)[0], 150)
    with pytest.warns(ek.EifkitWarning, match="may overstate"):
        rank_of(frame)
    with pytest.raises(ek.EifkitError, match="lacks a level"):
        rank_of(frame.assign(x=np.arange(150.0)))
    with pytest.raises(ek.EifkitError, match="alpha"):
        rank_of(frame, alpha=5)


def test_columns_combine_into_one_control():
    cells, truth = latent_law(2, 4, 2)
    split = cells.assign(high=cells["Z"] // 2, odd=cells["Z"].map(lambda z: "yes" if z % 2 else "no"))
    frame, Z = ek.controls.combine(split, ["high", "odd"], "both")
    assert "both" not in split
    assert Z.levels == ("high=0, odd=no", "high=0, odd=yes", "high=1, odd=no", "high=1, odd=yes")
    ate = ek.catalog.negative_control(**roles() | {"control_exposure": Z})["ate"]
    assert ek.exact(ate, frame).value == pytest.approx(truth, abs=1e-10)
    with pytest.raises(ek.EifkitError, match="already has"):
        ek.controls.combine(split, ["high", "odd"], "Z")
    with pytest.raises(ek.EifkitError, match="missing"):
        ek.controls.combine(split.assign(high=split["high"].where(split.index > 0)), ["high"], "new")


def coarsened(frame, *levels, **options):
    named = roles(*levels)
    frame, pairs = ek.controls.coarsen(
        frame, named["control_exposure"], named["control_outcome"], 2, **options
    )
    return frame, {
        label: ek.catalog.negative_control("A", "Y", "x", control_exposure=Z, control_outcome=W)["ate"]
        for label, (Z, W) in pairs.items()
    }


def test_every_coarsening_has_the_same_effect():
    cells, truth = latent_law(2, 4, 2)
    assert list(coarsened(cells, 4, 2)[1]) == [
        f"Z[{groups}], W[0 | 1]" for groups in ("0 | 1 + 2 + 3", "0 + 1 | 2 + 3", "0 + 1 + 2 | 3")
    ]
    frame, estimands = coarsened(cells, 4, 2, ordered=False)
    assert [ek.exact(ate, frame).value for ate in estimands.values()] == pytest.approx([truth] * 7, abs=1e-9)


def test_pooling_is_generalised_least_squares():
    rng, n = np.random.default_rng(0), 40_000
    frame = pd.DataFrame(rng.normal(size=(n, 2)) * [1, 2], columns=["a", "b"])
    means = {name: E(Variable(name)) for name in "ab"}
    pooled = ek.controls.pool(ek.fit(means, frame))
    assert pooled.weights.to_numpy() == pytest.approx([0.8, 0.2], abs=0.01)
    assert pooled.std_error == pytest.approx((0.8 / n) ** 0.5, rel=0.02)
    assert pooled.estimate == pytest.approx(frame.mean() @ pooled.weights)
    separate = {name: ek.fit(mean, frame) for name, mean in means.items()}
    assert ek.controls.pool(separate).conf_int() == pytest.approx(pooled.conf_int())
    twice = ek.controls.pool({1: separate["a"], 2: separate["a"]})
    assert twice.conf_int() == pytest.approx(separate["a"].conf_int())
    with pytest.warns(ek.EifkitWarning, match="disagree"):
        ek.controls.pool(ek.fit(means, frame + np.array([0, 0.1])))
    with pytest.raises(ek.EifkitError, match="same rows"):
        ek.controls.pool(separate | {"b": ek.fit(means["a"], frame[::-1].reset_index(drop=True))})


@pytest.mark.parametrize(
    "options", [{"cluster": "site"}, {"repeats": 3, "folds": 2}, {"variance": "bootstrap", "resamples": 5}]
)
def test_pooling_one_estimate_gives_it_back_with_its_own_error(options):
    result = ek.fit(
        ek.catalog.ate("A", "Y", "u"), confounded(200).assign(site=np.arange(200) // 5), **options
    )
    expected = t.interval(0.95, 39 if "cluster" in options else np.inf, result.estimate, result.std_error)
    for pooled in ek.controls.pool(result), ek.controls.pool({"only": result}):
        assert pooled.conf_int() == pytest.approx(expected)


def test_gmm_over_coarsenings_is_as_precise_as_the_best():
    cells, truth = latent_law(2, 3, 2)
    frame, estimands = coarsened(sample(cells, 8000), 3, 2)
    result = ek.fit(estimands, frame, Saturated(), folds=1)
    pooled = ek.controls.pool(result)
    assert abs(pooled.estimate - truth) < 3 * pooled.std_error
    assert pooled.std_error == pytest.approx(result.std_error.min(), rel=0.01)
