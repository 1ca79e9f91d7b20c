"""Pickle work for another process, and its results for the way back."""

from __future__ import annotations

import io
import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np

from eifkit.estimate.precision import double_precision

#: The objects of a parcel by their position in it, which is the same for the sender and the receiver.
Contents = Mapping[int, Any]
#: Buffers would hold the data twice, and the identity of a plain value means nothing.
_UNTRACKED = (bytes, bytearray, pickle.PickleBuffer, type(None), int, float, str, tuple)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        # numpy would make a view contiguous, and BLAS adds up a contiguous array in another order.
        if type(item) is np.ndarray and item.dtype.kind == "f" and not item.flags.forc:
            return _strided, (item.copy(), item.strides)
        return super().reducer_override(item)


def _strided(values: np.ndarray, strides: tuple[int, ...]) -> np.ndarray:
    reaches = [(length - 1) * stride for length, stride in zip(values.shape, strides, strict=True)]
    memory = np.empty(sum(map(abs, reaches)) + values.itemsize, np.uint8)
    view = np.ndarray(values.shape, values.dtype, memory, -sum(r for r in reaches if r < 0), strides)
    view[...] = values
    return view


def pack(work: Any) -> tuple[bytes, Contents]:
    """A parcel, with lambdas and closures by value, and the objects that went into it."""
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(work)
    memo = pickler.memo.copy().values()
    return file.getvalue(), {position: item for position, item in memo if not isinstance(item, _UNTRACKED)}


def unpack(parcel: bytes) -> tuple[Any, Contents]:
    unpickler: Any = pickle.Unpickler(io.BytesIO(parcel))
    # Otherwise JAX would round its arrays to float32 on arrival.
    with double_precision():
        work = unpickler.load()
    return work, {p: item for p, item in unpickler.memo.copy().items() if not isinstance(item, _UNTRACKED)}


def pack_reply(reply: Any, contents: Contents) -> bytes:
    """What came in the parcel goes back as a position.

    So a fitted law does not carry its design home, and it belongs to the sender's own tasks and models,
    which are compared by identity. Changes that the receiver made to those objects stay behind.
    """
    positions = {id(item): position for position, item in contents.items()}

    class Pickler(_Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return positions.get(id(item))

    file = io.BytesIO()
    Pickler(file).dump(reply)
    return file.getvalue()


def unpack_reply(reply: bytes, contents: Contents) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return contents[position]

    with double_precision():
        return Unpickler(io.BytesIO(reply)).load()
