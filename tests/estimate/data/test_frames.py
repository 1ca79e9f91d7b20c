"""Data as people have them give the result of the clean frame, or a message that names the cause."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from families import CASES, FAMILIES, MLE, SIZE, assert_same, fit_case, study
from sklearn.linear_model import LinearRegression

import eifkit as ek
from eifkit.models import GLM, Learner

FRAME = study()
ORDER = np.random.default_rng(0).permutation(SIZE)
ATE = ek.catalog.ate("a", "y", ["x", "g"])


@cache
def clean(case):
    return fit_case(case, FRAME)


FORMS = {
    "polars": lambda f: pl.DataFrame(f.to_dict("list")),
    "polars types": lambda f: pl.DataFrame(f.to_dict("list")).with_columns(
        pl.col("g").cast(pl.Enum(["west", "unused", "east", "north"])),
        pl.col("a").cast(pl.Boolean),
        pl.col("z").cast(pl.UInt8),
        when=pl.date(2020, 1, 1),
    ),
    "nullable": lambda f: f.convert_dtypes().astype({"a": "boolean"}),
    "objects": lambda f: f.astype(object).assign(x=f.x.map(Decimal)),
    "categories": lambda f: f.astype(dict.fromkeys("agzw", "category")),
    "repeated index": lambda f: f.set_axis(ORDER % 7),
    "billions": lambda f: f.assign(x=4e9 + 1e9 * f.x, m=7e9 + 1e9 * f.m, k=f.k * 1e-9),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_frame_gives_the_clean_result_and_is_not_changed(form, case):
    frame, untouched = FORMS[form](FRAME), FORMS[form](FRAME)
    assert_same(fit_case(case, frame), clean(case))
    assert frame.equals(untouched)


@pytest.mark.parametrize("case", CASES)
def test_constant_and_collinear_columns_change_nothing(case):
    frame = FRAME.assign(one=3e9, word="same", twice=2 * FRAME.x + 1, west=FRAME.g == "west")
    assert_same(fit_case(case, frame, ["x", "g", "one", "word", "twice", "west"]), clean(case))


@pytest.mark.parametrize("case", FAMILIES)
def test_shuffled_rows_keep_their_influence(case):
    result = fit_case(case, FRAME.iloc[ORDER])
    assert_same(result, clean(case))
    pd.testing.assert_frame_equal(result.influence.sort_index(), clean(case).influence, atol=1e-5)


def test_folds_in_a_series_follow_its_index():
    folds = pd.Series(np.arange(SIZE) % 5)
    assert_same(ek.fit(ATE, FRAME.iloc[ORDER], folds=folds), ek.fit(ATE, FRAME, folds=folds.to_numpy()))
    with pytest.raises(ek.EifkitError, match="index of folds"):
        ek.fit(ATE, FRAME, folds=folds.set_axis(folds.index + 1))


@pytest.mark.parametrize(
    ("levels", "dtype"),
    [
        ((True, False), bool),
        ((2, 1), "Int8"),
        ((1.0, 0.0), float),
        ((0.1, 0.7), "float32"),
        (("drug", "placebo"), str),
        (("1", "0"), str),
        (("sí", "no"), pd.CategoricalDtype(["sí", "never", "no"], ordered=True)),
    ],
)
def test_a_treatment_of_any_type_gives_the_clean_result_and_prints_its_contrast(levels, dtype):
    frame = FRAME.assign(a=FRAME.a.map({1: levels[0], 0: levels[1]}).astype(dtype))
    roles = {"treatment": "a", "outcome": "y", "covariates": ["x", "g"], "contrast": levels}
    for case, estimands in {
        "mediation": ek.catalog.natural_effects(**roles, mediators="m"),
        "controls": ek.catalog.negative_control(**roles, control_exposure="z", control_outcome="w"),
        "quantiles": ek.catalog.quantile_effect(**roles, q=[0.5]),
        "mediators": ek.catalog.mediator_effects(**roles, mediators=["m", "k"], graph="m -> k"),
    }.items():
        result = ek.fit(estimands, frame, MLE, folds=1)
        assert_same(result, clean(case))
        assert f"a = {levels[0]!r} versus {levels[1]!r}" in result.summary()


def test_names_may_hold_spaces_accents_and_keywords():
    names = {"x": "âge (années)", "g": "class", "a": "lambda", "m": "a b", "k": "for", "y": "E"}
    x, g, a, m, k, y = names.values()
    frame = FRAME.rename(columns=names)
    formula = GLM("`âge (années)` + `class` + `lambda` + `a b`", prior=None)
    natural = ek.fit(ek.catalog.natural_effects(a, y, m, [x, g]), frame, {y: formula, ...: MLE}, folds=1)
    assert_same(natural, clean("mediation"))
    many = ek.fit(ek.catalog.mediator_effects(a, y, [x, g], [m, k], '"a b" -> "for"'), frame, MLE, folds=1)
    assert_same(many, clean("mediators"))
    assert x in natural.summary()


@pytest.mark.parametrize("case", FAMILIES)
def test_a_level_that_appears_once_and_so_misses_a_fold_is_as_its_own_indicator(case):
    text = FRAME.assign(g=FRAME.g.mask(FRAME.index == 5, "zone"))
    coded = pd.get_dummies(text, columns=["g"], drop_first=True)
    result = fit_case(case, text, models=None, folds=5)
    assert_same(result, fit_case(case, text.replace({"zone": "alpha"}), models=None, folds=5))
    # Separate dummies are shrunk towards the first level, and a category's levels towards their mean.
    dummies = fit_case(case, coded, ["x", "g_north", "g_west", "g_zone"], models=None, folds=5)
    assert_same(result, dummies, tolerance=2e-3)
    assert (abs(result.estimate - clean(case).estimate) < clean(case).std_error).all()


@pytest.mark.parametrize("model", [GLM("a + x + g", prior=None), MLE, Learner(LinearRegression())])
def test_a_category_of_numbers_is_not_a_slope(model):
    frame = FRAME.assign(g=pd.Categorical(FRAME.g.map({"east": 10, "north": 20, "west": 30})))
    expected = smf.ols("y ~ a + x + C(g)", FRAME).fit().params["a"]
    assert ek.fit(ATE, frame, model, method="plug-in").estimate == pytest.approx(expected)


@pytest.mark.parametrize("method", ["one-step", "tmle"])
@pytest.mark.filterwarnings("ignore:The (arm|sample) .*With fewer than")
def test_a_rare_outcome_gives_the_difference_in_risks(method):
    events = [*FRAME.index[FRAME.a == 1][:3], *FRAME.index[FRAME.a == 0][:1]]
    frame = FRAME.assign(y=FRAME.index.isin(events))
    risks = frame.groupby("a").y.mean()
    assert ek.fit(ek.catalog.ate("a", "y"), frame, method=method).estimate == pytest.approx(
        risks[1] - risks[0]
    )
    adjusted = ek.fit(ATE, frame, method=method)
    assert abs(adjusted.estimate - (risks[1] - risks[0])) < adjusted.std_error < 0.01


@pytest.mark.parametrize("case", CASES)
def test_an_outcome_in_the_billions_scales_the_result(case):
    result = fit_case(case, FRAME.assign(y=3e9 * FRAME.y))
    np.testing.assert_allclose(result.to_frame() / 3e9, clean(case).to_frame(), atol=1e-6)


def test_polars_serves_discovery_and_controls_and_keeps_large_identifiers():
    frame, roles = pl.DataFrame(FRAME.to_dict("list")), ("a", "y", "x", ["m", "k"])
    assert ek.discover(frame, *roles) == ek.discover(FRAME, *roles)
    assert ek.controls.combine(frame, ["z", "w"], "both")[0]["both"].nunique() == 4
    frame = frame.with_columns(id=pl.Series([None, *(2**60 + np.arange(1, SIZE) // 5).tolist()]))
    assert "120 clusters" in ek.fit(ATE, frame, cluster="id", missing="complete-cases").summary()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pl.DataFrame(FRAME.to_dict("list")).lazy(), r"\.collect\(\)"),
        (FRAME.assign(a=FRAME.a.map({1: "yes", 0: "no"})), r"No row has a = .*\['no', 'yes'\]"),
        (FRAME.assign(x=FRAME.x.astype(str).mask(FRAME.index == 3, "n/a")), "stray text such as 'n/a'"),
        (FRAME.assign(x=pd.Timestamp("2020-01-01")), "'x' holds values of the kind"),
    ],
)
def test_what_is_ambiguous_is_refused(frame, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(ATE, frame)
