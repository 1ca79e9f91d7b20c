"""Hold BLAS to one thread during a fit whose matrices are too small to share."""

from __future__ import annotations

from threading import Lock
from typing import Any


class _OneThread:
    """Limits BLAS while any fit is inside, and restores it after the last.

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
