"""Fit the nuisances in each fold, and evaluate formulas at each row with the fits that did not see it."""

from __future__ import annotations

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, Definition, applications, by_name
from eifkit.derive.core.parameters import Unknown, unknowns
from eifkit.derive.printing.notation import Notation
from eifkit.errors import EifkitError
from eifkit.estimate.nuisances.binding import Binding, Task
from eifkit.estimate.nuisances.fitted_laws import GridRegression, Laws
from eifkit.estimate.parallel.workers import spread
from eifkit.estimate.scores.compiler import compile_formulas, namespace
from eifkit.estimate.scores.evaluation import Adjustment, Evaluator, summand, weighted_mean
from eifkit.models.glm.model import PreparedGLM
from eifkit.models.protocol import Array


@dataclass
class CrossFit:
    """Fitted laws for each fold, and the row `weights` of shape (1 or draws, rows) that averages use."""

    binding: Binding
    folds: np.ndarray
    laws: Sequence[Laws]
    weights: Array
    seed: int
    points: int
    anchors: Laws | None = None
    adjustments: Mapping[Definition, Adjustment] = field(default_factory=dict)
    unknowns: Mapping[Unknown, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        #: The value of each mean with no free variable. An estimator puts its own estimates here.
        self.scalars: dict[Apply, Array] = {}
        self.evaluators = [
            Evaluator(
                self.binding,
                laws,
                self.weights,
                self.seed + fold,
                self.points,
                self.scalar,
                self.anchors,
                self.adjustments,
                self.unknowns,
                training_rows(self.folds, fold),
            )
            for fold, laws in enumerate(self.laws)
        ]

    def at_rows(self, *formulas: sp.Expr, within: np.ndarray | bool = True) -> list[Array]:
        """Each formula at every row, out of fold. Rows that are not `within`, or have no weight, may be zero."""
        if len(self.laws) == 1:
            results = self.evaluators[0].at_rows(formulas, slice(None))
        else:
            # Short folds repeat a row, so that all have one shape and the score compiles once.
            members = [np.flatnonzero(self.folds == fold) for fold in range(len(self.laws))]
            results = [np.empty((self.evaluators[0].draws, len(self.folds))) for _ in formulas]
            for rows, evaluator in zip(members, self.evaluators, strict=True):
                values = evaluator.at_rows(formulas, np.resize(rows, max(map(len, members))))
                for result, value in zip(results, values, strict=True):
                    result[:, rows] = value[:, : len(rows)]
        if self.anchors is not None:
            return results
        return [
            self._finite(formula, values, within) for formula, values in zip(formulas, results, strict=True)
        ]

    def mean(self, values: Array, within: np.ndarray | bool = True) -> Array:
        return weighted_mean(values, self.weights if np.all(within == 1) else self.weights * within)

    def subgroup(self, application: Apply) -> np.ndarray:
        return self.evaluators[0].subgroup(application)

    def scalar(self, application: Apply) -> Array:
        """A mean with no free variable: its estimate if it has one, or else its out-of-fold average."""
        if application not in self.scalars:
            rows = self.subgroup(application)
            self.scalars[application] = self.mean(
                self.at_rows(summand(application), within=rows > 0)[0], rows
            )
        return self.scalars[application]

    def combine(self, formulas: Sequence[sp.Expr]) -> Array:
        """Smooth functions of such means, as an array of shape (formulas, 1 or draws)."""
        compiled = compile_formulas(*formulas)
        leaves = [
            self.unknowns[leaf] if leaf in self.unknowns else self.scalar(leaf) for leaf in compiled.leaves
        ]
        values = compiled(leaves, jit=False)
        xp = namespace(*values)
        return xp.stack(xp.broadcast_arrays(np.ones((1, 1)), *values)[1:])[..., 0]

    def _finite(self, formula: sp.Expr, values: np.ndarray, within: np.ndarray | bool) -> np.ndarray:
        if np.isfinite(values).all():
            return values
        bad = np.flatnonzero((~np.isfinite(values) & within & (self.weights > 0)).any(axis=0))
        if not len(bad):
            return np.where(np.isfinite(values), values, 0.0)
        raise not_finite(formula, self.evaluators[self.folds[bad[0]]], bad)


def training_rows(folds: np.ndarray, fold: int) -> np.ndarray:
    return (folds != fold) | (not folds.any())


def cross_fit(
    binding: Binding,
    folds: np.ndarray,
    weights: np.ndarray,
    seed: int,
    points: int,
    keep_draws: bool = False,
    executor: Any = None,
) -> tuple[CrossFit, list[Laws]]:
    """The cross-fit, and the laws as they were fitted, before any posterior was collapsed to a point."""
    one_fold = partial(_fit_fold, binding, folds, weights, seed, points, keep_draws)
    with spread(one_fold, range(folds.max() + 1), executor) as results:
        fitted, usable = map(list, zip(*results, strict=True))
    return CrossFit(binding, folds, usable, weights[None], seed, points), fitted


def _fit_fold(
    binding: Binding,
    folds: np.ndarray,
    weights: np.ndarray,
    seed: int,
    points: int,
    keep_draws: bool,
    fold: int,
) -> tuple[Laws, Laws]:
    """One fold's laws, as fitted and as used. Folds run in any process, so none may rely on another's fit."""
    training = weights * training_rows(folds, fold)
    originals, laws = Laws(), Laws()
    for task in binding.tasks.values():
        if task.source:
            if task.source not in laws:
                originals[task.source] = laws[task.source] = task.prepared.fit(training, seed + fold)
            continue
        own_seed = zlib.crc32(f"{task.column} {sorted(task.predictors)} {fold} {seed}".encode()) >> 1
        if task.column is not None:
            originals[task] = task.prepared.fit(training[task.rows], own_seed)
        elif keep_draws and any(law.draws for law in laws.values()):
            raise EifkitError(
                "A posterior cannot pass through a nested regression, whose response would differ for "
                'each draw. Use form="density", or method="one-step".'
            )
        else:
            originals[task] = _regress(
                task, Evaluator(binding, laws, training[None], seed + fold, points), own_seed
            )
        laws[task] = originals[task] if keep_draws else originals[task].collapse()
    return originals, laws


def with_laws(fits: CrossFit, laws: Laws, weights: Array, anchors: Laws | None = None) -> CrossFit:
    """A fit without folds, at other laws and weights."""
    return replace(fits, laws=[laws], weights=weights, anchors=anchors)


def _regress(task: Task, evaluator: Evaluator, seed: int) -> Any:
    """Regress the fitted integrand of a mean on what it is given, at each threshold if it has an unknown."""
    if task.thresholds is not None:
        evaluator = replace(evaluator, unknowns={unknowns(task.response)[0]: task.thresholds[:, None]})
    responses, weights = evaluator.at_rows([task.response], task.rows)[0], evaluator.weights[0, task.rows]
    bad = ~np.isfinite(responses).all(axis=0) & (weights > 0)
    if bad.any():
        raise not_finite(task.response, evaluator, np.arange(evaluator.table.size)[task.rows][bad])
    responses = np.where(np.isfinite(responses), responses, 0.0)
    if task.thresholds is None:
        return task.prepared.fit(weights, seed, responses[0])
    if isinstance(task.prepared, PreparedGLM):
        laws = task.prepared.fit_along(weights, seed, responses)
    else:
        laws = [task.prepared.fit(weights, seed, row) for row in responses]
    return GridRegression(task.thresholds, [law.collapse() for law in laws])


def not_finite(formula: sp.Expr, evaluator: Evaluator, rows: np.ndarray) -> EifkitError:
    """Explain a formula that has no finite value at some rows, from the first of them."""
    table, leaves, row = evaluator.table, applications(formula), rows[:1]
    notation = Notation([formula], ())
    causes = []
    for leaf, value in zip(leaves, evaluator.at_rows(leaves, row) if leaves else [], strict=True):
        setting = ", ".join(f"{s.title} = {notation(v)}" for s, v in leaf.binding.items() if s != v)
        name = notation.meaning(leaf.definition) + (f" at {setting}" if setting else "")
        if not np.isfinite(value).all():
            causes.append(
                f"{name} has no value: no training row is in that cell, or its model is undefined there"
            )
        elif np.abs(value).min() < 1e-150:
            causes.append(f"{name} is 0")
    names = [name for slot in by_name(formula.free_symbols) for name in slot.columns][:12]
    cell = ", ".join(f"{name} = {table.columns[name].label(table.values[name][row[0]])!r}" for name in names)
    cause = "; ".join(causes) or "a logarithm, a root or a matrix inverse is undefined"
    return EifkitError(
        f"The score is not finite in {len(rows)} rows. At the first (index {table.index[row[0]]}: {cell}), "
        f"{cause}. If the arms do not overlap there, restrict the population, or use a smoother model or "
        "fewer folds. If a fitted law reaches values where the estimand is undefined, choose one that does "
        'not, or use form="regression".'
    )
