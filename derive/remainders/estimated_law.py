"""A finite law with random estimates beside it, on which the remainder is evaluated from its definition."""

from __future__ import annotations

import random
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import product
from typing import Any

import sympy as sp

from eifkit.derive.core.follow_up import FollowUp
from eifkit.derive.core.nodes import (
    Definition,
    Density,
    Fitted,
    InverseEntry,
    Mean,
    Slot,
    as_value,
    fingerprint,
    slots_in,
    unknown_node,
)
from eifkit.derive.core.parameters import Root, Slope, Unknown, with_moments_for_roots
from eifkit.derive.core.walks import definitions
from eifkit.derive.finite.arithmetic import agree, hashable
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.finite.generic_laws import generic_laws, normalised, random_masses
from eifkit.derive.finite.intervals import sign
from eifkit.derive.finite.margins import Cell, SlotValues
from eifkit.derive.finite.product_integrals import follow_up_value
from eifkit.derive.finite.search.drafts import Draft
from eifkit.derive.remainders.differences import Divided, taylor, with_hats
from eifkit.derive.remainders.scheme import Estimation, ModelPart, Scheme

POINT = Slot("t", "continuous", None, ())


@lru_cache(maxsize=256)
def arbitrary(number: sp.Expr) -> Fraction:
    return Fraction(random.Random(fingerprint(number)).randint(1000, 3000), 1009)


def one_newton_step(root: Root, value: Callable[[sp.Expr], Any]) -> Any:
    """A root as a linear function of its moments and of the roots that they hold, from its solution."""
    moves = [*map(value, root.moments), *(value(inner) + -1 * value(inner.solution) for inner in root.inner)]
    start = 0 if root.equation.is_explicit else value(root.solution)
    return start + sum(move * value(root.fdiff(index)) for index, move in enumerate(moves, 1))


def by_recurrence(
    expr: Divided, estimate: Any, true: Any, value: Callable[[sp.Expr, SlotValues], Any]
) -> Any:
    """A divided difference between two points that are apart. `value` evaluates a formula at a row."""
    function, order = expr.args[0], int(expr.args[1])
    found = value(taylor(function, 0, POINT), {POINT: estimate})
    for lower in range(order):
        found = (found - value(taylor(function, lower, POINT), {POINT: true})) / (estimate - true)
    return found


class Formulas(FiniteLaw):
    """A law that also evaluates divided differences, and takes a root as one Newton step.

    The identities of a moment hold at any point and for any slope, so both are arbitrary numbers.
    """

    def _value(self, expr: sp.Expr, row: SlotValues) -> Any:
        match expr:
            case Unknown() | Slope():
                return arbitrary(expr)
            case Root():
                return one_newton_step(expr, lambda part: self.evaluate(part, row))
            case Divided():
                return self._divided(expr, row)
            case _:
                return super()._value(expr, row)

    def unfolded(self, expr: sp.Expr) -> list[sp.Expr]:
        if isinstance(expr, Divided):
            return [taylor(expr.args[0], 0, point) for point in expr.args[2:]]
        return super().unfolded(expr)

    def _divided(self, expr: Divided, row: SlotValues) -> Any:
        function, order = expr.args[0], int(expr.args[1])
        estimate, true = (self.evaluate(argument, row) for argument in expr.args[2:])
        if agree(estimate, true):
            return self.evaluate(taylor(function, order, POINT), {POINT: true})
        return by_recurrence(expr, estimate, true, self.evaluate)


class FittedLaw(Formulas):
    """A law P with estimates P^. The nuisances that are not `right` are random, and independent of each other.

    So are the scalars that are `free`. Those in `numbers` have the values given, and the rest are plug-ins.
    `nudges` change single estimates, by the keys that `adjustable` lists.
    """

    def __init__(
        self,
        law: FiniteLaw,
        scheme: Scheme,
        seed: int,
        right: Collection[ModelPart] = (),
        free: Collection[Fitted] = (),
        numbers: Mapping[Fitted, Any] | None = None,
        nudges: Mapping[Hashable, Fraction] | None = None,
    ) -> None:
        super().__init__(law.slots, law.masses, law.digits)
        self._nudges = nudges or {}
        self.margins = law.margins
        self._law, self._scheme, self._seed, self._right = law, scheme, seed, right
        self.free, self._numbers = free, numbers or {}
        self._estimates: dict[object, Any] = {}
        self._kind = lru_cache(maxsize=None)(scheme.kind)
        self._chain = lru_cache(maxsize=None)(scheme.chain)

    @classmethod
    def of(
        cls,
        draft: Draft,
        digits: int,
        scheme: Scheme,
        right: Collection[ModelPart] = (),
        free: Collection[Fitted] = (),
    ) -> FittedLaw:
        return cls(draft.law(digits), scheme, draft.seed, right, free, nudges=draft.nudges)

    def unfolded(self, expr: sp.Expr) -> list[sp.Expr]:
        if not isinstance(expr, Fitted):
            return super().unfolded(expr)
        if expr in self.free or self._kind(expr.definition) is Estimation.REGRESSION:
            return []
        return [with_hats(formula) for formula in expr.definition.formulas]

    def one_step(self, expr: sp.Expr) -> list[Any]:
        """psi(P^), and then the true mean of each term of EIF(P^)."""
        values = [self.evaluate(with_hats(expr))]
        for _, formula in self._scheme.steps[expr]:
            slots = tuple(slot for slot in self.slots if slot in slots_in(formula))
            term, masses = with_hats(formula), self.conditional(slots, (), ())
            rows = ((dict(zip(slots, cell, strict=True)), mass) for cell, mass in masses.items())
            values.append(sum(mass * self.evaluate(term, row) for row, mass in rows))
        return values

    def limit(self) -> Any:
        return debiased_limit(self, self._scheme)

    def with_numbers(self, numbers: Mapping[Fitted, Any]) -> FittedLaw:
        return FittedLaw(self._law, self._scheme, self._seed, self._right, (), numbers, self._nudges)

    def _value(self, expr: sp.Expr, row: SlotValues) -> Any:
        match expr:
            case Fitted():
                return self._fitted(expr, row)
            case InverseEntry():
                # A large matrix is met many times, and its entries cost more than its inverse.
                key = (expr, *(row[slot] for slot in slots_in(expr)))
                if key not in self._estimates:
                    self._estimates[key] = super()._value(expr, row)
                return self._estimates[key]
            case _:
                return super()._value(expr, row)

    def _fitted(self, expr: Fitted, row: SlotValues) -> Any:
        node, values = expr.definition, tuple(self._value(argument, row) for argument in expr.args[1:])
        if (key := (node, *map(hashable, values))) not in self._estimates:
            at = dict(zip(node.slots, values, strict=True))
            if expr in self._numbers:
                value = self._numbers[expr]
            elif expr in self.free:
                value = self._near(node, at)
            else:
                value = self._estimate(node, at)
            self._estimates[key] = value
        return self._estimates[key]

    def _estimate(self, node: Definition, row: SlotValues) -> Any:
        kind = self._kind(node)
        if kind is Estimation.FREQUENCY or (kind is Estimation.REGRESSION and self._is_right(node, row)):
            return self.node(node, row)
        if kind is Estimation.REGRESSION:
            return self._near(node, row)
        match node:
            case Density():
                return self._masses(node, row).get((row[node.over[0]],), Fraction(0))
            case FollowUp():
                # Each hazard is that of a law of its own, so the two are wrong apart.
                return follow_up_value(node, row, self._masses, self.evaluate)
            case Mean() if kind is Estimation.AVERAGE:
                return self._integral(node, row, [node], self._true_masses)
            case Mean():
                return self._integral(node, row, self._chain(node), self._masses)
            case _:
                raise unknown_node(node, "the estimates on a finite law")

    def _integral(
        self, node: Mean, row: SlotValues, laws: Sequence[Definition], masses: Callable[..., dict[Cell, Any]]
    ) -> Any:
        points: list[tuple[SlotValues, Any]] = [(row, 1)]
        for law in laws:
            points = [
                ({**point, **dict(zip(law.over, cell, strict=True))}, weight * mass)
                for point, weight in points
                for cell, mass in masses(law, point).items()
            ]
        return sum(weight * self.evaluate(with_hats(node.integrand), point) for point, weight in points)

    def _masses(self, law: Definition, row: SlotValues) -> dict[Cell, Any]:
        key = ("masses", law, tuple(row[slot] for slot in law.given))
        if key not in self._estimates:
            masses = self._true_masses(law, row)
            if not self._is_right(law, row):
                masses = self._wrong_masses(law, key[2], list(masses))
            self._estimates[key] = masses
        return self._estimates[key]

    def _wrong_masses(self, law: Definition, given: Cell, cells: list[Cell]) -> dict[Cell, Any]:
        name = self._name(law, law.given, given)
        masses = random_masses(cells, self._rng(name))
        self.adjustable |= {(name, place): True for place in range(len(cells))}
        if not self._nudges:
            return masses
        return normalised(
            {c: masses[c] * self._nudges.get((name, place), 1) for place, c in enumerate(cells)}
        )

    def _is_right(self, model: Definition, row: SlotValues) -> bool:
        return any(
            nuisance.model == model and all(row[slot] == as_value(level) for slot, level in nuisance.levels)
            for nuisance in self._right
        )

    def _near(self, node: Definition, row: SlotValues) -> Any:
        """A wrong value, but close enough to the truth to stay where logarithms and roots have values."""
        name = self._name(node, node.slots, tuple(row[slot] for slot in node.slots))
        rng, true = self._rng(name), self.node(node, row)
        self.adjustable[name] = False
        error = Fraction(rng.choice((-1, 1)) * rng.randint(100, 1500), 10_000)
        return true + (true if sign(true) else 1) * error + self._nudges.get(name, 0)

    def _name(self, node: Definition, slots: Sequence[Slot], values: Cell) -> str:
        """An estimate keeps its name, and so its error, while a search moves the values of the law."""
        return f"{node.digest} {self.margins.places(slots, values)}"

    def _rng(self, name: str) -> random.Random:
        # An estimate must not depend on the order in which formulas ask for it.
        return random.Random(f"{self._seed} {name}")


def debiased_limit(fit: Any, scheme: Scheme) -> Any:
    """The limit of the estimator that debiases each number in the estimand, and then combines them."""
    debiased: dict[Fitted, Any] = {}
    for number in scheme.numbers:
        inner = definitions(number)[:-1]
        known = {s: debiased[s] for s in scheme.scalars if s in debiased and s.definition in inner}
        debiased[Fitted(*number.args)] = sum(fit.with_numbers(known).one_step(number))
    return fit.with_numbers(debiased).evaluate(with_hats(scheme.psi))


def evaluated_by(scheme: Scheme) -> list[sp.Expr]:
    """The formulas in the definition of the remainder, with the estimand first."""
    return [scheme.psi, *map(with_hats, scheme.formulas)]


def laws_for(scheme: Scheme, rng: random.Random, *others: sp.Expr) -> Iterator[FiniteLaw]:
    """Generic laws on which the estimand has a value. No root is solved for."""
    psi = with_moments_for_roots(scheme.psi)
    return generic_laws([psi, *others], rng, psi)


def smaller(law: FiniteLaw, scheme: Scheme, rng: random.Random) -> FiniteLaw:
    """A random law in which a variable that is not discrete keeps just its two extreme points."""
    supports = [list(law.margins.supports[slot]) for slot in law.slots]
    for slot, support in zip(law.slots, supports, strict=True):
        if slot.nature != "discrete" and slot not in scheme.doses:
            del support[1:-1]
    return FiniteLaw(law.slots, random_masses(list(product(*supports)), rng), law.digits)
