"""The scan: a batch of queries, each against the lists that it visits.

A row's score needs the sum of one table entry for every four bits of its code. Byte shuffles add those up
for 16 rows at once. For a shortlist, that estimate is enough. Otherwise it is made a lower bound, and the few
rows that it lets through are scored in floats, so the rounding changes no result.
"""

from typing import Any, NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import inlined, strict_kernel, strict_subkernel
from hch_core.numerics.lanes import load, prefetch, store, view, zeros
from hch_core.numerics.nearest_lanes import lowest_lane
from hch_core.numerics.scan_lanes import at_most, converted, halves_added, joined, lane_sum, look_up, read
from hch_core.numerics.vector_products import WIDE
from hch_core.search.block_ranges import BLOCKS, CELL, FIRST_BLOCK, LIST, PIECE, BlockRanges
from hch_core.search.blocks import BLOCK, LINE, NO_LIST, ROWS, SPILL_LISTS, Lists
from hch_core.search.keys import NO_KEY, ROW_MASK, key_of, score_of, select_smallest
from hch_core.search.scan_jobs import PRIORITIES, deal_jobs, mark_priorities, sort_visits
from hch_core.search.tables import Decoders, Tables, fill_tables, reduce_query

_PREFETCH_BYTES = 4096
_PREFETCH_JOBS = 24
_BLOCKS_PER_PASS = 16
_SHORTS = LINE // 2
_MARGIN = np.float32(1e-5)  # what a bound may be off by, for its size
_BYTE_FACTORS = np.float32(2 - 4 * (np.arange(256)[:, None] >> np.arange(8) & 1))  # -2 b, of eight bits


class _Best(NamedTuple):
    """Each query gathers keys, which are cut down to the best k whenever its room is full."""

    keys: Matrix
    states: Matrix  # (queries, 3): the count of keys, the key that a new one must beat, and the present cell
    scanned: Matrix  # a bit for each list in which the query has scanned its present cell
    levels: Vector  # room for those of some blocks
    estimates: Vector  # room for those of a block
    k: int


def scan_lists(
    lists: Lists,
    ranges: BlockRanges,
    decoders: Decoders,
    queries: Matrix,
    visits: Matrix,
    cells: Matrix,
    k: int,
) -> Matrix:
    """Each query's best `k` keys, in no order; last comes a NO_KEY for each that its lists lack.

    A query meets only the rows of its `cells`, which are keys too. With ALL_CELLS it meets all, and then no
    list may hold rows of two cells.
    """
    return scan_tuples(lists[:], ranges[:], decoders[:], queries, visits, cells, k)


@strict_kernel
def scan_tuples(
    of_lists: tuple[Any, ...],
    of_ranges: tuple[Any, ...],
    of_decoders: tuple[Any, ...],
    queries: Matrix,
    visits: Matrix,
    cells: Matrix,
    k: int,
) -> Matrix:
    """It takes plain tuples: numba would read every field's name at every call, which a lone query feels."""
    lists, ranges, decoders = Lists(*of_lists), BlockRanges(*of_ranges), Decoders(*of_decoders)
    count, (cell_count, width), list_count = len(queries), decoders.centres.shape, len(lists.loaded)
    ordered = np.empty(visits.size, np.int64)
    list_ends = np.zeros(list_count + 1 if count > 1 else 0, np.int64)
    ordered = ordered[: sort_visits(visits, list_ends, ordered)]
    priorities = np.empty((len(cells), cell_count + 1), np.uint8)
    mark_priorities(cells, priorities)
    ends = np.zeros(PRIORITIES * (cell_count + 1) + 2, np.int64)
    jobs = np.empty(deal_jobs(ranges, ordered, priorities, ends, ordered[:0]) + 1, np.int64)
    deal_jobs(ranges, ordered, priorities, ends, jobs)
    tables = Tables(
        np.empty((count + 1, width), np.float32),
        np.empty(2 * width, np.uint8),
        np.empty((count, (32 * decoders.lines + WIDE - 1) // WIDE * WIDE), np.float32),
        np.empty((count, 2 * LINE * decoders.lines), np.uint8),
        np.empty((count, 4), np.float32),
    )
    best = _Best(
        np.empty((count, k + max(k // 2, 8) + BLOCK), np.int64),
        np.empty((count, 3), np.int64),
        np.empty((count, list_count // 64 + 1), np.int64),
        np.empty(_BLOCKS_PER_PASS * BLOCK, np.uint16),
        np.empty(BLOCK, np.float32),
        k,
    )
    found = np.empty((count, k), np.int64)
    _scan_all(lists, ranges, decoders, queries, jobs[:-1], tables, best, found)
    return found


@strict_subkernel
def _scan_all(
    lists: Lists,
    ranges: BlockRanges,
    decoders: Decoders,
    queries: Matrix,
    jobs: Vector,
    tables: Tables,
    best: _Best,
    found: Matrix,
) -> None:
    for query in range(len(found)):
        reduce_query(decoders, queries[query], tables, query)
        best.states[query, 0], best.states[query, 1], best.states[query, 2] = 0, NO_KEY, -1
    stride = decoders.stride
    next_range = 0  # the first job of the next range
    for number in range(len(jobs)):
        query, line = jobs[number] >> 32, jobs[number] & ROW_MASK
        block_range = ranges.table[line]
        prefetch(
            ranges.table, (jobs[min(number + _PREFETCH_JOBS, len(jobs) - 1)] & ROW_MASK) * len(block_range), 1
        )
        is_first = number == next_range
        if is_first:
            while next_range < len(jobs) and jobs[next_range] & ROW_MASK == line:
                next_range += 1
            later = ranges.table[jobs[min(next_range, len(jobs) - 1)] & ROW_MASK]
            prefetch(
                lists.memory, _address(lists, later, stride), min(later[BLOCKS] * stride, _PREFETCH_BYTES)
            )
        if best.states[query, 2] != block_range[CELL]:
            best.states[query, 2] = block_range[CELL]
            fill_tables(decoders, block_range[CELL], tables, query)
            for word in range(best.scanned.shape[1]):
                best.scanned[query, word] = 0
        masks = ranges.masks[block_range[FIRST_BLOCK] : block_range[FIRST_BLOCK] + block_range[BLOCKS]]
        start = _address(lists, block_range, stride)
        _scan_range(lists.memory, start, masks, is_first, decoders, tables, best, query)
        best.scanned[query, block_range[LIST] >> 6] |= 1 << (block_range[LIST] & 63)
    for query in range(len(found)):
        keys, count = best.keys[query], best.states[query, 0]
        select_smallest(keys, count, best.k)
        for rank in range(best.k):
            found[query, rank] = keys[rank] if rank < count else NO_KEY


@inlined
def _address(lists: Lists, block_range: Vector, stride: int) -> int:
    piece = lists.pieces[block_range[PIECE]]
    return piece[0] + (block_range[FIRST_BLOCK] - piece[2]) * stride


@inlined
def _scan_range(
    memory: Vector,
    first: int,
    masks: Vector,
    is_first: bool,
    decoders: Decoders,
    tables: Tables,
    best: _Best,
    query: int,
) -> None:
    """Over the blocks that begin at `memory[first]`. The first query to do so fetches them ahead.

    Adding up and comparing take turns, some blocks at a time. In one loop, the processor would wait for each
    block's long chain of steps.
    """
    stride = decoders.stride
    fetching = len(masks) - _PREFETCH_BYTES // stride if is_first else 0
    for low in range(0, len(masks), _BLOCKS_PER_PASS):
        some = masks[low : low + _BLOCKS_PER_PASS]
        for block in range(len(some)):
            start = first + (low + block) * stride
            if low + block < fetching:
                prefetch(memory, start + _PREFETCH_BYTES, stride)
            if some[block]:
                store(
                    best.levels, block * BLOCK, _levels(memory, start, tables.entries[query], decoders.lines)
                )
        _gather(memory, first + low * stride, some, decoders, tables, best, query)


@inlined
def _gather(
    memory: Vector, first: int, masks: Vector, decoders: Decoders, tables: Tables, best: _Best, query: int
) -> None:
    """From the levels of some blocks, the keys of the rows that may be among the best."""
    lines, stride, exact = decoders.lines, decoders.stride, len(decoders.exact) > 0
    keys, scanned = best.keys[query], best.scanned[query]
    count, worst = best.states[query, 0], best.states[query, 1]
    limit, floor, step = _limit(worst), tables.constants[query, 1], tables.constants[query, 2]
    for block in range(len(masks)):
        allowed = masks[block]
        if not allowed:
            continue
        start = first + block * stride
        end, terms = start + stride, start + lines * LINE
        levels = converted(load(best.levels, block * BLOCK, BLOCK), np.float32)
        scores = levels * step + floor + _floats(memory, terms)
        if decoders.has_gains:
            scores = scores * _floats(memory, terms + LINE)
        passing = at_most(scores, limit) & allowed
        if not passing:
            continue
        store(best.estimates, 0, scores)
        while passing:
            lane = lowest_lane(passing)
            passing &= passing - 1
            spill_list = np.int64(read(memory, end + SPILL_LISTS + 2 * lane, np.uint16))
            is_new = _is_unscanned(scanned, spill_list)
            score = best.estimates[np.uint64(lane)]
            if exact and is_new:
                score = _in_floats(memory, start, lane, decoders, tables, query)
            key = keys[np.uint64(count)] = key_of(score, read(memory, end + ROWS + 4 * lane, np.uint32))
            count += is_new & (key < worst)
        if count > len(keys) - BLOCK:
            select_smallest(keys, count, best.k)
            count, worst = best.k, keys[best.k - 1]
            limit = _limit(worst)
    best.states[query, 0], best.states[query, 1] = count, worst


@inlined
def _is_unscanned(scanned: Vector, number: int) -> int:
    """1 or 0, without a branch."""
    word = scanned[np.uint64(min(number >> 6, len(scanned) - 1))]
    return (~word >> (number & 63) & 1) | (number == NO_LIST)


@inlined
def _limit(worst: int) -> float:
    return score_of(worst) + _MARGIN * abs(score_of(worst))


@inlined
def _floats(memory: Vector, start: int) -> Array:
    return view(load(memory, start, LINE), np.float32)


@inlined
def _levels(memory: Vector, start: int, entries: Vector, lines: int) -> Array:
    """Each row's sum of table entries. Bytes are added as 16-bit pairs, and the odd ones once more alone."""
    both = odd = zeros(np.uint16, _SHORTS)
    for line in range(lines):
        codes = load(memory, start + line * LINE, LINE)
        low = look_up(load(entries, 2 * line * LINE, LINE), codes & 15)
        high = look_up(load(entries, (2 * line + 1) * LINE, LINE), codes >> 4)
        sums = view(low + high, np.uint16)
        both += sums
        odd += sums >> 8
    even = both - (odd << 8)
    return joined(halves_added(halves_added(even)), halves_added(halves_added(odd)))


@inlined
def _in_floats(
    memory: Vector, start: int, lane: int, decoders: Decoders, tables: Tables, query: int
) -> float:
    """The score of one row."""
    term = start + decoders.lines * LINE + 4 * lane
    score = tables.constants[query, 0] + _weighted(memory, start, lane, decoders.lines, tables.weights[query])
    score += read(memory, term, np.float32)
    return score * read(memory, term + LINE, np.float32) if decoders.has_gains else score


@inlined
def _weighted(memory: Vector, start: int, lane: int, lines: int, weights: Vector) -> float:
    """-2 b.(D r) of one row."""
    column = start + 2 * (lane & 7) + (lane >> 3)
    even = odd = zeros(np.float32, 8)
    for byte in range(0, 4 * lines, 2):
        first, second = (
            memory[np.uint64(column + byte * BLOCK)],
            memory[np.uint64(column + (byte + 1) * BLOCK)],
        )
        even += load(_BYTE_FACTORS, 8 * np.int64(first), 8) * load(weights, 8 * byte, 8)
        odd += load(_BYTE_FACTORS, 8 * np.int64(second), 8) * load(weights, 8 * byte + 8, 8)
    return lane_sum(even + odd)
