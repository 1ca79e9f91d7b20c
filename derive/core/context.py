"""What is known about an expression beyond its formula, and how that is kept apart for each overall mean."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby
from operator import or_
from typing import Any, NamedTuple, Protocol

import sympy as sp

from eifkit.derive.core.nodes import Apply, Slot, applications, by_name, fingerprint, parts_in
from eifkit.derive.core.ordering import causal_order, merged_order
from eifkit.derive.core.parameters import Root, without_roots
from eifkit.derive.core.restrictions import RestrictedOrder, Restriction
from eifkit.derive.core.walks import modelled, settings, variables

#: (outcome, variable, level): the outcome is defined only where the variable has that level.
DefinedWhere = tuple[Slot, Slot, sp.Expr]
#: A formula, and the symbol that it prints as.
NamedPart = tuple[sp.Expr, str]


class Source(Protocol):
    """What a catalog entry was built from. Only the extension of `fit` that knows its class reads it."""

    @property
    def fitted_as(self) -> Hashable:
        """The part of it that decides how a mean is fitted."""


class Origin(NamedTuple):
    """With `in_its_place` for one `mean`, a formula that rests on a restriction is again the `ordinary` mean."""

    mean: sp.Expr
    in_its_place: sp.Expr
    ordinary: sp.Expr
    context: Context


@dataclass(frozen=True)
class Bounds:
    """A source that says that two estimands bound one quantity, and what it means if the estimates cross."""

    lower: sp.Expr
    upper: sp.Expr
    if_crossed: str
    fitted_as = None


@dataclass(frozen=True)
class Contest:
    """A source that says that an estimand is the chance of one arm beating the other, so that no effect is a half."""

    chance: sp.Expr
    fitted_as = None


@dataclass(frozen=True)
class Context:
    """Combining expressions joins their contexts. An estimand's own is kept, in `parts`, for its means."""

    #: Variables in the order in which they were first written, which breaks ties in the causal order.
    written: tuple[Slot, ...] = ()
    #: A causal order that is known, from a graph or from the roles of the variables.
    order: tuple[Slot, ...] = ()
    #: Caveats to print with every result.
    notes: tuple[str, ...] = ()
    #: What must hold for the formula to be the effect that it is named for.
    assumptions: tuple[str, ...] = ()
    defined_where: tuple[DefinedWhere, ...] = ()
    #: Triples (variable, least, greatest) that the formula takes for granted, so that a fit can check them.
    within: tuple[tuple[Slot, float, float], ...] = ()
    #: Variables whose levels a catalog entry has declared, each with what to do if the data have others.
    about_levels: tuple[tuple[Slot, str], ...] = ()
    names: tuple[NamedPart, ...] = ()
    sources: tuple[Source, ...] = ()
    #: Pairs (matrix, rank) of the pseudo-inverses that are written out, so that a fit can check them.
    pseudo_inverted: tuple[tuple[sp.ImmutableMatrix, int], ...] = ()
    #: The independences and known laws that the formula rests on, and the means that it was made from.
    restrictions: tuple[Restriction, ...] = ()
    origins: tuple[Origin, ...] = ()
    #: Overall means and roots, each with the context that it had before it was combined with anything.
    parts: tuple[tuple[sp.Expr, Context], ...] = ()

    def __or__(self, other: Context) -> Context:
        joined = {
            name: tuple(dict.fromkeys(mine + getattr(other, name))) for name, mine in vars(self).items()
        }
        joined["order"] = merged_order(self.order, other.order)
        return Context(**joined)

    def knowing(self, **known: Any) -> Context:
        """This context and those of its parts, with more known. A stated order comes before the old one."""
        parts = tuple((part, context.knowing(**known)) for part, context in self.parts)
        return Context(**known) | replace(self, parts=parts)

    def sealed(self, estimand: sp.Expr) -> Context:
        """With this context recorded for each part of an estimand that has none of its own yet."""
        recorded = {part for part, _ in self.parts}
        own = replace(self, notes=(), assumptions=())
        new = [
            # The means of a root's moment may have contexts of their own.
            (part, own if isinstance(part, Root) else replace(own, parts=()))
            for part in overall_parts(estimand)
            if part not in recorded
        ]
        return replace(self, parts=(*self.parts, *new))

    def recorded(self, part: sp.Expr) -> list[Context]:
        """A part's own contexts. It has several if estimands that were combined both held it."""
        return [context for other, context in self.parts if other == part] or [self]

    def of(self, part: sp.Expr) -> Context:
        """The context of one overall mean or root."""
        return reduce(or_, self.recorded(part))

    def order_of(self, expr: sp.Expr) -> tuple[Slot, ...]:
        order, restriction = causal_order(expr, self.written, self.order), self.restriction_on(expr)
        return order if restriction is None else RestrictedOrder(order, restriction)

    def restriction_on(self, expr: sp.Expr) -> Restriction | None:
        """The one restriction that every part of an expression rests on, if there is one."""
        if len(self.restrictions) == 1 and all(self.of(part).restrictions for part in overall_parts(expr)):
            return self.restrictions[0]
        return None

    def covers(self, expr: sp.Expr) -> bool:
        """Whether the known order holds all of an expression's variables."""
        return set(variables(expr)) <= set(self.order)

    def where_defined(self, mean: sp.Expr) -> tuple[DefinedWhere, ...]:
        """The statements of where an outcome is defined that bear on a mean."""
        slots = variables(mean)
        return tuple(triple for triple in self.defined_where if triple[0] in slots and triple[1] in slots)

    def fitted_as(self, mean: sp.Expr) -> Hashable:
        """All that decides how an overall mean is fitted, besides its formula."""
        sources = frozenset(source.fitted_as for source in self.sources) - {None}
        order = _with_covariates_sorted(mean, self.order_of(mean))
        return order, frozenset(self.where_defined(mean)), sources, self.restriction_on(mean)


def overall_parts(estimand: sp.Expr) -> list[sp.Expr]:
    """The overall means and the roots that an estimand is a function of."""
    roots = sorted(parts_in(estimand, Root), key=fingerprint)
    return [*applications(without_roots(estimand)), *roots]


def overall_means(estimand: sp.Expr, context: Context) -> Iterator[tuple[Apply, Context]]:
    """Each overall mean of an estimand and of its roots' moments, with its own context."""
    for part in overall_parts(estimand):
        if isinstance(part, Root):
            for moment in part.equation.moments:
                yield from overall_means(moment, context.of(part))
        else:
            yield part, context.of(part)


def _with_covariates_sorted(mean: sp.Expr, order: Sequence[Slot]) -> tuple[Slot, ...]:
    """The order among neighbours that are neither modelled nor set changes no weight."""
    placed = {*settings(mean), *(slot for node in modelled(mean) for slot in node.over)}
    runs = groupby(order, key=placed.__contains__)
    return tuple(slot for is_placed, run in runs for slot in (run if is_placed else by_name(run)))
