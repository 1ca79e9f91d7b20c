"""Polynomials with rational coefficients and whole powers of either sign, at a bounded cost."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

#: Pairs of an atom's number and its power, in the order of the numbers.
Monomial = tuple[tuple[int, int], ...]
#: Equal polynomials are equal sets.
Polynomial = frozenset[tuple[Monomial, Fraction]]


class TooCostly(Exception):
    """The budget is spent."""


def term(monomial: Iterable[tuple[int, int]] = (), coefficient: Fraction | int = 1) -> Polynomial:
    return frozenset({(tuple(monomial), Fraction(coefficient))} if coefficient else ())


ZERO, ONE = term((), 0), term()


def constant_of(polynomial: Polynomial) -> Fraction | None:
    """The value of a polynomial that has no atom."""
    if any(monomial for monomial, _ in polynomial):
        return None
    return sum((coefficient for _, coefficient in polynomial), Fraction(0))


@lru_cache(maxsize=4096)
def atoms_of(polynomial: Polynomial) -> frozenset[int]:
    return frozenset(atom for monomial, _ in polynomial for atom, _ in monomial)


def lowest_power(polynomial: Polynomial, atom: int) -> int:
    return min(dict(monomial).get(atom, 0) for monomial, _ in polynomial)


class Ring:
    """Arithmetic that counts the terms it handles, so that giving up does not depend on a clock."""

    def __init__(self, budget: int) -> None:
        self._budget = budget

    def spend(self, cost: int) -> None:
        self._budget -= cost
        if self._budget < 0:
            raise TooCostly

    def sum(self, parts: Iterable[Polynomial]) -> Polynomial:
        return self._collect(item for part in parts for item in part)

    def product(self, *factors: Polynomial) -> Polynomial:
        result = factors[0] if factors else ONE
        for factor in factors[1:]:
            result = self._collect((monomial_product(m, n), a * b) for m, a in result for n, b in factor)
        return result

    def difference(self, left: Polynomial, right: Polynomial) -> Polynomial:
        return self.sum([left, self.product(right, term((), -1))])

    def raised(self, base: Polynomial, power: int) -> Polynomial:
        """A power, which may be negative only for a single term."""
        self.spend(abs(power))
        if len(base) != 1:
            assert power >= 0
            return self.product(*[base] * power)
        ((monomial, coefficient),) = base
        return term(((atom, k * power) for atom, k in monomial if power), coefficient**power)

    def substituted(self, polynomial: Polynomial, atom: int, value: Polynomial) -> Polynomial:
        """The positive powers of an atom, replaced by those of a value."""
        by_power: dict[int, list[tuple[Monomial, Fraction]]] = {}
        for monomial, coefficient in polynomial:
            power = max(dict(monomial).get(atom, 0), 0)
            by_power.setdefault(power, []).append(
                (monomial_product(monomial, ((atom, -power),)), coefficient)
            )
        return self.sum(self.product(frozenset(part), self.raised(value, k)) for k, part in by_power.items())

    def primitive(self, polynomial: Polynomial) -> tuple[Polynomial, Polynomial]:
        """A common term, and the rest: no negative power, no common atom, and a first coefficient of one."""
        self.spend(2 * len(polynomial))
        powers = [dict(monomial) for monomial, _ in polynomial]
        lowest = ((atom, min(own.get(atom, 0) for own in powers)) for atom in sorted(atoms_of(polynomial)))
        common = tuple((atom, power) for atom, power in lowest if power)
        inverse = reciprocal(common)
        rest = [(monomial_product(m, inverse), c) for m, c in polynomial] if common else list(polynomial)
        first = min(rest)[1]
        return term(common, first), frozenset(rest if first == 1 else ((m, c / first) for m, c in rest))

    def _collect(self, terms: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
        totals: dict[Monomial, Fraction] = {}
        for monomial, coefficient in terms:
            self.spend(1)
            totals[monomial] = totals[monomial] + coefficient if monomial in totals else coefficient
        return frozenset(item for item in totals.items() if item[1])


def monomial_product(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for atom, power in right:
        powers[atom] = powers.get(atom, 0) + power
    return tuple(sorted(item for item in powers.items() if item[1]))


def reciprocal(monomial: Monomial) -> Monomial:
    return tuple((atom, -power) for atom, power in monomial)
