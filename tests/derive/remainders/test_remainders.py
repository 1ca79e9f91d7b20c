import random
from itertools import combinations, product

import pytest
import sympy as sp
from cases import CASES, A, M, X, Y, mu, survivor
from claims import assert_exact_and_minimal
from expressions import random_estimand, wider_estimand

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.derive.remainders.robustness import RobustSets


def sets(estimand, short, **options):
    """The robust sets as sorted words, each nuisance by its letter."""
    letters = {name: letter for letter, name in short.items()}
    return {
        "".join(sorted(letters[name] for name in s)) for s in ek.remainder(estimand, **options).robust_sets
    }


def regime(periods, rule=lambda covariate: 1):
    history = [
        variable
        for t in range(1, periods + 1)
        for variable in (Variable(f"L{t}"), Variable(f"A{t}", levels=(0, 1)))
    ]
    nested = Y
    while history:
        nested = E(nested, given=history).at({history[-1]: rule(history[-2])})
        history = history[:-2]
    return E(nested)


@pytest.mark.parametrize("name", [name for name in CASES if name != "negative_control_3"])
def test_reference_functionals(name):
    assert_exact_and_minimal(CASES[name])


@pytest.mark.parametrize("name", ["mediation", "front_door", "mediator_zeta", "two_periods"])
def test_reference_functionals_in_the_regression_form(name):
    assert_exact_and_minimal(CASES[name], form="regression")


@pytest.mark.parametrize("seed", range(40))
def test_random_expressions(seed):
    estimand = random_estimand(seed, depth=2)
    assert_exact_and_minimal(estimand, form=["density", "regression"][seed % 2], by_level=seed % 3 == 0)


@pytest.mark.parametrize("seed", range(12))
def test_random_expressions_with_kinks_columns_copies_and_roots(seed):
    assert_exact_and_minimal(wider_estimand(seed, depth=0), form=["density", "regression"][seed // 6])


ARM = mu.at({A: 1})
SHAPES = {
    "root": E(ek.sqrt(1 + ARM**2)),
    "fitted exponent": E((2 + X**2) ** P(A, given=[X]).at({A: 1})),
    "tanh": E(sp.tanh(ARM)),
    "entropy": E(ek.log(P(Y))),
    "nested scalar": E((ARM - E(ARM)) ** 2),
    "U-statistic": E(E((X - M) ** 2 * ARM, over=[X])),
    "two variables": E(E(Y * M, given=[X]) * X),
    "rule": regime(2, lambda covariate: covariate > 0),
}


@pytest.mark.parametrize("name", SHAPES)
def test_functions_and_nestings(name):
    assert_exact_and_minimal(SHAPES[name])


def test_path_specific_effect_has_the_sets_of_miles():
    short = {"B": "Y given M, C1, A, C0", "M": "M given C1, A, C0", "C": "C1 given A, C0", "A": "A given C0"}
    assert sets(CASES["path_specific"], short) == {"AM", "ABC", "BCM"}


def test_mediation_in_both_forms():
    short = {"Y": "Y given M, A, X", "M": "M given A, X", "A": "A given X"}
    assert sets(CASES["mediation"], short) == {"AM", "AY", "MY"}
    short |= {"N": "nested mean η given A, X", "C": "A given M, X"}
    assert sets(CASES["mediation"], short, form="regression") == {"AC", "AY", "CN", "NY"}


def test_both_survivor_means():
    short = {"A": "A given X", "0": "S given A = 0, X", "1": "S given A = 1, X"}
    untreated, treated = (short | {"F": f"Y given S = 1, A = {arm}, X"} for arm in (0, 1))
    assert sets(survivor(0), untreated, by_level=True) == {"A", "0F"}
    assert sets(survivor(1), treated, by_level=True) == {"0F", "AF", "01A"}
    assert_exact_and_minimal(survivor(1), by_level=True)


def test_one_of_many_mediators_is_robust_four_ways():
    short = {"Y": "Y given M2, M1, A, C", "1": "M1 given A, C", "2": "M2 given A, C", "A": "A given C"}
    assert sets(CASES["mediator_zeta"], short | {"J": "M2 given M1, A, C"}) == {"12Y", "1AY", "2AY", "2AJ"}


def test_three_periods_need_one_model_from_each():
    periods = [
        ("A1 given L1", "nested mean η₂ given A1, L1"),
        ("A2 given L2, A1, L1", "nested mean η₁ given A2, L2, A1, L1"),
        ("A3 given L3, A2, L2, A1, L1", "Y given A3, L3, A2, L2, A1, L1"),
    ]
    result = ek.remainder(regime(3), form="regression")
    assert result.pairs == tuple(periods)
    assert result.robust_sets == set(map(frozenset, product(*periods)))
    assert ek.verify(regime(3), result, laws=1)


@pytest.mark.parametrize(("form", "count", "pairs"), [("regression", 2**20, 20), ("density", 21, 210)])
def test_twenty_periods_derive_without_listing_their_sets(form, count, pairs):
    result = ek.remainder(regime(20), form=form)
    assert (len(result.robust_sets), len(result.pairs)) == (count, pairs)
    assert len(str(result.robust_sets).splitlines()) <= 21
    assert "a smaller set might be robust too" in str(result)
    treatments = {name for name in result.nuisances if name.startswith("A")}
    assert len(treatments) == 20
    assert treatments in result.robust_sets
    assert treatments - {"A1 given L1"} not in result.robust_sets
    assert set(result.nuisances) not in result.robust_sets
    assert next(iter(result.robust_sets)) in result.robust_sets


@pytest.mark.parametrize("seed", range(20))
def test_robust_sets_are_the_minimal_hitting_sets(seed):
    rng, names = random.Random(seed), "abcdefg"
    products = [rng.sample(names, rng.choice([1, 2, 2, 2, 3])) for _ in range(rng.randint(1, 7))]
    subsets = [frozenset(chosen) for size in range(8) for chosen in combinations(names, size)]
    hitting = [chosen for chosen in subsets if all(chosen & set(errors) for errors in products)]
    least = {chosen for chosen in hitting if not any(other < chosen for other in hitting)}
    found = RobustSets(products, names)
    assert (set(found), len(found)) == (least, len(least))
    assert {chosen for chosen in subsets if chosen in found} == least


def test_a_quantile_has_the_sets_of_its_moment():
    median = ek.quantile(CASES["mediation"], of=Y, q=0.5)
    assert ek.remainder(median).robust_sets == ek.remainder(CASES["mediation"]).robust_sets
    assert "remainder of its moment at the true root" in str(ek.remainder(median))


def test_squared_density_has_a_squared_error():
    result = ek.remainder(E(P(Y)))
    assert result.pairs == (("law of Y", "law of Y"),)
    assert list(result.robust_sets) == [{"law of Y"}]
    assert "R = -∫ (f̂(Y) - f(Y))^2 dY" in str(result)
    assert "not multiply robust" in str(result)
    assert ek.verify(E(P(Y)), remainder=-E((ek.fitted(P(Y)) - P(Y)) ** 2 / P(Y)))


def test_risk_ratio_is_doubly_robust_once_each_mean_is_debiased():
    result = ek.remainder(E(mu.at({A: 1})) / E(mu.at({A: 0})))
    assert result.robust_sets == {frozenset({"A given X"}), frozenset({"Y given A, X"})}
    assert "debiased by its own one-step" in str(result)


def test_biases_that_cancel_between_means_are_no_obstruction():
    other = E(M, given=[A, X]).at({A: 1})
    result = ek.remainder((E(ARM + other) - E(other)) ** 2)
    assert result.pairs == (("A given X", "Y given A, X"),)


def test_averages_and_frequencies_are_in_no_set():
    assert ek.remainder(CASES["att"]).nuisances == ("A given X", "Y given A, X")
    variance = ek.remainder(E((Y - E(Y)) ** 2))
    assert variance.expr.expand() == ((ek.fitted(E(Y)) - E(Y)) ** 2).expr.expand()
    assert list(variance.robust_sets) == [frozenset()]


def test_front_door_is_of_second_order_in_the_regression_form():
    assert {len(pair) for pair in ek.remainder(CASES["front_door"], form="regression").pairs} == {2}


@pytest.mark.parametrize("name", ["mediator_rho", "mediator_zeta"])
def test_means_that_must_agree_stay_integrals_in_the_regression_form(name):
    assert min(map(len, ek.remainder(CASES[name], form="regression").pairs)) == 2


def test_a_curved_term_has_a_value_where_its_error_is_zero():
    # Among the treated this mean is one under any model, so its divided difference is 0 / 0.
    certain = E(A + (1 - A) * Y**2, given=[A, X])
    assert_exact_and_minimal(E(ek.log(certain)))


def test_printing():
    result = ek.remainder(E(ARM))
    assert str(result).splitlines()[1] == "R = E[1 / π̂(1 | X) · (μ̂(1, X) - μ(1, X)) · (π̂(1 | X) - π(1 | X))]"
    assert "‖A given X‖ × ‖Y given A, X‖" in result.rate
    assert r"\hat{\mu}(1, X) - \mu(1, X)" in result._repr_latex_()
    assert str(ek.fitted(mu) - mu).splitlines()[0] == "μ̂(A, X) - μ(A, X)"


def test_output_does_not_depend_on_the_hash_seed(outputs_by_hash_seed):
    script = (
        "import eifkit as ek, cases, expressions\n"
        "named = [cases.CASES[n] for n in ('late', 'front_door', 'mediator_zeta', 'mediator_rho', 'survivor')]\n"
        "for psi in [*named, *(expressions.random_estimand(seed, 2) for seed in range(1, 7))]:\n"
        "    r = ek.remainder(psi, by_level=True)\n"
        "    print(r, r.latex(), r.expr, [sorted(s) for s in r.robust_sets])"
    )
    assert len(outputs_by_hash_seed(script)) == 1


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ek.remainder(mu), "not an estimand"),
        (lambda: ek.remainder(E(ARM), form="weights"), 'must be "density" or "regression"'),
        (lambda: ek.remainder(E(ARM), by_level="A"), "True or False"),
        (lambda: ek.remainder(E(E(Y, given=[M, X]).at({M: 1}))), "not declared discrete"),
        (lambda: ek.remainder(E(ek.fitted(ARM))), "true law alone"),
        (lambda: ek.eif(E(ek.fitted(ARM))), "true law alone"),
        (lambda: ek.fitted("Y"), "Expected an expression"),
    ],
)
def test_refusals_name_the_cause(attempt, message):
    with pytest.raises(ek.EifkitError, match=message):
        attempt()
