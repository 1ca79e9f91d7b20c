"""The first pass: count the rows, and find what a sample could miss.

A plan reads levels, ranges and gaps from its frame. So the sample is joined by a few witnesses: rows of weight zero
that show each level, each extreme and each pattern of missing values. No model learns from them, and yet the plan is
made, or refused, as it would be on all the rows.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.data.frames import FEW_VALUES, bad_weights
from eifkit.estimate.data.reader import MOST_LEVELS
from eifkit.estimate.partitions.tidying import (
    UNIT,
    WEIGHT,
    Request,
    fingerprint_of,
    is_text,
    scrambled,
    tidy,
    usable,
)
from eifkit.models.design.factors import MOST_CATEGORIES


@dataclass(frozen=True)
class Storage:
    """How the partitions that have values in a column store them."""

    #: "text" or "numbers". A column may not have both.
    kinds: frozenset[str] = frozenset()
    is_category: bool = False
    #: The categories in their order, if all those partitions state the same.
    order: tuple[str, ...] | None = None
    is_single: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> Storage:
        if column.isna().all():
            return cls()
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.cat.categories if is_category else column
        is_number = values.dtype.kind in "biuf" or pd.api.types.is_number(column.dropna().iloc[0])
        order = tuple(map(str, values)) if is_category and len(values) <= MOST_CATEGORIES else None
        is_single = str(column.dtype).lower() == "float32"
        return cls(frozenset(["numbers" if is_number else "text"]), is_category, order, is_single)

    @classmethod
    def joined(cls, parts: Sequence[Storage]) -> Storage:
        parts = [part for part in parts if part.kinds]
        orders = {part.order for part in parts}
        return cls(
            frozenset().union(*(part.kinds for part in parts)),
            any(part.is_category for part in parts),
            orders.pop() if len(orders) == 1 else None,
            any(part.is_single for part in parts),
        )


@dataclass(frozen=True, eq=False)
class Census:
    #: For each partition: its rows, those of them that are usable, and its fingerprint.
    lengths: list[int]
    sizes: list[int]
    fingerprints: list[bytes]
    storage: dict[str, Storage]
    #: By column, the rows in which it is missing, and the usable ones in which it is infinite.
    missing: Counter[str]
    infinite: Counter[str]
    weightless: int
    heaviest: float
    #: Tidy rows, by their number among all the rows.
    witnesses: pd.DataFrame
    #: The columns with too many values to be levels.
    crowded: frozenset[str]
    #: The rows of each of the first clusters in a random order, by the cluster's number.
    leading: pd.Series | None


@dataclass(frozen=True)
class Counting:
    """Takes the census of one partition, and merges several."""

    request: Request
    #: Decides the random order of the clusters, of which enough are kept to hold so many `rows`.
    salt: int
    rows: int

    def __call__(self, partition: pd.DataFrame, _: None) -> Census:
        request, whole = self.request, tidy(partition, self.request)
        frame = usable(partition, request, whole)
        crowded = frozenset(name for name in request.variables if _is_crowded(frame[name]))
        numbers = [name for name in request.variables if not is_text(frame[name])]
        missing = {name: int(whole[name].isna().sum()) for name in request.variables}
        missing |= {name: int(partition[name].isna().sum()) for name in request.design}
        return Census(
            [len(whole)],
            [len(frame)],
            [fingerprint_of(frame)],
            {name: Storage.of(partition[name]) for name in request.columns},
            Counter(missing),
            Counter({name: int(np.isinf(frame[name].to_numpy()).sum()) for name in numbers}),
            int((whole[WEIGHT] == 0).sum()),
            float(frame[WEIGHT].to_numpy().max(initial=0.0)),
            _plain(frame.iloc[witnesses_in(frame, request.variables, crowded)]),
            crowded,
            None if request.cluster is None else self._leading(frame[UNIT].value_counts()),
        )

    def merge(self, parts: Sequence[Census]) -> Census:
        starts, names = np.cumsum([0, *(sum(part.lengths) for part in parts)]), self.request.variables
        storage = {name: Storage.joined([part.storage[name] for part in parts]) for name in parts[0].storage}
        rows = stacked(
            [p.witnesses.set_axis(p.witnesses.index + s) for p, s in zip(parts, starts, strict=False)]
        )
        # Such a column is refused, once the census is whole.
        names = tuple(name for name in names if len(storage[name].kinds) < 2)
        crowded = frozenset(name for name in names if _is_crowded(rows[name])).union(
            *(p.crowded for p in parts)
        )
        counts = [part.leading for part in parts if part.leading is not None]
        return Census(
            [length for part in parts for length in part.lengths],
            [size for part in parts for size in part.sizes],
            [fingerprint for part in parts for fingerprint in part.fingerprints],
            storage,
            sum((part.missing for part in parts), Counter()),
            sum((part.infinite for part in parts), Counter()),
            sum(part.weightless for part in parts),
            max(part.heaviest for part in parts),
            rows.iloc[witnesses_in(rows, names, crowded)],
            crowded,
            self._leading(pd.concat(counts).groupby(level=0).sum()) if counts else None,
        )

    def _leading(self, counts: pd.Series) -> pd.Series:
        """A cluster that leads in all the rows leads in any partition that has it, so its count is whole."""
        counts = counts.iloc[np.argsort(scrambled(counts.index.to_numpy(), self.salt))]
        return counts[counts.cumsum() - counts < self.rows]


def check_census(census: Census, request: Request, may_drop: bool) -> None:
    """Refuse what is wrong whatever the estimand needs."""
    if sum(census.lengths) < 2:
        raise EifkitError(f"The data have {sum(census.lengths)} rows, and an estimate needs at least 2.")
    for name, storage in census.storage.items():
        if not storage.kinds:
            raise EifkitError(f"Every value of the column {name!r} is missing.")
        if len(storage.kinds) > 1:
            raise EifkitError(
                f"The column {name!r} holds numbers in some partitions and text in others. Give it one dtype."
            )
        if census.infinite[name]:
            raise EifkitError(
                f"The column {name!r} is infinite in {census.infinite[name]:,} rows. Recode them."
            )
        if name in census.crowded and (storage.is_category or "text" in storage.kinds):
            raise EifkitError(
                f"The column {name!r} has over {MOST_CATEGORIES:,} levels. Merge the rare ones, or convert it to "
                "numbers if it is a measurement."
            )
        if name in request.design and census.missing[name] and not may_drop:
            role = "weights" if name == request.weights else "cluster"
            raise EifkitError(
                f"The {role} column {name!r} has missing values in {census.missing[name]:,} rows. Fill them, or use "
                'missing="complete-cases".'
            )
    if request.weights is not None and not census.heaviest:
        raise bad_weights(request.weights)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tidy frames as one, with text as objects."""
    return pd.concat([_plain(frame) for frame in frames if len(frame)] or [_plain(frames[0])])


def witnesses_in(frame: pd.DataFrame, names: Sequence[str], crowded: Collection[str]) -> np.ndarray:
    """The positions of the first rows that show all that a plan reads from these columns.

    Complete rows have witnesses of their own, since the others may be dropped.
    """
    gaps = frame[list(names)].isna()
    is_incomplete, found = gaps.to_numpy().any(axis=1), [np.zeros(0, dtype=int)]
    for rows in np.flatnonzero(~is_incomplete), np.flatnonzero(is_incomplete):
        for name in names:
            seen = rows[~gaps[name].to_numpy()[rows]] if is_incomplete.any() else rows
            column = frame[name] if len(seen) == len(frame) else frame[name].iloc[seen]
            found += [seen[positions] for positions in _telling(column, name in crowded)]
    patterns = np.flatnonzero(is_incomplete)[~gaps[is_incomplete].duplicated().to_numpy()]
    return np.unique(np.concatenate([*found, patterns[:MOST_CATEGORIES]]))


def _telling(column: pd.Series, is_crowded: bool) -> Iterator[np.ndarray]:
    """Of a column without gaps: each value, or else its ends, a fraction, and enough to show that it has many."""
    if not len(column):
        return
    if not is_crowded:
        yield _firsts(column)
        return
    head = _firsts(column.iloc[:MOST_LEVELS])
    yield (head if len(head) > FEW_VALUES else _firsts(column))[: FEW_VALUES + 1]
    if not is_text(column):
        values = column.to_numpy()
        yield np.array([values.argmin(), values.argmax(), (values != np.round(values)).argmax()])


def _firsts(column: pd.Series) -> np.ndarray:
    return np.flatnonzero(~column.duplicated().to_numpy())


def _is_crowded(column: pd.Series) -> bool:
    """Whole numbers may be the codes of a factor, which can have more levels than a discrete variable."""
    # The first rows usually settle it.
    for some in column.iloc[: 2 * MOST_CATEGORIES], column:
        distinct = some.dropna().unique()
        are_codes = is_text(column) or np.array_equal(distinct, np.round(distinct))
        if len(distinct) > (MOST_CATEGORIES if are_codes else MOST_LEVELS):
            return True
    return False


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    labelled = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    return frame.astype(dict.fromkeys(labelled, object)) if labelled else frame
