"""Pictures of diagnostics, of sensitivity to confounding, and of stability under smoothing and clipping."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from eifkit.derive.language import Expression
from eifkit.errors import EifkitError
from eifkit.estimate.reports.bounds import Bound
from eifkit.estimate.reports.overlap import Spread
from eifkit.estimate.reports.plots import LEGEND, curves_of, legend_below, literal, mark_null, panels, shades

#: The most named rows in a panel, and the most panels of one estimand each.
MOST_ROWS, MOST_PANELS = 12, 12


def plot_diagnostics(
    spreads: Sequence[Spread],
    weights: pd.DataFrame,
    balance: pd.DataFrame,
    influential: pd.DataFrame,
    nuisances: pd.DataFrame,
) -> Figure:
    spreads = sorted(spreads, key=lambda spread: -spread.unmatched)[:2]
    drawers: list[Callable[[Axes], None]] = [partial(_draw_overlap, spread) for spread in spreads]
    for frame, draw in (
        (weights, _draw_sizes),
        (balance, _draw_balance),
        (influential, _draw_influential),
        (nuisances, _draw_fit),
    ):
        if len(frame):
            drawers.append(partial(draw, frame))
    figure, all_axes = panels(len(drawers), 4.4, 3.6)
    for drawer, axes in zip(drawers, all_axes, strict=True):
        drawer(axes)
    return figure


def plot_sensitivity(
    by_label: Mapping[Hashable, Bound],
    robustness_values: pd.Series,
    strength: Callable[[Any, Any], Any],
    stated: tuple[float, float],
    null: float,
) -> Figure:
    """`strength` is of the shares explained of the outcome and of the weights. `stated` has the latter first."""
    _check_room(len(by_label))
    figure, all_axes = panels(len(by_label), 3.8, 4.0)
    for axes, (label, bound), value in zip(all_axes, by_label.items(), robustness_values, strict=True):
        side = 1 if null > bound.estimate else -1
        # The contours bend most near the axes.
        shares = np.linspace(0, 1, 150) ** 2 * min(0.99, 1.4 * max(value, *stated, 0.01))
        bounds, limits = bound.at(strength(shares[:, None], shares), side)
        name = "upper" if side > 0 else "lower"
        if np.ptp(bounds):
            levels = np.array(MaxNLocator(8).tick_values(*np.quantile(bounds, [0, 1])))
            levels = levels[~np.isclose(levels, null, rtol=0, atol=1e-6 * np.ptp(bounds))]
            lines = axes.contour(
                shares, shares, bounds, levels, colors="grey", linewidths=0.7, linestyles="-"
            )
            axes.clabel(lines, fontsize="small", fmt="%g")
        for values, style, what in (bounds, "-", "bound"), (limits, "--", "confidence limit"):
            if values.min() < null < values.max():
                axes.contour(shares, shares, values, [null], colors="C3", linestyles=style)
            axes.plot([], [], color="C3", linestyle=style, label=f"{what} at {null:g}")
        axes.plot(*stated, "o", color="C0", label="stated confounder", clip_on=False)
        axes.plot(value, value, "D", color="C3", label="robustness value", clip_on=False)
        axes.set(xlabel="share of the weights explained", ylabel="share of the outcome explained")
        axes.set_title(f"{literal(label)}: {name} bound", fontsize="medium")
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter(PercentFormatter(1))
    legend_below(figure, all_axes[0], 2 if len(by_label) == 1 else 4)
    return figure


def plot_stability(
    table: pd.DataFrame,
    original: pd.DataFrame,
    estimands: Mapping[Hashable, Expression],
    own: Mapping[str, Any],
) -> Figure:
    """`original` is the fit's own table, and `own` its setting."""
    labels, curves = list(estimands), curves_of(estimands)
    if curves is None:
        _check_room(len(labels))
        figure, all_axes = panels(len(labels))
        for index, axes in enumerate(all_axes):
            _draw_by_setting(table.iloc[index :: len(labels)], axes)
            axes.set_ylabel(literal(labels[index]))
        legend_below(figure, all_axes[0])
        return figure
    # Each curve gets a panel for each setting that varies, with the other as near the fit's own as was tried.
    varied = [name for name in own if table[name].nunique() > 1] or ["clip"]
    lines = [(panel, *line) for panel, some in curves.panels.items() for line in some.items()]
    _check_room(len(lines))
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
        axes.set(xlabel=curves.axis, ylabel=panel)
        axes.set_title("; ".join(held), fontsize="medium")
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
        axes.plot(
            x,
            group["estimate"],
            "o",
            color=colour,
            label=None if clip is None else _setting_label("clip", clip),
        )
    axes.set_xticks(range(len(ticks)), [_tick_label(tick) for tick in ticks])
    axes.set(xlabel=along, xlim=(-0.5, len(ticks) - 0.5))
    mark_null(axes.axhline, axes.get_ylim())


def _tick_label(value: object) -> str:
    return ", ".join(f"{part:.3g}" for part in np.ravel(np.array(value))) if value else "none"


def _setting_label(name: str, value: object) -> str:
    return f"{name} {_tick_label(value)}" if value else "no clipping"


def _check_room(count: int) -> None:
    if count > MOST_PANELS:
        raise EifkitError(
            f"This plot has room for {MOST_PANELS} estimands or curves, and there are {count}. "
            "Fit fewer, or read to_frame()."
        )


def _draw_overlap(spread: Spread, axes: Axes) -> None:
    axes.stairs(spread.population, spread.edges, fill=True, color="0.8", label="population")
    axes.stairs(spread.arm, spread.edges, color="C0", linewidth=1.5, label="rows of the arm")
    axes.set(xlabel=literal(spread.name), ylabel="share", title=f"Overlap: {spread.unmatched:.1%} unmatched")
    axes.margins(y=0.25)
    axes.legend(loc="upper center", ncols=2, **LEGEND)


def _draw_sizes(weights: pd.DataFrame, axes: Axes) -> None:
    axes.set_title("Effective sample size")
    if "dose" in weights and weights["dose"].dtype == float and weights["dose"].notna().all():
        weights = weights.sort_values("dose")
        axes.plot(weights["dose"], weights["rows"], ".-", color="0.6", label="kernel alone")
        axes.plot(weights["dose"], weights["effective_rows"], "o", label="after weighting")
        axes.set(xlabel="dose", ylabel="rows", ylim=(0, None))
    else:
        # A long name would leave the panel no room, so it gives way to the short one of the printed report.
        names = weights["weight"]
        is_short = len(names) <= 4 and names.str.len().max() <= 70
        labels = pd.Series(
            [literal(n, 26) if is_short else f"w{i}" for i, n in enumerate(names, 1)], names.index
        )
        shown = weights.nsmallest(MOST_ROWS, "effective_rows").sort_index()
        rows = _label_rows(axes, labels[shown.index].tolist(), len(weights))
        axes.barh(rows, shown["rows"], 0.6, color="0.8", label="in the arm")
        axes.barh(rows, shown["effective_rows"], 0.35, label="after weighting")
        axes.set_xlabel("rows")
    _legend_under(axes)


def _draw_balance(balance: pd.DataFrame, axes: Axes) -> None:
    worst = balance[["before", "after"]].abs().groupby(balance["covariate"], sort=False).max()
    shown = worst.loc[worst.max(axis=1).nlargest(MOST_ROWS).index]
    rows = _label_rows(axes, [literal(name, 26) for name in shown.index], len(worst))
    axes.plot(shown["before"], rows, "o", color="0.5", fillstyle="none", label="before", clip_on=False)
    axes.plot(shown["after"], rows, "o", label="after weighting", clip_on=False)
    axes.axvline(0.1, color="grey", linewidth=0.8, linestyle=":")
    axes.set(title="Balance", xlabel="largest standardised difference", xlim=(0, None))
    _legend_under(axes)


def _draw_influential(influential: pd.DataFrame, axes: Axes) -> None:
    rows = _label_rows(axes, [literal(f"row {row}", 26) for row in influential["row"]], len(influential))
    has_errors = influential["std_errors"].any()
    axes.barh(rows, influential["std_errors" if has_errors else "change"], 0.5)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.locator_params("x", nbins=5)
    axes.set(
        title="Most influential rows",
        xlabel="change without the row, in standard errors" if has_errors else "change without the row",
    )


def _draw_fit(nuisances: pd.DataFrame, axes: Axes) -> None:
    shown = nuisances.loc[nuisances["r_squared"].sort_values().index[:MOST_ROWS]].sort_index()
    rows = _label_rows(axes, [literal(name, 32) for name in shown["nuisance"]], len(nuisances))
    axes.barh(rows, shown["r_squared"], 0.5)
    axes.set(title="Fit of the nuisances", xlabel="R²", xlim=(None, 1))


def _label_rows(axes: Axes, labels: list[str], total: int) -> np.ndarray:
    rows = np.arange(len(labels))
    axes.set_yticks(rows, labels, fontsize="small")
    margin = max(0.6, (5 - len(rows)) / 2)
    axes.set(
        ylim=(len(rows) - 1 + margin, -margin),
        ylabel=f"the worst {len(rows)} of {total}" if total > len(rows) else "",
    )
    return rows


def _legend_under(axes: Axes) -> None:
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, **LEGEND)
