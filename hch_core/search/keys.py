"""A hit as one int64, `its float32 score << 32 | its row`, so that hits sort as they rank."""

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.errors import InputError
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.compiled import inlined, strict_kernel, strict_subkernel

NO_KEY = 0x7F800000 << 32  # at an infinite distance
ROW_MASK = 0xFFFFFFFF
_BATCH_QUERIES = 4096
_BATCH_HITS = 1 << 19
_SORTED_IN_KERNEL = 16  # NumPy sorts more keys than this faster
_INSERTED = 16  # keys


def check_searchable(rows: int) -> None:
    if rows > ROW_MASK:
        raise InputError(
            f"{rows:,} rows are more than one search can rank. Split them into parts of {ROW_MASK:,}."
        )


def as_keys(scores: Matrix, rows: Matrix) -> Matrix:
    """From scores, and rows of the same shape."""
    bits = scores.astype(np.float32, copy=False).view(np.int32)
    return (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64) << 32 | rows


def rows_of(keys: Array) -> Array:
    return keys & ROW_MASK


def scores_of(keys: Array) -> Array:
    bits = (keys >> 32).astype(np.int32)
    return (bits ^ (bits >> 31 & 0x7FFFFFFF)).view(np.float32)


def smallest_keys(k: int, *keys: Matrix) -> Matrix:
    """Each query's best `k` among several rankings of different rows, in order."""
    return np.sort(np.hstack(keys), axis=1)[:, :k]


def ranked_hits(keys: Matrix, k: int, normalizer: Normalizer) -> tuple[Matrix, Matrix]:
    """The distances that users see, and the rows, of each query's best `k`."""
    if is_long := keys.shape[1] > _SORTED_IN_KERNEL:
        keys.sort(axis=1)
    return _split(keys, k, not is_long, normalizer.metric.distance_rule(float(normalizer.radius)))


def split_keys(keys: Matrix, normalizer: Normalizer) -> tuple[Matrix, Matrix]:
    """As `ranked_hits`, for all the keys in the order that they have."""
    return _split(keys, keys.shape[1], False, normalizer.metric.distance_rule(float(normalizer.radius)))


def distances_of(keys: Vector, normalizer: Normalizer) -> Vector:
    return split_keys(keys.reshape(1, -1), normalizer)[0][0]


def batch_size(k: int) -> int:
    """Queries to search together: many share each list, and their hits stay within a few megabytes."""
    return min(max(_BATCH_HITS // max(k, 1), 1), _BATCH_QUERIES)


@strict_kernel
def _split(keys: Matrix, k: int, unsorted: bool, rule: tuple[bool, float, float]) -> tuple[Matrix, Matrix]:
    shape = len(keys), min(k, keys.shape[1])
    distances, rows = np.empty(shape, np.float64), np.empty(shape, np.int64)
    for query in range(len(keys)):
        if unsorted:
            _insertion_sort(keys[query])
        fill_hits(keys[query], rule, distances[query], rows[query])
    return distances, rows


@strict_subkernel
def fill_hits(keys: Vector, rule: tuple[bool, float, float], distances: Vector, rows: Vector) -> None:
    """From the first keys, by a `Metric.distance_rule`."""
    root, factor, floor = rule
    for rank in range(len(rows)):
        score = max(np.float64(score_of(keys[rank])), floor)
        distances[rank] = (np.sqrt(score) if root else score) * factor
        rows[rank] = keys[rank] & ROW_MASK


@strict_subkernel
def sort_keys(keys: Vector, count: int) -> None:
    """The first `count`, which are distinct. Stretches are halved until they are short."""
    size = _INSERTED
    while size < count:
        size *= 2
    while size > _INSERTED:
        for first in range(0, count - size // 2, size):
            select_smallest(keys[first:], min(size, count - first), size // 2)
        size //= 2
    _insertion_sort(keys[:count])


@strict_subkernel
def _insertion_sort(keys: Vector) -> None:
    for last in range(1, len(keys)):
        key, position = keys[last], last
        while position and keys[position - 1] > key:
            keys[position] = keys[position - 1]
            position -= 1
        keys[position] = key


@inlined
def key_of(score: float, row: int) -> int:
    """Floats from 0 order as their bits do, and those below it in reverse."""
    bits = np.int64(np.float32(score).view(np.int32))
    return (bits ^ (bits >> 31 & 0x7FFFFFFF)) << 32 | np.int64(row)  # type: ignore[return-value]


@inlined
def score_of(key: int) -> float:
    bits = key >> 32
    return np.int32(bits ^ (bits >> 31 & 0x7FFFFFFF)).view(np.float32)  # type: ignore[return-value]


@strict_subkernel
def select_smallest(keys: Vector, count: int, k: int) -> None:
    """Move the `k` smallest of `count` distinct keys to the front, the largest of them last."""
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) >> 1
        a, b, c = keys[low], keys[middle], keys[high]
        pivot = max(min(a, b), min(max(a, b), c))
        keys[low if pivot == a else middle if pivot == b else high] = c
        boundary = np.uint64(low)
        for i in range(np.uint64(low), np.uint64(high)):  # Lomuto's partition, with no branch to mispredict
            key = keys[i]
            keys[i] = keys[boundary]
            keys[boundary] = key
            boundary += np.uint64(key < pivot)
        keys[high] = keys[boundary]
        keys[boundary] = pivot
        low = np.int64(boundary) + 1 if np.int64(boundary) < k else low  # type: ignore[assignment]
        high = np.int64(boundary) - 1 if np.int64(boundary) >= k - 1 else high  # type: ignore[assignment]


@strict_subkernel
def replace_largest(heap: Vector, key: int) -> None:
    """Of a heap, which has that first."""
    place, last = 0, len(heap) - 1
    while 2 * place < last:
        left, right = 2 * place + 1, min(2 * place + 2, last)
        child = right if heap[right] > heap[left] else left
        if heap[child] <= key:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = key
