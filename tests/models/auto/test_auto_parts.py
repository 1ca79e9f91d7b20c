"""The closed forms inside Auto, against the slow and plain way."""

import numpy as np
import pytest
from problems import problem_of, study
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from sklearn.gaussian_process.kernels import Matern

from eifkit.models.auto import ridge
from eifkit.models.auto.bases import Lines, MaternFeatures, PenalisedTerm, Spline
from eifkit.models.auto.encoding import Encoding, Schema
from eifkit.models.auto.links import COUNT, IDENTITY, LOGIT, SIZE
from eifkit.models.auto.mixing import mix
from eifkit.models.auto.ridge import TunedRidge
from eifkit.models.auto.targets import Member, Target, effective

ROWS = 80
FRAME = study(ROWS)
WEIGHTS = effective(np.random.default_rng(0).uniform(1, 3, ROWS))


def sample_of(response, link=IDENTITY, clusters=None):
    problem = problem_of(FRAME, response, ["x", "z", "a", "g"])
    encoding = Encoding(Schema(problem), problem.data, ROWS)
    values, folds = problem.data[response], np.arange(ROWS) % 4
    values = (values - values.mean()) / values.std() if link is IDENTITY else values
    return Target(encoding, encoding.points(problem.data, ROWS), values, WEIGHTS, link, folds, clusters, 0)


def test_indicators_are_centred_but_not_scaled():
    plain = sample_of("real").points.plain
    np.testing.assert_allclose(np.ptp(plain[:, 2:], axis=0), 1)
    np.testing.assert_allclose(plain[:, :2].std(axis=0), 1)


@pytest.mark.parametrize("clusters", [None, np.arange(ROWS) % 16])
def test_held_out_scores_are_those_of_fitting_again(clusters):
    sample = sample_of("real", clusters=clusters)
    member = TunedRidge([PenalisedTerm(Lines(6), np.arange(3), None)], sample, np.zeros(ROWS)).member
    design, roots = np.column_stack([np.ones(ROWS), sample.points.plain[:, :3]]), np.sqrt(WEIGHTS)

    def without(out):
        return design @ np.linalg.lstsq((design * roots[:, None])[~out], (sample.values * roots)[~out])[0]

    groups = np.arange(ROWS) if clusters is None else sample.folds
    expected = [without(groups == groups[row])[row] for row in range(ROWS)]
    np.testing.assert_allclose(member.held_out, expected, atol=1e-4)
    np.testing.assert_allclose(
        member.by_fold, [without(sample.folds == fold) for fold in range(4)], atol=1e-4
    )


@pytest.mark.parametrize(
    ("response", "link", "clusters"),
    [("real", IDENTITY, None), ("binary", LOGIT, None), ("count", COUNT, np.arange(ROWS) % 16)],
)
def test_a_ridge_solved_by_its_rows_is_that_solved_by_its_columns(response, link, clusters, monkeypatch):
    sample, lines = sample_of(response, link, clusters), Lines(6)
    terms = [PenalisedTerm(lines, np.array([0]), None), PenalisedTerm(lines, np.array([1]), "line")]
    terms += [
        PenalisedTerm(lines, np.arange(2, 6), "line"),
        PenalisedTerm(Spline(sample.points, 0, 6), np.arange(3), "curve"),
    ]
    primal = TunedRidge(terms, sample, np.zeros(ROWS))
    monkeypatch.setattr(ridge, "is_wide", lambda basis, rows: True)
    dual = TunedRidge(terms, sample, np.zeros(ROWS))
    np.testing.assert_allclose(dual.coefficients, primal.coefficients, atol=1e-7)
    np.testing.assert_allclose(dual.strengths(), primal.strengths(), atol=1e-7)
    np.testing.assert_allclose(dual.member.held_out, primal.member.held_out, atol=1e-7)
    np.testing.assert_allclose(dual.member.by_fold, primal.member.by_fold, atol=1e-7)


def test_held_out_scores_allow_for_the_tuning_of_penalties():
    sample, lines = sample_of("positive"), Lines(6)
    terms = [PenalisedTerm(lines, np.array([column]), "line") for column in range(6)]
    fit = TunedRidge(terms, sample, np.zeros(ROWS))
    again = [
        TunedRidge(terms, sample[np.arange(ROWS) != row], np.zeros(ROWS - 1)).member.predict(sample.points)[
            row
        ]
        for row in range(ROWS)
    ]
    optimism = sample.loss(np.array(again)) - sample.loss(fit.member.predict(sample.points))
    assert sample.loss(fit.member.held_out) == pytest.approx(sample.loss(np.array(again)), abs=0.2 * optimism)


@pytest.mark.parametrize(("response", "link"), [("binary", LOGIT), ("count", COUNT), ("positive", SIZE)])
def test_an_unshrunk_fit_minimises_its_loss(response, link):
    sample = sample_of(response, link)
    fit = TunedRidge([PenalisedTerm(Lines(6), np.arange(2), None)], sample, np.zeros(ROWS))
    design = np.column_stack([np.ones(ROWS), sample.points.plain[:, :2]])
    best = minimize(lambda coefficients: sample.loss(design @ coefficients), np.zeros(3)).x
    np.testing.assert_allclose(fit.member.predict(sample.points), design @ best, atol=0.04)


def test_a_ridge_on_the_spline_penalises_its_second_derivative():
    points = sample_of("real").points
    spline = Spline(points, 0, 6)
    order = np.argsort(points.warped[:, 0])
    curves = CubicSpline(
        points.warped[order, 0], (spline.raw(points) @ spline.mixing)[order], bc_type="natural"
    )
    bends = curves(np.linspace(*curves.x[[0, -1]], 2000), 2)
    roughness = bends.T @ bends
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(4), atol=0.03)


def test_the_kernel_is_materns_when_every_row_is_a_landmark():
    points, step = sample_of("real").points, 1e-6
    kernel = MaternFeatures(points, np.zeros(6), np.eye(7), 1.5, ROWS)
    features, exact = kernel.raw(points) @ kernel.mixing, Matern(np.sqrt(5), nu=2.5)
    np.testing.assert_allclose(
        features @ features.T, exact(kernel.coordinates(points) @ kernel.metric), atol=1e-6
    )
    slopes, before = kernel.slopes(points, np.ones((ROWS, ROWS))), kernel.raw(points).sum(axis=1)
    points.warped[:, 1] += step
    np.testing.assert_allclose((kernel.raw(points).sum(axis=1) - before) / step, slopes[:, 1], atol=1e-3)


@pytest.mark.parametrize(("response", "link"), [("real", IDENTITY), ("binary", LOGIT)])
def test_the_shares_minimise_the_loss_on_the_simplex(response, link, monkeypatch):
    monkeypatch.setattr("eifkit.models.auto.mixing.LEAST_SHARE", 0.01)
    sample, rng = sample_of(response, link), np.random.default_rng(0)
    scores = sample.values + rng.normal(size=(4, ROWS)) * np.array([[1], [1.2], [1.5], [300]])
    members = {str(place): Member(np.sum, row, np.tile(row, (4, 1))) for place, row in enumerate(scores)}
    mixed, shares = mix(sample, members)
    best = minimize(
        lambda found: sample.loss(found @ scores[:3]),
        np.full(3, 1 / 3),
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda found: found.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(list(shares.values()), [*best.x, 0], atol=1e-3)
    assert sample.loss(mixed.held_out) == pytest.approx(best.fun)
