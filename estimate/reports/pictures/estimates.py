"""Estimates as curves, as a posterior or as a forest plot."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.layouts import Curves, EstimateLayout
from eifkit.estimate.reports.pictures.canvas import (
    MOST_BANDS,
    as_ratio_axis,
    legend_below,
    literal,
    mark_no_effect,
    mark_null,
    panels,
    shades,
)
from eifkit.estimate.reports.pictures.steps import draw_steps
from eifkit.estimate.reports.rendering import estimate_table, rounded


def plot(inference: Inference, labels: pd.Index, layout: EstimateLayout, level: float) -> Figure:
    """Curves over times, quantiles or doses, densities for one posterior, and otherwise a forest plot."""
    table = estimate_table(inference, level).set_axis(labels)
    if layout.over_time:
        return draw_steps(layout.over_time, layout.kinds, inference, level)
    if layout.curves:
        band = estimate_table(inference, level, simultaneous=True)
        return _draw_curves(layout, layout.curves, table, band, level)
    if inference.is_posterior and len(table) == 1:
        return _draw_posteriors(inference, layout, table, level)
    return _draw_forest(layout, table, f", with {100 * level:g}% {inference.interval_name}")


def _draw_curves(
    layout: EstimateLayout, curves: Curves, table: pd.DataFrame, band: pd.DataFrame, level: float
) -> Figure:
    figure, all_axes = panels(len(curves.panels))
    for axes, (name, lines) in zip(all_axes, curves.panels.items(), strict=True):
        for colour, (label, (rows, x)) in zip(shades(len(lines)), lines.items(), strict=True):
            axes.plot(x, table["estimate"].iloc[rows], marker=".", color=colour, label=literal(label) or None)
            bands = [(table, 0.25, f"{100 * level:g}% pointwise"), (band, 0.12, "simultaneous")]
            if len(lines) > 1:
                bands = bands[:1] if len(lines) <= MOST_BANDS else []
            for limits, alpha, title in bands:
                lower, upper = limits[["lower", "upper"]].to_numpy()[rows].T
                if np.isfinite(lower).all():
                    shown = title if label == list(lines)[-1] else None
                    axes.fill_between(x, lower, upper, alpha=alpha, color=colour, linewidth=0, label=shown)
        drawn = [row for rows, _ in lines.values() for row in rows]
        axes.set(xlabel=literal(curves.axis), ylabel=literal(layout.quantity(drawn)))
        axes.set_title(literal(name), fontsize="medium")
        mark_no_effect(axes, layout.kinds[drawn[0]], band.iloc[drawn][["estimate", "lower"]])
    legend_below(figure, all_axes[0])
    return figure


def _draw_posteriors(
    inference: Inference, layout: EstimateLayout, table: pd.DataFrame, level: float
) -> Figure:
    figure, (axes,) = panels(1)
    axes.set(xlabel=literal(layout.quantity([0]), 70), ylabel="posterior density")
    axes.set_title(literal(table.index[0], 70), fontsize="medium")
    draws = {"plain": np.ravel(np.asarray(inference.plain_draws))}
    if inference.kind == "corrected posterior":
        draws["corrected"] = np.ravel(np.asarray(inference.draws))
    every = np.concatenate(list(draws.values()))
    is_log = layout.kinds[0] == "ratio" and every.min() > 0
    edges = np.histogram_bin_edges(np.log(every) if is_log else every, 40)
    for colour, (name, values) in zip(("grey", "C0")[-len(draws) :], draws.items(), strict=True):
        # On a log axis it is the density of the logarithm whose area is probability.
        heights, _ = np.histogram(np.log(values) if is_log else values, edges, density=True)
        axes.stairs(
            heights, np.exp(edges) if is_log else edges, fill=True, alpha=0.5, color=colour, label=name
        )
    for side, label in ("lower", f"{100 * level:g}% credible interval"), ("upper", None):
        axes.axvline(table[side].iloc[0], color="C0", linestyle="--", linewidth=1, label=label)
    if layout.kinds[0] == "ratio":
        as_ratio_axis(axes, "x", every)
    legend_below(figure, axes)
    return figure


def _draw_forest(layout: EstimateLayout, table: pd.DataFrame, interval: str) -> Figure:
    """Ratios have a panel of their own, since they need another axis."""
    is_ratio = np.array(layout.kinds) == "ratio"
    groups = [np.flatnonzero(is_ratio == which) for which in dict.fromkeys(is_ratio)]
    lines = 1 + max(literal(label).count("\n") for label in table.index)
    height = 0.55 + (0.1 + 0.2 * lines) * len(table) / len(groups)
    figure, all_axes = panels(len(groups), 5.5, height, 1, [len(rows) for rows in groups])
    has_interval = bool(table["lower"].notna().all())
    for axes, rows in zip(all_axes, groups, strict=True):
        _draw_intervals(axes, table.iloc[rows], has_interval)
        axes.set_xlabel(literal(layout.quantity(rows) + (interval if has_interval else ""), 60))
        kinds = {layout.kinds[row] for row in rows}
        if "ratio" in kinds:
            as_ratio_axis(axes, "x", table.iloc[rows][["estimate", "lower"]])
        elif "effect" in kinds:
            # The value of no effect is worth the room that it takes, unless it would squeeze the intervals.
            low, high = axes.get_xlim()
            mark_null(axes.axvline, (low - 4 * (high - low), high + 4 * (high - low)))
    return figure


def _draw_intervals(axes: Axes, table: pd.DataFrame, has_interval: bool) -> None:
    rows = np.arange(len(table))
    axes.hlines(rows, table["lower"], table["upper"])
    axes.plot(table["estimate"], rows, "o")
    axes.set_ylim(len(table) - 0.5, -0.5)
    axes.set_yticks(rows, [literal(label) for label in table.index])
    form = "{}  ({} to {})" if has_interval else "{}"
    numbers = [form.format(*rounded(row.estimate, row.lower, row.upper)) for row in table.itertuples()]
    right = axes.secondary_yaxis("right")
    right.set_yticks(rows, numbers, fontsize="small")
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
