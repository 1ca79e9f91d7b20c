"""What runs in a worker: open a parcel once, and apply it as its sender would have."""

from __future__ import annotations

import os
import sys
import threading
import traceback
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from eifkit.errors import EifkitError
from eifkit.estimate.parallel.notices import Notice, held_warnings
from eifkit.estimate.parallel.progress import no_progress
from eifkit.estimate.parallel.shipping import Contents, pack_reply, unpack, unpack_reply

#: The switches of JAX that decide precision and random numbers.
JAX_SETTINGS = ("enable_x64", "default_prng_impl", "threefry_partitionable")
_PROCESS = uuid.uuid4().hex
#: Warning filters and BLAS's threads belong to a whole process, so its threads take turns.
TURN = threading.RLock()
#: The latest parcel by its call: the function, the parcel's contents, and the thread pools that it loaded.
_opened: dict[str, tuple[Callable[[Any], Any], Contents, ThreadpoolController]] = {}


class ExecutorError(EifkitError):
    """A fault of the executor, which says nothing about the data or the estimator."""


THREADS = (
    "executor= needs processes, since threads share their warning filters and BLAS's settings. Use "
    'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")), or a Dask Client with processes.'
)


@dataclass(frozen=True)
class Call:
    """One use of an executor, with the state of the caller that decides a result's last bits."""

    name: str
    process: tuple[str, int]
    thread: int
    versions: dict[str, str]
    threads: dict[str, int]
    jax_settings: dict[str, Any]
    #: None if the caller has not imported scikit-learn, which then has no need to be imported by a worker.
    scikit_settings: dict[str, Any] | None
    float_errors: Any

    @classmethod
    def here(cls) -> Call:
        import jax

        return cls(
            uuid.uuid4().hex,
            (_PROCESS, os.getpid()),
            threading.get_ident(),
            _versions(),
            {pool["prefix"]: pool["num_threads"] for pool in _thread_pools().info()},
            {name: getattr(jax, name).value for name in JAX_SETTINGS},
            sys.modules["sklearn"].get_config() if "sklearn" in sys.modules else None,
            np.geterr(),
        )

    @contextmanager
    def settings(self) -> Iterator[None]:
        """The caller's settings of each library, after which the worker has its own again."""
        import jax

        with ExitStack() as stack:
            for name, value in self.jax_settings.items():
                stack.enter_context(getattr(jax, name)(value))
            if self.scikit_settings is not None:
                from sklearn import config_context

                stack.enter_context(config_context(**self.scikit_settings))
            stack.enter_context(np.errstate(**self.float_errors))
            yield


@dataclass(frozen=True)
class ItemOutcome:
    value: Any
    error: Exception | None
    notices: list[Notice]

    def result(self) -> Any:
        """The value, after the warnings and in place of the error, as if it had been computed here."""
        for notice in self.notices:
            notice.warn()
        if self.error is not None:
            raise self.error
        return self.value


def work(call: Call, parcel: bytes | Path, items: Sequence[Any]) -> bytes | None:
    """The outcomes of the items up to the first error, or None if the parcel's file is not on this machine."""
    if call.process == (_PROCESS, os.getpid()) and call.thread != threading.get_ident():
        raise ExecutorError(THREADS)
    with TURN:
        found = outcomes_of(call, parcel, items)
        return None if found is None else pack_reply(*found)


def outcomes_of(
    call: Call, parcel: bytes | Path, items: Sequence[Any]
) -> tuple[list[ItemOutcome], Contents] | None:
    """The same before they are packed, with the parcel's contents."""
    if call.versions != _versions():
        raise ExecutorError(f"A worker has {_versions()}, and the caller {call.versions}. Install the same.")
    with TURN:
        if call.name not in _opened:
            _opened.clear()
            try:
                parcel = parcel.read_bytes() if isinstance(parcel, Path) else parcel
            except OSError:
                return None
            _opened[call.name] = *_open(parcel), _thread_pools()
        function, contents, pools = _opened[call.name]
        outcomes = []
        # The number of threads decides the order of a long sum.
        with pools.limit(limits=call.threads), no_progress():
            for item in items:
                with call.settings():
                    outcomes.append(_outcome_of(function, item))
                if outcomes[-1].error is not None:
                    break
        return outcomes, contents


def forget(call: Call) -> None:
    """Free a parcel that the caller's own process has opened."""
    with TURN:
        _opened.pop(call.name, None)


def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (it has a BLAS of its own, which must be loaded to be counted)

    return ThreadpoolController()


def _open(parcel: bytes) -> tuple[Any, Contents]:
    try:
        return unpack(parcel)
    except (ImportError, AttributeError) as error:
        raise ExecutorError(
            f"A worker cannot load your code: {error}. Install its module on the workers, or send it along "
            "with cloudpickle.register_pickle_by_value(module)."
        ) from error


def _outcome_of(function: Callable[[Any], Any], item: Any) -> ItemOutcome:
    value, failure = None, None
    with held_warnings() as notices:
        try:
            value = function(item)
        except Exception as error:
            failure = portable(error, EifkitError if isinstance(error, EifkitError) else RuntimeError)
            if not isinstance(error, EifkitError):
                failure.add_note(f"In a worker:\n{traceback.format_exc()}")
    return ItemOutcome(
        value, failure, [replace(n, warning=portable(n.warning, UserWarning)) for n in notices]
    )


def portable(error: Exception, otherwise: type[Exception]) -> Any:
    """An exception or warning, or a stand-in if its class takes arguments that pickle does not keep."""
    try:
        if str(unpack_reply(pack_reply(error, {}), {})) == str(error):
            return error
    except Exception:
        pass
    return otherwise(str(error) if isinstance(error, otherwise) else f"{type(error).__name__}: {error}")


@cache
def _versions() -> dict[str, str]:
    return {name: version(name) for name in ("eifkit", "jax", "numpy", "numpyro", "scikit-learn", "scipy")}
