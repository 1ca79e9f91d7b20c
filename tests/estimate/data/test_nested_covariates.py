"""Holding out whole clusters must not lose the adjustment for a covariate that lies within them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

import eifkit as ek
from eifkit import E, Variable, catalog
from eifkit.models import GLM


def sites(count=40, size=60):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(count), size)
    level = rng.uniform(-1, 1, count)[site]
    a = rng.binomial(1, expit(level))
    y = a + 4 * level + rng.normal(size=len(site))
    return pd.DataFrame({"site": [f"s{i}" for i in site], "code": site, "level": level, "a": a, "y": y})


FRAME = sites()
DUMMIES = pd.get_dummies(FRAME["site"], drop_first=True)
WITHIN = smf.ols("y ~ a + site", FRAME).fit().params["a"]


@pytest.mark.parametrize(
    ("covariates", "cluster", "models"),
    [
        (["site"], "site", None),
        (["site"], "code", None),
        (["site"], "region", None),
        (list(DUMMIES), "site", None),
        (["code"], "code", {"y": GLM("a + C(code)"), "a": GLM("C(code)")}),
    ],
    ids=["itself", "by another name", "finer than the clusters", "as dummies", "as codes in a formula"],
)
@pytest.mark.filterwarnings("ignore:There are 20 clusters")
def test_the_adjustment_for_sites_is_kept(covariates, cluster, models):
    frame = FRAME.join(DUMMIES).assign(region=FRAME["code"] // 2)
    result = ek.fit(catalog.ate("a", "y", covariates), frame, models, cluster=cluster)
    assert result.estimate == pytest.approx(WITHIN, abs=0.06)
    assert "are spread over the folds" in str(result.notes)
    again = ek.fit(catalog.ate("a", "y", covariates), frame, models, folds=result.folds, cluster=cluster)
    assert again.estimate == result.estimate


def test_clusters_stay_whole_for_a_number_that_is_constant_in_them():
    result = ek.fit(catalog.ate("a", "y", ["level"]), FRAME, cluster="site")
    assert (result.folds.groupby(FRAME["site"]).nunique() == 1).all()


def test_only_the_clusters_with_a_level_of_their_own_are_spread():
    frame = FRAME.assign(kind=np.where(FRAME["code"] == 7, "odd", "usual"))
    result = ek.fit(catalog.ate("a", "y", ["level", "kind"]), frame, cluster="site")
    spread = result.folds.groupby(FRAME["code"]).nunique()
    assert spread[spread > 1].to_dict() == {7: 5}


@pytest.mark.filterwarnings("ignore:The weight")
def test_given_folds_that_hide_a_level_are_warned_of():
    with pytest.warns(ek.EifkitWarning, match="the level of site occurs in no other fold"):
        ek.fit(catalog.ate("a", "y", ["site"]), FRAME, folds=FRAME["code"] % 5, cluster="site")


def test_codes_of_the_clusters_that_are_read_as_a_number_are_warned_of():
    with pytest.warns(ek.EifkitWarning, match="code names the clusters, and is read as a number"):
        ek.fit(catalog.ate("a", "y", ["code"]), FRAME, cluster="code")


@pytest.mark.parametrize("levels", [(0, 1), None])
def test_a_gap_that_a_factor_of_zero_switches_off_is_no_error(levels):
    R, Y, seen = Variable("a", levels=levels), Variable("y"), FRAME["a"] == 1
    for factor, rows in (R, seen), (1 - R, ~seen), (R > 0, seen), (R**2, seen):
        frame = FRAME.assign(y=FRAME["y"].where(rows))
        for missing in "error", "complete-cases":
            assert ek.fit(E(factor * Y), frame, missing=missing).estimate == pytest.approx(
                frame["y"].sum() / len(frame)
            )
    with pytest.raises(ek.EifkitError, match="missing values"):
        ek.fit(E((R + 1) * Y), FRAME.assign(y=FRAME["y"].where(seen)))


def test_a_text_treatment_with_an_instrument_is_walds_ratio():
    rng = np.random.default_rng(0)
    z, u = rng.integers(2, size=800), rng.normal(size=800)
    taken = z * (u + rng.normal(size=800) > 0)
    frame = pd.DataFrame({"z": z, "a": np.where(taken, "drug", "none"), "y": 2 * taken + u})
    wald = np.cov(frame["y"], z)[0, 1] / np.cov(taken, z)[0, 1]
    with pytest.raises(ek.EifkitError, match=r"ek.indicator\(ek.Variable\('a'\), level\)"):
        ek.fit(catalog.late("a", "y", "z"), frame)
    for variable in Variable("a"), Variable("a", levels=("drug", "none")):
        late = catalog.late(ek.indicator(variable, "drug"), "y", "z")
        assert ek.fit(late, frame, folds=1).estimate == pytest.approx(wald)


@pytest.mark.filterwarnings("ignore:A more flexible model")
@pytest.mark.parametrize("as_category", [False, True])
def test_a_label_has_one_code_in_every_subgroup(as_category):
    class Recorder:
        def prepare(self, problem):
            seen.extend(column.labels or column.extent for column in problem.predictors)
            return GLM().prepare(problem)

    seen, kind = [], np.array(list("abcd"))[FRAME["code"] % 4]
    frame = FRAME.assign(kind=pd.Categorical(kind) if as_category else kind, late=kind > "b")
    ek.fit(catalog.ate("a", "y", ["kind", "code"]), frame, Recorder(), by="late")
    assert set(seen) == {tuple("abcd"), (0, 1), (0, 39)}
