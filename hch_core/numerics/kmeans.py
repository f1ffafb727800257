"""Lloyd's k-means, in halves that can run apart: sums per piece of the data, then one move."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import lean_kernel
from hch_core.numerics.nearest import nearest

ROUNDS = 8
ROWS_PER_CENTRE = 256


def kmeans(rows: Matrix, k: int, rng: np.random.Generator) -> Matrix:
    """At most `k` centres, fitted on a sample of the rows; fewer if fewer rows differ."""
    sample = rows[rng.permutation(len(rows))[: k * ROWS_PER_CENTRE]]
    centres = first_centres(sample, k, rng)
    for _ in range(ROUNDS):
        centres = moved_centres(centres, *centre_sums(sample, centres))
    return centres


def first_centres(rows: Matrix, k: int, rng: np.random.Generator) -> Matrix:
    """Up to `k` distinct rows, at random."""
    return rows[rng.permutation(distinct_rows(rows, rng))[:k]].astype(np.float32)


def distinct_rows(rows: Matrix, rng: np.random.Generator) -> Vector:
    """The number of one row from each set of equal rows, told apart by a random projection."""
    signatures = np.einsum("ij,j->i", rows, rng.standard_normal(rows.shape[1]))
    return np.unique(signatures, return_index=True)[1]


def assign(rows: Matrix, centres: Matrix) -> Vector:
    """The number of each row's nearest centre."""
    centre = centres.mean(axis=0)
    offsets = centres - centre
    return np.argmax(rows @ offsets.T - np.einsum("ij,ij->i", offsets, offsets / 2 + centre), axis=1)


def centre_sums(rows: Matrix, centres: Matrix) -> tuple[Matrix, Vector]:
    """The sum and the count of the rows nearest to each centre."""
    cells = nearest(rows, centres, 1)[1][:, 0] if len(centres) > 256 else assign(rows, centres)
    return sums_by_centre(rows, cells, len(centres))


def sums_by_centre(rows: Matrix, cells: Vector, count: int) -> tuple[Matrix, Vector]:
    sums = np.zeros((count, rows.shape[1]))
    _add_rows(rows, np.ascontiguousarray(cells), sums)
    return sums, np.bincount(cells, minlength=count)


def moved_centres(centres: Matrix, sums: Matrix, counts: Vector) -> Matrix:
    """Each centre at the mean of its rows; one without rows stays."""
    means = sums / np.maximum(counts, 1)[:, None]
    return np.where(counts[:, None] > 0, means, centres).astype(np.float32)


@lean_kernel
def _add_rows(rows: Matrix, cells: Vector, sums: Matrix) -> None:
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            sums[cells[i], j] += rows[i, j]
