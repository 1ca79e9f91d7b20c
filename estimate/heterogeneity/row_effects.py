"""`row_effects`: a learner fitted to the derived scores, which predicts the effect for new rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from eifkit.checks import check_choice, check_count, check_finite
from eifkit.derive.language import as_estimand
from eifkit.derive.roles import several
from eifkit.errors import EifkitError
from eifkit.estimate.data.folds import whole_units
from eifkit.estimate.data.frames import as_frame
from eifkit.estimate.data.uses import covariate_columns
from eifkit.estimate.heterogeneity.averages import check_modifiers, compared_arms, modifiers_of, subgroup_of
from eifkit.estimate.heterogeneity.bases import problem_of
from eifkit.estimate.heterogeneity.held_out import FEWEST_IN_GROUP, group_table
from eifkit.estimate.heterogeneity.new_rows import coded_rows
from eifkit.estimate.heterogeneity.row_scores import row_scores
from eifkit.estimate.heterogeneity.rules import Rule
from eifkit.estimate.nuisances.choices import with_words_read
from eifkit.estimate.precision import double_precision
from eifkit.estimate.reports.rendering import Section, Tables
from eifkit.estimate.reports.results import Result
from eifkit.models import Learner
from eifkit.models.protocol import Law, Model, Values, traits_of


class RowEffects(Tables):
    """The effect as a function of some covariates.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, e = np.random.default_rng(0).normal(size=(2, 200))
    >>> a = np.arange(200) % 2
    >>> frame = pd.DataFrame({"x": x, "a": a, "y": 2 * a + x + e})
    >>> frame["y"] += 2 * a * x
    >>> result = ek.fit(ek.catalog.ate("a", "y", "x"), frame, {"y": ek.models.GLM("a * x")})
    >>> effects = ek.row_effects(result, learner=ek.models.GLM())
    >>> effects.predict(pd.DataFrame({"x": [0, 1]})).round().tolist()
    [2.0, 4.0]
    """

    def __init__(self, result: Result, columns: Sequence[str], model: Model) -> None:
        (self._estimand,) = result._answer.estimands.values()
        (self._rows,) = row_scores(result._answer).values()
        table, self._seed = self._rows.table, result._answer.plan.options.seed
        self._columns, self._folds = {name: table.columns[name] for name in columns}, result._answer.folds
        problem = problem_of(table, columns)
        if problem.clusters is not None:
            factors = {name: table.values[name] for name, own in self._columns.items() if own.levels}
            problem = replace(problem, clusters=whole_units(problem.clusters, factors))
        with double_precision():
            self._prepared = model.prepare(problem)
        self._values = problem.data
        #: Each row's score. It is noisy, and its mean given the covariates is the effect.
        self.scores = pd.Series(self._rows.scores, table.index, name="score")

    def predict(self, frame: Any) -> pd.Series:
        """The effect at each row of a frame, which needs only the covariates. It has no standard error.

        Args:
            frame: A pandas or polars frame.

        Returns:
            A Series with the frame's index.
        """
        frame = as_frame(frame)
        values = coded_rows(frame, self._columns)
        return pd.Series(_predicted(self._law, values, len(frame)), frame.index, name="effect")

    def check(self, groups: int = 4, level: float = 0.95) -> pd.DataFrame:
        """The predicted effect beside the estimated one, in groups from the lowest prediction to the highest.

        Each fold after the first is predicted from the folds before it.

        Args:
            groups: The number of groups.
            level: The level of the intervals.

        Returns:
            A frame with a row for each group.
        """
        check_count("groups", groups, 2)
        checked = self._folds > 0
        scores, sample = self._rows.scores[checked], self._rows.sample.at_rows(checked)
        return group_table(scores, self._ahead[checked], self._folds[checked], sample, groups, level)

    def rule(
        self,
        depth: int = 2,
        on: Any = None,
        *,
        cost: float = 0.0,
        better: str = "higher",
        held_out: float = 0.5,
        level: float = 0.95,
    ) -> Rule:
        """The tree of `depth` 1 or 2 that gains most by giving the first arm of the contrast, and not the second.

        It splits `on` some of the covariates, and treats where the benefit is over `cost`. A random share `held_out`
        of the rows, or of the clusters, has no say in it, and gives its value.

        Args:
            depth: 1 or 2.
            on: The covariates that it may split on. The default is all.
            cost: What treating a row costs, in the outcome's units.
            better: Whether a "higher" or a "lower" outcome is.
            held_out: The share that gives its value.
            level: The level of the intervals.

        Returns:
            A rule that prints, and has `predict(frame)`.
        """
        if isinstance(depth, bool) or depth not in (1, 2):
            raise EifkitError(f"depth must be 1 or 2, since every tree is tried; got {depth!r}.")
        check_finite("cost", cost)
        check_choice("better", better, ("higher", "lower"))
        arms = compared_arms(self._estimand)
        if isinstance(held_out, bool) or not (isinstance(held_out, Real) and 0 < float(held_out) < 1):
            raise EifkitError(f"held_out is a share of the rows, such as 0.5; got {held_out!r}.")
        names = list(self._columns) if on is None else several(on)
        if not names or not all(isinstance(name, str) and name in self._columns for name in names):
            raise EifkitError(f"on takes a list of some of the columns {list(self._columns)}; got {on!r}.")
        if filled := [name for name in names if self._columns[name].filled is not None]:
            raise EifkitError(
                f"A rule cannot split on {filled}, which have missing values. Leave them out of on=."
            )
        units = self._rows.sample.units
        ranks = np.random.default_rng([self._seed, 1]).permutation(units.max() + 1)
        is_held_out = (ranks < round(held_out * len(ranks)))[units]
        if min(is_held_out.sum(), (~is_held_out).sum()) < FEWEST_IN_GROUP or len(set(units[is_held_out])) < 2:
            raise EifkitError(
                f"A rule needs {FEWEST_IN_GROUP} rows to choose it, and as many to value it, from several clusters."
            )
        columns = {name: self._columns[name] for name in names}
        return Rule(self._rows, columns, is_held_out, depth, cost, level, arms, better)

    @cached_property
    def _law(self) -> Law:
        return self._fitted(True)

    @cached_property
    def _ahead(self) -> np.ndarray:
        """If two folds each ranked the other, their errors would go together, and a test would reject too often."""
        predicted = np.full(len(self._folds), np.nan)
        for fold in range(1, self._folds.max() + 1):
            rows = self._folds == fold
            values = {name: own[rows] for name, own in self._values.items()}
            predicted[rows] = _predicted(self._fitted(self._folds < fold), values, rows.sum())
        return predicted

    def _fitted(self, rows: np.ndarray | bool) -> Law:
        weights = self._rows.sample.weights * rows
        with double_precision():
            return self._prepared.fit(weights, self._seed, self._rows.scores).collapse()

    def _sections(self) -> Iterable[Section]:
        text = (
            f"Effects given {', '.join(self._columns)}, by {self._prepared.description} on the scores of "
            f"{len(self.scores):,} rows. Use predict(frame), check() and rule()."
        )
        yield "", text


def row_effects(result: Result, on: Any = None, learner: Any = "auto") -> RowEffects:
    """Learn how an effect varies from row to row, by a regression of the scores of its fit.

    Args:
        result: A cross-fitted result of `fit`, for one estimand that averages over baseline covariates.
        on: The names of the covariates that the effect may vary with. The default is all of them.
        learner: A model, a scikit-learn regressor, or "auto".

    Returns:
        An object with `predict(frame)`, `check(groups)`, `rule(depth)` and the `scores`.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> x, a, e = np.random.default_rng(0).normal(size=(3, 400))
    >>> frame = pd.DataFrame({"x": x, "a": a > 0, "y": (a > 0) * 2 * x + e / 10})
    >>> result = ek.fit(ek.catalog.ate("a", "y", "x"), frame, {"y": ek.models.GLM("a * x")})
    >>> effects = ek.row_effects(result, learner=ek.models.GLM())
    >>> effects.predict(pd.DataFrame({"x": [-1, 1]})).round().tolist()
    [-2.0, 2.0]
    """
    if not isinstance(result, Result):
        raise EifkitError(
            f"row_effects takes what ek.fit returns for an average effect, not a {type(result).__name__}. For a "
            "projection, pass result.average."
        )
    if result.parts:
        raise EifkitError(
            f"This result combines several fits. Pass one, such as result.parts[{next(iter(result.parts))!r}]."
        )
    answer = result._answer
    if len(answer.estimands) > 1:
        raise EifkitError(
            f"row_effects takes the fit of one estimand. Fit one of {list(answer.estimands)} alone."
        )
    estimand = as_estimand(next(iter(answer.estimands.values())))
    if subgroup_of(estimand):
        raise EifkitError(
            "This estimand averages over a subgroup, such as the treated, so its scores are not those of every row. "
            "Given the covariates the effect is the same in everyone: fit the average effect."
        )
    if not answer.folds.any():
        raise EifkitError("A row's score must come from models that did not see it. Fit with folds=5.")
    columns = modifiers_of(estimand) if on is None else list(dict.fromkeys(several(on)))
    if on is None and not columns:
        check_modifiers(estimand, covariate_columns([estimand]))
        raise EifkitError("The estimand has no covariates for its effect to vary with.")
    if not columns or not all(isinstance(name, str) for name in columns):
        raise EifkitError(
            f"on takes the names of covariates that every mean is given, here {modifiers_of(estimand)}."
        )
    check_modifiers(estimand, columns)
    return RowEffects(result, columns, _as_model(learner))


def _as_model(learner: Any) -> Model:
    model = Learner(learner) if hasattr(learner, "get_params") else with_words_read(learner)
    if isinstance(model, type | Mapping) or not isinstance(model, Model) or traits_of(model).given_draws:
        raise EifkitError(
            f'learner takes a model of a mean, a scikit-learn regressor or "auto", not {learner!r}.'
        )
    return model


def _predicted(law: Law, values: Values, rows: int) -> np.ndarray:
    if not rows:
        return np.zeros(0)
    with double_precision():
        means = np.broadcast_to(law.mean({name: own[None] for name, own in values.items()}), (1, rows))[0]
    if not np.isfinite(means).all():
        raise EifkitError(f"The learner has no prediction for {np.sum(~np.isfinite(means)):,} of the rows.")
    return np.array(means, dtype=float)
