"""Identified functionals against enumerated counterfactuals, and verdicts against other implementations."""

import random
import warnings
from collections import Counter
from functools import cache
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from causal_models import Model, causal_paths, random_graph, text

import eifkit as ek
from eifkit.derive.core.nodes import Mean
from eifkit.derive.core.walks import definitions, variables

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from y0.algorithm.identify import identify_outcomes
    from y0.dsl import Variable as Y0Variable
    from y0.graph import NxMixedGraph


def with_hidden_nodes(nodes, directed, bidirected):
    graph = nx.DiGraph([*directed, *((f"U{a}{b}", end) for a, b in bidirected for end in (a, b))])
    graph.add_nodes_from(nodes)
    return graph


def y0_identifies(graph, outcome, do, given=()):
    """y0's verdict. Its IDC loses isolated nodes, so the conditions are exchanged here, by networkx."""
    do, given = set(do), set(given)

    def exchangeable(condition):
        cut = with_hidden_nodes(*graph)
        cut.remove_edges_from([*cut.in_edges(do), *cut.out_edges(condition)])
        return nx.is_d_separator(cut, outcome, condition, do | given - {condition})

    while moved := next(filter(exchangeable, sorted(given)), None):
        do, given = do | {moved}, given - {moved}
    # y0 refuses the names P and Q.
    node = {name: Y0Variable(f"V{name}") for name in graph[0]}
    directed, bidirected = ([(node[a], node[b]) for a, b in part] for part in graph[1:])
    mixed = NxMixedGraph.from_edges(list(node.values()), directed, bidirected)
    return identify_outcomes(mixed, set(map(node.get, do)), set(map(node.get, {outcome, *given}))) is not None


def attempt(graph, rng, **query):
    """The estimand or the refusal. Some nodes get levels, so that free nodes are both set and averaged."""
    levels = {node: (0, 1) for node in graph[0] if rng.random() < 0.6}
    try:
        return ek.identify(text(*graph), levels=levels, **query)
    except ek.NotIdentified as refusal:
        return refusal


def draw(rng, conditions=0, **options):
    graph = random_graph(rng, **options)
    *others, outcome = graph[0]
    if conditions and rng.random() < 0.3:
        outcome, others[-1] = others[-1], outcome
    chosen = rng.sample(others, min(len(others), conditions + rng.choice([1, 2])))
    values = [(node, rng.randint(0, 1)) for node in chosen]
    return graph, {"outcome": outcome, "do": dict(values[conditions:]), "given": dict(values[:conditions])}


def verdict(result):
    return getattr(result, "rule", "not identified")


def check_hedge(graph, query, hedge):
    (_, directed, bidirected), (outer, inner) = graph, map(set, hedge)
    assert inner < outer
    assert outer & {*query["do"], *query["given"]}
    assert not inner & set(query["do"])
    for part in (outer, inner):
        joined = nx.Graph(bidirected)
        joined.add_nodes_from(part)
        assert nx.is_connected(joined.subgraph(part))
    arrows = nx.DiGraph(directed).subgraph(outer)
    assert all(nx.descendants(arrows, node) & inner for node in outer - inner)


def check(graph, query, result, rng):
    identified = not isinstance(result, ek.NotIdentified)
    assert identified == y0_identifies(graph, **query), (graph, query)
    if identified:
        model = Model(*graph, rng)
        assert model.evaluate(result) == model.mean(**query), (graph, query)
    else:
        check_hedge(graph, query, result.hedge)


@pytest.mark.parametrize(
    ("conditions", "size", "least"),
    [
        (
            0,
            1000,
            {"adjustment": 200, "g-formula": 5, "front-door": 30, "general ID": 20, "not identified": 50},
        ),
        (1, 200, {"adjustment": 20, "general ID": 20, "not identified": 20}),
        (2, 150, {"adjustment": 10, "general ID": 10, "not identified": 10}),
    ],
)
def test_random_effects_equal_the_truth_and_verdicts_agree_with_y0(conditions, size, least):
    rng, counts = random.Random(conditions), Counter()
    for _ in range(size):
        graph, query = draw(rng, conditions)
        result = attempt(graph, rng, **query)
        check(graph, query, result, rng)
        counts[verdict(result)] += 1
    print(dict(counts))
    assert counts >= Counter(least)


@cache
def hard_cases():
    """Effects that need the general algorithm and a ratio, which few random graphs do."""
    rng, found = random.Random(3), []
    while len(found) < 80:
        graph, query = draw(rng, sizes=(5, 6, 7), confounding=(0.3, 0.45))
        result = attempt(graph, rng, **query)
        if verdict(result) == "general ID" and " / " in str(result):
            found.append((graph, query, result))
    return found


def test_ratio_functionals_equal_the_truth():
    rng = random.Random(4)
    for case in hard_cases():
        check(*case, rng)
    choices = {value is None for *_, result in hard_cases() for value in result.free_values.values()}
    assert choices == {True, False}


def test_ratio_functionals_have_verified_influence_functions():
    small = [result for *_, result in hard_cases() if len(variables(result.expr)) <= 5][:15]
    assert len(small) == 15
    for result in small:
        assert ek.verify(result, laws=1), result


def test_the_outcome_enters_through_regressions_only():
    for _, query, result in hard_cases():
        outcome = result.variables[query["outcome"]].expr
        uses = [node for node in definitions(result.expr) if outcome in node.over + node.slots]
        assert uses
        assert all(isinstance(node, Mean) and node.integrand == outcome for node in uses)


def recants(graph, query):
    """Shpitser's criterion, by listing every path."""
    (nodes, directed, bidirected), do = graph, query["do"]
    paths = causal_paths(nodes, directed, do, query["outcome"])
    arrows = nx.DiGraph([edge for edge in directed if not set(edge) & set(do)])
    arrows.add_node(query["outcome"])
    joined = nx.Graph(bidirected)
    joined.add_nodes_from(nodes)
    joined = joined.subgraph(nx.ancestors(arrows, query["outcome"]) | {query["outcome"]})
    return any(
        one[0] == other[0] and nx.has_path(joined, one[1], other[1])
        for one in query["paths"]
        for other in paths
        if other not in query["paths"]
    )


def test_random_path_specific_effects_equal_enumerated_counterfactuals():
    rng, counts = random.Random(5), Counter()
    while counts.total() < 700:
        graph, query = draw(rng, sizes=(4, 5, 6), confounding=(0.05, 0.15, 0.3))
        do, outcome = query["do"], query["outcome"]
        paths = causal_paths(*graph[:2], do, outcome)
        if len(paths) < 2:
            continue
        picked = {key for key in sorted({*paths, *(path[:2] for path in paths)}) if rng.random() < 0.5}
        # A choice by first arrow has no recanting witness.
        length = 2 if rng.random() < 0.8 else None
        query["paths"] = [path for path in paths if path[:length] in picked]
        query["reference"] = {node: 1 - value for node, value in do.items()}
        baseline = graph[0][: min(map(graph[0].index, do))]
        if baseline and rng.random() < 0.4:
            query["given"] = {rng.choice(baseline): 1}
        result = attempt(graph, rng, **query)
        if not query["given"]:
            expected = y0_identifies(graph, outcome, do) and not recants(graph, query)
            assert isinstance(result, ek.NotIdentified) != expected, (graph, query)
        if isinstance(result, ek.NotIdentified):
            counts["witness" if result.witness else "district" if result.district else "hedge"] += 1
        else:
            model = Model(*graph, rng)
            assert model.evaluate(result) == model.mean(**query), (graph, query)
            counts[result.rule] += 1
    print(dict(counts))
    assert counts >= Counter({"edge g-formula": 100, "witness": 5, "district": 10, "hedge": 10})


def test_through_chooses_the_paths_that_pass_a_mediator():
    rng, counts = random.Random(6), Counter()
    while counts.total() < 150:
        graph, query = draw(rng, confounding=(0.05,))
        paths = causal_paths(*graph[:2], query["do"], query["outcome"])
        between = sorted({node for path in paths for node in path[1:-1]})
        if between:
            through = rng.sample(between, min(len(between), rng.choice([1, 2])))
            query["reference"] = {node: 1 - value for node, value in query["do"].items()}
            short = attempt(graph, random.Random(0), through=through, **query)
            listed = [path for path in paths if set(path) & set(through)]
            long = attempt(graph, random.Random(0), paths=listed, **query)
            assert vars(short) == vars(long) if isinstance(short, ek.NotIdentified) else short == long
            counts[verdict(short)] += 1
    assert counts >= Counter({"edge g-formula": 20, "not identified": 20})


def test_separation_after_projection_is_separation_in_the_full_graph():
    rng, answers = random.Random(7), Counter()
    for _ in range(700):
        nodes, *edges = random_graph(rng, sizes=(6, 7))
        hidden, (left, right, *others) = (order := rng.sample(nodes, len(nodes)))[:2], order[2:]
        given = {node for node in others if rng.random() < 0.5}
        expected = nx.is_d_separator(with_hidden_nodes(nodes, *edges), left, right, given)
        assert ek.Graph(text(nodes, *edges), hidden=hidden).separated(left, right, given) == expected
        answers[expected] += 1
    assert min(answers[True], answers[False]) > 30


def test_effects_are_right_with_hidden_nodes_projected_out():
    rng, identified = random.Random(8), 0
    for _ in range(100):
        graph, query = draw(rng, sizes=(6,), confounding=(0.1,))
        hidden = rng.sample([node for node in graph[0][:-1] if node not in query["do"]], 2)
        try:
            result = ek.identify(text(*graph), hidden=hidden, **query)
        except ek.NotIdentified:
            continue
        assert not {slot.title for slot in variables(result.expr)} & set(hidden)
        result.variables |= {node: ek.Variable(node) for node in hidden}
        model = Model(*graph, rng)
        assert model.evaluate(result) == model.mean(**query)
        identified += 1
    assert identified > 40


def linear_model(full, rng):
    """The covariance of a random linear model, and its total effects, by pairs of nodes."""
    names = list(full)
    slopes = nx.to_numpy_array(full, names) * rng.uniform(0.3, 1.5, (len(names),) * 2)
    slopes *= rng.choice([-1, 1], slopes.shape)
    effects = np.linalg.inv(np.eye(len(names)) - slopes)
    return names, effects.T @ np.diag(np.exp(rng.normal(0, 1.5, len(names)))) @ effects, effects


def test_adjustment_is_found_when_possible_and_no_valid_set_is_always_better():
    rng, generator, compared = random.Random(9), np.random.default_rng(9), Counter()
    for _ in range(200):
        graph = random_graph(rng, sizes=(5, 6), confounding=(0, 0.2))
        nodes, full = graph[0], with_hidden_nodes(*graph)
        treatment, outcome = rng.choice(nodes[1:-1]), nodes[-1]
        if not nx.has_path(full, treatment, outcome):
            continue
        others = [node for node in nodes if node not in (treatment, outcome)]
        subsets = [s for size in range(len(others) + 1) for s in combinations(sorted(others), size)]
        variances = {subset: [] for subset in subsets}
        for _ in range(6):
            names, covariance, effects = linear_model(full, generator)
            for subset in list(variances):
                index = [names.index(node) for node in (outcome, treatment, *subset)]
                joint = np.linalg.inv(covariance[np.ix_(index, index)])
                regressors = np.linalg.inv(covariance[np.ix_(index[1:], index[1:])])
                variances[subset].append(regressors[0, 0] / joint[0, 0])
                if abs(-joint[0, 1] / joint[0, 0] - effects[index[1], index[0]]) > 1e-7:
                    del variances[subset]
        result = attempt(graph, rng, outcome=outcome, do={treatment: 1})
        assert (verdict(result) == "adjustment") == bool(variances), graph
        if len(variances) > 1:
            ratios = np.array(list(variances.values())) / variances[result.adjustment_set]
            if not graph[2]:
                assert ratios.min() > 1 - 1e-7, graph
            assert ratios.max(axis=1).min() > 1 - 1e-7, graph
            compared[bool(graph[2])] += 1
    assert min(compared[True], compared[False]) > 15
