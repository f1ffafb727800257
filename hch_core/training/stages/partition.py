"""Partition: hyper-classes, their groups and blocks, and each row's candidate neighbours."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from hch_core.arrays import Matrix, group_indices
from hch_core.method.blocks import candidate_count, candidates, cut_blocks
from hch_core.method.decision import class_boundaries
from hch_core.training.job import Context, Job
from hch_core.training.stages.reduce import Reduction
from hch_core.training.stages.shuffle import Group, shuffle
from hch_core.training.summaries import DecisionSummary, PartitionSummary

_HISTOGRAM_BINS = 60
_ALTERNATED_ROWS = 1 << 20


def partition(job: Job) -> PartitionSummary:
    feature = job.summaries[DecisionSummary].feature
    reduced_sample = Reduction.load(job).r(job.space.load("reduced_sample")["rows"])
    boundaries = class_boundaries(reduced_sample[:, feature], job.settings.hyper_classes)
    groups = shuffle(job, feature, boundaries, reduced_sample)
    groups.sort(key=lambda group: -group.rows)  # so that no long task is last
    blocks = list(job.map(_link_group, enumerate(groups)))
    classes = np.unique([group.hyper_class for group in groups], return_inverse=True)[1]
    counts, edges = np.histogram(reduced_sample[:, feature].astype(np.float64), _HISTOGRAM_BINS)
    return PartitionSummary(
        boundaries=boundaries.tolist(),
        histogram={"counts": counts.tolist(), "edges": edges.tolist()},
        class_sizes=np.bincount(classes, [sum(sizes) for sizes in blocks]).astype(int).tolist(),
        group_classes=classes.tolist(),
        blocks=sum(map(len, blocks)),
        largest_block=max(map(max, blocks)),
        block_pairs=sum(size**2 for sizes in blocks for size in sizes),
        group_rows=[sum(sizes) for sizes in blocks],
    )


def alternated_groups(job: Job) -> list[tuple[int, int, int]]:
    """The number, hyper-class and rows of each group that the alternation works on.

    Before refinement it only finds a start, so of many rows it takes an even share of each hyper-class.
    """
    summary = job.summaries[PartitionSummary]
    step = -(-sum(summary.class_sizes) // _ALTERNATED_ROWS) if job.settings.refine_steps else 1
    chosen = np.concatenate([numbers[::step] for numbers in group_indices(np.array(summary.group_classes))])
    return [(n, summary.group_classes[n], summary.group_rows[n]) for n in sorted(chosen.tolist())]


def _link_group(context: Context, task: tuple[int, Group]) -> list[int]:
    """Save a group's components, block after block, and its graph; return the blocks' sizes."""
    number, group = task
    settings, y = context.settings, np.concatenate(group.inbox.pieces(context.space))
    r = Reduction.load(context).r(y)
    blocks = cut_blocks(r, settings.block_rows, context.rng("blocks", number))
    starts = np.cumsum([0, *map(len, blocks)])
    ids = np.zeros((len(y), settings.candidates), np.uint16)
    distances = np.zeros(ids.shape, np.float32)
    for block, start in zip(blocks, starts, strict=False):
        place = slice(start, start + len(block)), slice(candidate_count(len(block), settings.candidates))
        distances[place], ids[place] = candidates(r[block], settings.candidates)
    context.put(f"groups/{number}", y[np.concatenate(blocks)])
    context.space.save(f"graphs/{number}", starts=starts, ids=ids, distances=distances)
    return [len(block) for block in blocks]


def group_blocks(context: Context, number: int) -> Iterator[tuple[slice, Matrix, Matrix]]:
    """For each block of a group: its rows, their candidates within it, and the squared distances in r."""
    graph = context.space.load(f"graphs/{number}")
    for start, stop in pairwise(graph["starts"]):
        place = slice(start, stop), slice(candidate_count(stop - start, context.settings.candidates))
        yield place[0], graph["ids"][place].astype(np.int32), np.ascontiguousarray(graph["distances"][place])
