"""Leave out the nodes on which the efficient influence function does not depend."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from collections.abc import Set as Nodes
from typing import NamedTuple

from eifkit.derive.identification.efficiency.factor_model import FactorModel


class Share(NamedTuple):
    """To project an influence function on the factors of these `nodes` is to project a function `of` some."""

    nodes: Nodes[str]
    of: Nodes[str]


class Adjustment(NamedTuple):
    """An estimand that is the mean of one regression, at one level of one treatment."""

    treatment: str
    outcome: str
    covariates: Nodes[str]


def informative(model: FactorModel, used: Nodes[str], adjustment: Adjustment | None) -> FactorModel:
    """A model of fewer nodes, in which an estimand of the nodes `used` has the same efficient influence function.

    A node goes only if the projection on the tangent space stays the same sum of conditional means.
    """
    whole = smaller = model.ancestral(used)
    shares = None if adjustment is None else _shares_of(whole, adjustment)
    if shares is None:
        shares = [Share(set(whole.parents), used)]
    kept = {*used, *whole.laws, *(parent for node in whole.laws for parent in whole.parents[node])}
    is_shrinking = True
    while is_shrinking:
        is_shrinking = False
        for node in reversed(smaller.in_order(set(smaller.parents) - kept)):
            trial = smaller.without(node)
            if _changes(whole, shares, smaller, trial) == _changes(whole, shares, trial, smaller):
                smaller, is_shrinking = trial, True
    return smaller


def _changes(
    whole: FactorModel, shares: Sequence[Share], model: FactorModel, other: FactorModel
) -> list[Counter[frozenset[str]]]:
    """The projections on those factors of one model that the other lacks."""
    own = set(model.families) - set(other.families)
    return [whole.projection(share.of, (f for f in own if f[0] in share.nodes)) for share in shares]


def _shares_of(model: FactorModel, adjustment: Adjustment) -> list[Share] | None:
    """Nodes before the treatment see only the regression, and those after it only the weighted outcome.

    The treatment's own factor does not move such an estimand.
    """
    treatment, outcome, covariates = adjustment
    order = list(model.parents)
    before = set(order[: order.index(treatment)])
    after = model.graph.descendants([treatment]) - {treatment}
    if len(before) + len(after) + 1 < len(order) or not covariates <= before:
        return None
    if not model.graph.separated([outcome], before - covariates, {treatment, *covariates}):
        return None
    return [
        Share(before, covariates),
        Share(after, {treatment, outcome, *model.needed({treatment}, covariates)}),
    ]
