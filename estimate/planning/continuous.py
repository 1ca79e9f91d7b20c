"""What the data must be like for a dose to be moved by a policy, or differentiated in."""

from __future__ import annotations

import numpy as np
import sympy as sp

from eifkit.derive.core.doses.policies import cases, flat_policy, indicator_of, policies
from eifkit.derive.core.doses.rates import varied
from eifkit.derive.core.nodes import Apply, Slot, slots_in
from eifkit.errors import EifkitError
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.nuisances.binding import Binding
from eifkit.estimate.nuisances.fitted_laws import Laws
from eifkit.estimate.scores.evaluation import Evaluator


def data_at_rows(table: Table, formula: sp.Expr) -> np.ndarray:
    """A function of the data alone, at every row."""
    binding = Binding(table, None, {}, {}, {}, frozenset(), frozenset(), [], [])
    return Evaluator(binding, Laws(), table.weights[None], 0, 1).at_rows([formula], slice(None))[0][0]


def check_moved_doses(mean: Apply, table: Table) -> None:
    moved = policies(mean)
    for slot in [*moved, *varied(mean)]:
        name = slot.columns[0]
        if table.as_response(name, "law").levels is not None or not np.ptp(table.observed(name)):
            raise EifkitError(
                f"{slot.title} has only {len(np.unique(table.observed(name)))} values in these data, so it has no "
                'density to move or differentiate. Declare it with kind="discrete", and set it to a rule that stays '
                'among its levels. If it is a measurement that was rounded, declare kind="continuous".'
            )
    for slot, values in moved.items():
        for policy in values:
            _check_policy(slot, policy, table)


def _check_policy(slot: Slot, policy: sp.Expr, table: Table) -> None:
    policy = policy.xreplace({other: other.variable for other in slots_in(policy)})
    rows = ~table.incomplete(columns_of(slots_in(policy)))
    if undefined := np.sum(rows & ~np.isfinite(data_at_rows(table, policy))):
        raise EifkitError(
            f"The policy for {slot.title} has no value in {undefined:,} rows, as with the root or the logarithm of a "
            "negative dose. State it for every dose that occurs."
        )
    if len(cases(policy, slot)) > 1 and np.all(
        (data_at_rows(table, policy) == table.values[slot.columns[0]])[rows]
    ):
        raise EifkitError(
            f"The policy for {slot.title} moves no row of these data. Check its limits or thresholds."
        )
    for branch, case in cases(policy, slot):
        # A slope that holds covariates may be zero at values that only the data show.
        if slots_in(slope := branch.diff(slot)) - {slot}:
            applies = indicator_of(case)
            if np.any(rows & (data_at_rows(table, slope) == 0) & (data_at_rows(table, applies) != 0)):
                raise flat_policy(slot, policy)
