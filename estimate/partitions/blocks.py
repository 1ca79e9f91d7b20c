"""Run the plan's own estimators on a block of rows, as if it were all of them.

An estimator takes some averages on the way to its score: the share of the treated, the mean of a weight, an inner
mean. A block cannot know those. So it is told each total as the last pass found it, and reports its own part of it.
The first guesses are the sample's. A total is right once those that it rests on are, so the passes end when
none moves.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from eifkit.derive.core.nodes import Apply, applications
from eifkit.derive.core.walks import is_empirical, parts_under
from eifkit.errors import EifkitError
from eifkit.estimate.data.sample import Sample
from eifkit.estimate.data.table import Table
from eifkit.estimate.methods.debiasing import OneStep
from eifkit.estimate.methods.options import Options
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.partitions.rereading import Reread
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.scores.combination import Score
from eifkit.estimate.scores.compiler import compile_formulas
from eifkit.estimate.scores.components import gate
from eifkit.estimate.scores.crossfit import CrossFit, Nuisances
from eifkit.estimate.scores.evaluation import Evaluator

#: The rows of a block. A shorter one is padded to a power of two, so that an integral compiles for few shapes.
MOST_ROWS, FEWEST_ROWS = 2**15, 2**8


@dataclass(frozen=True, eq=False)
class Learned:
    """Laws, and the weights of the sample's rows that they learned from, which plain averages use too."""

    laws: Laws
    weights: np.ndarray
    _averages: dict[tuple[Binding, Apply], np.ndarray] = field(default_factory=dict)

    def afresh(self) -> Learned:
        """Laws remember their predictions, which hold for one block alone."""
        return Learned(Laws(self.laws), self.weights, self._averages)

    def average(self, binding: Binding, options: Options, mean: Apply) -> np.ndarray:
        """A mean with no free variable, over the rows that the laws learned from."""
        if (binding, mean) not in self._averages:
            own = Evaluator(binding, Laws(self.laws), self.weights[None], options.seed, options.points)
            self._averages[binding, mean] = own.evaluate([mean], {}, jit=False)[0]
        return self._averages[binding, mean]


@dataclass
class Ledger:
    """The totals that estimators ask for, in the order that they ask."""

    #: Those of all the rows. With none, the block's own stand in.
    known: np.ndarray | None
    own: list[float] = field(default_factory=list)

    def total(self, values: np.ndarray) -> float:
        self.own.append(np.sum(values))
        return self.own[-1] if self.known is None else self.known[len(self.own) - 1]


class Block:
    """Some rows, and then copies of them with no weight."""

    def __init__(self, plan: Plan, rows: Reread, positions: np.ndarray, is_padded: bool = True) -> None:
        self.plan, self.size = plan, len(positions)
        length = max(FEWEST_ROWS, 2 ** (self.size - 1).bit_length()) if is_padded else self.size
        padded = np.resize(positions, length)
        self.numbers, self.units = rows.numbers[positions], rows.units[positions]
        self.weights = rows.weights[padded] * (np.arange(length) < self.size)
        sample = Sample(rows.numbers[padded], self.weights, None, None)
        self.tables = {like: table.at_rows(padded, sample) for like, table in rows.tables.items()}

    def terms(self, models: Sequence[Learned], ledger: Ledger) -> np.ndarray:
        """For each score and row: the correction, what is averaged, and the row's part in the subgroup.

        Several `models` are averaged in what they predict.
        """
        return np.array([self._terms_of(score, models, ledger) for score in self.plan.scores])

    def _terms_of(self, score: Score, models: Sequence[Learned], ledger: Ledger) -> list[np.ndarray]:
        *inner, (_, own) = score.estimators
        by_sample = _averages_a_function(tuple(own.formulas))
        if by_sample and len(models) > 1:
            # The remainder may be a square in the rows' own law, which a mean of finished averages would not show.
            weights = np.mean([model.weights / model.weights.sum() for model in models], axis=0)
            pooled = {model: Learned(model.laws, weights) for model in models}
            models = [pooled[model] for model in models]
        fits = _BlockFits(self, score.binding, models, ledger, by_sample)
        if not by_sample:
            for component, estimator in inner:
                fits.scalars[component.mean] = estimator(fits, False).value
        assert isinstance(own, OneStep)
        values, corrections = own.at_rows(fits)
        return [corrections[0, : self.size], values[0, : self.size], fits.subgroup(score.mean)[: self.size]]


@lru_cache(maxsize=4096)
def _averages_a_function(formulas: tuple[sp.Expr, ...]) -> bool:
    """Whether some plain average is a function, as one over a second draw is, and so must come from the sample.

    Its term of the score is centred by a mean with no free variable. If that were over all the rows, the term would
    add up to nothing, and the sample's error would stay. So all such means of that score are the sample's too.
    """
    return any(use.free_symbols and is_empirical(use) for use in parts_under(Apply, *formulas))


class _BlockFits(CrossFit):
    """Models and plain averages are the sample's, the rows are the block's, and means are over all the rows."""

    def __init__(
        self, block: Block, binding: Binding, models: Sequence[Learned], ledger: Ledger, by_sample: bool
    ) -> None:
        options, table = block.plan.options, block.tables[binding.table]
        # Sampled integrals need other points in each block, or their errors would not average out.
        seed = options.seed + int(block.numbers[0])
        nuisances = Nuisances(np.zeros(table.size, dtype=int), [], block.weights[None], seed, options.points)
        super().__init__(replace(binding, table=table), nuisances)
        self._fitted, self._models, self._ledger = binding, models, ledger
        self._options, self._by_sample = options, by_sample

    def at_rows(self, *formulas: sp.Expr, within: np.ndarray | bool = True) -> list[np.ndarray]:
        compiled, table = compile_formulas(*formulas), self.binding.table
        counts = Counter(self._models)
        evaluators = [(self._evaluator(model), count / counts.total()) for model, count in counts.items()]
        with np.errstate(all="ignore"):
            values = compiled([_leaf(leaf, evaluators, table) for leaf in compiled.leaves], jit=False)
        return [self._checked(np.broadcast_to(value, (1, table.size)), within) for value in values]

    def mean(self, values: np.ndarray, within: np.ndarray | bool = True) -> np.ndarray:
        weights, total = self.weights * within, self._ledger.total
        return np.full((1, 1), total(values * weights) / total(weights))

    def effective_rows(self, arm: np.ndarray) -> float:
        weights, total = arm * self.weights, self._ledger.total
        return total(weights) ** 2 / (total(weights**2) or 1.0)

    def subgroup(self, application: Apply) -> np.ndarray:
        levels = {slot: application.binding[slot] for slot in application.definition.given}
        return self.at_rows(gate(levels))[0][0]

    def _evaluator(self, model: Learned) -> Evaluator:
        own = self.nuisances
        scalar = partial(model.average, self._fitted, self._options) if self._by_sample else self.scalar
        return Evaluator(self._fitted, model.laws, model.weights[None], own.seed, own.points, scalar)

    def _checked(self, values: np.ndarray, within: np.ndarray | bool) -> np.ndarray:
        if (is_finite := np.isfinite(values)).all():
            return values
        if not (bad := (~is_finite & within & (self.weights > 0))[0]).any():
            return np.where(is_finite, values, 0.0)
        table, row = self.binding.table, bad.argmax()
        cell = [
            f"{name} = {column.label(table.values[name][row])!r}" for name, column in table.columns.items()
        ]
        raise EifkitError(
            f"The score is not finite in row {table.index[row]:,}, counting from 0 ({', '.join(cell[:12])}). A fitted "
            "probability is 0 there, or a model has no value there. If the sample has no rows like it, raise "
            "sample=. If the arms do not overlap there, restrict the population, or use clip= or a smoother model."
        )


def _leaf(leaf: sp.Expr, evaluators: Sequence[tuple[Evaluator, float]], table: Table) -> np.ndarray:
    """Its mean under some evaluators, each with its share."""
    if len(evaluators) == 1 or not applications(leaf):
        return evaluators[0][0].in_other_rows(leaf, table)
    return sum(share * evaluator.in_other_rows(leaf, table) for evaluator, share in evaluators)


def blocks_of(positions: np.ndarray) -> list[np.ndarray]:
    return [positions[start : start + MOST_ROWS] for start in range(0, len(positions), MOST_ROWS)]
