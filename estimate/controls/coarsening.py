"""Prepare negative controls that come in several columns, or have more levels than the confounder."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations, islice, product
from typing import Any

import pandas as pd

from eifkit.derive.catalog.negative_controls import check_rank, control
from eifkit.derive.language import Variable
from eifkit.derive.roles import Name
from eifkit.errors import EifkitError
from eifkit.estimate.controls.gmm import pool
from eifkit.estimate.controls.rank import discrete_table, rank
from eifkit.estimate.data.frames import as_frame
from eifkit.estimate.data.table import cell_name

__all__ = ["coarsen", "combine", "pool", "rank"]

#: The most pairs of coarsenings. Each is an estimand to fit, and they add little beyond the first few.
MOST_COARSENINGS = 100

Partition = tuple[tuple[Any, ...], ...]


def combine(frame: pd.DataFrame, columns: Sequence[str], name: str) -> tuple[pd.DataFrame, Variable]:
    """A copy of the frame with one control made of several discrete columns, and its Variable.

    It has a level for each combination that occurs, such as "fever=1, rash=0".

    Args:
        frame: A pandas or polars frame.
        columns: The discrete columns.
        name: The new column's name.

    Returns:
        The frame, and the Variable.

    >>> import eifkit as ek, pandas as pd
    >>> frame = pd.DataFrame({"fever": [0, 1, 1], "rash": [0, 0, 1]})
    >>> frame, signs = ek.controls.combine(frame, ["fever", "rash"], "signs")
    >>> signs.levels
    ('fever=0, rash=0', 'fever=1, rash=0', 'fever=1, rash=1')
    """
    if isinstance(columns, str) or not isinstance(columns, Sequence) or not columns:
        raise EifkitError(f"columns must be a list of column names, not {columns!r}.")
    frame = as_frame(frame)
    table = discrete_table(frame, [Variable(column, kind="discrete") for column in columns])
    _check_new(frame, name)
    cells, index = table.cells(columns)
    labels = list(map(cell_name, cells))
    return frame.assign(**{name: [labels[cell] for cell in index]}), Variable(name, levels=labels)


def coarsen(
    frame: pd.DataFrame, control_exposure: Name, control_outcome: Name, rank: int, ordered: bool = True
) -> tuple[pd.DataFrame, dict[str, tuple[Variable, Variable]]]:
    """A copy of the frame with each way to merge the controls into `rank` levels, and the pairs by label.

    If `ordered`, only neighbours among a Variable's sorted levels are merged.

    Args:
        frame: A pandas or polars frame.
        control_exposure: The negative control exposure: a proxy of the confounder that does not affect the outcome.
        control_outcome: The negative control outcome: a proxy of the confounder that the treatment does not affect.
        rank: The number of levels to merge each control into.
        ordered: Whether only neighbours are merged.

    Returns:
        The frame, and a mapping from a label to a pair of Variables.

    >>> import eifkit as ek, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> u = rng.binomial(1, 0.5, 2000)
    >>> a, z, w = rng.binomial([[1], [2], [2]], 0.2 + 0.6 * u)
    >>> frame = pd.DataFrame({"a": a, "z": z, "w": w, "y": a + u + rng.normal(size=2000)})
    >>> Z, W = (ek.Variable(name, levels=range(3)) for name in "zw")
    >>> merged, pairs = ek.controls.coarsen(frame, Z, W, rank=2)
    >>> len(pairs)
    4
    """
    Z, W = control(control_exposure, "control exposure"), control(control_outcome, "control outcome")
    rank = check_rank(rank, Z, W)
    frame = as_frame(frame)
    table = discrete_table(frame, [Z, W])
    split = _cuts if ordered else _partitions
    ways = [list(islice(split(V.levels or (), rank), MOST_COARSENINGS + 1)) for V in (Z, W)]
    if len(ways[0]) * len(ways[1]) > MOST_COARSENINGS:
        raise EifkitError(f"There are over {MOST_COARSENINGS} pairs of coarsenings. Merge some levels first.")
    columns: dict[str, Any] = {}
    merged: list[list[Variable]] = [[], []]
    for V, partitions, variables in zip((Z, W), ways, merged, strict=True):
        column = table.columns[V.columns[0]]
        labels = [column.label(value) for value in table.values[column.name]]
        for partition in partitions:
            name = f"{V.name}[{' | '.join(' + '.join(map(str, part)) for part in partition)}]"
            _check_new(frame, name)
            codes = {level: code for code, part in enumerate(partition) for level in part}
            columns[name] = [codes[label] for label in labels]
            variables.append(Variable(name, levels=range(rank)))
    return frame.assign(**columns), {f"{z.name}, {w.name}": (z, w) for z, w in product(*merged)}


def _cuts(levels: tuple[Any, ...], parts: int) -> Iterator[Partition]:
    for cuts in combinations(range(1, len(levels)), parts - 1):
        yield tuple(levels[start:stop] for start, stop in zip((0, *cuts), (*cuts, None), strict=True))


def _partitions(levels: tuple[Any, ...], parts: int) -> Iterator[Partition]:
    """The last level stands alone, or joins a part of a partition of the others."""
    if parts == 1:
        yield (levels,)
    elif parts <= len(levels):
        rest, last = levels[:-1], levels[-1:]
        yield from ((*partition, last) for partition in _partitions(rest, parts - 1))
        for partition in _partitions(rest, parts):
            for index in range(parts):
                yield (*partition[:index], partition[index] + last, *partition[index + 1 :])


def _check_new(frame: pd.DataFrame, name: str) -> None:
    if name in frame.columns:
        raise EifkitError(f"The frame already has a column {name!r}. Choose another name, or drop it.")
