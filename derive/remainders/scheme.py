"""What P^ is: which nodes of an estimand and its score are modelled, and how the rest follow from them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import sympy as sp

from eifkit.derive.calculus.summands import summands
from eifkit.derive.calculus.sweep import ratios_by_bayes, sweep
from eifkit.derive.core.bridges import DualBridge, Solution
from eifkit.derive.core.doses.policies import fixed_doses
from eifkit.derive.core.doses.rates import Rate, undifferentiated, varied
from eifkit.derive.core.follow_up import CensoringHazard, FollowUp
from eifkit.derive.core.kinks import kink_caveats
from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Density,
    Fitted,
    Mean,
    Slot,
    applications,
    listed_titles,
    unknown_node,
)
from eifkit.derive.core.parameters import Root, unknowns, with_unknowns
from eifkit.derive.core.ties import is_tied, tied_laws
from eifkit.derive.core.walks import bodies, definitions, is_regression, modelled, parts_under
from eifkit.derive.language import Expression, applied
from eifkit.derive.printing.hazard_sums import hazard_title
from eifkit.derive.printing.notation import Notation
from eifkit.derive.remainders.differences import with_hats
from eifkit.derive.simplify.naming import Legible


class Estimation(Enum):
    """How a node is fitted."""

    #: A density or a mass, with a model of its own.
    LAW = auto()
    #: A share of the sample, which needs no model.
    FREQUENCY = auto()
    #: The mean of a function of the data, under the fitted law of its one variable.
    MOMENT = auto()
    #: The integral of the fitted integrand under fitted laws.
    INTEGRAL = auto()
    #: A mean with a model of its own.
    REGRESSION = auto()
    #: The mean of the fitted integrand over the sample, or over a subgroup of it.
    AVERAGE = auto()
    #: A hazard with a model of its own, or a sum or product over time of such.
    HAZARD = auto()


@dataclass(frozen=True)
class ModelPart:
    """A model, or its part where some of the variables that it is given have these levels."""

    model: Definition
    levels: tuple[tuple[Slot, sp.Expr], ...] = ()


def fitted(expression: Any) -> Expression:
    """An expression with an estimate in place of each mean and density, for writing a remainder.

    `E(fitted(mu) - mu)` is the true mean of an error, and `fitted(E(mu))` is the estimate of a mean.

    Args:
        expression: An expression, or a number.

    Returns:
        An expression.

    >>> import eifkit as ek
    >>> A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")
    >>> mu, pi = ek.E(Y, given=[A, X]).at({A: 1}), ek.P(A, given=[X]).at({A: 1})
    >>> claim = ek.E((1 - pi / ek.fitted(pi)) * (ek.fitted(mu) - mu))
    >>> bool(ek.verify(ek.E(mu), remainder=claim))
    True
    """
    return applied(with_hats, expression)


class Scheme:
    """The models behind an estimand in one form, as `fit` chooses them by default."""

    def __init__(self, estimand: Expression, form: str) -> None:
        # Errors are expanded about every law, and a restriction's weights hold only on those of its model.
        self._is_restricted = bool(estimand._context.restrictions)
        estimand = Expression(estimand.expr, replace(estimand._context, restrictions=()))
        #: The continuous variables that the estimand sets. Their kernels are taken as indicators.
        self.doses = [slot for slot in fixed_doses(estimand.expr) if slot.nature == "continuous"]
        undeclared = any(slot.nature == "any" for slot in fixed_doses(estimand.expr))
        # In that limit a row's own dose is the target.
        self._residual = "target" if self.doses and not undeclared else None
        self.summands = summands(estimand, form, self._residual)
        self.form, self.psi, self.order = form, estimand.expr, estimand._order()
        self.names = estimand._context.names
        self._by_bayes = ratios_by_bayes(self.psi, form)
        layers = bodies(self.psi)
        numbers = [node for body in (*layers[1:], self.psi) for node in applications(body)]
        #: The nodes with no free variable, inner ones first. Each is debiased by its own one-step.
        self.numbers = [node for node in dict.fromkeys(numbers) if not node.free_symbols]
        #: For the estimand and each number, the terms of its score and the nodes that they belong to.
        self.steps = {expr: self._sweep(expr) for expr in dict.fromkeys([self.psi, *self.numbers])}
        self.formulas = [self.psi, *dict.fromkeys(term for steps in self.steps.values() for _, term in steps)]
        self.nodes = definitions(*self.formulas)
        self._empirical = set(self.nodes) - modelled(*self.formulas)
        self._tied = tied_laws(self.psi, self.formulas, form)
        for node in self.nodes:
            if self.kind(node) in (Estimation.MOMENT, Estimation.INTEGRAL):
                self._empirical.difference_update(self.chain(node))
        functions = {node.definition for node in parts_under(Apply, *self.formulas) if node.free_symbols}
        #: The numbers whose estimates may take any value, because no formula needs them as functions.
        self.scalars = [
            Fitted(*node.args)
            for node in self.numbers
            if self.kind(node.definition) in (Estimation.AVERAGE, Estimation.INTEGRAL)
            and node.definition not in functions
        ]

    def _sweep(self, expr: sp.Expr) -> list[tuple[Definition, sp.Expr]]:
        # A number inside a moment is swept with the root held still.
        held = {} if expr.has(Root) else {unknown: unknown.held for unknown in unknowns(expr)}
        back = {still: unknown for unknown, still in held.items()}
        formula = with_unknowns(expr, held) if held else expr
        steps = sweep(formula, self.order, self._by_bayes, self._residual)
        return [(step.node, with_unknowns(step.term, back) if held else step.term) for step in steps]

    @property
    def caveats(self) -> tuple[str, ...]:
        """What qualifies both a derivation and a check of one."""
        notation = Legible([self.psi, *self.summands], self.order, names=self.names)
        notes = list(kink_caveats(self.psi, notation))
        if self.psi.has(Root):
            notes.append(
                "For a root or a quantile, R is the remainder of its moment at the true root, over the "
                "slope there. It leaves out what the error of the root itself adds, which is of higher "
                "order when the moment is smooth. The rates must hold near the root."
            )
        if self.doses:
            notes.append(
                f"Kernels in {listed_titles(self.doses)} are taken at a bandwidth h that "
                "tends to zero, so the bias of smoothing is left out. In a rate, read n as n h^d, for d "
                "such variables."
            )
        if along := varied(self.psi):
            notes.append(
                f"Where R holds a derivative in {listed_titles(along)}, the error in a rate is "
                "that of the derivative too."
            )
        if self._is_restricted:
            notes.append(
                "Here each weight is a ratio of densities. ek.eif and ek.fit use the graph or the known law to write "
                "the same weight with other models, and a set that needs a weight right then needs those right."
            )
        columns = [column for slot in self.order for column in slot.columns]
        if len(set(columns)) < len(columns):
            notes.append(
                "Some variables share columns, and are treated as unrelated. What holds so holds for the "
                "data too, but two nuisances may then be one model, and a smaller set may be robust."
            )
        return tuple(notes)

    def kind(self, node: Definition) -> Estimation:
        match node:
            case Density():
                marginal = not node.given and node.over[0].nature == "discrete"
                return Estimation.FREQUENCY if marginal or node in self._empirical else Estimation.LAW
            case Mean():
                return self._kind_of_mean(node)
            case FollowUp():
                return Estimation.HAZARD
            case Solution():
                return Estimation.REGRESSION
            case Rate():
                return self.kind(node.of)
            case _:
                raise unknown_node(node, "the models of a remainder")

    def _kind_of_mean(self, node: Mean) -> Estimation:
        if not node.given or node in self._empirical:
            # The score of a modelled density is centred under that model, as in p^(Y) - integral of p^ p^.
            if len(node.over) > 1 or not is_tied(node, self._tied):
                return Estimation.AVERAGE
        elif (
            self.form == "regression"
            and node.over != (node.integrand,)
            and not self._by_bayes.isdisjoint(node.over)
            and all(slot.nature == "discrete" for slot in node.free)
            and not is_tied(node, self._tied)
        ):
            return Estimation.REGRESSION
        return Estimation.MOMENT if len(node.over) == 1 and is_regression(node) else Estimation.INTEGRAL

    def in_order(self, slots: Iterable[Slot]) -> list[Slot]:
        position = {slot: index for index, slot in enumerate(self.order)}
        return sorted(slots, key=lambda slot: (position.get(slot, len(position)), slot.title))

    def chain(self, node: Definition) -> list[Density]:
        """The laws that a node averages over."""
        over = self.in_order(node.over)
        return [Density(slot, (*node.given, *over[:index])) for index, slot in enumerate(over)]

    def models(self, node: Definition) -> list[Definition]:
        """The models that a node's estimate uses directly."""
        if isinstance(node, FollowUp):
            return list(node.hazards)
        kind, node = self.kind(node), undifferentiated(node)
        if kind in (Estimation.MOMENT, Estimation.INTEGRAL):
            return list(self.chain(node))
        return [node] if kind in (Estimation.LAW, Estimation.REGRESSION) else []

    @cached_property
    def _arms(self) -> dict[Definition, list[dict[Slot, sp.Expr]]]:
        """For each model and each use of it, the given variables that the use holds at a level."""
        found: dict[Definition, list[dict[Slot, sp.Expr]]] = {}
        seen: set[object] = set()

        def visit(formula: sp.Expr, outer: dict[Slot, sp.Expr]) -> None:
            for application in applications(formula):
                node = application.definition
                values = {slot: value.xreplace(outer) for slot, value in application.binding.items()}
                held = {slot: value for slot, value in values.items() if not value.free_symbols}
                if (key := (node, frozenset(held.items()))) not in seen:
                    seen.add(key)
                    for model in self.models(node):
                        found.setdefault(model, []).append({s: held[s] for s in node.given if s in held})
                    for inner in node.formulas:
                        visit(inner, held)

        for formula in self.formulas:
            visit(formula, {})
        return found

    def split_by(self, model: Definition) -> list[Slot]:
        """The given variables that every use of a model holds at a level."""
        return [slot for slot in model.given if all(slot in arm for arm in self._arms[model])]

    def nuisances(self, by_level: bool) -> list[ModelPart]:
        """Everything that can be right or wrong."""
        if by_level:
            found = set()
            for model, arms in self._arms.items():
                split = self.split_by(model)
                found |= {ModelPart(model, tuple((slot, arm[slot]) for slot in split)) for arm in arms}
        else:
            found = {ModelPart(model) for node in self.nodes for model in self.models(node)}
        return sorted(found, key=self.position)

    def nuisance_of(self, error: Apply, by_level: bool) -> ModelPart:
        """The one nuisance behind the error of a law, a moment or a regression."""
        (model,) = self.models(error.definition)
        split = self.split_by(model) if by_level else []
        binding = error.binding
        return ModelPart(model, tuple((slot, binding[slot]) for slot in split))

    def position(self, nuisance: ModelPart) -> tuple[Any, ...]:
        """A key that sorts nuisances in causal order."""
        model = nuisance.model
        last = max(self.order.index(slot) for slot in model.over)
        return last, len(model.given), isinstance(model, CensoringHazard), model.digest, str(nuisance.levels)

    def name(self, nuisance: ModelPart, notation: Notation) -> str:
        """Such as "Y given A = 1, X". `notation` supplies the symbol of a nested mean."""
        model, levels = nuisance.model, dict(nuisance.levels)
        match model:
            case Density():
                head = model.over[0].title
            case Solution():
                kind = "dual" if isinstance(model, DualBridge) else "bridge"
                return f"{kind} {notation(model().xreplace(levels))}"
            case FollowUp():
                head = hazard_title(model)
            case Mean() if is_regression(model) and not model.free:
                head = f"mean of {notation(model.integrand)}"
            case Mean():
                head = f"nested mean {notation.name(model)}"
            case _:
                raise unknown_node(model, "the names of nuisances")
        given = [
            f"{slot.title} = {notation(levels[slot])}" if slot in levels else slot.title
            for slot in reversed(self.in_order(model.given))
        ]
        if len(given) > 6 and not levels and set(model.given) == set(self.order[: len(given)]):
            given[2:-1] = ["..."]
        if given:
            return f"{head} given {', '.join(given)}"
        return head if isinstance(model, FollowUp) else f"law of {head}"
