"""What a sample could miss is found in all the rows, and what cannot work by sums is refused by name."""

import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from partitioned import ATE, from_parts, quiet_fit, said, split, study
from sklearn.tree import DecisionTreeRegressor

import eifkit as ek
from eifkit import E, Variable
from eifkit.models import GLM, Known, Learner

FRAME = study()
SMALL = {"sample": 300, "folds": 2}
#: It is in no sample of these tests.
LAST = FRAME.index == 2998


def unreadable():
    return split(FRAME).map_partitions(lambda part: 1 / 0, meta=FRAME.iloc[:0])


@pytest.mark.parametrize(
    ("options", "name"),
    [
        *(({"method": name}, f'method="{name}"') for name in ("tmle", "plug-in", "weighting", "posterior")),
        *(({"variance": name}, f'variance="{name}"') for name in ("sandwich", "bootstrap")),
        ({"stabilise": "regression"}, 'stabilise="regression"'),
        ({"trim": 5}, "trim="),
        ({"by": "D"}, "by="),
        ({"repeats": 2}, "repeats="),
        ({"folds": 1}, "folds=1"),
        ({"folds": FRAME.D}, "folds= for each row"),
        ({"kernel": "gaussian"}, 'bandwidth="silverman"'),
        ({"executor": object.__new__(ProcessPoolExecutor)}, "executor= other than a Dask Client"),
        ({"estimand": ek.catalog.quantile_effect("A", "Y", ["u"], q=0.5)}, "A quantile, or another root .*"),
        ({"estimand": ek.project(ATE, "u")}, "A projection"),
        (
            {"estimand": E(ek.survival(Variable("w"), Variable("D"), given=[Variable("u")], at=1))},
            "A time to an event",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_it_is_refused_before_a_row_is_read(options, name):
    with pytest.raises(ek.EifkitError, match=f"^{name} cannot be used on partitioned data, since"):
        ek.fit(**{"estimand": ATE, **options}, frame=unreadable())


def test_sample_and_dask_frames_go_together():
    with pytest.raises(ek.EifkitError, match="sample= is for a Dask DataFrame"):
        ek.fit(ATE, FRAME, sample=100)
    with pytest.raises(ek.EifkitError, match="one at a time"):
        ek.fit(ATE, [unreadable(), unreadable()])
    with pytest.raises(ek.EifkitError, match=r"lack the columns \['ww'\]"):
        ek.fit(ATE, unreadable(), weights="ww")


def test_dask_is_not_imported_until_it_is_needed():
    script = "import sys, eifkit.estimate.partitions.passes; assert 'dask' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("u", np.inf, {}, "'u' is infinite in 1 rows"),
        ("Y", np.nan, {}, r"In all the partitions, values are missing in Y \(1 rows\)"),
        ("w", -1.0, {"weights": "w"}, "not negative"),
        ("w", np.nan, {"weights": "w"}, "'w' has missing values in 1 rows"),
        ("c", np.nan, {"cluster": "c"}, "'c' has missing values in 1 rows"),
    ],
)
def test_one_bad_value_outside_the_sample_is_refused(column, value, options, message):
    frame = FRAME.assign(**{column: FRAME[column].mask(LAST, value)})
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(ATE, split(frame), **SMALL, **options)


def test_a_value_may_be_missing_only_where_it_is_not_needed():
    A, B, Y, U = Variable("A", levels=(0, 1)), Variable("B", levels=(0, 1)), Variable("Y"), Variable("u")
    both, frame = E(E(Y, given=[A, B, U]).at({A: 1, B: 1})), FRAME.assign(B=(FRAME.w > 1) * 1)
    is_needed = (frame.A == 1) & (frame.B == 1)
    result = quiet_fit(both, split(frame.assign(Y=frame.Y.where(is_needed))), **SMALL)
    assert abs(result.estimate - 1) < 3 * result.std_error
    row = frame.index[is_needed].difference(result.folds.index)[-1]
    with pytest.raises(
        ek.EifkitError, match=f"Row {row:,}, counting from 0, lacks Y, where the estimand needs"
    ):
        ek.fit(both, split(frame.assign(Y=frame.Y.where(is_needed & (frame.index != row)))), **SMALL)


def test_frames_that_cannot_be_read_alike_are_refused():
    with pytest.raises(ek.EifkitError, match="numbers in some partitions and text in others"):
        ek.fit(ATE, from_parts([FRAME, FRAME.assign(v="high")]))
    with pytest.raises(ek.EifkitError, match="The data have 0 rows"):
        ek.fit(ATE, from_parts([FRAME.iloc[:0]] * 2))
    with pytest.raises(
        ek.EifkitError,
        match=r"2 folds need as many whole clusters, and the sample holds 0\. Use at least sample=3000",
    ):
        ek.fit(ATE, split(FRAME), cluster="D", **SMALL)
    shuffling = split(FRAME).map_partitions(lambda part: part.sample(frac=1), meta=FRAME.iloc[:0])
    with pytest.raises(ek.EifkitError, match="Partition 0 came out with other rows"):
        ek.fit(ATE, shuffling)
    assert quiet_fit(ATE, shuffling.persist(), **SMALL).n == len(FRAME)


@pytest.mark.parametrize(
    ("levels", "model"),
    [
        (["usual", "rare"], None),
        ([0, 7], GLM("C(g) + u")),
        (["usual", "rare"], Learner(DecisionTreeRegressor())),
    ],
    ids=["text", "codes", "learner"],
)
def test_a_level_that_the_sample_lacks_is_scored_and_counted(levels, model):
    frame = FRAME.assign(g=np.where(LAST, levels[1], levels[0]))
    result = quiet_fit(ek.catalog.ate("A", "Y", ["u", "g"]), split(frame), model and {"Y": model}, **SMALL)
    assert result.n == len(frame) and 2998 not in result.folds.index
    (text,) = said(result, "saw no row with their level")
    assert (
        f"Up to 1 rows are scored by models that saw no row with their level: g = {levels[1]!r}. They are too few"
        in text
    )


def test_many_unlearned_levels_are_a_warning_and_an_absent_arm_is_refused():
    frame = FRAME.assign(g=FRAME.c.astype("category"))
    assert said(
        quiet_fit(ek.catalog.ate("A", "Y", ["g"]), split(frame), **SMALL),
        "They are not adjusted for it. Raise sample=",
    )
    with pytest.raises(ek.EifkitError, match=r"In the sample: No row has A = 1.* raise sample="):
        ek.fit(ATE, split(FRAME.assign(A=LAST * 1)), **SMALL)


@pytest.mark.parametrize("kind", ["amount", "code"])
def test_a_rare_confounder_that_the_sample_lacks_is_a_warning(kind):
    sample = quiet_fit(ATE, split(FRAME), **SMALL).folds.index
    rare = FRAME.index.isin(FRAME.index[FRAME.A == 1].difference(sample)[:20])
    # The code lies inside the range of the others.
    x = rare * FRAME.w if kind == "amount" else np.where(rare, 3, 2 * (FRAME.index % 4))
    models = {"Y": GLM("A + u + v + C(x)")} if kind == "code" else None
    estimand = ek.catalog.ate("A", "Y", ["u", "v", "x"])
    result = quiet_fit(estimand, split(FRAME.assign(x=x, Y=FRAME.Y + 20 * rare)), models, **SMALL)
    (text,) = said(result, "unlike any that their models learned from")
    assert ("x beyond its range" if kind == "amount" else "x = 3") in text and not said(result, "is ignored")


def test_blocked_designs_are_refused_with_advice_that_works():
    sites = FRAME.assign(site=(FRAME.c % 40).astype("category"), clinic=FRAME.c % 120)
    by_site = ek.catalog.ate("A", "Y", ["u", "site"])
    with pytest.raises(ek.EifkitError, match="levels lie within clusters, as site's do"):
        ek.fit(by_site, split(sites), cluster="site")
    with pytest.raises(ek.EifkitError, match="levels each hold a few whole clusters, as site's do"):
        ek.fit(by_site, split(sites), cluster="clinic")
    pairs = FRAME[:400].assign(A=np.arange(400) % 2, pair=pd.Categorical(np.arange(400) // 2))
    with pytest.raises(ek.EifkitError, match=r'Matched sets, .* use cluster="pair"'):
        ek.fit(ek.catalog.ate("A", "Y", ["pair"]), split(pairs))
    gaps = np.diff(pairs.Y)[::2]
    result = quiet_fit(ek.catalog.ate("A", "Y"), split(pairs), cluster="pair")
    assert result.std_error == pytest.approx(gaps.std(ddof=1) / np.sqrt(200), rel=0.02)


def test_no_advice_is_given_that_cannot_be_followed():
    with pytest.raises(ek.EifkitError, match=r"^thresholds= is for") as refusal:
        ek.fit(ATE, split(FRAME), thresholds=4, **SMALL)
    assert "sample" not in str(refusal.value)
    frame = FRAME.assign(u=FRAME.u.mask(LAST, -3000), A=FRAME.A.mask(LAST, 1))
    result = quiet_fit(ATE, split(frame), **SMALL)
    assert said(result, "outside the range") and not said(result, "tmle")


def test_a_binary_outcome_is_one_only_if_it_is_so_in_every_row():
    result = quiet_fit(ATE, split(FRAME.assign(Y=FRAME.D.mask(LAST, 2.5))), **SMALL)
    assert "normal" in result.nuisances["model"].iloc[0]


def test_extreme_and_zero_weights_outside_the_sample():
    frame = FRAME.assign(w=FRAME.w.mask(LAST, 2000).mask(FRAME.index < 10, 0), Y=FRAME.Y.mask(LAST, 9))
    result = quiet_fit(ATE, split(frame), weights="w", **SMALL)
    assert said(result, "Row 2,998, counting from 0, alone makes") and said(
        result, "10 rows have a weight of zero"
    )
    assert result.n == 2990 and result.diagnostics().influential["row"].iloc[0] == 2998


def test_a_score_that_is_not_finite_names_its_row():
    frame = FRAME.assign(u=FRAME.u.mask(LAST, -9), A=FRAME.A.mask(LAST, 1))
    with pytest.raises(ek.EifkitError, match="not finite in row 2,998"):
        ek.fit(ATE, split(frame), {"A": Known(lambda data: 0.5 * (data["u"] > -9))}, **SMALL)


def test_what_a_result_gives_and_refuses(tmp_path):
    result = quiet_fit(ATE, split(FRAME), cluster="c", **SMALL)
    result.save(tmp_path / "result")
    stored = ek.load(tmp_path / "result")
    assert stored.summary() == result.summary() and stored.n == 3000
    assert f"n = 3,000 in 3 partitions, {FRAME.c.nunique()} clusters" in stored.summary()
    assert "measured on the sample" in stored.diagnostics().notes[0]
    assert result.predictions().index.equals(stored.folds.index)
    for own in result, stored:
        with pytest.raises(ek.EifkitError, match="keeps sums"):
            _ = own.influence
    for analysis in result.sensitivity, result.stability:
        with pytest.raises(ek.EifkitError, match="cannot be used on partitioned data"):
            analysis()


def test_the_influential_rows_are_those_of_a_fit_in_memory():
    result = quiet_fit(ATE, split(FRAME), folds=2, weights="w")
    expected = quiet_fit(ATE, FRAME, folds=result.folds, weights="w")
    pd.testing.assert_frame_equal(result.diagnostics().influential, expected.diagnostics().influential)
