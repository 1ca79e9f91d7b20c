"""Fit every task in each fold."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from eifkit.derive.core.parameters import unknowns
from eifkit.estimate.data.folds import training_rows
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.fitted_laws import GridRegression, Laws
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.parallel.workers import spread
from eifkit.estimate.scores.averages import CHUNK
from eifkit.estimate.scores.crossfit import Nuisances, not_finite
from eifkit.estimate.scores.evaluation import Evaluator
from eifkit.estimate.scores.shifts import Shifted, Shifts, mean_and_shifts
from eifkit.models.protocol import FitsAlong, FitsEach, Prepared, traits_of


@dataclass(frozen=True, eq=False)
class Trained:
    """The nuisances as the method uses them, and as `points`: with each posterior collapsed, for the checks."""

    used: Nuisances
    points: Nuisances
    #: The laws of each fold as they were fitted.
    originals: list[Laws]
    #: If draws are cross-fitted, the nuisances fitted on all the rows too. Only those are the models' posterior.
    unsplit: Nuisances | None = None

    @property
    def whole(self) -> Nuisances:
        """The nuisances of the plain posterior."""
        return self.unsplit or self.used

    @property
    def has_draws(self) -> bool:
        return self.used is not self.points


@dataclass(frozen=True, eq=False)
class Training:
    """All that the fits depend on, besides the rows' folds and weights."""

    #: Each task, after those that it needs, with the binding that computes its response.
    tasks: Mapping[Task, Binding]
    seed: int
    points: int
    keeps_draws: bool

    def __call__(self, folds: np.ndarray, weights: np.ndarray, executor: Any = None) -> Trained:
        is_slow = folds.any() and any(traits_of(task.model).flexible for task in self.tasks)
        one_fold, title = partial(self._fit_fold, folds, weights), "Folds" if is_slow else None
        with spread(one_fold, range(folds.max() + 1), executor, title) as results:
            originals, laws = map(list, zip(*results, strict=True))
        used = Nuisances(folds, laws, weights[None], self.seed, self.points)
        if not any(law.draws for law in laws[0].values()):
            return Trained(used, used, originals)
        points = replace(used, laws=[fold.at_points() for fold in originals])
        unsplit = self(np.zeros_like(folds), weights).used if folds.any() else None
        return Trained(used, points, originals, unsplit)

    def together(self, folds: np.ndarray, weights: np.ndarray) -> Nuisances | None:
        """The fits under each row of `weights`, as the draws of one set of laws. None if some model cannot."""
        for task in self.tasks:
            is_plain = task.thresholds is None and (task.column is not None or not task.node.formulas[1:])
            if task.source or not is_plain or not isinstance(task.prepared, FitsEach):
                return None
        by_fold = [Laws() for _ in range(folds.max() + 1)]
        for fold, laws in enumerate(by_fold):
            training = weights * training_rows(folds, fold)
            for task, binding in self.tasks.items():
                assert isinstance(task.prepared, FitsEach)
                own, responses = training[:, task.rows], None
                if task.column is None:
                    evaluator = Evaluator(binding, laws, training, self.seed + fold, self.points)
                    responses = np.broadcast_to(_responses(task, evaluator), own.shape)
                laws[task] = task.prepared.fit_each(own, self._seed_of(task, fold), responses)
                if laws[task] is None:
                    return None
        return Nuisances(folds, by_fold, weights, self.seed, self.points)

    def _seed_of(self, task: Task, fold: int) -> int:
        return zlib.crc32(f"{task.column} {sorted(task.predictors)} {fold} {self.seed}".encode()) >> 1

    def refitted(self, nuisances: Nuisances, stand_ins: Mapping[Task, Prepared]) -> Nuisances:
        """The same point estimates, with other models for some of the regressions."""
        folds = [Laws(laws) for laws in nuisances.laws]
        for fold, laws in enumerate(folds):
            training = nuisances.weights * training_rows(nuisances.folds, fold)
            for task, prepared in stand_ins.items():
                evaluator = Evaluator(self.tasks[task], laws, training, self.seed + fold, self.points)
                twin = copy(task)
                twin.prepared = prepared
                laws[task] = _regress(twin, evaluator, self.seed + fold)[0]
            folds[fold] = Laws(laws)
        return replace(nuisances, laws=folds)

    def _fit_fold(self, folds: np.ndarray, weights: np.ndarray, fold: int) -> tuple[Laws, Laws]:
        """One fold's laws, as fitted and as used. Folds run in any process, so none may rely on another's fit."""
        training = weights * training_rows(folds, fold)
        originals, laws = Laws(), Laws()
        for task, binding in self.tasks.items():
            if task.source:
                if task.source not in laws:
                    originals[task.source] = joint = task.prepared.fit(training, self.seed + fold)
                    laws[task.source] = joint if self.keeps_draws else joint.collapse()
                continue
            seed, shifts = self._seed_of(task, fold), None
            if task.column is not None:
                originals[task] = task.prepared.fit(training[task.rows], seed)
            else:
                evaluator = Evaluator(binding, laws, training[None], self.seed + fold, self.points)
                originals[task], shifts = _regress(task, evaluator, seed)
            laws[task] = originals[task] if self.keeps_draws else originals[task].collapse()
            if shifts is not None:
                laws[task] = Shifted.of(laws[task], shifts)
        return originals, laws


def _regress(task: Task, evaluator: Evaluator, seed: int) -> tuple[Any, Shifts | None]:
    """Regress the fitted integrand of a mean on what it is given, at each threshold if it has an unknown.

    If the integrand has draws, their mean is regressed, and the shifts say how each draw would move that fit.
    """
    weights, laws = evaluator.weights[0, task.rows], evaluator.laws
    if task.thresholds is not None:
        # The thresholds take the axis of the draws.
        at_thresholds = {unknowns(task.response)[0]: task.thresholds[:, None]}
        points = laws.at_points() if evaluator.draws > 1 else laws
        responses = _responses(task, replace(evaluator, laws=points, unknowns=at_thresholds))
        return _on_grid(task.prepared, task.thresholds, weights, seed, responses), None
    if evaluator.draws == 1:
        responses = _responses(task, evaluator)
        return task.prepared.fit(weights, seed, responses if task.node.formulas[1:] else responses[0]), None
    total, step = min(law.draws for law in laws.values() if law.draws), max(1, CHUNK // len(weights))
    chunks = (laws.select(slice(start, min(start + step, total))) for start in range(0, total, step))
    mean, shifts = mean_and_shifts(
        task, weights, (_responses(task, replace(evaluator, laws=some)) for some in chunks)
    )
    return task.prepared.fit(weights, seed, mean), shifts


def _on_grid(
    prepared: Prepared, thresholds: np.ndarray, weights: np.ndarray, seed: int, responses: np.ndarray
) -> GridRegression:
    whole = prepared.fit_each(weights[None], seed, responses) if isinstance(prepared, FitsEach) else None
    if whole is not None:
        fits = [whole.select(slice(index, index + 1)) for index in range(len(responses))]
    elif isinstance(prepared, FitsAlong):
        fits = prepared.fit_along(weights, seed, responses)
    else:
        fits = [prepared.fit(weights, seed, row) for row in responses]
    return GridRegression(thresholds, [law.collapse() for law in fits], whole)


def _responses(task: Task, evaluator: Evaluator) -> np.ndarray:
    responses = np.concatenate(evaluator.at_rows(task.node.formulas, task.rows))
    bad = ~np.isfinite(responses).all(axis=0) & evaluator.weights[:, task.rows].any(axis=0)
    if bad.any():
        raise not_finite(task.response, evaluator, np.arange(evaluator.table.size)[task.rows][bad])
    return np.where(np.isfinite(responses), responses, 0.0)
