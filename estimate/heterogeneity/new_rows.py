"""Read rows that were not fitted, in the coding of those that were."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import check_each_once
from eifkit.models.protocol import Column


def coded_rows(frame: pd.DataFrame, columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
    check_each_once(frame, list(columns))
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
    seen: object
    if column.levels is None:
        is_known, seen = np.isfinite(values), "finite numbers"
    else:
        is_known, seen = np.isin(values, column.levels), [column.label(level) for level in column.levels[:12]]
    if not is_known.all():
        raise EifkitError(
            f"The column {column.name!r} holds {series[~is_known].tolist()[0]!r}, where the rows that were fitted "
            f"hold only {seen}."
        )
    return values
