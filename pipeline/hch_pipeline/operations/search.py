"""Searching a run with many queries, in this process or on a cluster, with the same hits."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from time import monotonic
from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, even_spans, spans
from hch_core.checks import repeatable
from hch_core.numerics.threads import Map
from hch_core.search.hit_table import HitTable
from hch_pipeline.inputs.remembered import Remembered
from hch_pipeline.inputs.streaming import Stream
from hch_pipeline.joining.workplace import Workplace, digest_of, workplace
from hch_pipeline.options import Compute
from hch_pipeline.progress import Progress, log
from hch_pipeline.searching.joined import is_large, joined_hits, suits_join
from hch_pipeline.searching.request import SearchRequest
from hch_pipeline.searching.rows import filter_files, filter_of, row_details
from hch_pipeline.searching.tasks import Batch, Question, Stretch
from hch_storage.folder.finding import open_reader, telling_of_removal
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, Place
from hch_storage.outputs.hit_files import HIT_NAMES, HitStream, hits_format, write_hits
from hch_storage.outputs.targets import check_no_input, output_file
from hch_storage.search.by_id import stored_queries
from hch_storage.search.options import SearchOptions
from hch_storage.search.plan import Plan, doubt_about_recall, fixed_for_own_rows, notice_of_decoding
from hch_storage.search.searcher import Asked, Searcher
from hch_storage.tables.columns import Joined, even_pieces

_STRETCH_BYTES = 16 << 20  # of codes
_BATCH_HITS = 1 << 19
_BATCH_VALUES = 1 << 21
_BATCH_QUERIES = 16_384
_BATCHES = 32  # at least, unless they would be smaller than
_FEW_QUERIES = 256

Named = tuple[Array, Batch]  # the queries' ids, and the queries
Answers = Iterator[tuple[Array, HitTable]]  # the ids of each batch's queries, and their hits


class Searched(NamedTuple):
    queries: int
    hits: int


def search(
    run: Place, queries: Place | None = None, *, out: Place, self: bool = False, **options: Any
) -> Searched:
    """Do what `hch search` does, from file to file. For queries in memory, use a run's own `search`.

    Args:
        run: The run's folder or URL.
        queries: The path or URL of float vectors. Leave it out with `self` or `like`.
        out: The file of hits: .parquet, .csv, .jsonl or .npz.
        self: Use every stored row as a query.
        **options: The command's, with underscores: `k=5`, `only="ids.txt"`, `like=[7]`, `workers=2`.

    Returns:
        The counts of `queries` and of `hits`.

    Example:
        >>> from hch import train
        >>> run = train("digits", "run", preset="neighbors")
        >>> search("run", self=True, k=3, out="hits.parquet")
        Searched(queries=1797, hits=5391)
    """
    return Search(SearchRequest.of(run=run, queries=queries, each_row=self, **options), out).write(Progress())


@dataclass
class _Tasks:
    """Each batch on each stretch. A batch is read only when its first task is due."""

    batches: Iterable[Named]
    count: int  # of batches
    stretches: list[Stretch]
    begun: deque[Named]

    def __len__(self) -> int:
        return self.count * len(self.stretches)

    def __iter__(self) -> Iterator[tuple[Batch, Stretch]]:
        for ids, batch in self.batches:
            self.begun.append((ids, batch))
            yield from ((batch, stretch) for stretch in self.stretches)


class Search:
    """A request whose run and files are open and checked."""

    def __init__(self, request: SearchRequest, out: Place | None) -> None:
        self._request = request
        self._totals = Searched(0, 0)
        with storage_faults(location := Location.of(request.run)):
            self._reader = open_reader(location.absolute())
            self._searcher = Searcher(self._reader)
            self._model, self._attributes = self._reader.model, self._searcher.attributes
            options = _with_spare_hit(request.options)
            plan = Plan.of(options, self._reader)
            if request.options.recall and (doubt := doubt_about_recall(self._reader)):
                log.warning(doubt)
            self._stream = self._open_queries()
            self.target = None if out is None else self._checked_target(out)
            wanted = filter_of(request, self._attributes)
            if request.options.group_by is not None:
                self._attributes.metadata.single_values(request.options.group_by, "group-by")
            if request.different is not None:
                self._attributes.values_of(request.different, "different")
        if request.each_row and not (wanted or request.different) and is_large(self._reader):
            plan = Plan.of(options := fixed_for_own_rows(options, self._reader), self._reader)
        if not self._stream:
            self._reader.require_vectors("a search by stored rows", or_decoded=True)
            plan = plan.with_own_row()
        needs_vectors = not self._stream or request.options.within is not None
        if needs_vectors and (notice := notice_of_decoding(self._reader)):
            log.warning(notice)
        self._like = repeatable(request.like)
        self._question = Question(Asked(options, wanted, not self._stream), plan)

    def _open_queries(self) -> Stream | None:
        request, model = self._request, self._model
        if request.queries is None:
            return None
        url = Location.of(request.queries).url
        remembered = Remembered.of(self._reader)
        return Stream.open(
            url, request.reading, model.columns, model.column_names, True, request.ids, remembered=remembered
        )

    def write(self, progress: Progress) -> Searched:
        assert self.target is not None
        with storage_faults(self.target), self.hits(progress) as hits:
            write_hits(hits, self.target)
        return self._totals

    @contextmanager
    def hits(self, progress: Progress) -> Iterator[HitStream]:
        compute, started = self._request.compute, monotonic()
        self._totals = Searched(0, 0)
        on_dask = bool(compute.workers or compute.scheduler or compute.memory_limit)
        with storage_faults(self._reader.folder), telling_of_removal(self._reader):
            if self._reader.rows and suits_join(self._request, self._reader):
                with self._workplace(compute if on_dask else None, progress) as place:
                    yield self._stream_of(self._joined(place))
                return
            if not (on_dask and self._reader.rows):
                yield self._stream_of(self._here())
                return
            from hch_pipeline.execution.cluster import open_cluster
            from hch_pipeline.execution.remote import StorageProbe

            probe = StorageProbe.of(self._reader)
            count, batches = self._batches()
            tasks = _Tasks(batches, count, self._stretches(), deque())
            with open_cluster(compute, probe, progress, len(tasks)) as cluster:
                progress.stage_started("search")
                yield self._stream_of(self._on(cluster, tasks))
                progress.stage_finished("search", monotonic() - started)

    def _checked_target(self, out: Place) -> Location:
        hits_format(target := output_file(Location.of(out).url))
        check_no_input(
            [target], [*filter_files(self._request), *(self._stream.files if self._stream else ())]
        )
        return target

    def _here(self) -> Answers:
        for ids, batch in self._batches(shared=False)[1]:
            hits = self._question.answer(self._searcher, batch, None)
            yield ids, self._question.hits([hits], batch.own_rows)

    def _workplace(self, compute: Compute | None, progress: Progress) -> AbstractContextManager[Workplace]:
        request, asked = self._request, self._question.asked
        allowed = self._searcher.allowed(asked.filter)
        deciding = asked.options, request.different, str(self.target), allowed is None or digest_of(allowed)
        return workplace(self._reader, deciding, request.work, compute, progress)

    def _joined(self, place: Workplace) -> Answers:
        """A row that the join leaves short of hits, such as a zero vector, is searched by itself."""
        question, different = self._question, self._request.different
        for rows, hits in joined_hits(self._searcher, question.asked, question.k, different, place):
            are_short = np.bincount(hits.query, minlength=len(rows)) < (question.k or 0)
            if are_short.any() and different is None and question.asked.options.within is None:
                short = np.flatnonzero(are_short)
                batch = Batch(self._reader.vectors_at(rows[short]), rows[short])
                own = question.hits([question.answer(self._searcher, batch, None)], batch.own_rows)
                hits = HitTable.merged(
                    [hits.where(~are_short[hits.query]), replace(own, query=short[own.query])]
                )
            yield self._attributes.ids_at(rows), hits

    def _on(self, cluster: Map, tasks: _Tasks) -> Answers:
        question = self._question
        results = cluster(question.on_stretch, tasks)
        for first in results:
            ids, batch = tasks.begun.popleft()
            others = islice(results, len(tasks.stretches) - 1)
            yield ids, question.hits(chain([first], others), batch.own_rows)

    def _stream_of(self, answers: Answers) -> HitStream:
        ragged = self._request.options.radius is not None or self._request.options.within is not None
        return HitStream(self._counted(answers), ragged, row_details(self._attributes, HIT_NAMES))

    def _counted(self, answers: Answers) -> Answers:
        k, cut_off = self._request.options.k, 0
        for ids, hits in answers:
            if k and k != self._question.k:
                cut_off += int(np.count_nonzero(hits.rank > k))
                hits = hits.first(k)
            self._totals = Searched(self._totals.queries + len(ids), self._totals.hits + len(hits.row))
            yield ids, hits
        if cut_off:
            log.warning(
                f"{cut_off:,} queries have more than {k} rows within the distance, and -k has cut them off."
                " For every pair, leave it out."
            )
        if self._question.asked.filter and not self._totals.hits:
            log.warning("There are no hits. Check that some row passes the filters.")

    def _stretches(self) -> list[Stretch]:
        """Hamming codes are shared out. With lists, a recall or groups, one task must meet all rows."""
        reader, manifest = self._reader, self._reader.manifest
        code_bytes = reader.stored_rows * max(-(-self._model.bits // 8), 8)
        is_shared = self._model.ranked_by == "hamming" and not self._question.plan.stopping
        options = self._request.options
        is_shared &= options.group_by is None and bool(self._question.k or options.radius is not None)
        count = -(-code_bytes // _STRETCH_BYTES) if is_shared else 1
        version = reader.folder, manifest.version, manifest.content
        return [Stretch(*version, span.start, span.stop) for span in even_spans(reader.stored_rows, count)]

    def _batches(self, shared: bool = True) -> tuple[int, Iterable[Named]]:
        """Their number, and the batches; at least one. If they are `shared` among workers, there are many."""
        if self._request.like is not None:
            rows, ids, vectors = stored_queries(self._searcher, self._like)
            return 1, [(ids, Batch(vectors, rows))]
        count = self._stream.table.vectors.shape[0] if self._stream else self._reader.rows
        plan = self._question.plan
        whole = not shared or len(self._stretches()) == 1  # else a task returns its part of the shortlists
        hits = plan.k if whole else plan.shortlist or plan.k
        size = max(min(_BATCH_QUERIES, _BATCH_VALUES // self._model.columns, _BATCH_HITS // hits), 1)
        if shared:
            size = min(size, max(-(-count // _BATCHES), _FEW_QUERIES))
        if self._stream:
            return -(-count // size), ((ids, Batch(rows, None)) for ids, rows in self._stream.batches(size))
        if not count:
            return 1, [(np.empty(0, self._attributes.id_type), Batch(slice(0, 0), np.empty(0, np.int64)))]
        named = zip(even_pieces(Joined(tuple(self._reader.ids)), size), spans(count, size), strict=True)
        return -(-count // size), (
            (ids, Batch(span, self._reader.rows_at(np.r_[span]))) for ids, span in named
        )


def _with_spare_hit(options: SearchOptions) -> SearchOptions:
    """One more than k tells whether some within the distance are cut off."""
    if options.within is None or not options.k or options.group_by is not None:
        return options
    is_enough = not options.shortlist or options.shortlist != options.k
    return options._replace(k=options.k + 1, shortlist=options.shortlist if is_enough else options.k + 1)
