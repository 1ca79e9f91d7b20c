"""The bound nearer the null, over both strengths of a confounder."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from eifkit.estimate.reports.confounding.bounds import Bound
from eifkit.estimate.reports.confounding.ratios import RatioBound
from eifkit.estimate.reports.pictures.canvas import check_room, legend_below, literal, panels


def plot_sensitivity(
    by_label: Mapping[Hashable, Bound | RatioBound],
    robustness_values: pd.Series,
    strength: Callable[[Any, Any], Any],
    stated: Sequence[tuple[float, float]],
    confounder: str,
) -> Figure:
    """`strength` is of the shares explained of the outcome and of the weights, and `stated` has them by estimand."""
    check_room(len(by_label))
    is_shared = len({bound.null for bound in by_label.values()}) == 1
    figure, all_axes = panels(len(by_label), 3.8, 4.0)
    for axes, (label, bound), value, own in zip(
        all_axes, by_label.items(), robustness_values, stated, strict=True
    ):
        null = bound.null
        side = 1 if null > bound.estimate else -1
        # The contours bend most near the axes.
        shares = np.linspace(0, 1, 150) ** 2 * min(0.99, 1.4 * max(value, *own, 0.01))
        bounds, limits = bound.at(strength(shares[:, None], shares), side)
        name = "upper" if side > 0 else "lower"
        if np.ptp(bounds):
            levels = np.array(
                MaxNLocator(8).tick_values(*np.quantile(bounds, [0.02, 0.98] if null else [0, 1]))
            )
            levels = levels[~np.isclose(levels, null, rtol=0, atol=1e-6 * np.ptp(levels))]
            lines = axes.contour(
                shares, shares, bounds, levels, colors="grey", linewidths=0.7, linestyles="-"
            )
            axes.clabel(lines, fontsize="small", fmt="%g")
        for values, style, what in (bounds, "-", "bound"), (limits, "--", "confidence limit"):
            if values.min() < null < values.max():
                axes.contour(shares, shares, values, [null], colors="C3", linestyles=style)
            where = f"{null:g}" if is_shared else "no effect"
            axes.plot([], [], color="C3", linestyle=style, label=f"{what} at {where}")
        axes.plot(own[1], own[0], "o", color="C0", label=literal(confounder, 24), clip_on=False)
        axes.plot(value, value, "D", color="C3", label="robustness value", clip_on=False)
        axes.set(xlabel="share of the weights explained", ylabel="share of the outcome explained")
        axes.set_title(f"{literal(label)}: {name} bound", fontsize="medium")
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter(PercentFormatter(1))
    legend_below(figure, all_axes[0], 2 if len(by_label) == 1 else 4)
    return figure
