"""Reading graphs, and refusing those that cannot be read one way only."""

import re
import warnings

import networkx as nx
import pytest

import eifkit as ek
from eifkit import Variable

DAGITTY = """dag {
bb="-3,-0.5,2,1.2"
A [exposure,pos="-2.000,1.000"]
U [latent,pos="0.000,0.000"]
"M" [adjusted, pos="0,1"]
Y [outcome]
A -> M [pos="0.5,-0.25", beta=-0.3] M -> Y
U -> { A Y }
}"""


def edges(graph):
    return set(graph.directed), set(graph.bidirected)


def from_y0():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from y0.graph import NxMixedGraph
    return NxMixedGraph.from_str_edges(directed=[("A", "M"), ("M", "Y")], undirected=[("Y", "A")])


def from_networkx():
    graph = nx.DiGraph(["UA", "UY", "AM", "MY"])
    graph.nodes["U"]["latent"] = True
    return graph


@pytest.mark.parametrize(
    "make",
    [
        lambda: ek.Graph("A -> M; M -> Y; A <-> Y"),
        lambda: ek.Graph("Y<-M<-A<->Y;"),
        lambda: ek.Graph("# front door\r\nA ->\n M # mediator\r\n\nM -> Y\n'Y' <-> \"A\"\n"),
        lambda: ek.Graph("{A -> M}; M -> Y; {A, Y} <- U", hidden="U"),
        lambda: ek.Graph("A -> H -> M -> Y; A <- U <-> V -> Y", hidden=["H", "U", "V"]),
        lambda: ek.Graph(ek.Graph("A -> H -> M -> Y; A <- U -> Y", hidden="U"), hidden=["H", "U"]),
        lambda: ek.Graph(DAGITTY),
        lambda: ek.Graph(from_y0()),
        lambda: ek.Graph(from_networkx()),
    ],
)
def test_every_spelling_gives_the_same_graph(make):
    graph = make()
    assert graph.nodes == ("A", "M", "Y")
    assert edges(graph) == ({("A", "M"), ("M", "Y")}, {("A", "Y")})


def test_any_name_survives_printing_and_reading():
    names = ["blood pressure", "âge", "体重", 'say "a\\b"', "a -> b; c", "1.x", "2nd", "bb", "dag", "exit()"]
    source = nx.path_graph(names, nx.DiGraph)
    source.add_node("alone")
    graph = ek.Graph(str(ek.Graph(source)))
    assert edges(graph) == (set(source.edges), set())
    assert set(graph.nodes) == set(source)


def test_separation():
    graph = ek.Graph("A -> B <-> C; B -> D")
    assert graph.separated("A", "C")
    assert not graph.separated("A", "C", given="D")
    assert graph.separated(["A", Variable("C")], "D", given=["B"])
    with pytest.raises(ek.EifkitError, match="may not overlap, but share A"):
        graph.separated("A", "C", given="A")
    with pytest.raises(ek.EifkitError, match="'E', in given, is not a node"):
        graph.separated("A", "C", given="E")


WIDE = " ".join(f"a{i}" for i in range(150))


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("X -> B -> C -> D -> B; D -> Y", {}, "the cycle B -> C -> D -> B."),
        ("A -> A", {}, "the cycle A -> A."),
        ("A -> U -> A", {"hidden": "U"}, "the cycle A -> U -> A."),
        ("A <-> A", {}, "joins A to itself"),
        ("", {}, "no observed node"),
        ('"" -> A', {}, "one line of text"),
        ("A -> Y\nblood pressure -> Y", {}, "line 2, at 'pressure': expected an arrow or ';'. Quote"),
        ("A, B -> Y", {}, "write a group as {a b}"),
        ("A -> ", {}, "at its end: expected a name"),
        ("A - > Y", {}, "the arrows are"),
        ('"A -> Y', {}, "a pair of quotes"),
        ("__import__('os').getcwd()", {}, "at '('"),
        ("A -- Y", {}, "needs a direction"),
        ("pag { A -> Y }", {}, "a pag does not give the direction"),
        ("dag { A -> Y", {}, "expected '}'"),
        ("A -> Y }", {}, "expected an arrow"),
        ("dag { A -> Y } B", {}, "expected the end"),
        ("{} -> Y", {}, "a node at each end"),
        ("U [latnet]", {}, "unknown attribute"),
        ("U [latent=false]", {}, "without a value"),
        ("A -> U [latent]", {}, "an edge cannot be latent"),
        ("S [selected]", {}, "selected sample"),
        ("smoking -> Y", {"hidden": ["smokng"]}, "Did you mean 'smoking'?"),
        ("A -> Y", {"variables": [Variable("X")]}, "'X', in variables"),
        ("A -> Y", {"variables": {"A": ["u"]}}, "a list of Variables"),
        ("A -> Y", {"variables": [Variable("A", columns=["u", "Y"])]}, "'Y' is in both A and Y"),
        ("A -> Y", {"variables": [Variable("A"), Variable("A", levels=(0, 1))]}, "Two different variables"),
        (nx.Graph(["AY"]), {}, "not a value of type networkx.classes.graph.Graph"),
        (nx.DiGraph([(0, 1)]), {}, "The node 0 is not a name"),
        (nx.empty_graph(301, nx.DiGraph), {}, "over 300 nodes"),
        pytest.param(";".join(f"a{i}" for i in range(301)), {}, "over 300 nodes", id="nodes"),
        pytest.param(" <-> ".join([f"{{{WIDE}}}"] * 12), {}, "over 200,000 edges", id="edges"),
        pytest.param("{" * 5000, {}, "nested over 20 deep", id="nesting"),
        pytest.param(" " * 1_000_001, {}, "over 1,000,000 characters", id="text"),
    ],
)
def test_bad_graphs_are_refused(source, options, words):
    with pytest.raises(ek.EifkitError, match=re.escape(words)):
        ek.Graph(source, **options)
