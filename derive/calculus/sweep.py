"""The reverse sweep, which gives each node its adjoint measure and its term of the influence function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from eifkit.derive.calculus.cancelling import vanishes, with_chances_apart
from eifkit.derive.calculus.changes import by_parts
from eifkit.derive.calculus.duals import BridgeUse
from eifkit.derive.calculus.measures import Measure, average, split_product
from eifkit.derive.core.bridges import BridgeFunction, BridgeMoment
from eifkit.derive.core.doses.rates import Rate, undifferentiated
from eifkit.derive.core.follow_up import FollowUp, Prospect
from eifkit.derive.core.grammar import check_differentiable, check_form
from eifkit.derive.core.nodes import Definition, Density, Mean, Slot, applications, unknown_node
from eifkit.derive.core.restrictions import restriction_of
from eifkit.derive.core.walks import definitions, partial, settings, variables
from eifkit.errors import EifkitError

#: The most products that one node's adjoint may sum. A regime that mixes both arms in every period doubles them.
MOST_TERMS = 512


@dataclass(frozen=True)
class Step:
    """One product in the adjoint measure of a node, and what it adds to the influence function."""

    node: Definition
    adjoint: Measure
    term: sp.Expr

    @property
    def subject(self) -> Definition:
        """The node of the estimand that the step is for. A bridge's is taken at its moment."""
        return self.node.bridge if isinstance(self.node, BridgeMoment) else self.node


@lru_cache(maxsize=512)
def sweep(
    expr: sp.Expr,
    order: tuple[Slot, ...],
    by_bayes: frozenset[Slot] = frozenset(),
    residual: str | None = None,
) -> tuple[Step, ...]:
    """The steps of the derivation, from the estimand inwards. Their terms sum to the influence function.

    Ratios of the densities of the variables `by_bayes` are written with treatment probabilities.
    With a kernel's `residual`, a continuous variable may be set, and the kernel stands in for its indicator.
    """
    check_differentiable(expr, smoothed=residual is not None)
    products = [(node, with_chances_apart(adjoint, node, order)) for node, adjoint in adjoints(expr, order)]
    return tuple(
        Step(node, adjoint, _term(node, adjoint, order, by_bayes, residual)) for node, adjoint in products
    )


@lru_cache(maxsize=512)
def adjoints(expr: sp.Expr, order: tuple[Slot, ...]) -> tuple[tuple[Definition, Measure], ...]:
    """Each product in the adjoint measure of each node, from the estimand inwards."""
    received: dict[Definition, dict[frozenset[object], Measure]] = {node: {} for node in definitions(expr)}

    def pass_down(measure: Measure, body: sp.Expr) -> None:
        for application in applications(body):
            weighted = Measure(measure.kernels, measure.factor * partial(body, application))
            if isinstance(bridge := undifferentiated(application.definition), BridgeFunction):
                # Each use has a dual of its own, which the rows can solve for.
                use = BridgeUse.under(weighted, application, bridge, order)
                received[bridge][frozenset([len(received[bridge])])] = use.adjoint(order)
                continue
            pushed = weighted.pushed(application)
            products, key = received[application.definition], frozenset(pushed.kernels.items())
            earlier = products[key].factor if key in products else 0
            products[key] = Measure(pushed.kernels, earlier + pushed.factor)
            if len(products) > MOST_TERMS:
                raise EifkitError(
                    f"The influence function has over {MOST_TERMS} terms for one node. Set a treatment "
                    "with one rule, as in .at({A: L > 0}), or average over it, in place of a sum over arms."
                )

    pass_down(Measure({}, sp.S.One), expr)
    found = []
    for node in reversed(received):
        for adjoint in received[node].values():
            if vanishes(adjoint.factor):
                continue
            if isinstance(node, Rate):
                pass_down(
                    Measure(*by_parts(adjoint.kernels, adjoint.factor, node.along, node.slots)), node.of()
                )
            else:
                averaged = node.moment if isinstance(node, BridgeFunction) else node
                found.append((averaged, adjoint))
                for formula in node.formulas:
                    pass_down(adjoint.extended(averaged, order), formula)
    return tuple(found)


def _term(
    node: Definition, adjoint: Measure, order: Sequence[Slot], by_bayes: frozenset[Slot], residual: str | None
) -> sp.Expr:
    # A residual at the row's own dose has mean zero under a right model, however wide or cut off the kernel is.
    held = adjoint.constants(node.given)
    own = [slot for slot in held if slot.nature != "discrete" and residual == "own"]
    given = {slot: held[slot] if slot in held and slot not in own else slot for slot in node.given}
    # Once a free slot is averaged out, h and nu become two regressions, whose errors are unrelated. So a
    # mean over treatments, which is never regressed, is centred under their law as a density is.
    beside_regressions = bool(by_bayes) and by_bayes.isdisjoint(node.over)
    match node:
        case BridgeMoment():
            return adjoint.weighted(node, node.integrand, order)
        case Mean() if node.free and restriction_of(order):
            # A restriction may turn the integral over the free slots into a regression, which is not centred.
            return _centred(
                node, given, adjoint.weighted(node, node.integrand - node(), order, by_bayes, own)
            )
        case Mean() if node.free and beside_regressions:
            return _centred(node, given, adjoint.weighted(node, node.integrand, order, by_bayes, own))
        case Mean() | Prospect():
            return adjoint.weighted(node, node.integrand - node(), order, by_bayes, own)
        case Density():
            return _centred(node, given, adjoint.weighted(node, sp.S.One, order, by_bayes, own))
        case FollowUp():
            raise EifkitError(
                "An estimand can hold ek.survival, ek.incidence and ek.restricted_mean, but not the hazards or the "
                "sums of their influence functions."
            )
        case _:
            raise unknown_node(node, "the sweep")


def _centred(node: Definition, given: Mapping[Slot, sp.Expr], term: sp.Expr) -> sp.Expr:
    """A term less its mean under the law of the variables that the node is over."""
    weight, varying = split_product(term, node.over)
    return weight * (varying - average(varying, node.over, given))


def ratios_by_bayes(expr: sp.Expr, form: str) -> frozenset[Slot]:
    """The variables whose density ratios a form takes from classifiers."""
    check_form(form)
    if form == "density":
        return frozenset()
    return frozenset(variables(expr)) - set(settings(expr))
