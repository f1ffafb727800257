"""A lone query as one compiled call for each round: routing, scanning, rescoring, judging and ranking.

It serves the usual case, and gives the hits that `Widening` would. That takes over a query that is zero or
not finite, whose lists hold too few rows, or that needs a list or a stored row which is not yet at hand.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.addresses import address_of, array_at, call_at
from hch_core.numerics.binding import bound, fixed_at
from hch_core.numerics.compiled import strict_kernel, strict_subkernel
from hch_core.search.block_ranges import BlockRanges, examine_visits
from hch_core.search.blocks import Lists
from hch_core.search.keys import NO_KEY, fill_hits, select_smallest, sort_keys
from hch_core.search.list_index import ListIndex
from hch_core.search.list_scan import scan_tuples
from hch_core.search.routing import route
from hch_core.search.scan_jobs import ALL_CELLS
from hch_core.search.stopping import judge
from hch_core.search.widening import Round, Widening

_KEYS, _FLOATS = types.int64[:, ::1], types.float32[:, ::1]
_ROUTED = types.Tuple((_FLOATS, _KEYS, _FLOATS, _FLOATS))
_QUERY_TYPES = np.dtype(np.float32), np.dtype(np.float64)
_DECLINED = -1  # in place of the lists that a query wants


class ScorerCalls(NamedTuple):
    """How a kernel reaches a scorer such as `exact_keys`, for each part of the stored rows."""

    scoring: tuple[Any, ...]  # its first argument; parts differ only in the type of an empty array there
    parts: Matrix  # a line from `part_line` for each


def part_line(kernel: Any, scoring: tuple[Any, ...], rows: tuple[Any, ...], query: Matrix) -> list[int]:
    """`rows` is a `StoredRows`, whose arrays the caller must keep."""
    memory, chunk_starts, *numbers = rows
    address = address_of(kernel, scoring, rows, query, np.empty(0, np.int64), ALL_CELLS)
    return [address, memory.ctypes.data, len(memory), chunk_starts.ctypes.data, len(chunk_starts), *numbers]


_NO_SCORER = ScorerCalls((), np.empty((0, 9), np.int64))


class _Limits(NamedTuple):
    """Of one round."""

    lists: int
    entries: int  # that those must hold
    cells: int  # that a query meets, with that of the zero vectors; 0 for all
    length: int  # of the shortlist
    k: int
    zero_lists: int  # 1 if zero vectors are stored
    judges_lists: bool


class LoneSearch:
    """Threads may share it."""

    def __init__(self, widening: Widening, calls_for: Callable[[Matrix], ScorerCalls | None] | None) -> None:
        """`calls_for(query)` stands for the scorer. It gives None where the rows are not kept at hand."""
        assert isinstance(widening.index, ListIndex)
        self._widening, self._index, self._calls_for = widening, widening.index, calls_for
        self._normalizer = widening.normalizer
        self._shape = 1, len(self._normalizer.centre)
        self._lists = self._index.store.resident
        self._calls: dict[tuple[np.dtype, int, int], Callable[..., Any] | None] = {}

    def search(self, vectors: Any) -> tuple[Matrix, Matrix] | None:
        """Distances and rows; None unless `vectors`, which are not checked, are one usual query."""
        if type(vectors) is not np.ndarray or vectors.size != self._shape[1]:
            return None
        query = np.array(vectors, ndmin=2)
        if query.shape != self._shape or query.dtype not in _QUERY_TYPES:
            return None
        if self._lists is not self._index.store.resident:  # a cache of fetched lists has begun anew
            self._lists, self._calls = self._index.store.resident, {}
        routed, this = self._normalizer.as_floats(query), self._widening.first_round
        while call := self._call(this, routed, query):
            distances, rows, wanted, needs_rows = call(routed, query)
            if wanted == _DECLINED:
                break
            if not (wanted or needs_rows) or not (later := self._widening.after(this, wanted, needs_rows)):
                return distances, rows
            this = later
        return None

    def _call(self, this: Round, routed: Matrix, query: Matrix) -> Callable[..., Any] | None:
        key = query.dtype, this.nprobe, this.length
        if key not in self._calls:
            self._calls[key] = self._bound(this, routed, query)
        return self._calls[key]

    def _bound(self, this: Round, routed: Matrix, query: Matrix) -> Callable[..., Any] | None:
        """The kernel, with all its arguments but the query."""
        index, widening, reach = self._index, self._widening, this.reach
        scorer = self._calls_for(query) if self._calls_for else _NO_SCORER
        if not (scorer and reach and len(index)):
            return None
        scan = index.scan_arguments(estimates=bool(self._calls_for))
        lists, ranges, decoders = self._lists[:], scan.ranges[:], scan.decoders[:]
        router, cell_router = scan.router[:], (scan.cell_router or scan.router)[:]
        addresses = (
            address_of(route, *router, routed, *scan.preparing, 0),
            address_of(scan_tuples, lists, ranges, decoders, np.float32(query), ALL_CELLS, ALL_CELLS, 0),
        )
        limits = _Limits(
            reach.lists,
            reach.entries,
            reach.cells + 1 if scan.cell_router else 0,
            min(this.length, len(index)),
            min(widening.k, len(index)),
            int(scan.has_zero_rows),
            widening.stopping.lists is not None,
        )
        ranking = self._normalizer.metric.distance_rule(float(self._normalizer.radius))
        of_index = router, cell_router, scan.preparing, scan.sizes, lists, ranges, decoders
        judging = widening.rule, this.log_ranks
        return bound(_search, (addresses, of_index, scorer[:], limits[:], judging, ranking), routed, query)


@strict_kernel
def _search(kind: Any, address: int, routed: Matrix, query: Matrix) -> tuple[Matrix, Matrix, int, bool]:
    """The hits so far; how many lists the query wants, or 0; and whether it needs a longer shortlist."""
    addresses, of_index, scorer, of_limits, judging, ranking = fixed_at(kind, address)
    router, cell_router, preparing, sizes, lists, ranges, decoders = of_index
    route_address, scan_address = addresses
    scoring, parts = scorer
    rule, log_ranks = judging
    limits = _Limits(*of_limits)
    distances, rows = np.empty((1, limits.k), np.float64), np.empty((1, limits.k), np.int64)
    declined = distances, rows, _DECLINED, False
    if not _is_finite(query[0]):
        return declined
    routing = (routed,) + preparing  # noqa: RUF005  (numba cannot unpack into a tuple)
    queries, visits, edges, scores = call_at(route_address, _ROUTED, router + routing + (limits.lists,))
    loaded, spans = Lists(*lists).loaded, BlockRanges(*ranges).spans
    are_enough, are_ready, is_zero = examine_visits(routed, visits, sizes, limits.entries, loaded, spans)
    if is_zero or not (are_enough and are_ready):
        return declined
    cells = visits[:0]
    if limits.cells:
        cells = call_at(route_address, _ROUTED, cell_router + routing + (limits.cells,))[1]
    keys = call_at(scan_address, _KEYS, (lists, ranges, decoders, queries, visits, cells, limits.length))
    count = _count_below(keys[0], NO_KEY)
    if count < limits.k:
        return declined
    if len(log_ranks):
        sort_keys(keys[0], count)
    for part in parts:
        memory, chunk_starts = array_at(part[1], part[2], np.uint8), array_at(part[3], part[4], np.int64)
        stored = memory, chunk_starts, part[5], part[6], part[7], part[8]
        keys = call_at(part[0], _KEYS, (scoring, stored, query, sizes[:0], keys))
        if not len(keys):
            return declined
    wanted, needs_rows = 0, False
    if limits.judges_lists or len(log_ranks):
        verdicts, room = np.empty((1, 2), np.float64), np.empty(limits.length + 1, np.int64)
        judge(keys, limits.k, edges[: limits.judges_lists], rule, log_ranks, room, verdicts)
        if verdicts[0, 0] > -np.inf:
            wanted = max(_count_below(scores[0], verdicts[0, 0]) - limits.zero_lists, 1)
        needs_rows = verdicts[0, 1] > rule[3]
    select_smallest(keys[0], count, limits.k)
    sort_keys(keys[0], limits.k)
    fill_hits(keys[0], ranking, distances[0], rows[0])
    return distances, rows, wanted, needs_rows


@strict_subkernel
def _is_finite(values: Vector) -> bool:
    faults = 0
    for column in range(len(values)):
        faults += values[column] - values[column] != 0
    return not faults


@strict_subkernel
def _count_below(values: Vector, limit: float) -> int:
    count = 0
    for position in range(len(values)):
        count += values[position] < limit
    return count
