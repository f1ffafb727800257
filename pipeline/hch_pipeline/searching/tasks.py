"""What a task of a search does, and how its results become a batch's hits."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.search.hit_table import HitTable
from hch_core.search.keys import NO_KEY, split_keys
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record
from hch_storage.objects.location import Location
from hch_storage.search.attributes import Filter
from hch_storage.search.open_run import OpenRun
from hch_storage.search.options import Plan
from hch_storage.search.searcher import Searcher
from hch_storage.tables.columns import Joined, read_span

_KEPT_STRETCHES = 2  # by a worker, for its next tasks


@dataclass(frozen=True)
class Stretch:
    """Some of a run's rows. It names what it holds, so a worker may keep it loaded."""

    folder: Location
    record: Record
    start: int
    stop: int

    def __hash__(self) -> int:
        return hash((self.folder, self.record.content_version, self.start, self.stop))


@lru_cache(_KEPT_STRETCHES)
def _loaded(stretch: Stretch) -> OpenRun:
    return OpenRun(RunReader(stretch.folder, stretch.record), slice(stretch.start, stretch.stop))


class Batch(NamedTuple):
    vectors: Matrix | slice  # or the positions of stored rows, which the task reads itself
    own_rows: Vector | None  # where the queries are stored rows


@dataclass(frozen=True)
class Question:
    """The same for all tasks of a search."""

    plan: Plan  # which counts a query's own row, if it has one
    k: int | None
    radius: int | None
    within: float | None
    cell_sizes: Vector | None = None  # of the whole run, where it is `compact` and in several stretches

    def on_stretch(self, task: tuple[Batch, Stretch]) -> HitTable:
        batch, stretch = task
        return self.answer(_loaded(stretch), batch, 1)

    def answer(self, run: OpenRun, batch: Batch, n_jobs: int | None) -> HitTable:
        """For a part of the run, its share of the shortlists; so merging gives what one search would."""
        return run.call(partial(self._answer, batch, n_jobs), check_first=self.plan.rescore == "exact")

    def _answer(self, batch: Batch, n_jobs: int | None, searcher: Searcher) -> HitTable:
        queries, rescored = batch.vectors, None
        if isinstance(queries, slice):
            queries = read_span(Joined(tuple(searcher.reader.vectors)), queries)
        if self.radius is not None:
            offsets, distances, rows = searcher.search_radius(queries, self.radius, self.plan, n_jobs)
        elif searcher.span == slice(0, searcher.reader.rows):
            distances, rows = searcher.search(queries, self.plan, n_jobs)
        else:
            distances, rows, rescored = self._share(searcher, queries, n_jobs)
        query = np.arange(len(queries)).repeat(rows.shape[1] if self.radius is None else np.diff(offsets))
        rows = rows.ravel()
        ids, labels = searcher.attributes.ids_at(rows), searcher.attributes.labels_at(rows)
        hits = HitTable(query, rows + searcher.span.start, distances.ravel(), ids, labels, rescored)
        return hits if self.cell_sizes is None else hits.where(np.isfinite(hits.distance))

    def _share(self, searcher: Searcher, queries: Matrix, n_jobs: int | None) -> tuple[Matrix, Matrix, Any]:
        index = searcher.index(self.plan)
        if self.cell_sizes is not None:
            index = index.as_part(self.cell_sizes)
        if not (refiner := searcher.refiner(index, self.plan)):
            return *index.search(queries, self.plan.k, self.plan.probe, n_jobs), None
        scanned, rescored = refiner.shortlists(queries, n_jobs)
        distances, rows = split_keys(rescored, refiner.normalizer)
        return np.where(scanned < NO_KEY, scanned >> 32, np.inf), rows, distances.ravel()

    def hits(self, parts: Iterable[HitTable], own_rows: Vector | None) -> HitTable:
        """From a batch's results on all the stretches, of which two are held at a time."""

        def merged(one: HitTable, other: HitTable) -> HitTable:
            length = self.plan.k if one.rescored is None else self.plan.shortlist
            return HitTable.merged([one, other]).first(length if self.radius is None else None)

        hits = reduce(merged, parts).reranked()
        if own_rows is not None:
            hits = hits.where(hits.row != own_rows[hits.query])
        hits = hits.first(self.k)
        return hits if self.within is None else hits.where(hits.distance <= self.within)


def cell_sizes_in(wanted: Filter | None, stretch: Stretch) -> Vector:
    """How many rows that pass each cell of a `compact` run holds."""
    return _loaded(stretch).call(lambda searcher: searcher.cell_sizes(wanted))
