"""A search of every stored row by a join."""

from collections.abc import Iterator

import numpy as np

from hch_core.arrays import Vector
from hch_core.search.hit_table import HitTable
from hch_core.search.keys import distances_of, rows_of
from hch_core.search.pairs import Goal
from hch_pipeline.joining.corpus import ASKS, IS_FOUND, Corpus, Twins, places_in_sets
from hch_pipeline.joining.join import EXACT_PAIRS, Join
from hch_pipeline.joining.workplace import Workplace
from hch_pipeline.progress import log
from hch_pipeline.searching.request import SearchRequest
from hch_storage.folder.reader import RunReader
from hch_storage.search.searcher import Asked, Searcher

_MOST_HITS = 200  # of each row, for which a join is made
_RECALL = 0.99  # where none is given


def is_large(reader: RunReader) -> bool:
    """Whether a search of every stored row takes long enough to be worth a plan of its own."""
    return reader.rows**2 > EXACT_PAIRS


def suits_join(request: SearchRequest, reader: RunReader) -> bool:
    """Where it is the only way, or the faster. An index finds a row's nearest few sooner."""
    options = request.options
    if request.different is not None:
        return True
    wants_true = options.recall is not None or options.within is not None
    are_chosen = options.shortlist or options.nprobe or options.probe or options.group_by is not None
    if not (request.each_row and wants_true and reader.has_vectors and is_large(reader)) or are_chosen:
        return False
    is_fine = options.rescore == "fine" and not reader.decodes_vectors
    if is_fine or reader.model.normalizer.metric.inner_product or (options.k or 0) > _MOST_HITS:
        return False
    return options.within is not None or not reader.index


def joined_hits(
    searcher: Searcher, asked: Asked, k: int | None, different: str | None, place: Workplace
) -> Iterator[tuple[Vector, HitTable]]:
    """For each stretch of the live rows, in order: their stored rows, and their hits."""
    reader, options, attributes = searcher.reader, asked.options, searcher.attributes
    normalizer, vectors = reader.model.normalizer, place.vectors_of(reader)
    rows, numbers = reader.rows_at(np.arange(reader.rows)), np.arange(reader.rows, dtype=np.uint32)
    tags = numbers if different is None else _tags(searcher, different, rows)
    with place.stage("hash"):
        sets, own_scores = Twins.of(vectors, normalizer, place.run)
    allowed, have_direction = searcher.allowed(asked.filter), own_scores < np.inf
    found = np.flatnonzero(have_direction if allowed is None else have_direction & allowed[rows])
    if k:
        found = _needed_twins(sets, found, k, None if different is None else tags)
    roles = np.uint8(ASKS) * have_direction
    roles[found] |= IS_FOUND
    goal = Goal.of(normalizer, options.within, k or 0, nearest=bool(k), only_earlier=False)
    join = Join(Corpus(vectors, normalizer, roles, numbers, tags), goal, options.recall or _RECALL, place)
    _, recall, error, _ = join.measured
    if recall is not None:
        log.info(f"The join finds {recall:.3f} of a sample's true pairs, give or take {error:.3f}")
    for span, pairs in join.pairs():
        pairs = pairs.first(k) if k else pairs
        hits = rows[rows_of(pairs.keys)]
        described = attributes.ids_at(hits), attributes.labels_at(hits)
        yield (
            rows[span],
            HitTable(pairs.askers - span.start, hits, distances_of(pairs.keys, normalizer), *described),
        )


def _tags(searcher: Searcher, column: str, rows: Vector) -> Vector:
    """Equal for equal values. A row without a value differs from all."""
    values, known = searcher.attributes.values_of(column, "different")
    tags = np.unique(values[rows], return_inverse=True)[1]
    if known is not None:
        tags = np.unique(np.where(known[rows], tags, -1 - rows), return_inverse=True)[1]
    return tags.astype(np.uint32)


def _needed_twins(sets: Vector, found: Vector, k: int, tags: Vector | None) -> Vector:
    """Ties rank by row, so of many identical rows only the first few can be anyone's hits.

    With `tags`, a row passes over those with its own: up to k of the first 2 k that are left.
    """
    if tags is not None:
        alike = np.unique(sets.astype(np.uint64) << np.uint64(32) | tags, return_inverse=True)[1]
        found = found[places_in_sets(alike, found)[0] < k]
    return found[places_in_sets(sets, found)[0] < (k + 1 if tags is None else 2 * k)]
