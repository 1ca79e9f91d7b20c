"""Blanks in a study over periods. Those after an event or a drop-out are expected, and any other is refused.

Dropping such rows is no remedy, since only those who have lasted can lack a later value.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from eifkit.derive.core.follow_up import OnCurve
from eifkit.derive.core.nodes import Slot
from eifkit.derive.core.walks import settings
from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.data.uses import columns_of


def is_over_periods(estimand: Expression) -> bool:
    return any(isinstance(source, OnCurve) for source in estimand._context.sources)


def check_blanks(estimands: Iterable[Expression], frame: pd.DataFrame) -> None:
    studies = {estimand._context.order: estimand for estimand in estimands if is_over_periods(estimand)}
    events = {order[-1] for order in studies}
    # The longest says most about a blank, since it has what comes next.
    for order in sorted(studies, key=len, reverse=True):
        if set(columns_of(order)) <= set(frame.columns) and frame.columns.is_unique:
            exits = events | {slot for _, slot, _ in studies[order]._context.defined_where}
            first = min(map(order.index, settings(studies[order].expr)))
            _check_study(order[first + 1 :], exits, frame)


def _check_study(order: Sequence[Slot], exits: set[Slot], frame: pd.DataFrame) -> None:
    followed = np.ones(len(frame), dtype=bool)
    for position, slot in enumerate(order):
        for name in slot.columns:
            if (blank := followed & frame[name].isna().to_numpy()).any():
                raise EifkitError(
                    f"{name} is blank in {blank.sum():,} rows that have had no event and have not dropped out. "
                    + _remedy(order[position:], exits, frame[blank])
                )
        if slot in exits:
            followed &= frame[slot.columns[0]].eq(0).fillna(False).to_numpy(dtype=bool)


def _remedy(rest: Sequence[Slot], exits: set[Slot], rows: pd.DataFrame) -> str:
    """`rest` begins with the variable that these rows lack."""
    if rest[1:] and {*rest[:2]} <= exits and rows[rest[1].columns[0]].eq(1).all():
        return (
            f"In all of them {rest[1].title} is 1, so it must come before {rest[0].title}. Set dropout_first=True if "
            "a drop-out's event is blank, and otherwise False."
        )
    if rows[columns_of(rest)].isna().all(axis=None):
        return (
            "They have no later value either. Name the columns that mark drop-out in dropouts=, and leave no period "
            "out of periods=. If a drop-out's event is blank, set dropout_first=True."
        )
    return (
        "Fill it in, as with its last value or in a list of imputed frames, or mark those rows as drop-outs."
    )
