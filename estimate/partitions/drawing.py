"""The second pass: draw the sample that the models learn from, and a probe of other rows to judge them on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from eifkit.errors import EifkitError
from eifkit.estimate.partitions.census import Census, stacked, witnesses_in
from eifkit.estimate.partitions.passes import Passes
from eifkit.estimate.partitions.tidying import UNIT, WEIGHT, Request, fingerprint_of, tidy, usable

#: The probe has as many rows as the sample, within these limits.
LEAST_PROBE, MOST_PROBE = 20_000, 250_000


@dataclass(frozen=True)
class Placing:
    """Where a partition stands among the others, as the census found it."""

    number: int
    #: The rows before it, and the usable ones.
    start: int
    first_unit: int
    fingerprint: bytes
    heaviest: float

    @classmethod
    def each(cls, census: Census) -> list[Placing]:
        starts, units = (np.cumsum([0, *counts]).tolist() for counts in (census.lengths, census.sizes))
        return [
            cls(number, starts[number], units[number], fingerprint, census.heaviest)
            for number, fingerprint in enumerate(census.fingerprints)
        ]

    def rows(self, partition: pd.DataFrame, request: Request) -> pd.DataFrame:
        """Its usable rows, by their numbers among all. Without clusters, each is a unit of its own."""
        frame = usable(partition, request, tidy(partition, request))
        if fingerprint_of(frame) != self.fingerprint:
            raise EifkitError(
                f"Partition {self.number} came out with other rows, or in another order, when it was computed again, "
                "as it can after a shuffle, a merge or a random draw. A row could then be scored by a model that "
                "learned from it. Call .persist() on the frame, or write it to Parquet and read that."
            )
        # The scale of the weights means nothing, and their squares must not overflow.
        more = {WEIGHT: frame[WEIGHT] / self.heaviest}
        if request.cluster is None:
            more[UNIT] = self.first_unit + np.arange(len(frame))
        return frame.assign(**more).set_axis(frame.index + self.start)


@dataclass(frozen=True, eq=False)
class Drawn:
    """Tidy rows, by their numbers among all."""

    #: The sample, and then any witnesses of what it lacks, whose weight is zero.
    sample: pd.DataFrame
    probe: pd.DataFrame


def rows_wanted(size: int) -> int:
    """Those of the sample and of the probe together."""
    return size + min(max(size, LEAST_PROBE), MOST_PROBE)


def draw(passes: Passes, census: Census, request: Request, size: int, rng: np.random.Generator) -> Drawn:
    """A simple random sample of so many rows, or of as many whole clusters as have at most that many."""
    total, placings = sum(census.sizes), Placing.each(census)
    if census.leading is None:
        units = rng.choice(total, min(rows_wanted(size), total), replace=False)
        sampled = units[:size]
    else:
        reached = census.leading.cumsum()
        units = reached.index[reached <= rows_wanted(size)].to_numpy()
        sampled = reached.index[reached <= size].to_numpy()
    rows = passes.run(partial(_rows_of, request, np.sort(units)), placings, stacked)
    rows = stacked([rows])
    is_sampled = rows[UNIT].isin(sampled)
    sample = rows[is_sampled]
    if not len(sample):
        return Drawn(sample, rows)
    # A witness must not count as a cluster.
    others = census.witnesses.assign(**{WEIGHT: 0.0, UNIT: sampled[0]})
    both = stacked([sample, others[~others.index.isin(sample.index)]])
    needed = witnesses_in(both, request.variables, census.crowded)
    return Drawn(both.iloc[np.union1d(np.arange(len(sample)), needed)], rows[~is_sampled])


def as_written(sample: pd.DataFrame, census: Census, names: Sequence[str]) -> pd.DataFrame:
    """Some columns of the sample, with the dtypes that say how the user meant them."""
    columns = {}
    for name in names:
        column, storage = sample[name], census.storage[name]
        if storage.is_category and "text" in storage.kinds:
            column = column.astype(pd.CategoricalDtype(storage.order or sorted(column.dropna().unique())))
        elif storage.is_category:
            column = column.astype("category")
        elif storage.is_single and _fits_single(column.to_numpy()):
            column = column.astype(np.float32)
        columns[name] = column
    return pd.DataFrame(columns)


def _fits_single(values: np.ndarray) -> bool:
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values, equal_nan=True)


def _rows_of(request: Request, units: np.ndarray, partition: pd.DataFrame, placing: Placing) -> pd.DataFrame:
    frame = placing.rows(partition, request)
    return frame[positions_in(units, frame[UNIT].to_numpy()) >= 0]


def positions_in(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where each value is among some sorted ones, or -1."""
    if not len(ordered):
        return np.full(len(values), -1)
    positions = np.minimum(np.searchsorted(ordered, values), len(ordered) - 1)
    return np.where(ordered[positions] == values, positions, -1)
