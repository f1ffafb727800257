"""What refinement learns from: near partners from all the rows, and a sample with a graph for the walks."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.blocks import candidate_count
from hch_core.method.contrast import PAIRS, Inputs
from hch_core.method.walks import Walks, cell_links, nearest_cells
from hch_core.numerics.kmeans import distinct_rows
from hch_core.training.job import Context, Job
from hch_core.training.stages.reduce import Reduction
from hch_core.training.store import Piece
from hch_core.training.summaries import PartitionSummary, ReduceSummary
from hch_core.training.trees import joined, merged

_TASK_VALUES = 1 << 24  # of r: the most in the sample, and in a round's near pairs
WALK_ROWS = 65_536
_ROUND_STEPS = 250
_NEAREST = 6  # a near partner is one of this many
_BLOCKS_PER_BATCH = 2  # few, so that the wrong partners are hard to tell from the right one
_DRAWS = 8  # later rounds use the near pairs of earlier ones again
_LINKING_TASKS = 4


def round_steps(job: Job) -> int:
    """The steps that one task takes."""
    return min(_TASK_VALUES // (2 * PAIRS * job.summaries[ReduceSummary].components), _ROUND_STEPS)


def draw_partners(job: Job, steps: int) -> int:
    """Save all that `round_batches` needs, and return the length of the walks."""
    sizes = np.array(job.summaries[PartitionSummary].group_rows)
    rng, size = job.rng("partners"), min(round_steps(job), steps)
    draws = rng.multinomial(_BLOCKS_PER_BATCH * size, sizes / sizes.sum(), min(-(-steps // size), _DRAWS))
    wanted = min(WALK_ROWS, _TASK_VALUES // job.summaries[ReduceSummary].components, sizes.sum())
    sampled = np.diff(np.cumsum(sizes) * wanted // sizes.sum(), prepend=0)
    job.space.save("partners/plan", draws=draws)
    shares = [(int(n), int(sampled[n]), draws[:, n]) for n in np.flatnonzero(sampled + draws.sum(axis=0))]
    pieces = [piece for piece in job.map(_draw_from_group, shares) if piece.rows]
    list(job.map(_gather_sample, [merged(job.run, job.space, pieces, int(wanted))]))
    list(job.map(_link_cells, range(_LINKING_TASKS)))
    return next(job.map(_prepare_walks, [_LINKING_TASKS]))


def walk_sample(context: Context) -> Inputs:
    return Inputs(**context.space.load("partners/sample"))


def round_batches(context: Context, number: int, walk_length: int) -> Iterator[Inputs]:
    """The batches of a round, laid out as `contrast.gradient` takes them."""
    rng, draws = context.rng("round", number), context.space.load("partners/plan")["draws"]
    sample, draw = walk_sample(context), number % len(draws)
    parts, pairs, first = [sample], [], len(sample.reduced)
    names = [f"partners/near/{draw}-{group}" for group in np.flatnonzero(draws[draw])]
    for arrays in context.space.load_all(names):
        parts.append(Inputs(*(arrays[name] for name in Inputs._fields)))
        pairs.append(first + arrays["pairs"])
        first += len(arrays["reduced"])
    pool, by_block = Inputs.joined(parts), rng.permutation(np.concatenate(pairs))
    del parts
    near = by_block.reshape(-1, PAIRS, 2)
    starts = rng.integers(len(sample.reduced), size=near.shape[:2])
    walks = Walks(**context.space.load("partners/walks"))
    ends = walks.ends(starts.ravel(), walk_length, rng).reshape(starts.shape)
    return (pool.take(rows) for rows in np.hstack([starts, ends, near[..., 0], near[..., 1]]))


def _draw_from_group(context: Context, share: tuple[int, int, Vector]) -> Piece:
    """Save a group's share of the sample, and of each draw of near pairs."""
    number, sampled, draws = share
    space, rng = context.space, context.rng("partners", number)
    rows = _group_inputs(context, number)
    graph = space.load(f"graphs/{number}")
    chosen = rng.permutation(len(rows.reduced))[:sampled]
    piece = Piece(f"partners/sampled/{number}", len(chosen))
    space.save(piece.name, **rows.take(chosen)._asdict())
    for draw in np.flatnonzero(draws):
        pairs = _near_pairs(graph["starts"], graph["ids"], draws[draw], rng)
        used, places = np.unique(pairs, return_inverse=True)
        name = f"partners/near/{draw}-{number}"
        space.save(name, **rows.take(used)._asdict(), pairs=places.reshape(pairs.shape))
    return piece


def _group_inputs(context: Context, number: int) -> Inputs:
    reduced = Reduction.load(context).r(context.space.load(f"groups/{number}")["rows"])
    if not context.settings.smoothing:
        return Inputs(
            reduced, np.zeros((len(reduced), 0), np.uint16), np.zeros((len(reduced), 0), np.float32)
        )
    z = context.space.load(f"anchored/{number}")
    return Inputs(reduced, z["ids"], z["weights"])


def _near_pairs(starts: Vector, candidates: Matrix, count: int, rng: np.random.Generator) -> Matrix:
    """(count, pairs from one block, 2): row numbers, and those of their near partners."""
    shape, wanted = (count, PAIRS // _BLOCKS_PER_BATCH), min(_NEAREST, candidates.shape[1])
    choices = np.array([candidate_count(stop - start, wanted) for start, stop in pairwise(starts)])
    blocks = np.searchsorted(starts, rng.integers(starts[-1], size=(count, 1)), "right") - 1
    rows = rng.integers(starts[blocks], starts[blocks + 1], shape)
    partners = starts[blocks] + candidates[rows, rng.integers(choices[blocks], size=shape)]
    return np.stack([rows, partners], axis=2)


def _gather_sample(context: Context, pieces: list[Piece]) -> None:
    """Duplicates are left out: a walk would never leave them."""
    rng = context.rng("walk sample")
    sample = Inputs(**joined(context.space, pieces))
    sample = sample.take(np.sort(distinct_rows(sample.reduced, rng)))
    context.space.save("partners/sample", **sample._asdict())
    context.put("partners/cells", nearest_cells(sample.reduced, rng))


def _link_cells(context: Context, task: int) -> None:
    """Save the nearest rows of those in every fourth cell."""
    rows, cells = walk_sample(context).reduced, context.space.load("partners/cells")["rows"]
    links = [cell_links(rows, cells, cell) for cell in np.unique(cells[:, 0])[task::_LINKING_TASKS]]
    joined = map(np.concatenate, zip(*links, strict=True))
    context.space.save(
        f"partners/links/{task}", **dict(zip(("rows", "distances", "ids"), joined, strict=False))
    )


def _prepare_walks(context: Context, tasks: int) -> int:
    links = [found for task in range(tasks) if (found := context.space.load(f"partners/links/{task}"))]
    rows, distances, ids = (np.concatenate([part[name] for part in links]) for name in links[0])
    order = np.argsort(rows)
    walks = Walks.on(distances[order], ids[order].astype(np.int32))
    context.space.save("partners/walks", **vars(walks))
    if walks.lose_their_way(walk_sample(context).reduced, context.rng("likeness")):
        return 1
    return walks.best_length(context.rng("walk length"))
