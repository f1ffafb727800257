"""What a task of a search does, and how its results become a batch's hits."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.search.hit_table import HitTable
from hch_core.search.keys import split_keys
from hch_core.search.refining import Refiner
from hch_core.search.rescoring import NO_HIT
from hch_storage.folder.finding import open_reader, removed_meanwhile
from hch_storage.objects.location import Location
from hch_storage.search.groups import best_of_groups
from hch_storage.search.plan import DEFAULT_K, Plan
from hch_storage.search.searcher import Asked, PreparedSearch, Searcher
from hch_storage.search.within import all_within
from hch_storage.tables.columns import Joined, read_span

_KEPT_STRETCHES = 2  # by a worker, for its next tasks


class Stretch(NamedTuple):
    """Some of a version's stored rows. It names what it holds, so a worker may keep it loaded."""

    folder: Location
    version: int  # 0 for a training that was not published
    content: str
    start: int
    stop: int


@lru_cache(_KEPT_STRETCHES)
def _loaded(stretch: Stretch) -> Searcher:
    reader = open_reader(stretch.folder, version=stretch.version or None)
    if reader.manifest.content != stretch.content:
        raise removed_meanwhile(reader)
    return Searcher(reader, slice(stretch.start, stretch.stop))


class Batch(NamedTuple):
    vectors: Matrix | slice  # or the positions of live rows, which the task reads itself
    own_rows: Vector | None  # where the queries are stored rows


@dataclass(frozen=True)
class Question:
    """The same for all tasks of a search."""

    asked: Asked
    plan: Plan  # which counts a query's own row, if it has one

    @property
    def k(self) -> int | None:
        """None where a query is to get all the rows within its radius or distance."""
        options = self.asked.options
        wants_all = options.radius is not None or (options.within is not None and options.group_by is None)
        return options.k or (None if wants_all else DEFAULT_K)

    def on_stretch(self, task: tuple[Batch, Stretch]) -> HitTable:
        batch, stretch = task
        return self.answer(_loaded(stretch), batch, 1)

    def answer(self, searcher: Searcher, batch: Batch, n_jobs: int | None) -> HitTable:
        """For a part of the run, its share of the shortlists; so merging gives what one search would."""
        queries, rescored = batch.vectors, None
        if isinstance(queries, slice):
            queries = read_span(Joined(tuple(searcher.reader.vectors)), queries)
        prepared, radius = searcher.prepared(self.asked), self.asked.options.radius
        offsets = None
        if radius is not None:
            offsets, distances, rows = prepared.filtered.search_radius(queries, radius, n_jobs)
        elif self.k is None:
            offsets, distances, rows = all_within(searcher, self.asked, queries, n_jobs)
        elif self.asked.options.group_by is not None:
            distances, rows = best_of_groups(searcher, self.asked, queries, batch.own_rows, n_jobs)
        elif searcher.span == slice(0, searcher.reader.stored_rows):
            distances, rows = prepared.search(queries, n_jobs)
        else:
            distances, rows, rescored = _share(prepared, queries, n_jobs)
        query = np.arange(len(queries)).repeat(rows.shape[1] if offsets is None else np.diff(offsets))
        rows = rows.ravel()
        ids, labels = searcher.attributes.ids_at(rows), searcher.attributes.labels_at(rows)
        hits = HitTable(query, rows + searcher.span.start, distances.ravel(), ids, labels, rescored)
        return hits if self.asked.options.group_by is None else hits.where(rows != NO_HIT)

    def hits(self, parts: Iterable[HitTable], own_rows: Vector | None) -> HitTable:
        """From a batch's results on all the stretches, of which two are held at a time."""
        options = self.asked.options

        def merged(one: HitTable, other: HitTable) -> HitTable:
            length = self.plan.k if one.rescored is None else self.plan.shortlist
            return HitTable.merged([one, other]).first(length if options.radius is None else None)

        hits = reduce(merged, parts).reranked()
        if own_rows is not None:
            hits = hits.where(hits.row != own_rows[hits.query])
        hits = hits.first(self.k)
        return hits if options.within is None else hits.where(hits.distance <= options.within)


def _share(prepared: PreparedSearch, queries: Matrix, n_jobs: int | None) -> tuple[Matrix, Matrix, Any]:
    """The Hamming distances and rows of a stretch's hits, and the distances that are to rank them again."""
    if not isinstance(refiner := prepared.finder, Refiner):
        return *prepared.search(queries, n_jobs), None
    scanned, rescored = refiner.shortlists(queries, n_jobs)
    distances, rows = split_keys(rescored, refiner.normalizer)
    return scanned >> 32, rows, distances.ravel()
