"""Input that is too large is refused at once, and names are never more than text."""

import itertools

import pytest
import sympy as sp

import eifkit as ek
from eifkit import E, Variable


def regime(periods):
    treatments, covariates = ([f"{letter}{t}" for t in range(periods)] for letter in "al")
    return ek.catalog.regime_effect(treatments, "y", covariates, [1] * periods, [0] * periods)


def test_means_nest_as_deep_as_the_manual_says():
    assert "a62" in str(regime(63)["effect"])
    for periods in 64, 1000:
        with pytest.raises(ek.EifkitError, match="Means are nested over 64 deep"):
            regime(periods)


@pytest.mark.parametrize("function", [ek.exp, lambda inner: sp.sin(inner, evaluate=False)])
def test_deep_functions_are_refused(function):
    with pytest.raises(ek.EifkitError, match="Functions are nested over 64 deep"):
        formula = Variable("y").expr
        for _ in range(2000):
            formula = function(formula)
        E(formula)


def test_too_many_levels_are_refused():
    with pytest.raises(ek.EifkitError, match="over 1,000 levels"):
        Variable("a", levels=itertools.count())
    Z, W = (Variable(name, levels=range(100)) for name in "zw")
    with pytest.raises(ek.EifkitError, match="Merge"):
        ek.catalog.negative_control("a", "y", control_exposure=Z, control_outcome=W)


def test_a_graph_and_its_levels_stay_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    graph = r""" "open('ran', 'w')" -> {"\input{a}" "$y%"}; "\input{a}" -> "$y%" """
    estimand = ek.identify(graph, "$y%", {r"\input{a}": r"\write18{b}"})
    influence = ek.eif(estimand)
    assert "open('ran', 'w')" in str(influence)
    for latex in estimand.latex(), influence.latex(), influence.appendix(), ek.remainder(estimand).latex():
        assert not any(command in latex for command in (r"\input", r"\write", "y%"))
    assert not list(tmp_path.iterdir())
