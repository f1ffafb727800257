"""Searching a run's codes with float vectors, by the rows' positions."""

from functools import cached_property

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.errors import InputError
from hch_core.model.base import Model
from hch_core.search.decoder import decoder_scorer
from hch_core.search.index import Index, index_for
from hch_core.search.refining import Refiner
from hch_storage.folder.reader import RunReader
from hch_storage.search.attributes import Filter, RowAttributes
from hch_storage.search.exact_rows import ExactRows
from hch_storage.search.options import SearchOptions
from hch_storage.tables.columns import Joined, read_span


class Searcher:
    """Loads each part of the run when it is first needed.

    Given a `span`, it holds only those rows and counts from the first, and it spares memory as a worker must.
    """

    def __init__(self, reader: RunReader, span: slice | None = None) -> None:
        self.reader = reader
        self.span = span or slice(0, reader.rows)
        self._low_memory = span is not None
        self._last_filtered: tuple[Filter, Index] | None = None  # a filter is often used again

    @cached_property
    def model(self) -> Model:
        return self.reader.model()

    @cached_property
    def codes(self) -> Codes:
        return self._read_codes()

    @cached_property
    def attributes(self) -> RowAttributes:
        return RowAttributes(self.reader, self.span)

    def search(self, vectors: Matrix, options: SearchOptions, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        index = self.index(options)
        if refiner := self.refiner(index, options):
            return refiner.search(self.model.checked_rows("queries", vectors), options.k, n_jobs)
        return index.search(vectors, options.k, options.probe, n_jobs)

    def search_radius(
        self, vectors: Matrix, radius: int, options: SearchOptions, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        self.model.require_hamming(self.reader.folder, "a search by radius")
        return self.index(options).search_radius(vectors, radius, n_jobs)

    def index(self, options: SearchOptions) -> Index:
        """Of the rows that pass the filter."""
        if options.probe is not None and not self.model.cell_count:
            raise InputError(
                f"{self.reader.folder}: probe counts the cells of the preset compact, and this run has none. "
                "Leave it out."
            )
        if options.filter is None:
            return self._index
        last = self._last_filtered
        if not last or last[0] != options.filter:
            allowed = self.attributes.allowed(options.filter)
            last = self._last_filtered = options.filter.copy(), self._index.filtered(allowed)
        return last[1]

    def refiner(self, index: Index, options: SearchOptions) -> Refiner | None:
        """None where the index's own ranking is the one asked for."""
        if options.shortlist is None:
            return None
        exact = options.rescore == "exact"
        scorer = self._exact_scores if exact else decoder_scorer(self.model, lambda: self.codes)
        if scorer is None:
            return None
        length = min(options.shortlist, self.span.stop + 1)
        return Refiner(index, scorer, self.model.normalizer, length, options.probe)

    def cell_sizes(self, wanted: Filter | None) -> Vector:
        """The rows that pass in each cell. It needs no index."""
        codes = self._read_codes()
        return self.model.cell_sizes(codes if wanted is None else codes[self.attributes.allowed(wanted)])

    def _exact_scores(self, queries: Matrix, rows: Matrix) -> Matrix:
        return self._exact_rows.scores(queries, rows + self.span.start if self.span.start else rows)

    @cached_property
    def _index(self) -> Index:
        """It holds the codes in its own order, so those in source order are not kept for it."""
        codes = self.codes if "codes" in vars(self) else self._read_codes()
        return index_for(self.model, codes, 1 if self._low_memory else None)

    @cached_property
    def _exact_rows(self) -> ExactRows:
        return ExactRows(self.reader.vectors, self.model.normalizer, self._low_memory)

    def _read_codes(self) -> Codes:
        return read_span(Joined(tuple(self.reader.codes)), self.span)
