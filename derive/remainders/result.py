"""The remainder of an estimand, as a user reads it."""

from __future__ import annotations

from functools import cached_property
from textwrap import indent
from typing import Any

import sympy as sp

from eifkit.derive.core.kinks import margins
from eifkit.derive.core.nodes import parts_in, slots_in
from eifkit.derive.language import Expression, as_estimand
from eifkit.derive.printing.rendered import Rendered
from eifkit.derive.remainders.bias import bias_products
from eifkit.derive.remainders.differences import Divided
from eifkit.derive.remainders.display import RemainderNotation, equation
from eifkit.derive.remainders.expansion import Expansion
from eifkit.derive.remainders.robustness import RobustSets
from eifkit.derive.remainders.scheme import ModelPart, Scheme
from eifkit.derive.remainders.smooth.estimates import trial_for
from eifkit.derive.remainders.terms import Term
from eifkit.errors import EifkitError

#: The most terms, and the most products of errors, that are spelled out at a prompt.
MOST_PRINTED_TERMS = 24
#: With more terms or characters than these, the formula follows what it says about the models.
LONG_TERMS, LONG_TEXT = 4, 800


class Remainder(Rendered):
    """R = psi(P^) + E_P[EIF(P^)] - psi(P), and what it says about the models. Each part is derived on first use.

    >>> import eifkit as ek
    >>> ek.remainder(ek.catalog.ate("A", "Y", "X")).pairs
    (('A given X', 'Y given A, X'),)
    """

    def __init__(self, estimand: Expression, form: str, by_level: bool) -> None:
        self.estimand, self.form, self.by_level = estimand, form, by_level
        self._scheme = Scheme(estimand, form)
        self._trial = trial_for(self._scheme)

    @cached_property
    def expr(self) -> sp.Expr:
        """The remainder in sympy: true means of true and fitted quantities."""
        return sp.Add(*(term.expr for term in self._terms))

    @property
    def nuisances(self) -> tuple[str, ...]:
        """The names of the models, or with `by_level` of their arms, in causal order."""
        return tuple(self._names.values())

    @cached_property
    def pairs(self) -> tuple[tuple[str, ...], ...]:
        """The nuisances whose errors multiply in the bias, leaving out multiples of another product.

        A name is repeated where an error meets itself. A product that is not of second order has one
        name, or more than two.
        """
        rank = {nuisance: index for index, nuisance in enumerate(self._names)}
        products = bias_products(self._scheme, self._trial, self._expansion, self.by_level)
        ranks = sorted(sorted(rank[nuisance] for nuisance in errors.elements()) for errors in products)
        names = self.nuisances
        return tuple(tuple(names[index] for index in indices) for indices in sorted(ranks, key=len))

    @cached_property
    def robust_sets(self) -> RobustSets:
        """The minimal sets of nuisances that, if right, make the estimator consistent whatever the others."""
        return RobustSets(self.pairs, self.nuisances)

    @property
    def rate(self) -> str:
        """The condition for a root-n, efficient estimate, in words."""
        if not self.pairs:
            return "No model's error enters the bias, so no rate is required."
        lines = [" × ".join(f"‖{name}‖" for name in names) for names in self.pairs[:MOST_PRINTED_TERMS]]
        if len(self.pairs) > MOST_PRINTED_TERMS:
            lines.append(f"and {len(self.pairs) - MOST_PRINTED_TERMS:,} more, which .pairs lists")
        head = (
            "Each of these products of root mean squared errors must be o(n^-1/2), with bounded coefficients:"
        )
        return "\n".join([head, *(f"  {line}" for line in lines), self._what_is_enough()])

    @property
    def _is_unsettled(self) -> bool:
        """Whether an error stands alone that may yet cancel, since there was no law to try it on."""
        return any(len(names) == 1 for names in self.pairs) and self._trial.gave_up

    def _what_is_enough(self) -> str:
        if self._is_unsettled:
            return "An error that stands alone may yet cancel, so these conditions may be far stronger than needed."
        if any(len(names) == 1 for names in self.pairs):
            return "An error that stands alone is of first order: not even a parametric model is that fast."
        if any(map(slots_in, margins(self._scheme.psi))):
            return (
                "At a kink the coefficient is not bounded. An error that meets itself there is of second "
                "order only if little probability lies near the kink, and may otherwise need a faster rate."
            )
        if all(len(set(names)) == 1 for names in self.pairs):
            return "Errors of o(n^-1/4) are enough."
        return "Errors of o(n^-1/4) in every nuisance are enough, and a faster one makes up for a slower partner."

    def latex(self) -> str:
        """The formula and its legend as an `aligned` environment, for amsmath."""
        return equation(self._scheme, self._terms, latex=True)

    def __str__(self) -> str:
        terms = self._terms
        if len(terms) > MOST_PRINTED_TERMS:
            formula = f"R is a sum of {len(terms):,} terms, which .latex() and .expr hold."
        else:
            formula = equation(self._scheme, terms)
        verdict = [self.rate]
        if self.pairs:
            verdict += ["Robust sets (the estimate is consistent if all of one set are right):"]
            verdict += [indent(repr(self.robust_sets), "  ")]
        if len(terms) > LONG_TERMS or len(formula) > LONG_TEXT:
            lines = [
                f"Remainder in the {self.form} form.",
                *verdict,
                "In full, with hats on estimates:",
                formula,
            ]
        else:
            lines = [f"Remainder in the {self.form} form, with hats on estimates:", formula, *verdict]
        return "\n".join([*lines, *(f"Note: {note}" for note in self._notes())])

    def _sympy_(self) -> sp.Expr:
        return self.expr

    def _notes(self) -> list[str]:
        notes = []
        pairs = () if self._is_unsettled else self.pairs
        needed = list(dict.fromkeys(names[0] for names in pairs if len(set(names)) == 1))
        for name in needed:
            reason = "is of first order" if (name,) in self.pairs else "meets itself"
            notes.append(f"The error of {name} {reason}, so it is in every robust set.")
        if needed and all(not set(needed).isdisjoint(names) for names in self.pairs):
            notes.append(
                f"With the nuisances {{{'; '.join(self.nuisances)}}} there is only one robust set: the estimator is "
                "not multiply robust. Another choice of nuisances, by another form= or by stating the estimand "
                "with other regressions, may have other sets."
            )
        if self.form == "regression" and any(len(names) == 1 for names in pairs):
            notes.append(
                "Separate regressions do not keep the relations between nested means that this score "
                'relies on. Prefer form="density".'
            )
        scalars = self._scheme.scalars
        if any(error in scalars for term in self._terms for error in term.errors):
            notes.append(
                "R holds the errors of means with no free variable. The products and sets are for each "
                "such mean debiased by its own one-step before it is used, as ek.fit does."
            )
        if self._expansion.tied:
            names = ", ".join(map(RemainderNotation(self._scheme, []), self._expansion.tied))
            notes.append(f"R takes {names} at the plug-in value, which is what centres the score.")
        if any(parts_in(term.coefficient, Divided) for term in self._terms[:MOST_PRINTED_TERMS]):
            notes.append("f[a, b] is (f(a) - f(b)) / (a - b), and f[a, b, b] is the next divided difference.")
        if self._trial.gave_up:
            notes.append(
                "No law was small enough, or suitable, to look for cancellation between integrals. "
                "R is exact and each set is robust, but a smaller set might be robust too."
            )
        return [*notes, *self._scheme.caveats, *self.estimand._context.notes]

    @cached_property
    def _expansion(self) -> Expansion:
        scheme = self._scheme
        return Expansion(scheme, self._trial, scheme.psi, scheme.scalars, self.by_level, tie=True)

    @cached_property
    def _terms(self) -> list[Term]:
        return sorted(self._expansion.terms, key=lambda term: (len(term.errors), not term.laws))

    @cached_property
    def _names(self) -> dict[ModelPart, str]:
        return nuisance_names(self._scheme, self.by_level)


def nuisance_names(scheme: Scheme, by_level: bool) -> dict[ModelPart, str]:
    notation = RemainderNotation(scheme, [])
    names = {nuisance: scheme.name(nuisance, notation) for nuisance in scheme.nuisances(by_level)}
    if len(set(names.values())) < len(names):
        raise EifkitError("Two nuisances would have one name. Rename the variables whose names hold commas.")
    return names


def remainder(estimand: Any, form: str = "density", by_level: bool = False) -> Remainder:
    """Derive the exact remainder of the one-step estimator, its rate condition and its robust sets.

    In the "density" form the conditional laws are modelled, and nested means are their integrals. In the
    "regression" form nested means are modelled, and ratios of densities come from classifiers.
    `by_level` counts each treatment arm of a model as a nuisance of its own.

    Args:
        estimand: An expression with no free variable.
        form: "density" or "regression", as in `fit`.
        by_level: Whether each arm of a model is a nuisance of its own.

    Returns:
        An object that prints as a formula, and has `pairs`, `rate`, `robust_sets` and `latex()`.

    >>> import eifkit as ek
    >>> print(ek.remainder(ek.catalog.ate("A", "Y", "X")).robust_sets)
    {A given X}
    {Y given A, X}
    """
    if not isinstance(by_level, bool):
        raise EifkitError(f"by_level must be True or False, not {by_level!r}.")
    return Remainder(as_estimand(estimand), form, by_level)
