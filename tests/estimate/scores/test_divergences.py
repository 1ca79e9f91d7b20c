"""Divergences between counterfactual densities, and the tables and mixtures that they are computed by."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import norm, poisson

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.estimate.scores import averages
from eifkit.estimate.scores.pairs.pieces import Piecewise
from eifkit.models import GLM
from eifkit.models.glm.glm_laws import NormalLaw

X, A, Y = Variable("X"), Variable("A", levels=(0, 1)), Variable("Y")
P1, P0 = (E(P(Y, given=[A, X]).at({A: a}), over=[X]) for a in (1, 0))


def under(function, arm):
    return E(E(function, given=[A, X]).at({A: arm}))


DIVERGENCES = {
    "KL": under(ek.log(P1 / P0), 1),
    "Hellinger": 1 - under(ek.sqrt(P0 / P1), 1),
    "L2": under(P1 - P0, 1) - under(P1 - P0, 0),
}
#: Each as the integral of a function of the two densities, with that function's slopes in them.
INTEGRANDS = {
    "KL": lambda p, q: (p * np.log(p / q), np.log(p / q) + 1, -p / q),
    "Hellinger": lambda p, q: (p - np.sqrt(p * q), 1 - np.sqrt(q / p) / 2, -np.sqrt(p / q) / 2),
    "L2": lambda p, q: ((p - q) ** 2, 2 * (p - q), 2 * (q - p)),
}


def study(size, slope=0.7):
    rng = np.random.default_rng(0)
    x = norm.ppf((np.arange(size) + 0.5) / size)
    a = rng.binomial(1, 1 / (1 + np.exp(-0.5 * x)))
    return pd.DataFrame({"X": x, "A": a, "Y": 0.8 * a + slope * x + rng.normal(size=size)})


def normal_laws(frame):
    """The intercept, the effect, the slope and the deviation, by maximum likelihood."""
    fitted = sm.OLS(frame.Y, sm.add_constant(frame[["A", "X"]])).fit()
    return *fitted.params, np.sqrt(fitted.ssr / len(frame))


def scores_by_hand(frame, integrand):
    """Each row's uncentred score (Kennedy, Balakrishnan and Wasserman, 2023), by the trapezoid rule."""
    x, a, y = frame[["X", "A", "Y"]].to_numpy().T
    intercept, effect, slope, deviation = normal_laws(frame)
    chance = sm.Logit(a, sm.add_constant(x)).fit(disp=0, tol=1e-12).predict()
    grid, step = np.linspace(y.min() - 8, y.max() + 8, 600, retstep=True)

    def laws(values):
        return [norm.pdf(values[:, None], intercept + effect * arm + slope * x, deviation) for arm in (1, 0)]

    heights, *on_grid = integrand(*(law.mean(axis=1) for law in laws(grid)))
    _, *observed = integrand(*(law.mean(axis=1) for law in laws(y)))
    scores, weights = step * heights.sum(), (a / chance, (1 - a) / (1 - chance))
    for law, along, own, weight in zip(laws(grid), on_grid, observed, weights, strict=True):
        means = step * along @ law
        scores = scores + weight * (own - means) + means - means.mean()
    return scores


@pytest.mark.parametrize("slope", [0.7, 6.0])
def test_the_one_step_is_the_one_written_by_hand(slope):
    frame = study(300, slope)
    result = ek.fit(DIVERGENCES, frame, GLM(prior=None), folds=1)
    for name, integrand in INTEGRANDS.items():
        scores = scores_by_hand(frame, integrand)
        assert result.estimate[name] == pytest.approx(scores.mean(), abs=1e-6)
        np.testing.assert_allclose(result.influence[name], scores - scores.mean(), atol=1e-4)


def test_the_plug_in_is_the_closed_form_for_normal_laws():
    frame = study(400, 0.3)
    _, effect, slope, deviation = normal_laws(frame)
    # The covariate is the quantiles of a normal law, so the fitted mixtures are all but normal.
    variance = deviation**2 + slope**2 * frame.X.var(ddof=0)
    gap = effect**2 / variance
    closed = [gap / 2, 1 - np.exp(-gap / 8), (1 - np.exp(-gap / 4)) / np.sqrt(np.pi * variance)]
    result = ek.fit(DIVERGENCES, frame, GLM(prior=None), "plug-in")
    np.testing.assert_allclose(result.estimate, closed, rtol=1e-4)


def test_the_densities_that_are_computed_grow_as_the_rows_do(monkeypatch):
    sizes, density = [], NormalLaw.density

    def counted(law, value, given):
        sizes.append((result := density(law, value, given)).size)
        return result

    def for_each_row(size):
        sizes.clear()
        ek.fit(DIVERGENCES["KL"], study(size), folds=1)
        return sum(sizes) / size

    monkeypatch.setattr(NormalLaw, "density", counted)
    assert for_each_row(3000) < 1.5 * for_each_row(300)


@pytest.mark.parametrize("outcome", ["continuous", "levels"])
def test_a_weighted_fit_is_that_of_every_pair(outcome, monkeypatch):
    frame = study(60).assign(w=np.linspace(1, 2, 60))
    if outcome == "levels":
        frame["Y"] = np.digitize(frame.Y, [0, 1])
    options = {"weights": "w", "folds": 1}
    quick = ek.fit(DIVERGENCES["KL"], frame, **options)
    monkeypatch.setattr(averages, "as_mixture", lambda *_: None)
    monkeypatch.setattr(averages, "FEW_POINTS", np.inf)
    plain = ek.fit(DIVERGENCES["KL"], frame, points=4096, **options)
    assert quick.estimate == pytest.approx(plain.estimate, abs=1e-7)
    np.testing.assert_allclose(quick.influence, plain.influence, atol=1e-5)


def test_an_integral_against_the_outcomes_own_law_is_that_of_every_pair(monkeypatch):
    block = Variable("W", columns=["X", "Z"])
    p1, p0 = (E(P(Y, given=[A, block]).at({A: a}), over=[block]) for a in (1, 0))
    estimand, frame = E((p1 - p0) ** 2 / P(Y)), study(400).assign(Z=np.sin(np.arange(400)))
    with monkeypatch.context() as patch:
        patch.setattr(averages, "as_mixture", lambda *_: None)
        plain = ek.fit(estimand, frame, folds=1)
    monkeypatch.setattr(averages, "MOST_PAIRS", 400 * 399)
    np.testing.assert_allclose(ek.fit(estimand, frame, folds=1).influence, plain.influence, atol=1e-6)


def test_the_sandwich_is_the_slope_in_a_rows_weight():
    frame, model = study(60), GLM(prior=None)

    def moved(step):
        weighted = frame.assign(w=1 + step * (frame.index == 57))
        return ek.fit(DIVERGENCES["KL"], weighted, model, folds=1, weights="w").estimate

    result = ek.fit(DIVERGENCES["KL"], frame, model, variance="sandwich")
    assert np.asarray(result.influence)[57] == pytest.approx(
        60 * (moved(1e-3) - moved(-1e-3)) / 2e-3, rel=1e-4
    )


CURVES = {
    "tails and a valley": lambda y: norm.pdf(y, -4, 0.5) + norm.pdf(y, 3),
    "a change of sign": lambda y: np.sin(y) + 0.1,
    "an edge": lambda y: np.exp(-y) * (y > 0.3),
    "an atom": lambda y: np.where(y == 1, 0.5, norm.pdf(y) / 2),
    "counts": lambda y: poisson.pmf(y, 300),
}


@pytest.mark.parametrize("name", CURVES)
def test_a_table_keeps_the_digits_of_small_values(name):
    table, rng, curve = Piecewise(2048), np.random.default_rng(0), CURVES[name]
    for spread in 1, 4:
        numbers = np.append(rng.normal(0, spread, 5000), [1, 1, 1])
        if name == "counts":
            numbers = np.round(300 + 15 * numbers)
        points, inverse, counts = np.unique(numbers, return_inverse=True, return_counts=True)
        excerpt = table.read(lambda knots: curve(knots)[:, None], points, counts)
        np.testing.assert_allclose(excerpt.at(points, inverse[None])[0], curve(numbers), rtol=2e-4)


def test_a_density_too_rough_for_its_table_warns_and_more_points_follow_it():
    frame = study(300)
    noise, frame["X"] = frame.Y - 0.7 * frame.X, np.arange(300) + 0.5
    frame["Y"] = frame.X + 0.08 * noise
    entropy = under(-ek.log(P1), 1)
    with pytest.warns(ek.EifkitWarning, match="changes too quickly with Y.*Raise points="):
        ek.fit(entropy, frame, GLM(prior=None), "plug-in")
    # The rows' laws do not overlap, so the entropy is that of one of them plus that of the choice of a row.
    closed = np.log(300) + norm.entropy(scale=normal_laws(frame)[-1])
    result = ek.fit(entropy, frame, GLM(prior=None), "plug-in", points=20_000)
    assert result.estimate == pytest.approx(closed, abs=1e-6)
