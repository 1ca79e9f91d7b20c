import pickle

import numpy as np
import pytest
from cases import CASES, A, M, X, Y, mu, survivor, table

import eifkit as ek
from eifkit import E, P, Variable

TREATED, UNTREATED = (E(mu.at({A: arm})) for arm in (1, 0))
MEDIAN = ek.quantile(TREATED, of=Y, q=0.5)
THETA = ek.Parameter()
RESIDUAL = A - E(A, given=[X])
PARTIALLY_LINEAR = ek.root(E((Y - E(Y, given=[X]) - THETA * RESIDUAL) * RESIDUAL), THETA, (-1000, 1000))


@pytest.mark.parametrize(
    "estimand",
    [
        MEDIAN - ek.quantile(UNTREATED, Y, 0.5),
        MEDIAN / (20 + UNTREATED),
        ek.quantile(survivor(), Y, 0.25),
        ek.quantile(CASES["mediation"], Y, 0.9),
        ek.quantile(CASES["front_door"], "Y", 0.5),
        ek.root(E(E((Y - THETA) ** 3, given=[A, X]).at({A: 1})), THETA, (-99, 99)),
    ],
    ids=["effect", "mixed", "survivor", "mediation", "front door", "smooth"],
)
def test_influence_of_a_root_is_its_derivative(estimand):
    assert ek.verify(estimand, laws=2)


def test_a_root_with_a_closed_form_has_its_influence():
    ratio = E((Y - E(Y, given=[X])) * RESIDUAL) / E(RESIDUAL**2)
    solved, direct = ek.exact(PARTIALLY_LINEAR, table("ate")), ek.exact(ratio, table("ate"))
    assert solved.value == pytest.approx(direct.value, abs=1e-12)
    np.testing.assert_allclose(solved.influence, direct.influence, atol=1e-12)


def test_firpos_formula_is_accepted_and_one_without_its_weight_is_not():
    below = MEDIAN.solution >= Y
    cdf, propensity = E(below, given=[A, X]).at({A: 1}), P(A, given=[X]).at({A: 1})
    assert ek.verify(MEDIAN, -(A / propensity * (below - cdf) + cdf - 0.5) / MEDIAN.slope)
    assert not ek.verify(MEDIAN, -(A * (below - cdf) + cdf - 0.5) / MEDIAN.slope)


def test_exact_quantile_of_a_finite_law_has_a_value_and_no_influence():
    cells = table("ate")
    cdf = {y: ek.exact(E(E(y >= Y, given=[A, X]).at({A: 1})), cells).value for y in (0, 1, 3)}
    for q in 0.1, 0.5, 0.9:
        result = ek.exact(ek.quantile(TREATED, Y, q), cells)
        assert result.value == min(y for y in cdf if cdf[y] >= q)
    with pytest.raises(ek.EifkitError, match="no influence function"):
        result.influence  # noqa: B018


@pytest.mark.parametrize(
    ("mean", "form"), [(TREATED, "density"), (CASES["mediation"], "regression"), (survivor(0), "density")]
)
def test_a_quantile_is_as_robust_as_its_mean(mean, form):
    of_quantile = ek.remainder(ek.quantile(mean, Y, 0.5), form=form)
    assert sorted(map(len, of_quantile.robust_sets)) == sorted(
        map(len, ek.remainder(mean, form=form).robust_sets)
    )
    assert "remainder of its moment" in str(of_quantile)
    assert ek.verify(ek.quantile(mean, Y, 0.5), of_quantile, laws=2)


def test_grids_combine_point_by_point_and_pickle():
    effects = ek.quantile(TREATED, Y, np.linspace(0.1, 0.5, 3)) - ek.quantile(UNTREATED, Y, [0.1, 0.3, 0.5])
    assert list(effects) == [0.1, 0.3, 0.5]
    assert pickle.loads(pickle.dumps(effects))[0.5] == MEDIAN - ek.quantile(UNTREATED, Y, 0.5)


def test_kernel_score_is_the_mediation_score_with_kernels_for_indicators():
    def crossed(treatment):
        return E(E(E(Y, given=[treatment, M, X]).at({treatment: 1}), given=[treatment, X]).at({treatment: 0}))

    mean = crossed(Variable("A", kind="continuous"))
    assert str(ek.eif(mean, kernel="gaussian")).splitlines()[0].endswith("(Y - μ(M, A, X))")
    smoothed = str(ek.eif(mean, kernel=ek.Kernel(residual="target"))).splitlines()
    assert smoothed[:3] == [
        "EIF = K_h(A - 1) · f₂(M | 0, X) / (f₁(1 | X) · f₂(M | 1, X)) · (Y - μ(M, 1, X))",
        "    + K_h(A) / f₁(0 | X) · (μ(M, 1, X) - η(0, X))",
        "    + η(0, X) - ψ",
    ]


DOSE = Variable("dose", kind="continuous")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ek.quantile(CASES["ate"], Y, 0.5), "quantiles of each arm"),
        (lambda: ek.quantile(E(Y**2), Y, 0.5), "not the mean of Y"),
        (lambda: ek.quantile(TREATED, X, 0.5), "conditions on X"),
        (lambda: ek.quantile(TREATED, M, 0.5), "not a one-column variable"),
        (lambda: ek.quantile(TREATED, Y, [0.5, 50]), "between 0 and 1"),
        (lambda: ek.quantile(TREATED, Y, [0.5]) - ek.quantile(TREATED, Y, [0.4]), "grids differ"),
        (lambda: ek.eif(E(Y * (MEDIAN.solution < Y))), "ignores that it moves with the law"),
        (lambda: ek.eif(E((Y - MEDIAN) ** 2 - THETA * X)), "first be solved"),
        (lambda: ek.root(E(Y), THETA, (0, 1)), "holds its ek.Parameter"),
        (lambda: ek.root(E(Y - THETA), THETA, (1, 0)), "lower and an upper"),
        (lambda: ek.eif(E(E(Y, given=[DOSE]).at({DOSE: X + 1})), kernel="gaussian"), "numbers only"),
        (lambda: ek.Kernel("box"), "shape is one of"),
        (lambda: ek.Kernel(bandwidth=0), "positive number"),
    ],
)
def test_refusals_name_the_cause(attempt, message):
    with pytest.raises(ek.EifkitError, match=message):
        attempt()
