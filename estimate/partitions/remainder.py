"""Whether the error of models from a sample can be ignored beside a standard error from all the rows.

The mean of the score under fitted nuisances is the estimand plus a remainder. No formula for that is used here. It is
measured on the probe, rows that no model has seen, by moving the nuisances about as far as they are from the truth:

- By chance. The fits of two folds differ by 2K / (K - 1)^2 times the variance of a fit to the whole sample. The score's
  second difference between them is a product of such errors in each row, and so has little noise of its own.
- Beside a wrong model. The other's error then counts to the first order, and shows as a spread of the folds' mean
  scores on the same rows. That is the jackknife's variance, less the probe's noise.
- By smoothing. A flexible model has a bias that all folds share, and that is larger in fits to fewer rows.

The measure errs on the large side, most of all for models that are unstable. A bias that more rows would not shrink is
not seen, as it is not in any fit.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtri

from eifkit.errors import EifkitError
from eifkit.estimate.checks.misfit import MATERIAL
from eifkit.estimate.findings import Finding, caution, note
from eifkit.estimate.parallel.notices import held_warnings
from eifkit.estimate.partitions.blocks import Block, Learned, Ledger, blocks_of
from eifkit.estimate.partitions.scoring import Guesses, Scorer
from eifkit.estimate.partitions.sums import columns_from
from eifkit.estimate.planning.plans import Plan
from eifkit.models.protocol import traits_of

#: The most pairs of folds that are compared.
MOST_PAIRS = 10
#: The chance that the probe's noise alone passes for a spread of the folds.
FALSE_SPREAD = 0.01
#: Flexible models are fitted again on each of so many pieces of the sample. The mean of those fits has the variance
#: of one fit to the whole, and the bias of a small one.
PIECES = 4
#: The power of the rows by which a flexible model's bias is taken to fall, as a tree's does in one variable.
RATE = 1 / 3


@dataclass(frozen=True)
class ModelError:
    """For each estimand, the likely size of each part of the remainder."""

    chance: np.ndarray
    first_order: np.ndarray
    #: None if the models could not be fitted to pieces of the sample.
    smoothing: np.ndarray | None

    def size(self, growth: float = 1.0) -> np.ndarray:
        """The whole, if the sample were so many times as large."""
        smoothing = 0.0 if self.smoothing is None else self.smoothing / growth ** (2 * RATE)
        return np.hypot(self.chance / growth, self.first_order / growth**0.5) + smoothing


def measure_remainder(
    scorer: Scorer, probe: pd.DataFrame, settled: Guesses, rng: np.random.Generator
) -> ModelError | None:
    """None if the probe has no rows. `settled` holds the totals and the coefficients of all the rows."""
    plan, count = scorer.plan, len(scorer.models)
    rows = scorer.read(probe)
    if not len(rows.kept):
        return None
    pieces = _fits_to_pieces(plan, rng) if any(traits_of(t.model).flexible for t in plan.tasks) else []
    pairs = sorted(combinations(range(count), 2), key=lambda pair: pair[1] - pair[0])[:MOST_PAIRS]
    estimands = len(settled.coefficients)
    means, curvatures = np.zeros((count, estimands)), np.zeros((len(pairs), estimands))
    noise, smoothing = np.zeros(estimands), np.zeros(estimands)
    total = rows.weights[rows.kept].sum()
    for positions in blocks_of(rows.kept[np.argsort(rows.units[rows.kept], kind="stable")]):
        block = Block(plan, rows, positions)
        folds, small = ([model.afresh() for model in some] for some in (scorer.models, pieces or ()))
        each = np.array([_scores(block, [model], settled) for model in folds]) / total
        for index, (j, k) in enumerate(pairs):
            between = _scores(block, [folds[j], folds[k]], settled) / total
            curvatures[index] += (each[j] + each[k] - 2 * between).sum(axis=1)
        if small:
            ends = _scores(block, folds, settled) + _scores(block, small, settled)
            between = _scores(block, folds * len(small) + small * len(folds), settled)
            smoothing += (ends - 2 * between).sum(axis=1) / total
        starts = np.unique(block.units, return_index=True)[1]
        by_unit = np.add.reduceat(each - each.mean(axis=0), starts, axis=2)
        means += by_unit.sum(axis=2)
        noise += (by_unit**2).sum(axis=(0, 2))
    # Between two fits that differ by d, the second difference is half the remainder at d.
    chance = (count - 1) * np.sqrt((curvatures**2).mean(axis=0))
    spread = (means**2).sum(axis=0)
    is_clear = spread > noise * chdtri(count - 1, FALSE_SPREAD) / (count - 1)
    jackknife = np.where(is_clear, spread - noise, 0.0) * (count - 1) / count
    # It counts twice the variance of a product, which is in `chance` already, for the folds' smaller fits.
    first_order = np.sqrt(np.maximum(jackknife - 2 * (chance * (count - 1) / count) ** 2, 0.0))
    step = (PIECES * (count - 1) / count) ** RATE - 1
    return ModelError(chance, first_order, None if pieces is None else 2 * np.abs(smoothing) / step**2)


def _scores(block: Block, models: Sequence[Learned], settled: Guesses) -> np.ndarray:
    """Each estimand's weighted score at each row."""
    terms = block.terms(models, Ledger(settled.totals))
    return settled.coefficients @ columns_from(terms, settled.centres, block.weights[: block.size])


def _fits_to_pieces(plan: Plan, rng: np.random.Generator) -> list[Learned] | None:
    units, weights = plan.sample.units, plan.sample.weights
    pieces = (rng.permutation(units.max() + 1) % PIECES)[units]
    try:
        # Their warnings are about fits that the user did not ask for.
        with held_warnings():
            own = [weights * (pieces == piece) for piece in range(PIECES)]
            return [Learned(plan.train(np.zeros_like(pieces), some).points.laws[0], some) for some in own]
    except EifkitError:
        return None


def remainder_findings(
    found: ModelError | None, labels: Sequence[Hashable], errors: np.ndarray, sampled: int, rows: int
) -> Iterator[Finding]:
    """`errors` are the standard errors from all the `rows`."""
    if found is None or found.smoothing is None:
        yield caution(
            f"The error that models from {sampled:,} of {rows:,} rows leave in the estimate could not be measured, "
            "and the interval does not allow for it. Raise sample=."
        )
        return
    errors = np.where(errors > 0, errors, np.inf)
    ratios = found.size() / errors
    worst = int(ratios.argmax())
    subject = "the estimate" if len(labels) == 1 else repr(labels[worst])
    measured = f"about {ratios[worst]:.2g} standard errors ({found.size()[worst]:.2g})"
    if ratios[worst] <= MATERIAL:
        yield note(
            f"The remainder that the sample's models leave in {subject} is {measured}, and is ignored."
        )
        return
    growth = 1.0
    # The measure is rough, so the advice leaves room.
    while (found.size(growth) / errors).max() > MATERIAL / 2 and sampled * growth < rows:
        growth *= 1.25
    advised = min(int(float(f"{sampled * growth:.2g}")), rows)
    text = (
        f"A sample of {sampled:,} is too small for {rows:,} rows: the remainder that its models leave in {subject} "
        f"may reach {measured}, which the interval does not allow for. Use about sample={advised}."
    )
    if found.first_order[worst] > 2 * found.chance[worst]:
        text += (
            " Or mend the models: the estimate follows the error of one, as when another has the wrong form."
        )
    yield caution(text)
