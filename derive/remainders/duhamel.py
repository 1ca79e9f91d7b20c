"""The true mean of an estimated martingale, in the errors of the hazards."""

from __future__ import annotations

import sympy as sp

from eifkit.derive.calculus.kernels import law_at
from eifkit.derive.core.follow_up import EventFree, EventHazard, Martingale, Outlook, Prospect, Uncensored
from eifkit.derive.core.nodes import Apply, Fitted
from eifkit.derive.core.products import times
from eifkit.derive.remainders.differences import with_hats
from eifkit.derive.remainders.terms import Draws, Terms


def add_martingale(terms: Terms, laws: Draws, weight: sp.Expr, martingale: Apply) -> None:
    """Add the integral of a weight times the estimate of a martingale, whose true value has mean zero.

    Its residual at (t, d) has the mean S(t-) G(t-) (h - h^). If G^ were G, then by Duhamel's rule the sum
    would be theta - theta^. What is left is that rule's summand, times 1 - G / G^.
    """
    node, binding = martingale.definition, martingale.binding
    assert isinstance(node, Martingale)
    prospect, free, outlook, hazard, uncensored = (
        node.related(kind).xreplace(binding)
        for kind in (Prospect, EventFree, Outlook, EventHazard, Uncensored)
    )
    terms.add(laws, [Fitted(*prospect.args)], -weight)
    # The sum over t and d is an integral under their own laws, over those laws.
    counting = [1 / law_at(slot, slot, laws[slot].replace(binding)) for slot in node.over]
    summand = times(weight, *counting, free, node.value_of_event - with_hats(outlook))
    for part in summand, -times(summand, uncensored, 1 / with_hats(uncensored)):
        terms.add(laws, [Fitted(*hazard.args)], part)
