"""The short ways that many mediators need, each against the long way."""

from itertools import combinations

import numpy as np
import pytest
from mediator_studies import SemiLinear, random_dag

import eifkit as ek
from eifkit.derive.mediators.equivalence import PartlyDirected, link
from eifkit.derive.mediators.mediator_graph import read_graph
from eifkit.estimate.data.reader import read_table
from eifkit.estimate.mediators import dependence
from eifkit.estimate.mediators.skeleton import skeleton
from eifkit.estimate.scores import integration
from eifkit.models.joint.mediator_laws import MediatorsLaw


def study(size, rows, seed=0, dag=None):
    rng = np.random.default_rng(seed)
    model = SemiLinear.random(rng, size, dag)
    return model.sample(rng, rows), model.roles, model.text


def dependence_of(frame, names):
    return dependence.Dependence(read_table(frame, [ek.Variable(name).expr for name in names]), names, [])


@pytest.mark.parametrize("seed", range(6))
def test_the_skeleton_is_that_of_causal_learn(seed):
    from causallearn.utils.PCUtils.SkeletonDiscovery import skeleton_discovery

    frame, roles, _ = study(8, 300, seed)
    names = roles["mediators"]
    tests, joined, apart = dependence_of(frame, names), {("m1", "m2")}, {("m3", "m4")}

    def test(i, j, given):
        if (edge := link((names[i], names[j]))) in joined | apart:
            return float(edge in apart)
        return tests.test(*edge, (names[k] for k in given))

    test.method = "wilks"
    marks = skeleton_discovery(np.empty((0, 8)), 0.05, test, show_progress=False).G.graph
    assert skeleton(tests, 0.05, joined, apart) == {link((names[i], names[j])) for i, j in np.argwhere(marks)}


def test_a_round_of_too_many_tests_is_refused_before_it_starts(monkeypatch):
    frame, roles, _ = study(10, 2000, dag=set())
    names = roles["mediators"]
    frame[names] += 3 * np.random.default_rng(1).normal(size=(2000, 1))
    tests = dependence_of(frame, names)
    monkeypatch.setattr(dependence, "MOST_TESTS", 500)
    with pytest.raises(ek.EifkitError, match="needs over 500 tests"):
        skeleton(tests, 0.01, (), ())
    assert tests._tests == 45


@pytest.mark.parametrize("seed", range(5))
def test_cliques_of_neighbours_count_the_parent_sets(seed):
    names = list("abcdefg")
    dag = PartlyDirected.of(random_dag(np.random.default_rng(seed), names, 0.8), ())
    found = PartlyDirected.of(dag.colliders(), dag.arrows).completed()
    wheel = read_graph("a -- b; a -- c; a -- d; a -- e; b -- c; c -- d; b -- d; d -- e")
    for graph, counter in (found, type(wheel._counter)()), (wheel._graph, wheel._counter):
        for node in graph.nodes:
            count = len(list(counter.parent_sets(graph, node)))
            assert not counter.has_more_parent_sets(graph, node, count)
            assert counter.has_more_parent_sets(graph, node, count - 1) or not graph.part_with(node)


def test_a_clique_is_known_to_have_too_many_parent_sets_without_directing_it(monkeypatch):
    graph = read_graph("; ".join(f"m{a} -- m{b}" for a, b in combinations(range(20), 2)))
    monkeypatch.delattr(PartlyDirected, "completed")
    with pytest.raises(ek.EifkitError, match="too many to list"):
        graph.parent_sets("m3")


@pytest.mark.filterwarnings("ignore::eifkit.EifkitWarning")
@pytest.mark.parametrize("discrete", [[], ["m3"]])
def test_a_block_is_drawn_as_its_chain_would_be(monkeypatch, discrete):
    frame, roles, graph = study(4, 90)
    frame[["y", *discrete]] = 1 * (frame[["y", *discrete]] > 0)
    effect = ek.catalog.mediator_effects(**roles, graph=graph)["m1", "direct"]
    blocks, quantiles = [], MediatorsLaw.quantiles
    monkeypatch.setattr(MediatorsLaw, "quantiles", lambda *given: blocks.append(1) or quantiles(*given))
    together = ek.fit(effect, frame, folds=1, points=32).to_frame()
    monkeypatch.setattr(integration, "DrawsBlocks", ())
    assert blocks
    assert np.allclose(together, ek.fit(effect, frame, folds=1, points=32).to_frame(), rtol=1e-8, atol=0)
