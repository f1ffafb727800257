"""Blocks of nearby rows, and each row's candidate neighbours within its block."""

import numpy as np

from hch_core.arrays import Matrix, Vector, group_indices
from hch_core.numerics.kmeans import assign, kmeans
from hch_core.numerics.nearest import nearest

FAN_OUT = 64
STUCK = 0.95  # a part that keeps this share of its whole is cut by position: its rows are as good as equal


def cut_blocks(rows: Matrix, limit: int, rng: np.random.Generator) -> list[Vector]:
    """Row numbers of blocks of at most `limit` rows, cut by k-means level by level."""
    if len(rows) <= limit:
        return [np.arange(len(rows))]
    blocks = []
    for part in group_indices(assign(rows, kmeans(rows, min(-(-len(rows) // limit), FAN_OUT), rng))):
        if len(part) > STUCK * len(rows):
            blocks += np.array_split(part, -(-len(part) // limit))
        else:
            blocks += [part[block] for block in cut_blocks(rows[part], limit, rng)]
    return blocks


def candidate_count(rows: int, wanted: int) -> int:
    """A row alone in its block is its own candidate, which adds nothing to the Laplacian."""
    return min(wanted, max(rows - 1, 1))


def candidates(block: Matrix, wanted: int) -> tuple[Matrix, Matrix]:
    """N(i): squared distances and numbers of the rows nearest to each row of a block, itself left out."""
    count = candidate_count(len(block), wanted)
    distances, ids = nearest(block, block, count + 1)
    if len(block) == 1:
        return distances, ids
    others = ids != np.arange(len(block))[:, None]
    others[others.all(axis=1), -1] = False  # among many duplicates, a row may not find itself
    return distances[others].reshape(-1, count), ids[others].reshape(-1, count)
