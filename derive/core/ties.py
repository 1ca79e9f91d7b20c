"""The laws that every mean over them must be integrated against, if a score is to be of second order.

A density's term is centred by its own integral, as in p(Y) minus the integral of p squared. A mean with
a free slot gives a term that is the difference of two integrals. In both, a regression or a sample
average in place of one side would leave an error that nothing multiplies.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import sympy as sp

from eifkit.derive.core.nodes import Definition, Density, Mean
from eifkit.derive.core.walks import modelled, settings


def tied_laws(estimand: sp.Expr, score: Sequence[sp.Expr], form: str) -> set[Density]:
    """The tied laws of an estimand whose estimator evaluates the formulas `score`."""
    own = [node for node in modelled(estimand) if node.needs_an_integral]
    derived = [node for node in modelled(*score) if isinstance(node, Mean) and node.free]
    # The sweep centres a mean over treatments under their law, so what it derives from one may be regressed.
    if form == "regression" and all({*node.over} <= {*settings(estimand)} for node in own):
        derived = [node for node in derived if any(slot.nature != "discrete" for slot in node.free)]
    return {Density(slot, node.given) for node in own + derived for slot in node.over}


def is_tied(node: Definition, laws: Collection[Density]) -> bool:
    """Whether this is a mean that must be integrated against one of these laws."""
    if not laws or not isinstance(node, Mean):
        return False
    return any(Density(slot, node.given) in laws for slot in node.over)
