"""The weights of an influence function, written with a model's independences.

The weight of a factor is a ratio of two joint densities of its parents. On all the variables of the adjoint,
the factors cancel from that ratio, and propensities are left. So the weight is the regression of that simple
ratio on the parents, and no density of the covariates is needed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from eifkit.derive.calculus.kernels import Draw, Point
from eifkit.derive.calculus.measures import DensityAt, Measure, apply_bayes_rule, chain_rule, split_product
from eifkit.derive.core.nodes import Definition, Density, Equals, Mean, Slot, expectation, slots_in
from eifkit.derive.core.products import replaced
from eifkit.derive.core.restrictions import KnownLaw
from eifkit.derive.identification.efficiency.factor_model import FactorModel, titles

Values = Mapping[Slot, sp.Expr]


@dataclass(frozen=True)
class FactorRestriction:
    """A model as an estimand's context holds it."""

    model: FactorModel
    #: Where nothing is gained, the usual weights are kept, since they rely on less.
    is_idle: bool = False

    @property
    def parents(self) -> Mapping[str, frozenset[str]]:
        return self.model.parents

    @property
    def laws(self) -> Mapping[str, KnownLaw]:
        return self.model.laws

    def weighted(
        self,
        adjoint: Measure,
        node: Definition,
        value: sp.Expr,
        order: Sequence[Slot],
        by_bayes: Collection[Slot],
    ) -> sp.Expr | None:
        if self.is_idle or not isinstance(node, Mean | Density) or not _is_static(adjoint):
            return None
        fixed = adjoint.constants(node.shown)
        number, factor = adjoint.factor.as_coeff_Mul()
        kernels = {
            slot: kernel.replace(fixed) for slot, kernel in adjoint.kernels.items() if slot not in fixed
        }
        rest = Measure(kernels, replaced(factor * value, fixed)).integrated(set(kernels) - set(node.shown))
        # A row shows each variable once, so it cannot stand for two draws of one.
        roles = [slot.variable for slot in {*rest.kernels, *node.shown, *node.over}]
        if len(set(roles)) < len(roles):
            return None
        rest = rest.renamed({slot: slot.variable for slot in rest.kernels})
        term = _Term(self.model, node, order, fixed, rest).regressed(by_bayes)
        return None if term is None else number * term


def _is_static(adjoint: Measure) -> bool:
    """Whether each variable is drawn from a law of its own, or is discrete and set to a constant."""
    settings: list[tuple[Slot, sp.Expr]] = []
    for slot, kernel in adjoint.kernels.items():
        if type(kernel) is Point:
            settings.append((slot, kernel.value))
        elif type(kernel) is Draw:
            settings += [(v, at) for v, at in kernel.given if not (isinstance(at, Slot) and at.variable == v)]
        else:
            return False
    return all(slot.nature == "discrete" and not value.free_symbols for slot, value in settings)


class _Term:
    """The integral of a measure's factor over the slots that a node does not show, over the density of the rest."""

    def __init__(
        self, model: FactorModel, node: Definition, order: Sequence[Slot], fixed: Values, measure: Measure
    ) -> None:
        self._model, self._node, self._order, self._fixed = model, node, order, fixed
        self._factor = measure.factor
        self._draws = {
            slot: dict(law.given) for slot, law in measure.kernels.items() if isinstance(law, Draw)
        }
        self._hidden = [slot for slot in self._draws if slot not in node.shown]
        self._shown = {slot: fixed.get(slot, slot) for slot in node.shown}
        #: The treatments that the draws are given and that the node does not show, each at one of its values.
        self._arms: dict[Slot, sp.Expr] = {}
        for slot in sorted(self._draws, key=order.index):
            for variable, value in self._draws[slot].items():
                if variable not in self._shown and variable not in self._draws:
                    self._arms.setdefault(variable, value)

    def regressed(self, by_bayes: Collection[Slot]) -> sp.Expr | None:
        node, given = self._node, self._shown | self._arms
        plain, varying = split_product(self._ratio(by_bayes), self._hidden)
        outside, inside = split_product(self._factor, self._hidden)
        # As a regression of rows, the integral must not learn of the hidden slots from the node's own variable.
        own = {slot: slot for slot in node.over if slot in slots_in(inside) and slot not in given}
        if own and not self._are_separated(own, [*self._hidden, *self._arms], self._shown):
            return None
        regression = self._regression(varying * inside, given | own)
        gates = [Equals(slot, level) for slot, level in self._fixed.items()]
        return sp.Mul(*gates, *self._chances(), plain, outside, regression)

    def _ratio(self, by_bayes: Collection[Slot]) -> sp.Expr:
        """The measure's density over the observed one, on all its variables."""
        order, powers = self._order, Counter[DensityAt]()
        for slot, given in self._draws.items():
            powers.update(map(self._reduced, chain_rule(given | {slot: slot}, order)))
            powers.subtract(map(self._reduced, chain_rule(given, order)))
        row = self._shown | self._arms | {slot: slot for slot in self._hidden}
        powers.subtract(map(self._reduced, chain_rule(row, order)))
        if isinstance(self._node, Density):
            (slot,) = self._node.over
            conditions = {other: self._shown[other] for other in self._node.given}
            powers[self._reduced((slot, self._shown[slot], Draw.of(conditions)))] += 1
        for slot in reversed(order):
            if slot in by_bayes:
                apply_bayes_rule(powers, slot, order)
        return sp.Mul(*(self._height(key) ** power for key, power in powers.items() if power))

    def _chances(self) -> list[sp.Expr]:
        """The probability of the hidden arms, given what the node shows."""
        given, found = dict(self._shown), []
        for slot in sorted(self._arms, key=self._order.index):
            found.append(self._height((slot, self._arms[slot], Draw.of(given))))
            given[slot] = self._arms[slot]
        return found

    def _regression(self, response: sp.Expr, given: Values) -> sp.Expr:
        over = slots_in(response).intersection(self._hidden)
        if not over:
            return response
        needed = self._needed(over, given) | (slots_in(response) - over)
        return replaced(expectation(response, over, needed), {slot: given[slot] for slot in needed})

    def _height(self, key: DensityAt) -> sp.Expr:
        slot, value, law = self._reduced(key)
        return self._model.height(slot, value, dict(law.given))

    def _reduced(self, key: DensityAt) -> DensityAt:
        slot, value, law = key
        needed = self._needed([slot], dict(law.given))
        return slot, value, Draw(tuple(pair for pair in law.given if pair[0] in needed))

    def _needed(self, slots: Collection[Slot], given: Collection[Slot]) -> set[Slot]:
        """The conditions that matter to some variables. All do, beside a variable that is no node."""
        if not titles([*slots, *given]) <= set(self._model.parents):
            return set(given)
        needed = self._model.needed(titles(slots), titles(given))
        return {slot for slot in given if slot.title in needed}

    def _are_separated(
        self, left: Collection[Slot], right: Collection[Slot], given: Collection[Slot]
    ) -> bool:
        if not titles([*left, *right, *given]) <= set(self._model.parents):
            return False
        return self._model.graph.separated(titles(left), titles(right), titles(given))
