from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from scipy.stats import chi2
from sklearn.linear_model import LinearRegression, LogisticRegression

import eifkit as ek

ATE = ek.catalog.ate("A", "Y", ["x", "site"])
MODELS = {"Y": ek.models.GLM("A * (x + site)")}


def study(size=500, seed=0):
    rng = np.random.default_rng(seed)
    x, site = rng.normal(size=size), rng.choice(list("pqr"), size)
    a = rng.binomial(1, expit(0.6 * x))
    y = a * (x + (site == "r")) + x + rng.normal(size=size)
    return pd.DataFrame(
        {"x": x, "site": site, "A": a, "Y": y, "w": rng.uniform(1, 3, size), "g": np.arange(size) // 5}
    )


def cells(names, seed=0):
    """Rows that make a law with no special structure, on which tables of means are exact."""
    table = pd.DataFrame(product(range(3), *[(0, 1)] * (len(names) - 1)), columns=list(names))
    return table.loc[table.index.repeat(np.random.default_rng(seed).integers(8, 30, len(table)))].reset_index(
        drop=True
    )


def test_a_projection_is_doublemls_on_the_same_folds_and_learners():
    doubleml = pytest.importorskip("doubleml")
    frame = study().assign(z=lambda own: (own.site == "r") * 1.0)
    folds, outcome, chance = np.arange(len(frame)) % 3, LinearRegression(), LogisticRegression()
    peer = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData(frame[["x", "z", "A", "Y"]], "Y", "A"),
        outcome,
        chance,
        draw_sample_splitting=False,
    )
    peer.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)])
    theirs = peer.fit().cate(pd.DataFrame({"Intercept": 1.0, "x": frame.x, "z": frame.z})).summary
    models = {"Y": ek.models.Learner(outcome, by="A"), "A": ek.models.Learner(chance)}
    ours = ek.fit(ek.project(ek.catalog.ate("A", "Y", ["x", "z"]), on="x + z"), frame, models, folds=folds)
    assert ours.estimate.to_numpy() == pytest.approx(theirs["coef"].to_numpy(), abs=1e-6)
    assert ours.std_error.to_numpy() == pytest.approx(theirs["std err"].to_numpy(), abs=1e-6)


def test_weights_clusters_curves_and_the_test_are_those_of_statsmodels():
    frame, formula = study(), "bs(x, df=4) + site"
    result = ek.fit(ek.project(ATE, on=formula), frame, MODELS)
    frame["score"] = result.average.estimate + result.average.influence
    peer = smf.ols(f"score ~ {formula}", frame).fit(cov_type="HC3")
    curve = result.curve({"site": ["p", "r"], "x": [-1.0, 0.5]})
    theirs = peer.get_prediction(curve[["x", "site"]])
    assert curve["estimate"].to_numpy() == pytest.approx(theirs.predicted_mean)
    assert curve["std_error"].to_numpy() == pytest.approx(theirs.se_mean)
    assert (curve["band_upper"] > curve["upper"]).all()
    products = (peer.model.exog - peer.model.exog.mean(axis=0))[:, 1:] * result.average.influence.to_numpy()[
        :, None
    ]
    statistic = products.sum(axis=0) @ np.linalg.solve(products.T @ products, products.sum(axis=0))
    assert list(result.variation()) == pytest.approx([statistic, 6, chi2.sf(statistic, 6)])

    result = ek.fit(ek.project(ATE, on="x + site"), frame, MODELS, weights="w", cluster="g")
    frame["score"] = result.average.estimate + result.average.influence
    peer = smf.wls("score ~ x + site", frame, weights=frame.w).fit(
        cov_type="cluster", cov_kwds={"groups": frame.g, "use_correction": False}
    )
    names = ["Intercept", "x", "site[T.q]", "site[T.r]"]
    assert list(result.estimate.index) == ["Intercept", "x", "site[q]", "site[r]"]
    assert result.estimate.to_numpy() == pytest.approx(peer.params[names].to_numpy())
    assert result.std_error.to_numpy() == pytest.approx(peer.bse[names].to_numpy() * np.sqrt(100 / 99))


def test_the_test_does_not_depend_on_how_the_terms_are_coded():
    tests = [ek.fit(ek.project(ATE, on=on), study(), MODELS).variation() for on in ("site", "site - 1")]
    assert list(tests[0]) == pytest.approx(list(tests[1]))


def test_a_curve_keeps_its_digits_far_from_zero():
    near, far = (ek.fit(ek.project(ATE, "x"), study().eval(f"x = x + {shift}")) for shift in (0, 1e8))
    assert far.curve()["std_error"].to_numpy() == pytest.approx(
        near.curve()["std_error"].to_numpy(), rel=1e-5
    )


def survival_effect():
    A, T, D = ek.Variable("A", levels=(0, 1)), ek.Variable("M"), ek.Variable("Y")
    curve = ek.survival(T, D, given=[A, ek.Variable("V"), ek.Variable("W")], at=0)
    return ek.E(curve.at({A: 1}) - curve.at({A: 0}))


def proximal_effect():
    A, V, W, M, Y = ek.Variable("A", levels=(0, 1)), *map(ek.Variable, "VWMY")
    bridge = ek.bridge(Y, of=[W, A, V], given=[M, A, V])
    return ek.E(bridge.at({A: 1}) - bridge.at({A: 0}))


ESTIMANDS = {
    "average": lambda: ek.catalog.ate("A", "Y", ["V", "W"]),
    "treated": lambda: 1 - 2 * ek.catalog.att("A", "Y", ["V", "W"]),
    "indirect": lambda: ek.catalog.natural_effects("A", "Y", "M", ["V", "W"])["indirect"],
    "survival": survival_effect,
}


@pytest.mark.parametrize("name", ESTIMANDS)
def test_the_scores_give_the_exact_coefficients_and_their_derived_influence(name):
    frame, projected = cells("VWAMY"), ek.project(ESTIMANDS[name](), on="V")
    result = ek.fit(projected, frame, ek.models.Saturated(), folds=1)
    table = frame.value_counts().rename("mass").reset_index()
    first = frame.drop_duplicates().reset_index().merge(table)
    for term, coefficient in projected.items():
        exact = ek.exact(coefficient, first)
        assert result.estimate[term] == pytest.approx(exact.value)
        assert result.influence[term].to_numpy()[first["index"]] == pytest.approx(exact.influence.to_numpy())


def test_on_the_treated_the_projection_is_weighted_by_their_covariates():
    frame = cells("VWAY")
    means = frame.groupby(["V", "W", "A"]).Y.mean().unstack()
    treated = frame[frame.A == 1].join((means[1] - means[0]).rename("effect"), on=["V", "W"])
    result = ek.fit(
        ek.project(ek.catalog.att("A", "Y", ["V", "W"]), "V"), frame, ek.models.Saturated(), folds=1
    )
    assert result.estimate.to_numpy() == pytest.approx(smf.ols("effect ~ V", treated).fit().params.to_numpy())


def test_a_method_without_scores_fits_the_coefficients_themselves():
    frame = study(200)
    result = ek.fit(
        ek.project(ATE, on="x + site"),
        frame,
        method="plug-in",
        models={"Y": ek.models.GLM("A * (x + site)", prior=None)},
    )
    peer = smf.ols("Y ~ A * (x + site)", frame).fit().params
    assert result.estimate.to_numpy() == pytest.approx(
        peer[["A", "A:x", "A:site[T.q]", "A:site[T.r]"]].to_numpy()
    )
    with pytest.raises(ek.EifkitError, match="take knots or levels"):
        ek.fit(ek.project(ATE, on="bs(x, df=4)"), frame, method="plug-in")


def test_several_estimands_repeats_and_imputed_frames(tmp_path):
    both = ek.project({"all": ATE, "treated": ek.catalog.att("A", "Y", ["x", "site"])}, on="x")
    result = ek.fit(both, [study(), study(seed=1)], MODELS, repeats=2, folds=2)
    leaves = [leaf for part in result.parts.values() for leaf in part.parts.values()]
    assert result.estimate.to_numpy() == pytest.approx(np.mean([leaf.estimate for leaf in leaves], axis=0))
    assert result.variance == "rubin" and list(result.variation().index) == ["all", "treated"]
    assert abs(result.estimate["treated", "x"] - 1) < 3 * result.std_error["treated", "x"]
    assert "test of no variation in treated" in result.summary()
    curve, (_, axes) = result.curve().loc["treated"], result.plot().axes
    assert axes.lines[0].get_ydata() == pytest.approx(curve["estimate"].to_numpy())
    result.save(tmp_path / "projection")
    assert ek.load(tmp_path / "projection").summary() == result.summary()


def test_a_rare_level_and_an_extrapolation_are_warned_of():
    frame = study()
    frame.loc[:11, "site"] = "s"
    with pytest.warns(ek.EifkitWarning, match="Fewer than 20 rows have site=s"):
        result = ek.fit(ek.project(ATE, on="x + site"), frame, MODELS)
    with pytest.warns(ek.EifkitWarning, match="extrapolated"):
        result.curve({"x": 9})
    with pytest.raises(ek.EifkitError, match="holds 't'"):
        result.curve({"site": "t"})


def test_with_clusters_a_curve_has_the_jackknife_and_a_level_needs_several():
    frame = study()
    result = ek.fit(ek.project(ATE, "x"), frame, MODELS, weights="w", cluster="g")
    scores = result.average.estimate + result.average.influence
    kept = (frame.g != cluster for cluster in range(100))
    at_one = np.array([np.polyfit(frame.x[k], scores[k], 1, w=frame.w[k] ** 0.5).sum() for k in kept])
    (error,) = result.curve({"x": 1})["std_error"]
    assert error**2 == pytest.approx(((at_one - result.estimate.sum()) ** 2).sum() * 100 / 99)

    frame["g"] = np.where(frame.site == "r", 100, frame.g)
    with pytest.raises(ek.EifkitError, match="One cluster alone"):
        ek.fit(ek.project(ATE, "site"), frame, MODELS, cluster="g")
    frame["g"] += (frame.site == "r") * (frame.index % 3)
    with pytest.warns(ek.EifkitWarning) as heard:
        ek.fit(ek.project(ATE, "site"), frame, MODELS, cluster="g")
    assert any("Fewer than 10 clusters have site=r" in str(warning.message) for warning in heard)


def test_a_level_with_no_treated_row_is_named():
    frame = study().eval("A = A * (site != 'r')")
    with pytest.raises(ek.EifkitError, match="such as the treated, has site=r"):
        ek.fit(ek.project(ek.catalog.att("A", "Y", ["x", "site"]), "site"), frame)


CHAIN = "x -> A -> M -> Y; x -> Y"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ek.project(ek.catalog.risk_ratio("A", "Y", "x"), "x"), "The risk ratio is a ratio"),
        (
            lambda: ek.project(ek.catalog.late("A", "Y", "Z", "x"), "x"),
            "local average treatment effect is a ratio",
        ),
        (lambda: ek.project(ek.catalog.quantile_effect("A", "Y", "x"), "x"), "a quantile or a root"),
        (lambda: ek.project(ek.catalog.natural_effects("A", "Y", "M", "x"), "M"), "a mediator"),
        (lambda: ek.project(ATE, "age"), "'age' is not among the covariates"),
        (lambda: ek.project(ek.identify(CHAIN, "Y", {"A": 1}, efficient=True), "x"), "not given 'x'"),
        (lambda: ek.project(proximal_effect(), "W"), "not given 'W'"),
        (lambda: ek.fit([ek.project(ATE, "x"), ATE], study()), "fitted alone"),
        (lambda: ek.project(ATE, ["x"]), "on takes a formula"),
        (lambda: ek.fit(ek.project(ATE, "x + I(2 * x)"), study(), MODELS), r"I\(2 \* x\) is a combination"),
        (lambda: ek.fit(ek.project(ATE, "x"), study(), by="site"), "Put the group in its formula"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ek.EifkitError, match=message):
        call()
