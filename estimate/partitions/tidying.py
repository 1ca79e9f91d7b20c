"""Read one partition into a form that does not depend on its dtypes or its index."""

from __future__ import annotations

from dataclasses import dataclass
from hashlib import sha256

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import bad_weights, encode

#: The columns of a tidy frame that hold each row's sampling weight, and the number that stands for its cluster.
WEIGHT, UNIT = "(sampling weight)", "(cluster number)"


@dataclass(frozen=True)
class Request:
    """What a fit reads from each partition."""

    variables: tuple[str, ...]
    weights: str | None
    cluster: str | None

    @property
    def design(self) -> list[str]:
        return [name for name in (self.weights, self.cluster) if name is not None]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.variables, *self.design]))


def tidy(partition: pd.DataFrame, request: Request) -> pd.DataFrame:
    """Every row by its position, with numbers as floats and text as categories."""
    columns = {name: _values(name, partition[name]) for name in request.variables}
    columns[WEIGHT] = np.ones(len(partition))
    if request.weights is not None:
        columns[WEIGHT] = weights = _values(request.weights, partition[request.weights])
        if isinstance(weights, pd.Categorical) or (np.isinf(weights) | (weights < 0)).any():
            raise bad_weights(request.weights)
    if request.cluster is not None:
        columns[UNIT] = _cluster_numbers(partition[request.cluster])
    return pd.DataFrame(columns, copy=False)


def usable(partition: pd.DataFrame, request: Request, frame: pd.DataFrame) -> pd.DataFrame:
    """The rows of a partition's tidy frame that have a weight above zero, and a cluster if there are any."""
    kept = frame[WEIGHT].to_numpy() > 0
    if request.cluster is not None:
        kept &= partition[request.cluster].notna().to_numpy()
    return frame if kept.all() else frame[kept]


def is_text(column: pd.Series) -> bool:
    """For a column of a tidy frame, or of several that were joined."""
    return column.dtype != float


def scrambled(numbers: np.ndarray, salt: int) -> np.ndarray:
    """Whole numbers mapped one to one onto others that look random, by SplitMix64's finaliser."""
    bits = numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salt)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def fingerprint_of(frame: pd.DataFrame) -> bytes:
    """Changes with the values and with the order of the rows."""
    digest, multipliers = sha256(), scrambled(np.arange(len(frame)), 0) | np.uint64(1)
    for _, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            bits = pd.util.hash_pandas_object(column, index=False).to_numpy()
        else:
            bits = column.to_numpy().view(np.uint64)
        # Round numbers differ in their high bits alone, which a product would push out.
        digest.update(((bits ^ (bits >> np.uint64(32))) @ multipliers).tobytes())
    return digest.digest()


def _values(name: str, column: pd.Series) -> np.ndarray | pd.Categorical:
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = _factorized(name, column)
    if pd.api.types.infer_dtype(distinct) in ("string", "interval"):
        return pd.Categorical.from_codes(codes, [str(label) for label in distinct])
    # The spare last place is for the code -1 of a missing value.
    return np.append(encode(name, pd.Series(distinct, dtype=object))[0], np.nan)[codes]


def _factorized(name: str, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise EifkitError(f"The column {name!r} holds lists or records. Flatten it.") from None
    return codes, np.asarray(distinct, dtype=object)


def _cluster_numbers(column: pd.Series) -> np.ndarray:
    """The same for 7, 7.0 and the category 7. Should two labels share a hash, their union is a cluster too."""
    if column.dtype.kind in "biu" and not column.hasnans:
        return column.to_numpy().astype(np.int64)
    codes, distinct = _factorized(str(column.name), column)
    kind = pd.api.types.infer_dtype(distinct)
    if kind in ("integer", "boolean"):
        numbers = (distinct % 2**64).astype(np.uint64).view(np.int64)
    elif kind in ("floating", "mixed-integer-float"):
        floats = distinct.astype(float)
        is_whole = (floats == np.round(floats)) & (np.abs(floats) < 2.0**63)
        numbers = np.where(is_whole, np.where(is_whole, floats, 0).astype(np.int64), floats.view(np.int64))
    else:
        labels = np.array([str(label) for label in distinct], dtype=object)
        numbers = pd.util.hash_array(labels, categorize=False).view(np.int64)
    return np.append(numbers, 0)[codes]
