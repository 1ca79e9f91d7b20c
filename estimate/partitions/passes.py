"""Passes over the partitions of a Dask frame. This is the only module that builds Dask's graphs.

Results are merged along a tree that the partitions' order fixes, and each task has one thread for its sums. So
neither the scheduler, the number of workers nor a repeated task changes a digit.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from threadpoolctl import ThreadpoolController

from eifkit.estimate.parallel.remote import TURN, Call, ItemOutcome, forget, outcomes_of
from eifkit.estimate.parallel.shipping import pack

#: How many results one task merges.
FAN = 4
#: Makes one result from several, which come in the order of their partitions.
Merge = Callable[[Sequence[Any]], Any]


class Passes:
    """Some columns of a Dask frame, and the client that was named for them, if one was."""

    def __init__(self, frame: Any, columns: Sequence[str], client: Any) -> None:
        self._parts, self._client = frame[list(columns)].to_delayed(), client

    def __len__(self) -> int:
        return len(self._parts)

    def run(self, function: Callable[..., Any], extras: Sequence[Any], merge: Merge) -> Any:
        """The merged values of `function(partition, extra)`."""
        call, outcomes = self._mapped(function, extras)
        return self._computed(call, _tree(outcomes, merge))[0]

    def run_grouped(
        self,
        function: Callable[..., tuple[Any, Any]],
        extras: Sequence[Any],
        merge: Merge,
        regroup: Callable[[int, int, Sequence[Any]], Any],
        finish: Callable[[Any], Any],
        merge_finished: Merge,
    ) -> list[Any]:
        """For a function that also gives totals by key, of which there may be too many for one process.

        `regroup(place, digit, totals)` adds up those whose key has a digit in some place, in base `FAN`. After enough
        rounds each key is in one task alone, which `finish` reduces. No task holds more than `FAN` partitions' keys.
        """
        call, outcomes = self._mapped(function, extras)
        firsts = [_task(_element, 0)(outcome) for outcome in outcomes]
        groups, place = [[_task(_element, 1)(outcome) for outcome in outcomes]], 0
        while len(groups[0]) > 1:
            groups = [
                [_task(_merged, partial(regroup, place, digit))(*some) for some in _batches(group)]
                for group in groups
                for digit in range(FAN)
            ]
            place += 1
        finished = [_task(_merged, partial(_of_only, finish))(*group) for group in groups]
        return self._computed(call, _tree(firsts, merge), _tree(finished, merge_finished))

    def _mapped(self, function: Callable[..., Any], extras: Sequence[Any]) -> tuple[Call, list[Any]]:
        from dask import delayed

        call = Call.here()
        call = replace(call, threads=dict.fromkeys(call.threads, 1))
        # As a task of the graph, and not scattered, it outlives any worker.
        parcel = delayed(pack(partial(_spread_over, function))[0], f"eifkit-{call.name}", traverse=False)
        pairs = zip(self._parts, extras, strict=True)
        return call, [_task(_applied, call, extra)(parcel, part) for part, extra in pairs]

    def _computed(self, call: Call, *roots: Any) -> list[Any]:
        import dask

        try:
            # Dask's threads share the warning filters, which this also puts back as they were.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                outcomes = dask.compute(*roots, scheduler=self._client)
        finally:
            forget(call)
        return [outcome.result() for outcome in outcomes]


def _task(function: Callable[..., Any], *constants: Any) -> Callable[..., Any]:
    """Dask would take dataclasses and lists among the arguments apart, so the constants are bound first."""
    from dask import delayed

    return delayed(partial(function, *constants), pure=False)


def _batches(tasks: Sequence[Any]) -> list[Sequence[Any]]:
    return [tasks[start : start + FAN] for start in range(0, len(tasks), FAN)]


def _tree(tasks: Sequence[Any], merge: Merge) -> Any:
    while len(tasks) > 1:
        tasks = [_task(_merged, merge)(*some) for some in _batches(tasks)]
    return tasks[0]


def _spread_over(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return function(*arguments)


def _of_only(function: Callable[[Any], Any], values: Sequence[Any]) -> Any:
    return function(*values)


def _applied(call: Call, extra: Any, parcel: bytes, partition: Any) -> ItemOutcome:
    found = outcomes_of(call, parcel, [(partition, extra)])
    assert found is not None
    return found[0][0]


def _element(position: int, outcome: ItemOutcome) -> ItemOutcome:
    if outcome.error is not None:
        return outcome
    return ItemOutcome(outcome.value[position], None, outcome.notices if position == 0 else [])


def _merged(merge: Merge, *outcomes: ItemOutcome) -> ItemOutcome:
    """Errors travel as values, so that the one that is raised is the earliest partition's, whichever ran first."""
    for outcome in outcomes:
        if outcome.error is not None:
            return outcome
    notices = {str(notice.warning): notice for outcome in outcomes for notice in outcome.notices}
    with TURN, _thread_pools().limit(limits=1):
        value = merge([outcome.value for outcome in outcomes])
    return ItemOutcome(value, None, list(notices.values()))


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes longer than a merge, which uses only numpy's."""
    return ThreadpoolController()
