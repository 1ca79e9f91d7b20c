import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm

import eifkit as ek
from eifkit.models import GLM

MLE = GLM(prior=None)
rng = np.random.default_rng(0)
x, noise = rng.normal(size=2000), rng.normal(size=(4, 2000))
a, b = 0.5 * x + noise[0], 0.3 * x + noise[1]
m = 0.5 * a + noise[2]
FRAME = pd.DataFrame({"X": x, "A": a, "B": b, "M": m, "Y": a + 0.5 * a**2 + b + m + x + noise[3]})
CURVE = ek.catalog.dose_response("A", "Y", [-1, 0, 1], "X")
SURFACE = ek.catalog.mediation_surface("A", "Y", "M", [1], [0], "X")


def normal_law(formula):
    model = smf.ols(formula, FRAME).fit()
    return lambda value, **at: norm.pdf(value, model.predict(FRAME.assign(**at)), np.sqrt(model.ssr / 2000))


SHAPES = {"gaussian": norm.pdf, "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2, 0)}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "options", [{}, {"stabilise": "hajek"}, {"clip": 0.1}, {"method": "weighting"}], ids=str
)
@pytest.mark.filterwarnings("ignore:A more flexible model")
def test_estimates_equal_the_papers_formulas(shape, options):
    dose, mediator = normal_law("A ~ X"), normal_law("M ~ A + X")
    outcome, centre = (
        smf.ols("Y ~ M + A + X", FRAME).fit(),
        smf.ols("M ~ A + X", FRAME).fit().predict(FRAME.assign(A=0)),
    )
    inner, outer = outcome.predict(FRAME.assign(A=1)), outcome.predict(FRAME.assign(A=1, M=centre))
    first, second = (
        SHAPES[shape]((a - d) / 0.4) / 0.4 / np.maximum(dose(d), options.get("clip", 0)) for d in (1, 0)
    )
    first *= mediator(m, A=0) / mediator(m, A=1)
    if "stabilise" in options:
        first, second = first / first.mean(), second / second.mean()
    score = first * (FRAME.Y - inner) + second * (inner - outer) + outer
    result = ek.fit(
        SURFACE["mean", 1, 0], FRAME, MLE, folds=1, kernel=ek.Kernel(shape, 0.4, "target"), **options
    )
    if "method" in options:
        assert result.estimate == pytest.approx(np.average(FRAME.Y, weights=first))
    else:
        assert (result.estimate, result.std_error) == pytest.approx(
            (score.mean(), score.std(ddof=0) / 2000**0.5)
        )


def test_a_curve_is_recovered_although_the_outcome_model_misses_its_bend():
    truth = np.array([-1, 0, 2])
    assert abs(ek.fit(CURVE, FRAME, method="plug-in", kernel="gaussian").estimate - truth).max() > 0.5
    result = ek.fit(CURVE, FRAME, kernel=ek.Kernel(bandwidth="undersmooth"))
    assert (abs(result.estimate - truth) < 3 * result.std_error).all()
    assert result.std_error.max() < 0.17


@pytest.mark.parametrize("form", ["density", "regression"])
def test_direct_and_indirect_effects(form):
    result = ek.fit(SURFACE, FRAME, {"Y": GLM("A + I(A**2) + M + X")}, kernel="gaussian", form=form)
    assert (abs(result.estimate - [1.5, 1.5, 0.5]) < 3 * result.std_error).all()


def test_a_vector_treatment_gets_a_product_kernel():
    estimand = ek.catalog.dose_response(["A", "B"], "Y", [(0.5, 0)], "X")[0.5, 0]
    result = ek.fit(estimand, FRAME, MLE, "weighting", kernel=ek.Kernel(bandwidth={"A": 0.3, "B": 0.5}))
    density = normal_law("A ~ X")(0.5) * normal_law("B ~ A + X")(0, A=0.5)
    assert result.estimate == pytest.approx(
        np.average(FRAME.Y, weights=norm.pdf(a, 0.5, 0.3) * norm.pdf(b, 0, 0.5) / density)
    )


def test_without_covariates_it_is_nadaraya_watson_at_silvermans_bandwidth():
    result = ek.fit(ek.catalog.dose_response("A", "Y", [1])[1], FRAME, kernel=ek.Kernel(residual="target"))
    width = (4 / 3 / 2000) ** 0.2 * FRAME.A.std()
    assert result.estimate == pytest.approx(np.average(FRAME.Y, weights=norm.pdf(a, 1, width)))
    assert f"bandwidth {width:.4g} for A" in result.summary()


def test_a_quantile_of_a_dose_response():
    result = ek.fit(ek.quantile(CURVE[1], "Y", 0.5), FRAME, kernel="gaussian")
    assert abs(result.estimate - 2) < 3 * result.std_error < 0.6


def test_a_dose_outside_the_support_warns():
    with pytest.warns(ek.EifkitWarning) as caught:
        ek.fit(ek.catalog.dose_response("A", "Y", [0, 5], "X"), FRAME, kernel="gaussian")
    assert any("A = [5.0] is outside the support" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kernel": None}, "not pathwise differentiable"),
        ({"kernel": ek.Kernel(bandwidth={"B": 1})}, r"a bandwidth for each of \['A'\]"),
        ({"method": "tmle"}, "a fixed dose"),
        ({"stabilise": "logit-shift"}, "no logit to shift"),
        ({"estimand": ek.E(ek.Variable("Y"))}, "set none"),
    ],
)
def test_refusals_name_the_cause(arguments, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.fit(**{"estimand": CURVE, "frame": FRAME, "kernel": "gaussian"} | arguments)


@pytest.mark.parametrize("shape", ["gaussian", "epanechnikov"])
def test_a_right_regression_leaves_no_bias_at_the_edge(shape):
    """Without noise every residual at a row's own dose is zero, so the estimate is the plug-in."""
    rng = np.random.default_rng(0)
    x, dose = rng.normal(size=500), rng.uniform(0, 10, 500)
    frame = pd.DataFrame({"x": x, "dose": dose, "y": 2 * dose + x})
    curve = ek.catalog.dose_response("dose", "y", [0.25, 5], "x")
    own, target = (ek.fit(curve, frame, kernel=ek.Kernel(shape, residual=r)) for r in ("own", "target"))
    assert own.estimate.tolist() == pytest.approx([0.5 + x.mean(), 10 + x.mean()], abs=1e-6)
    assert target.estimate[0.25] > own.estimate[0.25] + 0.5


@pytest.mark.filterwarnings("ignore:The weight")
@pytest.mark.parametrize("form", ["density", "regression"])
def test_right_nested_means_leave_no_bias_however_wide_the_kernel(form):
    rng = np.random.default_rng(0)
    dose = rng.uniform(0, 4, 4000)
    m = 0.3 * dose + rng.normal(size=4000)
    frame = pd.DataFrame({"dose": dose, "m": m, "y": dose + 3 * m + rng.normal(size=4000)})
    mean = ek.catalog.mediation_surface("dose", "y", "m", [1], [0.2])["mean", 1, 0.2]
    result = ek.fit(mean, frame, kernel=ek.Kernel(bandwidth=2), form=form)
    assert abs(result.estimate - (1 + 3 * 0.3 * 0.2)) < 3 * result.std_error < 0.7


@pytest.mark.filterwarnings("ignore:.* has no error")
def test_a_right_regression_leaves_no_bias_without_covariates_either():
    dose = np.random.default_rng(0).uniform(0, 10, 500)
    frame, curve = (
        pd.DataFrame({"dose": dose, "y": dose**2}),
        ek.catalog.dose_response("dose", "y", [0.25, 5]),
    )
    for stabilise in None, "hajek":
        result = ek.fit(curve, frame, GLM("I(dose**2)"), kernel="gaussian", stabilise=stabilise)
        assert result.estimate.tolist() == pytest.approx([0.0625, 25], abs=1e-6)
