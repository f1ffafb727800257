"""Cells: k-means on the reduced sample, and the cells that are nearest to each of its rows."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.kmeans import ROUNDS, centre_sums, first_centres, moved_centres
from hch_core.numerics.nearest import nearest
from hch_core.training.job import Context, Job, Piece
from hch_core.training.stages.sample import sample_batches
from hch_core.training.summaries import CellsSummary, ReduceSummary

_MOST_CELLS = 256
_ROWS_PER_BIT = 3  # of the sample, in the average cell
_NEAR_CELLS = 5


def cells(job: Job) -> CellsSummary:
    tasks = sample_batches(job, job.summaries[ReduceSummary].reduced_sample)
    rows, bits = sum(piece.rows for task in tasks for piece in task), job.settings.bits
    most = min(job.settings.cells or min(rows // (_ROWS_PER_BIT * bits), _MOST_CELLS), 1 << min(bits - 1, 12))
    count = 1 << max(most.bit_length() - 1, 0)  # a cell's number takes whole bits
    centres = first_centres(job.space.load("reduced_sample")["rows"], count, job.rng("cells"))
    for _ in range(ROUNDS):
        centres = moved_centres(centres, *job.total(_centre_sums, tasks, centres))
    sizes, squares = job.total(_assign, tasks, centres)
    job.space.save("centres", centres=centres, variances=squares / rows)
    return CellsSummary(sizes.tolist())


def near_cells(context: Context, piece: Piece) -> Matrix:
    """For each row of a piece of the reduced sample, its own cell and then the next nearest."""
    return context.space.load(f"near-{piece.name}")["rows"]


def _centre_sums(context: Context, centres: Matrix, pieces: list[Piece]) -> tuple[Matrix, Vector]:
    return centre_sums(context.gather(pieces), centres)


def _assign(context: Context, centres: Matrix, pieces: list[Piece]) -> tuple[Vector, Vector]:
    """Returns the rows in each cell, and the squares of their offsets from its centre, by column."""
    sizes, squares = np.zeros(len(centres), np.int64), np.zeros(centres.shape[1])
    for piece in pieces:
        rows = context.gather([piece])
        near = nearest(rows, centres, _NEAR_CELLS)[1]
        context.put(f"near-{piece.name}", near.astype(np.uint16))
        sizes += np.bincount(near[:, 0], minlength=len(centres))
        squares += np.square(rows - centres[near[:, 0]]).sum(axis=0, dtype=np.float64)
    return sizes, squares
