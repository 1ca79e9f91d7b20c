"""The picture of a projection's curve."""

from __future__ import annotations

from collections.abc import Mapping
from math import prod

import pandas as pd
from matplotlib.figure import Figure

from eifkit.errors import EifkitError
from eifkit.estimate.data.table import cell_name
from eifkit.estimate.heterogeneity.bases import CurveBasis
from eifkit.estimate.reports.pictures.canvas import check_room, legend_below, literal, mark_null, panels

MOST_LINES = 6


def has_room(basis: CurveBasis) -> bool:
    """Whether the default points make a few curves."""
    return bool(basis.continuous) and prod(len(c.levels or [0]) for c in basis.columns.values()) <= MOST_LINES


def plot_curves(tables: Mapping[str, pd.DataFrame], basis: CurveBasis, quantity: str, level: float) -> Figure:
    """A panel for each estimand, and a line for each combination of the other columns."""
    first = next(iter(tables.values())).iloc[:, : len(basis.columns)]
    along = max(basis.continuous, key=lambda name: first[name].nunique(), default=None)
    if along is None or first[along].nunique() < 2:
        raise EifkitError(
            "A curve needs several values of a continuous column. Give them in at=, or read curve()."
        )
    others = [name for name in basis.columns if name != along]
    lines = list(first.groupby(others, sort=False).indices.values()) if others else [range(len(first))]
    if len(lines) > MOST_LINES:
        raise EifkitError(
            f"That is {len(lines)} lines, and there is room for {MOST_LINES}. Give fewer values in at=."
        )
    check_room(len(tables))
    figure, axes = panels(len(tables))
    for one, (title, table) in zip(axes, tables.items(), strict=True):
        for index, rows in enumerate(lines):
            points = first.iloc[rows].reset_index(drop=True).sort_values(along)
            own, colour = table.iloc[rows, len(basis.columns) :].iloc[points.index], f"C{index}"
            held = {name: points[name].iloc[0] for name in others}
            name = cell_name({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in held.items()})
            one.plot(points[along], own["estimate"], color=colour, label=literal(name or "estimate"))
            band = f"{100 * level:g}% band" if index == len(lines) - 1 else None
            limits = own["band_lower"], own["band_upper"]
            one.fill_between(points[along], *limits, color=colour, alpha=0.2, linewidth=0, label=band)
        one.set(xlabel=literal(along), ylabel=literal(quantity), title=literal(title))
        mark_null(one.axhline, one.get_ylim())
    legend_below(figure, axes[0])
    return figure
