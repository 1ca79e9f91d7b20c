"""Figures, panels, labels and ticks, as every picture has them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from io import BytesIO
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

from eifkit.errors import EifkitError
from eifkit.estimate.reports.layouts import in_words

LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small"}
#: The most panels of one estimand each.
MOST_PANELS = 12
#: The most lines in a panel that each get a band, which would otherwise hide one another.
MOST_BANDS = 3


class Picture(Figure):
    """A notebook shows a plain Figure only once pyplot has been loaded."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


class PlainNumbers(Formatter):
    """Numbers as a paper has them, with no power of ten or offset in a corner."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.fix_minus(f"{x + 0.0:,.12g}")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        # A tick at zero is often a rounding error away from it.
        least = 1e-12 * np.max(np.abs(values), initial=0) if min(values, default=1) <= 0 else 0
        return [self(0.0 if abs(value) < least else value) for value in values]


class RoomyTicks(Locator):
    """As many round ticks as their labels leave room for, at whatever size the axis is drawn."""

    def __call__(self) -> Sequence[float]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        ticks: Any = []
        for candidates in self._choices(low, high, axis.get_scale() == "log"):
            slack = 1e-9 * (high - low) if axis.get_scale() == "linear" else 0
            ticks = [tick for tick in candidates if low - slack <= tick <= high + slack]
            if len(ticks) <= 9 and self._fit(ticks):
                break
        return ticks

    def _choices(self, low: float, high: float, is_log: bool) -> list[Any]:
        """From the densest to the sparsest."""
        if not is_log or high / low < 4:
            linear = [
                MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high) for bins in (7, 5, 4, 3, 2, 1)
            ]
            if not (is_log and low <= 1 <= high):
                return linear
            # The value of no effect is always among a ratio's ticks.
            return [ticks for ticks in linear if np.isclose(ticks, 1).any()] or linear
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        within = [
            [step * 10.0**p for p in powers for step in steps] for steps in ((1, 2, 3, 5), (1, 2, 5), (1, 3))
        ]
        return [*within, *([10.0**p for p in powers if p % stride == 0] for stride in (1, 2, 5, 10, 50))]

    def _fit(self, ticks: Sequence[float]) -> bool:
        axis: Any = self.axis
        if len(ticks) < 2:
            return True
        scaled = axis.get_transform().transform(np.array([*axis.get_view_interval(), *ticks]))
        is_across, box = axis.axis_name == "x", axis.axes.bbox
        points = (box.width if is_across else box.height) * 72 / axis.figure.dpi
        gaps = np.diff(scaled[2:]) / abs(scaled[1] - scaled[0]) * points
        size = axis.majorTicks[0].label1.get_size()
        # No digit is wider than 0.64 of the font's size.
        widths = np.array([0.64 * len(text) for text in axis.get_major_formatter().format_ticks(ticks)])
        needed = (widths[1:] + widths[:-1]) / 2 + 1 if is_across else 1.8
        return bool((gaps >= size * needed).all())


def literal(label: Any, width: int = 40) -> str:
    """A label as matplotlib shows it literally."""
    # A control character has no glyph, and no place in an SVG file.
    text = "".join(character if character.isprintable() else " " for character in in_words(label))
    return fill(text, width).replace("$", r"\$")


def panels(
    count: int,
    width: float = 4.0,
    height: float = 3.3,
    columns: int | None = None,
    heights: Sequence[float] | None = None,
) -> tuple[Figure, list[Axes]]:
    columns = columns or (2 if count == 4 else min(3, count))
    rows = -(-count // columns)
    figure = Picture(figsize=(2 + width * columns, 0.6 + height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns, height_ratios=heights)
    axes = [figure.add_subplot(grid[index]) for index in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        for axis in one.xaxis, one.yaxis:
            _plain_ticks(axis)
    return figure, axes


def as_ratio_axis(axes: Axes, name: str, values: Any) -> None:
    """A log axis that reaches 1, with a line there. An estimate that is not positive keeps the axis linear."""
    values = np.asarray(values, dtype=float)
    if (values[np.isfinite(values)] > 0).all():
        axes.set(**{f"{name}scale": "log"})
        _plain_ticks(getattr(axes, f"{name}axis"))
    line = axes.axvline if name == "x" else axes.axhline
    line(1.0, color="grey", linewidth=0.8, zorder=0)
    axes.update_datalim([(1.0, 1.0)], updatex=name == "x", updatey=name == "y")
    axes.autoscale(axis=name)  # type: ignore[arg-type]


def _plain_ticks(axis: Any) -> None:
    axis.set(major_locator=RoomyTicks(), major_formatter=PlainNumbers(), minor_locator=NullLocator())


def shades(count: int) -> Any:
    """Colours for lines that have an order."""
    return colormaps["viridis"](np.linspace(0.05, 0.72, count)) if count > 1 else ["C0"]


def legend_below(figure: Figure, axes: Axes, columns: int | None = None) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = columns or int(figure.get_figwidth() // 1.8)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, **LEGEND)


def mark_null(draw: Any, limits: tuple[float, float], null: float = 0.0) -> None:
    if limits[0] < null < limits[1]:
        draw(null, color="grey", linewidth=0.8, zorder=0)


def mark_no_effect(axes: Axes, kind: str, values: Any) -> None:
    """On the vertical axis, as suits a ratio or an effect. A level has no such value."""
    if kind == "ratio":
        as_ratio_axis(axes, "y", values)
    elif kind == "effect":
        mark_null(axes.axhline, axes.get_ylim())


def check_room(count: int) -> None:
    if count > MOST_PANELS:
        raise EifkitError(
            f"This plot has room for {MOST_PANELS} estimands or curves, and there are {count}. "
            "Fit fewer, or read to_frame()."
        )
