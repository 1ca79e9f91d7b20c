"""Small operations on arrays that several kinds of model need."""

from __future__ import annotations

from collections.abc import Iterable
from hashlib import sha256
from math import prod

import numpy as np

from eifkit.models.protocol import Array


def split_vector(vector: Array, shapes: Iterable[tuple[str, tuple[int, ...]]]) -> dict[str, Array]:
    """The named parts of a flat vector, which lie in it in the order of `shapes`."""
    parts, start = {}, 0
    for name, shape in shapes:
        parts[name] = vector[start : start + prod(shape)].reshape(shape)
        start += prod(shape)
    return parts


def whitening(gram: np.ndarray, negligible: float) -> np.ndarray:
    """A matrix W with W' gram W = I, less the directions under this share of the largest eigenvalue."""
    sizes, axes = np.linalg.eigh(gram)
    kept = sizes > negligible * sizes[-1]
    return axes[:, kept] / np.sqrt(sizes[kept])


def digest_of(arrays: Iterable[Array]) -> bytes:
    """A key by which to remember a prediction at these points."""
    digest = sha256()
    for array in arrays:
        digest.update(repr(np.shape(array)).encode())
        digest.update(np.ascontiguousarray(array, dtype=float).data)
    return digest.digest()


def stand_in_rows(weights: np.ndarray) -> np.ndarray:
    """Each row's index. A row that is left out copies one that is not, so nothing in it can reach a density."""
    return np.where(weights > 0, np.arange(len(weights)), weights.argmax())


def random_folds(units: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A fold for each row, which the rows of one unit share."""
    distinct, index = np.unique(units, return_inverse=True)
    return np.random.default_rng(seed).permutation(len(distinct))[index] % count
