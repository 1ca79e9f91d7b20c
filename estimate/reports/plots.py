"""Pictures of results. Each is a matplotlib Figure that pyplot does not know of."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from io import BytesIO
from numbers import Real
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eifkit.derive.core.nodes import parts_in
from eifkit.derive.core.parameters import Root
from eifkit.derive.core.walks import settings
from eifkit.derive.language import Expression
from eifkit.estimate.inference.uncertainty import Inference
from eifkit.estimate.reports.answers import Answer

#: The most lines in a panel that each get a band, which would otherwise hide one another.
MOST_BANDS = 3
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small"}


class Picture(Figure):
    """A notebook shows a plain Figure only once pyplot has been loaded."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


@dataclass(frozen=True)
class Curves:
    """Some estimands as curves: the name of the axis, and for each panel and line, its rows in order and their x."""

    axis: str
    panels: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]]


def plot(answer: Answer, level: float) -> Figure:
    """Curves over a grid of quantiles or doses, densities for one posterior, and otherwise a forest plot."""
    table = answer.table(level)
    kind = "credible" if "posterior" in (answer.inference.kind or "") else "confidence"
    if curves := curves_of(answer.estimands):
        return _draw_curves(curves, table, answer.table(level, simultaneous=True), level)
    if kind == "credible" and len(table) == 1:
        return _draw_posteriors(answer.inference, table, level)
    return _draw_forest(table, f" and {100 * level:g}% {kind} interval", set(answer.inference.nulls))


def literal(label: Any, width: int = 40) -> str:
    """A label as matplotlib shows it literally."""
    parts = [part for part in label if part == part] if isinstance(label, tuple) else [label]
    return fill(", ".join(map(str, parts)), width).replace("$", r"\$")


def panels(
    count: int, width: float = 4.0, height: float = 3.3, columns: int | None = None
) -> tuple[Figure, list[Axes]]:
    columns = columns or (2 if count == 4 else min(3, count))
    rows = -(-count // columns)
    figure = Picture(figsize=(2 + width * columns, 0.6 + height * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def shades(count: int) -> Any:
    """Colours for lines that have an order."""
    return colormaps["viridis"](np.linspace(0.05, 0.72, count)) if count > 1 else ["C0"]


def curves_of(by_label: Mapping[Hashable, Expression]) -> Curves | None:
    """The estimands as curves, if a part of their labels takes three or more of their quantiles or doses."""
    labels = [label if isinstance(label, tuple) else (label,) for label in by_label]
    if len(set(map(len, labels))) > 1:
        return None
    grids, parts, names = _grids(list(by_label.values())), list(zip(*labels, strict=True)), dict[int, str]()
    for position, part in enumerate(parts):
        if all(isinstance(value, Real) for value in part):
            matches = [
                n for n, grid in grids.items() if np.isclose(np.c_[list(part)], grid).any(axis=1).all()
            ]
            unused = [name for name in matches if name not in names.values()]
            if matches:
                names[position] = unused[0] if unused else f"reference {matches[0]}"
    along = next((position for position in names if len(set(parts[position])) >= 3), None)
    if along is None:
        return None
    estimands, rows = list(by_label.values()), dict[str, dict[str, list[int]]]()
    for row in sorted(range(len(labels)), key=lambda row: [labels[row][p] for p in names if p != along]):
        words = tuple(part for position, part in enumerate(labels[row]) if position not in names)
        if (own := estimands[row].label) and own not in words:
            words = (own, *words)
        line = ", ".join(f"{name} = {labels[row][p]:.4g}" for p, name in names.items() if p != along)
        rows.setdefault(literal(words or "estimate"), {}).setdefault(literal(line), []).append(row)
    x = np.array(parts[along], dtype=float)
    return Curves(
        literal(names[along]),
        {
            panel: {line: (np.array(at)[np.argsort(x[at])], np.sort(x[at])) for line, at in lines.items()}
            for panel, lines in rows.items()
        },
    )


def _grids(estimands: list[Expression]) -> Mapping[str, list[float]]:
    values = settings(*(estimand.expr for estimand in estimands))
    order = dict.fromkeys(slot for estimand in estimands for slot in estimand._order())
    doses = [slot for slot in order if slot in values and slot.nature != "discrete"]
    grids = {slot.title: [float(dose) for dose in values[slot]] for slot in doses}
    equations = [root.args[1].equation for estimand in estimands for root in parts_in(estimand.expr, Root)]
    levels = [
        -float(equation.moment.as_coeff_Add()[0]) for equation in equations if equation.outcome is not None
    ]
    return grids | {"quantile": levels}


def _draw_curves(curves: Curves, table: pd.DataFrame, band: pd.DataFrame, level: float) -> Figure:
    figure, all_axes = panels(len(curves.panels))
    for axes, (name, lines) in zip(all_axes, curves.panels.items(), strict=True):
        axes.set(xlabel=curves.axis, ylabel=name)
        for colour, (label, (rows, x)) in zip(shades(len(lines)), lines.items(), strict=True):
            axes.plot(x, table["estimate"].iloc[rows], marker=".", color=colour, label=label or None)
            bands = [(table, 0.25, f"{100 * level:g}% pointwise"), (band, 0.12, "simultaneous")]
            if len(lines) > 1:
                bands = bands[:1] if len(lines) <= MOST_BANDS else []
            for limits, alpha, title in bands:
                lower, upper = limits[["lower", "upper"]].to_numpy()[rows].T
                if np.isfinite(lower).all():
                    shown = title if label == list(lines)[-1] else None
                    axes.fill_between(x, lower, upper, alpha=alpha, color=colour, linewidth=0, label=shown)
        mark_null(axes.axhline, axes.get_ylim())
    legend_below(figure, all_axes[0])
    return figure


def _draw_posteriors(inference: Inference, table: pd.DataFrame, level: float) -> Figure:
    figure, (axes,) = panels(1)
    axes.set(xlabel=literal(table.index[0], 70), ylabel="posterior density")
    draws: dict[str, Any] = {"plain": inference.plain_draws}
    if inference.kind == "corrected posterior":
        draws["corrected"] = inference.draws
    edges = np.histogram_bin_edges(np.concatenate([np.ravel(d) for d in draws.values()]), 40).tolist()
    for colour, (name, values) in zip(("grey", "C0")[-len(draws) :], draws.items(), strict=True):
        axes.hist(np.ravel(values), edges, density=True, alpha=0.5, color=colour, label=name)
    for side, label in ("lower", f"{100 * level:g}% credible interval"), ("upper", None):
        axes.axvline(table[side].iloc[0], color="C0", linestyle="--", linewidth=1, label=label)
    legend_below(figure, axes)
    return figure


def _draw_forest(table: pd.DataFrame, interval: str, nulls: set[float]) -> Figure:
    labels = [literal(label) for label in table.index]
    lines = 1 + max(label.count("\n") for label in labels)
    figure, (axes,) = panels(1, 5.5, 0.4 + (0.1 + 0.2 * lines) * len(table))
    has_interval, rows = bool(table["lower"].notna().all()), np.arange(len(table))
    axes.hlines(rows, table["lower"], table["upper"])
    axes.plot(table["estimate"], rows, "o")
    axes.set(xlabel=f"estimate{interval}" if has_interval else "estimate", ylim=(len(table) - 0.5, -0.5))
    axes.set_yticks(rows, labels)
    numbers = [
        f"{row.estimate:.3g}  ({row.lower:.3g}, {row.upper:.3g})" if has_interval else f"{row.estimate:.3g}"
        for row in table.itertuples()
    ]
    right = axes.secondary_yaxis("right")
    right.set_yticks(rows, numbers, fontsize="small")
    right.tick_params(length=0)
    right.spines["right"].set_visible(False)
    low, high = axes.get_xlim()
    # The value of no effect is worth the room that it takes, unless it would squeeze the intervals.
    for null in nulls:
        mark_null(axes.axvline, (2 * low - high, 2 * high - low), null)
    return figure


def legend_below(figure: Figure, axes: Axes, columns: int | None = None) -> None:
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = columns or int(figure.get_figwidth() // 1.8)
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, **LEGEND)


def mark_null(draw: Any, limits: tuple[float, float], null: float = 0.0) -> None:
    if limits[0] < null < limits[1]:
        draw(null, color="grey", linewidth=0.8, zorder=0)
