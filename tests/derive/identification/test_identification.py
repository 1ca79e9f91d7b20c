"""The functionals that known graphs give, what they say about themselves, and the refusals."""

import pickle
import random
import re

import pytest
from cases import CASES
from causal_models import Model

import eifkit as ek
from eifkit import E, Variable
from eifkit.derive.core.nodes import Density
from eifkit.derive.core.walks import definitions
from eifkit.derive.identification import nested_means

BACK_DOOR = "X -> A; X -> Y; A -> Y"
NAPKIN = "W -> Z -> A -> Y; W <-> A; W <-> Y"
TRAPDOOR = "C -> A; D -> A; D -> Y; A -> Y; C <-> D; C <-> Y"
MEDIATION = "X -> {A M Y}; A -> M -> Y; A -> Y"
MILES = "C0 -> {A C1 M Y}; A -> {C1 M Y}; C1 -> {M Y}; M -> Y; C0 <-> C1 <-> Y <-> C0"
BINARY = {"A": (0, 1)}


def mean(graph, **options):
    return ek.identify(graph, **{"outcome": "Y", "do": {"A": 1}, "levels": BINARY, **options})


@pytest.mark.parametrize(
    ("case", "rule", "graph", "options"),
    [
        ("front_door", "front-door", "X -> {A M Y}; A -> M -> Y; A <-> Y", {}),
        ("napkin", "general ID", NAPKIN, {"levels": {"A": (0, 1), "Z": (0, 1)}}),
        ("mediation", "edge g-formula", MEDIATION, {"reference": {"A": 0}, "paths": ["A -> Y"]}),
        ("mediation", "edge g-formula", MEDIATION, {"do": {"A": 0}, "reference": {"A": 1}, "through": "M"}),
        ("path_specific", "edge g-formula", MILES, {"reference": {"A": 0}, "paths": ["A -> M -> Y"]}),
        (
            "two_periods",
            "g-formula",
            "L1 -> {A1 L2 A2 Y}; A1 -> {L2 A2 Y}; L2 -> {A2 Y}; A2 -> Y; L1 <-> L2 <-> Y",
            {"do": {"A1": 1, "A2": 0}, "levels": {"A1": (0, 1), "A2": (0, 1)}},
        ),
    ],
)
def test_known_graphs_give_the_textbook_functionals(case, rule, graph, options):
    estimand = mean(graph, **options)
    assert (estimand.rule, estimand.expr) == (rule, CASES[case].expr)


@pytest.mark.parametrize("graph", [NAPKIN, TRAPDOOR])
@pytest.mark.parametrize("level", [0, 1])
def test_the_graphs_on_which_y0_errs(graph, level):
    parsed, estimand = ek.Graph(graph), mean(graph, do={"A": level})
    model = Model(parsed.nodes, parsed.directed, parsed.bidirected, random.Random(1))
    assert model.evaluate(estimand) == model.mean("Y", {"A": level}) != model.mean("Y", {}, {"A": level})


def test_two_calls_combine_and_keep_their_notes():
    effect = mean(BACK_DOOR) - mean(BACK_DOOR, do={"A": 0})
    mu = E(Variable("Y"), given=[Variable("A", levels=(0, 1)), Variable("X")])
    assert effect == E(mu.at({"A": 1})) - E(mu.at({"A": 0}))
    assert str(ek.eif(effect)).splitlines()[-2:] == [
        "Note: The mean of Y under A = 1 is identified by adjustment for X.",
        "Note: The mean of Y under A = 0 is identified by adjustment for X.",
    ]


@pytest.mark.parametrize(
    ("graph", "covariates"),
    [
        ("I -> A -> M -> Y; X -> {A Y}; R -> M; Y -> D", ("R", "X")),
        ("A <- F <- X -> G -> Y; A -> Y", ("G",)),
        ("A -> Y; R <-> Y; S -> R", ("R", "S")),
        ("A -> Y; A <-> B <-> Y", ()),
        ("A -> Y; A -> B <-> Y", ()),
    ],
)
def test_the_adjustment_set_predicts_the_outcome_and_not_the_treatment(graph, covariates):
    assert mean(graph).adjustment_set == covariates


def test_no_density_of_a_covariate_is_in_the_score():
    estimand = mean("X1 -> X2 -> A -> Y; X1 -> Y; X2 -> Y; Z -> Y")
    densities = [node for node in definitions(ek.eif(estimand).expr) if isinstance(node, Density)]
    assert [node.over[0].title for node in densities] == ["A"]


@pytest.mark.parametrize(
    ("graph", "options", "needs"),
    [
        (BACK_DOOR + "; I -> A", {}, ["P(A = 1 | X) > 0"]),
        (BACK_DOOR + "; G -> Y", {"given": {"G": "f"}}, ["P(G = 'f') > 0", "P(A = 1 | G = 'f', X) > 0"]),
        (
            "A -> L -> B -> Y; L -> Y",
            {"do": {"A": 1, "B": 0}},
            ["P(A = 1) > 0", "P(B = 0 | A = 1, L) > 0"],
        ),
        ("A -> M -> Y; A <-> Y", {}, ["P(A = 1) > 0", "P(A | M) > 0"]),
        (NAPKIN, {"free_values": {"Z": 2}}, ["P(A = 1, Z = 2 | W) > 0"]),
        ("Y -> A", {}, []),
    ],
)
def test_positivity(graph, options, needs):
    assert list(mean(graph, **options).positivity) == needs


@pytest.mark.parametrize(
    ("options", "value", "note"),
    [
        ({"levels": {"Z": ("low", "high")}}, "high", "is taken at Z = 'high'"),
        ({"free_values": {"Z": 1}}, 1, "is taken at Z = 1"),
        ({"do": {"A": 1, "Z": 3}}, 3, "is taken at Z = 3"),
        ({}, None, "is averaged over its law"),
    ],
)
def test_the_free_value_is_reported(options, value, note):
    estimand = mean(NAPKIN, **options)
    assert estimand.free_values == {"Z": value}
    assert f"holds at any value of Z, and {note}." in str(ek.eif(2 * estimand))


@pytest.mark.parametrize(
    ("graph", "implied"),
    [
        (BACK_DOOR, None),
        (MILES, None),
        ("A -> M -> Y; A <-> Y", None),
        ("A -> Y; Z -> B -> Y; B <-> Y; A -> {Z B}", None),
        ("A -> Y; A -> B <-> Z; Y -> {B Z}; A <-> B", "that A and Z are independent given Y"),
        ("A -> Y; X -> Y", "that A and X are independent"),
        (NAPKIN, "a Verma constraint between Z and Y"),
        ("A -> L -> B -> Y; A -> B; L <-> Y", "a Verma constraint between A and Y"),
    ],
)
def test_constraints_are_noted(graph, implied):
    found = re.search(r"it implies (.*?)\. .* may not be the most efficient", str(ek.eif(mean(graph))))
    assert (found and found[1]) == implied


def test_blocks_and_own_variables():
    X, A = Variable("X", columns=["age", "sex"]), Variable("A", columns="qsmk", levels=("no", "yes"))
    Y = Variable("Y", columns="weight")
    expected = E(E(Y, given=[A, X]).at({A: "yes"}))
    assert ek.identify(BACK_DOOR, Y, {A: "yes"}, variables=[X]) == expected
    assert ek.identify(ek.Graph(BACK_DOOR, variables=[X, A, Y]), "Y", {"A": "yes"}) == expected


def test_a_treatment_is_discrete_unless_declared_continuous():
    assert ek.verify(ek.identify(BACK_DOOR, "Y", {"A": 1}))
    dose = ek.identify(BACK_DOOR, "Y", {Variable("A", kind="continuous"): 2.5})
    with pytest.raises(ek.EifkitError, match="not pathwise differentiable"):
        ek.eif(dose)


def test_equal_values_on_all_paths_recant_nothing():
    assert mean(MILES, reference={"A": 1}, paths=["A -> C1 -> Y"]) == mean(MILES)


@pytest.mark.parametrize(
    ("graph", "options", "obstacle", "words"),
    [
        (
            'Z -> A -> "âge" -> Y; A <-> "âge"',
            {},
            {"hedge": (("A", "âge"), ("âge",))},
            "hedge: {A, âge} and, inside it, {âge}",
        ),
        (
            MILES,
            {"reference": {"A": 0}, "through": ["M"]},
            {"witness": "C1"},
            "along A -> C1 -> M -> Y, and to another along A -> C1 -> Y",
        ),
        (
            "A -> U -> {M Y}; M -> Y; U [latent]",
            {"reference": {"A": 0}, "paths": "A -> M -> Y"},
            {"district": ("M", "Y")},
            "{M, Y} is a recanting district",
        ),
    ],
)
def test_the_obstacle_is_shown(graph, options, obstacle, words):
    with pytest.raises(ek.NotIdentified, match=re.escape(words)) as caught:
        mean(graph, **options)
    # A refusal must survive the trip back from a worker process.
    assert vars(pickle.loads(pickle.dumps(caught.value))) == (
        dict.fromkeys(["hedge", "witness", "district"]) | obstacle
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outcome": "y"}, "'y', in outcome, is not a node"),
        ({"outcome": ["Y"]}, "outcome takes a node's name"),
        ({"outcome": "A"}, "A is in both outcome and do"),
        ({"do": {}}, "do needs a treatment"),
        ({"do": "A"}, "do takes a mapping"),
        ({"do": {"A": 2}}, "2 is not a level of A"),
        ({"do": {"A": None}}, "cannot be a value"),
        ({"do": {"A": 1, Variable("A"): 0}}, "names one node twice"),
        ({"given": {"A": 1}}, "A is in both do and given"),
        ({"levels": {"B": (0, 1)}}, "'B', in levels"),
        ({"levels": {"A": None}}, "must be a list of values"),
        ({"levels": {"Y": ("ill", "well")}}, "Y is text"),
        ({"hidden": ["A"]}, "A is hidden, so it cannot be in do"),
        ({"variables": [Variable("A", levels=(1, 2))]}, "other levels than its Variable"),
        ({"variables": [Variable("A", kind="continuous")]}, "cannot be continuous and have levels"),
        ({"variables": [Variable("Y", columns=["u", "v"])]}, "The block Y has several columns"),
        ({"variables": [Variable("A", columns=["u", "v"])], "levels": None}, "The block A cannot be set"),
        ({"free_values": {"X": 0}}, "free in this formula are: none"),
        ({"reference": {"A": 0}}, "reference needs paths"),
        ({"paths": ["A -> Y"]}, "needs reference="),
        ({"through": "M", "reference": {"A": 0, "X": 0}}, "and to nothing else"),
        ({"through": "X", "reference": {"A": 0}}, "no causal path"),
        ({"through": "M", "reference": {"A": 0}, "given": {"M": 1}}, "A treatment affects M"),
        ({"paths": ["A -> M"], "reference": {"A": 0}}, "must run from a treatment to Y"),
        ({"paths": ["A", "M", "Y"], "reference": {"A": 0}}, "Write paths as a list"),
        ({"paths": ["A -> X -> Y"], "reference": {"A": 0}}, "uses A -> X, which is no edge"),
        ({"paths": ["A <- X -> Y"], "reference": {"A": 0}}, "a path is names joined by ->"),
        (
            {"paths": ["A -> M -> Y"], "do": {"A": 1, "M": 1}, "reference": {"A": 0, "M": 0}},
            "is cut at the treatment M",
        ),
    ],
)
def test_bad_questions_are_refused(options, words):
    with pytest.raises(ek.EifkitError, match=re.escape(words)):
        mean(MEDIATION, **options)


def test_a_continuous_node_cannot_be_held_at_a_free_value():
    with pytest.raises(ek.EifkitError, match="Only a discrete node"):
        mean(NAPKIN, free_values={Variable("Z", kind="continuous"): 0})


def test_a_functional_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(nested_means, "MOST_STEPS", 3)
    with pytest.raises(ek.EifkitError, match="is identified, but its functional has over 3 parts"):
        mean(NAPKIN)


def test_twenty_periods_give_twenty_one_nested_means():
    nodes = [f"{letter}{period}" for period in range(20) for letter in "LA"] + ["Y"]
    graph = "\n".join(f"{node} -> {{{' '.join(nodes[i + 1 :])}}}" for i, node in enumerate(nodes[:-1]))
    estimand = ek.identify(graph, "Y", dict.fromkeys(nodes[1::2], 1))
    assert (estimand.rule, len(definitions(estimand.expr))) == ("g-formula", 21)


def test_output_ignores_the_hash_seed_and_loads_neither_jax_nor_y0(outputs_by_hash_seed):
    program = """
import random, sys
import eifkit as ek
from causal_models import random_graph, text
rng = random.Random(0)
for _ in range(120):
    graph = random_graph(rng, sizes=(7,), confounding=(0.3,))
    try:
        print(ek.identify(text(*graph), graph[0][-1], {rng.choice(graph[0][2:-1]): 1}))
    except ek.NotIdentified as refusal:
        print(refusal)
assert not {"jax", "y0"} & set(sys.modules)
"""
    (output,) = outputs_by_hash_seed(program)
    assert b"general ID" in output
