"""Searching a run's codes with float vectors, by the rows' positions."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.errors import InputError, ReplacedError, hamming_only
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.model.hamming import HammingModel
from hch_core.numerics.threads import Result, in_batches
from hch_core.search.compact_index import CompactIndex, batch_size
from hch_core.search.decoder import decoded_distances
from hch_core.search.hamming_index import HammingIndex
from hch_core.search.keys import as_keys, check_searchable, split_keys
from hch_storage.folder.reader import RunReader
from hch_storage.folder.record import Record
from hch_storage.search.attributes import Filter, RowAttributes
from hch_storage.search.exact_rows import ExactRows
from hch_storage.search.options import SearchOptions
from hch_storage.tables.columns import Joined, read_span

Index: TypeAlias = HammingIndex | CompactIndex

_PAIR_WORK = 100
_QUERY_WORK = 20_000
_REOPENINGS = 3  # a vacuum moves the files twice


class Searcher:
    """Loads each part of the run when it is first needed.

    Given a `span`, it holds only those rows and counts from the first, and it spares memory as a worker must.
    """

    def __init__(self, reader: RunReader, span: slice | None = None) -> None:
        self.reader, self.span, self._low_memory = reader, span or slice(0, reader.rows), span is not None
        self._narrow: tuple[Filter, Index] | None = None  # a filter is often used again

    @cached_property
    def model(self) -> Model:
        with self.reader.unreplaced():
            return self.reader.model()

    @cached_property
    def codes(self) -> Codes:
        return self._read_codes()

    @cached_property
    def catalog(self) -> RowAttributes:
        with self.reader.unreplaced():
            return RowAttributes(self.reader, self.span)

    def index(self, wanted: Filter | None) -> Index:
        if wanted is None:
            return self._index
        if not (narrow := self._narrow) or narrow[0] != wanted:
            self._narrow = narrow = wanted.copy(), self._index.filtered(self.catalog.allowed(wanted))
        return narrow[1]

    def cell_sizes(self, wanted: Filter | None) -> Vector:
        """Under `compact`: the rows that pass in each cell. It needs no index."""
        model, codes = self.model, self._read_codes()
        assert isinstance(model, CompactModel)
        passing = ~model.are_zero(codes) & (True if wanted is None else self.catalog.allowed(wanted))
        return np.bincount(model.cells_of(codes)[passing], minlength=len(model.centres))

    def rescores(self, rules: SearchOptions) -> bool:
        """`compact` ranks by the decoder already."""
        return rules.rescore == "exact" or bool(rules.rescore and self.model.ranks_by_hamming)

    def search(self, vectors: Matrix, rules: SearchOptions, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        """Threads share the queries, or a lone one's scan."""
        index = self.index(rules.filter)
        if not self.rescores(rules):
            return self.scan(index, vectors, rules.k, rules.probe, n_jobs)
        queries, length = (
            self.model.checked_rows("queries", vectors),
            min(rules.shortlist or 0, self.span.stop + 1),
        )
        check_searchable(self.span.stop)

        def best(span: slice) -> Matrix:
            if isinstance(index, CompactIndex):
                rows = index.shortlists(queries[span], length, rules.probe)
            else:
                rows = self.scan(
                    index, queries[span], length, rules.probe, n_jobs if len(queries) == 1 else 1
                )[1]
            keys = as_keys(self.squares(queries[span], rows, rules), rows)
            keys.sort(axis=1)
            return keys[:, : rules.k].copy()

        work = len(queries) * (_PAIR_WORK * length + _QUERY_WORK)
        found, normalizer = (
            in_batches(best, len(queries), work, n_jobs, batch_size(length)),
            self.model.normalizer,
        )
        return split_keys(
            found[0] if len(found) == 1 else np.vstack(found), normalizer.radius, normalizer.cosine
        )

    def scan(
        self, index: Index, vectors: Matrix, k: int, probe: int | None, n_jobs: int | None
    ) -> tuple[Matrix, Matrix]:
        """By the codes alone."""
        if isinstance(index, CompactIndex):
            return index.search(vectors, k, probe, n_jobs)
        if probe is not None:
            raise InputError(
                f"{self.reader.folder}: probe counts the cells of the preset compact, and this run has none. "
                "Leave it out."
            )
        return index.search(
            self.model.encode_queries(self.model.checked_rows("queries", vectors), n_jobs), k, n_jobs
        )

    def squares(self, queries: Matrix, shortlists: Matrix, rules: SearchOptions) -> Matrix:
        """The squared distances to rescore by, as between normalized rows."""
        if not shortlists.size:
            return np.empty(shortlists.shape, np.float32)
        if rules.rescore == "exact":
            with self.reader.unreplaced(always=True):
                return self._exact.distances(
                    queries, shortlists + self.span.start if self.span.start else shortlists
                )
        model = self.model
        assert isinstance(model, HammingModel) and model.decoder is not None
        return decoded_distances(model.decoder, model.normalizer(queries), self.codes, shortlists)

    def search_radius(
        self, vectors: Matrix, radius: int, wanted: Filter | None, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        if not self.model.ranks_by_hamming or not isinstance(index := self._index, HammingIndex):
            raise hamming_only(self.reader.folder, "a search by radius")
        offsets, distances, rows = index.search_radius(
            self.model.encode_queries(vectors, n_jobs), radius, n_jobs
        )
        if wanted is None:
            return offsets, distances, rows
        kept = self.catalog.allowed(wanted)[rows]
        return np.append(0, kept.cumsum())[offsets], distances[kept], rows[kept]

    @cached_property
    def _index(self) -> Index:
        """It holds the codes in its own order, so those in source order are not kept for it."""
        codes = vars(self)["codes"] if "codes" in vars(self) else self._read_codes()
        if isinstance(self.model, CompactModel):
            return CompactIndex(self.model, codes, 1 if self._low_memory else None)
        return HammingIndex(codes)

    @cached_property
    def _exact(self) -> ExactRows:
        return ExactRows(self.reader.vectors, self.model.normalizer, self._low_memory)

    def _read_codes(self) -> Codes:
        with self.reader.unreplaced():
            return read_span(Joined(tuple(self.reader.codes)), self.span)


class SteadySearcher:
    """Lends its searcher to a function. If a vacuum has moved the same rows meanwhile, it follows them."""

    def __init__(self, reader: RunReader, span: slice | None = None) -> None:
        self.current, self._span = Searcher(reader, span), span

    def __call__(self, work: Callable[[Searcher], Result]) -> Result:
        for _ in range(_REOPENINGS):
            try:
                return work(self.current)
            except ReplacedError:
                old = self.current.reader
                if (
                    not (record := Record.read(old.folder))
                    or record.content_version != old.record.content_version
                ):
                    raise
                self.current = Searcher(RunReader(old.folder, record), self._span)
        return work(self.current)
