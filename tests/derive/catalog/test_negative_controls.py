import numpy as np
import published
import pytest
from control_laws import latent_law, roles

import eifkit as ek
from eifkit import Variable
from eifkit.derive.catalog.negative_controls import _pseudo_inverse, negative_control

GRAPH = "U -> A; U -> Y; U -> Z; U -> W; x -> A; x -> Y; x -> U; A -> Y"


@pytest.mark.parametrize("sizes", [(2, 2, 2), (3, 3, 3), (2, 3, 2), (2, 2, 3), (2, 3, 3)])
def test_the_effect_is_that_of_the_hidden_model(sizes):
    cells, truth = latent_law(*sizes)
    parts = negative_control(**roles(*sizes[1:]), rank=sizes[0])
    assert ek.exact(parts["ate"], cells).value == pytest.approx(truth, abs=1e-10)
    adjusted = ek.exact(ek.catalog.ate("A", "Y", ["x", "Z"]), cells).value
    assert ek.exact(parts["confounded"], cells).value == pytest.approx(adjusted, abs=1e-12)
    assert abs(adjusted - truth) > 1e-3


def test_the_score_is_the_corrected_theorem():
    bias = negative_control(published.A, published.Y, published.X, control_exposure="Z", control_outcome="W")
    assert ek.verify(bias["bias"], published.shi(corrected=True)[1])
    assert not ek.verify(bias["bias"], published.shi(corrected=False)[1])


def test_levels_may_be_text_and_the_contrast_sets_the_sign():
    cells, truth = latent_law()
    cells = cells.assign(A=cells["A"].map({0: "usual", 1: "new"}), W=cells["W"].map({0: "well", 1: "ill"}))
    named = roles() | {"control_outcome": Variable("W", levels=("well", "ill"))}
    ate = negative_control(**named, contrast=("usual", "new"))["ate"]
    assert ek.exact(ate, cells).value == pytest.approx(-truth, abs=1e-10)


@pytest.mark.parametrize(("shape", "rank"), [((2, 3), 1), ((4, 3), 2), ((3, 3), 3), ((4, 5), 3)])
def test_the_pseudo_inverse_is_that_of_moore_and_penrose(shape, rank):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    assert _pseudo_inverse(matrix, rank).astype(float) == pytest.approx(np.linalg.pinv(matrix, rcond=1e-10))


@pytest.mark.parametrize("edges", ["", "Z -> A", "A -> Z", "Z <-> A; W <-> Y", "W -> Y; x -> Z; x -> W"])
def test_a_valid_graph_is_accepted(edges):
    assert negative_control(**roles(), graph=f"{GRAPH}; {edges}", confounder="U") == negative_control(
        **roles()
    )


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (GRAPH + "; Z -> Y", "Z must be independent of Y"),
        (GRAPH + "; A -> W", "W must be independent of A and Z"),
        (GRAPH + "; Z <-> W", "W must be independent of A and Z"),
        (GRAPH + "; A <-> Y", "back-door path from A to Y"),
        (GRAPH.replace("U -> A", "A -> U"), "A must not affect U"),
        (GRAPH.replace("U -> W", "x -> W"), "must be associated"),
        (GRAPH.replace("U -> W;", ""), "not a node"),
        (ek.Graph(GRAPH, hidden="U"), "not hidden"),
    ],
)
def test_a_graph_that_breaks_an_assumption_is_refused(graph, message):
    with pytest.raises(ek.EifkitError, match=message):
        negative_control(**roles(), graph=graph, confounder="U")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"control_outcome": ["W", "V"], "rank": 2}, "for controls with levels"),
        ({"control_exposure": []}, "at least one control"),
        (
            {"control_exposure": ["Z"], "graph": GRAPH + "; Z -> Y", "confounder": "U"},
            "Z must be independent of Y",
        ),
        ({"control_outcome": "Z"}, "two roles"),
        ({"treatment": Variable("A", levels=range(3))}, "just the two levels"),
        ({"rank": 3}, "at most 2"),
        ({"rank": 1}, "catalog.ate"),
        ({"graph": GRAPH}, "go together"),
        ({"confounder": "U"}, "go together"),
        ({"graph": GRAPH, "confounder": "x"}, "two roles"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ek.EifkitError, match=message):
        negative_control(**roles() | change)
