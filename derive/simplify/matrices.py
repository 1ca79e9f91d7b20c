"""Sums over the entries of an inverse as products of matrices, and the rule that K⁻¹ K is the identity."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from fractions import Fraction
from itertools import product
from math import isqrt

import sympy as sp

from eifkit.derive.core.nodes import InverseEntry
from eifkit.derive.core.products import shared_factor
from eifkit.derive.printing.layout import with_leading_sign
from eifkit.derive.printing.parts import MatrixProduct
from eifkit.derive.simplify.algebra import Algebra
from eifkit.derive.simplify.polynomials import (
    ZERO,
    Monomial,
    Polynomial,
    atoms_of,
    monomial_product,
    reciprocal,
    term,
)

Matrix = tuple[sp.Expr, ...]
#: What multiplies each entry (row, column) of an inverse.
Coefficients = dict[tuple[int, int], Polynomial]


def contractions(
    algebra: Algebra, polynomial: Polynomial, write: Callable[[Polynomial], sp.Expr]
) -> Iterator[tuple[sp.Expr, Polynomial]]:
    """For each inverse, the terms that are linear in it as products u K⁻¹ v, and the other terms."""
    for matrix, entries in _inverses(algebra, polynomial).items():
        found: dict[tuple[int, int], list[tuple[Monomial, Fraction]]] = defaultdict(list)
        rest = []
        for monomial, coefficient in polynomial:
            held = [(atom, power) for atom, power in monomial if atom in entries]
            if len(held) == 1 and held[0][1] == 1:
                found[entries[held[0][0]]].append((tuple(f for f in monomial if f != held[0]), coefficient))
            else:
                rest.append((monomial, coefficient))
        if len(found) > 1:
            coefficients = {place: frozenset(terms) for place, terms in found.items()}
            pairs = _as_vectors(algebra, coefficients, isqrt(len(matrix)))
            products = [_product(matrix, [*map(write, u)], [*map(write, v)]) for u, v in pairs]
            yield sp.Add(*products), frozenset(rest)


def without_identities(algebra: Algebra, polynomial: Polynomial) -> Polynomial:
    """A polynomial less multiples of the entries of K⁻¹ K - I, for as long as that makes it shorter."""
    relations = [r for matrix in _inverses(algebra, polynomial) for r in _relations(algebra, matrix)]
    while True:
        shorter = min(_reductions(algebra, polynomial, relations), key=_length, default=polynomial)
        if _length(shorter) >= _length(polynomial):
            return polynomial
        polynomial = shorter


def _inverses(algebra: Algebra, polynomial: Polynomial) -> dict[Matrix, dict[int, tuple[int, int]]]:
    found: dict[Matrix, dict[int, tuple[int, int]]] = {}
    for atom in sorted(atoms_of(polynomial)):
        if isinstance(entry := algebra.atoms[atom], InverseEntry):
            found.setdefault(entry.args[2:], {})[atom] = int(entry.args[0]), int(entry.args[1])
    return found


def _as_vectors(
    algebra: Algebra, coefficients: Coefficients, count: int
) -> list[tuple[list[Polynomial], list[Polynomial]]]:
    """Pairs (u, v) whose outer products sum to the coefficients. Rows that are multiples of one v share it."""
    lefts: dict[tuple[Polynomial, ...], list[Polynomial]] = {}
    for i in range(count):
        row = [coefficients.get((i, j), ZERO) for j in range(count)]
        if any(row):
            shared, right = _content(algebra, row)
            lefts.setdefault(right, [ZERO] * count)[i] = shared
    return [(left, list(right)) for right, left in lefts.items()]


def _content(algebra: Algebra, row: list[Polynomial]) -> tuple[Polynomial, tuple[Polynomial, ...]]:
    """What divides each entry of a row, and the row without it."""
    split = [algebra.factors(entry) for entry in row if entry]
    monomials = [dict(monomial) for common, _ in split for monomial, _ in common]
    lowest = [(a, min(m.get(a, 0) for m in monomials)) for a in sorted({a for m in monomials for a in m})]
    common = term([(atom, power) for atom, power in lowest if power], next(iter(split[0][0]))[1])
    sums = split[0][1].copy()
    for _, others in split:
        sums &= others

    def without(entry: Polynomial) -> Polynomial:
        own, factors = algebra.factors(entry)
        return algebra.product(own, algebra.raised(common, -1), *(factors - sums).elements())

    content = algebra.product(common, *sums.elements())
    return content, tuple(without(entry) if entry else ZERO for entry in row)


def _product(matrix: Matrix, left: list[sp.Expr], right: list[sp.Expr]) -> sp.Expr:
    (scale, left), (other, right) = _normalised(left), _normalised(right)
    if left.count(0) == right.count(0) == len(left) - 1:
        return scale * other * InverseEntry(left.index(1), right.index(1), *matrix)
    return scale * other * MatrixProduct(InverseEntry(0, 0, *matrix), *left, *right)


def _normalised(vector: list[sp.Expr]) -> tuple[sp.Expr, list[sp.Expr]]:
    """A factor and a vector, which is a unit vector if it has one entry, and otherwise starts with a plus."""
    entries = [entry for entry in vector if entry != 0]
    if len(entries) == 1:
        return entries[0], [sp.S.Zero if entry == 0 else sp.S.One for entry in vector]
    shared = shared_factor(entries)
    number, rest = (entries[0] / shared).as_coeff_Mul()
    scale = shared * number * with_leading_sign(rest, keeps_size=True)[0]
    return scale, [entry / scale for entry in vector]


def _relations(algebra: Algebra, matrix: Matrix) -> Iterator[Polynomial]:
    count = isqrt(len(matrix))
    for i, k in product(range(count), repeat=2):
        entry = sp.Add(*(InverseEntry(i, j, *matrix) * matrix[j * count + k] for j in range(count)))
        form = algebra.of(entry - int(i == k))
        if form.above and not form.below:
            yield form.above


def _reductions(
    algebra: Algebra, polynomial: Polynomial, relations: list[Polynomial]
) -> Iterator[Polynomial]:
    for relation in relations:
        lead, scale = max(sorted(relation), key=lambda item: _degree(item[0]))
        for monomial, coefficient in sorted(polynomial):
            if all(dict(monomial).get(atom, 0) >= power > 0 for atom, power in lead):
                multiple = term(monomial_product(monomial, reciprocal(lead)), coefficient / scale)
                yield algebra.difference(polynomial, algebra.product(multiple, relation))


def _degree(monomial: Monomial) -> int:
    return sum(abs(power) for _, power in monomial)


def _length(polynomial: Polynomial) -> int:
    return sum(1 + _degree(monomial) for monomial, _ in polynomial)
