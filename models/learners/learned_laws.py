"""The laws that a fitted learner gives: a mean, class probabilities, a location and scale, one for each arm."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.base_laws import Finite, MeanOnly
from eifkit.models.design.factors import position
from eifkit.models.learners.residuals import Residuals
from eifkit.models.protocol import Array, Law, Values, node_shape


class Predicts(Protocol):
    """Anything fitted that predicts at broadcast points. A law shows its `estimator` to the user."""

    estimator: Any

    def at(self, given: Values) -> np.ndarray:
        """The probability of each class, or the one mean, along a new first axis."""


class LearnedMean(MeanOnly):
    def __init__(self, fitted: Predicts) -> None:
        self._fitted, self.estimator = fitted, fitted.estimator

    def mean(self, given: Values) -> Array:
        return self._fitted.at(given)[0]


def class_codes(name: str, levels: Sequence[float] | np.ndarray, values: np.ndarray) -> np.ndarray:
    """The position of each value of a response among its sorted levels, which is what a classifier learns."""
    codes = position(np.asarray(levels), values)
    if (codes == len(levels)).any():
        raise EifkitError(f"{name} has values that are not among its levels.")
    return codes


class LearnedClasses(Finite):
    def __init__(self, fitted: Predicts, levels: tuple[float, ...]) -> None:
        self._fitted, self.estimator, self.support = fitted, fitted.estimator, levels

    def masses(self, given: Values) -> Any:
        return self._fitted.at(given)


class LocationScale(LearnedMean):
    """The response is its location, plus its scale times a residual whose law is the same everywhere."""

    def __init__(self, location: Predicts, log_scale: Predicts | None, residuals: Residuals) -> None:
        super().__init__(location)
        self._log_scale, self._residuals = log_scale, residuals

    def density(self, value: Array, given: Values) -> Array:
        scale = self._scale(given)
        return self._residuals.density((value - self.mean(given)) / scale) / scale

    def cdf(self, value: Array, given: Values) -> Array:
        return self._residuals.cdf((value - self.mean(given)) / self._scale(given))

    def quantile(self, probability: Array, given: Values) -> Array:
        return self.mean(given) + self._scale(given) * self._residuals.quantile(probability)

    def nodes(self, given: Values, size: int) -> tuple[Array, Array]:
        points, weights = (part.reshape(node_shape(given)) for part in self._residuals.nodes(size))
        return self.mean(given) + self._scale(given) * points, weights

    def _scale(self, given: Values) -> Array:
        return 1.0 if self._log_scale is None else np.exp(self._log_scale.at(given)[0])


class ByArm(Law):
    """A law for each level of one predictor. A level with no training row gives NaN."""

    def __init__(
        self, laws: dict[int, Law], arm_of: Callable[[Values], np.ndarray], columns: Sequence[str]
    ) -> None:
        """`arm_of` gives each point's key in `laws`, and `columns` are the predictors that those laws read."""
        self._laws, self._arm_of, self._columns = laws, arm_of, columns
        self.support = next(iter(laws.values())).support

    def mean(self, given: Values) -> Array:
        return self._merge(lambda law, part: law.mean(part), given)

    def density(self, value: Array, given: Values) -> Array:
        return self._merge(lambda law, part: law.density(value, part), given)

    def cdf(self, value: Array, given: Values) -> Array:
        return self._merge(lambda law, part: law.cdf(value, part), given)

    def quantile(self, probability: Array, given: Values) -> Array:
        return self._merge(lambda law, part: law.quantile(probability, part), given)

    def nodes(self, given: Values, size: int) -> tuple[Array, Array]:
        if self.support is not None:
            return super().nodes(given, size)
        points = self._merge(lambda law, part: law.nodes(part, size)[0], given)
        return points, self._merge(lambda law, part: law.nodes(part, size)[1], given)

    def _merge(self, evaluate: Callable[[Law, Values], Array], given: Values) -> Array:
        arms, columns = self._arm_of(given), self._columns
        shape = np.broadcast_shapes((), *(np.shape(given[name]) for name in columns))
        result = np.full(arms.shape, np.nan)
        present = [arm for arm in self._laws if (arms == arm).any()]
        for arm in present or list(self._laws)[:1]:
            part = dict(given)
            # Where each point is in one arm only, a NaN tells the other arms' learners to skip it.
            if columns and arms.size > 1 and np.broadcast_shapes(shape, arms.shape) == shape:
                part[columns[0]] = np.where(arms == arm, given[columns[0]], np.nan)
            result = np.where(arms == arm, evaluate(self._laws[arm], part), result)
        return result
