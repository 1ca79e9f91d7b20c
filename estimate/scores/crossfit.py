"""Evaluate a score's formulas at each row, with the fits that did not see it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, Definition, applications, by_name
from eifkit.derive.core.parameters import Unknown
from eifkit.derive.printing.notation import Notation
from eifkit.errors import EifkitError
from eifkit.estimate.data.folds import training_rows
from eifkit.estimate.data.sample import effective_size
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.nuisances.ratios import Ratio
from eifkit.estimate.scores.averages import weighted_mean
from eifkit.estimate.scores.compiler import evaluate_numbers
from eifkit.estimate.scores.evaluation import Adjustment, Evaluator, summand
from eifkit.models.protocol import Array


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The fitted laws of each fold, and the row `weights` of shape (1 or draws, rows) that averages use."""

    folds: np.ndarray
    laws: Sequence[Laws]
    weights: Array
    seed: int
    points: int
    #: While `laws` are differentiated, the fitted ones, which place the points of integrals.
    anchors: Laws | None = None
    #: The value of a moment's unknown, of shape (1 or draws, 1), while it is solved for.
    unknowns: Mapping[Unknown, np.ndarray] = field(default_factory=dict)
    _shared: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def is_traced(self) -> bool:
        return self.anchors is not None

    def at_every_row(self, laws: Laws) -> Nuisances:
        """With these laws in place of each row's own fold's."""
        return replace(self, folds=np.zeros_like(self.folds), laws=[laws])

    def shared(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Something that several scores would compute alike from these laws and weights."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]


@dataclass
class CrossFit:
    """The fitted nuisances as one score's binding reads them."""

    binding: Binding
    nuisances: Nuisances
    adjustments: Mapping[Definition, Adjustment] = field(default_factory=dict)

    def __post_init__(self) -> None:
        nuisances = self.nuisances
        self.folds, self.weights = nuisances.folds, nuisances.weights
        #: The value of each mean with no free variable. An estimator puts its own estimates here.
        self.scalars: dict[Apply, Array] = {}

    def evaluator(self, fold: int) -> Evaluator:
        """It refers back to this object, so keeping it would leave large arrays to the cycle collector."""
        nuisances = self.nuisances
        return Evaluator(
            self.binding,
            nuisances.laws[fold],
            self.weights,
            nuisances.seed + fold,
            nuisances.points,
            self.scalar,
            nuisances.anchors,
            self.adjustments,
            nuisances.unknowns,
            nuisances.shared(("training", fold), partial(training_rows, self.folds, fold)),
        )

    def at_rows(self, *formulas: sp.Expr, within: np.ndarray | bool = True) -> list[Array]:
        """Each formula at every row, out of fold. Rows that are not `within`, or have no weight, may be zero."""
        evaluators = [self.evaluator(fold) for fold in range(len(self.nuisances.laws))]
        if len(evaluators) == 1:
            results = evaluators[0].at_rows(formulas, slice(None))
        else:
            # Short folds repeat a row, so that all have one shape and the score compiles once.
            members = [np.flatnonzero(self.folds == fold) for fold in range(len(evaluators))]
            results = [np.empty((evaluators[0].draws, len(self.folds))) for _ in formulas]
            for rows, evaluator in zip(members, evaluators, strict=True):
                values = evaluator.at_rows(formulas, np.resize(rows, max(map(len, members))))
                for result, value in zip(results, values, strict=True):
                    result[:, rows] = value[:, : len(rows)]
        if self.nuisances.is_traced:
            return results
        return [
            self._finite(formula, values, within) for formula, values in zip(formulas, results, strict=True)
        ]

    def mean(self, values: Array, within: np.ndarray | bool = True) -> Array:
        return weighted_mean(values, self.weights if np.all(within == 1) else self.weights * within)

    def effective_rows(self, arm: np.ndarray) -> float:
        """The effective size of an arm, from its indicator or its kernel at each row."""
        return effective_size(np.ravel(arm[:1]) * self.binding.table.weights)

    def subgroup(self, application: Apply) -> np.ndarray:
        return self.evaluator(0).subgroup(application)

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
        return evaluate_numbers(formulas, self._number)

    def _number(self, leaf: sp.Expr) -> Array:
        return self.nuisances.unknowns[leaf] if isinstance(leaf, Unknown) else self.scalar(leaf)

    def _finite(self, formula: sp.Expr, values: np.ndarray, within: np.ndarray | bool) -> np.ndarray:
        if np.isfinite(values).all():
            return values
        bad = np.flatnonzero((~np.isfinite(values) & within & (self.weights > 0)).any(axis=0))
        if not len(bad):
            return np.where(np.isfinite(values), values, 0.0)
        raise not_finite(formula, self.evaluator(self.folds[bad[0]]), bad)


def not_finite(formula: sp.Expr, evaluator: Evaluator, rows: np.ndarray) -> EifkitError:
    """Explain a formula that has no finite value at some rows, from the first of them."""
    table, leaves, row = evaluator.table, applications(formula), rows[:1]
    notation = Notation([formula], ())
    causes = []
    for leaf, value in zip(leaves, evaluator.at_rows(leaves, row) if leaves else [], strict=True):
        setting = ", ".join(f"{s.title} = {notation(v)}" for s, v in leaf.binding.items() if s != v)
        name = notation.meaning(leaf.definition) + (f" at {setting}" if setting else "")
        if isinstance(leaf.definition, Ratio) and not np.isfinite(value).all():
            causes.append("a learned weight is infinite, since the model given as riesz= is certain there")
        elif not np.isfinite(value).all():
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
