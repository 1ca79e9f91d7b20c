"""Curves of risks as steps, with their bands and the numbers at risk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.pictures.canvas import (
    LEGEND,
    MOST_BANDS,
    check_room,
    literal,
    mark_no_effect,
    panels,
)
from eifkit.estimate.reports.time_curves import TimeCurves

#: With fewer times than this, and events between them, the estimates are marked and joined by lines.
FEWEST_STEPS = 10


def draw_steps(curves: TimeCurves, kinds: Sequence[str], inference: Inference, level: float) -> Figure:
    """The arms in one panel, and each kind of contrast in its own. A simultaneous band is for its own curve."""
    check_room(len(curves.lines))
    by_kind: dict[str, list[str]] = {}
    for name, (rows, _) in curves.lines.items():
        by_kind.setdefault(kinds[rows[0]], []).append(name)
    figure, all_axes = panels(len(by_kind), height=3.5 + 0.2 * len(curves.at_risk))
    for axes, (kind, names) in zip(all_axes, by_kind.items(), strict=True):
        for index, name in enumerate(names):
            colour = f"C{index}" if kind == "level" or names[1:] else "dimgrey"
            _draw_line(axes, curves, name, inference, level if len(names) <= MOST_BANDS else None, colour)
        axes.set(xlabel=literal(curves.axis), xticks=curves.ticks)
        if kind == "level":
            axes.set_ylabel(curves.quantity)
        else:
            axes.set_ylabel(literal(kind if names[1:] else names[0]))
        if names[1:]:
            axes.legend(**LEGEND)
        drawn = [row for name in names for row in curves.lines[name][0]]
        mark_no_effect(axes, kind, inference.values[drawn])
    if inference.kind is not None and min(map(len, by_kind.values())) <= MOST_BANDS:
        figure.suptitle(
            f"{100 * level:g}% bands: pointwise (dark) and simultaneous (light)", fontsize="small"
        )
    _write_at_risk(all_axes[0], curves)
    return figure


def _draw_line(
    axes: Axes, curves: TimeCurves, name: str, inference: Inference, level: float | None, colour: str
) -> None:
    rows, times = curves.lines[name]
    own = inference.of_some(rows)
    start = [curves.starts[name]] if name in curves.starts and times[0] > 0 else []
    x = np.append(np.zeros(len(start)), times)
    # A few long steps would show values between the times that the curve does not have.
    is_joined = curves.is_coarse and len(times) < FEWEST_STEPS
    # The last step has no width, so a mark shows it.
    axes.plot(
        x,
        np.append(start, own.values),
        "o-",
        drawstyle="default" if is_joined else "steps-post",
        color=colour,
        label=literal(name),
        markevery=None if is_joined else [-1],
        ms=3,
    )
    if level is not None and own.kind is not None:
        for is_simultaneous, alpha in (False, 0.22), (True, 0.12):
            lower, upper = (np.append(start, limits) for limits in own.interval(level, is_simultaneous))
            axes.fill_between(
                x, lower, upper, step=None if is_joined else "post", alpha=alpha, color=colour, linewidth=0
            )
            axes.vlines(x[-1], lower[-1], upper[-1], color=colour, alpha=2 * alpha, linewidth=2)


def _write_at_risk(axes: Axes, curves: TimeCurves) -> None:
    if not curves.at_risk:
        return
    lines = [("At risk", []), *curves.at_risk.items()]
    for index, (name, counts) in enumerate(lines):
        drop = -40 - 12 * index
        style: dict[str, Any] = {
            "textcoords": "offset points",
            "va": "top",
            "fontsize": "small",
            "annotation_clip": False,
        }
        axes.annotate(literal(name, 80), (0, 0), (-12, drop), xycoords="axes fraction", ha="right", **style)
        for tick, count in zip(curves.ticks, counts, strict=False):
            axes.annotate(
                f"{count:,}", (tick, 0), (0, drop), xycoords=("data", "axes fraction"), ha="center", **style
            )
