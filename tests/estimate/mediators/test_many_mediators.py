from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from mediator_studies import SemiLinear
from scipy.special import expit
from statsmodels.stats.multitest import multipletests

import eifkit as ek
from eifkit import E, Variable
from eifkit.models import GLM, Mediators, Saturated
from eifkit.models.design.formulas import without
from eifkit.models.glm.glm_laws import NormalLaw

LEAST = {"method": "least-squares"}


def study(seed=0, size=3, n=1000, dag=frozenset({("m1", "m2"), ("m2", "m3")})):
    rng = np.random.default_rng(seed)
    model = SemiLinear.random(rng, size, dag)
    return model, model.sample(rng, n), ek.catalog.mediator_effects(**model.roles, graph=model.text)


MODEL, FRAME, EFFECTS = study()
SOME = {label: EFFECTS[label] for label in [("m2", "direct"), ("m2", "total")]}


@pytest.mark.filterwarnings("ignore:The weight")
@pytest.mark.parametrize("seed", range(3))
def test_random_semi_linear_models_are_recovered(seed):
    model, frame, effects = study(seed, size=4, n=40_000, dag=None)
    for result in ek.fit(effects, frame, **LEAST), ek.fit(effects, frame, folds=1):
        assert (abs(result.estimate - model.truth()) < 3.5 * result.std_error).all()
        # An estimate of zero for every indirect effect would fail.
        assert (model.truth().abs() / result.std_error).xs("indirect", level=1).max() > 3.5


def test_least_squares_is_the_papers_products_of_coefficients_with_their_sandwich():
    def slope(response, predictors, name):
        fit = smf.ols(f"{response} ~ a + x1 + x2 {predictors}", FRAME).fit()
        row = fit.normalized_cov_params[name] @ fit.model.exog.T
        return fit.params[name], len(FRAME) * row * fit.resid

    result, (shift, of_shift) = ek.fit(SOME, FRAME, **LEAST), slope("m2", "", "a")
    for kind, predictors in ("direct", "+ m1 + m2 + m3"), ("total", "+ m1 + m2"):
        onward, of_onward = slope("y", predictors, "m2")
        assert result.estimate["m2", kind] == pytest.approx(shift * onward)
        assert np.allclose(result.influence["m2", kind], shift * of_onward + onward * of_shift)


def test_least_squares_is_the_plug_in_of_the_joint_model_with_its_sandwich():
    frame = FRAME.assign(x2=pd.cut(FRAME.x2, 3, labels=list("uvw")), w=np.arange(1000) % 3 + 1.0)
    fast = ek.fit(EFFECTS["m2", "direct"], frame, **LEAST, weights="w")
    slow = ek.fit(
        EFFECTS["m2", "direct"], frame, {"y": GLM(prior=None)}, "plug-in", variance="sandwich", weights="w"
    )
    assert fast.estimate == pytest.approx(slow.estimate)
    assert np.allclose(fast.influence, slow.influence)


def test_least_squares_serves_other_linear_estimands_and_missing_covariates():
    frame = FRAME.assign(x1=FRAME.x1.mask(FRAME.x1 > 1))
    result = ek.fit(ek.catalog.ate("a", "y", ["x1", "x2"]), frame, **LEAST, missing="indicators")
    plain = smf.ols("y ~ a + x1 + x2 + gap", frame.assign(gap=frame.x1.isna()).fillna(0)).fit(cov_type="HC0")
    assert (result.estimate, result.std_error) == pytest.approx((plain.params["a"], plain.bse["a"]))


def test_the_closed_form_agrees_with_numerical_integration(monkeypatch):
    closed = ek.fit(SOME, FRAME[:400], folds=1)
    monkeypatch.setattr(NormalLaw, "is_affine", lambda self, columns: False)
    # The total effect's two dimensions fit this budget as a grid, and the direct effect's three are sampled.
    numerical = ek.fit(SOME, FRAME[:400], folds=1, points=256)
    gap, noise = abs(numerical.estimate - closed.estimate), (numerical.influence - closed.influence).sem()
    assert gap["m2", "total"] < 1e-10
    assert 0 < gap["m2", "direct"] < 3 * noise["m2", "direct"]
    assert noise["m2", "direct"] < closed.std_error["m2", "direct"] / 4


def test_the_joint_model_agrees_with_a_regression_for_each_law():
    apart = ek.fit(EFFECTS["m2", "direct"], FRAME, {"mediators": GLM(prior=None)}, folds=1)
    joint = ek.fit(EFFECTS["m2", "direct"], FRAME, folds=1)
    assert np.allclose(joint.influence, apart.influence)
    assert "Mediators(3 jointly normal" in joint.summary()
    assert "Mediators" not in apart.summary()


def test_with_saturated_models_all_five_estimators_are_the_exact_plug_in():
    frame = (FRAME[["x1", "a", "m1", "m2", "y"]] > 0).astype(int)
    effects = ek.catalog.mediator_effects("a", "y", "x1", ["m1", "m2"], "m1 -- m2")
    effects = {kind: effects["m2", kind] for kind in ("direct", "total")}
    table = frame.value_counts(normalize=True).rename("mass").reset_index()
    exact = [float(ek.exact(effect, table).value) for effect in effects.values()]
    models = {"mediators": Mediators(discrete=Saturated()), ...: Saturated()}
    weightings = [{"method": "weighting", "through": t} for t in (None, "other mediators", "own mediator")]
    for options in [{"method": "plug-in"}, *weightings, {"folds": 1}]:
        assert np.allclose(ek.fit(effects, frame, models, **options).estimate, exact)


@pytest.mark.parametrize(
    ("through", "laws"),
    [
        ("other mediators", {"p(m2 | a, C)"}),
        ("own mediator", {"p(all but m2 | a, C) [m1]", "p(all but m2 | a, C) [m3]"}),
    ],
)
def test_each_strategy_needs_only_its_own_models(through, laws):
    plan = ek.plan(EFFECTS["m2", "direct"], FRAME, method="weighting", through=through)
    assert set(plan.nuisance[plan.model.str.startswith("Mediators")]) == laws


def test_mixed_mediators_and_an_outcome_formula():
    rng, n = np.random.default_rng(0), 20_000
    x, a = rng.normal(size=n), rng.choice(["no", "yes"], n)
    b = rng.random(n) < expit(-0.5 + (a == "yes"))
    m = 0.4 * (a == "yes") + b + x + rng.normal(size=n)
    y = x + 0.5 * b + m + 0.5 * m * (a == "yes") + rng.normal(size=n)
    frame = pd.DataFrame({"x": x, "a": a, "b": np.where(b, "high", "low"), "m": m, "y": y})
    effects = ek.catalog.mediator_effects("a", "y", "x", ["m", "b"], "b -> m", contrast=("yes", "no"))
    result = ek.fit(effects, frame, {"y": GLM("x + a * (b + m) + a:x")}, folds=1)
    # The total effect of b compares the arms' slopes in b, 2 and 1.5, from its observed mean of one half.
    shift = expit(0.5) - expit(-0.5)
    truth = {("b", "direct"): 0.5 * shift, ("m", "direct"): 1.5 * (0.4 + shift), ("b", "total"): 1.75 * shift}
    for label, value in truth.items():
        assert abs(result.estimate[label] - value) < 3.5 * result.std_error[label] < 0.2
    assert "E[y | b, a, x]: GLM(normal: x + a + b + a:b + a:x" in "\n".join(
        f"{row.nuisance}: {row.model}" for row in result.nuisances.itertuples()
    )


@pytest.mark.parametrize(
    ("formula", "left"),
    [
        ("a * m + I(m**2) + np.log(x)", "a + np.log(x)"),
        ("m", "1"),
        ("y ~ 0 + `my x` + m:a + {x * 2}", "`y` ~ 0 + `my x` + {x * 2}"),
    ],
)
def test_terms_of_absent_mediators_are_dropped(formula, left):
    assert without(formula, ("a", "x", "my x", "m"), {"m"}) == left


def test_one_mediator_and_no_covariates():
    effects = ek.catalog.mediator_effects("a", "y", mediators="m1")
    natural = ek.catalog.natural_effects("a", "y", "m1")
    result = ek.fit(effects | natural, FRAME, folds=1)
    assert result.estimate["m1", "direct"] == pytest.approx(result.estimate["indirect"], abs=0.005)


def test_the_error_of_sampled_dags_is_reported_and_widens_the_interval():
    model, frame, _ = study(size=4, n=20_000, dag=set(combinations(["m1", "m2", "m3", "m4"], 2)))

    def fit(**options):
        effects = ek.catalog.mediator_effects(**model.roles, graph=model.text.replace("->", "--"), **options)
        return ek.fit({kind: effects["m1", kind] for kind in ("direct", "total")}, frame, **LEAST)

    exact, sampled = fit(), [fit(most_parent_sets=7, seed=seed) for seed in range(16)]
    errors = np.array([result.estimate["total"] - exact.estimate["total"] for result in sampled])
    added = np.mean([result.std_error["total"] ** 2 for result in sampled]) - exact.std_error["total"] ** 2
    assert 0.6 < np.sqrt(np.mean(errors**2) / added) < 1.5
    assert sampled[0].std_error["direct"] == exact.std_error["direct"]
    assert "Monte Carlo error of sampling DAGs" in sampled[0].summary()
    assert "Monte Carlo" not in exact.summary()


def test_the_graph_can_be_learned_again_in_each_resample():
    frame, overall = FRAME[:150], ek.catalog.ate("a", "y", ["x1", "x2"])
    effects = ek.catalog.mediator_effects(**MODEL.roles, graph=ek.discover(frame, **MODEL.roles))
    options = LEAST | {"variance": "bootstrap-t", "resamples": 12}
    fixed, varied = (
        ek.fit(effects | {"ate": overall}, frame, **options, relearn=again) for again in (False, True)
    )
    assert "conditional on the learned graph" in fixed.summary()
    assert "learned again in each resample" in varied.summary()
    assert np.allclose(fixed.draws["m1", "direct"], varied.draws["m1", "direct"])

    # The same resamples as frames of repeated rows.
    rng = np.random.default_rng(0).spawn(2)[1]
    for draw in varied.draws["m2", "total"][:6]:
        again = frame.iloc[rng.integers(150, size=150)]
        graph = effects["m2", "total"]._context.sources[0].graph._search
        graph = graph.run(graph.read(again))[0]
        total = ek.catalog.mediator_effects(**MODEL.roles, graph=graph)["m2", "total"]
        assert draw == pytest.approx(ek.fit(total, again, **LEAST).estimate)
    assert not np.allclose(fixed.draws["m2", "total"][:6], varied.draws["m2", "total"][:6])
    with pytest.raises(ek.EifkitError, match="function of them"):
        ek.fit(effects["m1", "total"] + effects["m2", "total"], frame, **options, relearn=True)
    with pytest.raises(ek.EifkitError, match="data that the graph was learned from"):
        ek.fit(effects, frame.assign(m1=frame.m3 + frame.m1), **options, relearn=True)


@pytest.mark.parametrize("options", [{}, {"cluster": "group"}, {"variance": "bootstrap-t", "resamples": 99}])
def test_p_values_agree_with_intervals_and_with_statsmodels(options):
    effects = {label: EFFECTS[label] for label in list(EFFECTS)[:4]}
    result = ek.fit(effects, FRAME.assign(group=np.arange(1000) % 40), **LEAST, **options)
    edge = result.conf_int(0.8).loc[("m1", "total"), "upper"]
    assert result.p_values(null=edge)["m1", "total"] == pytest.approx(
        0.2, abs=0.02 if "variance" in options else 1e-9
    )
    family = [label for label in effects if label[1] != "total"]
    for ours, theirs in ("holm", "holm"), ("benjamini-hochberg", "fdr_bh"):
        assert np.allclose(
            result.p_values(ours, family), multipletests(result.p_values()[family], method=theirs)[1]
        )


def test_large_scores_are_kept_unless_trimmed():
    kept = ek.fit(SOME, FRAME, folds=1)
    with pytest.warns(ek.EifkitWarning, match="set the scores beyond it to zero"):
        trimmed = ek.fit(SOME, FRAME, folds=1, trim=3)
    scores = kept.influence + kept.estimate
    assert np.allclose(trimmed.estimate, scores.where(scores.abs() <= 3, 0).mean())


def test_a_declared_kind_holds_inside_a_block():
    mediators = ["m1", Variable("m2", kind="continuous"), "m3"]
    effects = ek.catalog.mediator_effects(**MODEL.roles | {"mediators": mediators}, graph="")
    plan = ek.plan(effects["m1", "direct"], FRAME.assign(m2=FRAME.m2.round().clip(-2, 2)))
    assert plan.model.str.contains("3 jointly normal").any()


def test_the_graph_is_drawn_with_its_effects():
    result = ek.fit(EFFECTS, FRAME, **LEAST)
    figure = ek.plot_mediators(MODEL.text, result)
    figure.canvas.draw()
    (box,) = [text.get_text() for text in figure.axes[0].texts if text.get_text().startswith("m2")]
    assert f"{result.estimate['m2', 'total']:.2f}" in box.splitlines()[3]
    assert ek.plot_mediators("p -- q -- r").axes[0].get_title().startswith("3 DAGs")
    with pytest.raises(ek.EifkitError, match="another graph"):
        ek.plot_mediators("m1 -> m3", result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (LEAST | {"models": GLM()}, "its own model"),
        (LEAST | {"folds": 3}, "folds=1"),
        (LEAST | {"variance": "eif"}, "not the influence function"),
        (LEAST | {"clip": 0.1}, "cannot apply"),
        (LEAST | {"frame": FRAME.assign(x2=FRAME.a)}, "cannot tell apart"),
        (LEAST | {"frame": FRAME.assign(a=FRAME.a + 1)}, "No row has a = 0"),
        (LEAST | {"estimand": E(Variable("y") ** 2)}, "needs nested means"),
        ({"relearn": True}, "needs variance="),
        (LEAST | {"relearn": True, "variance": "bootstrap"}, "from ek.discover"),
        ({"trim": 3, "method": "plug-in"}, "trim= drops"),
        ({"trim": -1}, "largest score"),
        ({"models": {"m1": Mediators()}}, 'its key is "mediators"'),
        ({"models": {"mediators": GLM("a")}}, "Use ek.models.Mediators"),
        ({"models": Mediators("a + m1")}, "may use only"),
        ({"models": Mediators(discrete=GLM())}, "none is discrete"),
        ({"models": {"y": GLM("a + m9")}}, "'m9'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(**{"estimand": SOME, "frame": FRAME} | options)
