"""The terms of the penalised regressions: lines, natural cubic splines, and a kernel at landmarks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from eifkit.models.auto.encoding import EncodedRows


class FeatureSource(Protocol):
    """Some functions of the predictors, which are `raw(points) @ mixing`."""

    mixing: np.ndarray

    def raw(self, points: EncodedRows) -> np.ndarray: ...


class Lines:
    def __init__(self, width: int) -> None:
        self.mixing = np.eye(width)

    def raw(self, points: EncodedRows) -> np.ndarray:
        return points.plain


class Spline:
    """A natural cubic spline of one warped column, as curves from the smoothest to the roughest.

    They are scaled so that a ridge penalty on them is the integral of the squared second derivative.
    """

    def __init__(self, points: EncodedRows, column: int, knots: int) -> None:
        self.column, values = column, points.warped[:, column]
        ordered = np.sort(values)
        at = ordered[(np.linspace(0.005, 0.995, knots) * len(values)).astype(int)]
        # Halfway between quantiles and even spacing, so that the tails have knots too.
        self._knots = (at + np.linspace(at[0], at[-1], knots)) / 2
        if (distinct := len(np.unique(ordered))) < knots or np.ptp(at) < 0.1:
            self._knots = np.linspace(ordered[0], ordered[-1], np.clip(distinct, 3, knots))
        count = len(self._knots)
        # Coefficients that no line of the knots sees make the spline straight beyond them.
        natural = np.linalg.svd(np.stack([np.ones(count), self._knots]))[2][2:].T
        roughness, axes = np.linalg.eigh(
            natural.T @ np.abs(self._knots[:, None] - self._knots) ** 3 @ natural
        )
        curves = natural @ axes / np.sqrt(roughness)
        raw = self.raw(points)
        bent, straight = raw[:, :count] @ curves, raw[:, count:]
        trend = np.linalg.lstsq(straight, bent)[0]
        bent -= straight @ trend
        sizes, axes = np.linalg.eigh(bent.T @ bent / len(values))
        self.mixing = np.concatenate([curves, -trend]) @ axes[:, ::-1] / np.sqrt(max(sizes[-1], 1e-6))

    def raw(self, points: EncodedRows) -> np.ndarray:
        values = points.warped[:, self.column]
        distances = np.abs(values - self._knots[:, None])
        return np.vstack([distances * distances * distances, np.ones(len(values)), values]).T


class Warps:
    """Some of the warped columns."""

    def __init__(self, columns: np.ndarray) -> None:
        self.columns, self.mixing = columns, np.eye(len(columns))

    def raw(self, points: EncodedRows) -> np.ndarray:
        return points.warped[:, self.columns]


class MaternFeatures:
    """Nyström's features of a Matérn kernel, from the smoothest to the roughest.

    Distances are taken between `coordinates(points) @ metric`, which is scaled to give the rows the spread `width`.
    """

    def __init__(
        self, points: EncodedRows, index: np.ndarray, metric: np.ndarray, width: float, landmarks: int
    ) -> None:
        self.index = index
        places = self.coordinates(points[: 8 * landmarks]) @ metric
        stretch = width / max(np.sqrt(places.var(axis=0).sum()), 1e-6)
        self.metric, self._landmarks = stretch * metric, _spread_out(stretch * places, landmarks)
        sizes, axes = np.linalg.eigh(_matern(self._distances(self._landmarks)))
        kept = np.flatnonzero(sizes > 1e-10 * sizes[-1])[::-1]
        self.mixing = axes[:, kept] / np.sqrt(sizes[kept])

    def coordinates(self, points: EncodedRows) -> np.ndarray:
        return np.column_stack([points.warped, points.plain @ self.index])

    def raw(self, points: EncodedRows) -> np.ndarray:
        return _matern(self._distances(self.coordinates(points) @ self.metric))

    def slopes(self, points: EncodedRows, coefficients: np.ndarray) -> np.ndarray:
        """The gradient in the coordinates, at each row, of `raw` times that row's coefficients."""
        places = self.coordinates(points) @ self.metric
        distances = self._distances(places)
        pulls = coefficients * (1 + distances) * np.exp(-distances) / 3
        return (pulls @ self._landmarks - pulls.sum(axis=1)[:, None] * places) @ self.metric.T

    def _distances(self, places: np.ndarray) -> np.ndarray:
        squares = places @ (-2 * self._landmarks.T)
        squares += (places**2).sum(axis=1)[:, None]
        squares += (self._landmarks**2).sum(axis=1)
        return np.sqrt(np.abs(squares, out=squares), out=squares)


def _matern(distances: np.ndarray) -> np.ndarray:
    result = distances / 3
    result += 1
    result *= distances
    result += 1
    result *= np.exp(-distances)
    return result


def _spread_out(places: np.ndarray, count: int) -> np.ndarray:
    """Rows drawn in proportion to their distance from those drawn before, so that sparse regions get some."""
    norms, nearest, chosen = (places**2).sum(axis=1), np.full(len(places), 1e6), []
    # The rows are in random order already, so any fixed sequence of uniform numbers will do.
    for uniform in np.random.default_rng(0).random(count):
        totals = np.cumsum(nearest)
        if totals[-1] < 1e-8:
            break
        chosen.append(int(totals.searchsorted(uniform * totals[-1])))
        squares = norms - 2 * (places @ places[chosen[-1]]) + norms[chosen[-1]]
        np.minimum(nearest, np.abs(squares), out=nearest)
    return places[chosen]


@dataclass(frozen=True, eq=False)
class PenalisedTerm:
    """Some columns of a source, times a gate. Its coefficients share one prior variance."""

    source: FeatureSource
    columns: np.ndarray
    #: Terms of one kind have variances that are drawn towards each other. The kind None is not shrunk.
    kind: str | None
    gate: int = 0
    #: Where the search for its variance starts, if an earlier fit has found one.
    variance: float | None = None

    def gated(self, gate: int) -> PenalisedTerm:
        return replace(self, gate=gate, kind=f"{self.kind} by {gate}")


class Basis:
    """The design matrix of some terms, after a column of ones."""

    def __init__(self, terms: Sequence[PenalisedTerm]) -> None:
        self.terms = terms
        sizes = [len(term.columns) for term in terms]
        #: The term of each column but the first.
        self.owners = np.repeat(np.arange(len(terms)), sizes)
        self.width = 1 + sum(sizes)
        ends = 1 + np.cumsum(sizes, dtype=int)
        self.spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]

    def matrix(self, points: EncodedRows) -> np.ndarray:
        result = np.empty((self.width, len(points)))
        result[0] = 1
        made: dict[FeatureSource, np.ndarray] = {}
        for term, span in zip(self.terms, self.spans, strict=True):
            if term.source not in made:
                raw = term.source.raw(points).T
                made[term.source] = raw if isinstance(term.source, Lines) else term.source.mixing.T @ raw
            result[span] = made[term.source][term.columns]
            if term.gate:
                result[span] *= points.gates[:, term.gate]
        return result.T


class FittedBasis:
    """A basis times its coefficients, with each source's mixing folded in so that it predicts quickly."""

    def __init__(self, basis: Basis, coefficients: np.ndarray, gates: int) -> None:
        self._intercept = coefficients[0]
        #: For each source, the coefficients of its raw functions under each gate.
        self.parts: dict[FeatureSource, np.ndarray] = {}
        for term, span in zip(basis.terms, basis.spans, strict=True):
            if term.source not in self.parts:
                self.parts[term.source] = np.zeros((term.source.mixing.shape[1], gates))
            self.parts[term.source][term.columns, term.gate] += coefficients[span]
        self.parts = {source: source.mixing @ part for source, part in self.parts.items()}

    def __call__(self, points: EncodedRows) -> np.ndarray:
        total = np.zeros(points.gates.shape)
        # A kernel's matrix for this many rows stays in the processor's cache.
        for start in range(0, len(points), 1024):
            some = points[start : start + 1024]
            for source, part in self.parts.items():
                total[start : start + 1024] += source.raw(some) @ part
        return self._intercept + (total * points.gates).sum(axis=1)
