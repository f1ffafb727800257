"""The pass over one cell's codes for one query.

With r the query less the cell's centre, a row's squared distance is `|r|^2 - 2 b.(D r) + |bD|^2`. The middle
term is a sum of one table entry for every four bits. Tables rounded down to bytes give a lower bound for 64
rows at once, by byte shuffles. Only rows whose bound could still make them a hit are scored in floats, so the
rounding changes no result.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, subkernel
from hch_core.numerics.lanes import load, look_up, mask, multiply_add, store, to_bytes, view, zeros
from hch_core.search.keys import distance_of, key_of, select_smallest

BLOCK = 64  # rows
_HALF = BLOCK // 2
_ENTRIES = 16
_MOST = 32_766  # of a row's summed bytes
_ROUNDING = np.float32(4e-6)  # what float32 sums may be off by, for their size
_FACTORS = np.float32(
    2 - 4 * (np.arange(_ENTRIES) >> np.arange(4)[:, None] & 1)
)  # -2 b, for each of four bits


class Blocks(NamedTuple):
    """All rows, cell after cell, each cell by rising |bD|^2 and filled up to whole blocks."""

    signs: Array  # (blocks, bytes, 64) uint8: each row's b, without its cell's number
    terms: Vector  # (blocks * 64,) float32: |bD|^2, or infinity in an empty place
    least_terms: Vector  # (blocks,)
    rows: Vector  # (blocks * 64,) uint32
    allowed: (
        Vector  # (blocks,) int64: a bit for each row that may be found, first the even places, then the odd
    )
    starts: Vector  # (cells + 1,) the first block of each


class Tables(NamedTuple):
    exact: Matrix  # (2 * bytes, 16) float32
    rounded: Matrix  # the same as uint8, less each table's least entry
    depths: Vector  # (2 * bytes,) minus that least entry


@kernel
def allowed_bits(blocks: Blocks, sizes: Vector, allowed: Vector) -> tuple[Vector, Vector]:
    """From the cells' sizes and a boolean for each row: `Blocks.allowed`, and each cell's allowed rows."""
    bits, counts = np.zeros(len(blocks.least_terms), np.int64), np.zeros_like(sizes)
    for cell in range(len(sizes)):
        for place in range(blocks.starts[cell] * BLOCK, blocks.starts[cell] * BLOCK + sizes[cell]):
            bit = np.int64(allowed[blocks.rows[place]])
            bits[place >> 6] |= bit << ((place & 1) * _HALF + (place >> 1 & _HALF - 1))
            counts[cell] += bit
    return bits, counts


@subkernel
def _fill(weights: Vector, tables: Tables) -> tuple[float, float]:
    """Returns the sum of the depths, and the levels to a unit of distance. Two entries add up to one byte."""
    exact, rounded, depths = tables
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
    scale = np.float32(min(255, 2 * _MOST // len(exact)) / 2) / deepest
    for table in range(len(exact)):
        store(
            rounded,
            table * _ENTRIES,
            to_bytes((load(exact, table * _ENTRIES, _ENTRIES) + depths[table]) * scale),
        )
    return total, scale  # type: ignore[return-value]


@subkernel
def _passing(signs: Array, block: int, rounded: Matrix, bound: int) -> int:
    """A bit for each row of the block whose sum is below `bound`, in the order of `allowed`."""
    both = odd = zeros(np.int16, _HALF)
    for byte in range(signs.shape[1]):
        codes = load(signs, (block * signs.shape[1] + byte) * BLOCK, BLOCK)
        low = look_up(load(rounded, 2 * byte * _ENTRIES, _ENTRIES), codes & 15)
        high = look_up(load(rounded, (2 * byte + 1) * _ENTRIES, _ENTRIES), codes >> 4)
        pairs = view(low + high, np.int16)
        both += pairs
        odd += pairs >> 8
    return mask(both - (odd << 8) < bound) | mask(odd < bound) << _HALF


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
    the key that a new one must beat.
    """
    signs, terms, least_terms, rows, allowed, starts = blocks
    exact, (depth, scale), count, worst = tables.exact, _fill(weights, tables), state[0], state[1]
    least = length - depth - _ROUNDING * (length + depth)
    for block in range(starts[cell], starts[cell + 1]):
        if not allowed[block]:
            continue
        room = (distance_of(worst) * (np.float32(1) + _ROUNDING) - least - least_terms[block]) * scale
        if room < 0:
            break
        passing = _passing(
            signs, block, tables.rounded, np.int64(min(room + np.float32(1), np.float32(_MOST))) + 1
        )
        passing &= allowed[block]
        while passing:
            lane = np.uint64(trailing_zeros(passing))  # type: ignore[call-arg]
            passing &= passing - 1
            place = (lane + lane | lane >> np.uint64(5)) & np.uint64(BLOCK - 1)
            low, high, at = length, terms[np.uint64(block * BLOCK) + place], np.uint64(block)
            for byte in range(np.uint64(signs.shape[1])):
                code = signs[at, byte, place]
                low += exact[byte + byte, code & np.uint8(15)]
                high += exact[byte + byte + np.uint64(1), code >> np.uint8(4)]
            hits[np.uint64(count)] = key = key_of(low + high, rows[np.uint64(block * BLOCK) + place])
            count += key < worst
            if count == len(hits):
                select_smallest(hits, count, k)
                count, worst = k, hits[k - 1]
    state[0], state[1] = count, worst
