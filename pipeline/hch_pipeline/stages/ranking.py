"""Ranking stored rows: a task takes a batch of queries and a stretch of rows, and the driver merges."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from typing import Any, Protocol

import numpy as np

from hch_core.arrays import Array, Matrix, even_spans, spans
from hch_core.method.normalizing import Normalizer
from hch_core.numerics.nearest import nearest
from hch_core.numerics.products import as_panels, product
from hch_core.numerics.threads import Map
from hch_core.search.keys import as_keys, rows_of, smallest_keys
from hch_core.settings import TRUE_NEIGHBORS
from hch_core.training.job import shard_rows
from hch_pipeline.inputs.queries import Queries
from hch_storage.folder.live_rows import LiveRows, Shard, shards_of
from hch_storage.folder.reader import RunReader

QUERY_VALUES = 1 << 20
QUERIES_PER_TASK = 2048
_VALUES_PER_TASK = 1 << 24
_CODE_BYTES_PER_TASK = 8 << 20
_MOST_SHARDS = 32  # that a task names
_LISTED_QUERIES = 256
_LISTED_PAIRS = 1 << 31  # of a query and a row, for a task
_DIFFERENCES = 1 << 17  # values at a time
_PRODUCT_QUERIES = 64  # at a time


class Rows(Protocol):
    """A shard of vectors, and the position of its first row."""

    @property
    def first(self) -> int: ...

    def read(self) -> Matrix: ...


def true_neighbors(
    shards: Sequence[Rows], rows: int, normalizer: Normalizer, queries: Queries, run: Map
) -> Matrix:
    """For the recall queries: those that came with the source, else the nearest of all `rows`."""
    if queries.truth is not None:
        return queries.truth
    asked = queries.for_recall(rows)
    keys = nearest_keys(shards, normalizer, queries.vectors[asked], TRUE_NEIGHBORS + 1, run)
    return queries.others(rows_of(keys), asked, TRUE_NEIGHBORS)


def nearest_keys(shards: Sequence[Rows], normalizer: Normalizer, vectors: Matrix, k: int, run: Map) -> Matrix:
    """Of each query's nearest `k` by an exact search, in order."""
    columns = len(normalizer.centre)
    together = max(_VALUES_PER_TASK // (shard_rows(columns) * columns), 1)
    stretches = [shards[span] for span in spans(len(shards), min(together, _MOST_SHARDS))]
    return ranked(partial(_nearest_rows, normalizer), normalizer.queries(vectors), stretches, k, run)


def true_neighbors_in(reader: RunReader, queries: Queries, run: Map) -> Matrix:
    return true_neighbors(list(shards_of(reader.vectors)), reader.rows, reader.model.normalizer, queries, run)


def code_stretches(parts: list[LiveRows], codes: list[LiveRows] | None = None) -> list[list[Shard]]:
    """The shards of `parts` in stretches of even length, sized for the `codes` that go with them."""
    shards, sized = list(shards_of(parts)), codes or parts
    longest = max(part.stored.rows_of(0).stop for part in sized)
    most = max(_CODE_BYTES_PER_TASK // (longest * max(sized[0].shape[1], 8)), 1)
    return [shards[span] for span in even_spans(len(shards), -(-len(shards) // min(most, _MOST_SHARDS)))]


def listed_batches(reader: RunReader, count: int) -> Iterator[slice]:
    """Of so many queries that go through the stored index. The more rows, the fewer to a task."""
    size = min(max(_LISTED_PAIRS // max(reader.rows, 1), 2), _LISTED_QUERIES)
    return even_spans(count, max(-(-count // size), 2))


def read_stretch(stretch: list[Shard]) -> Array:
    return np.concatenate([shard.read() for shard in stretch])


def folded(
    task: Callable[..., Any],
    batches: Sequence[Any],
    stretches: Sequence[Any],
    fold: Callable[..., Any],
    run: Map,
) -> Iterator[Any]:
    """For each batch of queries, the fold of `task((batch, stretch))` over the stretches."""
    results = run(task, [(batch, stretch) for batch in batches for stretch in stretches])
    return (reduce(fold, islice(results, len(stretches))) for _ in batches)


def ranked(
    task: Callable[..., Matrix], queries: Matrix, stretches: Sequence[Any], k: int, run: Map
) -> Matrix:
    """The keys of each query's best `k`, from a `task(k, (batch, stretch))` that gives such."""
    size = max(min(QUERIES_PER_TASK, QUERY_VALUES // queries.shape[1]), 64)
    batches = [queries[span] for span in spans(len(queries), size)]
    folds = folded(partial(task, k), batches, stretches, partial(smallest_keys, k), run)
    return np.concatenate(list(folds))


def _nearest_rows(normalizer: Normalizer, k: int, task: tuple[Matrix, Sequence[Rows]]) -> Matrix:
    queries, stretch = task
    return smallest_keys(
        k, *(found for shard in stretch for found in _nearest_in(shard, normalizer, queries, k))
    )


def _nearest_in(shard: Rows, normalizer: Normalizer, queries: Matrix, k: int) -> Iterator[Matrix]:
    """Under cosine a zero row is at right angles to every query, and not, as its coordinates say, nearer."""
    if normalizer.metric.inner_product:
        yield _largest_products(normalizer.queries(shard.read()), queries, k) + shard.first
        return
    rows = normalizer(shard.read())
    numbers, zero = shard.first + np.arange(len(rows)), normalizer.are_zero(rows)
    if zero.any():
        first = np.tile(numbers[zero][:k], (len(queries), 1))
        yield as_keys(np.full(first.shape, normalizer.right_angle, np.float32), first)
        rows, numbers = rows[~zero], numbers[~zero]
    if len(rows):
        found = nearest(queries, rows, k)[1]
        squares = np.empty(found.shape, np.float32)
        for span in spans(len(queries), max(_DIFFERENCES // (k * rows.shape[1]), 1)):
            differences = rows[found[span]] - queries[span, None]  # anew, so that equal rows tie in any shard
            squares[span] = np.square(differences, out=differences).sum(axis=2)
        yield as_keys(squares, numbers[found])


def _largest_products(rows: Matrix, queries: Matrix, k: int) -> Matrix:
    panels, found = as_panels(rows.T), []
    for span in spans(len(queries), _PRODUCT_QUERIES):
        keys = as_keys(0 - product(queries[span], panels)[:, : len(rows)], np.arange(len(rows)))
        found.append(np.partition(keys, min(k, len(rows)) - 1, axis=1)[:, :k])
    return np.vstack(found)
