from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import eifkit as ek

CHAIN = "X -> A -> M -> Y; X -> Y"
TREATED, CONTROL = (ek.identify(CHAIN, "Y", {"A": a}, efficient=True) for a in (1, 0))


def study(direct=0.0, size=600):
    rng = np.random.default_rng(3)
    x = rng.normal(size=size)
    a = rng.binomial(1, expit(0.6 * x))
    m = a + rng.normal(size=size)
    return pd.DataFrame({"X": x, "A": a, "M": m, "Y": m / 2 + x + direct * a + rng.normal(size=size)})


def test_with_tables_for_models_the_estimate_is_the_g_formula_and_its_influence_is_exact():
    cells = pd.DataFrame(product((0, 1), repeat=4), columns=list("XAMY"))
    x, a, m, y = (cells[name] for name in cells)
    counts = (1 + x) * (1 + (a == x)) * (1 + 2 * (m == a)) * np.where(y, 1 + m + 2 * x, 4 - m - 2 * x)
    frame = cells.loc[cells.index.repeat(counts)].reset_index(drop=True)
    result = ek.fit(TREATED, frame, ek.models.Saturated(), folds=1)
    outcome = frame.groupby(["M", "X"]).Y.mean().unstack()
    mediator, covariate = (
        frame.M[frame.A == 1].value_counts(normalize=True),
        frame.X.value_counts(normalize=True),
    )
    plug_in = ek.fit(TREATED, frame, ek.models.Saturated(), method="plug-in")
    assert plug_in.estimate == pytest.approx(mediator @ outcome @ covariate)
    assert result.estimate == pytest.approx(plug_in.estimate)
    assert result.influence.to_numpy() == pytest.approx(ek.exact(TREATED, frame.assign(mass=1)).influence)


def test_a_fit_reports_both_estimates_and_tests_their_difference():
    frame = study()
    result, both = ek.fit(TREATED - CONTROL, frame), ek.fit(ek.with_ordinary(TREATED - CONTROL), frame)
    (said,) = (note for note in result.notes if note.startswith("The ordinary"))
    assert f"is {both.estimate['ordinary']:.4g} with" in said
    assert f"(p = {both.p_values()['difference']:.2g})" in said
    assert result.estimate == pytest.approx(both.estimate["efficient"])
    assert abs(result.estimate - 0.5) < 3 * result.std_error < 0.75 * 3 * both.std_error["ordinary"]


def test_an_edge_that_the_graph_omits_is_warned_of():
    with pytest.warns(ek.EifkitWarning, match="an edge that the graph omits"):
        ek.fit(TREATED - CONTROL, study(direct=1.0))


def test_a_known_law_is_held_to_the_rows():
    att, X, frame = ek.catalog.att("A", "Y", "X"), ek.Variable("X"), study()
    result = ek.fit(ek.assuming(att, known={"A": 1 / (1 + ek.exp(-0.6 * X))}), frame)
    assert list(result.nuisances["nuisance"]) == ["E[Y | A, X]"]
    with pytest.warns(ek.EifkitWarning) as heard:
        ek.fit(ek.assuming(att, known={"A": 1 / (1 + ek.exp(0.6 * X))}), frame)
    assert any("do not follow the known law of A" in str(warning.message) for warning in heard)
    with pytest.raises(ek.EifkitError, match="outside 0 to 1"):
        ek.fit(ek.assuming(att, known={"A": 0.5 + X / 2}), frame)
    with pytest.raises(ek.EifkitError, match=r"its column holds \[0, 1, 2\]"):
        ek.fit(ek.assuming(att, known={"A": 0.5}), frame.assign(A=np.arange(len(frame)) % 3))


def test_a_known_law_that_is_right_on_average_is_held_to_the_covariates_and_to_the_ordinary_estimate():
    ate = ek.catalog.ate("A", "Y", "X")
    both = ek.with_ordinary(ek.assuming(ate, known={"A": 0.5}))
    with pytest.warns(ek.EifkitWarning, match="depart from it along X"):
        result = ek.fit(both, study())
    efficient, ordinary, difference = result.estimate
    assert ordinary == pytest.approx(ek.fit(ate, study(), folds=result.folds).estimate)
    assert difference == pytest.approx(efficient - ordinary) and abs(difference) > 1e-6
    influence = result.influence
    assert influence["difference"].to_numpy() == pytest.approx(influence["efficient"] - influence["ordinary"])


def test_where_the_graph_gains_nothing_the_estimates_are_the_same():
    result = ek.fit(ek.with_ordinary(ek.identify("A -> Y; X -> Y", "Y", {"A": 1}, efficient=True)), study())
    assert result.estimate["efficient"] == result.estimate["ordinary"]
    assert result.p_values()["difference"] == 1 and "gains nothing" in result.summary()


def test_many_independent_covariates_are_refused_before_any_work():
    frame = study().assign(P=np.arange(600.0), Q=np.arange(600.0) ** 0.5)
    with pytest.raises(ek.EifkitError, match="make them one node"):
        ek.fit(ek.identify("{X M P Q} -> {A Y}; A -> Y", "Y", {"A": 1}, efficient=True), frame)
