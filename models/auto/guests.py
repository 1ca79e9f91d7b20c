"""A user's own scikit-learn estimators, or models of the protocol, as members of a stack."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from eifkit.models.auto.encoding import EncodedRows
from eifkit.models.auto.links import IDENTITY, LOGIT, Link
from eifkit.models.auto.targets import Member, Target
from eifkit.models.learners.scikit import Features, FittedEstimator, classifies, title
from eifkit.models.protocol import Column, Model, Problem, Values


def named(learners: Sequence[Any]) -> dict[str, Any]:
    """Each learner under the name of its class, which is numbered if it repeats."""
    titles = [title(learner) for learner in learners]
    names = [
        name if titles.count(name) == 1 else f"{name} {titles[: place + 1].count(name)}"
        for place, name in enumerate(titles)
    ]
    return dict(zip(names, learners, strict=True))


@dataclass(frozen=True)
class _Guest:
    mean: Callable[[Values], np.ndarray]
    link: Link
    centre: float
    unit: float

    def __call__(self, points: EncodedRows) -> np.ndarray:
        means = (self.mean(points.given) - self.centre) / self.unit
        return np.broadcast_to(self.link.score(means), len(points))


#: From the training rows among a sample's, to the fitted mean in the response's own units.
Fitter = Callable[[np.ndarray], Callable[[Values], np.ndarray]]


def guest_members(
    learners: dict[str, Any], problem: Problem, sample: Target, centre: float, unit: float
) -> dict[str, Member]:
    """Each learner sees the data in its own units. None joins the stack of a scale."""
    features = Features(list(sample.encoding.schema.columns.values()), problem)
    if not features.names or sample.link not in (IDENTITY, LOGIT):
        return {}
    members, values = {}, centre + unit * sample.values
    for name, learner in learners.items():
        if isinstance(learner, Model):
            fitter = _of_model(learner, problem, sample, values)
        else:
            fitter = _of_estimator(learner, features, sample, values)
        members[name] = _cross_validated(fitter, sample, centre, unit)
    return members


def _of_model(model: Model, problem: Problem, sample: Target, values: np.ndarray) -> Fitter:
    response = Column(problem.response.name, (0.0, 1.0) if sample.is_binary else None)
    data = {**sample.points.given, response.name: values}
    prepared = model.prepare(
        replace(
            problem, response=response, data=data, rows=len(sample), needs="mean", clusters=sample.clusters
        )
    )
    return lambda rows: prepared.fit(sample.weights * rows, sample.seed).collapse().mean


def _of_estimator(learner: Any, features: Features, sample: Target, values: np.ndarray) -> Fitter:
    matrix, classes = features.points(sample.points.given)[0], 2 if classifies(learner) else 0
    values = sample.values.astype(int) if classes else values
    weights = sample.weights if np.ptp(sample.weights) else np.ones(len(sample))

    def fit(rows: np.ndarray) -> Callable[[Values], np.ndarray]:
        fitted = FittedEstimator(
            learner, features, matrix[:, rows], values[rows], weights[rows], sample.seed, classes
        )
        return partial(_last_output, fitted)

    return fit


def _last_output(fitted: FittedEstimator, given: Values) -> np.ndarray:
    return fitted.at(given)[-1]


def _cross_validated(fitter: Fitter, sample: Target, centre: float, unit: float) -> Member:
    def fit(rows: np.ndarray) -> _Guest:
        return _Guest(fitter(rows), sample.link, centre, unit)

    folds = sample.folds.max() + 1
    held_out = np.empty(len(sample))
    for inside in (sample.folds == fold for fold in range(folds)):
        held_out[inside] = fit(~inside)(sample.points[inside])
    return Member(fit(np.ones(len(sample), bool)), held_out, np.full((folds, len(sample)), np.nan))
