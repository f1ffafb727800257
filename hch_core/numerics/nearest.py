"""Exact nearest neighbours among float rows, for a panel of 16 queries at a time.

The rows are dealt into buckets, and the product notes each bucket's best score as it goes. The k-th best of
those is a floor that few more than k scores reach, so only those few are sorted.
"""

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.numerics.comparing import larger, lowest_lane, reaching, smaller
from hch_core.numerics.compiled import kernel
from hch_core.numerics.lanes import load, multiply_add, store, zeros

_LANES = 16
_TILE_ROWS = 6  # their sums fill 12 of the 16 registers of AVX2
_BUCKETS_PER_NEIGHBOR = 4
_QUERY_VALUES = 1 << 17  # centred at a time
_CACHED_VALUES = 1 << 20  # more rows than this come from memory, so several panels share each pass over them
_SHARING_PANELS = 4


def nearest(queries: Matrix, rows: Matrix, k: int) -> tuple[Matrix, Matrix]:
    """Squared distances and numbers of each query's `k` nearest rows, nearest first, ties by row number."""
    k = min(k, len(rows))
    some = np.sort(rows[:: len(rows) // 16 + 1], axis=0)
    centre = some[len(some) // 2]  # small norms keep float32 differences accurate
    # The score q.x - |x|^2 / 2 falls as the distance grows; one more column puts it in a single product.
    right = _centred_with(rows, centre, 0, _TILE_ROWS)
    right[:, -1] = np.einsum("ij,ij->i", right, right) / -2
    right[len(rows) :, -1] = -np.inf
    best = np.empty((len(queries), k), np.float32)
    ids = np.zeros((len(queries), k), np.int64)
    scores = _aligned(1 if right.size <= _CACHED_VALUES else _SHARING_PANELS, len(right))
    for span in spans(len(queries), max(_QUERY_VALUES // right.shape[1] // _LANES, len(scores)) * _LANES):
        left = _centred_with(queries[span], centre, 1, _LANES)
        panels = _aligned(len(left) // _LANES, left.shape[1])
        panels[:] = left.reshape(len(panels), _LANES, -1).transpose(0, 2, 1)
        _largest_scores(panels, right, len(rows), scores, best[span], ids[span])
        centred = left[: span.stop - span.start, :-1]
        best[span] = np.einsum("ij,ij->i", centred, centred)[:, None] - 2 * best[span]
    return np.maximum(best, 0, out=best), ids


def _centred_with(rows: Matrix, centre: Vector, last: float, multiple: int) -> Matrix:
    """With one more column, and filled up to a multiple of rows."""
    extended = np.empty((len(rows) + -len(rows) % multiple, rows.shape[1] + 1), np.float32)
    np.subtract(rows, centre, out=extended[: len(rows), :-1])
    extended[len(rows) :] = 0
    extended[:, -1] = last
    return extended


def _aligned(panels: int, rows: int) -> Array:
    """(panels, rows, 16), each row on a cache line of its own."""
    memory = np.empty((panels * rows + 1) * _LANES, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][: panels * rows * _LANES].reshape(panels, rows, _LANES)


@kernel
def _largest_scores(
    panels: Array, right: Matrix, count: int, scores: Array, best: Matrix, ids: Matrix
) -> None:
    """Fill `best` and `ids` from the first `count` rows of `right`; `scores` is room to work in."""
    k, together, columns = best.shape[1], len(scores), right.shape[1]
    buckets = min(_BUCKETS_PER_NEIGHBOR * k, len(right) // _TILE_ROWS)
    peaks, found = np.empty((together, buckets, _LANES), np.float32), np.empty(count + 1, np.int64)
    for start in range(0, len(panels), together):
        some, bucket = min(together, len(panels) - start), 0
        peaks[:] = -np.inf
        for first in range(0, len(right), _TILE_ROWS):
            for p in range(some):
                a = b = c = d = e = f = zeros(np.float32, _LANES)
                for j in range(columns):
                    lanes = load(panels, ((start + p) * columns + j) * _LANES, _LANES)
                    a = multiply_add(lanes, right[first, j], a)
                    b = multiply_add(lanes, right[first + 1, j], b)
                    c = multiply_add(lanes, right[first + 2, j], c)
                    d = multiply_add(lanes, right[first + 3, j], d)
                    e = multiply_add(lanes, right[first + 4, j], e)
                    f = multiply_add(lanes, right[first + 5, j], f)
                place = (p * buckets + bucket) * _LANES
                peak = load(peaks, place, _LANES)
                for offset, total in enumerate((a, b, c, d, e, f)):
                    store(scores, (p * len(right) + first + offset) * _LANES, total)
                    peak = larger(total, peak)
                store(peaks, place, peak)
            bucket = bucket + 1 if bucket + 1 < buckets else 0
        for p in range(some):
            own = slice((start + p) * _LANES, (start + p + 1) * _LANES)
            _keep_largest(scores[p, :count], _kth_largest(peaks[p], k), found, best[own], ids[own])


@kernel
def _kth_largest(values: Matrix, k: int) -> Vector:
    """Of each lane, by insertion into a sorted list; minus infinity where there are fewer values."""
    highest = np.full((k, _LANES), -np.inf, np.float32)
    for row in range(len(values)):
        carried = load(values, row * _LANES, _LANES)
        for place in range(0, k * _LANES, _LANES):
            held = load(highest, place, _LANES)
            store(highest, place, larger(carried, held))
            carried = smaller(carried, held)
    return highest[k - 1]


@kernel
def _keep_largest(scores: Matrix, floors: Vector, found: Vector, best: Matrix, ids: Matrix) -> None:
    """Insertion sort of each lane's scores that reach its floor; the first of equal values wins."""
    k, asked, total = best.shape[1], (1 << len(best)) - 1, 0
    floor = load(floors, 0, _LANES)
    for row in range(len(scores)):  # no branch to mispredict
        found[np.uint64(total)] = row
        total += reaching(load(scores, row * _LANES, _LANES), floor) != 0
    best[:] = -np.inf
    seen = np.zeros(_LANES, np.int64)
    for row in found[:total]:
        lanes = reaching(load(scores, row * _LANES, _LANES), floor) & asked
        while lanes:
            lane = lowest_lane(lanes)
            lanes &= lanes - 1
            value, place = scores[row, lane], min(seen[lane], k - 1)
            if value > best[lane, k - 1]:
                while place > 0 and best[lane, place - 1] < value:
                    best[lane, place], ids[lane, place] = best[lane, place - 1], ids[lane, place - 1]
                    place -= 1
                best[lane, place], ids[lane, place] = value, row
                seen[lane] += 1
