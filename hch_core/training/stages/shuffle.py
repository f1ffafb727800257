"""The shuffle of Hamming codes: rows go to groups of nearby rows of one hyper-class.

It runs level by level, and a task sends to a bounded number of cells. So the count of stored ranges grows
with the rows, not with their square, and a lost worker loses nothing.
"""

from itertools import count
from typing import NamedTuple, TypeAlias

import numpy as np

from hch_core.arrays import Matrix, Vector, group_indices, spans
from hch_core.method.blocks import FAN_OUT, STUCK
from hch_core.numerics.kmeans import assign, kmeans
from hch_core.training.exchange import ROWS, Inbox, by_key, in_batches, inboxes, send
from hch_core.training.job import Context, Job
from hch_core.training.stages.reduce import Reduction
from hch_core.training.stages.sample import Draw, drawn_rows, draws
from hch_core.training.summaries import ReduceSummary

_GROUP_VALUES = 1 << 23
_GROUP_ROWS = 1 << 16
_SHARDS_PER_TASK = 3
_SPLIT_SAMPLE_ROWS = 16_384
_SPLIT_SAMPLE_RANGES = 64
_SPLIT_LOADED_GROUPS = 4  # the most that the ranges of a sample may hold, in groups' rows

Cell: TypeAlias = tuple[int, ...]  # the hyper-class, then the part chosen at each level


class Group(NamedTuple):
    hyper_class: int
    rows: int
    inbox: Inbox


class Plan(NamedTuple):
    feature: int
    boundaries: Vector
    limit: int  # rows in a group


class _Split(NamedTuple):
    """Some rows of a cell that is too large. A row's key is `number * FAN_OUT + its part`."""

    sender: int
    number: int
    cell: Cell
    inbox: Inbox


def shuffle(job: Job, feature: int, boundaries: Vector, reduced_sample: Matrix) -> list[Group]:
    """Save every training row's components; `reduced_sample` is r of a sample."""
    widest = max(job.summaries[ReduceSummary].width, job.settings.bits)
    limit = max(min(_GROUP_VALUES // widest, _GROUP_ROWS), job.settings.block_rows)
    plan, shares = Plan(feature, boundaries, limit), draws(job)
    scale = sum(draw.rows for draw in shares) / len(reduced_sample)
    classes = np.searchsorted(boundaries, reduced_sample[:, feature])
    for hyper_class in range(len(boundaries) + 1):
        rows = reduced_sample[classes == hyper_class]
        _save_centres(job, (hyper_class,), rows if len(rows) else reduced_sample, scale * len(rows), limit)
    sent = by_key(
        job.map(_route_shards, [shares[span] for span in spans(len(shares), _SHARDS_PER_TASK)], plan)
    )
    parents: list[tuple[Cell, float]] = [((number,), np.inf) for number in range(len(boundaries) + 1)]
    groups = []
    for level in count():
        finished, large = [], {}
        for key, lines in sent.items():
            (parent, parent_rows), size = parents[key // FAN_OUT], lines[:, ROWS].sum()
            if size <= limit or size > STUCK * parent_rows:
                finished += [(parent[0], batch) for batch in in_batches(lines, limit)]
            else:
                large[*parent, key % FAN_OUT] = lines
        boxes = inboxes(job.space, _folder(level), "groups", [lines for _, lines in finished])
        for (hyper_class, lines), inbox in zip(finished, boxes, strict=True):
            groups.append(Group(hyper_class, int(lines[:, ROWS].sum()), inbox))
        if not large:
            break
        sent = _split(job, level, large, limit)
        parents = [(cell, lines[:, ROWS].sum()) for cell, lines in large.items()]
    return groups


def _split(job: Job, level: int, cells: dict[Cell, Matrix], limit: int) -> dict[int, Matrix]:
    """Send the rows of these cells on to the next level."""
    spread = (lines[:: -(-len(lines) // _SPLIT_SAMPLE_RANGES)] for lines in cells.values())
    samples = [lines[:: -(-lines[:, ROWS].sum() // (_SPLIT_LOADED_GROUPS * limit))] for lines in spread]
    sizes = [int(lines[:, ROWS].sum()) for lines in cells.values()]
    boxes = inboxes(job.space, _folder(level), "samples", samples)
    list(job.map(_learn_centres, zip(cells, sizes, boxes, strict=True), limit))
    owners, batches = [], []
    for number, (cell, lines) in enumerate(cells.items()):
        own = in_batches(lines, 2 * limit)
        owners += [(number, cell)] * len(own)
        batches += own
    boxes = inboxes(job.space, _folder(level), "splits", batches)
    splits = [_Split(sender, *owners[sender], inbox) for sender, inbox in enumerate(boxes)]
    return by_key(job.map(_route_pieces, splits, limit))


def _folder(level: int) -> str:
    return f"shuffle/{level}"


def _centres_name(cell: Cell) -> str:
    return f"shuffle/centres/{'-'.join(map(str, cell))}"


def _save_centres(context: Context, cell: Cell, sample: Matrix, rows: float, limit: int) -> None:
    parts = 1 if rows <= limit else min(int(2 * rows / limit) + 1, FAN_OUT)
    context.put(_centres_name(cell), kmeans(sample, parts, context.rng("cell", cell)))


def _learn_centres(context: Context, limit: int, task: tuple[Cell, int, Inbox]) -> None:
    cell, rows, inbox = task
    pieces, rng = inbox.pieces(context.space), context.rng("split", cell)
    share = _SPLIT_SAMPLE_ROWS / sum(map(len, pieces))
    sample = [piece[rng.permutation(len(piece))[: int(share * len(piece)) + 1]] for piece in pieces]
    _save_centres(context, cell, Reduction.load(context).r(np.concatenate(sample)), rows, limit)


def _route_shards(context: Context, plan: Plan, shares: list[Draw]) -> Matrix:
    reduction = Reduction.load(context)
    y = np.concatenate([reduction(drawn_rows(context, draw)) for draw in shares])
    r = reduction.r(y)
    classes = np.searchsorted(plan.boundaries, r[:, plan.feature])
    keys = classes * FAN_OUT
    for rows in group_indices(classes):
        keys[rows] += _parts(context, (int(classes[rows[0]]),), r[rows])
    return send(context.space, _folder(0), shares[0].shard, y, keys, plan.limit)


def _route_pieces(context: Context, limit: int, split: _Split) -> Matrix:
    y = np.concatenate(split.inbox.pieces(context.space))
    keys = split.number * FAN_OUT + _parts(context, split.cell, Reduction.load(context).r(y))
    return send(context.space, _folder(len(split.cell) - 1), split.sender, y, keys, limit)


def _parts(context: Context, cell: Cell, r: Matrix) -> Vector:
    return assign(r, context.space.load(_centres_name(cell))["rows"])
