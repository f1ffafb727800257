"""Searching one version of a run with float vectors, by the numbers of its stored rows."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.lazy import ForkSafeLock, cached
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.search.decoder import decoder_scorer
from hch_core.search.hamming_search import HammingSearch
from hch_core.search.index import Index, index_for
from hch_core.search.list_index import ListIndex
from hch_core.search.lone import LoneSearch
from hch_core.search.refining import Refiner, Scorer
from hch_core.search.stopping import Stopping
from hch_core.search.widening import Widening
from hch_storage.folder.grouped_reader import GroupedReader
from hch_storage.folder.live_rows import between
from hch_storage.folder.reader import RunReader
from hch_storage.folder.single_rows import single_rows
from hch_storage.search.attributes import RowAttributes
from hch_storage.search.filters import Filter
from hch_storage.search.options import SearchOptions
from hch_storage.search.plan import Plan
from hch_storage.search.preloading import preload
from hch_storage.search.rescorer import Rescorer
from hch_storage.search.stored_lists import StoredLists, open_lists
from hch_storage.search.strays import stray_rows, stray_scorer
from hch_storage.tables.columns import Joined, read_span

_PREPARED_SEARCHES = 128
_PREPARED_VALUES = 1 << 25  # about so many numbers may be held for their filters


class Asked(NamedTuple):
    """All that a search is given but its queries."""

    options: SearchOptions
    filter: Filter | None = None
    by_stored_rows: bool = False  # then each query finds its own row too


class PreparedSearch(NamedTuple):
    plan: Plan
    filtered: Index  # of the live rows that pass the filter
    finder: Refiner | Widening | None  # None where the index's own ranking of its loaded codes is asked for
    model: Model
    lone: LoneSearch | None = None

    def search(self, vectors: Matrix, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        if self.lone and (found := self.lone.search(vectors)):
            return found
        if self.finder:
            return self.finder.search(self.model.checked_rows("queries", vectors), n_jobs)
        return self.filtered.search(vectors, self.plan.k, self.plan.probe, n_jobs)


class Searcher:
    """Loads each part of the run when it is first needed. Threads may share it.

    Given a `span`, it holds only those rows and counts from the first, and it spares memory as a worker must.
    """

    def __init__(self, reader: RunReader, span: slice | None = None) -> None:
        self.reader = reader
        self.span = span or slice(0, reader.stored_rows)
        self._low_memory = span is not None
        self._prepared: dict[Asked, PreparedSearch] = {}  # the oldest first
        self._lock = ForkSafeLock()

    @cached
    def attributes(self) -> RowAttributes:
        return RowAttributes(self.reader, self.span)

    @cached
    def live_codes(self) -> Codes:
        return read_span(Joined(tuple(self.reader.codes)), slice(0, self.reader.rows))

    @cached
    def lists(self) -> StoredLists:
        assert self.reader.index and isinstance(self.reader.model, CompactModel)
        return open_lists(self.reader.index, self.reader.model, self._low_memory)

    def prepared(self, asked: Asked) -> PreparedSearch:
        """A service asks the same few things again and again, so the last ones are kept."""
        try:
            return self._prepared[asked]
        except (KeyError, TypeError):  # an option that cannot be hashed is refused by the plan
            pass
        if not (self._prepared or self.reader.root.local):
            preload(self.reader)
        plan = Plan.of(asked.options, self.reader, asked.filter is not None)
        search = self.prepare(plan.with_own_row() if asked.by_stored_rows else plan, asked.filter)
        with self._lock:
            self._prepared[asked._replace(filter=asked.filter and asked.filter.copy())] = search
            while len(self._prepared) > 1 and self._holds_too_much():
                del self._prepared[next(iter(self._prepared))]
        return search

    def prepare(self, plan: Plan, wanted: Filter | None = None) -> PreparedSearch:
        """A plan that uses lists needs all the rows as the span."""
        filtered, model = self._filtered(plan.uses_lists, wanted), self.reader.model
        rescorer, is_fine = self._rescorer(plan), plan.rescore == "fine"
        scorer: Scorer | None = rescorer.rescored if rescorer else None
        if plan.rescore == "decoder":
            scorer = decoder_scorer(model, lambda: self._stored_codes)
        index = filtered.without_estimates() if is_fine and isinstance(filtered, ListIndex) else filtered
        length = min(plan.shortlist, self.span.stop + 1) if plan.shortlist and scorer else plan.k
        if not (plan.stopping or plan.uses_lists):
            refiner = Refiner(index, scorer, model.normalizer, plan.k, length, plan.probe) if scorer else None
            return PreparedSearch(plan, filtered, refiner, model)
        stopping, nprobe = plan.stopping or Stopping(), self._first_nprobe(plan, index)
        strays = self._strays if stopping.missed < np.inf else np.empty(0, np.int64)
        if wanted and len(strays):
            strays = strays[self.attributes.allowed(wanted)[strays]]
        of_strays = self._stray_scorer if is_fine and len(strays) else scorer
        widening = Widening(
            index, scorer, model.normalizer, plan.k, nprobe, length, stopping, strays, of_strays
        )
        if not plan.uses_lists or len(strays) or (scorer and not rescorer):
            return PreparedSearch(plan, filtered, widening, model)
        lone = LoneSearch(widening, rescorer.calls_for if rescorer else None)
        return PreparedSearch(plan, filtered, widening, model, lone)

    def _first_nprobe(self, plan: Plan, index: Index) -> int:
        """0 without lists."""
        if not (plan.uses_lists and isinstance(index, ListIndex)):
            return 0
        if not plan.stopping:
            return plan.probe or plan.usual_probe or 1
        curve = self.reader.curve
        return index.thinned_nprobe(plan.usual_probe or 0, curve.rows if curve else self.reader.rows)

    def successor(self, reader: RunReader) -> "Searcher":
        """Of another version, with all loaded that this one has needed. What they share is not read again."""
        new, used = Searcher(reader), vars(self)
        is_same_model = reader.training is self.reader.training
        extends = reader.manifest.numbering == self.reader.manifest.numbering
        if "list_index" in used and reader.index and is_same_model:
            vars(new)["list_index"] = self.list_index.over(new.lists.router, new.lists)
        elif "list_index" in used and reader.index:
            _ = new.list_index
        if isinstance(loaded := used.get("_loaded_index"), HammingSearch) and extends:
            vars(new)["_loaded_index"] = loaded.extended(new._read_codes(self.span.stop))
        elif loaded is not None:
            _ = new._loaded_index
        if "attributes" in used:
            new.attributes.load_as(self.attributes, extends)
        return new

    def _filtered(self, uses_lists: bool, wanted: Filter | None) -> Index:
        for asked, search in self._prepared.copy().items():
            if search.plan.uses_lists == uses_lists and asked.filter == wanted:
                return search.filtered
        index = self.list_index if uses_lists else self._loaded_index
        allowed = self.allowed(wanted)
        return index if allowed is None else index.filtered(allowed)

    def allowed(self, wanted: Filter | None) -> Vector | None:
        """For each stored row, whether it is live and passes the filter; None if all do."""
        removed = between(self.reader.removed, self.span.start, self.span.stop)
        if not (wanted or len(removed)):
            return None
        allowed = (
            self.attributes.allowed(wanted) if wanted else np.ones(self.span.stop - self.span.start, bool)
        )
        allowed[removed] = False
        return allowed

    def _holds_too_much(self) -> bool:
        filters = [asked.filter for asked in self._prepared if asked.filter]
        values = sum(each.size + self.reader.stored_rows // 16 for each in filters)
        return len(self._prepared) > _PREPARED_SEARCHES or values > _PREPARED_VALUES

    def _rescorer(self, plan: Plan) -> Rescorer | None:
        if plan.rescore == "exact":
            return self.exact_rows
        return self._fine_rows if plan.rescore == "fine" else None

    @cached
    def list_index(self) -> ListIndex:
        assert isinstance(self.reader.model, CompactModel)
        return ListIndex(self.reader.model, self.lists.router, self.lists)

    @cached
    def _loaded_index(self) -> Index:
        """It holds the codes in its own order, so those in source order are not kept for it."""
        return index_for(
            self.reader.model, self._read_codes(self.span.start), 1 if self._low_memory else None
        )

    @cached
    def _strays(self) -> Vector:
        return stray_rows(self.reader)

    @cached
    def _stray_scorer(self) -> Scorer:
        return stray_scorer(self.reader, self._strays)

    @cached
    def _stored_codes(self) -> Codes:
        return self._read_codes(self.span.start)

    @cached
    def exact_rows(self) -> Rescorer:
        return Rescorer.exact(self._row_readers("vectors"), self.reader.model.normalizer, self.span.start)

    @cached
    def _fine_rows(self) -> Rescorer:
        readers = self._row_readers("fine")
        homes = self.lists.note_homes() if "lists" in vars(self) else None
        for number, first in enumerate(self.reader.firsts[:-1]):
            if homes and isinstance(readers[number], GroupedReader):
                readers[number] = readers[number].guided(lambda rows, first=first: homes(rows + first))
        return Rescorer.fine(readers, self.reader.training.fine_coder, self.span.start)

    def _row_readers(self, name: str) -> list:
        fragments = self.reader.fragments
        if not self._low_memory:
            return [fragment.single_rows(name) for fragment in fragments]
        return [single_rows(array, True) for fragment in fragments if (array := fragment.column(name))]

    def _read_codes(self, first_row: int) -> Codes:
        codes = Joined(tuple(filter(None, (fragment.codes for fragment in self.reader.fragments))))
        return read_span(codes, slice(first_row, self.span.stop))
