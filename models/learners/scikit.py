"""One scikit-learn estimator: its features, its seed, its weights, and its predictions at broadcast points."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context, get_config
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline

from eifkit.errors import EifkitError
from eifkit.models.design.factors import Category, DesignFactor, Linear, Missing, category_of
from eifkit.models.learners.estimator_parts import (
    global_seed,
    parts_of,
    routes_metadata,
    seeded_clone,
    weight_keyword,
)
from eifkit.models.protocol import Column, Problem, Values


class Features:
    """The predictors in their order, with a column "name_label" for each level of text."""

    def __init__(self, columns: Sequence[Column], problem: Problem) -> None:
        self.columns, self.response = tuple(column.name for column in columns), problem.response.name
        self._factors: list[DesignFactor] = []
        self.names: list[str] = []
        for column in columns:
            if column.labels is None and not column.is_nominal:
                self._factors.append(Linear(column.name))
                self.names.append(column.name)
                continue
            category: Category = category_of(column, problem)
            self._factors.append(category.coded(reduced=False))
            for label in category.labels:
                self.names.append(_unused(f"{column.name}_{label}", [*self.columns, *self.names]))
        for column in columns:
            if column.filled is not None and not column.is_nominal:
                self._factors.append(Missing(column))
                self.names.append(_unused(f"{column.name}_missing", [*self.columns, *self.names]))

    def points(self, given: Values) -> tuple[np.ndarray, tuple[int, ...]]:
        """The features as (features, points), and the shape of those points."""
        shape = np.broadcast_shapes(*(np.shape(given[name]) for name in self.columns))
        rows = np.empty((len(self.names), *shape))
        places = iter(range(len(rows)))
        for factor in self._factors:
            values = factor.evaluate(given)
            for index in range(len(factor.names)):
                rows[next(places)] = values[index]
        return rows.reshape(len(rows), int(np.prod(shape))), shape


def _unused(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_"
    return name


class FittedEstimator:
    """A fitted copy of an estimator. With `classes`, the response is a position among that many levels."""

    def __init__(
        self,
        estimator: Any,
        features: Features,
        points: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        seed: int,
        classes: int = 0,
    ) -> None:
        self._features, self._classes, self._names = features, classes, _accepted(features.names, estimator)
        self._recent: list[tuple[np.ndarray, np.ndarray]] = []
        self.estimator: Any = None
        # With no features or only one class there is nothing to learn, and most estimators refuse to try.
        if not len(points) or (classes and not np.ptp(values)):
            totals = np.bincount(values, weights, classes) if classes else np.array([values @ weights])
            self._constant = totals / weights.sum()
            return
        self.estimator, options = seeded_clone(estimator, seed, bool(classes)), {}
        # Predictions come later, and a setting such as transform_output must then be what it was in the fit.
        self._config = get_config()
        if (weights != 1).any():
            if keyword := weight_keyword(self.estimator):
                options[keyword] = weights
            elif np.ptp(weights):
                raise _no_weights(estimator, features.response)
        with self._calling("fit"), global_seed(seed):
            self.estimator.fit(self._frame(points), values, **options)
        # Before its fit, a stack or a search does not know whether it will have this method.
        if classes and not hasattr(self.estimator, "predict_proba"):
            raise no_probabilities(estimator)

    def at(self, given: Values) -> np.ndarray:
        """The outputs at broadcast points, along a new first axis."""
        points, shape = self._features.points(given)
        return self.predict(points).reshape(self._classes or 1, *shape)

    def predict(self, points: np.ndarray) -> np.ndarray:
        """The probability of each class, or the one mean, as (outputs, points). A point with a NaN gives NaN."""
        if self.estimator is None:
            return np.repeat(self._constant[:, None], points.shape[1], axis=1)
        # A score asks for the mean and each level's probability at the same points, one after another.
        for known, result in self._recent:
            # Bits are compared, since a NaN that marks a point to skip does not equal itself.
            if np.array_equal(known.view(np.uint64), points.view(np.uint64)):
                return result.copy()
        result = np.full((self._classes or 1, points.shape[1]), np.nan)
        if (valid := np.isfinite(points).all(axis=0)).any():
            distinct, index = _distinct(points if valid.all() else points[:, valid])
            with self._calling("predict"):
                if self._classes:
                    outputs = np.zeros((self._classes, distinct.shape[1]))
                    outputs[self.estimator.classes_] = self.estimator.predict_proba(self._frame(distinct)).T
                else:
                    outputs = np.reshape(
                        self.estimator.predict(self._frame(distinct)), (1, distinct.shape[1])
                    )
            result[:, valid] = outputs[:, index]
        if points.size <= 2**22:
            self._recent = [(points, result.copy()), *self._recent[:1]]
        return result

    def _frame(self, points: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(points.T, columns=self._names, copy=True)

    @contextmanager
    def _calling(self, action: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings(), config_context(**self._config):
                # LightGBM makes up names for the bare array that a pipeline gives it, and then misses them.
                warnings.filterwarnings("ignore", "X does not have valid feature names, but LGBM")
                yield
        except (ValueError, TypeError, KeyError, AttributeError, NotImplementedError) as error:
            raise EifkitError(
                f"{title(self.estimator)} could not {action} {self._features.response} from the features "
                f"{self._names}: {type(error).__name__}: {error}"
            ) from error


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points in their order, and each point's place among them. Hashes are checked, not trusted."""
    hashes = np.zeros(points.shape[1], dtype=np.uint64)
    for row in points:
        hashes = (hashes ^ np.ascontiguousarray(row).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    index, unique = pd.factorize(hashes)
    if len(unique) < len(index):
        examples = np.empty(len(unique), dtype=int)
        examples[index] = np.arange(len(index))
        if np.array_equal(points[:, examples[index]], points):
            return points[:, examples], index
    return points, np.arange(len(index))


def _accepted(names: Sequence[str], estimator: Any) -> list[str]:
    """Feature names without the characters that the boosting libraries refuse, if one of them is in use."""
    if not any(type(part).__module__.startswith(("lightgbm", "xgboost")) for part in parts_of(estimator)):
        return list(names)
    accepted: list[str] = []
    for name in names:
        plain = re.sub(r'[\[\]{}":,<\n\r]', "_", name)
        # LightGBM reads a space as an underscore, and then refuses two names that are the same.
        while plain.replace(" ", "_") in [other.replace(" ", "_") for other in accepted]:
            plain += "_"
        accepted.append(plain)
    return accepted


def _no_weights(estimator: Any, response: str) -> EifkitError:
    why = f"the fit of {response} has weights, from a sampling design or the bootstrap"
    if routes_metadata():
        return EifkitError(
            f"Metadata routing carries no sample_weight to a model in {title(estimator)}, and {why}. Use models "
            "that take weights, and call set_fit_request(sample_weight=True) on each."
        )
    return EifkitError(
        f"{title(estimator)} takes no sample_weight, and {why}. Use a learner that takes them."
    )


def no_probabilities(estimator: Any) -> EifkitError:
    return EifkitError(f"{title(estimator)} gives no probabilities. Wrap it in CalibratedClassifierCV.")


def is_estimator(value: Any) -> bool:
    return not isinstance(value, type) and hasattr(value, "fit") and hasattr(value, "get_params")


def classifies(estimator: Any) -> bool:
    """Whether an estimator is a classifier. One that does not derive from scikit-learn's has no tags."""
    if hasattr(estimator, "__sklearn_tags__"):
        return is_classifier(estimator)
    return hasattr(estimator, "predict_proba")


def title(estimator: Any) -> str:
    if isinstance(estimator, Pipeline):
        return f"Pipeline to {title(estimator.steps[-1][1])}"
    return type(estimator).__name__
