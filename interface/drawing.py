"""Draw the graph among some mediators, with their effects on it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
import pandas as pd

from eifkit.derive.catalog.many_mediators import Mediation, studies_of
from eifkit.derive.mediators.mediator_graph import MediatorGraph, read_graph
from eifkit.errors import EifkitError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from eifkit.estimate.reports.results import Result

KINDS = ("direct", "indirect", "total")
_TEXT: dict[str, Any] = {"size": 9, "family": "monospace", "ha": "center", "va": "center"}


def plot_mediators(graph: Any, result: Any = None, level: float = 0.95) -> Figure:
    """A matplotlib Figure of the mediators' graph. A dashed line is an edge of unknown direction.

    With the `result` of fitting `catalog.mediator_effects`, each mediator shows its effects with their
    intervals, and is coloured by its total effect.

    Args:
        graph: What `discover` returns.
        result: A fit of the mediators' effects.
        level: The level of the intervals.

    Returns:
        A matplotlib Figure.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> a, (e1, e2, e3) = np.arange(300) % 2, np.random.default_rng(0).normal(size=(3, 300))
    >>> frame = pd.DataFrame({"a": a, "m1": a + e1, "m2": a + e1 + e2, "y": a + e1 + e2 + e3})
    >>> figure = ek.plot_mediators(ek.discover(frame, "a", "y", mediators=["m1", "m2"]))
    >>> len(figure.axes)
    1
    """
    from matplotlib import colormaps
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LinearSegmentedColormap, Normalize
    from matplotlib.figure import Figure

    graph = _as_graph(graph, result)
    effects = {} if result is None else _effects(result, level)
    texts = {name: "\n".join([name, *_lines(effects.get(name))]) for name in graph.mediators}
    places = _layout(graph)
    lines = [line for text in texts.values() for line in text.splitlines()]
    # One cell of the layout, in inches.
    cell = np.array(
        [0.075 * max(map(len, lines)) + 0.9, 0.16 * max(t.count("\n") for t in texts.values()) + 0.75]
    )
    span = np.max(list(places.values()), axis=0) + 1
    totals = {name: rows.loc["total", "estimate"] for name, rows in effects.items() if "total" in rows.index}
    colour_bar = 1.2 if totals else 0
    size = np.maximum(span * cell, [3.6, 1.2]) + np.array([colour_bar, 0.6])
    figure = Figure(figsize=tuple(size), layout="constrained")
    FigureCanvasAgg(figure)
    axes = figure.subplots()
    axes.set(xlim=(-0.5, span[0] - 0.5), ylim=(span[1] - 0.5, -0.5))
    axes.set_axis_off()
    reach = max(map(abs, totals.values()), default=0) or 1.0
    # The pale middle of the scale keeps black text readable.
    pale = LinearSegmentedColormap.from_list("effects", colormaps["RdBu_r"](np.linspace(0.22, 0.78, 9)))
    scale = ScalarMappable(Normalize(-reach, reach), pale)
    fills = {name: scale.to_rgba(total) for name, total in totals.items()}
    _draw(axes, graph, texts, fills, places, cell)
    if totals:
        figure.colorbar(scale, ax=axes, label="total effect", shrink=min(1.0, 3 / size[1]))
    title = f"{graph.size:,} DAGs (dashed: either direction)" if graph.size > 1 else "One DAG"
    if any(rows["lower"].notna().any() for rows in effects.values()):
        title += f", {100 * level:g}% intervals"
    axes.set_title(title, size=10)
    return figure


def _draw(
    axes: Axes,
    graph: MediatorGraph,
    texts: dict[str, str],
    fills: dict[str, Any],
    places: dict[str, np.ndarray],
    cell: np.ndarray,
) -> None:
    """A box for each mediator, and the edges between the boxes."""
    boxes = {}
    for name, text in texts.items():
        box = {"boxstyle": "round,pad=0.4", "facecolor": fills.get(name, "0.95"), "edgecolor": "0.3"}
        x, y = places[name]
        label = axes.text(x, y, text, bbox=box, parse_math=False, zorder=4, **_TEXT)
        boxes[name] = label.get_bbox_patch()
    for edge in (*graph.directed, *graph.undirected):
        start, end = (places[name] for name in edge)
        others = [place for name, place in places.items() if name not in edge]
        line = {"arrowstyle": "-|>"} if edge in graph.directed else {"arrowstyle": "-", "linestyle": "--"}
        line |= {"connectionstyle": f"arc3,rad={_bend(start, end, others, cell)}", "color": "0.25"}
        axes.annotate(
            "",
            tuple(end),
            tuple(start),
            arrowprops={**line, "patchA": boxes[edge[0]], "patchB": boxes[edge[1]]},
        )


def _studies_behind(result: Any) -> list[Mediation]:
    studies = studies_of(result._answer.estimands.values()) if hasattr(result, "_answer") else []
    if not studies:
        raise EifkitError("result must come from fitting the estimands of catalog.mediator_effects.")
    return studies


def _as_graph(graph: Any, result: Any) -> MediatorGraph:
    if result is None:
        return read_graph(graph)
    studies = _studies_behind(result)
    drawn = read_graph(graph, studies[0].roles)
    if any(study.graph != drawn for study in studies):
        raise EifkitError(f"These effects were estimated under another graph: {studies[0].graph}.")
    return drawn


def _effects(result: Result, level: float) -> dict[str, pd.DataFrame]:
    """Each mediator's rows of the result, by their kind."""
    table, effects = result.to_frame(level), {}
    rows = {label: index for index, label in enumerate(table.index)}
    for variable in _studies_behind(result)[0].M:
        if kinds := [kind for kind in KINDS if (variable.name, kind) in rows]:
            effects[variable.columns[0]] = table.iloc[[rows[variable.name, k] for k in kinds]].set_axis(kinds)
    if not effects:
        raise EifkitError('The result has no label such as (mediator, "total"), so there is nothing to show.')
    return effects


def _lines(rows: pd.DataFrame | None) -> list[str]:
    if rows is None:
        return []
    largest = np.nanmax(np.abs(rows[["estimate", "lower", "upper"]].to_numpy())) or 1.0
    figures = 3 if largest >= 1 else 2
    digits = max(0, figures - 1 - int(np.floor(np.log10(largest))))
    number = f"{{:{digits + 3}.{digits}f}}".format
    lines = []
    for kind, row in rows.iterrows():
        interval = f" [{number(row.lower)}, {number(row.upper)}]" if pd.notna(row.lower) else ""
        lines.append(f"{kind:<8} {number(row.estimate)}{interval}")
    return lines


def _layout(graph: MediatorGraph) -> dict[str, np.ndarray]:
    """Each mediator's column and row. Causes are above their effects, and connected groups stand side by side."""
    dag = nx.DiGraph()
    dag.add_nodes_from(graph.mediators)
    dag.add_edges_from(sorted(getattr(graph._graph.nearest_dag(), "arrows", ())))
    places: dict[str, np.ndarray] = {}
    left, top, bottom, width = 0, 0, 0, max(4, round(len(dag) ** 0.5))
    for nodes in sorted(nx.weakly_connected_components(dag), key=lambda nodes: (-len(nodes), min(nodes))):
        layers = [sorted(layer) for layer in nx.topological_generations(dag.subgraph(nodes))]
        # A source stands just above its first effect, which keeps its edges short.
        for depth in range(len(layers) - 2, -1, -1):
            for name in list(layers[depth]):
                below = [i for i, layer in enumerate(layers) if set(layer) & set(dag[name])]
                if below and not dag.pred[name] and below[0] - 1 > depth:
                    layers[depth].remove(name)
                    layers[below[0] - 1].append(name)
        own = max(map(len, layers))
        if left and left + own > width:
            left, top = 0, bottom
        # Each sweep moves a mediator towards its neighbours, which untangles the edges.
        for _ in range(6):
            for depth, layer in enumerate(layers):
                layer.sort(key=partial(_neighbours_column, dag, places, left + own / 2))
                for index, name in enumerate(layer):
                    places[name] = np.array([left + index + (own - len(layer)) / 2, top + depth])
        if own == 1 and len(dag.subgraph(nodes).edges) >= len(nodes):
            # A column with edges that skip a row zigzags, so that those pass between the boxes.
            for depth, (name,) in enumerate(layers):
                places[name][0] += 1 - abs(np.cos(np.pi * depth / (len(layers) - 1)))
            own = 2
        left, bottom = left + own, max(bottom, top + len(layers))
    return places


def _neighbours_column(dag: nx.DiGraph, places: dict[str, np.ndarray], default: float, name: str) -> float:
    """The mean column of those of a mediator's neighbours that have a place."""
    columns = [places[other][0] for other in nx.all_neighbors(dag, name) if other in places]
    return float(np.mean(columns)) if columns else default


def _bend(start: np.ndarray, end: np.ndarray, others: list[np.ndarray], cell: np.ndarray) -> float:
    """The gentlest curve of an edge that passes through the fewest other mediators."""
    steps = np.linspace(0, 1, 40)[:, None]
    # At a right angle to the edge on the page, where a cell is not square.
    across = (end - start)[::-1] * cell[::-1] / cell * np.array([-1, 1])

    def crossed(bend: float) -> int:
        curve = start + steps * (end - start) + 2 * steps * (1 - steps) * bend * across
        return sum((np.abs(curve - place) < (1 - 0.4 / cell) / 2).all(axis=1).any() for place in others)

    return min([0.0, 0.12, -0.12, 0.25, -0.25, 0.4, -0.4, 0.6, -0.6], key=crossed)
