from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

import eifkit as ek
from eifkit.estimate.heterogeneity.averages import compared_arms
from eifkit.estimate.heterogeneity.trees import best_tree, decisions, treated_where
from eifkit.models.protocol import Column

MODELS = {"Y": ek.models.GLM("A * x + site")}


@cache
def study():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    a = rng.binomial(1, expit(0.6 * x))
    columns = {"x": x, "site": rng.choice(list("pq"), 2000), "A": a, "Y": a * x + x + rng.normal(size=2000)}
    return pd.DataFrame(columns | {"w": rng.uniform(1, 2, 2000), "g": np.arange(2000) // 4})


@cache
def fitted(**options):
    return ek.fit(ek.catalog.ate("A", "Y", ["x", "site"]), study(), MODELS, **options)


def test_a_linear_learner_predicts_the_projection():
    frame, new = study(), pd.DataFrame({"site": ["q", "p"], "x": [1.0, -2.0]}, index=["one", "two"])
    effects = ek.row_effects(fitted(weights="w"), learner=LinearRegression())
    projected = ek.fit(
        ek.project(ek.catalog.ate("A", "Y", ["x", "site"]), "x + site"), frame, MODELS, weights="w"
    )
    one, slope, shift = projected.estimate
    assert effects.predict(new).to_dict() == pytest.approx(
        {"one": one + slope + shift, "two": one - 2 * slope}
    )
    for wrong, message in (
        ({"site": "z"}, "holds 'z'"),
        ({"x": np.nan}, "missing in 2 rows"),
        ({"x": "a"}, "text"),
    ):
        with pytest.raises(ek.EifkitError, match=message):
            effects.predict(new.assign(**wrong))


def test_the_groups_are_ranked_by_earlier_folds_alone():
    result = fitted()
    effects, x = ek.row_effects(result, "x", LinearRegression()), study().x
    predicted = pd.concat(
        pd.Series(np.polyval(np.polyfit(x[earlier], effects.scores[earlier], 1), x[own]), x[own].index)
        for earlier, own in ((result.folds < fold, result.folds == fold) for fold in range(1, 5))
    )
    groups = predicted.groupby(result.folds).transform(lambda own: pd.qcut(own, 4, labels=False))
    scores, table = effects.scores.groupby(groups), effects.check(4)
    assert table["estimate"].to_numpy()[:4] == pytest.approx(scores.mean().to_numpy())
    assert table["predicted"].to_numpy()[:4] == pytest.approx(predicted.groupby(groups).mean().to_numpy())
    errors = scores.std(ddof=0).to_numpy() / 20
    assert table["std_error"].to_numpy() == pytest.approx([*errors, np.hypot(errors[0], errors[3])])


def test_a_rule_is_valued_on_whole_clusters_that_did_not_choose_it():
    frame, effects = study(), ek.row_effects(fitted(cluster="g"))
    rule = effects.rule(1)
    held, treats = rule.held_out, rule.predict(frame[["x"]])
    assert held.groupby(frame.g).nunique().max() == 1
    assert treats.equals(frame.eval(str(rule).splitlines()[1]).rename("treat"))
    gain = rule.value.loc["over treating no one"]
    assert gain["estimate"] == pytest.approx((effects.scores * treats)[held].mean())
    assert abs(gain["estimate"] - norm.pdf(0)) < 3 * gain["std_error"]
    effects._rows.scores[held] *= -1
    assert effects.rule(1).predict(frame).equals(treats)
    assert str(effects.rule(cost=100)).startswith("Treat no one.")


def test_a_rule_for_a_harm_treats_the_others():
    effects = ek.row_effects(fitted())
    higher, lower = effects.rule(1), effects.rule(1, better="lower")
    assert (higher.predict(study()) != lower.predict(study())).all()
    assert "give A = 1 in place of A = 0. A lower outcome" in str(lower)


def test_only_a_contrast_of_two_arms_says_what_treating_gains():
    catalog = ek.catalog
    natural = catalog.natural_effects("A", "Y", "M", "x")
    assert compared_arms(natural["total"]) == ("A = 1", "A = 0")
    assert compared_arms(catalog.ate("A", "Y", "x", ("placebo", "drug"))) == ("A = 'placebo'", "A = 'drug'")
    assert compared_arms(catalog.controlled_direct_effect("A", "Y", "M", 0, "x")) == ("A = 1", "A = 0")
    assert compared_arms(catalog.survival_curves("A", "T", "D", "x", at=[2])["difference", 2]) == (
        "A = 1",
        "A = 0",
    )
    treated, control = (catalog.counterfactual_mean("A", "Y", "x", level) for level in (1, 0))
    for other in (treated, treated + control, 2 * treated - control, natural["indirect"], natural["direct"]):
        with pytest.raises(ek.EifkitError, match="does not say what treating would gain"):
            compared_arms(other)


@pytest.mark.parametrize("seed", range(3))
def test_the_tree_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    values = {
        "u": rng.integers(0, 4, 60) * 1.0,
        "v": rng.integers(0, 5, 60) / 10,
        "k": rng.integers(0, 3, 60) * 1.0,
    }
    columns = {"u": Column("u"), "v": Column("v"), "k": Column("k", (0.0, 1.0, 2.0), ("a", "b", "c"))}
    gains = rng.normal(size=60)
    splits = [values[name] > cut for name in "uv" for cut in np.unique(values[name])]
    splits += [values["k"] == level for level in range(3)]
    stumps = np.array([np.where(split, *leaves) for split in splits for leaves in product((0, 1), repeat=2)])
    best = {1: (stumps @ gains).max()}
    best[2] = max((stumps @ (gains * top)).max() + (stumps @ (gains * ~top)).max() for top in splits)
    for depth, most in best.items():
        tree = best_tree(columns, values, gains, depth)
        treats, frame = (
            decisions(tree, values, 60),
            pd.DataFrame(values).replace({"k": dict(enumerate("abc"))}),
        )
        assert gains @ treats == pytest.approx(most)
        assert (frame.eval(" or ".join(treated_where(tree))) == treats).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ek.row_effects(fitted(folds=1)), "folds=5"),
        (lambda: ek.row_effects(fitted(method="plug-in", folds=2)), 'method="one-step" or "tmle"'),
        (lambda: ek.row_effects(fitted(), on="Y"), "an outcome"),
        (lambda: ek.row_effects(fitted(), learner=LinearRegression), "estimator"),
        (lambda: ek.row_effects(ek.fit(ek.catalog.att("A", "Y", "x"), study())), "fit the average effect"),
        (lambda: ek.row_effects(fitted()).rule(3), "depth must be 1 or 2"),
        (lambda: ek.row_effects(fitted()).rule(held_out=0.001), "needs 20 rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ek.EifkitError, match=message):
        call()
