import pickle
from fractions import Fraction

import pytest
import sympy as sp

import eifkit as ek
from eifkit.derive.core.nodes import Density
from eifkit.derive.core.walks import parts_under, variables

CHAIN = "X -> A -> M -> Y; X -> Y"
A, X, Y = ek.Variable("A", levels=(0, 1)), ek.Variable("X"), ek.Variable("Y")


def mean(graph, level=1, **options):
    return ek.identify(graph, "Y", {"A": level}, levels={"A": (0, 1)}, efficient=True, **options)


def test_no_weight_needs_a_density_of_a_covariate_or_a_mediator():
    deeper = "X1 -> {A M1 X2 Y}; X2 -> {A Y}; A -> M1 -> M2 -> Y"
    for graph in (CHAIN, deeper):
        laws = [own.meaning for own in ek.eif(mean(graph)).nuisances if own.meaning.startswith("p(")]
        assert laws and all(law.startswith("p(A |") for law in laws)
        # A fitted regression can come near zero, though the weight that it estimates does not.
        divisors = [power.base for power in parts_under(sp.Pow, ek.eif(mean(graph)).expr)]
        assert all(isinstance(divisor.definition, Density) for divisor in divisors)


@pytest.mark.parametrize(
    ("graph", "kept"),
    [
        ("I -> A -> Y -> D", "AY"),
        ("W -> {A O}; O -> Y; A -> Y", "AOY"),
        ("A -> M -> Y; A -> Y; O -> M", "AOY"),
        ("A -> M -> Y", "AMY"),
        ("W -> {O P A}; {O P A} -> Y", "AOPWY"),
    ],
)
def test_nodes_that_carry_no_information_are_left_out(graph, kept):
    assert "".join(slot.title for slot in variables(ek.eif(mean(graph)).expr)) == kept


def test_the_notes_say_what_is_relied_on_and_what_is_not_used():
    assert "relies on the graph's missing edges: Y is independent of A given M, X;" in str(mean(CHAIN))
    assert "may not be" not in str(mean(CHAIN))
    assert "may not be" not in str(ek.assuming(ek.identify(CHAIN, "Y", {"A": 1}), CHAIN))
    napkin = str(mean("W -> Z -> A -> Y; W <-> A; W <-> Y"))
    assert "a Verma constraint between Z and Y. That is not used" in napkin
    # In the order of the names, Y would come before one of the two that it ties together.
    assert "not used" not in str(mean("A -> Y; Z <-> Y"))


def test_verify_tells_the_efficient_function_from_a_valid_one_and_from_a_wrong_one():
    efficient = mean(CHAIN)
    usual = ek.eif(ek.identify(CHAIN, "Y", {"A": 1}, levels={"A": (0, 1)}))
    assert ek.verify(efficient, laws=2).status == "checked exactly on 2 laws"
    valid = ek.verify(efficient, usual)
    assert not valid and "outside the tangent space" in valid.problems[0]
    assert "derivative is wrong in M's part" in str(ek.verify(efficient, 2 * ek.eif(efficient)))
    assert "not mean zero" in str(ek.verify(efficient, ek.eif(efficient) + 1))
    assert not ek.verify(usual.estimand, ek.eif(efficient))
    with pytest.raises(ek.EifkitError, match="Q is no node"):
        ek.verify(efficient, ek.Variable("Q"))


def test_a_known_propensity_gives_the_effect_on_the_treated_hahns_smaller_bound():
    chance = 0.3 + 0.4 * (X > 0)
    att = ek.assuming(ek.catalog.att(A, Y, X), known={A: chance})
    mu = ek.E(Y, given=[A, X])
    treated, control = mu.at({A: 1}), mu.at({A: 0})
    residuals = A * (Y - treated) - (1 - A) * chance / (1 - chance) * (Y - control)
    assert ek.verify(att, (residuals + chance * (treated - control - att)) / ek.E(chance), laws=2)
    unknown = ek.verify(att, (residuals + A * (treated - control - att)) / ek.E(chance))
    assert "outside the tangent space" in unknown.problems[0]
    assert [own.meaning for own in ek.eif(att).nuisances] == ["E[Y | A, X]"]


def test_a_known_law_of_three_arms():
    arms = {level: Fraction(1, 3) for level in "abc"}
    effect = ek.assuming(ek.catalog.att("A", "Y", "X", contrast=("a", "c")), known={"A": arms})
    assert ek.verify(effect, laws=1)


def test_the_ordinary_estimand_is_found_again_through_arithmetic():
    treated, control = (ek.identify(CHAIN, "Y", {"A": a}, levels={"A": (0, 1)}) for a in (1, 0))
    both = ek.with_ordinary(ek.log(mean(CHAIN) / mean(CHAIN, 0)))
    assert both["ordinary"] == ek.log(treated / control)
    att = ek.catalog.att(A, Y, X)
    for chance in (0.5, 0.3 + 0.4 * (X > 0)):
        assert ek.with_ordinary(ek.assuming(att, known={A: chance}))["ordinary"] == att


def test_a_sweep_is_not_remembered_across_models():
    graph = "A -> Y; X -> {A Y}"
    usual, efficient = ek.identify(graph, "Y", {"A": 1}, levels={"A": (0, 1)}), mean(graph, known={"A": 0.5})
    assert usual.expr == efficient.expr and usual != efficient
    assert "p(A | X)" in str(ek.eif(usual)) and "p(A | X)" not in str(ek.eif(efficient))
    assert pickle.loads(pickle.dumps(efficient._order())) == efficient._order() != usual._order()


def test_where_nothing_is_gained_the_propensity_is_still_modelled():
    assert "p(A | X)" in str(ek.eif(mean("A -> Y; X -> Y")))


def test_the_remainder_is_of_second_order():
    remainder = ek.remainder(mean(CHAIN))
    assert all(len(pair) == 2 for pair in remainder.pairs)
    assert ek.verify(mean(CHAIN), remainder, laws=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ek.identify(CHAIN, "Y", {"A": 1}, known={"A": 0.5}), "Add efficient=True"),
        (lambda: mean(CHAIN, known={"A": 1.5}), "strictly between 0 and 1"),
        (lambda: mean(CHAIN, known={"A": {0: 0.5, 1: 0.6}}), "sum to exactly 1"),
        (lambda: mean(CHAIN, known={"A": {0: 0.5, 2: 0.5}}), r"has the levels \[0, 1\]"),
        (lambda: mean(CHAIN, known={"A": lambda rows: 0.5}), "a number or an expression"),
        (lambda: mean(CHAIN, known={"A": ek.Variable("M") / 9}), "only on the variables that cause it: X"),
        (lambda: mean("A -> M -> Y; A <-> Y", known={"A": 0.5}), "hidden cause joins it to Y"),
        (lambda: ek.assuming(ek.catalog.ate("A", "Y")), "needs a graph"),
        (lambda: ek.assuming(ek.catalog.ate("A", "Y", ["u", "v"]), "u -> v -> A -> Y"), "the block of u, v"),
        (
            lambda: ek.assuming(ek.catalog.att("A", "Y", contrast=("a", "b")), known={"A": 0.5}),
            "a mapping from each",
        ),
        (lambda: ek.assuming(mean(CHAIN), CHAIN), "in one call"),
        (lambda: ek.assuming(ek.catalog.quantile_effect("A", "Y"), "A -> Y"), "on the mean first"),
        (lambda: ek.with_ordinary(ek.catalog.ate("A", "Y")), "assumes no graph"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ek.EifkitError, match=message):
        call()
