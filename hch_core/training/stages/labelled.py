"""A sample of the labelled rows, for refinement to learn from. Its size is bounded, whatever the rows'."""

import hashlib
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector, spans
from hch_core.labels import are_labelled, check_classes
from hch_core.method.class_codes import Labelled
from hch_core.method.contrast import Inputs
from hch_core.method.smoothing import anchor_weights
from hch_core.training.job import Context, Job, shard_rows
from hch_core.training.stages.reduce import Reduction
from hch_core.training.store import Piece
from hch_core.training.summaries import ReduceSummary
from hch_core.training.trees import joined, merged

_MOST_ROWS = 131_072
_MOST_VALUES = 1 << 24
_SHARDS_PER_TASK = 8
_WILD = 5.0  # radii; a row farther out must not upset the steps


def draw_labelled(job: Job) -> float:
    """Save the sample. Returns the share of all rows that have a label to learn from."""
    shards = range(-(-job.shape[0] // shard_rows(job.shape[1])))
    tasks = [shards[span] for span in spans(len(shards), _SHARDS_PER_TASK)]
    counts = np.concatenate(list(job.map(_count_labelled, tasks)))
    wanted = min(counts.sum(), _MOST_ROWS, _MOST_VALUES // job.summaries[ReduceSummary].components)
    shares = np.diff(counts.cumsum() * wanted // max(counts.sum(), 1), prepend=0)
    draws = [(int(shard), int(shares[shard])) for shard in np.flatnonzero(shares)]
    pieces = merged(job.run, job.space, list(job.map(_draw_from_shard, draws)), int(wanted))
    list(job.map(_gather, [pieces]))
    return float(counts.sum() / job.shape[0])


def labelled_sample(context: Context) -> Labelled:
    saved = context.space.load("labelled/sample")
    return Labelled(Inputs(*(saved[name] for name in Inputs._fields)), saved["classes"], int(saved["count"]))


def _usable(context: Context, shard: int) -> tuple[Array, Vector]:
    """A shard's labels, and the rows whose labels may be learned."""
    labels, queries = context.space.labels(shard)
    return labels, np.setdiff1d(np.flatnonzero(are_labelled(labels)), queries)


def _count_labelled(context: Context, shards: range) -> list[int]:
    return [len(_usable(context, shard)[1]) for shard in shards]


def _draw_from_shard(context: Context, draw: tuple[int, int]) -> Piece:
    shard, count = draw
    labels, usable = _usable(context, shard)
    chosen, reduction = (
        np.sort(context.rng("labelled", shard).permutation(usable)[:count]),
        Reduction.load(context),
    )
    normalized = reduction.normalizer(context.space.rows(shard)[chosen])
    reduced = reduction.r(np.clip(normalized, -_WILD, _WILD) @ reduction.axes)
    ids, shares = np.zeros((count, 0), np.uint16), np.zeros((count, 0), np.float32)
    if context.settings.smoothing:
        ids, shares = anchor_weights(reduced, context.space.load("smoothed")["anchors"])
    keys = np.packbits(labels[chosen], axis=1) if labels.ndim > 1 else _keys(labels[chosen].tolist())
    context.space.save(name := f"labelled/{shard}", **Inputs(reduced, ids, shares)._asdict(), keys=keys)
    return Piece(name, count)


def _keys(labels: list[Any]) -> Vector:
    """A number for each label, the same in every process."""
    spelled = {label: repr(label).encode(errors="backslashreplace") for label in set(labels)}
    numbers = {label: int.from_bytes(hashlib.sha256(text).digest()[:7]) for label, text in spelled.items()}
    return np.array([numbers[label] for label in labels], np.int64)


def _gather(context: Context, pieces: list[Piece]) -> None:
    """Classes are numbered as they first come, so that their names change nothing."""
    name = "the sample of rows that are no queries"
    if not pieces:
        check_classes(name, None)
    sample = joined(context.space, pieces)
    if (keys := sample.pop("keys")).ndim > 1:
        classes, count = keys, context.space.labels(0)[0].shape[1]
        check_classes(name, [np.unpackbits(np.bitwise_or.reduce(keys)[None], axis=1)])
    else:
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        classes, count = np.argsort(np.argsort(firsts))[inverse], len(firsts)
        check_classes(name, [classes])
    context.space.save("labelled/sample", **sample, classes=classes, count=count)
