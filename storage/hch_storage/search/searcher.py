"""Searching a run's codes with float vectors, by the rows' positions."""

from hch_core.arrays import Codes, Matrix, Vector
from hch_core.lazy import cached
from hch_core.model.base import Model
from hch_core.model.compact import CompactModel
from hch_core.search.decoder import decoder_scorer
from hch_core.search.index import Index, index_for
from hch_core.search.list_index import ListIndex
from hch_core.search.refining import Refiner
from hch_storage.folder.reader import RunReader
from hch_storage.search.attributes import Filter, RowAttributes
from hch_storage.search.exact_rows import ExactRows
from hch_storage.search.options import Plan, SearchOptions
from hch_storage.search.stored_lists import StoredLists, open_lists
from hch_storage.tables.columns import Joined, read_span


class Searcher:
    """Loads each part of the run when it is first needed.

    Given a `span`, it holds only those rows and counts from the first, and it spares memory as a worker must.
    """

    def __init__(self, reader: RunReader, span: slice | None = None) -> None:
        self.reader = reader
        self.span = span or slice(0, reader.rows)
        self._low_memory = span is not None
        # The same is often asked again.
        self._last_plan: tuple[SearchOptions, Plan] | None = None
        self._last_prepared: tuple[Plan, Index, Refiner | None] | None = None
        self._last_filtered: tuple[tuple[bool, Filter], Index] | None = None

    @cached
    def model(self) -> Model:
        return self.reader.model()

    @cached
    def codes(self) -> Codes:
        return self._read_codes()

    @cached
    def attributes(self) -> RowAttributes:
        return RowAttributes(self.reader, self.span)

    @cached
    def lists(self) -> StoredLists:
        assert self.reader.index and isinstance(self.model, CompactModel)
        return open_lists(self.reader.index, self.model, self.reader.removed, self._low_memory)

    def load_as(self, other: "Searcher") -> None:
        """Load now what the other has needed, so that no search waits for it."""
        used = vars(other)
        wanted = ["model", "_loaded_index", *["_stored_index"] * bool(self.reader.index)]
        for name in filter(used.__contains__, wanted):
            getattr(self, name)
        if "attributes" in used:
            self.attributes.load_as(other.attributes)

    def plan(self, options: SearchOptions) -> Plan:
        last = self._last_plan
        if not last or last[0] != options:
            plan = Plan.of(options, self.reader)
            last = self._last_plan = options._replace(filter=plan.filter), plan
        return last[1]

    def search(self, vectors: Matrix, plan: Plan, n_jobs: int | None) -> tuple[Matrix, Matrix]:
        last = self._last_prepared
        if not last or last[0] is not plan:
            index = self.index(plan)
            last = self._last_prepared = plan, index, self.refiner(index, plan)
        _, index, refiner = last
        if refiner:
            return refiner.search(self.model.checked_rows("queries", vectors), n_jobs)
        return index.search(vectors, plan.k, plan.probe, n_jobs)

    def search_radius(
        self, vectors: Matrix, radius: int, plan: Plan, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        self.model.require_hamming(self.reader.folder, "a search by radius")
        return self.index(plan).search_radius(vectors, radius, n_jobs)

    def index(self, plan: Plan) -> Index:
        """Of the rows that pass the filter. A plan that uses lists needs the whole run as its span."""
        index = self._stored_index if plan.uses_lists else self._loaded_index
        if plan.filter is not None:
            last, wanted = self._last_filtered, (plan.uses_lists, plan.filter)
            if not last or last[0] != wanted:
                last = self._last_filtered = wanted, index.filtered(self.attributes.allowed(plan.filter))
            index = last[1]
        return index.tuned(plan.usual_probe) if plan.usual_probe else index

    def refiner(self, index: Index, plan: Plan) -> Refiner | None:
        """None where the index's own ranking is the one asked for."""
        if plan.shortlist is None:
            return None
        exact = plan.rescore == "exact"
        scorer = self._exact_rows.rescored if exact else decoder_scorer(self.model, lambda: self.codes)
        if scorer is None:
            return None
        length = min(plan.shortlist, self.span.stop + 1)
        return Refiner(index, scorer, self.model.normalizer, plan.k, length, plan.probe)

    def cell_sizes(self, wanted: Filter | None) -> Vector:
        """The rows that pass in each cell. It needs no index."""
        codes = self._read_codes()
        return self.model.cell_sizes(codes if wanted is None else codes[self.attributes.allowed(wanted)])

    @cached
    def _stored_index(self) -> Index:
        assert isinstance(self.model, CompactModel)
        return ListIndex(self.model, self.lists.router, self.lists)

    @cached
    def _loaded_index(self) -> Index:
        """It holds the codes in its own order, so those in source order are not kept for it."""
        codes = self.codes if "codes" in vars(self) else self._read_codes()
        return index_for(self.model, codes, 1 if self._low_memory else None)

    @cached
    def _exact_rows(self) -> ExactRows:
        return ExactRows(self.reader.vectors, self.model.normalizer, self._low_memory, self.span.start)

    def _read_codes(self) -> Codes:
        return read_span(Joined(tuple(self.reader.codes)), self.span)
