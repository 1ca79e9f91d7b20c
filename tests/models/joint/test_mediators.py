"""The joint model's marginals and conditionals, against regressions and against its own draws."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from mediator_studies import SemiLinear
from scipy.integrate import quad
from scipy.stats import multivariate_normal, norm

import eifkit as ek
from eifkit.models import GLM, Column, Mediators
from eifkit.models.joint import mediator_laws
from eifkit.models.joint.mediators import MediatorsOf

RNG = np.random.default_rng(0)
FRAME = SemiLinear.random(RNG, 3).sample(RNG, 500).astype(float)
FRAME["b"], FRAME["k"] = (FRAME.m1 + RNG.normal(size=500) > 0) * 1.0, np.digitize(FRAME.m2, [-1, 1]) * 1.0
LEVELS = {"a": (0.0, 1.0), "b": (0.0, 1.0), "k": (0.0, 1.0, 2.0)}


def fitted(names, frame=FRAME, formula=None):
    columns = {name: Column(name, LEVELS.get(name)) for name in frame}
    model = MediatorsOf(Mediators(formula), tuple(columns[name] for name in names), "a", ("x1", "x2"), GLM())
    return model.prepare_joint(columns, {name: frame[name].to_numpy() for name in frame}).fit(np.ones(500), 0)


def at(*names, rows=slice(5)):
    return {name: FRAME[name].to_numpy()[None, rows] for name in ("x1", "x2", *names)}


@pytest.mark.parametrize("formula", ["a * x1 + I(x2**2)", "0 + a + x1"])
def test_normal_conditionals_are_the_regressions(formula):
    joint, given = fitted(["m1", "m2", "m3"], formula=formula), at("a", "m3")
    law, plain = joint.conditional("m1", list(given)), smf.ols(f"m1 ~ {formula} + m3", FRAME).fit()
    expected = norm(plain.fittedvalues[:5].to_numpy(), np.sqrt(plain.ssr / 500))
    assert np.allclose(law.mean(given), expected.mean())
    assert np.allclose(law.density(0.3, given), expected.pdf(0.3))
    assert np.allclose(law.cdf(0.3, given), expected.cdf(0.3))
    assert np.allclose(law.quantile(0.2, given), expected.ppf(0.2))


def test_a_block_is_multivariate_normal():
    residuals = np.array([smf.ols(f"{name} ~ a + x1 + x2", FRAME).fit().resid for name in ("m1", "m3")])
    block = {name: at(name)[name] for name in ("m1", "m3")}
    expected = multivariate_normal(cov=np.cov(residuals, ddof=0)).pdf(residuals.T[:5])
    assert np.allclose(fitted(["m1", "m2", "m3"]).density(block, at("a")), expected)


def test_a_law_without_the_treatment_mixes_the_arms():
    joint, given = fitted(["m1", "m2"]), at()
    arms = [joint.density({"m1": 0.5}, given | {"a": np.full((1, 1), level)}) for level in (0.0, 1.0)]
    chance = smf.logit("a ~ x1 + x2", FRAME).fit(disp=False).predict()[:5]
    assert np.allclose(
        joint.density({"m1": 0.5}, given), (1 - chance) * arms[0] + chance * arms[1], rtol=1e-3
    )


@pytest.mark.parametrize("seen", [(), ("a",), ("a", "k"), ("a", "m2"), ("m2", "k")])
def test_mixed_laws_are_those_of_one_joint_law(seen):
    joint, given = fitted(["m1", "m2", "b", "k"]), at(*seen, rows=slice(1))
    continuous, discrete = (joint.conditional(name, list(given)) for name in ("m1", "b"))

    def integral(function, upper=12):
        return quad(lambda value: function(value).item(), -12, upper)[0]

    assert integral(lambda m: joint.density({"m1": m, "b": 1.0}, given)) == pytest.approx(
        discrete.mean(given).item()
    )
    assert integral(lambda m: m * continuous.density(m, given)) == pytest.approx(
        continuous.mean(given).item()
    )
    assert integral(lambda m: continuous.density(m, given), 0.4) == pytest.approx(
        continuous.cdf(0.4, given).item()
    )
    assert sum(joint.density({"m1": 0.4, "b": b}, given) for b in (0.0, 1.0)) == pytest.approx(
        continuous.density(0.4, given)
    )
    chances = np.array([1e-9, 0.1, 0.5, 0.99]).reshape(4, 1, 1)
    assert np.allclose(continuous.cdf(continuous.quantile(chances, given), given), chances, rtol=1e-8, atol=0)


def test_rows_in_pieces_give_the_same(monkeypatch):
    joint, given = fitted(["m1", "m2", "b", "k"]), at("m2", rows=slice(11))
    law = joint.conditional("m1", list(given))
    whole = law.mean(given), law.density(0.2, given), law.quantile(0.2, given)
    monkeypatch.setattr(mediator_laws, "PIECE", 40)
    assert np.allclose((law.mean(given), law.density(0.2, given), law.quantile(0.2, given)), whole)


def test_the_fit_solves_its_estimating_equations():
    joint = fitted(["m1", "m2", "b", "k"])
    data = {name: FRAME[name].to_numpy() for name in FRAME}
    totals = joint.with_parameters(joint.parameters).equations(None, data).sum(axis=1) + joint.penalty()
    assert totals.shape == joint.parameters.shape
    assert np.abs(totals).max() < 1e-5


@pytest.mark.parametrize("column", [FRAME.m1 - FRAME.a, 3.3])
def test_a_mediator_with_no_variation_of_its_own_is_refused(column):
    with pytest.raises(ek.EifkitError, match=r"no joint density.* m2"):
        fitted(["m1", "m2"], FRAME.assign(m2=column))


@pytest.mark.parametrize("seen", [(), ("a",), ("a", "m2"), ("m1",)])
def test_the_means_of_several_discrete_mediators_are_those_of_each(seen):
    joint, given = fitted(["m1", "m2", "b", "k"]), at(*seen)
    for name, mean in joint.means(["k", "b"], given).items():
        assert np.allclose(mean, joint.conditional(name, list(given)).mean(given), rtol=1e-12)
