import numpy as np
import pytest
from cases import CASES, A, X, Y, mu

import eifkit as ek
from eifkit import E, P, Variable

tau = (mu.at({A: 1}) - mu.at({A: 0})).named("τ")


def test_a_part_prints_under_its_name_everywhere():
    psi = E((tau - E(tau)) ** 2)
    score = ek.eif(psi)
    for text in str(psi), str(score), str(score.steps()):
        assert "(τ(X) - ψ" in text
        assert text.count("μ(1, X) - μ(0, X)") == 1
    assert r"\tau(X) &= \mu(1, X) - \mu(0, X)" in score.latex()
    assert psi == E((mu.at({A: 1}) - mu.at({A: 0}) - E(mu.at({A: 1}) - mu.at({A: 0}))) ** 2)


def test_a_nuisance_keeps_its_name_in_each_arm_and_under_a_hat():
    Q, e = mu.named("Q_bar"), P(A, given=[X]).at({A: 1}).named("e")
    psi = E(Q.at({A: 1}) + 0 * e)
    assert str(ek.eif(psi)).startswith("EIF = 1(A = 1) / e(X) · (Y - Q_bar(1, X))")
    assert "1 / e\u0302(X) · (Q\u0302_bar(1, X) - Q_bar(1, X)) · (e\u0302(X) - e(X))" in str(
        ek.remainder(psi)
    )
    assert r"\hat{\mathrm{Q\_bar}}(1, X)" in ek.remainder(psi).latex()
    assert "Q_bar" in [nuisance.name for nuisance in ek.eif(psi).nuisances]


def test_a_named_function_is_found_where_its_variable_is_set():
    odds = (mu / (1 - mu)).named("odds")
    assert str(E(odds.at({A: 1}) - odds.at({A: 0}))).startswith("E[odds(1, X) - odds(0, X)]")


@pytest.mark.parametrize("name", ["μ", "π", "ψ", "X", "E", "τ"])
def test_no_two_things_share_a_name(name):
    other = (E(Y**2, given=[X]) + E(Y, given=[X]) ** 3).named(name)
    legend = str(ek.eif(E(other * tau) / E(other))).partition("where\n")[2].splitlines()
    heads = [line.split(" = ")[0].split("(")[0].strip() for line in legend]
    assert len(set(heads) - {"X", "E"}) == len(heads)


def test_a_label_is_no_symbol():
    assert str(ek.eif(E(mu.at({A: 1})).named("the mean"))) == str(ek.eif(E(mu.at({A: 1}))))
    assert "direct" not in str(ek.eif(ek.catalog.natural_effects("A", "Y", "M", "X")["direct"]))
    assert "\n  RR = ψ₁ / ψ₂" in str(ek.eif(ek.catalog.risk_ratio("A", "Y", "X").named("RR")))


def test_a_repeated_part_is_named_once():
    text = str(ek.eif(ek.catalog.incremental_effect("A", "Y", "X")["mean"]))
    assert "+ u(X) - ψ" in text
    assert "ψ = E[u(X)]" in text
    assert text.count("μ(0, X) · (1 - π(1 | X))") == 1


def test_matrices_stay_matrices():
    V = np.array([1 + 0 * X, X, Variable("W")])
    psi = (ek.inverse(E(np.outer(V, V))) @ E(V * Y))[1]
    assert str(psi).startswith("(K⁻¹ v)[2]\n")
    assert str(ek.eif(psi)).startswith("EIF = (K⁻¹ v₁)[2] · (Y - v₁ᵀ K⁻¹ v₂)\n")
    assert "⁻¹[" not in str(ek.eif(CASES["negative_control_2"]))


def test_a_long_remainder_leads_with_its_rate_and_a_lone_set_names_its_nuisances():
    text = str(ek.remainder(ek.catalog.overlap_effect("A", "Y", "X")))
    assert text.index("‖A given X‖") < text.index("Robust sets") < text.index("R = ")
    assert "With the nuisances {A given X; Y given A, X} there is only one robust set" in text
    assert "π̂(0 | X) ·" not in text.replace("(π̂(0 | X) -", "")


def test_a_projection_by_a_vector_root_prints_as_a_product():
    b0, b1 = ek.Parameter("β0"), ek.Parameter("β1")
    gap = tau - b0 - b1 * X
    text = str(ek.eif(ek.root([E(gap), E(X * gap)], [b0, b1])[1]))
    formula = text.partition("where")[0]
    assert "(K⁻¹ v)[2]" in formula
    assert "τ(X) - X · β1 - β0" in formula
    assert "ψ" not in formula


def test_a_part_that_is_named_only_inside_a_kink_is_in_the_legend():
    assert "τ(X) = μ(1, X) - μ(0, X)" in str(E(ek.maximum(tau, 0)))
