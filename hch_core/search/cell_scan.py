"""The pass over one cell's codes for one query.

With r the query less the cell's centre, a row's squared distance is `|r|^2 - 2 b.(D r) + |bD|^2`. The middle
term is a sum of one table entry for every four bits. Tables rounded down to bytes give a lower bound for 64
rows at once, by byte shuffles. Only rows whose bound could still make them a hit are scored in floats, so the
rounding changes no result.
"""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, ordered_subkernel, subkernel
from hch_core.numerics.lanes import (
    count_ones,
    load,
    look_up,
    mask,
    multiply_add,
    prefetch,
    store,
    to_bytes,
    view,
    zeros,
)
from hch_core.search.keys import NO_KEY, distance_of, key_of, select_smallest

BLOCK = 64  # rows
_HALF = BLOCK // 2
_ENTRIES = 16
_TOP_LEVEL = 16_383  # of a row's summed bytes, and of its |bD|^2 in the same levels
_ALL = 2 * _TOP_LEVEL + 1  # a level above every bound
_ROUNDING = np.float32(4e-6)  # what float32 sums may be off by, for their size
_FACTORS = np.float32(2 - 4 * (np.arange(_ENTRIES) >> np.arange(4)[:, None] & 1))  # -2 b, of four bits


class Blocks(NamedTuple):
    """All rows, cell after cell, each cell by rising |bD|^2 and filled up to whole blocks."""

    signs: Array  # (blocks, bytes, 64) uint8: each row's b, without its cell's number
    entries: Vector  # (blocks * 64,) int64: each row's |bD|^2 and number, as a key
    least_terms: Vector  # (blocks,) float32: the first row's |bD|^2
    allowed: Vector  # (blocks,) int64: a bit for each row that may be found; even places, then odd
    starts: Vector  # (cells + 1,) the first block of each
    widest: int  # the most blocks in a cell


class Tables(NamedTuple):
    """For one query and one cell."""

    exact: Matrix  # (2 * bytes, 16) float32
    rounded: Matrix  # the same as uint8, less each table's least entry
    depths: Vector  # (2 * bytes,) minus that least entry
    bounds: Vector  # int16: each row's distance from below, in levels, in the order of `allowed`
    listed: Vector  # the places of the rows that are to be scored


@kernel
def allowed_bits(blocks: Blocks, sizes: Vector, allowed: Vector) -> tuple[Vector, Vector]:
    """From the cells' sizes and a boolean for each row: `Blocks.allowed`, and each cell's allowed rows."""
    bits, counts = np.zeros(len(blocks.least_terms), np.int64), np.zeros_like(sizes)
    for cell in range(len(sizes)):
        for place in range(blocks.starts[cell] * BLOCK, blocks.starts[cell] * BLOCK + sizes[cell]):
            bit = np.int64(allowed[blocks.entries[place] & 0xFFFFFFFF])
            bits[place >> 6] |= bit << ((place & 1) * _HALF + (place >> 1 & _HALF - 1))
            counts[cell] += bit
    return bits, counts


@subkernel
def _fill(weights: Vector, tables: Tables) -> tuple[float, float]:
    """Returns the sum of the depths, and the levels to a unit of distance. Two entries add up to one byte."""
    exact, rounded, depths = tables.exact, tables.rounded, tables.depths
    total, deepest = np.float32(0), np.float32(1e-30)
    for table in range(len(exact)):
        entries, depth = zeros(np.float32, _ENTRIES), np.float32(0)
        for bit in range(4):
            weight = weights[np.uint64(4 * table + bit)]
            entries = multiply_add(load(_FACTORS, bit * _ENTRIES, _ENTRIES), weight, entries)
            depth += abs(weight)
        store(exact, table * _ENTRIES, entries)
        depths[table] = depth + depth
    for byte in range(len(exact) // 2):
        pair = depths[2 * byte] + depths[2 * byte + 1]
        total, deepest = total + pair, max(deepest, pair)
    scale = np.float32(min(255, 2 * _TOP_LEVEL // len(exact)) / 2) / deepest
    for table in range(len(exact)):
        store(
            rounded,
            table * _ENTRIES,
            to_bytes((load(exact, table * _ENTRIES, _ENTRIES) + depths[table]) * scale),
        )
    return total, scale  # type: ignore[return-value]


@subkernel
def _bound_rows(blocks: Blocks, first: int, last: int, tables: Tables, scale: float) -> None:
    """Fill `tables.bounds`, counting |bD|^2 from the least in the cell."""
    signs, rounded, width = blocks.signs, tables.rounded, blocks.signs.shape[1]
    for block in range(np.uint64(first), np.uint64(last)):
        if blocks.allowed[block]:
            lift = np.int16(
                min((blocks.least_terms[block] - blocks.least_terms[first]) * scale, np.float32(_TOP_LEVEL))
            )
            both = odd = zeros(np.int16, _HALF)
            for byte in range(width):
                codes = load(signs, (np.int64(block) * width + byte) * BLOCK, BLOCK)
                low = look_up(load(rounded, 2 * byte * _ENTRIES, _ENTRIES), codes & 15)
                high = look_up(load(rounded, (2 * byte + 1) * _ENTRIES, _ENTRIES), codes >> 4)
                pairs = view(low + high, np.int16)
                both += pairs
                odd += pairs >> 8
            store(tables.bounds, (np.int64(block) - first) * BLOCK, both - (odd << 8) + lift)
            store(tables.bounds, (np.int64(block) - first) * BLOCK + _HALF, odd + lift)


@subkernel
def _below(bounds: Vector, number: int, level: int) -> int:
    """A bit for each row of a cell's block whose bound is below `level`."""
    return mask(load(bounds, number * BLOCK, BLOCK) < level)


@subkernel
def _level_with(allowed: Vector, bounds: Vector, wanted: int, usual: int) -> int:
    """By bisection from a `usual` bound, a level that a few more than `wanted` rows are below, if there are
    so many.
    """
    low, high, level, enough = 0, _ALL, min(usual, _ALL - 1), wanted + wanted // 2 + 4
    while high - low > 1:
        count = 0
        for number in range(len(allowed)):
            count += count_ones(_below(bounds, number, level) & allowed[np.uint64(number)])
            if count > enough:
                break
        if wanted <= count <= enough:
            return level
        low, high = (level, high) if count < wanted else (low, level)
        level = max(min((low + high) // 2, 2 * low or high), low + 1)
    return high


@subkernel
def _list_rows(blocks: Blocks, first: int, last: int, tables: Tables, low: int, high: int) -> int:
    """List the allowed places with bounds from `low` to below `high`, and fetch their entries meanwhile."""
    count = 0
    for number in range(last - first if low < high else 0):
        passing = _below(tables.bounds, number, high) & blocks.allowed[np.uint64(first + number)]
        if passing:
            passing &= ~_below(tables.bounds, number, low)
            while passing:
                lane = count_ones(~passing & passing - 1)
                at = (first + number) * BLOCK + ((lane + lane | lane >> 5) & BLOCK - 1)
                prefetch(blocks.entries, at, 1)
                tables.listed[np.uint64(count)], count, passing = at, count + 1, passing & passing - 1
    return count


@ordered_subkernel
def _distance(signs: Array, block: int, place: int, exact: Matrix, length: float, term: float) -> float:
    for byte in range(signs.shape[1]):
        code = signs[np.uint64(block), np.uint64(byte), np.uint64(place)]
        length += exact[np.uint64(2 * byte), code & np.uint8(15)]
        term += exact[np.uint64(2 * byte + 1), code >> np.uint8(4)]
    return length + term


@subkernel
def scan_cell(
    blocks: Blocks,
    cell: int,
    weights: Vector,
    length: float,
    tables: Tables,
    hits: Vector,
    state: Vector,
    k: int,
) -> None:
    """`weights` is D r, and `length` is |r|^2 with what the axes miss of the query.

    `hits` gathers keys, and is cut down to the best `k` whenever it is full. `state` holds their number, and
    the key that a new one must beat. Until there is such a key, the rows of the lowest bounds go first, so
    that it is a hard one.
    """
    first, last, count, worst = blocks.starts[cell], blocks.starts[cell + 1], state[0], state[1]
    if first == last:
        return
    (depth, scale), allowed, bounds = _fill(weights, tables), blocks.allowed[first:last], tables.bounds
    _bound_rows(blocks, first, last, tables, scale)
    least = (
        length - depth + blocks.least_terms[first] - _ROUNDING * (length + depth + blocks.least_terms[first])
    )
    done = 0
    for lowest in range(worst == NO_KEY, -1, -1):
        level = (
            _level_with(allowed, bounds, k - count, np.int64(depth * scale) // 2 + 1)
            if lowest
            else _level_of(worst, least, scale)
        )
        for i in range(_list_rows(blocks, first, last, tables, done, level)):
            at = tables.listed[np.uint64(i)]
            entry = blocks.entries[at]
            distance = _distance(
                blocks.signs, at >> 6, at & BLOCK - 1, tables.exact, length, distance_of(entry)
            )
            hits[np.uint64(count)] = key = key_of(distance, entry & 0xFFFFFFFF)
            count += key < worst
            if count == len(hits):
                select_smallest(hits, count, k)
                count, worst = k, hits[k - 1]
        if count >= k and worst == NO_KEY:
            select_smallest(hits, count, k)
            count, worst = k, hits[k - 1]
        done = level
    state[0], state[1] = count, worst


@subkernel
def _level_of(worst: int, least: float, scale: float) -> int:
    """A level that the bound of every row which beats the key `worst` is below."""
    room = (distance_of(worst) * (np.float32(1) + _ROUNDING) - least) * scale
    return int(min(max(room + np.float32(2), np.float32(0)), np.float32(_ALL)))
