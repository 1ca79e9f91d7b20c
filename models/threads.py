"""Hold BLAS to one thread while its matrices are too narrow to share."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from threading import Lock
from typing import Any

#: From this many columns on, a design's products are worth sharing between threads.
WIDE_DESIGN = 200


class _OneThread:
    """Limits BLAS while any caller is inside, and restores it after the last.

    Its threads gain nothing on narrow matrices, and on a busy machine they spin against one another and
    against JAX's, which makes each step many times slower.
    """

    def __init__(self) -> None:
        self._lock, self._inside = Lock(), 0
        self._pools: Any = None
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._pools is None:
                from threadpoolctl import ThreadpoolController

                self._pools = ThreadpoolController()
            if not self._inside:
                self._limit = self._pools.limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()


one_thread = _OneThread()


def threads_for(columns: int) -> AbstractContextManager[Any]:
    """One thread for a narrow design, however few its rows: BLAS shares out even a tiny Gram matrix."""
    return one_thread if columns < WIDE_DESIGN else nullcontext()
