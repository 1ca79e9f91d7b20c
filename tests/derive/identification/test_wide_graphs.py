"""Graphs with many nodes give what the catalog gives, and their work grows slowly."""

import random
from itertools import product

import numpy as np
import pandas as pd
import pytest

import eifkit as ek
from eifkit.derive.core.walks import variables
from eifkit.derive.effort import allowance
from eifkit.derive.identification.grouping import in_blocks
from eifkit.estimate.scores.aims import Aim


def names(count, stem="X"):
    return [f"{stem}{index}" for index in range(count)]


def confounded(count, stem="X"):
    return f"{{{' '.join(names(count, stem))}}} -> {{A Y}}; A -> Y"


def test_55_confounders_give_the_catalogs_numbers_with_one_target_for_each_weight(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(0, 2, (1000, 55)), columns=names(55))
    frame["A"] = rng.binomial(1, 0.4 + 0.2 * frame["X0"])
    frame["Y"] = frame.sum(axis=1) + rng.normal(size=1000)
    folds = np.arange(1000) % 5
    expected = ek.fit(ek.catalog.ate("A", "Y", names(55)), frame, folds=folds)
    asked, at_draw = [], Aim.at_draw
    monkeypatch.setattr(Aim, "at_draw", lambda aim, slot: asked.append(slot) or at_draw(aim, slot))
    treated, control = (ek.identify(confounded(55), "Y", {"A": level}) for level in (1, 0))
    result = ek.fit(treated - control, frame, folds=folds)
    assert result.estimate == pytest.approx(expected.estimate, rel=1e-9)
    assert result.std_error == pytest.approx(expected.std_error, rel=1e-9)
    assert len(asked) == 2


def test_the_steps_of_a_sweep_are_linear_in_the_confounders():
    def steps(count):
        graph = f"W -> Z -> A -> Y; W <-> A; W <-> Y; {confounded(count, 'counted')}"
        estimand = ek.identify(graph, "Y", {"A": 1}, free_values={"Z": 0})
        with allowance(10**9) as work:
            ek.eif(estimand)
        return work.spent

    assert 0 < steps(100) <= 10 * steps(10)


MEDIATED = "{X0 X1} -> {A M0 M1 Y}; A -> {M0 M1 Y}; M0 -> M1 -> Y; M0 -> Y"


@pytest.mark.parametrize(
    ("graph", "question", "blocks"),
    [
        (f"{confounded(3)}; X0 -> X1; I -> A; R -> Y", {}, [["R", "X0", "X1", "X2"]]),
        (confounded(3), {"given": {"X1": 0}}, [["X0", "X2"]]),
        ("A -> {M0 M1} -> Y; A <-> Y; {X0 X1} -> {A M0 M1 Y}", {}, [["M0", "M1"], ["X0", "X1"]]),
        (MEDIATED, {"reference": {"A": 0}, "through": ["M0"]}, [["X0", "X1"]]),
        ("{W0 W1} -> {Z0 Z1} -> A -> Y; {W0 W1} <-> {A Y}", {}, [["W0", "W1"], ["Z0", "Z1"]]),
    ],
)
def test_blocks_leave_the_value_as_it_is_on_any_law(graph, question, blocks):
    estimand = ek.identify(graph, "Y", {"A": 1}, **question)
    grouped = in_blocks(estimand, estimand.variables)
    found = [sorted(slot.columns) for slot in variables(grouped.expr) if slot.nature == "block"]
    assert sorted(found) == blocks
    rng, nodes = random.Random(0), list(estimand.variables)
    law = pd.DataFrame(product((0, 1), repeat=len(nodes)), columns=nodes)
    law["mass"] = [rng.randint(1, 1000) for _ in law.index]
    assert ek.exact(grouped, law).value == ek.exact(estimand, law).value


def test_means_that_nest_too_deep_are_refused_and_a_block_serves():
    with pytest.raises(ek.EifkitError, match=r"nested over 64 deep.*one node, with a block"):
        ek.identify(confounded(298), "Y", {"A": 1}, efficient=True)
    block = ek.Variable("X", columns=names(298))
    assert ek.identify("X -> {A Y}; A -> Y", "Y", {"A": 1}, variables=[block], efficient=True).adjustment_set
    periods = "; ".join(f"L{t} -> A{t} -> L{t + 1}; L{t} -> L{t + 1}; {{L{t} A{t}}} -> Y" for t in range(70))
    with pytest.raises(ek.EifkitError, match="nests means over 64 deep"):
        ek.identify(periods, "Y", dict.fromkeys(names(70, "A"), 1))


def test_an_error_that_no_law_could_try_is_not_called_first_order():
    estimand = ek.identify("W -> Z -> A -> Y; W <-> A; W <-> Y", "Y", {"A": 1})
    assert all(len(pair) == 2 for pair in ek.remainder(estimand).pairs)
    with allowance(10**9, cells=0):
        remainder = ek.remainder(estimand)
        text = str(remainder)
    assert any(len(pair) == 1 for pair in remainder.pairs)
    assert "may yet cancel" in text
    assert "first order" not in text


def test_too_many_combinations_of_independent_levels_are_refused_before_the_fit():
    frame = pd.DataFrame(np.random.default_rng(0).integers(0, 2, (100, 18)), columns=[*names(16), "A", "Y"])
    estimand = ek.identify(confounded(16), "Y", {"A": 1}, efficient=True)
    with pytest.raises(ek.EifkitError, match="32,768 combinations of levels, over the limit of 20,000"):
        ek.fit(estimand, frame)
