"""The last passes: score every row by models that did not learn from it, and add up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eifkit.estimate.partitions.blocks import Block, Learned, Ledger, blocks_of
from eifkit.estimate.partitions.drawing import Placing, positions_in
from eifkit.estimate.partitions.novelty import Experience, Novel, novel_rows
from eifkit.estimate.partitions.passes import Passes
from eifkit.estimate.partitions.rereading import Reread, reread
from eifkit.estimate.partitions.sums import (
    Scatter,
    by_cluster,
    columns_from,
    estimates_from,
    regrouped,
    scatter_of_clusters,
)
from eifkit.estimate.partitions.tidying import Request, scrambled
from eifkit.estimate.planning.plans import Plan
from eifkit.estimate.precision import double_precision

#: A total that moves by less than this share of itself has settled. Workers may differ in their last bits.
SETTLED = 1e-13


@dataclass(frozen=True, eq=False)
class Folding:
    """The fold of every unit. One outside the sample could take any fold's models, and takes one at random."""

    #: The sample's units in order, and their folds.
    units: np.ndarray
    folds: np.ndarray
    count: int
    salt: int

    def __call__(self, units: np.ndarray) -> np.ndarray:
        positions = positions_in(self.units, units)
        others = (scrambled(units, self.salt) % self.count).astype(int)
        return np.where(positions < 0, others, self.folds[positions])


@dataclass(frozen=True, eq=False)
class Guesses:
    """What a pass needs before it starts."""

    #: Of each score's mean, and of the coefficients of each estimand's influence. The result depends on neither.
    centres: np.ndarray
    coefficients: np.ndarray
    #: The ledger's.
    totals: np.ndarray


@dataclass(frozen=True, eq=False)
class Scored:
    rows: Scatter
    totals: np.ndarray
    #: The rows that are unlike any that their models learned from, and in what.
    novel: Scatter
    novelties: Novel

    @classmethod
    def joined(cls, parts: Sequence[Scored]) -> Scored:
        return cls(
            Scatter.joined([part.rows for part in parts]),
            np.sum([part.totals for part in parts], axis=0),
            Scatter.joined([part.novel for part in parts]),
            sum((part.novelties for part in parts), Novel()),
        )


@dataclass(frozen=True, eq=False)
class Scorer:
    """All that a worker needs to score a partition."""

    plan: Plan
    request: Request
    indicated: tuple[str, ...]
    may_drop: bool
    models: Sequence[Learned]
    folding: Folding
    #: That of each fold's models.
    experience: Sequence[Sequence[Experience]]

    def read(self, frame: pd.DataFrame) -> Reread:
        return reread(self.plan, frame, self.indicated, self.may_drop)

    def guesses(self, sample: pd.DataFrame) -> Guesses:
        rows, ledger = self.read(sample), Ledger(None)
        block = Block(self.plan, rows, rows.kept, is_padded=False)
        terms = block.terms([self.models[0].afresh()], ledger)
        centres = np.array([np.average(values, weights=own * block.weights) for _, values, own in terms])
        sums = columns_from(terms, centres, block.weights).sum(axis=1)
        coefficients = estimates_from(self.plan, sums, centres).influence
        assert coefficients is not None
        return Guesses(centres, coefficients[: len(self.plan.estimands)], np.array(ledger.own))

    def score_all(
        self, passes: Passes, placings: Sequence[Placing], guesses: Guesses
    ) -> tuple[Scored, Scatter]:
        """The sums over all the rows, and their scatter over the independent units."""
        # Each pass settles at least one more total.
        for _ in range(len(guesses.totals) + 1):
            scored, units = self._one_pass(passes, placings, guesses)
            if np.allclose(scored.totals, guesses.totals, rtol=SETTLED, atol=0):
                break
            guesses = Guesses(guesses.centres, guesses.coefficients, scored.totals)
        return scored, units

    def _one_pass(
        self, passes: Passes, placings: Sequence[Placing], guesses: Guesses
    ) -> tuple[Scored, Scatter]:
        if self.request.cluster is None:
            scored = passes.run(partial(self._without_clusters, guesses), placings, Scored.joined)
            return scored, scored.rows
        finish = partial(scatter_of_clusters, guesses.coefficients)
        scored, clusters = passes.run_grouped(
            partial(self._score, guesses), placings, Scored.joined, regrouped, finish, Scatter.joined
        )
        return scored, clusters

    def _without_clusters(self, guesses: Guesses, partition: pd.DataFrame, placing: Placing) -> Scored:
        return self._score(guesses, partition, placing)[0]

    def _score(
        self, guesses: Guesses, partition: pd.DataFrame, placing: Placing
    ) -> tuple[Scored, pd.DataFrame]:
        """A partition's sums, and its totals by cluster."""
        rows = self.read(placing.rows(partition, self.request))
        folds = self.folding(rows.units[rows.kept])
        nothing, nobody = np.zeros((guesses.coefficients.shape[1], 0)), np.zeros(0, dtype=np.int64)
        empty = Scatter.of(nothing, nobody, guesses.coefficients)
        parts = [Scored(empty, np.zeros_like(guesses.totals), empty, Novel())]
        clusters = [pd.DataFrame(nothing.T, nobody)]
        for fold, model in enumerate(self.models):
            for positions in blocks_of(rows.kept[folds == fold]):
                block, ledger = Block(self.plan, rows, positions), Ledger(guesses.totals)
                with double_precision():
                    terms = block.terms([model.afresh()], ledger)
                columns = columns_from(terms, guesses.centres, rows.weights[positions])
                scatter = Scatter.of(columns, block.numbers, guesses.coefficients)
                is_new, counts = novel_rows(block.tables, block.size, self.experience[fold])
                novel = Scatter.of(columns[:, is_new], block.numbers[is_new], guesses.coefficients)
                parts.append(Scored(scatter, np.array(ledger.own), novel, counts))
                if self.request.cluster is not None:
                    clusters.append(pd.DataFrame(columns.T, block.units))
        return Scored.joined(parts), by_cluster(clusters)
