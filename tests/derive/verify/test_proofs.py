import random
from itertools import combinations

import pytest
from cases import CASES, A, M, X, Y, mu
from expressions import VARIABLES, random_function

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.finite.intervals import Undefined
from eifkit.derive.verify.proofs import NormalForms, provably_equal

U, T = Variable("U", kind="discrete"), Variable("T", levels=(0, 1, 2))
ORDER = [v.expr for v in (X, A, U, T, M, Y)]
mu1, mu0, pi = mu.at({A: 1}), mu.at({A: 0}), P(A, given=[X]).at({A: 1})


def chance(variable, level):
    return P(variable, given=[X]).at({variable: level})


IDENTITIES = {
    "levels": (mu, A * mu1 + (1 - A) * mu0),
    "linearity": (E(mu1 - 2 * mu0), E(mu1) - 2 * E(mu0)),
    "masses sum to one": (1 / (1 - pi), 1 / chance(A, 0)),
    "frequencies sum to one": (1 / (1 - E(A)), 1 / P(A).at({A: 0})),
    "mean of a binary variable": (E(A, given=[X]), pi),
    "tower": (E(mu), E(Y)),
    "total expectation": (E(Y, given=[X]), pi * mu1 + (1 - pi) * mu0),
    "weighting": (E((1 - A) * Y / (1 - pi)), E(mu0)),
    "Bayes": (P(M, [A, X]) * P(A, [X]), P(A, [M, X]) * P(M, [X])),
    "undeclared levels": (ek.indicator(U, 1) / P(U, [X]), ek.indicator(U, 1) / chance(U, 1)),
    "constant in a free slot": (E(mu * M, over=[M], given=[X]), mu * E(M, given=[X])),
    "indicators": ((Y > 2) ** 2, Y > 2),
}
FALSEHOODS = {
    "three levels": (chance(T, 0) + chance(T, 1), 1 + 0 * X),
    "undeclared levels": (ek.indicator(U, 0) + ek.indicator(U, 1), 1 + 0 * X),
    "undeclared masses": (chance(U, 0), 1 - chance(U, 1)),
    "Jensen": (E(mu**2), E(Y**2)),
    "bound and free": (E(mu * M, over=[M], given=[X]), E(mu * M, given=[X])),
    "two copies": (E(E(Y, given=[X]) * E(M, given=[X])), E(Y) * E(M)),
    "nested copies": (E(E(X * Y, over=[Y]) * Y), E(X) * E(Y) ** 2),
    "conditioning": (E(mu1), E(Y, given=[A]).at({A: 1})),
    "density at a point": (P(Y).at({Y: 0}), E(ek.indicator(Y, 0))),
    "estimate": (ek.fitted(mu), mu),
    "square root": (ek.sqrt(Y**2), Y),
}


@pytest.mark.parametrize("name", IDENTITIES)
def test_identities_are_proved(name):
    left, right = IDENTITIES[name]
    assert left != right
    assert provably_equal(left.expr, right.expr, ORDER)


@pytest.mark.parametrize("name", FALSEHOODS)
def test_falsehoods_are_not(name):
    assert not provably_equal(*(side.expr for side in FALSEHOODS[name]), ORDER)


def test_the_two_forms_of_a_score_are_proved_equal_unless_that_is_over_the_budget():
    forms = [ek.eif(CASES["path_specific"], form).expr for form in ("density", "regression")]
    order = CASES["path_specific"]._order()
    assert provably_equal(*forms, order)
    assert not provably_equal(*forms, order, budget=50)


def test_random_formulas_with_one_normal_form_have_one_value():
    rng = random.Random(0)
    formulas = list(dict.fromkeys(E(random_function(rng, rng.randint(1, 3), False)).expr for _ in range(300)))
    forms = NormalForms(formulas, [v.expr for v in VARIABLES], 10**8)
    law, groups = next(generic_laws(formulas, rng)), {}
    for formula in formulas:
        try:
            groups.setdefault(forms.of(formula, {}), []).append(law.evaluate(formula))
        except Undefined:
            continue
    pairs = [pair for values in groups.values() for pair in combinations(values, 2)]
    assert len(pairs) > 20
    assert all(left == right for left, right in pairs)
