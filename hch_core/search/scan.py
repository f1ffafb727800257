"""Passes over grouped codes. A hit is one int64, `distance << 48 | row`, so hits sort as they rank."""

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, subkernel
from hch_core.numerics.lanes import prefetch
from hch_core.search.popcount import GROUP, any_nearer, store_distances

ROW_BITS = 48
_BATCH_GROUPS = 32


def split_hits(hits: Array) -> tuple[Array, Array]:
    """Distances as int32, and rows as int64."""
    return (hits >> ROW_BITS).astype(np.int32), hits & ((1 << ROW_BITS) - 1)


@kernel
def hits_within(
    groups: Array, rows: Vector, queries: Matrix, starts: Matrix, stops: Matrix, radius: int
) -> tuple[Vector, Vector]:
    """The distinct hits within `radius`, ranked, query after query; and how many each query has.

    Query q scans the codes `starts[q, t]` to `stops[q, t]` for each t. `rows` gives the codes' row numbers,
    rising within each stretch; if it is empty, they are the codes' places.
    """
    hits, counts, total = np.empty(1024, np.int64), np.zeros(len(queries), np.int64), 0
    room = (stops - starts).sum(axis=1).max() + 1 if len(queries) else 0
    union, found, merged = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.int64)
    distances, words = np.empty(GROUP, np.uint16), groups.shape[1] * GROUP
    for query in range(len(queries)):
        for t in range(starts.shape[1]):
            prefetch(groups, starts[min(query + 2, len(queries) - 1), t] // GROUP * words, words)
            new = _collect(
                groups, queries, query, starts[query, t], stops[query, t], radius, distances, found
            )
            if new == 0:
                continue
            for i in range(new if len(rows) else 0):
                found[i] = rows[found[i] >> 16] << 16 | found[i] & 0xFFFF
            counts[query] = _merge(union[: counts[query]], found[:new], merged)
            union, merged = merged, union
        if counts[query] == 0:
            continue
        if len(hits) < total + counts[query]:
            hits = np.concatenate((hits[:total], np.empty(total + counts[query], np.int64)))
        _rank(union[: counts[query]], radius, hits[total:])
        total += counts[query]
    return hits[:total], counts


@kernel
def _collect(
    groups: Array,
    queries: Matrix,
    query: int,
    start: int,
    stop: int,
    radius: int,
    distances: Vector,
    found: Vector,
) -> int:
    """Write `place << 16 | distance` for the codes of a stretch that are within the radius."""
    count = 0
    for group in range(start // GROUP, -(-stop // GROUP) if stop > start else 0):
        if any_nearer(groups, group, queries, query, radius + 1):
            store_distances(groups, group, queries, query, distances, 0)
            for place in range(max(start, group * GROUP), min(stop, (group + 1) * GROUP)):
                found[count] = place << 16 | np.int64(distances[place % GROUP])
                count += distances[place % GROUP] <= radius
    return count


@kernel
def _merge(one: Vector, other: Vector, merged: Vector) -> int:
    """The union of two rising sequences; returns its length."""
    i = j = count = 0
    while i < len(one) and j < len(other):
        a, b = one[i], other[j]
        merged[count] = min(a, b)
        i, j, count = i + (a <= b), j + (b <= a), count + 1
    for rest in (one[i:], other[j:]):
        for value in rest:
            merged[count] = value
            count += 1
    return count


@kernel
def _rank(by_row: Vector, radius: int, hits: Vector) -> None:
    """A counting sort by distance, from `row << 16 | distance` to hits."""
    starts = np.zeros(radius + 2, np.int64)
    for value in by_row:
        starts[(value & 0xFFFF) + 1] += 1
    starts = np.cumsum(starts)
    for value in by_row:
        hits[starts[value & 0xFFFF]] = (value & 0xFFFF) << ROW_BITS | value >> 16
        starts[value & 0xFFFF] += 1


@kernel
def distance_counts(groups: Array, count: int, queries: Matrix) -> Matrix:
    """For each query, how many of the first `count` codes lie at each distance."""
    width = 64 * groups.shape[1] + 1
    counts, distances = np.zeros((len(queries), width), np.int64), np.empty(_BATCH_GROUPS * GROUP, np.uint16)
    # Counting is the slow part, so where a table of all pairs of distances pays, two are counted at once.
    paired = width < 256 and 4 * width * width < count < 1 << 32
    pairs = np.zeros(width * width if paired else 0, np.uint32)
    for query in range(len(queries)):
        for first in range(0, len(groups), _BATCH_GROUPS):
            for group in range(first, min(first + _BATCH_GROUPS, len(groups))):
                store_distances(groups, group, queries, query, distances, (group - first) * GROUP)
            if paired and first * GROUP + len(distances) <= count:
                _tally_pairs(distances[: len(distances) // 2], distances[len(distances) // 2 :], width, pairs)
            else:
                for place in range(min(len(distances), count - first * GROUP)):
                    counts[query, distances[place]] += 1
        for pair in range(len(pairs)):
            counts[query, pair // width] += pairs[pair]
            counts[query, pair % width] += pairs[pair]
        pairs[:] = 0
    return counts


@subkernel
def _tally_pairs(ones: Vector, others: Vector, width: int, pairs: Vector) -> None:
    for i in range(len(ones)):
        ones[i] = ones[i] * np.uint16(width) + others[i]
    for i in range(len(ones)):
        pairs[ones[i]] += np.uint32(1)
