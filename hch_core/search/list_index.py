"""The `Index` of compact codes: it routes each query to some lists, and scans those."""

from collections.abc import Iterator
from copy import copy
from functools import partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from hch_core.arrays import Matrix, Vector, spans
from hch_core.checks import whole_number
from hch_core.errors import InputError
from hch_core.method.metric import EUCLIDEAN
from hch_core.model.compact import CompactModel
from hch_core.numerics.threads import in_batches
from hch_core.search.block_ranges import BlockRanges, examine_visits, read_ranges
from hch_core.search.blocks import Lists
from hch_core.search.keys import NO_KEY, as_keys, batch_size, ranked_hits, rows_of
from hch_core.search.list_scan import scan_lists
from hch_core.search.routing import QUERIES_PER_PASS, Router, near_cell_count, preparation, route
from hch_core.search.scan_jobs import ALL_CELLS, SKIP
from hch_core.search.stopping import NO_EDGES
from hch_core.search.tables import Decoders, QueryModel

_TABLE_BYTES = 16 << 20  # of the queries that are scanned together
_JOBS = 1 << 22  # likewise
_VISITS = 1 << 21  # of the queries that are routed together
_HIT_WORK = 100
_LEAST_FILTERED = 2048  # entries that a filter leaves a search, if it scanned so many without


class ListStore(Protocol):
    """Where lists are kept. The last list holds the zero vectors of a run under cosine."""

    resident: Lists
    rows: int
    copies: int  # the most lists that a row is in
    mixes_cells: bool  # in one list

    def sizes(self, allowed: Vector | None) -> Vector:
        """The rows in each list, of all or of those allowed."""

    def estimated_sizes(self, allowed: Vector, count: int) -> Vector | None:
        """Where counting the `count` allowed would take long. A list that may hold one never gets 0."""

    def load(self, numbers: Vector) -> Iterator[tuple[Lists, Vector]]:
        """Bring these lists to hand, as many at a time as fit."""


class Reach(NamedTuple):
    """How far a search goes."""

    lists: int  # at least, with that of the zero vectors
    entries: int  # that they must hold
    cells: int  # whose rows it meets, where lists mix them


class ScanArguments(NamedTuple):
    """What the kernels need of an index, beside its store's lists."""

    router: Router
    cell_router: Router | None  # None where a list has one cell
    preparing: tuple[Vector, Vector, float, bool, bool]
    sizes: Vector
    ranges: BlockRanges
    decoders: Decoders
    has_zero_rows: bool


class ListIndex:
    """A search with `probe` visits so many lists, and more only if those hold too few rows."""

    def __init__(self, model: CompactModel, router: Router, store: ListStore) -> None:
        self._model = model
        self._normalizer = model.normalizer
        self._all_lists = router
        self.store = store
        self._decoders = QueryModel(model)
        self._tables = _TABLE_BYTES // (8 * model.signs + 256)  # that may be at hand together
        self._list_cells = model.cell_count if store.mixes_cells else 1  # the most that a list holds
        self._preparing = preparation(model.normalizer)
        self._may_estimate = True
        self._allow(None)

    def __len__(self) -> int:
        return self._count

    @property
    def list_count(self) -> int:
        """Those that hold a row that may be found."""
        return self._filled

    def search(
        self, vectors: Matrix, k: int = 10, probe: int | None = None, n_jobs: int | None = None
    ) -> tuple[Matrix, Matrix]:
        """Distances and row numbers of the nearest rows to float vectors, each (queries, min(k, n)).

        Distances are Euclidean, 1 - cos, or minus the inner product. Each query scans its `probe` nearest
        cells, and more if those hold fewer than `k` rows. `n_jobs` counts threads, all cores by default.
        """
        queries, k = self._model.checked_rows("queries", vectors), whole_number("k", k, 1)
        count = self._probe_count(probe)

        reach = self.reach(k, probe)

        def search_span(span: slice) -> Matrix:
            return self.scan(queries[span], k, k, reach, estimates=False)[0]

        words = self._entries * count // max(self._filled, 1) * -(-self._model.signs // 64)
        work = len(queries) * (words + _HIT_WORK * (k + 50))
        found = in_batches(search_span, len(queries), work, n_jobs, batch_size(min(k, self._count)))
        return ranked_hits(np.concatenate(found), k, self._normalizer)

    def shortlists(
        self, queries: Matrix, k: int, length: int, probe: int | None, n_jobs: int | None
    ) -> Matrix:
        needed = k if self.store.mixes_cells else length
        return self.scan(queries, needed, length, self.reach(needed, probe), estimates=True)[0]

    def search_radius(
        self, vectors: Matrix, radius: int, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        raise InputError("Hamming distance cannot compare codes of the preset compact. Use `search`.")

    def filtered(self, allowed: Vector) -> Self:
        filtered = copy(self)
        filtered._allow(allowed)
        return filtered

    def without_estimates(self) -> Self:
        """One whose shortlists have exact scores."""
        other = copy(self)
        other._may_estimate = False
        return other

    def over(self, router: Router, store: ListStore) -> Self:
        """An index of other lists, which shares what this one has made of the model."""
        other = copy(self)
        other._all_lists, other.store = router, store
        other._allow(None)
        return other

    def thinned_nprobe(self, nprobe: int, rows: int) -> int:
        """Where to begin, for what suits so many `rows`. Among fewer, the nearest lie in more lists."""
        if 4 * self._count < 3 * rows:
            usual = nprobe * self.store.copies * rows / (len(self._sizes) - 1)
            entries = max(usual * (self._count / rows) ** 0.5, min(usual, _LEAST_FILTERED))
            nprobe = max(nprobe, int(entries * self._filled / max(self._entries, 1)))
        return max(min(nprobe, self._filled), 1)

    def list_scores(self, vectors: Matrix) -> tuple[Matrix, Matrix]:
        """Each query's score for every list, infinite for those that it need not choose; and its edges."""
        _, passes, edges = zip(*self._scored_passes(vectors), strict=True)
        scores = np.concatenate(passes)
        return np.where(np.isfinite(scores), scores, np.inf), np.concatenate(edges)

    def lists_below(self, vectors: Matrix, limits: Vector) -> Vector:
        """For each query, how many lists score below its limit."""
        counts = np.empty(len(vectors), np.int64)
        for span, scores, _ in self._scored_passes(vectors):
            counts[span] = (scores < limits[span, None]).sum(axis=1) - bool(self._zero_rows)
        return counts

    def _scored_passes(self, vectors: Matrix) -> Iterator[tuple[slice, Matrix, Matrix]]:
        """Scores and edges, for as many queries at a time as `route` keeps the scores of."""
        vectors = self._normalizer.as_floats(vectors)
        for span in spans(len(vectors), QUERIES_PER_PASS):
            _, _, edges, scores = route(*self._router, vectors[span], *self._preparing, 1)
            yield span, scores, edges

    def _allow(self, allowed: Vector | None) -> None:
        self._count = self.store.rows if allowed is None else int(np.count_nonzero(allowed))
        self._allowed = np.packbits(np.empty(0, bool) if allowed is None else allowed, bitorder="little")
        self._ranges = BlockRanges.unread(self.store.resident, self._list_cells)
        estimate = None
        if allowed is not None:
            estimate = self.store.estimated_sizes(allowed, self._count)
        self._is_estimated = estimate is not None
        self._route_by(self.store.sizes(allowed) if estimate is None else estimate)

    def _route_by(self, sizes: Vector) -> None:
        """Empty lists are never visited, and that of the zero vectors always."""
        self._zero_rows = int(sizes[-1])
        self._sizes = np.append(sizes[:-1], 0)
        self._entries = int(self._sizes.sum())
        self._filled = int(np.count_nonzero(self._sizes))
        self._router = self._all_lists.without_empty(sizes)

    def _probe_count(self, probe: int | None) -> int:
        if probe is None:
            probe = self._model.default_probe(self._entries)
        return min(whole_number("probe", probe, 1), self._filled)

    def reach(self, k: int, probe: int | None) -> Reach:
        count, filled = self._probe_count(probe), max(self._filled, 1)
        least = min(self.store.copies * (k - 1) + 1, self._entries)
        cells = near_cell_count(self._model, max(count, least * filled // max(self._entries, 1)), filled)
        return Reach(count + bool(self._zero_rows), least, cells)

    def scan_arguments(self, estimates: bool) -> ScanArguments:
        cell_router = self._decoders.cell_router if self._list_cells > 1 else None
        of_lists = self._sizes, self._ranges, self._decoders_for(estimates), bool(self._zero_rows)
        return ScanArguments(self._router, cell_router, self._preparing, *of_lists)

    def _decoders_for(self, estimates: bool) -> Decoders:
        return self._decoders.for_shortlists if estimates and self._may_estimate else self._decoders.exact

    def scan(
        self, vectors: Matrix, needed: int, k: int, reach: Reach, estimates: bool
    ) -> tuple[Matrix, Matrix]:
        """The keys of the best `k` in no order, of which at least the `needed` are rows, or as many as there
        are; and each query's edges, as `route` gives them."""
        decoders = self._decoders_for(estimates)
        needed, k = min(needed, self._count), min(k, self._count)
        if not (k and len(vectors)):
            return np.empty((len(vectors), k), np.int64), NO_EDGES
        vectors = self._normalizer.as_floats(vectors)
        keys, edges = self._scan(decoders, vectors, k, reach)
        while NO_KEY in keys[:, -1].tolist() and (wider := self._wider(reach)):
            if not (short := np.count_nonzero(keys < NO_KEY, axis=1) < needed).any():
                break
            keys[short] = self._scan(decoders, vectors[short], k, reach := wider)[0]
        return keys, edges

    def _wider(self, reach: Reach) -> Reach | None:
        """For a query that met too few rows: in the near cells, or in lists whose sizes were estimates."""
        if reach.cells < self._list_cells:
            return reach._replace(cells=self._list_cells)
        if self._is_estimated and reach.entries < self._entries:
            return reach._replace(entries=min(8 * reach.entries, self._entries))
        return None

    def _scan(self, decoders: Decoders, vectors: Matrix, k: int, reach: Reach) -> tuple[Matrix, Matrix]:
        if self._allowed.size and len(vectors) > (most := max(_VISITS // len(self._sizes), 1)):
            each = [self._scan(decoders, vectors[span], k, reach) for span in spans(len(vectors), most)]
            return np.vstack([keys for keys, _ in each]), np.vstack([edges for _, edges in each])
        queries, visits, edges, _ = route(*self._router, vectors, *self._preparing, reach.lists)
        cells, lists = ALL_CELLS, self.store.resident
        if self._list_cells > 1:
            cells = route(*self._decoders.cell_router, vectors, *self._preparing, reach.cells + 1)[1]
        are_enough, are_ready, has_zero = examine_visits(
            vectors, visits, self._sizes, reach.entries, lists.loaded, self._ranges.spans
        )
        if are_enough and are_ready and len(queries) <= self._together(visits):
            keys = scan_lists(lists, self._ranges, decoders, queries, visits, cells, k)
        else:
            visits = visits if are_enough else self._widened(vectors, reach.lists, reach.entries)
            keys = self._scan_in_passes(decoders, queries, visits, cells, k)
        if has_zero and self._normalizer.metric != EUCLIDEAN:
            keys[~vectors.any(axis=1)] = self._first_rows(k, decoders.right_angle)
        return keys, edges

    def _widened(self, vectors: Matrix, count: int, least: int) -> Matrix:
        """At least `count` visits for each query, and more until they hold `least` entries."""
        every = self._filled + bool(self._zero_rows)
        width = min(count + 2 * least * self._filled // self._entries, every)
        while True:
            visits = np.sort(route(*self._router, vectors, *self._preparing, width)[1], axis=1)
            needed = 1 + (self._sizes[rows_of(visits)].cumsum(axis=1) < least).sum(axis=1)
            if needed.max() <= width:
                visits[np.arange(width) >= np.maximum(needed, count)[:, None]] = SKIP
                return visits
            width = min(4 * width, every)

    def _scan_in_passes(
        self, decoders: Decoders, queries: Matrix, visits: Matrix, cells: Matrix, k: int
    ) -> Matrix:
        """A pass takes the lists that fit in memory together."""
        numbers = np.where(visits == SKIP, len(self._sizes), rows_of(visits))
        wanted = np.flatnonzero(np.bincount(numbers.ravel(), minlength=len(self._sizes) + 1)[:-1])
        groups, keys = list(spans(len(queries), self._together(visits))), None
        for lists, held in self.store.load(wanted):
            read_ranges(lists, held, decoders.stride, self._allowed, self._ranges)
            some = visits if len(held) == len(wanted) else np.where(np.isin(numbers, held), visits, SKIP)
            scan = partial(scan_lists, lists, self._ranges, decoders)
            found = np.vstack([scan(queries[group], some[group], cells[group], k) for group in groups])
            keys = found if keys is None else _merged(keys, found)
        assert keys is not None
        return keys

    def _together(self, visits: Matrix) -> int:
        """How many queries may be scanned at once."""
        jobs = visits.shape[1] * max(len(self._ranges.table) // len(self._sizes), 1)  # a query's, at most
        return max(min(self._tables, _JOBS // jobs), 1)

    def _first_rows(self, k: int, score: float) -> Matrix:
        """The keys for a zero query, from which all rows are equally far."""
        allowed = np.unpackbits(self._allowed, bitorder="little")
        rows = np.flatnonzero(allowed)[:k] if len(allowed) else np.arange(k)
        return as_keys(np.full(k, score, np.float32), rows)


def _merged(keys: Matrix, others: Matrix) -> Matrix:
    """The best of both, where a row that two passes found counts once."""
    both = np.sort(np.hstack([keys, others]), axis=1)
    both[:, 1:][both[:, 1:] == both[:, :-1]] = NO_KEY
    return np.sort(both, axis=1)[:, : keys.shape[1]].copy()
