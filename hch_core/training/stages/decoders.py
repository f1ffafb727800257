"""Decoders: one for each cell of each division, and the choice among the divisions by their errors."""

from dataclasses import replace
from functools import partial, reduce
from itertools import chain

import numpy as np

from hch_core.arrays import Matrix, Vector, even_spans
from hch_core.method.beam import WIDE, path_count
from hch_core.method.cell_decoders import CellDecoder, first_decoder, fitted_decoder
from hch_core.model.compact import CompactModel
from hch_core.numerics.nearest import nearest
from hch_core.numerics.products import to_bfloat16
from hch_core.search.keys import as_keys, rows_of, smallest_keys
from hch_core.settings import TRUE_NEIGHBORS
from hch_core.training.job import Context, Job
from hch_core.training.stages.cells import Division, near_cells
from hch_core.training.stages.reduce import Reduction
from hch_core.training.stages.sample import sample_batches
from hch_core.training.store import Piece
from hch_core.training.summaries import CellsSummary, DecodersSummary, ReduceSummary

_LEAST_TASKS = 8
_TASK_VALUES = 1 << 23  # of a task's covariances, and again of its rows
_NEIGHBOR_WEIGHT = 0.4  # in a cell's covariance, of a row for which it is one of the next nearest
_POOLED_ROWS = 50  # the weight there of the variances over all cells
_TOLLS = (0.005, 0.05)  # what twice the cells must take off the error, if their tables are cheap or dear
_TOLL_FOR_SPEED = 0.2
_DEAR_TABLE = 1 << 16  # products
_WORTH_SPREADS = 0.75  # the share of the typical error that cells with spreads must get down to
_LEAST_ERROR = 0.01  # of the median: repeated rows may have none
_PROBE_QUERIES = 1000
_PROBE_COVERAGE = 0.995  # of the sample's true neighbours


def decoders(job: Job) -> DecodersSummary:
    reduction, reduced = Reduction.load(job), job.summaries[ReduceSummary]
    tasks = sample_batches(job, reduced.reduced_sample)
    pieces = [piece for task in tasks for piece in task]
    rows = _measured_rows(job, reduction, sum(piece.rows for piece in pieces))
    divisions = enumerate(job.summaries[CellsSummary].divisions)
    trials = [_fitted_model(job, reduction, pieces, number, sizes) for number, sizes in divisions]
    errors = [replace(trial).choose(rows)[2] for trial in trials]  # the copy keeps the beams that it makes
    chosen = _best(trials, errors, job.prefers_speed)
    model = trials[chosen]
    if model.cell_count > 1:  # which was chosen for its precision, and not its speed
        model = replace(model, paths=WIDE)
    job.space.save("encoder", **model.arrays())
    probe = _enough_cells(job, tasks, model.centres)
    job.space.save("model", **_without_axes(replace(model, probe=probe)).arrays())
    return DecodersSummary(probe, chosen, [float(each.mean()) for each in errors])


def _measured_rows(job: Job, reduction: Reduction, sample_rows: int) -> Matrix:
    """The reserved rows, reduced, and some of the sample's.

    Many cells serve the rows that they were fitted to far better than others. So those count by their share
    of the stored rows: little in a large set, and nine tenths at most.
    """
    pieces = [Piece(*piece) for piece in job.summaries[ReduceSummary].reserved]
    fitted = job.space.load("reduced_sample")["rows"]
    if not pieces or not len(unseen := reduction(job.gather(pieces))):
        return fitted[:_PROBE_QUERIES]
    share = min(sample_rows / job.shape[0], 0.9)
    count = len(unseen) / max(1 - share, 0.5)
    return np.vstack([unseen[: round(count * (1 - share)) + 1], fitted[: round(count * share)]])


def _best(trials: list[CompactModel], errors: list[Vector], prefers_speed: bool) -> int:
    """Each cell that a query meets costs it a table, so more cells must earn their place."""
    if trials[-1].spreads is not None:
        if _typical(errors[-1]) < _WORTH_SPREADS * _typical(errors[-2]):
            return len(trials) - 1
        trials = trials[:-1]
    toll = float(np.interp((trials[0].bits * trials[0].width / _DEAR_TABLE) ** 2, (0, 1), _TOLLS))
    toll = _TOLL_FOR_SPEED if prefers_speed else toll
    costs = [each.mean() * (1 + toll) ** trial.cell_bits for trial, each in zip(trials, errors, strict=False)]
    return int(np.argmin(costs))


def _typical(errors: Vector) -> float:
    """The geometric mean, in which a short row counts as much as a long one."""
    return float(np.exp(np.log(np.maximum(errors, max(_LEAST_ERROR * np.median(errors), 1e-12))).mean()))


def _without_axes(model: CompactModel) -> CompactModel:
    """In the rows' own columns, if that takes no more numbers. It saves each query a product."""
    if model.cell_count * model.signs * (model.columns - model.width) > model.columns * model.width:
        return model
    matrices = np.stack(
        [to_bfloat16(model.expanded(model.decoder(cell))) for cell in range(model.cell_count)]
    )
    return replace(model, axes=None, centres=model.expanded(model.centres), decoders=matrices)


def _fitted_model(
    job: Job, reduction: Reduction, pieces: list[Piece], division: int, sizes: list[int]
) -> CompactModel:
    width = reduction.components
    parts = max(-(-max(len(sizes) * width, 2 * sum(sizes)) * width // _TASK_VALUES), _LEAST_TASKS)
    batches = job.map(_fit_cells, even_spans(len(sizes), parts), pieces, division, sizes)
    centres, matrices, dampings = map(np.array, zip(*chain.from_iterable(batches), strict=True))
    spreads = job.space.load(f"division-{division}")["spreads"]
    cells = centres, to_bfloat16(matrices), dampings, len(sizes), spreads if len(spreads) else None
    return CompactModel(reduction.normalizer, reduction.axes, *cells, path_count(matrices.shape[1]))


def _fit_cells(
    context: Context, pieces: list[Piece], division: int, sizes: list[int], span: slice
) -> list[CellDecoder]:
    """A cell has few rows for its many numbers, so it borrows the shape of its neighbours' rows."""
    arrays, cells = context.space.load(f"division-{division}"), range(span.start, span.stop)
    centres, own_rows = arrays["centres"], {cell: list[Matrix]() for cell in cells}
    scales = Division(centres, arrays["spreads"]).scales
    scatters = {cell: _POOLED_ROWS * np.diag(arrays["variances"]) * scales[cell] ** 2 for cell in cells}
    weights = dict.fromkeys(cells, float(_POOLED_ROWS))
    share = min(_TASK_VALUES / centres.shape[1] / max(sum(sizes[span]), 1), 1)
    for piece in pieces:
        rows, near = context.gather([piece]), near_cells(context, division, piece)
        listed, ranks = np.nonzero((near >= span.start) & (near < span.stop))
        for cell in cells:
            mine = near[listed, ranks] == cell
            chosen, own = listed[mine], ranks[mine] == 0
            gains = np.where(own, 1, _NEIGHBOR_WEIGHT**0.5).astype(np.float32)
            homes = near[chosen, 0]
            offsets = (rows[chosen] - centres[homes]) * (gains * scales[cell] / scales[homes])[:, None]
            scatters[cell] += offsets.T @ offsets
            weights[cell] += float(gains @ gains)
            own_rows[cell].append(rows[chosen[own][: int(np.ceil(share * own.sum()))]])
    bits = context.settings.bits - (len(centres) - 1).bit_length()
    starts = (
        first_decoder(centres[c], scatters[c] / weights[c], bits, context.rng("decoder", c)) for c in cells
    )
    return [
        fitted_decoder(start, np.concatenate(own_rows[cell]))
        for cell, start in zip(cells, starts, strict=True)
    ]


def _enough_cells(job: Job, tasks: list[list[Piece]], centres: Matrix) -> int:
    """How many of a sample row's nearest cells hold nearly all of its true neighbours in the sample.

    Neighbours among all the rows are nearer than those in a sample, so they need no more.
    """
    queries = job.space.load("reduced_sample")["rows"][:_PROBE_QUERIES]
    found = job.map(_neighbor_cells, tasks, job.put("probe-queries", queries))
    keys = reduce(partial(smallest_keys, TRUE_NEIGHBORS + 1), found)
    homes = rows_of(keys)[:, 1:]  # the first is the row itself
    ranks = np.argsort(nearest(queries, centres, len(centres))[1], axis=1)
    needed = 1 + np.take_along_axis(ranks, homes, axis=1)
    return int(np.quantile(needed, _PROBE_COVERAGE, method="higher")) if needed.size else len(centres)


def _neighbor_cells(context: Context, queries: Piece, pieces: list[Piece]) -> Matrix:
    """Keys of the distances to the queries' nearest among some rows, and of the cells that encode those."""
    rows = context.gather(pieces)
    distances, ids = nearest(context.gather([queries]), rows, TRUE_NEIGHBORS + 1)
    wanted, places = np.unique(ids, return_inverse=True)
    cells = CompactModel.of(context.space.load("encoder")).choose(rows[wanted])[0]
    return as_keys(distances, cells[places])
