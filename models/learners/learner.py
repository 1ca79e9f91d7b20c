"""Any scikit-learn regressor or classifier as a nuisance model."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.arrays import random_folds
from eifkit.models.checks import training
from eifkit.models.design.factors import UnknownPredictor, inputs, levels_of, position, response_levels
from eifkit.models.learners.learned_laws import ByArm, LearnedClasses, LearnedMean, LocationScale, class_codes
from eifkit.models.learners.residuals import Residuals, check_enough_rows, check_has_noise
from eifkit.models.protocol import Law, Prepared, Problem, Traits, Values

#: The folds within the training rows that give residuals.
RESIDUAL_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Learner:
    """A scikit-learn estimator, which is cloned for each fit.

    Features come as a data frame, in the order of the predictors. Text has a column for each level, such as
    `site_north` and `site_south`; a pipeline selects columns by these names. For LightGBM and XGBoost, characters
    that they refuse in a name become `_`.

    Each `random_state` that is `None` gets the fit's seed, in pipelines, splitters and a search's candidates too.
    Those that you set are kept. numpy's global generator is seeded during the fit, and then put back.

    Weights go to `sample_weight`, which in a pipeline is that of the last step. With scikit-learn's metadata
    routing on, they go to each step that requests `sample_weight`, and every model must. A learner that takes none
    is refused when rows have unequal weights, as in the bootstrap.

    Settings of `sklearn.set_config` at the time of the fit hold for its later predictions too.

    Args:
        estimator: A regressor, or a classifier with `predict_proba`. It gets a data frame of the predictors
            in their order, with a column "name_label" for each level of text.
        classifier: Takes the place of a regressor where the response is discrete, so that one Learner can
            serve every nuisance.
        scale: A regressor for the log of the residuals' size, where the law of a continuous response is
            needed. Without it the scale is constant.
        by: A discrete predictor. Each of its levels gets its own fit, and it is not a feature.

    >>> from sklearn.linear_model import Ridge
    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.Learner(Ridge(), by="a")}
    >>> round(ek.fit(ek.catalog.ate("a", "y", "x"), frame, models).estimate)
    2
    """

    estimator: Any
    _: KW_ONLY
    classifier: Any = None
    scale: Any = None
    by: str | None = None

    def __post_init__(self) -> None:
        from eifkit.models.learners.scikit import classifies, is_estimator, title

        for role in ("estimator", "classifier", "scale"):
            value = getattr(self, role)
            if value is None and role != "estimator":
                continue
            if not is_estimator(value):
                raise EifkitError(f"{role} must be a scikit-learn estimator, such as Ridge(), not {value!r}.")
        if self.classifier is not None and not classifies(self.classifier):
            raise EifkitError(f"classifier must be a classifier, and {title(self.classifier)} is not one.")
        if self.scale is not None and classifies(self.scale):
            raise EifkitError(f"scale must be a regressor, and {title(self.scale)} is a classifier.")
        if classifies(self.estimator) and (self.classifier is not None or self.scale is not None):
            raise EifkitError("With classifier= or scale=, the first estimator must be a regressor.")
        if not isinstance(self.by, str | None):
            raise EifkitError(f"by is the name of one column, not {self.by!r}.")

    @property
    def traits(self) -> Traits:
        return Traits(flexible=True)

    def prepare(self, problem: Problem) -> Prepared:
        return _PreparedLearner(self, problem)


class _PreparedLearner:
    def __init__(self, model: Learner, problem: Problem) -> None:
        from eifkit.models.learners.scikit import Features, classifies, title

        column, columns = problem.response, inputs(problem)
        is_discrete = bool(response_levels(problem))
        estimator = model.classifier if is_discrete and model.classifier is not None else model.estimator
        name, is_classifier = title(estimator), classifies(estimator)
        if is_classifier and not is_discrete:
            raise EifkitError(
                f"{name} is a classifier, but {column.name} is not discrete. Use Learner(regressor, "
                "classifier=...), or declare the variable's levels."
            )
        if is_discrete and not is_classifier and (problem.needs == "law" or column.labels is not None):
            raise EifkitError(
                f"The probabilities of {column.name} are needed, and {name} is a regressor. Use "
                "Learner(regressor, classifier=...), or give its Variable kind='continuous' if it is so."
            )
        self.model, self.problem, self.estimator = model, problem, estimator
        self.levels = levels_of(column, problem) if is_classifier else np.zeros(0)
        self.by, self.arms = _split_by(model.by, problem)
        self.features = Features([c for c in columns.values() if c.name != self.by], problem)
        self.has_residuals = problem.needs == "law" and not is_classifier
        parts = [name]
        if self.by is not None:
            parts.append(f"by {self.by}")
        if self.has_residuals:
            scale = "constant" if model.scale is None else title(model.scale)
            parts.append(f"scale {scale}, smoothed residuals")
        self.description = f"Learner({'; '.join(parts)})"

    def arm_of(self, given: Values) -> np.ndarray:
        return np.zeros((), dtype=int) if self.by is None else position(self.arms, given[self.by])

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        weights, values = training(self.problem, weights, response)
        if len(self.levels):
            values = class_codes(self.problem.response.name, self.levels, values)
        arms = np.broadcast_to(self.arm_of(self.problem.data), weights.shape)
        laws: dict[int, Law] = {}
        for arm in np.unique(arms[weights > 0]).tolist():
            rows = np.flatnonzero((arms == arm) & (weights > 0))
            points, _ = self.features.points(
                {name: self.problem.data[name][rows] for name in self.features.columns}
            )
            points = points if len(points) else np.zeros((0, len(rows)))
            laws[arm] = self._fit_arm(rows, points, values[rows], weights[rows], seed)
        return laws[0] if self.by is None else ByArm(laws, self.arm_of, self.features.columns)

    def _fit_arm(
        self, rows: np.ndarray, points: np.ndarray, values: np.ndarray, weights: np.ndarray, seed: int
    ) -> Law:
        from eifkit.models.learners.scikit import FittedEstimator

        fitted = FittedEstimator(
            self.estimator, self.features, points, values, weights, seed, len(self.levels)
        )
        if len(self.levels):
            return LearnedClasses(fitted, tuple(self.levels.tolist()))
        if not self.has_residuals:
            return LearnedMean(fitted)
        name = self.problem.response.name
        check_enough_rows(name, values)
        folds = _residual_folds(self.problem, rows, seed)

        def out_of_fold(estimator: Any, target: np.ndarray) -> np.ndarray:
            # A flexible learner's residuals on its own rows are too narrow.
            result = np.empty(len(target))
            for out in (folds == fold for fold in np.unique(folds)):
                inner = FittedEstimator(
                    estimator, self.features, points[:, ~out], target[~out], weights[~out], seed
                )
                result[out] = inner.predict(points[:, out])[0]
            return result

        residuals, scale = values - out_of_fold(self.estimator, values), None
        check_has_noise(name, values, np.std(residuals), least_share=1e-10)
        if self.model.scale is not None:
            # On the log scale no prediction is negative. The offset keeps a residual of zero finite.
            sizes = np.log(np.abs(residuals) + 0.01 * np.abs(residuals) @ weights / weights.sum())
            scale = FittedEstimator(self.model.scale, self.features, points, sizes, weights, seed)
            residuals = residuals / np.exp(out_of_fold(self.model.scale, sizes))
        return LocationScale(fitted, scale, Residuals(residuals, weights))


def _residual_folds(problem: Problem, rows: np.ndarray, seed: int) -> np.ndarray:
    """A fold for each of these rows. A learner that has seen a row's cluster predicts it too well."""
    units = rows if problem.clusters is None else problem.clusters[rows]
    if (units == units[0]).all():
        raise EifkitError(
            f"The training rows for the law of {problem.response.name} are all in one cluster, which leaves none "
            "to hold out for residuals. Use GLM()."
        )
    return random_folds(units, RESIDUAL_FOLDS, seed)


def _split_by(by: str | None, problem: Problem) -> tuple[str | None, np.ndarray]:
    """The predictor that splits the rows, if this problem has it, and its levels."""
    columns, name = inputs(problem), problem.response.name
    # One Learner may serve every nuisance, among them the law of `by` and nested means that have left it behind.
    if by is None or (by not in columns and (by == name or name not in problem.data)):
        return None, np.zeros(1)
    if by not in columns:
        raise UnknownPredictor.among("by=", [by], problem)
    levels = levels_of(columns[by], problem)
    if columns[by].levels is None and len(levels) > 20:
        raise EifkitError(f"by={by!r} needs a discrete predictor, and that one has {len(levels)} values.")
    return by, levels
