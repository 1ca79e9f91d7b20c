"""The laws that a sum of trees gives: a mean with normal noise, or a probit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any, Self

import numpy as np
from scipy.special import ndtr, ndtri

from eifkit.errors import EifkitError
from eifkit.models.bart.forest import Bins, Forest
from eifkit.models.base_laws import Finite, MeanOnly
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
    centre: float
    unit: float
    #: Whether the result has an axis of draws.
    has_draws: bool = True
    _known: dict[bytes, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_known": {}}

    def __call__(self, given: Values) -> np.ndarray:
        digest = sha256()
        for name in self.inputs.features.columns:
            digest.update(repr(np.shape(given[name])).encode())
            digest.update(np.ascontiguousarray(given[name], dtype=float).data)
        if (values := self._known.get(key := digest.digest())) is None:
            values = self._evaluate(given)
            if values.size + sum(known.size for known in list(self._known.values())) > MOST_REMEMBERED:
                self._known.clear()
            if values.size <= MOST_REMEMBERED:
                self._known[key] = values
        return values.copy()

    def _evaluate(self, given: Values) -> np.ndarray:
        points, shape = self.inputs(given)
        bins, is_unknown = self.bins(points), np.isnan(points).any(axis=0).reshape(shape)
        *lead, draws, rows = (1, 1, *shape)[-max(2, len(shape)) :]
        if not self.has_draws:
            values = self.forest(bins).reshape(shape)
        elif draws == 1 or self.forest.draws == 1:
            values = self.forest(bins).reshape(-1, *lead, draws, rows)
            values = values[0] if draws > 1 else np.moveaxis(values[..., 0, :], 0, -2)
        else:
            bins = bins.reshape(len(bins), -1, self.forest.draws, rows)
            each = [
                self.forest.select(slice(draw, draw + 1))(bins[:, :, draw].reshape(len(bins), -1))
                for draw in range(draws)
            ]
            values = np.stack([one.reshape(*lead, rows) for one in each], axis=-2)
        return np.where(is_unknown, np.nan, self.centre + self.unit * values)

    def select(self, draws: slice) -> Surface:
        return replace(self, forest=self.forest.select(draws))

    def collapse(self) -> Surface:
        return replace(self, forest=self.forest.mean(), has_draws=False)


class _Trees(Law):
    def __init__(self, surface: Surface, noise: np.ndarray, monitored: Mapping[str, np.ndarray]) -> None:
        """`monitored` has arrays of shape (chains, draws)."""
        self._surface, self._noise, self._monitored = surface, noise[:, None], monitored
        self.draws = surface.forest.draws

    def select(self, draws: slice) -> Self:
        if not self.draws:
            return self
        if not (count := len(range(self.draws)[draws])):
            raise EifkitError(f"{draws} selects none of the {self.draws} draws.")
        law = copy(self)
        law._surface, law._noise, law.draws = self._surface.select(draws), self._noise[draws], count
        law._monitored = {name: values.reshape(1, -1)[:, draws] for name, values in self._monitored.items()}
        return law

    def collapse(self) -> Self:
        if not self.draws:
            return self
        law = copy(self)
        law._surface, law._noise, law.draws = self._surface.collapse(), self._noise.mean(), 0
        return law

    def to_arviz(self) -> Any:
        """Trees have no fixed parameters, so these are the summaries by which the chains are judged."""
        if not self.draws:
            raise EifkitError("This law is a posterior mean, and has no draws to convert.")
        return as_arviz(self._monitored)


class TreeMean(_Trees, MeanOnly):
    def mean(self, given: Values) -> Array:
        return self._surface(given)


class TreeNormal(TreeMean):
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
