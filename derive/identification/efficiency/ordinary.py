"""The way back from an estimand that assumes a graph or a known law to the one that it was made from."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

from eifkit.derive.core.context import Context, overall_parts
from eifkit.derive.core.nodes import Apply, Mean
from eifkit.derive.language import Expression, as_estimand, lift
from eifkit.errors import EifkitError

NEEDS_RIGHT_MODELS = (
    'With variance="eif", a wrong model makes the test of the difference reject too often, even if the graph and '
    'any known law are right. variance="sandwich" or "bootstrap" allows for wrong parametric models.'
)


def with_ordinary(estimand: Any) -> dict[Hashable, Expression]:
    """An efficient estimand beside the ordinary one and their difference, which is zero if its assumptions hold.

    Args:
        estimand: One from `identify(..., efficient=True)` or `assuming`, or any smooth function of such.

    Returns:
        Estimands labelled "efficient", "ordinary" and "difference".

    >>> import eifkit as ek
    >>> mean = ek.identify("X -> A -> M -> Y; X -> Y", "Y", {"A": 1}, efficient=True)
    >>> list(ek.with_ordinary(mean))
    ['efficient', 'ordinary', 'difference']
    """
    if isinstance(estimand, Mapping):
        raise EifkitError("with_ordinary takes one estimand. Pick one by its label.")
    estimand = as_estimand(estimand)
    if not estimand._context.restrictions:
        raise EifkitError(
            "This estimand assumes no graph and no known law. Make it with ek.identify(..., efficient=True) or "
            "ek.assuming."
        )
    ordinary = ordinary_of(estimand)
    if ordinary is None:
        raise EifkitError(
            "The ordinary form of this estimand cannot be read off it. Build it again without efficient=True or "
            'ek.assuming, and fit {"efficient": a, "ordinary": b, "difference": a - b}.'
        )
    if ordinary.expr == estimand.expr and not any(own.laws for own in estimand._context.restrictions):
        difference, said = lift(0), "The graph gains nothing here, so the two estimates are the same."
    else:
        difference, said = estimand - _apart_from(estimand, ordinary), NEEDS_RIGHT_MODELS
    difference = difference.named("efficient less ordinary")._with_context(notes=(said,))
    return {"efficient": estimand, "ordinary": ordinary, "difference": difference}


def _apart_from(estimand: Expression, ordinary: Expression) -> Expression:
    """The same ordinary estimand, with E[f + 1] - 1 for each mean that would otherwise cancel from the difference.

    A mean with one formula in both may still be fitted with other weights in each.
    """
    shared, written, parts = set(overall_parts(estimand.expr)), {}, []
    for part in overall_parts(ordinary.expr):
        own = part
        if part in shared and isinstance(part, Apply) and isinstance(part.definition, Mean):
            own = part.definition.with_formulas(part.definition.integrand + 1).xreplace(part.binding)
            written[part] = own - 1
        parts.append((own, ordinary._context.of(part)))
    return Expression(ordinary.expr.xreplace(written), replace(ordinary._context, parts=tuple(parts)))


def ordinary_of(estimand: Expression) -> Expression | None:
    """None if some part is not as it was made, as when it has been put inside a quantile."""
    back, contexts = {}, dict[Any, Context]()
    for part in overall_parts(estimand.expr):
        own = estimand._context.of(part)
        if not own.restrictions:
            contexts[part] = own
        for origin in own.origins:
            if origin.mean == part:
                back[part], contexts[origin.ordinary] = origin.in_its_place, origin.context
    expr = estimand.expr.xreplace(back)
    if not set(overall_parts(expr)) <= set(contexts):
        return None
    parts = tuple((part, contexts[part]) for part in overall_parts(expr))
    context = replace(reduce(or_, (own for _, own in parts), Context()), parts=parts)
    return Expression(expr, context, (), estimand.label, estimand.contrast, estimand._is_ratio)
