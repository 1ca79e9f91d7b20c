"""The panels of a fit's diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from eifkit.errors import EifkitError
from eifkit.estimate.reports.overlap import Spread
from eifkit.estimate.reports.pictures.canvas import LEGEND, literal, panels

#: The most named rows in a panel among others, and in one that stands alone.
MOST_ROWS, MOST_ROWS_ALONE = 12, 40


def plot_diagnostics(
    spreads: Sequence[Spread],
    tables: Mapping[str, pd.DataFrame],
    titles: Mapping[str, str],
    panel: str | None,
) -> Figure:
    """`titles` has the words for the formulas that name weights and nuisances."""
    most = MOST_ROWS if panel is None else MOST_ROWS_ALONE
    spreads = sorted(spreads, key=lambda spread: -spread.unmatched)[: 2 if panel is None else 6]
    drawers: list[Callable[[Axes], None]] = []
    if panel in (None, "overlap"):
        drawers += [partial(_draw_overlap, spread) for spread in spreads]
    draw = {
        "weights": _draw_sizes,
        "balance": _draw_balance,
        "influential": _draw_influential,
        "nuisances": _draw_fit,
    }
    for name, drawer in draw.items():
        if panel in (None, name) and len(tables[name]):
            drawers.append(
                partial(drawer, tables[name].replace(dict.fromkeys(("weight", "nuisance"), titles)), most)
            )
    if not drawers:
        raise EifkitError(
            f"This fit has no {panel or 'diagnostics'} to draw. The diagnostics' notes say why."
        )
    figure, all_axes = panels(len(drawers), 4.0, 3.3, min(len(drawers), 2))
    for one, axes in zip(drawers, all_axes, strict=True):
        one(axes)
    if panel not in (None, "overlap"):
        lines = sum(label.get_text().count("\n") + 1 for label in all_axes[0].get_yticklabels())
        figure.set_figheight(max(3.6, 1.6 + 0.22 * lines))
    return figure


def _draw_overlap(spread: Spread, axes: Axes) -> None:
    axes.stairs(spread.population, spread.edges, fill=True, color="0.8", label="population")
    axes.stairs(spread.arm, spread.edges, color="C0", linewidth=1.5, label="rows of the arm")
    axes.set(xlabel=literal(spread.name), ylabel="share", title=f"Overlap: {spread.unmatched:.1%} unmatched")
    axes.margins(y=0.25)
    axes.legend(loc="upper center", ncols=2, **LEGEND)


def _draw_sizes(weights: pd.DataFrame, most: int, axes: Axes) -> None:
    axes.set_title("Effective sample size")
    if "dose" in weights and weights["dose"].dtype == float and weights["dose"].notna().all():
        weights = weights.sort_values("dose")
        axes.plot(weights["dose"], weights["rows"], ".-", color="0.6", label="kernel alone")
        axes.plot(weights["dose"], weights["effective_rows"], "o", label="after weighting")
        axes.set(xlabel="dose", ylabel="rows", ylim=(0, None))
    else:
        shown = weights.nsmallest(most, "effective_rows").sort_index()
        rows = _label_rows(axes, shown["weight"], len(weights))
        axes.barh(rows, shown["rows"], 0.6, color="0.8", label="in the arm")
        axes.barh(rows, shown["effective_rows"], 0.35, label="after weighting")
        axes.set_xlabel("rows")
    _legend_under(axes)


def _draw_balance(balance: pd.DataFrame, most: int, axes: Axes) -> None:
    """The line at 0.1 is a rule for differences between arms, so those from the population do not get it."""
    between = balance.dropna(subset="between_after")
    if len(between):
        balance = between.assign(before=between["between_before"], after=between["between_after"])
        axes.axvline(0.1, color="grey", linewidth=0.8, linestyle=":")
    worst = balance[["before", "after"]].abs().groupby(balance["covariate"], sort=False).max()
    shown = worst.loc[worst.max(axis=1).nlargest(most).index]
    rows = _label_rows(axes, shown.index, len(worst))
    axes.plot(shown["before"], rows, "o", color="0.5", fillstyle="none", label="before", clip_on=False)
    axes.plot(shown["after"], rows, "o", label="after weighting", clip_on=False)
    against = "between arms" if len(between) else "from the population"
    axes.set(title="Balance", xlabel=f"standardised difference {against}", xlim=(0, None))
    _legend_under(axes)


def _draw_influential(influential: pd.DataFrame, most: int, axes: Axes) -> None:
    rows = _label_rows(axes, [f"row {row}" for row in influential["row"]], len(influential))
    has_errors = influential["std_errors"].any()
    axes.barh(rows, influential["std_errors" if has_errors else "change"], 0.5)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set(
        title="Most influential rows",
        xlabel="change without the row, in standard errors" if has_errors else "change without the row",
    )


def _draw_fit(nuisances: pd.DataFrame, most: int, axes: Axes) -> None:
    shown = nuisances.loc[nuisances["r_squared"].sort_values().index[:most]].sort_index()
    rows = _label_rows(axes, shown["nuisance"], len(nuisances))
    axes.barh(rows, shown["r_squared"], 0.5)
    axes.set(title="Fit of the models", xlabel="share of the variance explained", xlim=(None, 1))


def _label_rows(axes: Axes, labels: Sequence[str], total: int) -> np.ndarray:
    rows = np.arange(len(labels))
    axes.set_yticks(
        rows,
        [_shortened(label, 26 if len(rows) <= 6 else 34, len(rows)) for label in labels],
        fontsize="small",
    )
    margin = max(0.6, (5 - len(rows)) / 2)
    axes.set(
        ylim=(len(rows) - 1 + margin, -margin),
        ylabel=f"the worst {len(rows)} of {total}" if total > len(rows) else "",
    )
    return rows


def _shortened(label: str, width: int, rows: int) -> str:
    """A label in the lines that its row has room for. Its end is kept, since that is where levels differ."""
    room = width * (2 if rows <= 6 else 1)
    if len(label) > room:
        label = f"{label[: room // 2 - 1]}…{label[-(room // 2) :]}"
    return literal(label, width)


def _legend_under(axes: Axes) -> None:
    below = axes.transAxes + ScaledTranslation(0, -0.45, axes.figure.dpi_scale_trans)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, ncols=2, **LEGEND)
