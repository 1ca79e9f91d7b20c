"""The engine's fast paths, each against the plain way to get the same answer."""

import decimal
import random
from fractions import Fraction
from itertools import product

import pytest
import sympy as sp
from cases import CASES, A, M, X, Y, mu

import eifkit as ek
from eifkit import E, P
from eifkit.derive.core.nodes import Indicator, Near, parts_in, slots_in
from eifkit.derive.core.products import replaced, times
from eifkit.derive.finite.finite_law import FiniteLaw
from eifkit.derive.remainders.differences import difference

PI, ARM = P(A, given=[X]), mu.at({A: 1})
#: Factors of every kind that sympy has a rule for.
FACTORS = [
    *(part.expr for part in (A, X, Y, mu, ARM, PI, 1 - PI, Y - mu, ek.fitted(mu), E(ARM), Y <= 2)),
    *(part.expr for part in (ek.indicator(A, 1), ek.exp(mu), ek.exp(Y), ek.log(PI), ek.sqrt(PI), PI**Y)),
    *(entry.expr for entry in ek.inverse([[mu, PI], [ARM, 1 + Y]]).flat),
    *(difference(ek.fitted(curved).expr)[0][1] for curved in (ek.log(PI), ek.exp(mu))),
    Near(M.expr, 1),
    *(sp.Integer(-1), sp.Rational(2, 3), sp.sqrt(2), sp.E),
]


def random_product(rng, factors):
    return sp.Mul(
        *(rng.choice(factors) ** rng.choice([1, 1, 1, -1, 2, -2]) for _ in range(rng.randint(0, 4)))
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_product_is_the_one_that_sympy_makes(seed):
    rng = random.Random(seed)
    for _ in range(200):
        factors = rng.sample(FACTORS, 5)
        operands = [random_product(rng, factors) for _ in range(rng.randint(0, 3))]
        assert times(*operands) == sp.Mul(*operands)


@pytest.mark.parametrize("seed", range(5))
def test_substitution_and_parts_are_those_of_sympy(seed):
    rng = random.Random(seed)
    for _ in range(40):
        formula = random_product(rng, FACTORS) + random_product(rng, FACTORS)
        binding = rng.choice([{A.expr: sp.S.One}, {A.expr: 1 - A.expr}, {X.expr: Y.expr, Y.expr: X.expr}])
        assert replaced(formula, binding) == formula.xreplace(binding)
        assert slots_in(formula) == formula.free_symbols
        assert parts_in(formula, Indicator) == formula.atoms(Indicator)


def test_conditionals_are_ratios_of_sums():
    rng = random.Random(0)
    # Equal values are separate objects, as they are in a table.
    cells = [(Fraction(x), a, y) for x, a, y in product(range(3), "ab", (None, 1, 2))]
    masses = {cell: Fraction(rng.randint(0, 9), rng.randint(1, 9)) for cell in cells}
    law = FiniteLaw((X.expr, A.expr, Y.expr), masses)
    for x in range(3):
        group = {(y, a): mass for (at, a, y), mass in masses.items() if at == x and mass}
        expected = {key: mass / sum(group.values()) for key, mass in group.items()}
        assert law.conditional((Y.expr, A.expr), (X.expr,), (Fraction(x),)) == expected


def test_a_remainder_ignores_the_callers_decimal_context():
    expected = str(ek.remainder(CASES["front_door"]))
    with decimal.localcontext(decimal.Context(prec=3, traps=[decimal.Inexact])):
        assert str(ek.remainder(CASES["front_door"])) == expected
