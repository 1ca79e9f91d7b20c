"""Adjoint measures: products of conditional laws and point masses, times a function.

Each slot of a measure has one kernel, so every integral is a substitution or a conditional mean, and
the result stays in the language. A slot that the current node lacks is latent, and is kept as a primed
copy for as long as another slot's law depends on it.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain, permutations

import sympy as sp

from eifkit.derive.calculus.changes import changed
from eifkit.derive.calculus.kernels import Draw, Kernels, Moved, Point, Substitution
from eifkit.derive.core.nodes import (
    Apply,
    Definition,
    Equals,
    Near,
    Slot,
    at_level,
    by_name,
    density,
    slots_in,
    unused_copy,
)
from eifkit.derive.core.products import replaced, shared_factor
from eifkit.derive.core.restrictions import restriction_of
from eifkit.derive.core.vocabulary.copies import may_go_inside, mean_over, with_inside
from eifkit.derive.effort import spend

#: The density of a variable at a value.
DensityAt = tuple[Slot, sp.Expr, Draw]
#: The steps of effort that it takes to write one mean, or to pass a measure down to it.
STEPS_PER_MEAN = 100


@dataclass(frozen=True)
class Measure:
    """A probability measure, given by one kernel for each slot, times `factor`."""

    kernels: Kernels
    factor: sp.Expr

    def extended(self, node: Definition, order: Sequence[Slot]) -> Measure:
        """This measure on a node's slots, times the law that its formulas are averaged over."""
        kernels, law = dict(self.kernels), Draw.of({slot: slot for slot in node.given})
        for slot in sorted(node.over, key=order.index):
            kernels[slot], law = law, law.also_given(slot, slot)
        return Measure(kernels, self.factor)

    def renamed(self, names: Substitution) -> Measure:
        names = {slot: name for slot, name in names.items() if slot != name}
        kernels = {names.get(slot, slot): kernel.replace(names) for slot, kernel in self.kernels.items()}
        return Measure(kernels, replaced(self.factor, names))

    def pushed(self, application: Apply) -> Measure:
        """The measure of an application's arguments, on the slots of its definition."""
        spend(STEPS_PER_MEAN + len(self.kernels))
        node, binding = application.definition, application.binding
        names: dict[Slot, Slot] = {}
        for slot, value in binding.items():
            if isinstance(value, Slot) and value.variable == slot.variable:
                names.setdefault(value, slot)
        drawn = set(names.values())
        points = [slot for slot in binding if slot not in drawn]
        for slot in self.kernels:
            if slot not in names:
                names[slot] = unused_copy(slot, [*names.values(), *node.slots])
        moved = self.renamed(names)
        kernels = moved.kernels | {slot: Point(binding[slot].xreplace(names)) for slot in points}
        return Measure(kernels, moved.factor).integrated(set(kernels) - set(node.slots))

    def integrated(self, slots: Collection[Slot]) -> Measure:
        """These slots integrated out, except those that the law of another slot still depends on."""
        kernels, factor = dict(self.kernels), self.factor
        while pending := [slot for slot in reversed(kernels) if slot in slots]:
            spend(len(kernels))
            points = {slot: kernel.value for slot in pending if isinstance(kernel := kernels[slot], Point)}
            parents = set().union(*(kernel.parents for kernel in kernels.values()))
            leaves = [slot for slot in pending if slot not in parents]
            if points:
                slot, value = next(iter(points.items()))
                del kernels[slot]
                moved = Measure(kernels, factor).renamed({slot: value})
                kernels, factor = moved.kernels, moved.factor
            elif leaves:
                group, given = _pop_chain(kernels, leaves[0], set(pending))
                factor = average(factor, group, given)
            elif not _reverse_arcs(kernels, pending):
                break
        return Measure(kernels, factor)

    def constants(self, slots: Collection[Slot]) -> dict[Slot, sp.Expr]:
        """Those of these slots that the measure holds at one value."""
        points = {slot: kernel for slot, kernel in self.kernels.items() if isinstance(kernel, Point)}
        return {slot: point.value for slot, point in points.items() if slot in slots and not point.parents}

    def weighted(
        self,
        node: Definition,
        value: sp.Expr,
        order: Sequence[Slot],
        by_bayes: Collection[Slot] = (),
        as_observed: Collection[Slot] = (),
    ) -> sp.Expr:
        """The integral of `value` times this measure over the slots that a row does not show, over p(w).

        Ratios of the densities of the variables `by_bayes` become ratios of treatment probabilities. In `value`,
        the slots `as_observed` keep each row's own value, though the measure holds them at a constant.
        """
        restriction = restriction_of(order)
        simpler = restriction and restriction.weighted(self, node, value, order, by_bayes)
        if simpler is not None:
            return simpler
        observed = node.shown
        hidden = set(self.kernels) - set(observed)
        fixed = self.constants(observed)
        # A number is kept apart, or sympy would multiply it into the residual.
        number, factor = self.factor.as_coeff_Mul()
        kernels = {slot: kernel.replace(fixed) for slot, kernel in self.kernels.items() if slot not in fixed}
        held = {slot: level for slot, level in fixed.items() if slot not in as_observed}
        if as_observed:
            factor = replaced(factor, fixed)
        rest = Measure(kernels, replaced(factor * value, held)).integrated(hidden)
        parts = [
            (number * jacobian, Measure(moved, product)._over_observed(node, fixed, order, by_bayes))
            for jacobian, moved, product in changed(rest.kernels, rest.factor, hidden)
        ]
        if len(parts) == 1:
            return sp.Mul(*parts[0])
        # The pieces of a policy make one weight.
        shared = shared_factor([part for _, part in parts])
        if len({scale for scale, _ in parts}) == 1:
            number = parts[0][0]
        return number * (shared * sp.Add(*(scale / number * (part / shared) for scale, part in parts)))

    def _over_observed(
        self, node: Definition, fixed: Substitution, order: Sequence[Slot], by_bayes: Collection[Slot]
    ) -> sp.Expr:
        """This measure's density, with the slots `fixed` at their levels, over that of what a node is given."""
        hidden = set(self.kernels) - set(node.shown)
        weight = [at_level(slot, level) for slot, level in fixed.items()]
        powers: Counter[DensityAt] = Counter()
        for slot, kernel in self.kernels.items():
            if slot in hidden:
                continue
            if isinstance(kernel, Point):
                weight.append(Equals(slot, kernel.value))
            else:
                at, law = (kernel.source, kernel.law) if isinstance(kernel, Moved) else (slot, kernel)
                powers.update(conditional(slot, at, law, order))
        powers.subtract(chain_rule({slot: fixed.get(slot, slot) for slot in node.given}, order))
        for slot in reversed(order):
            if slot in by_bayes:
                apply_bayes_rule(powers, slot, order)
        weight += [density(v, at, dict(law.given)) ** k for (v, at, law), k in powers.items() if k]
        latent = {slot: kernel for slot, kernel in self.kernels.items() if slot in hidden}
        return Measure(latent, sp.Mul(*weight, self.factor)).integrated(hidden).factor


def average(integrand: sp.Expr, over: Collection[Slot], given: Substitution) -> sp.Expr:
    """The mean of `integrand` over some slots, with whatever does not depend on them taken outside."""
    bound = by_name(slots_in(integrand).intersection(over))
    if not bound:
        return integrand
    spend(STEPS_PER_MEAN + 2 * len(slots_in(integrand)))
    if integrand.is_Add:
        return sp.Add(*(average(term, bound, given) for term in integrand.args))
    outside, inside = split_product(integrand, bound)
    if outside != 1:
        return outside * average(inside, bound, given)
    levels = _levels_to_sum(integrand, bound[0]) if len(bound) == 1 else None
    if levels:
        terms = (density(bound[0].variable, v, given) * integrand.xreplace({bound[0]: v}) for v in levels)
        return sp.Add(*terms)
    if may_go_inside(integrand, bound):
        taken = slots_in(sp.Tuple(*given.values()))
        return with_inside(integrand, lambda inner: average(inner, bound, given), taken)
    return mean_over(integrand, bound, given)


def split_product(product: sp.Expr, slots: Collection[Slot]) -> tuple[sp.Expr, sp.Expr]:
    """The factors that are free of these slots, and the others."""
    others, free = sp.sift(
        sp.Mul.make_args(product), lambda f: not slots_in(f).isdisjoint(slots), binary=True
    )
    return sp.Mul(*free), sp.Mul(*others)


def _levels_to_sum(integrand: sp.Expr, slot: Slot) -> Sequence[sp.Expr] | None:
    """A mean of an indicator reads best as a probability."""
    kind = Equals if slot.nature == "discrete" else Near
    gates = [f for f in sp.Mul.make_args(integrand) if isinstance(f, kind) and slot in f.free_symbols]
    for gate in gates:
        if gate.args[0] == slot and not gate.args[1].free_symbols:
            return [gate.args[1]]
    return slot.levels if gates else None


def chain_rule(values: Substitution, order: Sequence[Slot], start: int = 0) -> list[DensityAt]:
    """The joint density of some variables at some values, as its conditionals in causal order.

    Those of the variables before position `start` of the order are left out.
    """
    past = Draw.of({slot: values[slot] for slot in order[:start] if slot in values})
    conditionals = []
    for slot in order[start:]:
        if slot in values:
            conditionals.append((slot, values[slot], past))
            past = past.also_given(slot, values[slot])
    return conditionals


def conditional(slot: Slot, value: sp.Expr, law: Draw, order: Sequence[Slot]) -> Counter[DensityAt]:
    """A law's density at a value, as powers of conditionals in causal order. Those of earlier variables cancel."""
    if slot not in order:
        return Counter()
    start, given = order.index(slot), dict(law.given)
    if given.keys() <= set(order[:start]):
        return Counter([(slot, value, law)])
    powers = Counter(chain_rule(given | {slot: value}, order, start))
    powers.subtract(chain_rule(given, order, start))
    return powers


def apply_bayes_rule(powers: Counter[DensityAt], slot: Slot, order: Sequence[Slot]) -> None:
    """Rewrite p(m | a, w) / p(m | b, w) as p(a | m, w) p(b | w) / {p(b | m, w) p(a | w)}."""
    own = [key for key in powers if key[:2] == (slot, slot)]
    for above, below in permutations(own, 2):
        first, second = dict(above[2].given), dict(below[2].given)
        if not powers[above] > 0 > powers[below] or first.keys() != second.keys():
            continue
        treatments = [other for other in order if first.get(other) != second.get(other)]
        if all(t.nature == "discrete" or first[t].is_number or second[t].is_number for t in treatments):
            last = [*(other for other in order if other not in treatments), *treatments]
            for values, key, sign in (first, above, 1), (second, below, -1):
                powers[key] -= sign
                for chance in chain_rule(values | {slot: slot}, last, len(last) - len(treatments)):
                    powers[chance] += sign
                for chance in chain_rule(values, last, len(last) - len(treatments)):
                    powers[chance] -= sign


def _pop_chain(kernels: Kernels, leaf: Slot, pending: Collection[Slot]) -> tuple[list[Slot], Substitution]:
    """Remove a leaf, and the slots above it that form one joint law with it: p(a | w) p(b | a, w)."""
    group, law = [leaf], kernels.pop(leaf)
    assert isinstance(law, Draw)
    given = dict(law.given)
    uses = Counter(chain.from_iterable(kernel.parents for kernel in kernels.values()))
    while True:
        for variable, slot in given.items():
            if slot in pending and not uses[slot] and slot.variable == variable:
                others = {other: value for other, value in given.items() if other != variable}
                if kernels.get(slot) == Draw.of(others):
                    uses.subtract(kernels.pop(slot).parents)
                    group, given = [*group, slot], others
                    break
        else:
            return group, given


def _reverse_arcs(kernels: Kernels, pending: Sequence[Slot]) -> bool:
    """Rewrite p(a | w) p(b | a, w) as p(b | w) p(a | b, w), where a is to be integrated out and b is not.

    One such a passes every b that it can.
    """
    kept: dict[int, list[Slot]] = defaultdict(list)
    for slot, kernel in kernels.items():
        if slot not in pending and isinstance(kernel, Draw):
            kept[len(kernel.given)].append(slot)

    def pass_one(slot: Slot) -> bool:
        law = kernels[slot]
        assert isinstance(law, Draw)
        for child in kept[len(law.given) + 1]:
            if kernels[child] == law.also_given(slot.variable, slot):
                kernels[child], kernels[slot] = law, law.also_given(child.variable, child)
                return True
        return False

    for slot in pending:
        if pass_one(slot):
            while pass_one(slot):
                pass
            return True
    return False
