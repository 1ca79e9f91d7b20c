"""Evaluate fitted functions at the broadcast points of the protocol."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from math import prod
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from eifkit.models.arrays import digest_of
from eifkit.models.auto.encoding import EncodedRows, Encoding
from eifkit.models.protocol import Values
from eifkit.models.threads import one_thread

#: The most numbers in the encoded points of one piece, and in one remembered result.
CELLS_AT_ONCE = 2**20


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Small trees and matrices gain nothing from threads, and their sums would depend on how many there are."""
    with one_thread, _pools().limit(limits=1, user_api="openmp"):
        yield


class Predictor:
    """Some functions of the predictors, whose outputs go along a new first axis. Invalid points give NaN."""

    #: No one scikit-learn estimator stands behind it.
    estimator = None

    def __init__(
        self, encoding: Encoding, function: Callable[[EncodedRows], np.ndarray], outputs: int = 1
    ) -> None:
        self._encoding, self._function, self._outputs = encoding, function, outputs
        self._recent: list[tuple[bytes, np.ndarray]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_recent": []}

    def at(self, given: Values) -> np.ndarray:
        columns = {name: np.asarray(given[name], dtype=float) for name in self._encoding.schema.columns}
        digest = digest_of(columns.values())
        # A score asks for the mean, each level and each threshold at the same points, one after another.
        for key, result in self._recent:
            if key == digest:
                return result.copy()
        with single_threaded():
            result = self._evaluate(columns)
        if result.size <= CELLS_AT_ONCE:
            self._recent = [(digest, result.copy()), *self._recent[:3]]
        return result

    def _evaluate(self, columns: Values) -> np.ndarray:
        shape = np.broadcast_shapes(*(values.shape for values in columns.values()))
        size, step = prod(shape), max(1024, CELLS_AT_ONCE // max(16, self._encoding.schema.width))
        result = np.full((self._outputs, size), np.nan)
        for start in range(0, size, step):
            piece = slice(start, min(start + step, size))
            flat = {name: np.broadcast_to(values, shape).flat[piece] for name, values in columns.items()}
            points = self._encoding.points(flat, piece.stop - start)
            valid = np.isfinite(points.plain).all(axis=1)
            if valid.all():
                result[:, piece] = self._function(points)
            elif valid.any():
                result[:, piece][:, valid] = self._function(points[valid])
        return result.reshape(self._outputs, *shape)
