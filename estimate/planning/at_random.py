"""Restate an estimand for an outcome that is missing at random, so that the engine derives its score anew.

With R the indicator that Y is seen, and V the other variables, missing at random says that
E[h(Y) | V] = E[h(Y) | V, R = 1]. Each mean over Y is therefore taken in two steps, the first of them that one.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from eifkit.derive.calculus.measures import average
from eifkit.derive.core.bridges import BridgeFunction
from eifkit.derive.core.context import Contest, Context, overall_parts
from eifkit.derive.core.nodes import Apply, Definition, Mean, Slot, expectation
from eifkit.derive.core.parameters import Root, rewritten
from eifkit.derive.core.walks import definitions, settings, variables
from eifkit.derive.language import Expression, Variable
from eifkit.errors import EifkitError
from eifkit.estimate.data.uses import law_key


def indicator_name(outcome: str) -> str:
    return f"{outcome} observed"


@dataclass(frozen=True)
class AtRandom:
    """The assumption that `outcome` is missing at random `given` some variables, which are in causal order."""

    outcome: Slot
    given: tuple[Slot, ...]

    @property
    def observed(self) -> Slot:
        return Variable(indicator_name(self.outcome.columns[0]), levels=(0, 1)).expr

    def part(self, part: sp.Expr, context: Context) -> tuple[sp.Expr, Context]:
        """An overall mean or a root under the assumption, and its new context."""
        matrices = tuple((matrix.applyfunc(self.formula), rank) for matrix, rank in context.pseudo_inverted)
        order = (*self.given, self.observed, self.outcome)
        context = replace(context, order=order, pseudo_inverted=matrices, parts=())
        if not isinstance(part, Root):
            return self.formula(part), context
        return part.solution.restated(self.formula).root, context

    def key(self, nuisance: Expression) -> Expression:
        """The restated estimand's nuisance that takes the place of one of the original."""
        node = nuisance.expr.definition
        if self.observed in variables(nuisance.expr):
            return nuisance
        if node.is_plain and law_key(node.over[0], node.given) == law_key(self.outcome, self.given):
            return Expression(expectation(self.outcome, [self.outcome], [*self.given, self.observed]))
        restated = self.formula(nuisance.expr)
        return Expression(restated.definition()) if isinstance(restated, Apply) else nuisance

    def formula(self, formula: sp.Expr) -> sp.Expr:
        replacements: dict[Definition, sp.Expr] = {}
        seen = {slot: slot for slot in self.given} | {self.observed: sp.S.One}
        for node in definitions(formula):
            if isinstance(node, Mean) and self.outcome in node.over:
                if others := [slot for slot in node.free if slot.variable != self.outcome]:
                    raise EifkitError(
                        f'missing="at-random" cannot restate a mean of {self.outcome.title} that leaves '
                        f"{others[0].name} free. State the indicator of observation in the estimand."
                    )
                inner = average(rewritten(node.integrand, replacements=replacements), [self.outcome], seen)
                over = [slot for slot in self.given if slot not in node.given]
                replacements[node] = expectation(inner, over, node.given)
            elif isinstance(node, BridgeFunction) and self.outcome in node.over:
                response = rewritten(node.response, replacements=replacements)
                replacements[node] = node.with_formulas(average(response, [self.outcome], seen))
        return rewritten(formula, replacements=replacements)


def restated(estimand: Expression, assumed: Mapping[sp.Expr, AtRandom]) -> Expression:
    """An estimand with each of some parts under its own assumption."""
    formulas, context = {}, Context(notes=estimand._context.notes)
    for part in overall_parts(estimand.expr):
        formula, own = part, estimand._context.of(part)
        if part in assumed:
            formula, own = assumed[part].part(part, own)
        formulas[part] = formula
        context |= own.sealed(formula)
    if Contest(estimand.expr) in estimand._context.sources:
        context |= Context(sources=(Contest(estimand.expr.xreplace(formulas)),))
    contrast = estimand.contrast or (None if settings(estimand.expr) else "none")
    return Expression(
        estimand.expr.xreplace(formulas), context, (), estimand.label, contrast, estimand._is_ratio
    )
