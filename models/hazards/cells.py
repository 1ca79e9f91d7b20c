"""A hazard as the share of those at risk who leave, in each cell of the predictors: Kaplan and Meier's."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from eifkit.errors import EifkitError
from eifkit.models.hazards.risk_sets import RiskSets, StepLaw
from eifkit.models.protocol import Values

#: The most pairs of a cell and a step.
MOST_PAIRS = 2**25


@dataclass(eq=False)
class PreparedCells:
    risks: RiskSets
    #: What `Saturated` prepares, which numbers the cells.
    cells: Any

    def __post_init__(self) -> None:
        if self.cells.count * len(self.risks.grid) > MOST_PAIRS:
            raise EifkitError(
                f"Saturated() would need {self.risks.name} in {self.cells.count:,} cells at "
                f"{len(self.risks.grid):,} times. Group the times, as in ek.models.Hazard(Saturated(), grid=100)."
            )

    @property
    def description(self) -> str:
        return str(self.cells.description)

    def fit(self, weights: np.ndarray, seed: int) -> StepLaw:
        risks, members = self.risks, self.cells.of_rows
        # One more cell stands for any that no row has, and one more step for being at risk in none.
        shape = len(risks.grid) + 1, self.cells.count + 1

        def totals(steps: np.ndarray, masses: np.ndarray) -> np.ndarray:
            sums = np.bincount((steps + 1) * shape[1] + members, masses, shape[0] * shape[1])
            return sums.reshape(shape)[1:]

        def from_then_on(table: np.ndarray) -> np.ndarray:
            return table[::-1].cumsum(axis=0)[::-1]

        leaving = totals(risks.last, weights * risks.leaves)
        at_risk = leaving + from_then_on(totals(risks.last - risks.leaves, weights))
        table = leaving / np.where(at_risk > 0, at_risk, 1.0)
        is_seen = from_then_on(totals(risks.steps, weights)) > 0
        if risks.code != 0:
            # After a cell's last rows were censored, nothing is known. After they had events, no one is left.
            censored = totals(risks.steps, weights * (risks.codes == 0))
            is_lost = censored[is_seen.sum(axis=0) - 1, np.arange(shape[1])] > 0
            table[~is_seen & is_lost] = np.nan
        table[:, ~is_seen[0]] = np.nan
        return _CellLaw(self.cells, table)


@dataclass(frozen=True, eq=False)
class _CellLaw(StepLaw):
    cells: Any
    table: np.ndarray

    def hazards(self, given: Values, count: int) -> np.ndarray:
        return self.table[:count, np.atleast_2d(self.cells.locate(given))]
