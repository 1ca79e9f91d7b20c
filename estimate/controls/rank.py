"""The rank of P(W | Z, a, x), which is the number of levels of the hidden confounder."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import chi2

from eifkit.checks import check_fraction
from eifkit.derive.catalog.negative_controls import control
from eifkit.derive.language import Variable
from eifkit.derive.roles import Name, Names, check_roles, group, single
from eifkit.errors import EifkitError, EifkitWarning
from eifkit.estimate.data.reader import read_table
from eifkit.estimate.data.table import Table

#: The expected count below which a chi-squared approximation is in doubt.
FEW = 5


@dataclass(frozen=True)
class Rank:
    """`estimate` is the least rank that is not rejected. `tests` has a row for each rank below the full one."""

    estimate: int
    tests: pd.DataFrame

    def __repr__(self) -> str:
        return f"Estimated rank: {self.estimate}\n{self.tests.to_string(float_format='{:.4g}'.format)}"


def rank(
    frame: pd.DataFrame,
    treatment: Name,
    covariates: Names = (),
    *,
    control_exposure: Name,
    control_outcome: Name,
    alpha: float = 0.05,
) -> Rank:
    """Estimate the number of levels of the confounder, by testing the ranks 1, 2, ... at the level `alpha`.

    The Wald statistics of the strata of the treatment and the covariates are summed, so those must be
    discrete. Rows are taken as independent and equally weighted.

    Args:
        frame: A pandas or polars frame.
        treatment: The treatment's column, or its Variable.
        covariates: The columns to adjust for.
        control_exposure: The negative control exposure: a proxy of the confounder that does not affect the outcome.
        control_outcome: The negative control outcome: a proxy of the confounder that the treatment does not affect.
        alpha: The level of each test.

    Returns:
        The rank as `estimate`, with its tests.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> u = rng.binomial(1, 0.5, 2000)
    >>> a, z, w = rng.binomial([[1], [2], [2]], 0.2 + 0.6 * u)
    >>> frame = pd.DataFrame({"a": a, "z": z, "w": w, "y": a + u + rng.normal(size=2000)})
    >>> Z, W = (ek.Variable(name, levels=range(3)) for name in "zw")
    >>> ek.controls.rank(frame, "a", control_exposure=Z, control_outcome=W).estimate
    2
    """
    check_fraction("alpha", alpha, 0.05)
    Z, W = control(control_exposure, "control exposure"), control(control_outcome, "control outcome")
    A = single(treatment, "treatment")
    given = [A, *group(covariates, "X", A, Z, W)]
    check_roles([*given, Z, W])
    names = [name for variable in given for name in variable.columns]
    table = discrete_table(frame, [Z, W, *(Variable(name, kind="discrete") for name in names)])
    strata, index = table.cells(names)
    outcomes, exposures = ([table.rows_with({V.expr: [v]}) for v in V.expr.levels] for V in (W, Z))
    counts = np.zeros((len(strata), len(outcomes), len(exposures)))
    np.add.at(counts, (index, np.argmax(outcomes, axis=0), np.argmax(exposures, axis=0)), 1)

    def stratum(position: int) -> str:
        return ", ".join(f"{name} = {value!r}" for name, value in strata[position].items())

    rows, columns = counts.sum(axis=2), counts.sum(axis=1)
    expected = rows.min(axis=1) * columns.min(axis=1) / rows.sum(axis=1)
    if not expected.all():
        raise EifkitError(
            f"The stratum {stratum(int(expected.argmin()))} lacks a level of {Z.name} or {W.name}, so its rank "
            "cannot be tested. Merge levels or strata; a continuous covariate must be cut into a few."
        )
    if expected.min() < FEW:
        warnings.warn(
            f"The stratum {stratum(int(expected.argmin()))} has a cell that expects {expected.min():.2g} rows, so "
            "the test may overstate the rank. Merge levels or strata.",
            EifkitWarning,
            stacklevel=2,
        )
    full = min(counts.shape[1:])
    tests = pd.DataFrame(
        [np.sum([_wald(cells, size) for cells in counts], axis=0) for size in range(1, full)],
        index=pd.RangeIndex(1, full, name="rank"),
        columns=["statistic", "degrees_of_freedom"],
    ).astype({"degrees_of_freedom": int})
    tests["p_value"] = chi2.sf(tests["statistic"], tests["degrees_of_freedom"])
    return Rank(int(min(tests.index[tests["p_value"] > alpha], default=full)), tests)


def discrete_table(frame: pd.DataFrame, variables: Sequence[Variable]) -> Table:
    """The columns of some discrete variables, none of whose values may be missing."""
    table = read_table(frame, [variable.expr for variable in variables])
    table.require(list(table.columns))
    return table


def _wald(counts: np.ndarray, size: int) -> tuple[float, int]:
    """The test that a table of W by Z has this rank: what it maps between its null spaces must be noise."""
    rows, columns = counts.sum(axis=1), counts.sum(axis=0)
    left, _, right = np.linalg.svd(counts / np.sqrt(np.outer(rows, columns)))
    left, right = left[:, size:] / np.sqrt(rows)[:, None], right[size:].T * np.sqrt(columns)[:, None]
    chances = counts / columns
    residual = (left.T @ chances @ right).ravel()
    # Each level of Z is an independent multinomial sample. Half a row more keeps an empty cell's variance.
    smoothed = (counts + 0.5) / (columns + 0.5 * len(rows))
    covariance = sum(
        np.kron(left.T @ (np.diag(p) - np.outer(p, p)) @ left, np.outer(v, v)) / total
        for p, v, total in zip(smoothed.T, right, columns, strict=True)
    )
    return float(residual @ np.linalg.pinv(covariance, hermitian=True) @ residual), len(residual)
