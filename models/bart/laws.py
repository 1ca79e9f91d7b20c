"""The laws that a sum of trees gives: a mean with normal noise, or a probit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from eifkit.errors import EifkitError
from eifkit.models.arrays import digest_of
from eifkit.models.bart.forest import Bins, Forest
from eifkit.models.bart.line import LinearTerm
from eifkit.models.base_laws import Finite, count_selected
from eifkit.models.bayes.arviz_data import as_arviz
from eifkit.models.learners.scikit import Features
from eifkit.models.protocol import Array, Law, Values

#: The most numbers that a surface remembers, since a score asks for the same points again and again.
MOST_REMEMBERED = 2**23


@dataclass(frozen=True, eq=False)
class Inputs:
    """From predictors to what the trees split on: their own columns, and then each treatment's propensity."""

    features: Features
    propensities: Sequence[Surface] = ()

    def __call__(self, given: Values) -> tuple[np.ndarray, tuple[int, ...]]:
        """An array of shape (columns, points), and the shape of those points."""
        points, shape = self.features.points(given)
        scores = [np.broadcast_to(surface(given), shape).reshape(1, -1) for surface in self.propensities]
        return np.concatenate([points, *scores]), shape


@dataclass(frozen=True, eq=False)
class Surface:
    """A fitted function of the predictors, in the response's units or as a probit."""

    inputs: Inputs
    bins: Bins
    forest: Forest
    line: LinearTerm
    centre: float
    unit: float
    #: Whether the result has an axis of draws.
    has_draws: bool = True
    _known: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def __call__(self, given: Values) -> np.ndarray:
        key = digest_of(given[name] for name in self.inputs.features.columns)
        if (values := self._known.get(key)) is None:
            values = self._evaluate(given)
            if values.size + sum(known.size for known in list(self._known.values())) > MOST_REMEMBERED:
                self._known.clear()
            if values.size <= MOST_REMEMBERED:
                self._known[key] = values
        return values.copy()

    def _evaluate(self, given: Values) -> np.ndarray:
        points, shape = self.inputs(given)
        *lead, draws, rows = (1, 1, *shape)[-max(2, len(shape)) :]
        if not self.has_draws:
            return self.at(points).reshape(shape)
        if draws == 1 or self.forest.draws == 1:
            values = self.at(points).reshape(-1, *lead, draws, rows)
            return values[0] if draws > 1 else np.moveaxis(values[..., 0, :], 0, -2)
        points = points.reshape(len(points), -1, self.forest.draws, rows)
        each = [
            self.select(slice(draw, draw + 1)).at(points[:, :, draw].reshape(len(points), -1))
            for draw in range(draws)
        ]
        return np.stack([one.reshape(*lead, rows) for one in each], axis=-2)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Each draw at each point, from an array of shape (columns, points). The line passes on any NaN."""
        return self.centre + self.unit * (self.forest(self.bins(points)) + self.line(points))

    def select(self, draws: slice) -> Surface:
        return replace(self, forest=self.forest.select(draws), line=self.line.select(draws))

    def collapse(self) -> Surface:
        return replace(self, forest=self.forest.mean(), line=self.line.mean(), has_draws=False)


class _Trees(Law):
    def __init__(self, surface: Surface, noise: np.ndarray, monitored: Mapping[str, np.ndarray]) -> None:
        """`monitored` has arrays of shape (chains, draws)."""
        self._surface, self._noise, self._monitored = surface, noise[:, None], monitored
        self.draws, self.chains = surface.forest.draws, len(monitored["average"])

    def select(self, draws: slice) -> Self:
        if not self.draws:
            return self
        count = count_selected(draws, self.draws)
        law = copy(self)
        law._surface, law._noise, law.draws = self._surface.select(draws), self._noise[draws], count
        law.chains = 1
        law._monitored = {name: values.reshape(1, -1)[:, draws] for name, values in self._monitored.items()}
        return law

    def collapse(self) -> Self:
        if not self.draws:
            return self
        law = copy(self)
        law._surface, law._noise, law.draws = self._surface.collapse(), self._noise.mean(), 0
        law.chains = 1
        return law

    def to_arviz(self) -> Any:
        """Trees have no fixed parameters, so these are the summaries by which the chains are judged."""
        if not self.draws:
            raise EifkitError("This law is a posterior mean, and has no draws to convert.")
        return as_arviz(self._monitored)


class TreeNormal(_Trees):
    def mean(self, given: Values) -> Array:
        return self._surface(given)

    def density(self, value: Array, given: Values) -> Array:
        scores = (value - self.mean(given)) / self._noise
        return np.exp(-(scores**2) / 2) / (np.sqrt(2 * np.pi) * self._noise)

    def cdf(self, value: Array, given: Values) -> Array:
        return ndtr((value - self.mean(given)) / self._noise)

    def quantile(self, probability: Array, given: Values) -> Array:
        return self.mean(given) + self._noise * ndtri(probability)


class TreeProbit(_Trees, Finite):
    def masses(self, given: Values) -> Any:
        probit = self._surface(given)
        return ndtr(-probit), ndtr(probit)
