"""How the estimates move with the bandwidth and with clipping."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eifkit.estimate.reports.layouts import EstimateLayout
from eifkit.estimate.reports.pictures.canvas import (
    LEGEND,
    check_room,
    legend_below,
    literal,
    mark_no_effect,
    panels,
    shades,
)


def plot_stability(
    table: pd.DataFrame,
    original: pd.DataFrame,
    layout: EstimateLayout,
    own: Mapping[str, Any],
) -> Figure:
    """`original` is the fit's own table, and `own` its setting."""
    labels, curves = list(original.index), layout.curves
    if curves is None:
        check_room(len(labels))
        figure, all_axes = panels(len(labels))
        for index, axes in enumerate(all_axes):
            _draw_by_setting(table.iloc[index :: len(labels)], axes)
            axes.set_title(literal(labels[index]), fontsize="medium")
            _name_axis(axes, layout, [index], table.iloc[index :: len(labels)])
        legend_below(figure, all_axes[0])
        return figure
    # Each curve gets a panel for each setting that varies, with the other as near the fit's own as was tried.
    varied = [name for name in own if table[name].nunique() > 1] or ["clip"]
    lines = [(panel, *line) for panel, some in curves.panels.items() for line in some.items()]
    check_room(len(lines))
    figure, all_axes = panels(len(lines) * len(varied), columns=2 if varied[1:] else None)
    for index, axes in enumerate(all_axes):
        (panel, line, (rows, x)), name = lines[index // len(varied)], varied[index % len(varied)]
        chosen, held = table, [line] if line else []
        for other in own.keys() - {name}:
            nearest = min(table[other], key=lambda value: np.abs(np.subtract(value, own[other])).sum())
            chosen = table[[value == nearest for value in table[other]]]
            held.append(_setting_label(other, nearest))
        groups = chosen.groupby(name, sort=False)
        if (fitted := original.iloc[rows])["lower"].notna().all():
            axes.fill_between(x, fitted["lower"], fitted["upper"], color="0.9", label="the fit's interval")
        for colour, (value, group) in zip(shades(len(groups)), groups, strict=True):
            axes.plot(
                x, group["estimate"].iloc[rows], color=colour, marker=".", label=_setting_label(name, value)
            )
        axes.set_xlabel(literal(curves.axis))
        _name_axis(axes, layout, rows, table.iloc[np.isin(np.arange(len(table)) % len(labels), rows)])
        axes.set_title(literal("; ".join([panel, *held])), fontsize="medium")
        if index < len(varied):
            axes.legend(**LEGEND)
    return figure


def _draw_by_setting(table: pd.DataFrame, axes: Axes) -> None:
    along = "bandwidth" if "bandwidth" in table and table["bandwidth"].nunique() > 1 else "clip"
    ticks = list(dict.fromkeys(table[along]))
    groups = list(table.groupby("clip", sort=False)) if along == "bandwidth" else [(None, table)]
    for index, (colour, (clip, group)) in enumerate(zip(shades(len(groups)), groups, strict=True)):
        dodge = (index - (len(groups) - 1) / 2) * 0.5 / len(groups)
        x = np.array([ticks.index(value) for value in group[along]]) + dodge
        axes.vlines(x, group["lower"], group["upper"], color=colour)
        label = None if clip is None else _setting_label("clip", clip)
        axes.plot(x, group["estimate"], "o", color=colour, label=label)
    axes.set_xticks(range(len(ticks)), [_tick_label(tick) for tick in ticks])
    axes.set(xlabel=along, xlim=(-0.5, len(ticks) - 0.5))


def _name_axis(axes: Axes, layout: EstimateLayout, rows: list[int], drawn: pd.DataFrame) -> None:
    axes.set_ylabel(literal(layout.quantity(rows)))
    mark_no_effect(axes, layout.kinds[rows[0]], drawn[["estimate", "lower"]])


def _tick_label(value: object) -> str:
    return ", ".join(f"{part:.3g}" for part in np.ravel(np.array(value))) if value else "none"


def _setting_label(name: str, value: object) -> str:
    return f"{name} {_tick_label(value)}" if value else "no clipping"
