"""Bridges and their duals, on finite laws."""

import json
from pathlib import Path

import pandas as pd
import pytest
from claims import assert_exact_and_minimal

import eifkit as ek
from eifkit import E, EifkitError, Variable

A, (X, Y, Z, W) = Variable("A", levels=(0, 1)), map(Variable, "XYZW")
D = Variable("D", kind="continuous")
h, iv = ek.bridge(Y, of=[W, A, X], given=[Z, A, X]), ek.bridge(Y, of=A, given=Z)
ESTIMANDS = {
    "effect": E(h.at({A: 1}) - h.at({A: 0})),
    "on the treated": E(Y - h.at({A: 0}), given=A).at({A: 1}),
    "instrument": iv.at({A: 1}) - iv.at({A: 0}),
    "rule": E(h.at({A: X > 0})),
    "square": E(h.at({A: 1}) ** 2),
    "of a bridge": E(X * ek.bridge(h.at({A: 1}), of=[W, X], given=[Z, X])),
    "in a regression": E(E(h.at({A: 1}), given=[A, X]).at({A: 0})),
    "two exposures": E(ek.bridge(Y, of=[W, A], given=[Z, X, A]).at({A: 1})),
}


@pytest.mark.parametrize("name", ESTIMANDS)
def test_the_influence_function_and_the_remainder_are_exact(name):
    assert ek.verify(ESTIMANDS[name], laws=1)
    assert_exact_and_minimal(ESTIMANDS[name])


def test_the_reference_case():
    case = json.loads(Path(__file__).with_name("bridge.json").read_text())
    table = pd.DataFrame(case["rows"], columns=case["columns"]).rename(columns={"count": "mass"})
    found = ek.exact(ESTIMANDS["effect"], table)
    assert found.value == pytest.approx(case["value"], abs=1e-9)
    assert list(found.influence) == pytest.approx(list(table.eif), abs=1e-9)
    with pytest.warns(ek.EifkitWarning, match="it is weak"):
        result = ek.fit(
            ESTIMANDS["effect"], table.loc[table.index.repeat(table.mass)], ek.models.Saturated(), folds=1
        )
    assert result.estimate == pytest.approx(case["value"], abs=1e-9)
    assert result.std_error == pytest.approx((table.mass @ table.eif**2) ** 0.5 / table.mass.sum(), abs=1e-9)
    with pytest.raises(EifkitError, match="they have 3 and 2"):
        ek.exact(ESTIMANDS["effect"], table[table.Z < 2])


def test_the_remainder_pairs_the_two_bridges_and_states_completeness():
    for estimand in E(h.at({A: 1})), E(ek.bridge(Y, of=[D, X], given=[Z, X]).diff(D)):
        remainder = ek.remainder(estimand)
        assert [sorted(name.split()[0] for name in pair) for pair in remainder.pairs] == [["bridge", "dual"]]
        assert "Z to be complete for" in str(remainder)


def test_a_propensity_is_not_the_dual():
    psi, weight = E(h.at({A: 1})), A / ek.P(A, given=[Z, X]).at({A: 1})
    assert ek.verify(psi, weight * (Y - h) + h.at({A: 1}) - psi).status == "failed"


def test_refusals():
    with pytest.raises(EifkitError, match="Otherwise use E"):
        ek.bridge(Y, of=X, given=[Z, X])
    with pytest.raises(EifkitError, match="as an instrument for W"):
        ek.bridge(Y, of=[W, X], given=X)
    with pytest.raises(EifkitError, match="no influence function"):
        ek.eif(E(ek.bridge(Y, of=[D, X], given=[Z, X]).at({D: 1})), kernel="gaussian")
