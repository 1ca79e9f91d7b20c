"""Integrals against fitted laws, held to closed forms at the fitted parameters and to known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import CASES, M1, M2, A, M, X, Y, rows, table
from scipy.stats import norm
from studies import mediated, mediated_truth

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.estimate.scores import evaluation
from eifkit.models import GLM, Known, Saturated

MLE = GLM(prior=None)
CURVED = {"Y": GLM("A + M + I(M**2) + X", prior=None), ...: MLE}


@pytest.mark.parametrize("method", ["one-step", "plug-in"])
@pytest.mark.parametrize(("name", "arms"), [("mediation", (1, 0)), ("front_door", (0.5, 1))])
def test_continuous_mediator_is_estimated_within_monte_carlo_error(name, arms, method):
    estimates = pd.Series(
        [ek.fit(CASES[name], mediated(2000, seed, 0.5), CURVED, method).estimate for seed in range(40)]
    )
    # Putting the mediator's mean in place of the integral would be off by 0.5.
    assert estimates.sem() < 0.02
    assert abs(estimates.mean() - mediated_truth(*arms, 0.5)) < 3 * estimates.sem()


def mediator_law(frame):
    model = smf.ols("M ~ A + X", frame).fit()
    return model.predict(frame.assign(A=0)), np.sqrt(model.ssr / len(frame))


@pytest.mark.parametrize(
    ("integrand", "closed_form", "tolerance"),
    [
        (3 * M + X, lambda m, s, x: 3 * m + x, 1e-9),
        (ek.exp(M), lambda m, s, x: np.exp(m + s**2 / 2), 1e-8),
        (M <= X, lambda m, s, x: norm.cdf(x, m, s), 1e-9),
        ((M > 0) * (M < 1), lambda m, s, x: norm.cdf(1, m, s) - norm.cdf(0, m, s), 1e-9),
        (M * (M > 0), lambda m, s, x: m * norm.cdf(m / s) + s * norm.pdf(m / s), 5e-4),
    ],
    ids=["mean", "gauss", "cdf", "interval", "sampled"],
)
def test_each_rule_matches_its_closed_form(integrand, closed_form, tolerance):
    frame = mediated()
    result = ek.fit(E(E(integrand, given=[A, X]).at({A: 0})), frame, MLE, "plug-in")
    assert result.estimate == pytest.approx(
        np.mean(closed_form(*mediator_law(frame), frame.X)), abs=tolerance
    )


@pytest.mark.parametrize("size", [2, 5])
def test_a_block_of_mediators_is_integrated_jointly(size):
    rng = np.random.default_rng(0)
    frame, names = mediated(1500), [f"m{i}" for i in range(size)]
    for name in names:
        frame[name] = 0.4 * frame.M + rng.normal(size=len(frame))
    frame["Y"] = frame[names].sum(axis=1) ** 2 + rng.normal(size=len(frame))
    frame["total"] = frame[names].sum(axis=1)
    square = f"I(({' + '.join(names)})**2)"
    outcome, total = smf.ols(f"Y ~ {square}", frame).fit().params, smf.ols("total ~ A + X", frame).fit()
    expected = outcome @ [1, np.mean(total.predict(frame.assign(A=0)) ** 2) + total.ssr / len(frame)]
    mu = E(Y, given=[A, Variable("M", columns=names), X])
    estimand = E(E(mu.at({A: 1}), given=[A, X]).at({A: 0}))
    result = ek.fit(estimand, frame, {"Y": GLM(square, prior=None), ...: MLE}, "plug-in")
    assert result.estimate == pytest.approx(expected, rel=1e-8 if size == 2 else 2e-3)


def test_a_squared_density_is_centred_under_its_own_model():
    y = np.random.default_rng(0).laplace(size=2000)
    result = ek.fit(E(P(Y)), pd.DataFrame({"Y": y}), folds=1)
    fitted = norm.pdf(y, y.mean(), y.std())
    assert result.estimate == pytest.approx(2 * fitted.mean() - 1 / (2 * np.sqrt(np.pi) * y.std()), rel=1e-3)
    assert result.std_error == pytest.approx(2 * fitted.std() / np.sqrt(2000), rel=1e-3)


@pytest.mark.parametrize("form", ["density", "regression"])
@pytest.mark.parametrize("covariates", [[], [Variable("C")]], ids=["none", "C"])
def test_means_that_must_agree_share_a_law_so_that_one_wrong_law_does_no_harm(covariates, form):
    mu = E(Y, given=[*covariates, A, M1, M2]).at({A: 1})
    zeta = E(E(E(mu, over=[M2], given=[A, *covariates]).at({A: 0}), given=[A, *covariates]).at({A: 1}))
    models = {P(M2, given=[A, *covariates]): Known({0: 0.2, 1: 0.2, 2: 0.6}), ...: Saturated()}
    result = ek.fit(zeta, rows("mediator_zeta"), models, folds=1, form=form)
    assert result.estimate == pytest.approx(ek.exact(zeta, table("mediator_zeta")).value, abs=1e-10)
    models = {M1: Known(0.3), ...: Saturated()}
    result = ek.fit(zeta, rows("mediator_zeta"), models, folds=1, form=form)
    assert result.estimate == pytest.approx(ek.exact(zeta, table("mediator_zeta")).value, abs=1e-10)


def test_an_average_at_each_rows_own_value():
    frame = mediated(300)
    estimand = E(E(ek.exp(-((M - X) ** 2)), over=[X]))
    kernel = np.exp(-(np.subtract.outer(frame.M.to_numpy(), frame.X.to_numpy()) ** 2))
    result = ek.fit(estimand, frame, folds=1)
    assert result.estimate == pytest.approx(kernel.mean())
    np.testing.assert_allclose(
        result.influence, kernel.mean(0) + kernel.mean(1) - 2 * kernel.mean(), atol=1e-12
    )


def test_chunks_do_not_change_the_result(monkeypatch):
    frame = mediated(701, curvature=0.5)
    whole = ek.fit(CASES["front_door"], frame, CURVED, folds=1)
    monkeypatch.setattr(evaluation, "CHUNK", 4000)
    np.testing.assert_allclose(ek.fit(CASES["front_door"], frame, CURVED, folds=1).influence, whole.influence)


def test_density_and_regression_forms_agree_where_both_are_right():
    forms = {
        form: lambda frame, form=form: ek.fit(CASES["mediation"], frame, MLE, form=form)
        for form in ("density", "regression")
    }
    study = ek.simulate(lambda rng: mediated(1500, rng), forms, mediated_truth(1, 0), runs=40)
    summary, estimates = (
        study.summary(),
        study.runs.pivot(index="run", columns="estimator", values="estimate"),
    )
    assert (summary.bias.abs() < 3 * summary.bias_mcse).all()
    difference = estimates.density - estimates.regression
    assert abs(difference.mean()) < 3 * difference.sem() < 0.01


def test_forms_mix_by_nuisance():
    frame, estimand = mediated(), CASES["mediation"]
    nested = E(E(Y, given=[A, M, X]).at({A: 1}), given=[A, X])

    def fitted(models, form="density"):
        plan = ek.plan(estimand, frame, models, form=form)
        return set(plan.nuisance[~plan.model.str.startswith("integrated")]) - {"E[Y | M, A, X]", "p(A | X)"}

    assert fitted(None) == {"p(M | A, X)"}
    assert fitted(None, "regression") == {"p(A | M, X)", "E[μ(M, 1, X) | A, X]"}
    assert fitted({P(A, given=[M, X]): MLE}) == {"p(A | M, X)", "p(M | A, X)"}
    assert fitted({nested: MLE}) == {"p(M | A, X)", "E[μ(M, 1, X) | A, X]"}
    with pytest.raises(ek.EifkitError, match="several conditioning sets"):
        fitted({"A": GLM("X")}, "regression")


def test_nested_regressions_are_fitted_inside_each_training_fold():
    frame = mediated(600, curvature=0.5)
    result = ek.fit(CASES["mediation"], frame, CURVED, "plug-in", folds=3, form="regression")
    predictions = []
    for fold in range(3):
        train, test = frame[result.folds != fold], frame[result.folds == fold]
        inner = smf.ols("Y ~ A + M + I(M**2) + X", train).fit().predict(train.assign(A=1))
        predictions.append(
            smf.ols("inner ~ A + X", train.assign(inner=inner)).fit().predict(test.assign(A=0))
        )
    assert result.estimate == pytest.approx(pd.concat(predictions).mean())


def test_a_step_in_a_formula_is_not_left_to_gauss_quadrature():
    frame = mediated().assign(X=lambda f: 1.0 * (f.X > 0), Y=lambda f: f.Y + 3 * (f.M > 0.5))
    outcome = smf.ols("Y ~ A + X + step", frame.assign(step=1.0 * (frame.M > 0.5))).fit().params
    expected = outcome @ [1, 1, frame.X.mean(), norm.sf(0.5, *mediator_law(frame)).mean()]
    models = {"Y": GLM("A + X + I(M > 0.5)", prior=None), ...: MLE}
    assert ek.fit(CASES["mediation"], frame, models, "plug-in").estimate == pytest.approx(expected, abs=1e-3)


def test_a_step_inside_an_inner_mean_is_seen():
    frame = mediated().assign(X=lambda f: 1.0 * (f.X > 0))
    inner = E((M > 0.5) + 0.001 * Y, given=[M])
    estimand = E(E(inner, given=[A, X]).at({A: 0}))
    centre, spread = mediator_law(frame)
    rest = smf.ols("Y ~ M", frame).fit().predict(frame.assign(M=centre)).mean()
    expected = norm.sf(0.5, centre, spread).mean() + 0.001 * rest
    assert ek.fit(estimand, frame, MLE, "plug-in").estimate == pytest.approx(expected, abs=3e-4)


def test_a_second_estimand_does_not_undo_the_firsts_integral():
    frame, law = mediated(curvature=0.5), P(M, given=[A, X])
    mu = E(Y, given=[A, M, X]).at({A: 1})
    tied = E(E(mu * law.at({A: 0}) / law.at({A: 1}), given=[A, X]).at({A: 1}))
    together = ek.fit({"other": CASES["mediation"], "tied": tied}, frame, CURVED, form="regression")
    assert together.estimate["tied"] == pytest.approx(ek.fit(tied, frame, CURVED, form="regression").estimate)
