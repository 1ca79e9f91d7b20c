"""The effects of many mediators, exactly: their definitions, class averages and robust sets."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from mediator_studies import equivalent_dags

import eifkit as ek
from eifkit import E, P, Variable

ROLES = {"treatment": "A", "outcome": "Y", "covariates": "C"}
C, A, Y = Variable("C"), Variable("A", levels=(0, 1)), Variable("Y")
M1, M2 = Variable("M1"), Variable("M2")


def study(graph):
    effects = ek.catalog.mediator_effects(A, Y, C, [M1, M2], graph)
    return effects["M1", "direct"]._context.sources[0]


def zeta(level):
    return study("M1 -> M2").zeta(M1, level)._with_context(order=tuple(v.expr for v in (C, A, M1, M2, Y)))


def rho(level):
    return (
        study("M1 -> M2").rho(M2, [M1], level)._with_context(order=tuple(v.expr for v in (C, A, M1, M2, Y)))
    )


mu, e = E(Y, given=[C, A, M1, M2]), P(A, given=[C])
p1, p2, p2_given_1, p2_pooled = P(M1, [C, A]), P(M2, [C, A]), P(M2, [C, A, M1]), P(M2, [C])
#: For each mean: its nuisances, and its minimal robust sets.
CLAIMS = {
    "zeta(1)": (
        zeta(1),
        [mu, e, p1, p2, p2_given_1],
        [{mu, p1, p2}, {mu, p1, e}, {mu, p2, e}, {p2, p2_given_1, e}],
    ),
    "zeta(0)": (
        zeta(0),
        [mu, e, p1, p2, p2_given_1],
        [{mu, p1, p2}, {mu, p1, e}, {mu, p2, e}, {p1, p2, p2_given_1, e}],
    ),
    "rho(1)": (
        rho(1),
        [mu, e, p1, p2_given_1, p2_pooled],
        [{mu, p1}, {mu, e, p2_pooled}, {e, p2_pooled, p2_given_1}],
    ),
}


def one_step_bias(table, estimand, right):
    """Plain arithmetic on a table of binary variables, with the nuisances outside `right` from another law."""
    shape = (2,) * 5
    true, wrong = table.reshape(shape), np.random.default_rng(1).dirichlet(np.full(32, 3.0)).reshape(shape)
    axis = {"C": 0, "A": 1, "M1": 2, "M2": 3, "Y": 4}

    def margin(law, names):
        return law.sum(axis=tuple(i for name, i in axis.items() if name not in names), keepdims=True)

    def value(expr, point):
        if expr.is_Add or expr.is_Mul:
            return (np.sum if expr.is_Add else np.prod)([value(part, point) for part in expr.args])
        if expr.is_Pow:
            return value(expr.base, point) ** float(expr.exp)
        if expr.is_number or expr.is_Symbol:
            return float(expr) if expr.is_number else point[expr.title]
        if not hasattr(expr, "definition"):
            return float(value(expr.args[0], point) == value(expr.args[1], point))
        node = expr.definition
        inner = {slot.title: int(value(argument, point)) for slot, argument in expr.binding.items()}
        over, given = [slot.title for slot in node.over], [slot.title for slot in node.given]
        is_right = not given or any(
            (n.expr.definition.over, n.expr.definition.given) == (node.over, node.given) for n in right
        )
        law = margin(true if is_right else wrong, over + given) / margin(true if is_right else wrong, given)

        def mass(cell):
            return law[tuple(cell[name] if name in over + given else 0 for name in axis)]

        if not hasattr(node, "integrand"):
            return mass(inner)
        cells = (inner | dict(zip(over, levels, strict=True)) for levels in product((0, 1), repeat=len(over)))
        return sum(mass(cell) * value(node.integrand, cell) for cell in cells)

    score = ek.eif(estimand).expr
    correction = sum(
        true[cell] * value(score, dict(zip(axis, cell, strict=True))) for cell in np.ndindex(shape)
    )
    frame = pd.DataFrame(np.ndindex(shape), columns=list(axis)).assign(mass=table)
    return value(estimand.expr, {}) + correction - float(ek.exact(estimand, frame).value)


@pytest.mark.parametrize("name", CLAIMS)
def test_there_is_no_bias_in_a_robust_set_and_some_outside_them(name):
    estimand, nuisances, robust = CLAIMS[name]
    table = np.random.default_rng(0).dirichlet(np.full(32, 3.0))
    subsets = [set(some) for size in range(6) for some in combinations(nuisances, size)]
    outside = [some for some in subsets if not any(enough <= some for enough in robust)]
    for right in robust:
        assert abs(one_step_bias(table, estimand, right)) < 1e-13
        assert ek.verify(estimand, robust=list(right), laws=1)
    for right in (some for some in outside if not any(some < other for other in outside)):
        assert abs(one_step_bias(table, estimand, right)) > 1e-6
        assert not ek.verify(estimand, robust=list(right), laws=1)
    assert len(ek.remainder(estimand).robust_sets) == len(robust)


def cells(names):
    frame = pd.DataFrame(product((0, 1), repeat=len(names) + 3), columns=["C", "A", *names, "Y"])
    counts = np.random.default_rng(0).integers(1, 40, len(frame))
    return frame.assign(mass=counts / counts.sum())


def by_definition(frame, name, parents, others):
    """The direct and total effects, as sums over the cells."""

    def given(names, *conditions):
        return frame.groupby([*names, *conditions]).mass.transform("sum") / frame.groupby(
            list(conditions)
        ).mass.transform("sum")

    def at(values, level):
        return np.tile(values.to_numpy().reshape(2, 2, -1)[:, level], 2).ravel()

    def regression(*names):
        return (frame.mass * frame.Y).groupby([frame[n] for n in names]).transform("sum") / frame.groupby(
            list(names)
        ).mass.transform("sum")

    def integral(values, names):
        """Each combination of C and the named columns is in several cells, and must count once."""
        return np.sum(values * frame.groupby("C").mass.transform("sum")) * 2 ** (len(names) + 1) / len(frame)

    everything, own = regression("C", "A", name, *others), given([name], "C", "A")
    moved = at(everything, 1) * at(given(others, "C", "A"), 0) * (at(own, 1) - at(own, 0))
    cut = regression("C", "A", name, *parents) * given(parents, "C", "A")
    overall = integral(at(regression("C", "A"), 1) - at(regression("C", "A"), 0), [])
    without = integral((at(cut, 1) - at(cut, 0)) * given([name], "C"), [name, *parents])
    return integral(moved, [name, *others]), overall - without


@pytest.mark.parametrize(
    "dag", [[("M1", "M2"), ("M2", "M3")], [("M1", "M2"), ("M1", "M3"), ("M2", "M3"), ("M3", "M4")]]
)
def test_the_weighted_average_equals_that_over_the_listed_dags(dag):
    names = sorted({node for edge in dag for node in edge})
    frame, dags = cells(names), equivalent_dags(set(dag))
    effects = ek.catalog.mediator_effects(**ROLES, mediators=names, graph="; ".join(map(" -- ".join, dag)))
    for name in names[1:3]:
        others = [other for other in names if other != name]
        each = [by_definition(frame, name, [a for a, b in listed if b == name], others) for listed in dags]
        direct, total = np.mean(each, axis=0)
        assert np.ptp(each, axis=0)[1] > 1e-5
        for kind, value in {"direct": direct, "indirect": total - direct, "total": total}.items():
            assert float(ek.exact(effects[name, kind], frame).value) == pytest.approx(value, abs=1e-12)


def test_sampled_dags_follow_the_seed_and_not_the_order_of_the_mediators():
    names = [f"M{i}" for i in range(6)]
    graph = "; ".join(map(" -- ".join, combinations(names, 2)))

    def total(names, seed):
        return ek.catalog.mediator_effects(
            **ROLES, mediators=names, graph=graph, most_parent_sets=4, seed=seed
        )["M2", "total"].expr

    assert total(names, 0) == total(names[::-1], 0) != total(names, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"graph": None}, "depend on the graph"),
        ({"mediators": ["M1", "M1"]}, "listed twice"),
        ({"mediators": ["M1", "Y"]}, "listed twice"),
        ({"mediators": [1, 2]}, "one column's name"),
        ({"most_parent_sets": 1}, "2 or more"),
        ({"contrast": (1, 1)}, "with itself"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ek.EifkitError, match=message):
        ek.catalog.mediator_effects(**ROLES | {"mediators": ["M1", "M2"], "graph": ""} | options)
