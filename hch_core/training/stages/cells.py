"""Cells: a few divisions of the reduced sample, for the next stage to choose among.

They are by k-means, into one, some or many cells. Where rows lie at very uneven distances from their centres,
one more gives each cell a spread of its own. The hits of an inner product are the few long rows, of which
the error tells little. So it gets many cells, and most of them start among those rows.
"""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.cells import cell_costs
from hch_core.numerics.kmeans import ROUNDS, centre_sums, first_centres, moved_centres, sums_by_centre
from hch_core.numerics.nearest import nearest
from hch_core.training.job import Context, Job
from hch_core.training.stages.reduce import Reduction
from hch_core.training.stages.sample import SAMPLE_ROWS, sample_batches
from hch_core.training.store import Piece
from hch_core.training.summaries import CellsSummary, ReduceSummary

_MOST_CELLS = 256
_MOST_CELLS_FOR_SPEED = 16
_ROWS_PER_BIT = 3  # of the sample, in the average cell
_NEAR_CELLS = 5
_UNEVEN = 8.0  # the ratio of the last to the first decile of the squared distances
_LEAST_SPREAD = 1e-5


class Division(NamedTuple):
    centres: Matrix
    spreads: Vector  # none where all cells count as equally wide

    def near(self, rows: Matrix, count: int) -> Matrix:
        """Each row's own cell, and then the next likeliest."""
        if not len(self.spreads):
            return nearest(rows, self.centres, count)[1]
        squares = np.einsum("ij,ij->i", self.centres, self.centres) - 2 * rows @ self.centres.T
        costs = cell_costs(squares + np.einsum("ij,ij->i", rows, rows)[:, None], self.spreads)
        return costs.argmin(axis=1)[:, None] if count == 1 else np.argsort(costs, axis=1)[:, :count]

    @property
    def scales(self) -> Vector:
        return np.sqrt(self.spreads) if len(self.spreads) else np.ones(len(self.centres), np.float32)


def cells(job: Job) -> CellsSummary:
    tasks = sample_batches(job, job.summaries[ReduceSummary].reduced_sample)
    rows = sum(piece.rows for task in tasks for piece in task)
    reduction, overview = Reduction.load(job), job.space.load("reduced_sample")["rows"]
    islands = reduction.islands @ reduction.axes
    is_dot = reduction.normalizer.metric.inner_product
    *fewer, most = _cell_counts(job, len(islands), is_dot)
    seeds = _long_rows(job, overview, 2 * most) if is_dot else overview
    divisions = []
    for count in (*fewer, most):
        own = islands[: count // 2]
        start = np.vstack([own, first_centres(seeds, count - len(own), job.rng("cells"))])
        divisions.append(_by_distance(job, tasks, start))
    lower, upper = np.quantile(nearest(overview, divisions[-1].centres, 1)[0], [0.1, 0.9])
    if most > 1 and upper > _UNEVEN * lower and not is_dot:
        divisions.append(_by_likelihood(job, tasks, start))
    sizes = []
    for number, division in enumerate(divisions):
        counts, squares = job.total(_assign, tasks, number, division)
        job.space.save(f"division-{number}", **division._asdict(), variances=squares / rows)
        sizes.append(counts.tolist())
    return CellsSummary(sizes[-1], sizes)


def _cell_counts(job: Job, islands: int, is_dot: bool) -> list[int]:
    """Those to try, rising."""
    bits, is_for_speed = job.settings.bits, job.prefers_speed and not is_dot
    drawn = min(job.settings.train_rows or job.shape[0], job.shape[0], SAMPLE_ROWS)
    fitting = min(drawn // (_ROWS_PER_BIT * bits), _MOST_CELLS_FOR_SPEED if is_for_speed else _MOST_CELLS)
    most = job.settings.cells or max(fitting, 4 * islands, 1)
    most = 1 << min(most.bit_length() - 1, bits - 1, 12)  # a cell's number takes whole bits
    if job.settings.cells or is_dot:
        return [most]
    fewer = [1] if is_for_speed else [1, most // 4]
    return sorted({*(count for count in fewer if count > islands), most})


def near_cells(context: Context, division: int, piece: Piece) -> Matrix:
    """For each row of a piece of the reduced sample, its own cell and then the next nearest."""
    return context.space.load(f"near-{division}-{piece.name}")["rows"]


def _long_rows(job: Job, rows: Matrix, count: int) -> Matrix:
    """Drawn in proportion to their squared lengths."""
    lots = job.rng("long rows").exponential(size=len(rows)) / (np.square(rows).sum(axis=1) + _LEAST_SPREAD)
    return rows[np.argsort(lots)[:count]]


def _by_distance(job: Job, tasks: list[list[Piece]], centres: Matrix) -> Division:
    for _ in range(ROUNDS if len(centres) > 1 else 1):
        centres = moved_centres(centres, *job.total(_centre_sums, tasks, centres))
    return Division(centres, np.empty(0, np.float32))


def _by_likelihood(job: Job, tasks: list[list[Piece]], centres: Matrix) -> Division:
    """A cell starts as wide as its first row is long."""
    spreads = np.square(centres).sum(axis=1)
    for _ in range(ROUNDS):
        division = Division(centres, np.maximum(spreads, _LEAST_SPREAD).astype(np.float32))
        sums, counts, squares = job.total(_moments, tasks, division)
        centres = moved_centres(centres, sums, counts)
        about_new = squares - counts * np.square(centres - division.centres).sum(axis=1)
        spreads = (about_new + division.spreads) / np.maximum(counts, 1)
    return Division(centres, np.maximum(spreads, _LEAST_SPREAD).astype(np.float32))


def _centre_sums(context: Context, centres: Matrix, pieces: list[Piece]) -> tuple[Matrix, Vector]:
    return centre_sums(context.gather(pieces), centres)


def _moments(context: Context, division: Division, pieces: list[Piece]) -> tuple[Matrix, Vector, Vector]:
    """Of each cell's rows: their sum, their count, and their squared distances from its centre."""
    rows, count = context.gather(pieces), len(division.centres)
    own = division.near(rows, 1)[:, 0]
    squares = np.bincount(own, np.square(rows - division.centres[own]).sum(axis=1), count)
    return *sums_by_centre(rows, own, count), squares


def _assign(context: Context, number: int, division: Division, pieces: list[Piece]) -> tuple[Vector, Vector]:
    """Returns the rows in each cell, and by column their squared offsets, each in its cell's scale."""
    centres = division.centres
    sizes, squares = np.zeros(len(centres), np.int64), np.zeros(centres.shape[1])
    for piece in pieces:
        rows = context.gather([piece])
        near = division.near(rows, _NEAR_CELLS)
        context.put(f"near-{number}-{piece.name}", near.astype(np.uint16))
        own = near[:, 0]
        sizes += np.bincount(own, minlength=len(centres))
        squares += np.square((rows - centres[own]) / division.scales[own, None]).sum(axis=0, dtype=np.float64)
    return sizes, squares
