"""The training rows of one fit, and the stack for any one response on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.auto.effort import Effort
from eifkit.models.auto.encoding import EncodedRows, Encoding, Schema
from eifkit.models.auto.guests import guest_members
from eifkit.models.auto.links import IDENTITY, LOGIT, Link
from eifkit.models.auto.mixing import mix
from eifkit.models.auto.smooth import fit_lines
from eifkit.models.auto.stack import own_members
from eifkit.models.auto.targets import Target, effective
from eifkit.models.protocol import Problem

INNER_FOLDS = 4
#: A nested mean of probabilities may pass 0 or 1 by this much through rounding.
OVERSHOOT = 1e-9


@dataclass(frozen=True)
class Stack:
    """A fitted mean, in the response's own units."""

    score: Callable[[EncodedRows], np.ndarray]
    link: Link
    centre: float = 0.0
    unit: float = 1.0
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def of(self, scores: np.ndarray) -> np.ndarray:
        return np.clip(self.centre + self.unit * self.link.mean(scores), *self.bounds)

    def __call__(self, points: EncodedRows) -> np.ndarray:
        return self.of(self.score(points))


@dataclass(frozen=True)
class MemberFit:
    mean: Callable[[EncodedRows], np.ndarray]
    #: The mean at each training row when fitted without it. NaN where a large sample had no need to check.
    held_out: np.ndarray
    shares: Mapping[str, float]


@dataclass(frozen=True)
class _Constant:
    value: float

    def __call__(self, points: EncodedRows) -> np.ndarray:
        return np.full(len(points), self.value)


def is_probability(values: np.ndarray) -> bool:
    return bool(values.min() >= -OVERSHOOT and values.max() <= 1 + OVERSHOOT)


class TrainingRows:
    """The rows of positive weight, in random order. Nothing that is fitted here sees any other row."""

    def __init__(
        self, problem: Problem, schema: Schema, learners: dict[str, Any], weights: np.ndarray, seed: int
    ) -> None:
        self._problem, self._learners, self._seed = problem, learners, seed
        #: Each row's place in the problem's data.
        self.places = np.random.default_rng(seed).permutation(np.flatnonzero(weights > 0))
        self.weights = effective(weights[self.places])
        given = {name: problem.data[name][self.places] for name in schema.columns}
        self.encoding = Encoding(schema, given, len(self.places))
        self.points = self.encoding.points(given, len(self.places))
        self._clusters = None
        if problem.clusters is not None:
            labels, clusters = np.unique(problem.clusters[self.places], return_inverse=True)
            self._clusters = clusters if len(labels) < len(clusters) else None

    def fit(self, values: np.ndarray, effort: Effort, link: Link | None = None) -> MemberFit:
        """The stack for a value at each row. Rows where that is NaN are left out."""
        rows = np.isfinite(values)
        known = values[rows]
        if np.ptp(known) <= 1e-14 * np.abs(known).max():
            return MemberFit(_Constant(known[0]), np.full(len(values), known[0]), {"constant": 1.0})
        bounds = (-np.inf, np.inf)
        if link in (None, LOGIT) and is_probability(known):
            bounds, known = (0.0, 1.0), np.clip(known, 0, 1)
        elif known.min() >= 0:
            bounds = (0.0, np.inf)
        link = link or self._better_link(known, rows)
        sample, centre, unit = self._sample(known, rows, link)
        floor = -centre / unit if link is IDENTITY and bounds[0] == 0 else None
        members = own_members(sample, effort, floor)
        if self._learners:
            members |= guest_members(self._learners, self._problem, sample, centre, unit)
        mixed, shares = mix(sample, members)
        stack, held_out = Stack(mixed.predict, link, centre, unit, bounds), np.full(len(values), np.nan)
        held_out[rows] = stack.of(mixed.held_out)
        return MemberFit(stack, held_out, shares)

    def _sample(self, values: np.ndarray, rows: np.ndarray, link: Link) -> tuple[Target, float, float]:
        """A sample of the response in the units that its link expects, with its centre and its unit."""
        weights, centre, unit = effective(self.weights[rows]), 0.0, 1.0
        if link is IDENTITY:
            centre = np.average(values, weights=weights)
            unit = np.sqrt(np.average((values - centre) ** 2, weights=weights))
        elif link is not LOGIT:
            unit = np.average(values, weights=weights)
        points = self.points if rows.all() else self.points[rows]
        clusters = None if self._clusters is None else self._clusters[rows]
        folds = self._folds(values, clusters)
        sample = Target(
            self.encoding, points, (values - centre) / unit, weights, link, folds, clusters, self._seed
        )
        return sample, centre, unit

    def _better_link(self, values: np.ndarray, rows: np.ndarray) -> Link:
        """A response between 0 and 1 may be a probability or just small, so a linear fit on each scale decides."""
        if np.isin(values, (0, 1)).all():
            return LOGIT
        if not is_probability(values):
            return IDENTITY

        def error(link: Link) -> float:
            sample, centre, unit = self._sample(values, rows, link)
            means = centre + unit * link.mean(fit_lines(sample).member.held_out)
            return sample.average((means - values) ** 2)

        return min([IDENTITY, LOGIT], key=error)

    def _folds(self, values: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
        """Folds that keep each cluster whole; or without clusters, that share a rare level evenly."""
        if clusters is None:
            ranks = np.argsort(np.argsort(values == values.max(), kind="stable"))
            return ranks % min(INNER_FOLDS, len(values))
        _, numbers, sizes = np.unique(clusters, return_inverse=True, return_counts=True)
        if len(sizes) < 2:
            raise EifkitError(
                f"Auto() checks its fit of {self._problem.response.name} on clusters that it holds out, and its "
                "training rows are all in one. Use more clusters, or GLM()."
            )
        order = np.lexsort([np.random.default_rng(self._seed).random(len(sizes)), -sizes])
        return (np.argsort(order) % INNER_FOLDS)[numbers]

    def diagnostics(
        self, values: np.ndarray, held_out: np.ndarray, shares: Mapping[str, float]
    ) -> dict[str, float]:
        """The shares, and the held-out log loss of a response of 0 and 1, or else the variance explained."""
        rows = np.isfinite(held_out)
        values, means, weights = values[rows], held_out[rows], self.weights[rows]
        result = {f"share: {name}": share for name, share in shares.items()}
        if np.isin(values, (0, 1)).all():
            chances = np.maximum(np.where(values == 1, means, 1 - means), 1e-15)
            return result | {"log_loss": float(np.average(-np.log(chances), weights=weights))}
        if not np.ptp(values):
            return result | {"r_squared": 1.0}
        total = weights @ (values - np.average(values, weights=weights)) ** 2
        return result | {"r_squared": float(1 - weights @ (values - means) ** 2 / total)}
