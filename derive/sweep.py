"""The reverse sweep, which gives each node its adjoint measure and its term of the influence function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from eifkit.derive.measures import Measure, average, split_product
from eifkit.derive.nodes import (
    Definition,
    Fitted,
    Mean,
    Slot,
    applications,
    bodies,
    definitions,
    partial,
    settings,
    variables,
)
from eifkit.derive.parameters import Root, unknowns
from eifkit.errors import EifkitError

#: The most products that one node's adjoint may sum. A regime that mixes both arms in every period doubles them.
MOST_TERMS = 512


@dataclass(frozen=True)
class Step:
    """One product in the adjoint measure of a node, and what it adds to the influence function."""

    node: Definition
    adjoint: Measure
    term: sp.Expr


@lru_cache(maxsize=512)
def sweep(
    expr: sp.Expr, order: tuple[Slot, ...], by_bayes: frozenset[Slot] = frozenset(), smoothed: bool = False
) -> tuple[Step, ...]:
    """The steps of the derivation, from the estimand inwards. Their terms sum to the influence function.

    Ratios of the densities of the variables `by_bayes` are written with treatment probabilities.
    With `smoothed`, a continuous variable may be set, and a kernel stands in for its indicator.
    """
    check_differentiable(expr, smoothed)
    adjoints: dict[Definition, dict[frozenset[object], Measure]] = {node: {} for node in definitions(expr)}

    def pass_down(measure: Measure, body: sp.Expr) -> None:
        for application in applications(body):
            pushed = Measure(measure.kernels, measure.factor * partial(body, application)).pushed(application)
            products, key = adjoints[application.definition], frozenset(pushed.kernels.items())
            earlier = products[key].factor if key in products else 0
            products[key] = Measure(pushed.kernels, earlier + pushed.factor)
            if len(products) > MOST_TERMS:
                raise EifkitError(
                    f"The influence function has over {MOST_TERMS} terms for one node. Set a treatment "
                    "with one rule, as in .at({A: L > 0}), or average over it, in place of a sum over arms."
                )

    pass_down(Measure({}, sp.S.One), expr)
    steps = []
    for node in reversed(adjoints):
        for adjoint in adjoints[node].values():
            if adjoint.factor != 0:
                steps.append(Step(node, adjoint, _term(node, adjoint, order, by_bayes)))
                if isinstance(node, Mean):
                    pass_down(adjoint.extended(node, order), node.integrand)
    return tuple(steps)


def _term(node: Definition, adjoint: Measure, order: Sequence[Slot], by_bayes: frozenset[Slot]) -> sp.Expr:
    # Once a free slot is averaged out, h and nu become two regressions, whose errors are unrelated. So a
    # mean over treatments, which is never regressed, is centred under their law as a density is.
    beside_regressions = bool(by_bayes) and by_bayes.isdisjoint(node.over)
    if isinstance(node, Mean) and not (node.free and beside_regressions):
        return adjoint.weighted(node, node.integrand - node(), order, by_bayes)
    value = node.integrand if isinstance(node, Mean) else sp.S.One
    weight, varying = split_product(adjoint.weighted(node, value, order, by_bayes), node.over)
    given = {slot: slot for slot in node.given} | adjoint.constants(node.given)
    return weight * (varying - average(varying, node.over, given))


def ratios_by_bayes(expr: sp.Expr, form: str) -> frozenset[Slot]:
    """The variables whose density ratios a form takes from classifiers."""
    if form not in ("density", "regression"):
        raise EifkitError(f'form must be "density" or "regression", not {form!r}.')
    return frozenset(variables(expr)) - set(settings(expr)) if form == "regression" else frozenset()


def check_differentiable(expr: sp.Expr, smoothed: bool = False) -> None:
    """Refuse an estimand that has no influence function, or whose variables contradict each other."""
    if any(body.has(Fitted) for body in bodies(expr)):
        raise EifkitError("An estimand depends on the true law alone. ek.fitted is for writing remainders.")
    for application in applications(expr):
        check_variables(variables(application))
    if any(unknown.equation for unknown in unknowns(_outside_roots(expr))):
        raise EifkitError(
            "An estimand may be a smooth function of roots and quantiles, but cannot hold one inside a mean, "
            "nor its .solution, which ignores that it moves with the law."
        )
    for slot, values in settings(expr).items():
        if slot.nature != "discrete" and smoothed and not all(value.is_number for value in values):
            raise EifkitError(f"With a kernel, {slot.title} can be set to numbers only; got {values}.")
        if slot.nature != "discrete" and not smoothed:
            raise EifkitError(
                f"{slot.title} is set with .at but is not declared discrete. At one value of a continuous "
                "variable an estimand is not pathwise differentiable, so it has no influence function. "
                f"If it is discrete, say so: Variable({slot.title!r}, levels=(0, 1)). "
                'If it is continuous, smooth it with kernel="gaussian".'
            )


def _outside_roots(expr: sp.Expr) -> sp.Expr:
    return expr.xreplace({root: sp.Dummy() for root in expr.atoms(Root)})


def check_variables(slots: Sequence[Slot]) -> None:
    """Refuse two variables with one name or one column, which the calculus would treat as unrelated."""
    names: set[str] = set()
    owners: dict[str, Slot] = {}
    for slot in slots:
        if slot.title in names:
            raise EifkitError(f"Two different variables are named {slot.title}. Use one Variable for it.")
        names.add(slot.title)
        for column in slot.columns:
            if owners.setdefault(column, slot) != slot:
                raise EifkitError(
                    f"The column {column!r} is in both {owners[column].title} and {slot.title}. "
                    "Each column may belong to one variable only."
                )
