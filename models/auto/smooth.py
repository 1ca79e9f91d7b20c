"""The members that are penalised regressions. Each starts from what those before it have found."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from eifkit.models.auto.bases import Basis, Lines, MaternFeatures, PenalisedTerm, Spline, Warps
from eifkit.models.auto.effort import Effort
from eifkit.models.auto.interactions import Products, find_products
from eifkit.models.auto.ridge import TunedRidge
from eifkit.models.auto.targets import Target

#: The rows on which knots, products and the kernel's distances are chosen.
TUNING_ROWS = 6000
KNOTS = 10
#: The most columns that get a spline, the most that are searched for products, and the most terms by treatment.
MOST_CURVED, MOST_SEARCHED, MOST_GATED = 30, 100, 200
#: The kernel's features are cut into bands here. Each band has its own penalty, so that no bandwidth is tuned.
BANDS = (0, 8, 24, 64, 128, 256, 512, 1024)
#: How many of the smoothest bands may vary with a treatment.
GATED_BANDS = 3
#: The spread of the rows, in the kernel's own units of distance.
WIDTH = 0.8
#: The first distance's share for the linear fit's direction, and for all columns alike.
INDEX, FLOOR = 0.3, 0.1
#: How far a learned distance is drawn towards one that treats each column by itself.
DIAGONAL = 0.1
#: The distance is learned once more only if learning it last took this share off the loss.
GAIN = 0.03


def fit_lines(sample: Target) -> TunedRidge:
    """Main effects and their products with the treatments, whose own effects are not shrunk."""
    width, treated = sample.points.plain.shape[1], sample.encoding.treated
    lines = Lines(width)
    terms = [
        PenalisedTerm(lines, np.arange(treated), None),
        PenalisedTerm(lines, np.arange(treated, width), "line"),
    ]
    terms += [terms[1].gated(gate) for gate in _gates(sample) if width * gate <= 2 * MOST_GATED]
    start = sample.link.score(np.full(len(sample), sample.average(sample.values)))
    return TunedRidge([term for term in terms if len(term.columns)], sample, start)


def _gates(sample: Target) -> range:
    return range(1, sample.points.gates.shape[1])


def fit_splines(sample: Target, linear: TunedRidge) -> TunedRidge:
    """An additive fit in which each column has its own penalties, so that it can be sparse."""
    points, treated = sample.points[:TUNING_ROWS], sample.encoding.treated
    (lines,), order = linear.expansion.parts, _by_promise(sample, linear)
    terms = [PenalisedTerm(lines, np.array([column]), "line") for column in order]
    can_curve = ~sample.encoding.is_binary & (np.ptp(points.plain, axis=0) > 0)
    curved = order[can_curve[order]][:MOST_CURVED]
    warps, bends, wiggles = Warps(curved), [], []
    for place, column in enumerate(curved):
        if np.corrcoef(points.plain[:, column], points.warped[:, column])[0, 1] < 0.995:
            bends.append(PenalisedTerm(warps, np.array([place]), "warp"))
        spline = Spline(points, column, KNOTS)
        curves = np.arange(spline.mixing.shape[1])
        bends.append(PenalisedTerm(spline, curves[:2], "curve"))
        if len(curves) > 2:
            wiggles.append(PenalisedTerm(spline, curves[2:], "wiggle"))
    room = MOST_GATED // (2 * max(1, len(_gates(sample))))
    gated = [term.gated(gate) for term in terms[:room] + bends[:room] for gate in _gates(sample)]
    terms[:treated] = [replace(term, kind=None) for term in terms[:treated]]
    return TunedRidge([*terms, *bends, *wiggles, *gated], sample, linear.member.held_out)


def _by_promise(sample: Target, linear: TunedRidge) -> np.ndarray:
    """The columns: treatments first, then by the size of their slopes and of the curvature that those miss."""
    (slopes,), points = linear.expansion.parts.values(), sample.points
    steps, curvature = sample.link.newton(sample.values, linear.member.held_out)
    weights = sample.weights * curvature
    squares = points.warped**2 - np.mean(points.warped**2, axis=0)
    bends = (weights * steps) @ squares / weights.sum() / np.maximum(squares.std(axis=0), 0.1)
    promise = (slopes**2).sum(axis=1) * points.plain.var(axis=0) + bends**2
    promise[: sample.encoding.treated] = np.inf
    return np.argsort(-promise, kind="stable")


def fit_interactions(sample: Target, linear: TunedRidge, additive: TunedRidge) -> TunedRidge | None:
    """The additive fit with the steps and products that a search finds, if it finds any."""
    terms, some = additive.useful_terms(), sample[:TUNING_ROWS]
    order = _by_promise(sample, linear)
    is_binary = sample.encoding.is_binary[order]
    columns = np.append(order[is_binary][:MOST_SEARCHED], order[~is_binary][: MOST_SEARCHED // 2])
    design, scores = Basis(terms).matrix(some.points), additive.member.held_out
    found, freedom = find_products(some, design, scores[:TUNING_ROWS], columns)
    if not found:
        return None
    source = Products(found)
    terms += [PenalisedTerm(source, np.array([place]), "product") for place in range(len(found))]
    return TunedRidge(terms, sample, scores, tuned=freedom)


def fit_kernel(sample: Target, linear: TunedRidge, additive: TunedRidge, effort: Effort) -> TunedRidge:
    """The additive fit with a kernel, which learns from its own gradients in which directions to vary."""
    some, width = sample[:TUNING_ROWS], sample.points.plain.shape[1]
    (slopes,) = linear.expansion.parts.values()
    index = slopes[:, 0] / max(np.std(some.points.plain @ slopes[:, 0]), 1e-12)
    terms, metric, best = additive.useful_terms(), _first_metric(additive, width), None

    def fit(
        rows: Target, metric: np.ndarray, number: int, start: np.ndarray
    ) -> tuple[TunedRidge, MaternFeatures]:
        landmarks = min(len(rows) // 2, int(effort.landmarks * np.clip(len(rows) / 1000, 1, 16) ** 0.25))
        kernel = MaternFeatures(rows.points, index, metric, WIDTH, landmarks)
        features = np.arange(kernel.mixing.shape[1])
        bands = [
            PenalisedTerm(kernel, features[a:b], f"band {a}") for a, b in pairwise(BANDS) if a < len(features)
        ]
        gated = [band.gated(gate) for band in bands[:GATED_BANDS] for gate in _gates(sample)]
        # Simulations put the freedom in a distance at half a degree for each column and each time it is learned.
        return TunedRidge([*terms, *bands, *gated], rows, start, tuned=number * width / 2), kernel

    scores = additive.member.held_out[:TUNING_ROWS]
    for number in range(1, effort.kernels + 1):
        ridge, kernel = fit(some, metric, number, scores)
        gain = 1 - some.loss(ridge.member.held_out) / max(some.loss(scores), 1e-12)
        if best is None or gain > 0:
            best = ridge, kernel.metric, number
        if number == effort.kernels or gain < (0 if number == 1 else GAIN):
            break
        metric, scores = _learned_metric(some, kernel, ridge.expansion.parts[kernel]), ridge.member.held_out
    assert best is not None
    if len(some) == len(sample):
        return best[0]
    return fit(sample, best[1], best[2], additive.member.held_out)[0]


def _first_metric(additive: TunedRidge, width: int) -> np.ndarray:
    """Distances in which each column counts by its part in the additive fit."""
    strengths = np.zeros(width)
    for term, strength in zip(additive.basis.terms, additive.strengths(), strict=True):
        source = term.source
        column = source.column if isinstance(source, Spline) else term.columns[0]
        strengths[source.columns[column] if isinstance(source, Warps) else column] += strength
    shares = np.sqrt(np.abs(strengths)) + 1e-12
    shares = (1 - FLOOR) * shares / shares.sum() + FLOOR / width
    return np.diag(np.sqrt(np.append((1 - INDEX) * shares, INDEX)))


def _learned_metric(sample: Target, kernel: MaternFeatures, coefficients: np.ndarray) -> np.ndarray:
    """A root of the covariance of the kernel's gradients: directions in which it is straight hardly count."""
    points = sample.points[:1000]
    gradients = kernel.slopes(points, points.gates @ coefficients.T)
    outer = np.cov(gradients.T)
    sizes, axes = np.linalg.eigh((1 - DIAGONAL) * outer + DIAGONAL * np.diag(np.diag(outer)))
    if not sizes[-1] > 0:
        return kernel.metric
    kept = sizes > 1e-6 * sizes[-1]
    return axes[:, kept] * np.sqrt(sizes[kept] / sizes[-1])
