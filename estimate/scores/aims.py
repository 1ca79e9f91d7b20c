"""The law that a step's weight aims at: the weight as the sweep derives it, and as it can be learned."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache

import sympy as sp

from eifkit.derive.calculus.changes import natural_dose
from eifkit.derive.calculus.kernels import Draw, Moved, Point
from eifkit.derive.calculus.measures import Measure
from eifkit.derive.core.nodes import Definition, Equals, Mean, Slot, by_name, slots_in
from eifkit.derive.core.walks import modelled
from eifkit.estimate.nuisances.ratios import Ratio

KernelPairs = tuple[tuple[Slot, Draw | Point | Moved], ...]


@dataclass(frozen=True)
class Aim:
    """The `kernels` of an adjoint, at a node that is `over` some variables and `given` others."""

    kernels: KernelPairs
    over: tuple[Slot, ...]
    given: tuple[Slot, ...]
    order: tuple[Slot, ...]
    by_bayes: frozenset[Slot]

    @property
    def weight(self) -> sp.Expr:
        """The ratio of that law to the observed one, on the variables `given`."""
        return _derived(self)

    def at_draw(self, slot: Slot) -> Aim:
        """The aim of one slot's own conditional mean. Under its weight the slot has the law that it has here."""
        kernels, ancestors, latest = dict(self.kernels), {slot}, {slot}
        while latest:
            latest = set().union(*(kernels[child].parents for child in latest & kernels.keys())) - ancestors
            ancestors |= latest
        # The other slots integrate to one. Without them, all the steps after the slot ask the same.
        past = tuple(pair for pair in self.kernels if pair[0] in ancestors)
        return _at_draw(past, slot, self.order, self.by_bayes)

    def is_factor_of(self, term: sp.Expr, cancelling: Collection[Definition]) -> bool:
        """Whether each density of the weight is a factor of a term, unless it is among those that may cancel."""
        factors, bases = term.as_powers_dict(), _ratio_in(self.weight).as_powers_dict()
        return all(base in factors or modelled(base) <= set(cancelling) for base in bases)

    def with_learned_weight(self, formula: sp.Expr) -> sp.Expr:
        """A multiple of the weight, with a learned node in place of its densities where that can be done."""
        node = _learned(self)
        return formula if node is None or formula == 0 else formula / _ratio_in(self.weight) * node()


@lru_cache(maxsize=4096)
def _derived(aim: Aim) -> sp.Expr:
    # As a mean's, the weight leaves out a density's own variable.
    node = Mean(sp.S.One, aim.over, aim.given)
    return Measure(dict(aim.kernels), sp.S.One).weighted(node, sp.S.One, aim.order, aim.by_bayes)


@lru_cache(maxsize=4096)
def _at_draw(kernels: KernelPairs, slot: Slot, order: tuple[Slot, ...], by_bayes: frozenset[Slot]) -> Aim:
    measure = Measure(dict(kernels), sp.S.One)
    law = measure.kernels[slot]
    assert isinstance(law, Draw)
    node = Mean(slot, [slot], dict(law.given))
    pushed = measure.pushed(node().xreplace(dict(law.given)))
    return Aim(tuple(pushed.kernels.items()), node.over, node.given, order, by_bayes)


def _ratio_in(weight: sp.Expr) -> sp.Expr:
    """A weight without the indicators and kernels of its arm."""
    return sp.Mul(*(factor for factor in sp.Mul.make_args(weight) if not isinstance(factor, Equals)))


@lru_cache(maxsize=4096)
def _learned(aim: Aim) -> Ratio | None:
    """None if the weight needs no model, or if no earlier weight gives its inputs the law that is aimed at."""
    ratio, kernels = _ratio_in(aim.weight), dict(aim.kernels)
    if not modelled(ratio):
        return None
    arm = sp.Mul(*(factor for factor in sp.Mul.make_args(aim.weight) if isinstance(factor, Equals)))
    # In the arm of a rule, the treatment is a function of the rule's own inputs.
    rules = {gate.args[0]: gate.args[1] for gate in arm.atoms(Equals) if gate.args[1].free_symbols}
    inputs = slots_in(ratio)
    while not inputs.isdisjoint(rules):
        inputs = slots_in(sp.Tuple(*inputs).xreplace(rules))
    for slot in aim.order:
        law = kernels.get(slot)
        if slot in aim.given and isinstance(law, Draw):
            shown = {slot, *(variable for variable, value in law.given if value == variable)}
            if inputs and inputs <= shown:
                before = aim.at_draw(slot)
                if before.weight == aim.weight:
                    return _learned(before)
                return Ratio(before.with_learned_weight(before.weight), arm, inputs, aim.weight)
    return _learned_policy(aim, arm, inputs)


def _learned_policy(aim: Aim, arm: sp.Expr, inputs: frozenset[Slot]) -> Ratio | None:
    """The law that is aimed at is the one before the last policies, with each row's doses then moved."""
    measure = Measure(dict(aim.kernels), sp.S.One)
    measure = measure.integrated(set(measure.kernels) - inputs)
    kernels, needed = measure.kernels, set().union(*(kernel.parents for kernel in measure.kernels.values()))
    last = {
        slot: natural for slot in kernels if slot not in needed and (natural := natural_dose(kernels, slot))
    }
    if not last:
        return None
    names = {natural: slot for slot, natural in last.items()}
    points = (
        (slot, kernel) for slot, kernel in kernels.items() if slot in last and isinstance(kernel, Point)
    )
    moves = tuple((slot, point.value.xreplace(names)) for slot, point in points)
    unmoved = Measure(
        {slot: kernel for slot, kernel in kernels.items() if slot not in last}, sp.S.One
    ).renamed(names)
    if not slots_in(sp.Tuple(*(policy for _, policy in moves))) <= inputs:
        return None
    given = by_name(slot for slot in unmoved.kernels if slot in aim.given)
    before = replace(aim, kernels=tuple(unmoved.kernels.items()), given=given)
    return Ratio(before.with_learned_weight(before.weight), arm, inputs, aim.weight, moves)
