"""Choosing among ranked rows."""

import numpy as np

from hch_core.arrays import Matrix, Vector

SHORTLIST = 1000
NO_HIT = -1


def top_k(distances: Matrix, rows: Matrix, k: int) -> tuple[Matrix, Matrix]:
    """The `k` smallest of each query's distances with their rows, nearest first, ties by row number."""
    chosen = np.empty((len(rows), min(k, rows.shape[1])), np.int64)
    last = np.partition(distances, chosen.shape[1] - 1, axis=1)[:, chosen.shape[1] - 1]
    for query, limit in enumerate(last):
        near = np.flatnonzero(distances[query] <= limit)
        chosen[query] = near[np.lexsort((rows[query, near], distances[query, near]))[:k]]
    return np.take_along_axis(distances, chosen, axis=1), np.take_along_axis(rows, chosen, axis=1)


def without_own(distances: Matrix, rows: Matrix, own: Vector, k: int) -> tuple[Matrix, Matrix]:
    """The first `k` of rankings whose queries are the stored rows `own`, each left out of its own.

    If that leaves a query one row short of the others, its last is NO_HIT, as far away as can be.
    """
    if rows.shape[1] > k and rows[:, 0].tolist() == own.tolist():  # as is usual
        return distances[:, 1 : k + 1].copy(), rows[:, 1 : k + 1].copy()
    is_own = rows == own[:, None]
    if rows.shape == (1, k + 1):  # a lone query would notice the sorting below
        is_own[0, -1] |= not is_own.any()
        return distances[~is_own][None], rows[~is_own][None]
    width = min(k, rows.shape[1] - is_own.any(axis=1).all())
    chosen = np.argsort(is_own, axis=1, kind="stable")[:, :width]
    distances, rows, lacking = (
        np.take_along_axis(each, chosen, axis=1) for each in (distances, rows, is_own)
    )
    distances[lacking] = farthest(distances.dtype)
    rows[lacking] = NO_HIT
    return distances, rows


def farthest(dtype: np.dtype) -> float:
    """The distance that stands with NO_HIT."""
    return np.inf if dtype.kind == "f" else np.iinfo(dtype).max


def only_within(distances: Matrix, rows: Matrix, most: float) -> tuple[Matrix, Matrix]:
    """As wide as the query with most hits so near needs. The others are filled up with NO_HIT."""
    are_near = (distances <= most) & (rows != NO_HIT)
    width = are_near.sum(axis=1).max(initial=0)
    distances = np.where(are_near, distances, farthest(distances.dtype)).astype(distances.dtype)
    return distances[:, :width], np.where(are_near, rows, NO_HIT)[:, :width]
