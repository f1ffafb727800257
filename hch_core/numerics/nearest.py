"""Exact nearest neighbours among float rows, for a panel of 16 queries at a time.

The rows are dealt into buckets, and the k-th best of the buckets' best scores is a floor that few more than k
scores reach. Only those few are sorted.
"""

from typing import TypeAlias

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, spans
from hch_core.numerics.compiled import lean_kernel, subkernel
from hch_core.numerics.lanes import load, multiply_add, store, zeros
from hch_core.numerics.nearest_lanes import larger, lowest_lane, reaching, smaller, transposed

_LANES = 16
_SQUARE = _LANES * _LANES
_TILE_ROWS = 6  # their sums fill 12 of the 16 registers of AVX2
_BUCKETS_PER_NEIGHBOR = 4
_QUERY_VALUES = 1 << 17  # centred at a time
_CACHED_VALUES = 1 << 20  # more rows than this come from memory, so several panels share each pass over them
_SHARING_PANELS = 4
_MIRRORED_ROWS = range(1536, 6145)  # fewer do not repay compiling; the most need 72 MiB

_Room: TypeAlias = tuple[Matrix, Vector, Vector]  # the highest peaks, the rows that reach them, and counts


def nearest(queries: Matrix, rows: Matrix, k: int) -> tuple[Matrix, Matrix]:
    """Squared distances and numbers of each query's `k` nearest rows, nearest first, ties by row number."""
    k, among_themselves = min(k, len(rows)), queries is rows and len(rows) in _MIRRORED_ROWS
    some = np.sort(rows[:: len(rows) // 16 + 1], axis=0)
    centre = some[len(some) // 2]  # small norms keep float32 differences accurate
    right = _centred(rows, centre, _TILE_ROWS)
    offsets = np.einsum("ij,ij->i", right, right) / -2  # the score q.x - |x|^2 / 2 falls with the distance
    offsets[len(rows) :] = -np.inf
    best, ids = np.empty((len(queries), k), np.float32), np.zeros((len(queries), k), np.int64)
    products = _aligned(1 if right.size <= _CACHED_VALUES else _SHARING_PANELS, len(right))
    peaks = _aligned(len(products), _BUCKETS_PER_NEIGHBOR * k)
    room = _aligned(1, k)[0], np.empty(len(right) + 1, np.int64), np.empty(_LANES, np.int64)
    size = max(_QUERY_VALUES // right.shape[1] // _LANES, len(products)) * _LANES
    for span in spans(len(queries), len(rows) if among_themselves else size):
        left = _centred(queries[span], centre, _LANES)
        panels = _aligned(len(left) // _LANES, left.shape[1])
        panels[:] = left.reshape(len(panels), _LANES, -1).transpose(0, 2, 1)
        if among_themselves:
            squares = _aligned(len(panels) * (len(panels) - 1) // 2, _LANES)
            _largest_mirrored(panels, right, offsets, products[0], peaks[0], squares, room, best, ids)
        else:
            _largest_scores(panels, right, offsets, products, peaks, room, best[span], ids[span])
        left = left[: span.stop - span.start]
        best[span] = np.einsum("ij,ij->i", left, left)[:, None] - 2 * best[span]
    return np.maximum(best, 0, out=best), ids


def _centred(rows: Matrix, centre: Vector, multiple: int) -> Matrix:
    """Filled up with zeros to a multiple of rows."""
    filled = np.empty((len(rows) + -len(rows) % multiple, rows.shape[1]), np.float32)
    np.subtract(rows, centre, out=filled[: len(rows)])
    filled[len(rows) :] = 0
    return filled


def _aligned(panels: int, rows: int) -> Array:
    """(panels, rows, 16), each row on a cache line of its own."""
    memory = np.empty((panels * rows + 1) * _LANES, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][: panels * rows * _LANES].reshape(panels, rows, _LANES)


@lean_kernel
def _largest_scores(
    panels: Array,
    right: Matrix,
    offsets: Vector,
    products: Array,
    peaks: Array,
    room: _Room,
    best: Matrix,
    ids: Matrix,
) -> None:
    """Fill `best` and `ids` with the largest scores; `products` and `peaks` are room to work in."""
    together = len(products)
    stretch = len(right) if together == 1 else max(_CACHED_VALUES // 16 // right.shape[1], 1) * _TILE_ROWS
    for start in range(0, len(panels), together):
        some = min(together, len(panels) - start)
        for p in range(some):
            _clear(peaks[p])
        for first in range(0, len(right), stretch):
            for p in range(some):
                _multiply(panels[start + p], right[: first + stretch], offsets, first, products[p], peaks[p])
        for p in range(some):
            own = slice((start + p) * _LANES, (start + p + 1) * _LANES)
            _keep_largest(products[p], offsets, peaks[p], room, best[own], ids[own])


@lean_kernel
def _largest_mirrored(
    panels: Array,
    right: Matrix,
    offsets: Vector,
    products: Matrix,
    peaks: Matrix,
    squares: Array,
    room: _Room,
    best: Matrix,
    ids: Matrix,
) -> None:
    """For queries that are the rows. A panel's products with earlier rows are those of earlier panels."""
    for p in range(len(panels)):
        own, bucket = slice(p * _LANES, (p + 1) * _LANES), 0
        first = own.start - own.start % _TILE_ROWS
        for earlier in range(p):
            square = load(squares, (p * (p - 1) // 2 + earlier) * _SQUARE, _SQUARE)
            store(products, earlier * _SQUARE, transposed(square))
        _clear(peaks)
        for row in range(first):
            score = load(products, row * _LANES, _LANES) + offsets[row]
            store(peaks, bucket * _LANES, larger(score, load(peaks, bucket * _LANES, _LANES)))
            bucket = bucket + 1 if bucket + 1 < len(peaks) else 0
        _multiply(panels[p], right, offsets, first, products, peaks)
        for later in range(p + 1, len(panels)):
            place = (later * (later - 1) // 2 + p) * _SQUARE
            for i in range(min(_LANES, len(right) - later * _LANES)):
                store(squares, place + i * _LANES, load(products, later * _SQUARE + i * _LANES, _LANES))
        _keep_largest(products, offsets, peaks, room, best[own], ids[own])


@subkernel
def _multiply(panel: Matrix, rows: Matrix, offsets: Vector, start: int, out: Matrix, peaks: Matrix) -> None:
    """out[start:] = rows[start:] @ panel, and each tile of rows raises one bucket's peak to its scores."""
    bucket = start // _TILE_ROWS % len(peaks)
    for first in range(start, len(rows), _TILE_ROWS):
        a = b = c = d = e = f = zeros(np.float32, _LANES)
        for j in range(len(panel)):
            lanes = load(panel, j * _LANES, _LANES)
            a, b = multiply_add(lanes, rows[first, j], a), multiply_add(lanes, rows[first + 1, j], b)
            c, d = multiply_add(lanes, rows[first + 2, j], c), multiply_add(lanes, rows[first + 3, j], d)
            e, f = multiply_add(lanes, rows[first + 4, j], e), multiply_add(lanes, rows[first + 5, j], f)
        peak = load(peaks, bucket * _LANES, _LANES)
        for row, total in enumerate((a, b, c, d, e, f), first):
            store(out, row * _LANES, total)
            peak = larger(total + offsets[row], peak)
        store(peaks, bucket * _LANES, peak)
        bucket = bucket + 1 if bucket + 1 < len(peaks) else 0


@subkernel
def _clear(scores: Matrix) -> None:
    for place in range(0, scores.size, _LANES):
        store(scores, place, zeros(np.float32, _LANES) - np.float32(np.inf))


@subkernel
def _sort_highest(values: Matrix, highest: Matrix) -> None:
    """Of each lane, by insertion; minus infinity where there are too few values."""
    _clear(highest)
    for row in range(len(values)):
        carried = load(values, row * _LANES, _LANES)
        for place in range(0, highest.size, _LANES):
            held = load(highest, place, _LANES)
            store(highest, place, larger(carried, held))
            carried = smaller(carried, held)


@subkernel
def _keep_largest(
    products: Matrix, offsets: Vector, peaks: Matrix, room: _Room, best: Matrix, ids: Matrix
) -> None:
    """Insertion sort of each lane's scores that reach its floor; the first of equal values wins."""
    k, asked, total = best.shape[1], (1 << len(best)) - 1, 0
    highest, found, seen = room
    _sort_highest(peaks, highest)
    floor = load(highest, (k - 1) * _LANES, _LANES)
    store(seen, 0, zeros(np.int64, _LANES))
    for row in range(len(products)):  # no branch to mispredict
        found[np.uint64(total)] = row
        total += (reaching(load(products, row * _LANES, _LANES) + offsets[row], floor) & asked) != 0
    for place in range(best.size):
        store(best, place, zeros(np.float32, 1) - np.float32(np.inf))
    for number in range(total):
        row = found[number]
        lanes = reaching(load(products, row * _LANES, _LANES) + offsets[row], floor) & asked
        while lanes:
            lane = np.uint64(lowest_lane(lanes))
            lanes &= lanes - 1
            value, place = products[row, lane] + offsets[row], min(seen[lane], k - 1)
            if value > best[lane, k - 1]:
                while place > 0 and best[lane, place - 1] < value:
                    best[lane, place], ids[lane, place] = best[lane, place - 1], ids[lane, place - 1]
                    place -= 1
                best[lane, place], ids[lane, place] = value, row
                seen[lane] += 1
