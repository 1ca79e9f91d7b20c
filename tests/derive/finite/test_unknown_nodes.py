"""A kind of node that a walk has no rule for must not pass for another."""

import random

import pytest
from cases import X, Y

import eifkit as ek
from eifkit.derive.core.nodes import Definition, Indicator
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.remainders.differences import difference
from eifkit.derive.remainders.scheme import Scheme
from eifkit.derive.verify.proofs import NormalForms


class Mode(Definition):
    digest, over, given, slots, formulas = "mode", (Y.expr,), (X.expr,), (X.expr,), ()


class Divides(Indicator):
    pass


@pytest.mark.parametrize("node", [Mode()(), Divides(X.expr, Y.expr)], ids=["definition", "indicator"])
def test_evaluation_and_the_normal_form_raise(node):
    law = next(generic_laws([X.expr * Y.expr], random.Random(0)))
    with pytest.raises(NotImplementedError, match="finite law"):
        law.evaluate(node, law.row(next(iter(law.masses))))
    forms = NormalForms([X.expr * Y.expr], (), 1000)
    with pytest.raises(NotImplementedError, match="normal form"):
        forms.of(node, next(forms.rows([X.expr, Y.expr])))


def test_a_remainder_raises():
    with pytest.raises(NotImplementedError, match="Mode"):
        Scheme(ek.E(Y), "density").kind(Mode())
    with pytest.raises(NotImplementedError, match="Divides"):
        difference(Divides(ek.fitted(ek.E(Y)).expr, X.expr))
