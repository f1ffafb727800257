"""Ranking a shortlist again, by distances from the float query."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.normalizing import Normalizer, inverse_length
from hch_core.numerics.compiled import kernel, lean_kernel
from hch_core.numerics.lanes import prefetch

RESCORERS = ("decoder", "exact")
SHORTLIST = 1000
_AHEAD = 8  # rows
_PREFETCHED_BYTES = 1024


def exact_queries(queries: Matrix, stored: np.dtype, normalizer: Normalizer) -> Matrix:
    """For `exact_distances`: as floats wide enough for rows of that type, and under cosine at unit length."""
    if normalizer.metric.unit_length:
        return _unit_rows(np.ascontiguousarray(queries, np.float64))
    real = np.float64 if normalizer.precise else np.promote_types(stored, np.float32)
    if queries.dtype == real:
        return np.ascontiguousarray(queries)
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(queries, real)


@kernel
def _unit_rows(rows: Matrix) -> Matrix:
    scaled = np.empty_like(rows)
    for i in range(len(rows)):
        gain = inverse_length(rows[i])
        for j in range(rows.shape[1]):
            scaled[i, j] = rows[i, j] * gain
    return scaled


def exact_distances(
    memory: Vector,
    starts: Vector,
    stored: np.dtype,
    queries: Matrix,
    query_of: Vector,
    normalizer: Normalizer,
) -> Vector:
    """The squared distance, as between normalized rows, of each pair of a query and a stored row.

    A pair's row is of type `stored`, and begins at `memory[start]`. Under cosine, a zero vector is at right
    angles to all others.
    """
    squares, scale = np.empty(len(starts), np.float32), queries.dtype.type(1 / normalizer.radius)
    _measure_pairs(
        memory, starts, np.empty(0, stored), queries, query_of, normalizer.metric.unit_length, scale, squares
    )
    return squares


@lean_kernel
def _measure_pairs(
    memory: Vector,
    starts: Vector,
    like: Vector,
    queries: Matrix,
    query_of: Vector,
    cosine: bool,
    scale: float,
    squares: Vector,
) -> None:
    """Rows lie scattered, so a later one is asked for meanwhile."""
    size, real = queries.shape[1] * like.itemsize, queries.dtype.type
    for pair in range(len(starts)):
        prefetch(memory, starts[min(pair + _AHEAD, len(starts) - 1)], min(size + 63, _PREFETCHED_BYTES))
        row, query = memory[starts[pair] : starts[pair] + size].view(like.dtype), queries[query_of[pair]]
        gain, total = real(inverse_length(row) if cosine else 1), real(0)
        for j in range(len(query)):
            total += ((real(row[j]) * gain - query[j]) * scale) ** 2
        squares[pair] = 2 * scale * scale if cosine and not (gain and inverse_length(query)) else total


def top_k(distances: Matrix, rows: Matrix, k: int) -> tuple[Matrix, Matrix]:
    """The `k` smallest of each query's distances with their rows, nearest first, ties by row number."""
    chosen = np.empty((len(rows), min(k, rows.shape[1])), np.int64)
    last = np.partition(distances, chosen.shape[1] - 1, axis=1)[:, chosen.shape[1] - 1]
    for query, limit in enumerate(last):
        near = np.flatnonzero(distances[query] <= limit)
        chosen[query] = near[np.lexsort((rows[query, near], distances[query, near]))[:k]]
    return np.take_along_axis(distances, chosen, axis=1), np.take_along_axis(rows, chosen, axis=1)


def without_own(distances: Matrix, rows: Matrix, own: Vector, k: int) -> tuple[Matrix, Matrix]:
    """The first `k` of rankings whose queries are the stored rows `own`, each left out of its own."""
    is_own = rows == own[:, None]
    chosen = np.argsort(is_own, axis=1, kind="stable")[:, : min(k, rows.shape[1] - is_own.any())]
    return np.take_along_axis(distances, chosen, axis=1), np.take_along_axis(rows, chosen, axis=1)
