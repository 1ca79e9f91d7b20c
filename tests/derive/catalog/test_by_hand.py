"""Entries of the catalog against their papers' formulas, worked out with pandas and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import eifkit as ek


def study(seed, rows=2000, **levels):
    """Discrete columns that each depend on all before them, and outcomes Y0, Y1, Y2 and Y."""
    rng, frame = np.random.default_rng(seed), pd.DataFrame(index=range(rows))
    for name, count in levels.items():
        tilt = frame.to_numpy(float) @ rng.uniform(-0.4, 0.4, (frame.shape[1], count))
        frame[name] = np.argmax(tilt + rng.gumbel(size=(rows, count)), axis=1)
    causes = frame.to_numpy(float)
    for name in ("Y0", "Y1", "Y2", "Y"):
        frame[name] = rng.binomial(2, 0.5 + 0.3 * np.sin(causes @ rng.normal(size=len(levels))))
    return frame


def saturated(estimand, frame, **options):
    return ek.fit(estimand, frame, ek.models.Saturated(), folds=1, **options)


def assert_scores(result, scores, divisors=1.0):
    """The estimate solves mean(scores - estimate x divisors) = 0, and has that equation's standard error."""
    estimate = np.mean(scores) / np.mean(divisors)
    influence = (scores - estimate * divisors) / np.mean(divisors)
    assert result.estimate == pytest.approx(estimate, abs=1e-9)
    assert result.std_error == pytest.approx(np.sqrt(np.mean(influence**2) / len(scores)), rel=1e-6)


def cell_means(frame, values, among, by="X"):
    return frame[by].map(values[among].groupby(frame[by]).mean())


def test_incremental_effect_has_kennedys_score():
    f = study(0, X=3, A=2)
    pi, mu1, mu0 = f.groupby("X").A.transform("mean"), *(cell_means(f, f.Y, a == f.A) for a in (1, 0))
    total = 3 * pi + 1 - pi
    scores = (3 * f.A * (f.Y - mu1) + (1 - f.A) * (f.Y - mu0) + 3 * pi * mu1 + (1 - pi) * mu0) / total
    scores += 3 * (mu1 - mu0) * (f.A - pi) / total**2
    parts = ek.catalog.incremental_effect("A", "Y", "X", odds=3)
    assert_scores(saturated(parts["mean"], f), scores)
    assert_scores(saturated(parts["effect"], f), scores - f.Y)


def test_the_overlap_effect_and_the_partially_linear_coefficient_are_least_squares_within_strata():
    f = study(1, X=3, A=2, D=3)
    for estimand, name in [
        (ek.catalog.overlap_effect("A", "Y", "X"), "A"),
        (ek.catalog.partially_linear("D", "Y", "X"), "D"),
    ]:
        peer, result = smf.ols(f"Y ~ {name} + C(X)", f).fit(cov_type="HC0"), saturated(estimand, f)
        assert result.estimate == pytest.approx(peer.params[name], abs=1e-9)
        assert result.std_error == pytest.approx(peer.bse[name], rel=1e-6)


def test_manskis_bounds_fill_in_the_limits_and_refuse_an_outcome_beyond_them():
    f = study(2, A=3)
    bounds = ek.catalog.manski_bounds("A", "Y", limits=(-1, 2), contrast=(2, 0))
    assert_scores(ek.fit(bounds["lower"], f), f.Y.where(f.A == 2, -1) - f.Y.where(f.A == 0, 2))
    assert_scores(ek.fit(bounds["upper"], f), f.Y.where(f.A == 2, 2) - f.Y.where(f.A == 0, -1))
    with pytest.raises(ek.EifkitError, match=r"Y lies between 0 and 1.* from 0 to 2"):
        ek.fit(ek.catalog.manski_bounds("A", "Y"), f)


def test_interventional_effects_sum_over_the_confounder_and_the_mediator_apart():
    f = study(3, X=2, A=2, L=2, M=2)
    mu = f.groupby(["X", "A", "L", "M"]).Y.mean()
    p_l, p_m = (f.groupby(["X", "A"])[name].value_counts(normalize=True) for name in "LM")

    def mean(a, other):
        cells = np.ndindex(2, 2, 2)
        return sum(mu[x, a, c, m] * p_l[x, a, c] * p_m[x, other, m] * np.mean(x == f.X) for x, c, m in cells)

    result = saturated(ek.catalog.interventional_effects("A", "Y", "M", "L", "X"), f)
    assert result.estimate["direct"] == pytest.approx(mean(1, 0) - mean(0, 0), abs=1e-9)
    assert result.estimate["indirect"] == pytest.approx(mean(1, 1) - mean(1, 0), abs=1e-9)


def test_a_transported_effect_needs_only_covariates_from_the_target():
    f = study(4, X=3, S=2, A=2)
    mu1, mu0 = (cell_means(f, f.Y, (a == f.A) & (f.S == 1)) for a in (1, 0))
    pi, chance = cell_means(f, f.A, f.S == 1), f.groupby("X").S.transform("mean")
    residual = f.A * (f.Y - mu1) / pi - (1 - f.A) * (f.Y - mu0) / (1 - pi)
    scores = f.S * (1 - chance) / chance * residual + (1 - f.S) * (mu1 - mu0)
    blank = f.assign(A=f.A.where(f.S == 1), Y=f.Y.where(f.S == 1))
    assert_scores(saturated(ek.catalog.transported_effect("A", "Y", "S", "X"), blank), scores, 1 - f.S)


def test_cross_sections_without_covariates_give_the_interaction_of_least_squares():
    f = study(5, X=2, A=2, T=2)
    peer = smf.ols("Y ~ A * T", f).fit(cov_type="HC0")
    result = saturated(ek.catalog.did_cross_sections("A", "Y", "T"), f)
    assert (result.estimate, result.std_error) == pytest.approx((peer.params["A:T"], peer.bse["A:T"]))
    within = [smf.ols("Y ~ A * T", rows).fit().params["A:T"] for _, rows in f.groupby("X")]
    expected = np.take(within, f.X[(f.A == 1) & (f["T"] == 1)]).mean()
    assert saturated(ek.catalog.did_cross_sections("A", "Y", "T", "X"), f).estimate == pytest.approx(expected)


@pytest.mark.parametrize("controls", ["never", "not yet"])
def test_staggered_effects_have_callaway_and_santannas_scores(controls):
    f = study(6, X=2, G=3)

    def scores(g, t):
        change, treated = f[f"Y{t}"] - f[f"Y{g - 1}"], g == f.G
        control = (f.G == 0) | ((max(g, t) < f.G) & (controls == "not yet"))
        odds = treated.groupby(f.X).transform("sum") / control.groupby(f.X).transform("sum")
        return (1.0 * treated - control * odds) * (change - cell_means(f, change, control)), 1.0 * treated

    def fitted(by, label):
        outcomes = {t: f"Y{t}" for t in range(3)}
        return saturated(
            ek.catalog.did_staggered("G", outcomes, [1, 2], "X", controls=controls, by=by)[label], f
        )

    for cell in [(1, 1), (1, 2), (2, 0), (2, 2)]:
        assert_scores(fitted("cohort", cell), *scores(*cell))
    assert_scores(fitted("exposure", 0), *np.add(scores(1, 1), scores(2, 2)))
    assert_scores(fitted("overall", "overall"), *np.sum([scores(1, 1), scores(1, 2), scores(2, 2)], axis=0))


@pytest.mark.parametrize(
    ("entry", "arguments", "message"),
    [
        ("incremental_effect", {"odds": [2, 0]}, "positive numbers"),
        ("overlap_effect", {"treatment": ek.Variable("A", levels=(0, 1, 2))}, "just the two levels"),
        ("manski_bounds", {"limits": (1, 0)}, "least, greatest"),
        ("transported_effect", {"population": "S", "study": 0}, "both 0"),
    ],
)
def test_bad_arguments_are_named(entry, arguments, message):
    with pytest.raises(ek.EifkitError, match=message):
        getattr(ek.catalog, entry)(**{"treatment": "A", "outcome": "Y"} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cohorts": [1]}, "after the first"),
        ({"never": 2}, "never=2 is one of the periods"),
        ({"never": None}, "not yet"),
        ({"outcomes": ["a", "b"]}, "map each period"),
    ],
)
def test_a_bad_calendar_is_named(arguments, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.catalog.did_staggered("G", **{"outcomes": {1: "a", 2: "b"}, "cohorts": [2]} | arguments)


def test_cohorts_may_be_the_columns_own_values():
    outcomes = {1: "a", 2: "b", 3: "c"}
    listed = ek.catalog.did_staggered("G", outcomes, np.array([3, 0, 2, 2]))
    assert listed == ek.catalog.did_staggered("G", outcomes, [2, 3])


@pytest.mark.parametrize("missing", ["error", "complete-cases"])
def test_other_levels_get_the_entrys_own_advice(missing):
    f, outcomes = study(7, X=2, G=3), {t: f"Y{t}" for t in range(3)}
    for estimand, rows, advice in [
        (ek.catalog.did_staggered("G", outcomes, [1], "X"), f, "List every period"),
        (ek.catalog.did_staggered("G", outcomes, [1, 2], "X"), f[f.G > 0], "never=None"),
        (ek.catalog.overlap_effect("G", "Y", "X"), f, "keep the rows of two"),
    ]:
        with pytest.raises(ek.EifkitError, match=advice):
            ek.fit(estimand, rows, missing=missing)


def test_without_the_never_treated_the_last_cohort_is_the_control():
    f, outcomes = study(7, X=2, G=3).query("G > 0"), {t: f"Y{t}" for t in range(3)}
    cells = ek.catalog.did_staggered("G", outcomes, [1, 2], never=None, controls="not yet")
    change = (f.Y1 - f.Y0).groupby(f.G).mean()
    result = saturated(cells, f)
    assert result.estimate.to_dict() == pytest.approx({(1, 1): change[1] - change[2]})
    assert "change over Y0, Y1" in str(result.summary())


@pytest.mark.parametrize(
    ("treatment", "fault"), [("by_site", "within a level of site"), ("line", "under 1%")]
)
def test_a_treatment_that_the_covariates_determine_is_warned_of(treatment, fault):
    rng = np.random.default_rng(8)
    f = pd.DataFrame({"site": np.repeat([*"abcdefghijkl"], 10), "x": rng.normal(size=120)})
    f = f.assign(by_site=1 * (f.site < "g"), line=2 * f.x + 1, y=rng.normal(size=120))
    with pytest.warns(UserWarning) as said:
        ek.fit(ek.catalog.partially_linear(treatment, "y", ["site", "x"]), f)
    assert any(fault in str(warning.message) for warning in said)


def test_a_model_that_a_change_does_not_use_is_warned_of():
    models = {"Y1": ek.models.GLM(), ...: ek.models.Saturated()}
    with pytest.warns(UserWarning, match="regressed as a whole"):
        ek.fit(
            ek.catalog.did_panel("A", "Y0", "Y1", "X"), study(9, X=2, A=2), models, form="regression", folds=1
        )


def test_least_squares_says_that_it_cannot_transport():
    with pytest.raises(ek.EifkitError, match="only where S = 1"):
        ek.fit(ek.catalog.transported_effect("A", "Y", "S"), study(10, S=2, A=2), method="least-squares")
