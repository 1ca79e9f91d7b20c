"""Factors of polynomials, found by trial division.

A factor that lacks one of the atoms divides each coefficient of that atom, and a repeated one divides the
derivative. That finds nearly all that a formula has, where a full factorisation has no bound on its cost.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import TypeVar

from eifkit.derive.core.nodes import Slot
from eifkit.derive.simplify.polynomials import (
    ONE,
    Monomial,
    Polynomial,
    Ring,
    TooCostly,
    atoms_of,
    monomial_product,
    reciprocal,
    term,
)

#: No longer polynomial has a short form that is worth the search.
MOST_TERMS = 160

Found = TypeVar("Found")


class Factoring(Ring):
    """Polynomials in atoms of which some are 0 or 1."""

    def __init__(self, budget: int) -> None:
        super().__init__(budget)
        #: The atoms that are 0 or 1. Those with the same variable are levels of it, and exclude each other.
        self.events: dict[int, Slot | None] = {}
        #: The sums that the formulas hold, which are the likeliest factors.
        self.known: dict[Polynomial, None] = {}
        self._factors: dict[Polynomial, tuple[Polynomial, Counter[Polynomial]]] = {}

    def attempt(self, work: Callable[[], Found], most: int) -> Found | None:
        """The result of some work, or None if it costs more than `most` or than what is left."""
        kept = max(self._budget - most, 0)
        self._budget -= kept
        try:
            self.spend(1)
            return work()
        except (TooCostly, ZeroDivisionError):
            return None
        finally:
            self._budget = max(self._budget, 0) + kept

    def affords(self, cost: int) -> bool:
        """Pay for some work that is done elsewhere, if that much is left."""
        self._budget = max(self._budget - cost, 0)
        return self._budget > 0

    def product(self, *factors: Polynomial) -> Polynomial:
        factors = tuple(factor for factor in factors if factor != ONE)
        result = super().product(*factors)
        if len(result) > MOST_TERMS:
            raise TooCostly
        if sum(not atoms_of(factor).isdisjoint(self.events) for factor in factors) < 2:
            return result
        return self.sum(self._with_events_reduced(monomial, c) for monomial, c in result)

    def _with_events_reduced(self, monomial: Monomial, coefficient: Fraction) -> Polynomial:
        levels = [self.events[a] for a, k in monomial if k > 0 and self.events.get(a) is not None]
        if len(set(levels)) < len(levels):
            return term((), 0)
        return term(((a, min(k, 1) if a in self.events else k) for a, k in monomial), coefficient)

    def factors(self, polynomial: Polynomial) -> tuple[Polynomial, Counter[Polynomial]]:
        """A single term and some primitive sums, whose product is a polynomial that is not zero."""
        if polynomial not in self._factors:
            common, rest = self.primitive(polynomial)
            found = Counter[Polynomial]()
            if len(rest) > 1 and (pair := next(self._splits(rest), None)):
                for outside, inside in map(self.factors, pair):
                    common, found = self.product(common, outside), found + inside
            elif len(rest) > 1:
                found[rest] = 1
            self._factors[polynomial] = common, found
        return self._factors[polynomial]

    def quotient(self, polynomial: Polynomial, divisor: Polynomial) -> Polynomial | None:
        """The polynomial that times `divisor` gives this one, if there is one. Neither has a negative power."""
        self.spend(1)
        if polynomial and not atoms_of(divisor) <= atoms_of(polynomial):
            return None
        (lead, scale), left, found = max(divisor, key=lambda item: _rank(item[0])), dict(polynomial), []
        inverse = reciprocal(lead)
        while left:
            self.spend(len(divisor) + len(left) // 8)
            top = max(left, key=_rank)
            step, size = monomial_product(top, inverse), left[top] / scale
            if any(power < 0 for _, power in step):
                return None
            found.append((step, size))
            for monomial, coefficient in divisor:
                key = monomial_product(monomial, step)
                left[key] = left.get(key, Fraction(0)) - size * coefficient
                if not left[key]:
                    del left[key]
        return frozenset(found)

    def _splits(self, polynomial: Polynomial) -> Iterator[tuple[Polynomial, Polynomial]]:
        for divisor in self._candidates(polynomial):
            quotient = self.quotient(polynomial, divisor) if divisor != polynomial else None
            if quotient is not None:
                yield divisor, quotient
        for divisor in self._known_in(polynomial):
            quotient = self._quotient_by_cases(polynomial, divisor)
            if quotient is not None and 1 < len(quotient) < len(polynomial):
                yield divisor, quotient

    def _known_in(self, polynomial: Polynomial) -> list[Polynomial]:
        atoms = atoms_of(polynomial)
        return [known for known in self.known if len(known) < len(polynomial) and atoms_of(known) <= atoms]

    def _candidates(self, polynomial: Polynomial) -> Iterator[Polynomial]:
        atoms = sorted(atoms_of(polynomial))
        self.spend(len(atoms) * len(polynomial) // 4)
        powers = [dict(monomial) for monomial, _ in polynomial]
        counts = {atom: Counter(own.get(atom, 0) for own in powers) for atom in atoms}
        for atom in atoms:
            count, power = min((count, power) for power, count in counts[atom].items())
            if count > 1:
                yield from self.factors(by_power(polynomial, atom)[power])[1]
        yield from self._known_in(polynomial)
        for atom in atoms:
            if max(counts[atom]) > 1:
                parts = by_power(polynomial, atom).items()
                slope = (self.product(part, term([(atom, k)], k)) for k, part in parts if k)
                yield from self.factors(self.sum(slope))[1]
                return

    def _quotient_by_cases(self, polynomial: Polynomial, divisor: Polynomial) -> Polynomial | None:
        """A quotient where an event holds and another where it does not, as A - 2 A π + π² is (A - π)²."""
        events = atoms_of(divisor) & self.events.keys()
        if len(events) != 1:
            return None
        (event,) = events
        cases = []
        for value in ONE, term((), 0):
            above, below = (self.substituted(part, event, value) for part in (polynomial, divisor))
            cases.append(self.quotient(above, below) if atoms_of(below) else None)
        holds, fails = cases
        if holds is None or fails is None:
            return None
        return self.sum([fails, self.product(term([(event, 1)]), self.difference(holds, fails))])


def by_power(polynomial: Polynomial, atom: int) -> dict[int, Polynomial]:
    """The coefficient of each power of an atom."""
    parts: dict[int, list[tuple[Monomial, Fraction]]] = defaultdict(list)
    for monomial, coefficient in polynomial:
        powers = dict(monomial)
        parts[powers.pop(atom, 0)].append((tuple(powers.items()), coefficient))
    return {power: frozenset(part) for power, part in parts.items()}


def _rank(monomial: Monomial) -> Monomial:
    """Lexicographic order, with the last atom first."""
    return monomial[::-1]
