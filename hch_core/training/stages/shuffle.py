"""The one shuffle: rows go to groups of nearby rows of one hyper-class.

It runs level by level, and a task writes to a bounded number of cells. So the count of stored pieces grows
with the rows, not with their square, and a lost worker loses nothing.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.method.blocks import FAN_OUT, STUCK, group_indices
from hch_core.numerics.kmeans import assign, kmeans
from hch_core.training.job import Context, Job, Piece, batches
from hch_core.training.stages.reduce import Reduction
from hch_core.training.stages.sample import Draw, drawn_rows, draws
from hch_core.training.summaries import ReduceSummary

_GROUP_VALUES = 1 << 23
_GROUP_ROWS = 1 << 16
_SHARDS_PER_TASK = 3
_SPLIT_SAMPLE_ROWS = 16_384

Cell: TypeAlias = tuple[int, ...]  # the hyper-class, then the part chosen at each level
Routed: TypeAlias = list[tuple[Cell, Piece]]


class Group(NamedTuple):
    hyper_class: int
    pieces: list[Piece]


class Plan(NamedTuple):
    feature: int
    boundaries: Vector
    limit: int  # rows in a group


def shuffle(job: Job, feature: int, boundaries: Vector, reduced_sample: Matrix) -> list[Group]:
    """Save every training row's components, in pieces; `reduced_sample` is r of a sample."""
    widest = max(job.summaries[ReduceSummary].width, job.settings.bits)
    limit = max(min(_GROUP_VALUES // widest, _GROUP_ROWS), job.settings.block_rows)
    plan, shares = Plan(feature, boundaries, limit), draws(job)
    scale = sum(draw.rows for draw in shares) / len(reduced_sample)
    classes = np.searchsorted(boundaries, reduced_sample[:, feature])
    for hyper_class in range(len(boundaries) + 1):
        rows = reduced_sample[classes == hyper_class]
        _save_centres(job, (hyper_class,), rows if len(rows) else reduced_sample, scale * len(rows), limit)
    tasks = [shares[span] for span in spans(len(shares), _SHARDS_PER_TASK)]
    cells, groups = _collect(job.map(_route_shards, tasks, plan)), []
    parents: dict[Cell, int] = {}
    while cells:
        sizes = {cell: sum(piece.rows for piece in pieces) for cell, pieces in cells.items()}
        for cell, size in sizes.items():
            if size <= limit or size > STUCK * parents.get(cell[:-1], np.inf):
                groups += [Group(cell[0], batch) for batch in batches(cells.pop(cell), limit)]
        list(job.map(_learn_centres, cells.items(), limit))
        splits = [(cell, batch) for cell, pieces in cells.items() for batch in batches(pieces, 2 * limit)]
        cells, parents = _collect(job.map(_route_pieces, enumerate(splits), limit)), sizes
    return groups


def _collect(results: Iterable[Routed]) -> dict[Cell, list[Piece]]:
    cells = defaultdict(list)
    for routed in results:
        for cell, piece in routed:
            cells[cell].append(piece)
    return dict(sorted(cells.items()))


def _folder(cell: Cell) -> str:
    return f"shuffle/{'-'.join(map(str, cell))}"


def _save_centres(context: Context, cell: Cell, sample: Matrix, rows: float, limit: int) -> None:
    parts = 1 if rows <= limit else min(int(2 * rows / limit) + 1, FAN_OUT)
    context.put(f"{_folder(cell)}/centres", kmeans(sample, parts, context.rng("cell", cell)))


def _learn_centres(context: Context, limit: int, task: tuple[Cell, list[Piece]]) -> None:
    cell, pieces = task
    rows, rng = sum(piece.rows for piece in pieces), context.rng("split", cell)
    chosen = pieces[:: -(-len(pieces) // 64)]
    share = _SPLIT_SAMPLE_ROWS / sum(piece.rows for piece in chosen)
    sample = [context.gather([p])[rng.permutation(p.rows)[: int(share * p.rows) + 1]] for p in chosen]
    _save_centres(context, cell, Reduction.load(context).r(np.concatenate(sample)), rows, limit)


def _route_shards(context: Context, plan: Plan, shares: list[Draw]) -> Routed:
    reduction = Reduction.load(context)
    y = np.concatenate([reduction(drawn_rows(context, draw)) for draw in shares])
    r = reduction.r(y)
    classes, routed = np.searchsorted(plan.boundaries, r[:, plan.feature]), []
    for rows in group_indices(classes):
        routed += _route(context, (int(classes[rows[0]]),), y, r, rows, shares[0].shard, plan.limit)
    return routed


def _route_pieces(context: Context, limit: int, task: tuple[int, tuple[Cell, list[Piece]]]) -> Routed:
    number, (cell, pieces) = task
    y = context.gather(pieces)
    return _route(context, cell, y, Reduction.load(context).r(y), np.arange(len(y)), number, limit)


def _route(
    context: Context, cell: Cell, y: Matrix, r: Matrix, rows: Vector, writer: int, limit: int
) -> Routed:
    """Save `y[rows]`, each row with the part of `cell` whose centre is nearest."""
    parts, routed = assign(r[rows], context.space.load(f"{_folder(cell)}/centres")["rows"]), []
    for chosen in group_indices(parts):
        part = (*cell, int(parts[chosen[0]]))
        for span in spans(len(chosen), limit):
            routed.append(
                (part, context.put(f"{_folder(part)}/{writer}-{span.start}", y[rows[chosen[span]]]))
            )
    return routed
