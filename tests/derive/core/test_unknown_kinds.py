"""A kind of node that has no rules yet must raise in every public entry, and never pass for another kind."""

import pandas as pd
import pytest
import sympy as sp

import eifkit as ek
from eifkit import E, Variable
from eifkit.derive.core.nodes import Definition, Indicator, Mean
from eifkit.derive.core.parameters import rewritten
from eifkit.derive.core.walks import definitions, variables
from eifkit.derive.language import Expression

X, Y = Variable("X", levels=(0, 1)), Variable("Y", levels=(0, 1, 2))
LAW = pd.DataFrame({"X": [0, 0, 0, 1, 1, 1], "Y": [0, 1, 2] * 2, "mass": [0.125, 0.125, 0.25] * 2})


class Bare(Definition):
    """It does not even state its structure."""

    digest, over, given, slots = "bare", (Y.expr,), (X.expr,), (X.expr,)


class Median(Definition):
    """The median of a formula of Y given X. It states its structure, and has no rules."""

    over, given, slots = (Y.expr,), (X.expr,), (X.expr,)

    def __new__(cls, formula):
        self = super().__new__(cls)
        self.formula, self.digest = formula, f"median of {formula}"
        self.shown, self.response, self.needs_an_integral = self.given, formula, False
        return self

    @property
    def formulas(self):
        return (self.formula,)

    def with_formulas(self, formula):
        return Median(formula)()


class Divides(Indicator):
    pass


def mean_of(formula):
    """Built without the grammar's check, so that each walk has to refuse for itself."""
    return Expression(Mean(formula * Y.expr, [X.expr, Y.expr], [])())


ESTIMANDS = {
    "Bare": mean_of(Bare()()),
    "Median": mean_of(Median(Y.expr)()),
    "Divides": mean_of(Divides(X.expr, Y.expr)),
}
ENTRIES = {
    "eif": ek.eif,
    "eif by regressions": lambda estimand: ek.eif(estimand, form="regression"),
    "remainder": ek.remainder,
    "exact": lambda estimand: ek.exact(estimand, LAW).value,
    "verify": ek.verify,
    "fit": lambda estimand: ek.fit(estimand, LAW, folds=1, weights="mass"),
    "plug-in": lambda estimand: ek.fit(estimand, LAW, method="plug-in", weights="mass"),
    "verify a candidate": lambda estimand: ek.verify(estimand, Y - estimand),
    "verify a robust set": lambda estimand: ek.verify(estimand, robust=[]),
    "str": str,
    "latex": lambda estimand: estimand.latex(),
}


@pytest.mark.parametrize("kind", ESTIMANDS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_an_unknown_kind_raises(entry, kind):
    with pytest.raises(NotImplementedError, match=f"No rule for {kind} in"):
        ENTRIES[entry](ESTIMANDS[kind])


def test_the_grammar_does_not_let_in_an_unknown_indicator():
    with pytest.raises(NotImplementedError, match="No rule for Divides in the grammar"):
        E(Divides(X.expr, Y.expr))


def test_walks_of_the_graph_need_only_a_nodes_structure():
    inner = E(Y, given=[X]).expr
    formula = Median(Y.expr - inner)()
    assert definitions(formula) == [inner.definition, formula.definition]
    assert variables(formula) == (X.expr, Y.expr)
    assert rewritten(formula, replacements={inner.definition: sp.S.One}) == Median(Y.expr - 1)()
