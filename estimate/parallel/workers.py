"""Apply a function to many items, here or through an executor, with the same results either way."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from queue import SimpleQueue
from tempfile import TemporaryDirectory
from typing import Any

from eifkit.estimate.parallel.progress import progress
from eifkit.estimate.parallel.remote import THREADS, Call, ExecutorError, ItemOutcome, work
from eifkit.estimate.parallel.shipping import pack, unpack_reply


def check_executor(executor: Any) -> None:
    if executor is None:
        return
    if _is_dask(executor):
        if executor.asynchronous or executor.status != "running":
            raise ExecutorError("executor= needs a Dask Client that is running, and is not asynchronous.")
    elif not isinstance(executor, Executor):
        raise ExecutorError(
            f"executor= takes a concurrent.futures executor or a Dask Client; got {executor!r}."
        )
    elif isinstance(executor, ThreadPoolExecutor):
        raise ExecutorError(THREADS)
    elif (context := getattr(executor, "_mp_context", None)) and context.get_start_method() == "fork":
        raise ExecutorError(
            "This executor forks, and a forked process can hang once JAX has started its threads. Use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


@contextmanager
def spread(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    executor: Any,
    description: str | None = None,
    batch: int = 1,
    finished: Callable[[Any, Any], None] = lambda item, value: None,
) -> Iterator[Iterator[Any]]:
    """The function's value at each item, in order, each with the warnings or the error that it raised.

    The function holds the data, and goes to each worker once. Items are small, and go `batch` at a time.
    `finished` hears of each value as it arrives, in any order. Leaving cancels what has not started.
    """

    def serially() -> Generator[Any]:
        for item in items:
            value = function(item)
            finished(item, value)
            yield value

    values = serially() if executor is None else _remotely(function, items, executor, batch, finished)
    with closing(values), closing(progress(values, description, len(items))) as shown:
        yield shown


def _remotely(
    function: Callable[[Any], Any],
    items: Sequence[Any],
    executor: Any,
    batch: int,
    finished: Callable[[Any, Any], None],
) -> Generator[Any]:
    if not items:
        return
    with _blaming("The work cannot be sent to a worker", "Keep files, locks and executors out of it"):
        parcel, contents = pack(function)
    call, arrivals = Call.here(), SimpleQueue[tuple[int, Any]]()
    pending: dict[int, Any] = {}
    outcomes: dict[int, ItemOutcome] = {}

    def submit(start: int, source: Any) -> None:
        with _blaming("The executor takes no work", "Start a new one"):
            pending[start] = executor.submit(work, call, source, items[start : start + batch])
        pending[start].add_done_callback(lambda future: arrivals.put((start, future)))

    def receive() -> None:
        start, future = arrivals.get()
        del pending[start]
        with _blaming(
            "A worker failed",
            'If it died, look for a lack of memory, or a script without `if __name__ == "__main__":`',
        ):
            reply = future.result()
            arrived = [] if reply is None else unpack_reply(reply, contents)
        if reply is None:
            submit(start, parcel)
        for index, outcome in enumerate(arrived, start):
            outcomes[index] = outcome
            if outcome.error is None:
                finished(items[index], outcome.value)

    with _posted(parcel, executor, call) as source:
        try:
            for start in range(0, len(items), batch):
                submit(start, source)
            for index in range(len(items)):
                while index not in outcomes:
                    receive()
                yield outcomes.pop(index).result()
        finally:
            if not _is_dask(executor):
                for future in pending.values():
                    future.cancel()
            elif pending and executor.status == "running":
                executor.cancel(list(pending.values()))


@contextmanager
def _posted(parcel: bytes, executor: Any, call: Call) -> Iterator[Any]:
    """Put a parcel where each worker can fetch it once."""
    if _is_dask(executor):
        # Scattered data die with the workers that hold them, but the scheduler can repeat a task.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = executor.submit(bytes, parcel, key=f"eifkit-{call.name}")
        try:
            yield future
        finally:
            future.release()
        return
    # An Executor cannot address one worker, so the workers come for the parcel themselves.
    with TemporaryDirectory(prefix="eifkit-", ignore_cleanup_errors=True) as folder:
        path = Path(folder, call.name)
        path.write_bytes(parcel)
        yield path


def _is_dask(executor: Any) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


@contextmanager
def _blaming(fault: str, advice: str) -> Iterator[None]:
    try:
        yield
    except ExecutorError:
        raise
    except Exception as error:
        raise ExecutorError(f"{fault} ({type(error).__name__}: {error}). {advice}.") from error
