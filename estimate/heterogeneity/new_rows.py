"""Read rows that were not fitted, in the coding of those that were."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.models.protocol import Column


def coded_rows(frame: pd.DataFrame, columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
    if absent := [name for name in columns if name not in frame.columns]:
        raise EifkitError(f"The data lack the columns {absent}.")
    if twice := [name for name in columns if frame[name].ndim > 1]:
        raise EifkitError(f"The data have more than one column named {twice[0]!r}. Rename or drop one.")
    return {name: _coded(frame[name], column) for name, column in columns.items()}


def _coded(series: pd.Series, column: Column) -> np.ndarray:
    gaps = series.isna().to_numpy()
    if column.labels is not None:
        values = pd.Index(column.labels).get_indexer(series.astype(object).map(str)).astype(float)
        is_marked = str(column.labels[-1]).startswith("(missing)")
        filling = len(column.labels) - 1.0 if is_marked else None
    else:
        try:
            values, filling = series.to_numpy(dtype=float, na_value=np.nan), column.filled
        except (TypeError, ValueError):
            raise EifkitError(
                f"The column {column.name!r} was fitted as numbers, and here it holds text."
            ) from None
    if gaps.any():
        if filling is None:
            raise EifkitError(
                f"The column {column.name!r} is missing in {gaps.sum():,} rows. Fill or drop them."
            )
        values = np.where(gaps, filling, values)
    is_known = np.isfinite(values) if column.levels is None else np.isin(values, column.levels)
    if not is_known.all():
        seen = (
            "finite numbers"
            if column.levels is None
            else [column.label(level) for level in column.levels][:12]
        )
        raise EifkitError(
            f"The column {column.name!r} holds {series[~is_known].tolist()[0]!r}, where the rows that were fitted "
            f"hold only {seen}."
        )
    return values
