import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from mediator_studies import SemiLinear, equivalent_dags

import eifkit as ek
from eifkit.estimate.data.reader import read_table
from eifkit.estimate.mediators.dependence import Dependence

METHODS = ["pc", "ges"]
CHAIN = {("m1", "m2"), ("m2", "m3")}


def study(dag, size=3, n=4000, seed=0, **changes):
    rng = np.random.default_rng(seed)
    model = SemiLinear.random(rng, size, dag)
    model.edges = dict.fromkeys(model.edges, 0.6)
    model.from_treatment = np.full(size, 0.9)
    vars(model).update(changes)
    return model.sample(rng, n), model.roles


@pytest.mark.parametrize("method", METHODS)
def test_the_true_class_is_found(method):
    dag = {("m1", "m3"), ("m2", "m3"), ("m3", "m4"), ("m5", "m6"), ("m1", "m5")}
    frame, roles = study(dag, 6)
    graph, dags = ek.discover(frame, **roles, method=method), equivalent_dags(dag)
    assert graph.size == len(dags) == 3
    assert set(graph.directed) == frozenset.intersection(*dags)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("treated", "text"),
    [([1, 1, 1], "m1 -- m2; m2 -- m3"), ([1, 0, 0], "m1 -> m2; m2 -> m3"), ([0, 0, 1], "m2 -> m3; m1 -- m2")],
)
def test_the_treatment_comes_first_and_directs_edges(method, treated, text):
    frame, roles = study(CHAIN, from_treatment=0.9 * np.array(treated))
    assert str(ek.discover(frame, **roles, method=method)) == text


def test_a_covariate_directs_an_edge_only_when_its_own_is_forbidden():
    frame, roles = study(CHAIN, from_covariates=np.array([[1.0, 0, 0], [0.5, 0.5, 0.5]]))
    assert ek.discover(frame, **roles).size == 3
    assert str(ek.discover(frame, **roles, forbidden="x1 -> m2")) == "m1 -> m2; m2 -> m3"


@pytest.mark.filterwarnings("ignore:No DAG")
@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_columns_and_rows_and_their_units_do_not_matter(method):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        model = SemiLinear.random(rng, 6)
        frame, roles = model.sample(rng, 150), model.roles
        shuffled = frame.sample(frac=1, random_state=0)[rng.permutation(frame.columns)]
        other = roles | {
            "mediators": list(map(str, rng.permutation(model.names))),
            "covariates": ["x2", "x1"],
        }
        again = ek.discover(shuffled.assign(m2=1e6 * shuffled.m2 + 1e9), **other, method=method)
        assert again == ek.discover(frame, **roles, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("knowledge", "text"),
    [
        ({"required": [("m1", "m2")]}, "m1 -> m2; m2 -> m3"),
        ({"required": "m1 -> m3"}, "m1 -> m3; m1 -- m2; m2 -- m3"),
        ({"forbidden": "m2 -> m3"}, "m2 -> m1; m3 -> m2"),
        ({"forbidden": "m1 -> m3; m3 -> m1; y -> m1"}, "m1 -- m2; m2 -- m3"),
    ],
)
def test_required_and_forbidden_edges_are_honoured(method, knowledge, text):
    frame, roles = study(CHAIN)
    assert str(ek.discover(frame, **roles, method=method, **knowledge)) == text


@pytest.mark.parametrize("method", METHODS)
def test_mediators_can_be_kept_apart(method):
    frame, roles = study({("m1", "m2")})
    assert str(ek.discover(frame, **roles, method=method, forbidden="m1 -> m2 -> m1")) == "m1; m2; m3"


def test_a_graph_with_no_dag_is_repaired_and_says_how():
    # A hidden cause of m2 and m3 makes both of them colliders, which no DAG can do.
    frame, roles = study({("m1", "m2"), ("m5", "m2"), ("m5", "m3"), ("m4", "m3")}, 5)
    with pytest.warns(ek.EifkitWarning, match="No DAG has all .* gave up m. -> m."):
        graph = ek.discover(frame, **roles | {"mediators": ["m1", "m2", "m3", "m4"]})
    assert len(graph.directed + graph.undirected) == 3
    assert "gave up" in repr(graph)
    effects = ek.catalog.mediator_effects(**roles | {"mediators": list(graph.mediators)}, graph=graph)
    assert "gave up" in str(ek.eif(effects["m1", "total"]))


def test_categories_are_tested_by_their_indicators():
    frame, roles = study(CHAIN)
    # The codes of these labels are unrelated to the values that they stand for.
    frame["m3"] = np.select([frame.m3 < 0, frame.m3 < 1.5], ["b", "c"], "a")
    assert ("m2", "m3") in ek.discover(frame, **roles).undirected
    with pytest.raises(ek.EifkitError, match="GES needs numbers"):
        ek.discover(frame, **roles, method="ges")


def test_the_test_agrees_with_a_regression():
    frame, _ = study(CHAIN, n=200)
    table = read_table(frame, [ek.Variable(name).expr for name in frame])
    found = Dependence(table, ["m1", "m2", "m3"], ["a", "x1", "x2"]).test("m1", "m3", ["m2"])
    assert found == pytest.approx(smf.ols("m1 ~ m3 + m2 + a + x1 + x2", frame).fit().pvalues["m3"], rel=1e-3)


def test_rows_of_weight_zero_are_not_seen():
    (frame, roles), (other, _) = study(CHAIN), study({("m1", "m2"), ("m3", "m2")})
    both = pd.concat([frame.assign(w=0.0), other.assign(w=7.0)])
    assert str(ek.discover(both, **roles, weights="w")) == "m1 -> m2; m3 -> m2"


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"method": "notears"}, "method must be"),
        ({}, {"alpha": 0}, "alpha must"),
        ({}, {"required": "m1 -> a"}, "against the order"),
        ({}, {"required": "m1 -> m2", "forbidden": "m1 -> m2"}, "both required and forbidden"),
        ({}, {"required": "m1 -> m2 -> m3 -> m1"}, "force a cycle"),
        ({}, {"required": ("m1", "m2")}, "takes pairs"),
        ({}, {"forbidden": "m1 -> m9"}, "'m9' is not"),
        ({}, {"mediators": ["m1", "x1"]}, "listed twice"),
        ({}, {"mediators": []}, "at least one"),
        ({}, {"outcome": "z"}, "lack the column"),
        ({"m2": lambda f: f.m2.mask(f.index == 3)}, {}, "missing values"),
        ({"m2": 1.5}, {}, "variation in m2"),
        ({"m3": lambda f: f.m1 + f.x1}, {}, "variation in m1, m3"),
    ],
)
def test_refusals(change, options, message):
    frame, roles = study(CHAIN, n=300)
    with pytest.raises(ek.EifkitError, match=message):
        ek.discover(frame.assign(**change), **roles | options)
