"""Diagnostics from the derived weights, for any estimand."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import sympy as sp

from eifkit.derive.nodes import Apply, Near, Slot, applications, definitions, is_empirical
from eifkit.derive.notation import Notation
from eifkit.estimate.analysis import Analysis
from eifkit.estimate.crossfit import CrossFit
from eifkit.estimate.estimators import gate, propensities


@dataclass(frozen=True)
class Weight:
    """A weight that averages one under right models, and the indicator or kernel of its arm."""

    formula: sp.Expr
    arm: sp.Expr
    unclipped: sp.Expr


def weights_of(analysis: Analysis) -> list[Weight]:
    """The distinct weights of the estimators, where the nuisances that they need are fitted anyway."""
    found: dict[sp.Expr, Weight] = {}
    binding = analysis.binding
    for component, step in analysis.weighted_steps():
        formula = component.weight(step)
        fitted = all(is_empirical(a) or a.definition in binding.chains for a in applications(formula))
        if formula != 1 and fitted and {*definitions(formula)} <= {*binding.chains, *definitions(step.term)}:
            unclipped = component.weight(step, clipped=False)
            found.setdefault(
                formula, Weight(formula, gate(step.adjoint.constants(step.node.given)), unclipped)
            )
    return list(found.values())


def weight_table(analysis: Analysis, fits: CrossFit, weights: list[Weight]) -> pd.DataFrame:
    """For each weight: its arm's size, the effective size, its mean and extremes, and how many were clipped."""
    rows = []
    sampling = analysis.table.weights
    for weight in weights:
        values, arm = (np.mean(array, axis=0) for array in fits.at_rows(weight.formula, weight.arm))
        total = values * sampling
        chances = _least_chances(fits, weight, analysis.treatments)
        rows.append(
            {
                "rows": _effective(arm * (sampling > 0)),
                "effective_rows": _effective(total),
                "mean": total.mean(),
                "largest": values.max(),
                "largest_share": total.max() / (total.sum() or 1.0),
                "least_propensity": chances[sampling > 0].min(),
                "clipped": int(np.sum((chances < (analysis.options.clip or 0)) & (arm > 1e-3 * arm.max()))),
            }
        )
    columns = ["rows", "effective_rows", "mean", "largest", "largest_share", "least_propensity", "clipped"]
    return pd.DataFrame(rows, columns=columns)


def weight_name(weight: Weight) -> str:
    """A weight with each density spelled out, as in 1(A = 1) / p(A = 1 | X)."""
    return _Spelled([weight.unclipped], ())(weight.unclipped)


def cautions(weights: list[Weight], table: pd.DataFrame) -> Iterator[str]:
    """What is wrong with the weights, in words. Each kind of fault is given once, for its worst case."""
    if not len(table):
        return
    is_kernel = np.array([weight.arm.has(Near) for weight in weights])
    enough = table["rows"] >= 100
    faults = {
        "leaves an effective sample size of {effective_rows:.3g} from {rows:.0f} rows, with {largest_share:.0%} of "
        "the weight on one": (enough & (table["largest_share"] > 0.25))
        | (table["effective_rows"] < table["rows"] / 50),
        "averages {mean:.3g} where it should average 1": enough & ~table["mean"].between(0.5, 2),
        "has an effective sample size of {effective_rows:.3g} near that dose": is_kernel
        & (table["effective_rows"] < 10),
    }
    for sentence, rows in faults.items():
        if rows.any():
            worst = table["effective_rows"][rows].idxmin()
            more = f" (and {rows.sum() - 1} more are like it)" if rows.sum() > 1 else ""
            yield (
                f"The weight {weight_name(weights[worst])} {sentence.format(**table.loc[worst])}{more}. The arms "
                "overlap poorly or a model is wrong, so the interval may mislead: see result.weights."
            )


def _effective(values: np.ndarray) -> float:
    """Kish's effective sample size."""
    scaled = values / (np.abs(values).max() or 1.0)
    return float(scaled.sum() ** 2 / ((scaled**2).sum() or 1.0))


def _least_chances(fits: CrossFit, weight: Weight, treatments: list[Slot]) -> np.ndarray:
    """At each row, the smallest probability of a treatment that the weight divides by."""
    chances = [chance for chance in propensities(weight.unclipped) if chance.definition.over[0] in treatments]
    if not chances:
        return np.full(fits.binding.table.size, np.nan)
    least = []
    for chance, values in zip(chances, fits.at_rows(*chances, within=False), strict=True):
        incomplete = fits.binding.table.incomplete(
            [name for slot in chance.free_symbols for name in slot.columns]
        )
        least.append(np.where(incomplete, np.inf, values[0]))
    return np.min(least, axis=0)


class _Spelled(Notation):
    def __call__(self, expr: sp.Expr) -> str:
        if not isinstance(expr, Apply) or expr.definition.over[0] not in expr.binding:
            return super().__call__(expr)
        first, *given = (self(s) if s == v else f"{self(s)} = {self(v)}" for s, v in expr.binding.items())
        return f"p({first}{' | ' * bool(given)}{', '.join(given)})"
