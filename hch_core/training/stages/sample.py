"""Which rows are trained on, and the sample of them on which the small gathered steps are fitted."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.training.job import Context, Job, shard_rows, task_rows
from hch_core.training.reserved import reserved_rows
from hch_core.training.store import Piece, batches
from hch_core.training.summaries import Pieces
from hch_core.training.trees import merged

SAMPLE_ROWS = 131_072
_SHARDS_PER_TASK = 4


class Draw(NamedTuple):
    """How many rows to take from one shard."""

    shard: int
    rows: int


def draws(job: Job, limit: int | None = None) -> list[Draw]:
    """Shares of the training rows, or of `limit` of them, in proportion to the shards' sizes."""
    count, size = job.shape[0], shard_rows(job.shape[1])
    wanted = min(count, job.settings.train_rows or count, limit or count)
    shares = [span.stop * wanted // count - span.start * wanted // count for span in spans(count, size)]
    return [Draw(shard, share) for shard, share in enumerate(shares) if share]


def drawn_rows(context: Context, draw: Draw) -> Matrix:
    """A smaller draw from a shard is a part of a larger one."""
    rows = context.space.rows(draw.shard)
    return rows if draw.rows == len(rows) else rows[_draw_order(context, draw, len(rows))[: draw.rows]]


def _draw_order(context: Context, draw: Draw, count: int) -> Vector:
    return context.rng("draw", draw.shard).permutation(count)


def draw_sample(job: Job) -> tuple[list[Piece], list[Piece]]:
    """Save the sample in pieces, each in random order; and under `compact` the reserved rows, apart."""
    shares = draws(job, SAMPLE_ROWS)
    together = min(_SHARDS_PER_TASK, max(task_rows(job.shape[1]) // max(d.rows for d in shares), 1))
    reserved, size = reserved_rows(job.shape[0] if job.settings.compact else 0), shard_rows(job.shape[1])
    tasks = []
    for some in (shares[span] for span in spans(len(shares), together)):
        first, last = np.searchsorted(reserved, [some[0].shard * size, (some[-1].shard + 1) * size])
        tasks.append((some, reserved[first:last]))
    sample, apart = zip(*job.map(_draw_piece, tasks), strict=True)
    return _fewer(job, sample), _fewer(job, apart)


def _fewer(job: Job, pieces: Iterable[Piece]) -> list[Piece]:
    filled = [piece for piece in pieces if piece.rows]
    return merged(job.run, job.space, filled, task_rows(job.shape[1]) // 2, shuffled=True)


def _draw_piece(context: Context, task: tuple[list[Draw], Vector]) -> tuple[Piece, Piece]:
    shares, reserved = task
    drawn, apart = [], []
    for draw in shares:
        rows = context.space.rows(draw.shard)
        shards, within = np.divmod(reserved, shard_rows(rows.shape[1]))
        order = _draw_order(context, draw, len(rows))
        drawn.append(rows[order[~np.isin(order, within[shards == draw.shard])][: draw.rows]])
        apart.append(rows[within[shards == draw.shard]])
    name, rows = f"sample/{shares[0].shard}", np.concatenate(drawn)
    sample = context.put(name, rows[context.rng(name).permutation(len(rows))] if len(shares) > 1 else rows)
    return sample, context.put(f"reserved-{name}", np.concatenate(apart)) if len(reserved) else Piece("", 0)


def sample_batches(job: Job, pieces: Pieces) -> list[list[Piece]]:
    """Pieces from a summary, grouped into tasks."""
    return batches((Piece(*piece) for piece in pieces), task_rows(job.shape[1]) // 2)


def first_distinct(rows: Matrix, count: int) -> Vector:
    """The numbers of the first `count` rows that differ from each other."""
    seen: dict[bytes, int] = {}
    for number, row in enumerate(rows):
        seen.setdefault(row.tobytes(), number)
        if len(seen) == count:
            break
    return np.array(list(seen.values()))
