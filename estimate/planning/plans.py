"""Estimands, data, models and a method, bound together and ready to be fitted any number of times."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.walks import settings
from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.data.folds import TooFewToCrossFit, training_rows
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding
from eifkit.estimate.methods.options import Options
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.kernels import Smoother
from eifkit.estimate.nuisances.tasks import Task
from eifkit.estimate.planning.watching import Watched
from eifkit.estimate.scores.combination import Combination, Estimates, Score
from eifkit.estimate.scores.crossfit import Nuisances
from eifkit.estimate.scores.root_families import Family, solve_families
from eifkit.estimate.scores.training import Trained, Training
from eifkit.models.protocol import JointModel

#: A factor with fewer levels than this adds little to a fit, and would make too few clusters.
MANY_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Plan:
    estimands: Mapping[Hashable, Expression]
    options: Options
    sample: Sample
    #: Every overall mean, in the estimands or in their moments.
    scores: Sequence[Score]
    #: The estimands and then the `watched`. A root has the key (its family's position, its unknown).
    combination: Combination
    families: Sequence[Family]
    watched: Sequence[Watched]
    findings: tuple[Finding, ...] = ()

    @cached_property
    def training(self) -> Training:
        tasks: dict[Task, Binding] = {}
        for score in self.scores:
            tasks |= {task: score.binding for task in score.binding.tasks if task not in tasks}
        return Training(tasks, self.options.seed, self.options.points, self.options.recipe.keeps_draws)

    @property
    def tasks(self) -> list[Task]:
        return list(self.training.tasks)

    @cached_property
    def table(self) -> Table:
        """Every column that some score reads."""
        return Table.joined(score.binding.table for score in self.scores)

    @cached_property
    def order(self) -> tuple[Slot, ...]:
        """The variables of all the estimands, for naming nuisances and balancing folds. No weight follows it."""
        return tuple(
            dict.fromkeys(slot for estimand in self.estimands.values() for slot in estimand._order())
        )

    @cached_property
    def treatments(self) -> list[Slot]:
        return list(settings(*(estimand.expr for estimand in self.estimands.values())))

    @property
    def strata(self) -> list[np.ndarray]:
        """The columns that folds are balanced on: treatments first, then the other discrete variables."""
        names = [
            slot.columns[0] for slot in (*self.treatments, *reversed(self.order)) if slot.nature != "block"
        ]
        columns, values = self.table.columns, self.table.values
        return [values[name] for name in dict.fromkeys(names) if columns[name].levels is not None]

    @property
    def factors(self) -> dict[str, np.ndarray]:
        """The covariates whose levels may be nested in the clusters, if there are any."""
        if self.sample.clusters is None:
            return {}
        treatments = columns_of(self.treatments)
        by_task = ((task, name) for task in self.tasks for name in task.factors if name not in treatments)
        return {name: task.table.values[name] for task, name in by_task}

    def thin_factors(self, rows: int) -> dict[str, np.ndarray]:
        """The predictors that have many levels, with fewer than so many rows in each on average."""
        found = {}
        for task in self.tasks:
            for name in task.predictors:
                levels = len(task.table.columns[name].levels or ())
                if MANY_LEVELS <= levels < self.sample.size < rows * levels:
                    found[name] = task.table.values[name]
        return found

    @property
    def bandwidths(self) -> dict[str, float]:
        smoothers = [score.binding.smoother for score in self.scores if score.binding.smoother]
        return {name: width for smoother in smoothers for name, width in smoother.bandwidths.items()}

    def scores_of(self, label: Hashable) -> list[Score]:
        """The overall means that one estimand is a function of, those of its roots' moments included."""
        return self.scores_in(self.formula_of(label))

    def formula_of(self, label: Hashable) -> sp.Expr:
        """An estimand as the combination holds it."""
        return self.combination.formulas[self._positions[label]]

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.estimands)}

    def scores_in(self, formula: sp.Expr) -> list[Score]:
        parts = (self.combination.parts[symbol] for symbol in self.combination.slopes(formula))
        return [score for part in parts for score in self._scores_behind(part)]

    def _scores_behind(self, part: Any) -> list[Score]:
        if isinstance(part, Score):
            return [part]
        family = self.families[part[0]]
        parts = [*family.combination.parts.values(), *family.inner.values()]
        return [score for inner in parts for score in self._scores_behind(inner)]

    def train(self, folds: np.ndarray, weights: np.ndarray, executor: Any = None) -> Trained:
        """The nuisances in each fold, with the rows counted `weights` times."""
        self._check_training_arms(folds, weights)
        return self.training(folds, weights, executor)

    def train_together(self, folds: np.ndarray, weights: np.ndarray) -> Nuisances | None:
        """The same under each row of `weights`, as draws. None if some model cannot be fitted so."""
        self._check_training_arms(folds, weights)
        return self.training.together(folds, weights)

    def _check_training_arms(self, folds: np.ndarray, weights: np.ndarray) -> None:
        if folds.any():
            self._check_arms_outside(folds, weights != 0)
        else:
            self.check_arms(weights != 0, jointly=False, where=" of the resample")

    def _check_arms_outside(self, folds: np.ndarray, used: np.ndarray) -> None:
        for fold in range(folds.max() + 1):
            try:
                self.check_arms(
                    used & training_rows(folds, fold), jointly=False, where=f" outside fold {fold + 1}"
                )
            except EifkitError as empty:
                raise TooFewToCrossFit(str(empty), "It has too few rows to cross-fit: use folds=1.") from None

    def estimate(self, nuisances: Nuisances, plug_in: bool = False, influence: bool = True) -> Estimates:
        """The estimands under some fits, by the method or by plug-in."""
        roots = solve_families(
            self.families, nuisances, plug_in, influence, self.options.recipe.on_thresholds
        )
        estimates = self.combination(nuisances, plug_in, influence, roots)
        if estimates.influence is None:
            return estimates
        return replace(estimates, influence=estimates.influence[:, 0])

    def check_arms(self, used: np.ndarray, jointly: bool, where: str = "") -> None:
        """Refuse a level that none of the `used` rows has, and with `jointly`, a combination of levels."""
        checked = set()
        for binding in (score.binding for score in self.scores):
            arms = [{slot: level} for arm in binding.arms for slot, level in arm.items()]
            if jointly:
                arms += binding.arms
            for arm in arms:
                key = binding.table.arm_key(arm)
                if key not in checked:
                    checked.add(key)
                    binding.table.require_arm(arm, used, where)

    def check_use(self, variance: str | None) -> None:
        """Let each joint model refuse a use that it is not valid for."""
        models = {id(task.model): task.model for task in self.tasks}
        for model in models.values():
            if isinstance(model, JointModel):
                model.check_use(self.options.method, variance, len(models) == 1)

    def allows(self, variance: str | None) -> bool:
        try:
            self.check_use(variance)
        except EifkitError:
            return False
        return True

    def retuned(self, options: Options) -> Plan:
        """The same tasks under another kernel or clipping, so that their fits can be used again."""
        scores: dict[Hashable, Score] = {score: _retuned(score, options) for score in self.scores}
        return Plan(
            self.estimands,
            options,
            self.sample,
            list(scores.values()),
            self.combination.with_scores(scores),
            [replace(family, combination=family.combination.with_scores(scores)) for family in self.families],
            self.watched,
        )


def _retuned(score: Score, options: Options) -> Score:
    binding = score.binding
    if binding.smoother and options.kernel:
        smoother = Smoother(options.kernel, binding.table, list(binding.smoother.bandwidths))
        binding = replace(binding, smoother=smoother)
    components = [replace(component, clip=options.clip) for component, _ in score.estimators]
    estimators = [(component, options.recipe.estimator(component)) for component in components]
    return replace(score, binding=binding, estimators=estimators)
