"""The work of `eifkit derive` that can grow without bound, each part within a limit that is counted."""

from __future__ import annotations

import warnings
from collections import Counter
from contextlib import suppress
from itertools import islice
from math import ceil
from typing import Any

import eifkit as ek
from eifkit.derive.effort import OverLimit, allowance
from eifkit.derive.finite.generic_laws import MOST_LAW_CELLS, in_figures, least_cells
from eifkit.derive.identification import Graph
from eifkit.derive.identification.grouping import in_blocks
from eifkit.derive.influence import InfluenceFunction
from eifkit.derive.language import Expression
from eifkit.derive.remainders.result import Remainder
from eifkit.errors import EifkitError, EifkitWarning

#: The most robust sets that are checked.
MOST_SETS = 8
#: Where an exact check needs a law of more cells than this, nodes in one role are written as a block.
FEW_CELLS = 500
#: At --effort 1, the most cells of a law, and the most steps for each part of the work.
MOST_CELLS, MOST_STEPS = 2_500, 250_000


def shortened(estimand: Expression, graph: Graph) -> Expression:
    """An estimand of many nodes, with those in one role as a block."""
    if least_cells(estimand.expr) <= FEW_CELLS:
        return estimand
    return in_blocks(estimand, [*graph.nodes, *graph.hidden])


def influence_within(estimand: Expression, form: str, effort: int) -> InfluenceFunction:
    try:
        with allowance(MOST_STEPS * effort):
            return ek.eif(estimand, form)
    except OverLimit:
        raise EifkitError(
            f"The effect is identified, but its influence function {_over_limit(effort)}"
        ) from None


def remainder_within(estimand: Expression, form: str, effort: int) -> Remainder | str:
    """The remainder with all that it prints worked out, or the reason why not."""
    # With no law to search for cancellation on, the remainder is still exact, and has a note that says so.
    has_laws = least_cells(estimand.expr) <= min(MOST_CELLS * effort, MOST_LAW_CELLS)
    attempts = [MOST_LAW_CELLS, 0] if has_laws else [0]
    for cells in attempts:
        with suppress(OverLimit), allowance(MOST_STEPS * effort, cells):
            remainder = ek.remainder(estimand, form=form)
            # Its parts are derived on first use.
            str(remainder)
            return remainder
    return f"Not derived: the remainder {_over_limit(effort)}"


def appendix_within(influence: InfluenceFunction, remainder: Remainder | str, effort: int) -> str:
    try:
        with allowance(MOST_STEPS * effort):
            return influence._appendix(remainder)
    except OverLimit:
        reason = f"Not written: the remainder's LaTeX {_over_limit(effort)}"
        warnings.warn(reason, EifkitWarning, stacklevel=1)
        return influence._appendix(reason)


def checks_within(
    estimand: Expression, influence: InfluenceFunction, remainder: Remainder | str, effort: int
) -> list[object]:
    """The reports, and then what was not checked and why."""
    cells = least_cells(estimand.expr)
    if cells > min(MOST_CELLS * effort, MOST_LAW_CELLS):
        return [_too_many_cells(cells, effort)]
    # One generic law shows a fault in arithmetic, so a large formula gets one for each claim before any gets more.
    is_large = cells > FEW_CELLS * effort
    claims: list[tuple[str, dict[str, Any]]] = [
        ("the influence function", {"candidate": influence, "laws": 1 if is_large else 4})
    ]
    beyond = []
    if isinstance(remainder, str):
        beyond.append("Not checked: the remainder and the robust sets, which were not derived.")
    else:
        claims.append(("the remainder", {"remainder": remainder, "laws": 1 if is_large else 2}))
        sets, beyond = _sets_to_check(remainder)
        claims += [("robust sets", {"robust": names, "form": remainder.form, "laws": 1}) for names in sets]
    reports: list[object] = []
    try:
        with allowance(MOST_STEPS * effort):
            for _, claim in claims:
                reports.append(ek.verify(estimand, **claim))
    except OverLimit:
        left = Counter(name for name, _ in claims[len(reports) :])
        names = ", ".join(
            f"{count} of the {name}" if name == "robust sets" else name for name, count in left.items()
        )
        reports.append(f"Not checked: {names}. That {_over_limit(effort)}")
    except EifkitError as error:
        reports.append(f"Not checked: {error}")
    return [*reports, *beyond]


def _sets_to_check(remainder: Remainder) -> tuple[list[list[str]], list[str]]:
    """The first robust sets, and a line about any others."""
    if not remainder.pairs:
        return [], []
    try:
        sets = [sorted(names) for names in islice(remainder.robust_sets, MOST_SETS + 1)]
    except EifkitError:
        return [], ["Not checked: the robust sets, which are too many to list."]
    if len(sets) > MOST_SETS:
        return sets[:MOST_SETS], [f"Not checked: the robust sets after the first {MOST_SETS}."]
    return sets, []


def _too_many_cells(cells: int, effort: int) -> str:
    advice = "Check a graph of the same shape with fewer nodes."
    if cells <= MOST_LAW_CELLS:
        advice = f"With --effort {ceil(cells / FEW_CELLS)} it is run, and may take minutes."
    limit = min(MOST_CELLS * effort, MOST_LAW_CELLS)
    size = f"a law with {in_figures(cells)} cells, over the limit of {limit:,}"
    return f"Not checked: An exact check needs {size}. {advice}"


def _over_limit(effort: int) -> str:
    return f"takes over {MOST_STEPS * effort:,} steps. For more, add --effort {10 * effort}, or draw fewer nodes."
