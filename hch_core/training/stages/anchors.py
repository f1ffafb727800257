"""The anchors, and the table that smooths rows through them."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from hch_core.arrays import Arrays, Matrix, Vector
from hch_core.method.graph import mutual_weights, similarity_step
from hch_core.method.smoothing import Smoother, add_anchor_sums, anchor_table, anchor_weights
from hch_core.numerics.kmeans import ROUNDS, centre_sums, first_centres, moved_centres
from hch_core.training.job import Context, Job
from hch_core.training.stages.partition import group_blocks
from hch_core.training.stages.reduce import Reduction
from hch_core.training.stages.sample import sample_batches
from hch_core.training.store import Piece
from hch_core.training.summaries import PartitionSummary, ReduceSummary
from hch_core.training.trees import folded

_ROWS_PER_ANCHOR = 3
_ONE_SIDED = 0.1


def learn_smoother(job: Job, reduced_sample: Matrix) -> Smoother:
    """`reduced_sample` is r of a sample."""
    partition = job.summaries[PartitionSummary]
    count = max(min(job.settings.anchors, sum(partition.class_sizes) // _ROWS_PER_ANCHOR), 2)
    anchors = first_centres(reduced_sample, count, job.rng("anchors"))
    tasks = sample_batches(job, job.summaries[ReduceSummary].reduced_sample)
    for _ in range(ROUNDS):
        anchors = moved_centres(anchors, *job.total(_centre_sums, tasks, job.put("moving", anchors)))
    groups = range(len(partition.group_classes))
    shapes = {"mass": (len(anchors),) * 2, "adjacency": (len(anchors),) * 2, "moments": anchors.shape}
    task = partial(_anchor_sums, Context(job.settings, job.space), job.put("anchors", anchors))
    total = folded(job.run, job.space, "anchor-sums", task, groups, partial(_added, shapes))
    mass, adjacency, moments = _dense_sums(shapes, [total]).values()
    return Smoother(anchors, anchor_table(mass, adjacency, moments, job.settings.smoothing))


def _centre_sums(context: Context, anchors: Piece, pieces: list[Piece]) -> tuple[Matrix, Vector]:
    return centre_sums(context.gather(pieces), context.gather([anchors]))


def _anchor_sums(context: Context, anchors: Piece, number: int) -> Arrays:
    """A group's sums, `_sparse`. Saves its z, which is needed again."""
    settings = context.settings
    r = Reduction.load(context).r(context.space.load(f"groups/{number}")["rows"])
    ids, shares = anchor_weights(r, context.gather([anchors]))
    context.space.save(f"anchored/{number}", ids=ids, weights=shares)
    square = (anchors.rows, anchors.rows)
    sums: tuple[Matrix, ...] = (
        np.zeros(square, np.float32),
        np.zeros(square, np.float32),
        np.zeros((anchors.rows, r.shape[1])),
    )
    for rows, candidates, distances in group_blocks(context, number):
        weights = similarity_step(distances, settings.alpha, settings.graph_neighbors)[0]
        graph = candidates, mutual_weights(candidates, weights, _ONE_SIDED)
        add_anchor_sums(r[rows], (ids[rows], shares[rows]), graph, sums)
    return _sparse(dict(zip(("mass", "adjacency", "moments"), sums, strict=True)))


def _sparse(sums: Arrays) -> Arrays:
    """The places and values of each, which are mostly 0."""
    sparse: Arrays = {}
    for name, term in sums.items():
        places = np.flatnonzero(term != 0)
        sparse |= {f"{name} places": places.astype(np.int32), name: term.ravel()[places]}
    return sparse


def _dense_sums(shapes: dict[str, tuple[int, ...]], terms: Iterable[Arrays]) -> Arrays:
    sums = {name: np.zeros(shape) for name, shape in shapes.items()}
    for term in terms:
        for name, total in sums.items():
            total.ravel()[term[f"{name} places"]] += term[name]
    return sums


def _added(shapes: dict[str, tuple[int, ...]], terms: Iterable[Arrays]) -> Arrays:
    return _sparse(_dense_sums(shapes, terms))
