"""A user's own scikit-learn estimators as members of a stack."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eifkit.models.auto.encoding import EncodedRows
from eifkit.models.auto.links import IDENTITY, LOGIT, Link
from eifkit.models.auto.targets import Member, Target
from eifkit.models.learners.scikit import Features, FittedEstimator, classifies, title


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
    fitted: FittedEstimator
    link: Link
    centre: float
    unit: float

    def __call__(self, points: EncodedRows) -> np.ndarray:
        means = (self.fitted.at(points.given)[-1] - self.centre) / self.unit
        return np.broadcast_to(self.link.score(means), len(points))


def guest_members(
    learners: dict[str, Any], features: Features, sample: Target, centre: float, unit: float
) -> dict[str, Member]:
    """Each learner sees the data in its own units. None joins the stack of a scale."""
    if not features.names or sample.link not in (IDENTITY, LOGIT):
        return {}
    return {
        name: _cross_validated(learner, features, sample, centre, unit) for name, learner in learners.items()
    }


def _cross_validated(learner: Any, features: Features, sample: Target, centre: float, unit: float) -> Member:
    matrix, classes = features.points(sample.points.given)[0], 2 if classifies(learner) else 0
    values = sample.values.astype(int) if classes else centre + unit * sample.values
    weights = sample.weights if np.ptp(sample.weights) else np.ones(len(sample))

    def fit(rows: np.ndarray | slice) -> _Guest:
        fitted = FittedEstimator(
            learner, features, matrix[:, rows], values[rows], weights[rows], sample.seed, classes
        )
        return _Guest(fitted, sample.link, centre, unit)

    folds = sample.folds.max() + 1
    held_out = np.empty(len(sample))
    for inside in (sample.folds == fold for fold in range(folds)):
        held_out[inside] = fit(~inside)(sample.points[inside])
    return Member(fit(slice(None)), held_out, np.full((folds, len(sample)), np.nan))
