"""Ranking a Hamming shortlist again, by distances from the float query."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.compiled import kernel

RESCORERS = ("decoder", "exact")
SHORTLIST = 1000


@kernel
def pair_distances(queries: Matrix, rows: Matrix, query_of: Vector, row_of: Vector) -> Vector:
    """|queries[query_of[i]] - rows[row_of[i]]|^2."""
    distances = np.empty(len(row_of), np.float32)
    for pair in range(len(row_of)):
        query, row, total = query_of[pair], row_of[pair], np.float32(0)
        for j in range(rows.shape[1]):
            total += (queries[query, j] - rows[row, j]) ** 2
        distances[pair] = total
    return distances


def zero_row_excess(normalized: Matrix, normalizer: Normalizer) -> Vector:
    """What to add to a row's squared distances: under cosine, a zero row is at right angles to all others."""
    is_zero = normalizer.cosine & (
        normalized == normalizer(np.zeros((1, normalized.shape[1]), np.float32))
    ).all(axis=1)
    return (is_zero / normalizer.radius**2 if is_zero.any() else is_zero).astype(np.float32)


def top_k(distances: Matrix, rows: Matrix, k: int) -> tuple[Matrix, Matrix]:
    """The `k` smallest of each query's distances with their rows, nearest first, ties by row number."""
    chosen = np.empty((len(rows), min(k, rows.shape[1])), np.int64)
    last = np.partition(distances, chosen.shape[1] - 1, axis=1)[:, chosen.shape[1] - 1]
    for query, limit in enumerate(last):
        near = np.flatnonzero(distances[query] <= limit)
        chosen[query] = near[np.lexsort((rows[query, near], distances[query, near]))[:k]]
    return np.take_along_axis(distances, chosen, axis=1), np.take_along_axis(rows, chosen, axis=1)


def merged_top_k(k: int, *rankings: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
    """`top_k` over rankings of the same queries against different rows."""
    distances, rows = map(np.hstack, zip(*rankings, strict=True))
    return top_k(distances, rows, k)


def in_source_units(squared: Matrix, normalizer: Normalizer) -> Matrix:
    """Squared distances of normalized rows as Euclidean ones of the source's, or as 1 - cos."""
    lengths = np.sqrt(squared, dtype=np.float64) * normalizer.radius
    return lengths**2 / 2 if normalizer.cosine else lengths
