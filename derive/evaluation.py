"""An estimand and its influence function on a law that is known."""

from __future__ import annotations

from typing import Any

import pandas as pd

from eifkit.derive.core.doses.rates import varied
from eifkit.derive.core.grammar import check_means
from eifkit.derive.finite.tables import Exact, on_table
from eifkit.derive.language import as_estimand
from eifkit.derive.smooth.stated import ByQuadrature
from eifkit.errors import EifkitError


def exact(estimand: Any, table: pd.DataFrame, density: Any = None) -> Exact | ByQuadrature:
    """Evaluate an estimand on a known law: in rational arithmetic, or under a `density` to nine digits.

    Args:
        estimand: An expression with no free variable.
        table: A row for each cell, and a column "mass". The masses are scaled to sum to one, so counts will do.
        density: A formula for the joint density, up to a constant, in place of the masses. Each continuous
            variable then ranges from its least value in the table to its greatest, and the others take its values.

    Returns:
        The estimand's `value`, and its `influence` function at each row of the table.

    >>> import eifkit as ek, pandas as pd
    >>> Y = ek.Variable("Y", kind="continuous")
    >>> ek.exact(ek.E(Y), pd.DataFrame({"Y": [0, 1], "mass": [1, 3]})).value
    0.75
    >>> round(ek.exact(ek.E(Y), pd.DataFrame({"Y": [0, 1]}), density=Y**2).value, 9)
    0.75
    """
    estimand = as_estimand(estimand)
    check_means(estimand.expr)
    if not isinstance(table, pd.DataFrame):
        raise EifkitError(f"The table must be a pandas DataFrame, not a {type(table).__name__}.")
    if density is not None:
        if "mass" in table.columns:
            raise EifkitError('Give the law by the column "mass" or by density=, and not by both.')
        return ByQuadrature(estimand, density, table)
    if along := varied(estimand.expr):
        raise EifkitError(
            f"A table of masses has no derivative in {along[0].title}. Give the law as a formula, with density=."
        )
    return on_table(estimand, table)
