import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from cases import CASES, REFERENCE, A, M, X, Y, mu, table
from expressions import random_estimand, wider_estimand

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.derive.core.nodes import Density
from eifkit.derive.core.walks import definitions


@pytest.mark.parametrize("name", REFERENCE)
def test_value_and_influence_match_the_reference(name):
    result = ek.exact(CASES[name], table(name))
    assert result.value == pytest.approx(REFERENCE[name]["value"], abs=1e-9)
    np.testing.assert_allclose(result.influence, table(name)["eif"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("seed", range(120))
def test_influence_of_a_random_expression_is_its_exact_derivative(seed):
    assert ek.verify(random_estimand(seed), laws=2, seed=seed)


@pytest.mark.parametrize("seed", range(18))
def test_so_it_is_with_kinks_columns_copies_and_roots(seed):
    assert ek.verify(wider_estimand(seed), laws=1, seed=seed)


@pytest.mark.parametrize("name", ["mediation", "front_door", "path_specific"])
def test_regression_form_is_the_same_function_without_a_mediator_density(name):
    score = ek.eif(CASES[name], form="regression")
    assert ek.verify(CASES[name], score)
    assert {node.over for node in definitions(score.expr) if isinstance(node, Density)} == {(A.expr,)}


@pytest.mark.parametrize("name", REFERENCE)
def test_no_density_of_the_baseline_covariates_survives(name):
    densities = [node for node in definitions(ek.eif(CASES[name]).expr) if isinstance(node, Density)]
    assert densities
    assert REFERENCE[name]["columns"][0] not in {node.over[0].title for node in densities}


def test_average_effect_reads_as_augmented_weighting():
    assert str(ek.eif(CASES["ate"])).splitlines() == [
        "EIF = 1(A = 1) / π(1 | X) · (Y - μ(1, X))",
        "    - 1(A = 0) / π(0 | X) · (Y - μ(0, X))",
        "    + μ(1, X) - μ(0, X) - ψ",
        "where",
        "  μ(A, X) = E[Y | A, X]",
        "  π(A | X) = p(A | X)",
        "  ψ = E[μ(1, X) - μ(0, X)]",
    ]
    score = ek.eif(CASES["ate"])
    assert isinstance(score.expr, sp.Expr)
    assert set(score.nuisances) == {mu, P(A, given=[X])}
    assert r"\frac{\mathbf{1}(A = 1)}{\pi(1 \mid X)}" in score._repr_latex_()


def test_output_does_not_depend_on_the_hash_seed(outputs_by_hash_seed):
    script = (
        "import eifkit as ek, cases, expressions\n"
        "for psi in [*cases.CASES.values(), *map(expressions.random_estimand, range(25))]:\n"
        "    print(ek.eif(psi), ek.eif(psi).latex())"
    )
    assert len(outputs_by_hash_seed(script)) == 1


def test_closed_forms_with_continuous_variables():
    assert ek.eif(E(Y)) == Y - E(Y)
    assert ek.eif(E(P(Y))).expr.expand() == (2 * (P(Y) - E(P(Y)))).expr.expand()
    covariance = E((Y - E(Y, given=[X])) * (M - E(M, given=[X])))
    assert ek.eif(covariance) == (Y - E(Y, given=[X])) * (M - E(M, given=[X])) - covariance


def test_binding_never_reaches_a_bound_variable():
    frame = table("ate")
    share = frame.mass @ frame.A
    assert ek.exact((A * E(A)).at({A: 1}), frame).value == pytest.approx(share)
    means = frame.groupby(["X", "A"]).apply(lambda cell: np.average(cell.Y, weights=cell.mass))
    flipped = frame.mass @ (frame.A * means.loc[list(zip(frame.X, 1 - frame.A, strict=True))].to_numpy())
    assert ek.exact(E(A * mu.at({A: 1 - A})), frame).value == pytest.approx(flipped)


@pytest.mark.parametrize(
    "names", [("P", "E", "lambda"), ("a b", "é%$_{", "x'"), ("1", "mu", "__import__('os')")]
)
def test_any_column_name_works(names):
    x, a, y = names
    frame = table("ate").rename(columns={"X": x, "A": a, "Y": y})
    result = ek.exact(ek.catalog.ate(treatment=a, outcome=y, covariates=[x]), frame)
    np.testing.assert_allclose(result.influence, frame["eif"], atol=1e-9)


def test_blocks_text_levels_and_an_index_are_kept():
    frame = table("ate")
    frame = frame.assign(u=frame.X > 0, v=frame.X > 1, A=frame.A.map({0: "no", 1: "yes"})).set_axis(
        frame.index[::-1]
    )
    result = ek.exact(ek.catalog.ate("A", "Y", ["u", "v"], contrast=("yes", "no")), frame)
    pd.testing.assert_series_equal(result.influence, frame["eif"], check_names=False, atol=1e-9)


def test_sympy_functions_and_pickles_keep_an_estimand():
    ratio = E(mu.at({A: 1})) / E(mu.at({A: 0}))
    assert ek.eif(sp.log(ratio)) == ek.eif(ek.log(ratio))
    assert pickle.loads(pickle.dumps(ratio)) == ratio


DOSE = Variable("dose", kind="continuous")
BLOCK = Variable("X", columns=["age", "sex"])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ek.eif(E(E(Y, given=[DOSE]).at({DOSE: 1.5}))), "not pathwise differentiable"),
        (lambda: ek.eif(mu), "function of A, X, not an estimand"),
        (lambda: mu.at({A: 2}), "2 is not a level of A"),
        (lambda: mu.at({A: A + 1}), "2 is not a level of A"),
        (lambda: E(Y, given=[X]).at({A: 1}), "not a free variable"),
        (lambda: mu.at({A: E(A, given=[X])}), "not of a mean or density"),
        (lambda: (A == 1) * Y, r"ek.indicator\(A, a\)"),
        (lambda: ek.eif(E(mu > 0)), "compare data only"),
        (lambda: 0 < Y < 1, "no truth value"),
        (lambda: E(Y, given=["A"]), "takes Variables"),
        (lambda: E(Y, given=[A], over=[A]), "both averaged over and conditioned on"),
        (lambda: 2 * BLOCK, "not a number"),
        (lambda: E(BLOCK), "not a number"),
        (lambda: E(Variable("arm", levels=["a", "b"])), "is text"),
        (lambda: E(sp.Abs(Y)), "Abs is not in the language"),
        (lambda: E(Y * sp.Symbol("t")), "not a variable of the data"),
        (lambda: ek.eif(E(Y * Variable("Y", levels=(0, 1)))), "Two different variables are named Y"),
        (lambda: ek.eif(E(E(Variable("age"), given=[BLOCK]))), "in both X and age"),
        (lambda: ek.catalog.ate("A", "Y", ["A", "x"]), "in both A and X"),
        (lambda: ek.catalog.ate("A", "A"), "two roles"),
        (lambda: ek.catalog.ate("A", "Y", contrast=(1, 1)), "with itself"),
        (lambda: ek.exact(CASES["ate"], table("ate").drop(columns="mass")), r"lacks the columns \['mass'\]"),
        (lambda: ek.exact(CASES["ate"], table("ate").assign(mass=-1.0)), "not negative"),
        (
            lambda: ek.exact(CASES["ate"], table("ate").query("A == 0 or X > 0")),
            "A = 1, X = 0, which has no mass",
        ),
    ],
)
def test_refusals_name_the_cause(attempt, message):
    with pytest.raises(ek.EifkitError, match=message):
        attempt()
