"""From a ratio of polynomials back to a short formula."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from fractions import Fraction

import sympy as sp

from eifkit.derive.printing.layout import with_leading_sign
from eifkit.derive.printing.parts import size
from eifkit.derive.simplify.algebra import Algebra, Quotient
from eifkit.derive.simplify.matrices import contractions
from eifkit.derive.simplify.polynomials import Monomial, Polynomial, atoms_of, term

#: What building one sympy node costs, in terms of a polynomial.
NODE = 12
#: The most terms of a sum in which every atom is tried as the one to collect first.
MOST_SEARCHED = 24


class Writer:
    """Chooses among ways to write a polynomial by their `measure`. Only print may hold products of `matrices`."""

    def __init__(
        self, algebra: Algebra, measure: Callable[[sp.Expr], int] = size, matrices: bool = True
    ) -> None:
        self.algebra, self._measure, self._matrices = algebra, measure, matrices
        self._sums: dict[tuple[Polynomial, bool], tuple[sp.Expr, sp.Expr]] = {}

    def __call__(self, form: Quotient, searches: bool = False) -> sp.Expr:
        """If it `searches`, it tries each atom as the one to collect first, and otherwise the commonest."""
        powers = [(self._sum(factor, False), -k) for factor, k in form.below.items()]
        return sp.Mul(*self._factors(form.above, searches), *(part**k for pair, k in powers for part in pair))

    def product(self, polynomial: Polynomial) -> sp.Expr:
        return sp.Mul(*self._factors(polynomial, False))

    def _factors(self, polynomial: Polynomial, searches: bool) -> list[sp.Expr]:
        if not polynomial:
            return [sp.S.Zero]
        common, sums = self._with_divisors_inside(*self.algebra.factors(polynomial))
        pairs = [(self._sum(factor, searches), k) for factor, k in sums.items()]
        return [self._term(*next(iter(common))), *(part**k for pair, k in pairs for part in pair)]

    def _with_divisors_inside(
        self, common: Polynomial, sums: Counter[Polynomial]
    ) -> tuple[Polynomial, Counter[Polynomial]]:
        """(Y + π μ) / π reads better as Y / π + μ."""
        ((monomial, _),) = common
        for atom, power in monomial:
            holders = [factor for factor, k in sums.items() if k == 1 and atom in atoms_of(factor)]
            if power < 0 and holders and (holder := max(holders, key=len)) not in self.algebra.spellings:
                k = min(-power, max(dict(m).get(atom, 0) for m, _ in holder))
                sums = sums - Counter([holder]) + Counter([self.algebra.product(holder, term([(atom, -k)]))])
                common = self.algebra.product(common, term([(atom, k)]))
        return common, sums

    def _sum(self, polynomial: Polynomial, searches: bool) -> tuple[sp.Expr, sp.Expr]:
        """A number and a formula, whose product is a polynomial that has no factors."""
        if (polynomial, searches) not in self._sums:
            ways = [with_leading_sign(way) for way in self._ways(polynomial, searches)]
            if polynomial in self.algebra.spellings:
                spelled, scale = self.algebra.spellings[polynomial]
                sign, spelled = with_leading_sign(spelled, keeps_size=True)
                ways.insert(0, (sign / _number(scale), spelled))
            self._sums[polynomial, searches] = min(ways, key=lambda way: self._measure(way[1]))
        return self._sums[polynomial, searches]

    def _ways(self, polynomial: Polynomial, searches: bool) -> Iterator[sp.Expr]:
        if self._matrices:
            for contracted, rest in contractions(self.algebra, polynomial, self.product):
                yield contracted + self.product(rest)
        counts = Counter((atom, power > 0) for monomial, _ in sorted(polynomial) for atom, power in monomial)
        ranked = [(key, count) for key, count in counts.most_common() if count < len(polynomial)]
        if not ranked or ranked[0][1] == 1:
            yield sp.Add(*(self._term(*item) for item in polynomial))
            return
        if not searches or len(polynomial) > MOST_SEARCHED:
            del ranked[1:]
        for (atom, is_above), _ in ranked:
            self.algebra.spend(NODE)
            holding = frozenset(
                (m, c) for m, c in polynomial if any(a == atom and (k > 0) == is_above for a, k in m)
            )
            yield self.product(holding) + self.product(polynomial - holding)

    def _term(self, monomial: Monomial, coefficient: Fraction) -> sp.Expr:
        self.algebra.spend(NODE)
        return sp.Mul(_number(coefficient), *(self.algebra.atoms[atom] ** k for atom, k in monomial))


def _number(value: Fraction) -> sp.Expr:
    return sp.Rational(value.numerator, value.denominator)
