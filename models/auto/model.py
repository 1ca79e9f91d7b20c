"""`Auto`: which stacks a problem needs, and the law that they make."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from eifkit.checks import check_choice
from eifkit.errors import EifkitError
from eifkit.models.auto.effort import EFFORTS
from eifkit.models.auto.encoding import EncodedRows, Schema
from eifkit.models.auto.guests import named
from eifkit.models.auto.links import SIZE
from eifkit.models.auto.predicting import Predictor, single_threaded
from eifkit.models.auto.thresholds import fit_together
from eifkit.models.auto.training_rows import TrainingRows, is_probability
from eifkit.models.checks import training as checked
from eifkit.models.design.factors import response_levels
from eifkit.models.learners.learned_laws import LearnedClasses, LearnedMean, LocationScale, class_codes
from eifkit.models.learners.residuals import Residuals, check_enough_rows, check_has_noise
from eifkit.models.learners.scikit import classifies, is_estimator, no_probabilities
from eifkit.models.protocol import Law, Model, Prepared, Problem, Traits


@dataclass(frozen=True, eq=False)
class Auto:
    """A stack of penalised regressions, splines, a kernel and boosted trees, for any nuisance.

    Each fit tunes its members and chooses their shares by cross-validation within its own training rows.

    Penalties maximise the marginal likelihood. A treatment's main effect is not shrunk. A column with two values is
    never scaled by its deviation, which would let a rare indicator escape its penalty. With under 15 rows only the
    linear member is fitted.

    The shares are positive, sum to one, and minimise the loss on held-out rows: squared error, or log loss on the
    logit scale. A member with a share under 5% is dropped. Trees and your own learners are checked on four inner
    folds. The regressions leave out one row at a time by a formula, and are charged for the freedom that their
    tuning used. No row outside the training fold is read, even to scale a column.

    With clusters, every inner fold keeps them whole, the regressions leave out folds in place of rows, and
    penalties rise for as long as that predicts held-out clusters better.

    The seed decides the inner folds, the landmarks and the trees. A fit uses one thread, and gives the same numbers
    on any executor.

    Args:
        learners: scikit-learn estimators to add to the stack. A regressor joins the stack of every mean and
            probability, and a classifier those of discrete responses. A model such as `BART()` joins as
            a regressor does.
        effort: "low", "medium" or "high". More effort buys a finer kernel and slower boosting; "low" has no trees.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> models = {"y": ek.models.Auto(effort="low")}
    >>> round(ek.fit(ek.catalog.ate("a", "y", "x"), frame, models, folds=2).estimate)
    2
    """

    learners: Sequence[Any] = ()
    _: KW_ONLY
    effort: str = "medium"

    def __post_init__(self) -> None:
        check_choice("effort", self.effort, tuple(EFFORTS))
        if not isinstance(self.learners, list | tuple):
            raise EifkitError(
                f"learners must be a list of estimators, such as [Ridge()]; got {self.learners!r}."
            )
        for learner in self.learners:
            if isinstance(learner, Model) and not isinstance(learner, type):
                continue
            if not is_estimator(learner):
                raise EifkitError(
                    f"A learner must be a scikit-learn estimator, such as Ridge(), not {learner!r}."
                )
            # A stack has no predict_proba until its default final estimator is fitted.
            has_probabilities = hasattr(learner, "predict_proba") or hasattr(learner, "stack_method")
            if classifies(learner) and not has_probabilities:
                raise no_probabilities(learner)
        object.__setattr__(self, "learners", tuple(self.learners))

    @property
    def traits(self) -> Traits:
        return Traits(flexible=True, self_tuning=True)

    def prepare(self, problem: Problem) -> Prepared:
        return _Prepared(self, problem)


class _Prepared:
    def __init__(self, model: Auto, problem: Problem) -> None:
        self._problem, self._schema = problem, Schema(problem)
        self._learners, self._effort = named(model.learners), EFFORTS[model.effort]
        levels, is_text = response_levels(problem), problem.response.labels is not None
        self._levels = levels if problem.needs == "law" or is_text or len(levels) == 2 else ()
        if self._levels:
            parts = ["probabilities"]
        else:
            parts = ["mean" if problem.needs == "mean" else "location, scale and smoothed residuals"]
        parts.append(f"{model.effort} effort")
        if not self._levels:
            self._learners = {
                name: learner for name, learner in self._learners.items() if not classifies(learner)
            }
        if self._learners:
            parts.append(f"with {', '.join(self._learners)}")
        self.description = f"Auto({'; '.join(parts)})"

    def fit(self, weights: np.ndarray, seed: int, response: np.ndarray | None = None) -> Law:
        weights, values = checked(self._problem, weights, response)
        with single_threaded():
            training = TrainingRows(self._problem, self._schema, self._learners, weights, seed)
            return self._fit(training, values[training.places])

    def fit_along(self, weights: np.ndarray, seed: int, responses: np.ndarray) -> list[Law]:
        """Probabilities share their stacks, so each law is close to what `fit` gives, and not the same."""
        responses = np.array([checked(self._problem, weights, row)[1] for row in responses])
        with single_threaded():
            training = TrainingRows(
                self._problem, self._schema, self._learners, np.asarray(weights, float), seed
            )
            responses = responses[:, training.places]
            if self._problem.needs == "mean" and not self._levels and are_thresholds(responses):
                return list(fit_together(training, np.clip(responses, 0, 1), self._effort))
            return [self._fit(training, values) for values in responses]

    def _fit(self, training: TrainingRows, values: np.ndarray) -> Law:
        if self._levels:
            return self._fit_levels(training, values)
        fit = training.fit(values, self._effort)
        mean = Predictor(training.encoding, fit.mean)
        if self._problem.needs == "mean":
            law: Law = LearnedMean(mean)
        else:
            law = LocationScale(mean, *self._fit_residuals(training, values, values - fit.held_out))
        law.diagnostics = training.diagnostics(values, fit.held_out, fit.shares)
        return law

    def _fit_levels(self, training: TrainingRows, values: np.ndarray) -> Law:
        """A stack for each level against the others. Of two levels, one is enough."""
        count, codes = len(self._levels), class_codes(self._problem.response.name, self._levels, values)
        learned = [1] if count == 2 else range(count)
        fits = [training.fit((codes == code) * 1.0, self._effort) for code in learned]
        masses = Predictor(training.encoding, _Masses([fit.mean for fit in fits], count), count)
        law = LearnedClasses(masses, self._levels)
        own = _normalised([fit.held_out for fit in fits], count)[codes, np.arange(len(codes))]
        names = dict.fromkeys(name for fit in fits for name in fit.shares)
        shares = {name: sum(fit.shares.get(name, 0) for fit in fits) / len(fits) for name in names}
        law.diagnostics = training.diagnostics(np.ones(len(codes)), own, shares)
        return law

    def _fit_residuals(
        self, training: TrainingRows, values: np.ndarray, residuals: np.ndarray
    ) -> tuple[Predictor, Residuals]:
        """The scale and the shape, from held-out residuals: those on a fit's own rows are too narrow."""
        name = self._problem.response.name
        check_enough_rows(name, values)
        check_has_noise(name, values, np.nanstd(residuals), least_share=1e-5)
        # The offset keeps the scale away from zero where the response happens to be fitted exactly.
        sizes = np.abs(residuals) + 0.01 * np.nanmean(np.abs(residuals))
        scale = training.fit(sizes, self._effort.for_scale(), SIZE)
        rows = np.isfinite(residuals)
        log_scale = _LogWithin(scale.mean, *np.quantile(scale.held_out[rows], [0.001, 0.999]))
        scales = np.clip(scale.held_out[rows], log_scale.least, log_scale.most)
        shape = Residuals(residuals[rows] / scales, training.weights[rows])
        return Predictor(training.encoding, log_scale), shape


def are_thresholds(responses: np.ndarray) -> bool:
    """Whether they are probabilities that move one way together, apart from a little noise in their own fits."""
    if len(responses) < 4 or not is_probability(responses):
        return False
    moves = np.diff(responses, axis=0)
    return bool(abs(moves.sum()) > 0.5 * np.abs(moves).sum())


def _normalised(chances: list[np.ndarray], count: int) -> np.ndarray:
    if count == 2:
        return np.array([1 - chances[0], chances[0]])
    return np.array(chances) / np.sum(chances, axis=0)


@dataclass(frozen=True)
class _Masses:
    chances: list[Callable[[EncodedRows], np.ndarray]]
    count: int

    def __call__(self, points: EncodedRows) -> np.ndarray:
        return _normalised([chance(points) for chance in self.chances], self.count)


@dataclass(frozen=True)
class _LogWithin:
    """A log scale that keeps to its range in training, since a density divides by the scale."""

    scale: Callable[[EncodedRows], np.ndarray]
    least: float
    most: float

    def __call__(self, points: EncodedRows) -> np.ndarray:
        return np.log(np.clip(self.scale(points), self.least, self.most))
