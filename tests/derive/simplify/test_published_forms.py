"""Influence functions print with no more terms than in their papers, and each printed form is the same function."""

import random
import re

import numpy as np
import pytest
import sympy as sp
from cases import CASES, A, X, Y, mu
from entries import ENTRIES, SMOOTHED, estimands_of
from expressions import random_estimand

import eifkit as ek
from eifkit import E, P, Variable
from eifkit.derive.core.nodes import parts_in
from eifkit.derive.core.walks import parts_under
from eifkit.derive.finite.arithmetic import agree
from eifkit.derive.finite.generic_laws import generic_laws
from eifkit.derive.printing.notation import Notation
from eifkit.derive.printing.parts import MatrixProduct, Part
from eifkit.derive.simplify import influence_forms

pi, treated, control = P(A, given=[X]).at({A: 1}), mu.at({A: 1}), mu.at({A: 0})
tau = treated - control
residual = (2 * A - 1) / P(A, given=[X]) * (Y - mu)


def incremental():
    psi, total = ek.catalog.incremental_effect("A", "Y", "X", odds=3)["mean"], 3 * pi + 1 - pi
    weighted = (3 * A * (Y - treated) + (1 - A) * (Y - control)) / total
    mean = (3 * pi * treated + (1 - pi) * control) / total
    return psi, weighted + mean + 3 * tau * (A - pi) / total**2 - psi


def overlap():
    """The weighted average effect, with the term for its estimated weights."""
    psi, share = ek.catalog.overlap_effect("A", "Y", "X"), pi * (1 - pi)
    return psi, (share * residual + (tau - psi) * (share + (1 - 2 * pi) * (A - pi))) / E(share)


def tilt():
    D = Variable("D")
    regression, ratio = E(Y, given=[D, X]), ek.exp(D / 2) / E(ek.exp(D / 2), given=[X])
    mean = E(ek.exp(D / 2) * regression, given=[X]) / E(ek.exp(D / 2), given=[X])
    return E(mean), ratio * (Y - regression) + ratio * (regression - mean) + mean - E(mean)


def variance(psi):
    return psi, 2 * (tau - E(tau)) * residual + (tau - E(tau)) ** 2 - psi


def slope(psi):
    """The slope of the best linear predictor of the effect."""
    return psi, (X - E(X)) * (residual + tau - E(tau) - psi * (X - E(X))) / E((X - E(X)) ** 2)


def by_matrices():
    V = np.array([1 + 0 * X, X])
    return (ek.inverse(E(np.outer(V, V))) @ E(V * tau))[1]


def manski(psi):
    """The lower bound, for an outcome between 1 and 4."""
    return psi, A * Y + (1 - A) * 1 - (1 - A) * Y - A * 4 - psi


#: The forms above, as papers print them, with the effect μ1 - μ0 written out as it is in ours.
TEXTS = {
    "incremental": "(δA(Y - μ1) + (1 - A)(Y - μ0) + δπμ1 + (1 - π)μ0) / D + δ(μ1 - μ0)(A - π) / D² - ψ",
    "overlap": "(π(1 - π)(2A - 1)(Y - μ) / g + (μ1 - μ0 - ψ)(π(1 - π) + (1 - 2π)(A - π))) / E[h]",
    "tilt": "r(Y - μ) + r(μ - m) + m - ψ",
    "variance": "2(μ1 - μ0 - ATE)(2A - 1)(Y - μ) / g + (μ1 - μ0 - ATE)² - ψ",
    "slope": "(X - EX)((2A - 1)(Y - μ) / g + μ1 - μ0 - ATE - ψ(X - EX)) / V",
    "manski": "AY + (1 - A)a - (1 - A)Y - Ab - ψ",
}
#: Each estimand, and its published form.
PUBLISHED = {
    "incremental": incremental(),
    "overlap": overlap(),
    "tilt": tilt(),
    "variance": variance(E((tau - E(tau)) ** 2)),
    "variance by moments": variance(E(tau**2) - E(tau) ** 2),
    "slope": slope(E((X - E(X)) * tau) / E((X - E(X)) ** 2)),
    "slope by moments": slope((E(X * tau) - E(X) * E(tau)) / (E(X**2) - E(X) ** 2)),
    "slope by matrices": slope(by_matrices()),
    "manski": manski(ek.catalog.manski_bounds(A, "Y", limits=(1, 4))["lower"]),
    "manski with covariates": manski(E(pi * treated + (1 - pi) * 1 - (1 - pi) * control - pi * 4)),
}


def published_terms(name):
    # D is δπ + 1 - π, in both of its places, and the variance V is a difference if it is stated by moments.
    more = {"incremental": 4, "slope by moments": 1}
    return terms_in(TEXTS[name.split()[0]]) + more.get(name, 0)


def terms_in(text):
    """One more than the signs between terms, at any depth, in a formula and in the parts that it names."""
    formula, _, legend = text.partition("where")
    named = [line for line in legend.splitlines() if re.match(r" +u", line)]
    return 1 + len(re.findall(r"\s[+-] ", "\n".join([formula, *named])))


def without_parts(expr):
    """The same formula in the language alone."""
    while nodes := parts_in(expr, Part) | parts_in(expr, MatrixProduct):
        expr = expr.xreplace({n: n.value if isinstance(n, Part) else n.expanded for n in nodes})
    return expr


def shown(estimand, form="density"):
    """What the search finds, before the check that would fall back on the steps."""
    score = ek.eif(estimand, form)
    lines, denominator = influence_forms.shortest(estimand.expr, score._terms)
    return score, without_parts(sp.Add(*lines) / denominator)


def assert_same_function(estimand, form="density"):
    score, short = shown(estimand, form)
    law = next(generic_laws([score.expr, short, estimand.expr], random.Random(0), estimand.expr))
    cells = list(law.masses)
    for row in map(law.row, random.Random(0).sample(cells, min(len(cells), 16))):
        assert agree(law.evaluate(short, row), law.evaluate(score.expr, row))


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_printed_form_is_no_longer_than_the_published_one(name):
    estimand, published = PUBLISHED[name]
    assert ek.verify(estimand, published, laws=1)
    assert terms_in(str(ek.eif(estimand))) <= published_terms(name)
    assert_same_function(estimand)


def test_the_steps_alone_are_longer():
    """The count can tell a simplified form from the sweep's own."""
    for name in ("overlap", "slope", "slope by matrices", "manski with covariates"):
        raw = ek.eif(PUBLISHED[name][0]).expr
        assert terms_in(Notation([raw], ())(raw)) > published_terms(name)


def test_no_propensity_divides_where_none_is_needed():
    for name in ("incremental", "overlap"):
        score = ek.eif(PUBLISHED[name][0]).expr
        assert not {pi.expr, P(A, given=[X]).at({A: 0}).expr, (1 - pi).expr} & {
            power.base for power in parts_under(sp.Pow, score) if power.exp.is_negative
        }


@pytest.mark.parametrize("name", sorted(set(ENTRIES) - SMOOTHED))
def test_an_entry_prints_its_own_influence_function(name):
    estimand = next(iter(estimands_of(name).values()))
    score = ek.eif(estimand)
    found = influence_forms.shortest(estimand.expr, score._terms)
    gaps = [*score._terms, *(-line / found.denominator for line in found.lines)]
    assert influence_forms.sums_to_zero(gaps)


@pytest.mark.parametrize(
    "estimand",
    [*(CASES[name] for name in ("att", "late", "napkin", "survivor", "negative_control_2"))]
    + [random_estimand(seed, 3) for seed in range(12)],
    ids=range(17),
)
def test_a_printed_form_is_the_same_function_on_a_finite_law(estimand):
    assert_same_function(estimand)


def test_a_wrong_simplification_would_not_be_printed(monkeypatch):
    estimand = PUBLISHED["overlap"][0]
    right = influence_forms.shortest(estimand.expr, ek.eif(estimand)._terms)
    wrong = right._replace(lines=(*right.lines, (A * pi / 1000).expr))
    monkeypatch.setattr(influence_forms, "shortest", lambda *arguments: wrong)
    terms = ek.eif(estimand)._terms
    assert len(influence_forms.laid_out(estimand.expr, terms).lines) == len(terms)
