"""Keep the estimates of a curve of risks in order, and between 0 and 1.

Each point is debiased alone, so the points may cross by a little. The nearest monotone curve is at least as close
to the truth, and has the same influence function (Westling, van der Laan and Carone).
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from eifkit.deferred import optimize
from eifkit.derive.core.context import Context
from eifkit.derive.core.follow_up import OnCurve, Prospect
from eifkit.derive.core.nodes import Apply, Mean
from eifkit.estimate.findings import note
from eifkit.estimate.scores.components import Estimate

Key = TypeVar("Key", bound=Hashable)


def place_on_curve(mean: Apply, context: Context) -> OnCurve | None:
    """Where a mean stands, if its entry says so, or if it only averages a survival or an incidence."""
    for source in context.sources:
        if isinstance(source, OnCurve) and source.mean == mean:
            return source
    layers, use = [], mean
    while isinstance(use.definition, Mean) and isinstance(use.definition.integrand, Apply):
        layers.append((use.definition.over, use.definition.given, use.args[1:]))
        use = use.definition.integrand
    node = use.definition
    if not isinstance(node, Prospect) or node.payoff.kind == "time" or not node.payoff.horizon.is_number:
        return None
    curve = tuple(layers), node.event_hazard, use.args[1:], node.payoff.kind, node.payoff.cause
    return OnCurve(mean, curve, float(node.payoff.horizon), rises=node.payoff.kind == "incidence")


def in_order(estimates: Mapping[Key, Estimate], places: Mapping[Key, OnCurve]) -> dict[Key, Estimate]:
    """The estimates that have `places`, moved onto the nearest curves that can be true."""
    curves: dict[Hashable, list[Key]] = {}
    for key in sorted(places, key=lambda key: places[key].time):
        curves.setdefault(places[key].curve, []).append(key)
    moved, largest = dict[Key, Estimate](), 0.0
    for keys in curves.values():
        rises = places[keys[0]].rises
        values = np.hstack(np.broadcast_arrays(*(estimates[key].value for key in keys)))
        if not np.isfinite(values).all():
            continue
        ordered = values.copy()
        for draw in np.flatnonzero((np.diff(values if rises else -values) < 0).any(axis=1)):
            ordered[draw] = optimize.isotonic_regression(values[draw], increasing=rises).x
        ordered = ordered.clip(0, 1)
        largest = max(largest, np.abs(ordered - values).max())
        moved |= {key: replace(estimates[key], value=ordered[:, [index]]) for index, key in enumerate(keys)}
    if largest > 1e-9:
        said = note(
            f"Estimates were moved by up to {largest:.2g}, to keep each curve monotone and within 0 and 1."
        )
        first = next(iter(moved))
        moved[first] = replace(moved[first], findings=(*moved[first].findings, said))
    return moved
