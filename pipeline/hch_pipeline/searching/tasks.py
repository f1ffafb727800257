"""What a task of a search does, and how its results become a batch's hits."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.search.compact_index import CompactIndex
from hch_core.search.keys import as_keys, split_keys
from hch_pipeline.searching.found import Found
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record
from hch_storage.objects.location import Location
from hch_storage.search.attributes import Filter
from hch_storage.search.options import SearchOptions
from hch_storage.search.searcher import Searcher, SteadySearcher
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
def _loaded(stretch: Stretch) -> SteadySearcher:
    return SteadySearcher(RunReader(stretch.folder, stretch.record), slice(stretch.start, stretch.stop))


class Batch(NamedTuple):
    vectors: Matrix | slice  # or the positions of stored rows, which the task reads itself
    own_rows: Vector | None  # where the queries are stored rows


@dataclass(frozen=True)
class Question:
    """The same for all tasks of a search."""

    rules: SearchOptions  # which count a query's own row, if it has one
    k: int | None
    radius: int | None
    within: float | None
    cell_sizes: Vector | None = None  # of the whole run, where it is `compact` and in several stretches

    def on_stretch(self, task: tuple[Batch, Stretch]) -> Found:
        batch, stretch = task
        return _loaded(stretch)(lambda searcher: self.answer(searcher, batch, 1))

    def answer(self, searcher: Searcher, batch: Batch, n_jobs: int | None) -> Found:
        """For a part of the run, its share of the shortlists; so merging gives what one search would."""
        queries, rules, rescored = batch.vectors, self.rules, None
        if isinstance(queries, slice):
            with searcher.reader.unreplaced():
                queries = read_span(Joined(tuple(searcher.reader.vectors)), queries)
        if self.radius is not None:
            offsets, distances, rows = searcher.search_radius(queries, self.radius, rules.filter, n_jobs)
            query = np.arange(len(queries)).repeat(np.diff(offsets))
        else:
            if searcher.span == slice(0, searcher.reader.rows):
                distances, rows = searcher.search(queries, rules, n_jobs)
            else:
                distances, rows, rescored = self._share(searcher, queries, n_jobs)
            query = np.arange(len(queries)).repeat(rows.shape[1])
        rows, catalog = rows.ravel(), searcher.catalog
        found = Found(
            query,
            rows + searcher.span.start,
            distances.ravel(),
            catalog.ids_at(rows),
            catalog.labels_at(rows),
            rescored,
        )
        return found if self.cell_sizes is None else found.where(np.isfinite(found.distance))

    def _share(self, searcher: Searcher, queries: Matrix, n_jobs: int | None) -> tuple[Matrix, Matrix, Any]:
        index, rescores = searcher.index(self.rules.filter), searcher.rescores(self.rules)
        if isinstance(index, CompactIndex) and self.cell_sizes is not None:
            index = index.as_part(self.cell_sizes)
        length = (self.rules.shortlist or 0) if rescores else self.rules.k
        distances, rows = searcher.scan(index, queries, length, self.rules.probe, n_jobs)
        if not rescores:
            return distances, rows, None
        keys, normalizer = (
            as_keys(searcher.squares(queries, rows, self.rules), rows),
            searcher.model.normalizer,
        )
        return distances, rows, split_keys(keys, normalizer.radius, normalizer.cosine)[0].ravel()

    def hits(self, parts: Iterable[Found], own_rows: Vector | None) -> Found:
        """From a batch's results on all the stretches, of which two are held at a time."""

        def merged(one: Found, other: Found) -> Found:
            length = self.rules.k if one.rescored is None else self.rules.shortlist
            return Found.merged([one, other]).first(length if self.radius is None else None)

        found = reduce(merged, parts).reranked()
        if own_rows is not None:
            found = found.where(found.row != own_rows[found.query])
        found = found.first(self.k)
        return found if self.within is None else found.where(found.distance <= self.within)


def cell_sizes_in(wanted: Filter | None, stretch: Stretch) -> Vector:
    """How many rows that pass each cell of a `compact` run holds."""
    return _loaded(stretch)(lambda searcher: searcher.cell_sizes(wanted))
