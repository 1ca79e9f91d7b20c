"""Check that a candidate is the efficient influence function in a model with independences and known laws.

It must give the derivative along every path that stays in the model, and lie in the model's tangent space.
Both are sums on a finite law of that model, so neither rests on how the estimand was rewritten.
"""

from __future__ import annotations

import random
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import islice, product
from math import prod
from typing import Any

import sympy as sp

from eifkit.derive.core.kinks import kink_caveats, kinks_in, stated_kinks
from eifkit.derive.core.nodes import Slot, as_value
from eifkit.derive.core.restrictions import Restriction
from eifkit.derive.core.walks import bodies, variables
from eifkit.derive.finite.arithmetic import DIGITS, agree
from eifkit.derive.finite.finite_law import FiniteLaw, is_rational
from eifkit.derive.finite.generic_laws import MOST_LAW_CELLS, generic_laws, normalised
from eifkit.derive.finite.intervals import Imprecise, Undefined, as_float, sign
from eifkit.derive.finite.margins import Cell
from eifkit.derive.finite.search.drafts import Draft
from eifkit.derive.finite.search.examination import DRAWS_PER_LAW, Examination
from eifkit.derive.finite.supports import comparisons
from eifkit.derive.finite.verdicts import Verdict, law_table
from eifkit.derive.printing.notation import Notation
from eifkit.derive.smooth.smooth_law import smooth_variables
from eifkit.derive.verify.complaints import off_centre, undefined, wrong_part
from eifkit.derive.verify.counterexamples import mean_under
from eifkit.errors import EifkitError

#: For each value of a variable's parents, the mass of each of its own values.
Factor = dict[Cell, dict[Any, Any]]


def check_in_model(
    estimand: sp.Expr, candidate: sp.Expr, model: Restriction, subject: str, laws: int, rng: random.Random
) -> Verdict:
    claim = f"{subject} is the efficient influence function in the model that the estimand assumes"
    if smooth_variables(estimand, candidate):
        reason = (
            "No finite law shows a policy, a derivative or a density at a quantile, and only those are drawn."
        )
        return Verdict(claim, 0, untested=(reason,))
    formulas = [estimand, candidate, *(chance for law in model.laws.values() for _, chance in law)]
    slots, rational = _slots(model, formulas), is_rational(*formulas)
    generic = islice(generic_laws(formulas, rng, estimand), DRAWS_PER_LAW * laws)
    held, drafts = 0, []
    for supports in generic:
        drafts.append(Draft.of(supports))
        try:
            trial = _Trial(model, slots, supports, rng)
            problems, columns = trial.faults(estimand, candidate)
        except Undefined:
            continue
        if problems:
            table = law_table(trial.law, columns)
            return Verdict(claim, held + 1, rational, problems=problems, counterexample=table)
        held += 1
        if held == laws:
            break
    untested = []
    if not held:
        untested.append(
            "On each law that was tried, the estimand had no value or a known probability left 0 to 1."
        )
    elif _has_regions(formulas[:2], drafts):
        untested.append(
            "Laws of the model are not steered to both sides of each threshold or kink of the formulas."
        )
    notes = kink_caveats(estimand, Notation([estimand], slots))
    return Verdict(claim, held, rational, notes=notes, untested=tuple(untested))


def _has_regions(formulas: Sequence[sp.Expr], drafts: Sequence[Draft]) -> bool:
    """Whether a step or a kink may hide a part of the formulas from every generic law."""
    has_kinks = any(kinks_in(body) or stated_kinks(body) for body in bodies(*formulas))
    if not (has_kinks or comparisons(*formulas)):
        return False
    return Examination(formulas, lambda draft: draft.law(DIGITS), drafts, 1).has_regions


def _slots(model: Restriction, formulas: Sequence[sp.Expr]) -> list[Slot]:
    """The formulas' variables and their ancestors, in causal order. An ancestor that they lack has two levels."""
    named = {slot.title: slot for slot in variables(*formulas[:2])}
    if stray := sorted(set(named) - set(model.parents)):
        raise EifkitError(f"{stray[0]} is no node of the graph that the estimand assumes.")
    needed = set(named)
    for name in reversed(list(model.parents)):
        if name in needed:
            needed |= model.parents[name]
    named = {slot.title: slot for slot in variables(*formulas)} | named
    levels = (sp.S.Zero, sp.S.One)
    return [
        named.get(name, Slot(name, "discrete", levels, (name,))) for name in model.parents if name in needed
    ]


class _Trial:
    """A random law of the model, on the values of a generic one."""

    def __init__(self, model: Restriction, slots: list[Slot], generic: FiniteLaw, rng: random.Random) -> None:
        self._model, self._slots, self._rng, self._generic = model, slots, rng, generic
        self._parents = {
            slot: [index for index, other in enumerate(slots) if other.title in model.parents[slot.title]]
            for slot in slots
        }
        self._supports = [self._support(slot) for slot in slots]
        if (size := prod(map(len, self._supports))) > MOST_LAW_CELLS:
            raise EifkitError(
                f"An exact check needs a law with {size:,} cells, over the limit of {MOST_LAW_CELLS:,}. "
                "Group nodes in one block, or give them two levels."
            )
        self._factors = {slot: self._factor(slot) for slot in slots}
        self._free = [slot for slot in slots if slot.title not in model.laws]
        self.law = FiniteLaw(slots, self._masses(self._factors), generic.digits)

    def faults(self, estimand: sp.Expr, candidate: sp.Expr) -> tuple[tuple[str, ...], dict[str, Any]]:
        """What is wrong with a candidate here, and its values in each cell beside any better ones."""
        law = self.law
        paths = {slot: self._masses(self._factors | {slot: self._factor(slot)}) for slot in self._free}
        slopes = {slot: law.derivative(estimand, towards) for slot, towards in paths.items()}
        try:
            values = {cell: law.evaluate(candidate, law.row(cell)) for cell in law.masses}
        except Imprecise:
            raise
        except Undefined as error:
            return (undefined(str(error)),), {}
        centre = mean_under(values, law.masses)
        wrong = [slot for slot in paths if not agree(mean_under(values, paths[slot]), centre + slopes[slot])]
        if problems := tuple(self._as_a_gradient(centre, wrong)):
            return problems, {"candidate": values}
        projected = self._projected(values)
        if all(agree(values[cell], projected[cell]) for cell in values):
            return (), {}
        own, least = (
            as_float(mean_under({c: v * v for c, v in f.items()}, law.masses)) for f in (values, projected)
        )
        problem = (
            "It is an influence function in this model, but lies outside the tangent space: its variance on this "
            f"law is {own:.6g}, where the bound is {least:.6g}."
        )
        return (problem,), {"candidate": values, "efficient": projected}

    def _as_a_gradient(self, centre: Any, wrong: Sequence[Slot]) -> Iterator[str]:
        if sign(centre):
            yield off_centre(centre)
        for slot in wrong:
            yield wrong_part(slot, [self._slots[index] for index in self._parents[slot]])

    def _projected(self, values: Mapping[Cell, Any]) -> dict[Cell, Any]:
        total: dict[Cell, Any] = dict.fromkeys(values, Fraction(0))
        for slot in self._free:
            parents = self._parents[slot]
            above = self._conditional(values, [*parents, self._slots.index(slot)])
            below = self._conditional(values, parents)
            total = {cell: total[cell] + above[cell] - below[cell] for cell in total}
        return total

    def _conditional(self, values: Mapping[Cell, Any], places: Sequence[int]) -> dict[Cell, Any]:
        keys = {cell: tuple(cell[index] for index in places) for cell in values}
        sums: dict[Cell, Any] = dict.fromkeys(keys.values(), Fraction(0))
        masses = dict(sums)
        for cell, mass in self.law.masses.items():
            sums[keys[cell]] += mass * values[cell]
            masses[keys[cell]] += mass
        return {cell: sums[key] / masses[key] for cell, key in keys.items()}

    def _support(self, slot: Slot) -> list[Any]:
        if slot.title in self._model.laws:
            return [as_value(level) for level, _ in self._model.laws[slot.title]]
        return self._generic.margins.supports.get(slot) or list(map(as_value, slot.levels or ()))

    def _factor(self, slot: Slot) -> Factor:
        places, factor = self._parents[slot], {}
        for values in product(*(self._supports[index] for index in places)):
            if slot.title not in self._model.laws:
                support = self._supports[self._slots.index(slot)]
                factor[values] = normalised({value: self._rng.randint(50, 1000) for value in support})
                continue
            row = {self._slots[index]: value for index, value in zip(places, values, strict=True)}
            law = self._model.laws[slot.title]
            factor[values] = {as_value(level): self._generic.evaluate(chance, row) for level, chance in law}
            if any(sign(mass) <= 0 for mass in factor[values].values()):
                raise Undefined(f"A known probability of {slot.title} is not positive on this law.")
        return factor

    def _masses(self, factors: Mapping[Slot, Factor]) -> dict[Cell, Any]:
        masses: dict[Cell, Any] = {(): Fraction(1)}
        for slot in self._slots:
            places = self._parents[slot]
            masses = {
                (*cell, value): mass * share
                for cell, mass in masses.items()
                for value, share in factors[slot][tuple(cell[index] for index in places)].items()
            }
        return masses
