"""How each propensity is spread, in its arm and in the population that the arm stands for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from eifkit.derive.core.nodes import Apply
from eifkit.derive.language import plain
from eifkit.derive.printing.spelled import spelled_out
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import overlap_of, values_at_rows

QUANTILES = {"least": 0.0, "q05": 0.05, "median": 0.5, "q95": 0.95, "greatest": 1.0}


@dataclass(frozen=True)
class Spread:
    """The histograms of one propensity, in its arm and in the population that the arm stands for."""

    name: str
    edges: np.ndarray
    arm: np.ndarray
    population: np.ndarray
    unmatched: float


def overlap_table(fit: Fit) -> tuple[pd.DataFrame, list[Spread]]:
    sampling, rows, spreads, seen = fit.plan.sample.weights, [], [], set()
    for name, weight in zip(fit.weights.names, fit.weights.each, strict=True):
        for chance, target in weight.chances.items():
            key = chance, target, weight.arm, weight.binding.identity(chance * target)
            if key in seen:
                continue
            seen.add(key)
            values, mass, arm = values_at_rows(fit.under(weight.binding), [chance, target, weight.arm])
            mass, arm = mass * sampling, arm * (sampling > 0)
            if not mass.any():
                continue
            inside, (least, unmatched) = mass > 0, overlap_of(values, arm, mass)
            quantiles = np.quantile(
                values[inside], list(QUANTILES.values()), weights=mass[inside], method="inverted_cdf"
            )
            rows.append((name, spelled_out(chance), *quantiles, least, unmatched))
            is_probability = chance.definition.over[0].nature == "discrete"
            top = 1.0 if is_probability else (values.max() or 1.0)
            edges = np.linspace(0, top, 26)
            shares = [
                np.histogram(values, edges, weights=w)[0] / (w.sum() or 1) for w in (arm * sampling, mass)
            ]
            spreads.append(Spread(_in_words(chance), edges, shares[0], shares[1], unmatched))
    numbers = [*QUANTILES, "least_in_arm", "unmatched"]
    frame = pd.DataFrame(rows, columns=["weight", "propensity", *numbers])
    return frame.astype(dict.fromkeys(numbers, float)), spreads


def _in_words(chance: Apply) -> str:
    slot = chance.definition.over[0]
    level, is_discrete = chance.binding[slot], slot.nature == "discrete"
    if level.free_symbols:
        return f"fitted {'chance' if is_discrete else 'density'} of the row's {slot.title}"
    if is_discrete:
        return f"fitted chance of {slot.title} = {plain(level)}"
    return f"fitted density of {slot.title} at {plain(level)}"
