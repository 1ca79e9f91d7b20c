"""Pictures of results. Each is a matplotlib Figure that pyplot does not know of."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from eifkit.estimate.results import Result


def plot(result: Result, level: float, axis: str | None) -> Figure:
    """Curves if the labels hold a grid over `axis`, densities for one posterior, and otherwise a forest plot."""
    table = result.to_frame(level)
    grid = _grid_position(table.index) if axis else None
    if grid is not None:
        return _curves(table, result.to_frame(level, simultaneous=True), grid, axis or "", level)
    if result.variance == "corrected posterior" and len(table) == 1:
        return _posteriors(result, table)
    return _forest(table, level)


def text(label: Any) -> str:
    """A label as matplotlib shows it literally."""
    return (", ".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace("$", r"\$")


def _grid_position(labels: pd.Index) -> int | None:
    """The part of the labels that is a number with the most values, if it has three or more."""
    parts = [labels.get_level_values(i) for i in range(labels.nlevels)]
    counts = [part.nunique() * all(isinstance(value, Real) for value in part) for part in parts]
    return int(np.argmax(counts)) if max(counts) >= 3 else None


def _curves(table: pd.DataFrame, band: pd.DataFrame, position: int, axis: str, level: float) -> Figure:
    table = table.assign(x=table.index.get_level_values(position), low=band["lower"], high=band["upper"])
    others = [i for i in range(table.index.nlevels) if i != position]
    panels = list(table.groupby(level=others[0], sort=False)) if others else [("estimate", table)]
    columns = min(3, len(panels))
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(2 + 3.6 * columns, 0.6 + 3.2 * rows), layout="constrained")
    for index, (name, panel) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, xlabel=text(axis), ylabel=text(name))
        lines = (
            list(panel.groupby(level=others[1:] if others[2:] else others[1], sort=False))
            if others[1:]
            else [(None, panel)]
        )
        for key, line in lines:
            line = line.sort_values("x")
            (drawn,) = axes.plot(
                line["x"], line["estimate"], marker=".", label=text(key) if lines[1:] else None
            )
            if line["lower"].notna().all():
                shade = {"color": drawn.get_color(), "linewidth": 0}
                label = None if lines[1:] else f"{level:.0%} pointwise"
                axes.fill_between(line["x"], line["lower"], line["upper"], alpha=0.25, label=label, **shade)
                if not lines[1:]:
                    axes.fill_between(
                        line["x"], line["low"], line["high"], alpha=0.12, label="simultaneous", **shade
                    )
        _mark_zero(axes.axhline, axes.get_ylim())
        if index == 0 and axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False, fontsize="small")
    return figure


def _posteriors(result: Result, table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel=text(table.index[0]), ylabel="posterior density")
    for name, draws in ("plain", result.plain_draws), ("corrected", result.draws):
        axes.hist(np.ravel(draws), bins=40, density=True, alpha=0.6, label=name)
    axes.legend(frameon=False)
    return figure


def _forest(table: pd.DataFrame, level: float) -> Figure:
    figure = Figure(figsize=(6.4, 1.1 + 0.3 * len(table)), layout="constrained")
    has_interval = table["lower"].notna().all()
    axes = figure.add_subplot(xlabel="estimate" + f" and {level:.0%} interval" * int(has_interval))
    rows = np.arange(len(table))
    axes.hlines(rows, table["lower"], table["upper"])
    axes.plot(table["estimate"], rows, "o")
    axes.set_yticks(rows, [text(label) for label in table.index])
    axes.set_ylim(len(table) - 0.5, -0.5)
    _mark_zero(axes.axvline, axes.get_xlim())
    return figure


def _mark_zero(draw: Any, limits: tuple[float, float]) -> None:
    if limits[0] < 0 < limits[1]:
        draw(0, color="grey", linewidth=0.8, zorder=0)
