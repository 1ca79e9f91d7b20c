from collections import Counter
from itertools import combinations
from math import factorial

import networkx as nx
import numpy as np
import pytest
from mediator_studies import colliders, equivalent_dags, random_dag
from scipy.stats import chisquare

import eifkit as ek
from eifkit.derive.mediators.mediator_graph import Roles, read_graph

NAMES = list("pqrstu")
ROLES = Roles(("x",), "a", ("m1", "m2", "m3"), "y")


def stated(dag, known=()):
    """The text of a DAG's edges, with only its colliders and the known arrows directed."""
    arrows = {(end, middle) for ends, middle in colliders(dag) for end in ends} | set(known)
    return "; ".join([*NAMES, *((" -> " if edge in arrows else " -- ").join(edge) for edge in sorted(dag))])


def parents(dag, node):
    return tuple(sorted(cause for cause, effect in dag if effect == node))


def clique(size):
    return "; ".join(f"m{i} -- m{j}" for i, j in combinations(range(size), 2))


@pytest.mark.parametrize("chance", [0.4, 0.7, 0.9])
def test_counts_equal_those_of_the_listed_dags(chance):
    rng = np.random.default_rng(0)
    for _ in range(25):
        dag = random_dag(rng, NAMES, chance)
        known = [edge for edge in sorted(dag) if rng.random() < 0.15]
        graph, dags = read_graph(stated(dag, known)), equivalent_dags(dag, known)
        assert graph.size == len(dags)
        assert set(graph.directed) == frozenset.intersection(*dags)
        assert read_graph(str(graph)) == graph
        for node in NAMES:
            assert graph.parent_sets(node) == Counter(parents(other, node) for other in dags)


def test_a_clique_is_counted_without_listing():
    assert read_graph(clique(12)).size == 479_001_600
    assert read_graph(clique(25)).size == factorial(25)
    assert read_graph(clique(12).replace("m1 -- m5", "m1 -> m5")).size == factorial(12) // 2
    counts = read_graph(clique(8)).parent_sets("m3")
    assert len(counts) == 2**7
    assert all(count == factorial(len(s)) * factorial(7 - len(s)) for s, count in counts.items())


@pytest.mark.parametrize(
    "text", [clique(4), clique(4) + "; m3 -- n; m2 -- n; n -- o", clique(4).replace("m0 -- m1", "m0 -> m1")]
)
def test_drawn_parents_are_those_of_a_uniform_dag(text):
    graph, rng = read_graph(text), np.random.default_rng(0)
    drawn = Counter(tuple(sorted(graph._counter.draw_parents(graph._graph, "m2", rng))) for _ in range(2000))
    exact = graph.parent_sets("m2")
    assert set(drawn) == set(exact)
    assert (
        chisquare([drawn[s] for s in exact], [2000 * c / graph.size for c in exact.values()]).pvalue > 0.001
    )


@pytest.mark.parametrize(
    ("source", "text"),
    [
        ("m1 -> m2 -- m3", "m1 -> m2; m2 -> m3"),
        ("a -> m1; m1 -- m2; m3; m2 -> y", "m1 -> m2; m3"),
        ("x -> a; a -- {m1 m2}; x -> {m1 m2}; m1 -- m2; m3", "m1 -- m2; m3"),
        (ek.Graph("x -> a -> m1 -> m2 -> y; m3 -> m2"), "m1 -> m2; m3 -> m2"),
        (nx.DiGraph([("m1", "m2"), ("m2", "m1"), ("m2", "m3")]), "m2 -> m3; m1 -- m2"),
        (nx.path_graph(["m1", "m2", "m3"]), "m1 -- m2; m2 -- m3"),
        ("m1 -> u -> m2; u [latent]; m3", "m1 -> m2; m3"),
    ],
)
def test_graphs_are_read(source, text):
    assert str(read_graph(source, ROLES)) == text


def test_quoted_names_keep_their_dashes():
    assert read_graph('"a--b" -- c').undirected == (("a--b", "c"),)


def test_a_mediator_that_the_graph_lacks_is_noted():
    assert "does not name m3" in read_graph("m1 -> m2", ROLES).notes[0]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("m1 -> m2 -> m3 -> m1", "no DAG"),
        ("m1 -> m2 -> m1", "no DAG"),
        ("m1 -- m1", "itself"),
        ("m1 -> a", "against the order"),
        ("y -> m1", "against the order"),
        ("m1 <-> m2", "hidden common cause"),
        ("m1 <-> y", "hidden common cause"),
        ("u -> {m1 m2}; u [latent]", "hidden common cause"),
        ("m1 -> m4", "'m4' is not a covariate"),
        (np.eye(3), "got ndarray"),
        (read_graph("m1 -> m2"), "Learn it again"),
    ],
)
def test_graphs_are_refused(source, message):
    with pytest.raises(ek.EifkitError, match=message):
        read_graph(source, ROLES)


def test_a_cycle_without_a_chord_is_refused():
    with pytest.raises(ek.EifkitError, match="no DAG"):
        read_graph("p -- q -- r -- s -- p")
