"""The scan: a batch of queries, each against the lists that it visits.

A row's score needs the sum of one table entry for every four bits of its code. Byte shuffles add those up
for 16 rows at once. For a shortlist, that estimate is enough. Otherwise it is made a lower bound, and the few
rows that it lets through are scored in floats, so the rounding changes no result.
"""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import inlined, lean_kernel, strict_kernel, strict_subkernel
from hch_core.numerics.lanes import load, prefetch, store, view, zeros
from hch_core.numerics.nearest_lanes import lowest_lane
from hch_core.numerics.scan_lanes import at_most, converted, halves_added, joined, lane_sum, look_up, read
from hch_core.numerics.vector_products import WIDE
from hch_core.search.blocks import BLOCK, CELL, LINE, NO_LIST, NO_ROW, ROWS, RUN, TWINS, Lists
from hch_core.search.keys import NO_KEY, ROW_MASK, key_of, score_of, select_smallest
from hch_core.search.pairs import SKIP, fill_pairs, mark_pairs
from hch_core.search.routing import NEAR_LISTS
from hch_core.search.tables import Decoders, Tables

_WAVES = 3
_AHEAD = 3072  # bytes
_SHORTS = LINE // 2
_MARGIN = np.float32(1e-5)  # what a bound may be off by, for its size
_BYTE_FACTORS = np.float32(2 - 4 * (np.arange(256)[:, None] >> np.arange(8) & 1))  # -2 b, of eight bits


class _Best(NamedTuple):
    """Each query gathers keys, which are cut down to the best k whenever its room is full."""

    keys: Matrix
    states: Matrix  # (queries, 2): the count of keys, and the key that a new one must beat
    scanned: Matrix  # a bit for each list that the query has scanned
    estimates: Vector  # room for those of a block
    k: int


@strict_kernel
def scan_lists(
    lists: Lists, masks: Vector, decoders: Decoders, queries: Matrix, visits: Matrix, cells: Matrix, k: int
) -> Matrix:
    """Each query's best `k` keys, in no order; NO_KEY for those that its lists lack.

    `masks` has a bit for each row that may be found, block by block. A query meets only the rows of its
    `cells`, which are keys too; with ALL_CELLS, it meets all.
    """
    count, width, list_count = len(queries), decoders.centres.shape[1], len(lists.loaded)
    pairs = np.empty((count, len(decoders.centres) + 1), np.int32)
    needed = mark_pairs(lists, decoders.stride, visits, cells, pairs)
    tables = Tables(
        np.empty((needed, (32 * decoders.lines + WIDE - 1) // WIDE * WIDE), np.float32),
        np.empty((needed, 2 * LINE * decoders.lines), np.uint8),
        np.empty((needed, 3), np.float32),
    )
    reduced, integers = np.empty((count + 1, width), np.float32), np.empty(2 * width, np.uint8)
    fill_pairs(decoders, queries, reduced, np.empty(count, np.float32), integers, pairs, tables)
    best = _Best(
        np.empty((count, k + max(k // 2, 8) + BLOCK), np.int64),
        np.empty((count, 2), np.int64),
        np.zeros((count, list_count // 64 + 1), np.int64),
        np.empty(BLOCK, np.float32),
        k,
    )
    turns = np.empty(visits.size, np.int64)
    ends = np.zeros(_WAVES * list_count + 1 if visits.size > list_count else 0, np.int64)
    found = np.empty((count, k), np.int64)
    turn_count = _order(visits, list_count, ends, turns)
    _scan_all(lists, masks, decoders, turns[:turn_count], pairs, tables, best, found)
    return found


@strict_subkernel
def _order(visits: Matrix, list_count: int, ends: Vector, turns: Vector) -> int:
    """Fill `turns` with `query << 32 | list`, and return their number.

    Given room in `ends`, sort them by counting: every query's best list, then its next few, then the others.
    Within each such wave, all the queries of a list pass over it together.
    """
    total = 0
    for placing in range(len(ends) == 0, 2):
        for query in range(len(visits)):
            for rank, visit in enumerate(visits[query]):
                if visit == SKIP:
                    continue
                turn = ((rank > 0) + (rank >= NEAR_LISTS)) * list_count + (visit & ROW_MASK)
                if placing:
                    turns[ends[turn] if len(ends) else total] = query << 32 | visit & ROW_MASK
                    total += 1
                if len(ends):
                    ends[turn + 1 - placing] += 1
        for turn in range(1, 0 if placing else len(ends)):
            ends[turn] += ends[turn - 1]
    return total


@strict_subkernel
def _scan_all(
    lists: Lists,
    masks: Vector,
    decoders: Decoders,
    turns: Vector,
    pairs: Matrix,
    tables: Tables,
    best: _Best,
    found: Matrix,
) -> None:
    for query in range(len(found)):
        best.states[query, 0], best.states[query, 1] = 0, NO_KEY
    for turn in turns:
        query, number = turn >> 32, turn & ROW_MASK
        for piece in range(lists.first_pieces[number], lists.first_pieces[number + 1]):
            start, block = lists.pieces[piece, 0], lists.pieces[piece, 2]
            while block < lists.pieces[piece, 2] + lists.pieces[piece, 1]:
                pair = pairs[query, read(lists.memory, start + decoders.stride + CELL, np.uint32)]
                run = np.int64(read(lists.memory, start + decoders.stride + RUN, np.uint32))
                if pair >= 0:
                    _scan_run(
                        lists.memory, start, masks[block : block + run], decoders, tables, pair, best, query
                    )
                start, block = start + run * decoders.stride, block + run
        best.scanned[query, number >> 6] |= 1 << (number & 63)
    for query in range(len(found)):
        keys, count = best.keys[query], best.states[query, 0]
        select_smallest(keys, count, best.k)
        for rank in range(best.k):
            found[query, rank] = keys[rank] if rank < count else NO_KEY


@inlined
def _scan_run(
    memory: Vector,
    first: int,
    masks: Vector,
    decoders: Decoders,
    tables: Tables,
    pair: int,
    best: _Best,
    query: int,
) -> None:
    """Over the blocks of one list and one cell, which begin at `memory[first]`."""
    lines, stride, exact = decoders.lines, decoders.stride, len(decoders.exact) > 0
    keys, scanned = best.keys[query], best.scanned[query]
    count, worst = best.states[query, 0], best.states[query, 1]
    limit, floor, step = _limit(worst), tables.constants[pair, 1], tables.constants[pair, 2]
    for block in range(len(masks)):
        allowed = masks[block]
        if not allowed:
            continue
        start = first + block * stride
        end, terms = start + stride, start + lines * LINE
        if len(best.keys) == 1:  # no other query has brought the list into the cache
            prefetch(memory, start + _AHEAD, stride)
        levels = _levels(memory, start, tables.entries, pair * 2 * LINE * lines, lines)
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
            twin = np.int64(read(memory, end + TWINS + 2 * lane, np.uint16))
            is_new = _is_unscanned(scanned, twin)
            score = best.estimates[np.uint64(lane)]
            if exact and is_new:
                score = _in_floats(memory, start, lane, decoders, tables, pair)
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
def _levels(memory: Vector, start: int, entries: Matrix, first: int, lines: int) -> Array:
    """Each row's sum of table entries. Bytes are added as 16-bit pairs, and the odd ones once more alone."""
    both = odd = zeros(np.uint16, _SHORTS)
    for line in range(lines):
        codes = load(memory, start + line * LINE, LINE)
        low = look_up(load(entries, first + 2 * line * LINE, LINE), codes & 15)
        high = look_up(load(entries, first + (2 * line + 1) * LINE, LINE), codes >> 4)
        sums = view(low + high, np.uint16)
        both += sums
        odd += sums >> 8
    even = both - (odd << 8)
    return converted(joined(halves_added(halves_added(even)), halves_added(halves_added(odd))), np.float32)


@inlined
def _in_floats(memory: Vector, start: int, lane: int, decoders: Decoders, tables: Tables, pair: int) -> float:
    """The score of one row."""
    term = start + decoders.lines * LINE + 4 * lane
    score = tables.constants[pair, 0] + _weighted(memory, start, lane, decoders.lines, tables.weights[pair])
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


@lean_kernel
def fill_masks(lists: Lists, numbers: Vector, stride: int, allowed: Vector, masks: Vector) -> None:
    """For those lists. `allowed` has a bit for each row, or is empty to allow all."""
    for number in numbers:
        for piece in range(lists.first_pieces[number], lists.first_pieces[number + 1]):
            for block in range(lists.pieces[piece, 1]):
                rows, mask = lists.pieces[piece, 0] + (block + 1) * stride + ROWS, 0
                for lane in range(BLOCK):
                    row = np.int64(read(lists.memory, rows + 4 * lane, np.uint32))
                    if row != NO_ROW:
                        mask |= (allowed[row >> 3] >> (row & 7) & 1 if len(allowed) else 1) << lane
                masks[lists.pieces[piece, 2] + block] = mask
