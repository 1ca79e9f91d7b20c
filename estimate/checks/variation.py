"""An estimand that divides by the variance of a residual, where the covariates leave none."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from eifkit.derive.core.nodes import Mean, applications
from eifkit.estimate.data.table import Table
from eifkit.estimate.data.uses import columns_of
from eifkit.estimate.findings import Finding, caution
from eifkit.estimate.inference.fits import Fit
from eifkit.estimate.inference.weights import FEW_ROWS, values_at_rows
from eifkit.estimate.scores.combination import Score

#: With a smaller share of its variance left, a residual may be mostly the error of its model.
LEAST_SHARE = 0.01


def no_variation_left(fit: Fit) -> Iterator[Finding]:
    """Such a divisor may be many standard errors from zero, since all of it is then a model's error."""
    for item in (item for item in fit.plan.watched if item.is_divisor):
        for score in fit.plan.scores_in(item.formula):
            node = _regression_of(score)
            if node is not None and (fault := _fault(fit, score, node)):
                name = ", ".join(columns_of(node.over))
                yield caution(
                    f"{item.label!r} divides by the variance of {name} given the covariates, and {fault}. The "
                    "estimate then rests on the models' errors, and means nothing. Leave out the covariates that "
                    f"determine {name}, if they are no confounders."
                )
                return


def _regression_of(score: Score) -> Mean | None:
    """The regression, if a score is the mean of its squared residual."""
    square = score.mean.definition.response
    if not (square.is_Pow and square.exp == 2):
        return None
    for use in applications(square):
        node = use.definition
        if type(node) is Mean and node.given and square.base in (node.integrand - use, use - node.integrand):
            return node
    return None


def _fault(fit: Fit, score: Score, node: Mean) -> str | None:
    table = score.binding.table
    squares, values = values_at_rows(
        fit.under(score.binding), [score.mean.definition.response, node.integrand]
    )
    if names := _determining(table, columns_of(node.given), values):
        return f"it never varies within a level of {', '.join(names)}"
    spread = np.average((values - np.average(values, weights=table.weights)) ** 2, weights=table.weights)
    if np.average(squares, weights=table.weights) <= LEAST_SHARE * spread:
        return f"they leave under {LEAST_SHARE:.0%} of it"
    return None


def _determining(table: Table, covariates: list[str], values: np.ndarray) -> list[str]:
    """One discrete covariate, or all of them, in whose cells some values are constant. A prior would hide that."""
    discrete = [name for name in covariates if table.columns[name].levels is not None]
    for names in filter(None, [*([name] for name in discrete), discrete]):
        cells = pd.Series(values).groupby([table.values[name] for name in names])
        if len(values) - cells.ngroups >= FEW_ROWS and cells.nunique().max() == 1:
            return names
    return []
