"""A hit at a float distance as one int64, `the float32's bits << 32 | row`, so hits sort as they rank."""

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.errors import InputError
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.compiled import kernel, subkernel

NO_KEY = 0x7F800000 << 32  # at an infinite distance
_ROWS = 1 << 32
_BATCH_QUERIES = 4096
_BATCH_HITS = 1 << 19


def check_searchable(rows: int) -> None:
    if rows > _ROWS:
        raise InputError(
            f"{rows:,} rows are more than one search can rank. Split them into parts of {_ROWS:,}."
        )


@kernel
def as_keys(distances: Matrix, rows: Matrix) -> Matrix:
    """From float32 distances, and rows of the same shape."""
    keys = np.empty(rows.shape, np.int64)
    for query in range(len(rows)):
        for place in range(rows.shape[1]):
            keys[query, place] = key_of(distances[query, place], rows[query, place])
    return keys


def split_keys(keys: Matrix, normalizer: Normalizer) -> tuple[Matrix, Matrix]:
    """Keys of scores, as the distances that users see, and rows."""
    scores = (keys >> 32).astype(np.int32).view(np.float32)
    return normalizer.metric.distances(scores, normalizer.radius), rows_of(keys)


def smallest_keys(k: int, *keys: Matrix) -> Matrix:
    """Each query's best `k` among several rankings of different rows, in order."""
    return np.sort(np.hstack(keys), axis=1)[:, :k]


def batch_size(k: int) -> int:
    """Queries to search together: many share each cell, and their hits stay within a few megabytes."""
    return min(max(_BATCH_HITS // max(k, 1), 1), _BATCH_QUERIES)


def rows_of(keys: Array) -> Array:
    return keys & (_ROWS - 1)


@subkernel
def key_of(distance: float, row: int) -> int:
    """Floats from 0 order as their bits do; less than 0 counts as 0."""
    return max(np.int64(np.float32(distance).view(np.int32)), 0) << 32 | np.int64(row)  # type: ignore


@subkernel
def distance_of(key: int) -> float:
    return np.int32(key >> 32).view(np.float32)  # type: ignore[return-value]


@subkernel
def select_smallest(keys: Vector, count: int, k: int) -> None:
    """Move the `k` smallest of `count` distinct keys to the front, the largest of them last."""
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) >> 1
        a, b, c = keys[low], keys[middle], keys[high]
        pivot = max(min(a, b), min(max(a, b), c))
        keys[low if pivot == a else middle if pivot == b else high] = c
        place = np.uint64(low)
        for i in range(np.uint64(low), np.uint64(high)):  # Lomuto's partition, with no branch to mispredict
            key = keys[i]
            keys[i] = keys[place]
            keys[place] = key
            place += np.uint64(key < pivot)
        keys[high] = keys[place]
        keys[place] = pivot
        low = np.int64(place) + 1 if np.int64(place) < k else low  # type: ignore[assignment]
        high = np.int64(place) - 1 if np.int64(place) >= k - 1 else high  # type: ignore[assignment]
