"""Codes as bit planes, and the scan for the nearest by Hamming distance.

A plane has one bit of each of many codes. A query adds up only the planes where it has a one, with a few
bitwise steps for each that serve 512 codes at once. With s that sum and z a code's count of zeros,
2 s + z is the bits of a code plus the query's ones, less their distance. So the last planes hold z.
"""

from dataclasses import dataclass

import numpy as np

from hch_core.arrays import Array, Matrix, Vector, aligned_zeros, spans
from hch_core.lazy import cached
from hch_core.numerics.compiled import inlined, kernel, lean_kernel, subkernel
from hch_core.numerics.lanes import load, prefetch, store, zeros
from hch_core.numerics.nearest_lanes import lowest_lane
from hch_core.numerics.scan_lanes import lane_union
from hch_core.search.keys import replace_largest
from hch_core.search.popcount import GROUP, as_groups
from hch_core.search.scan import ROW_BITS

_LINE = 8  # words, of 64 codes each
TILE_GROUPS = 7 * _LINE  # a power of two would put a tile's planes in few of the cache's sets
TILE = TILE_GROUPS * GROUP
_TILES_AT_ONCE = 32
_ADDED_AT_ONCE = 8  # planes
_NO_HIT = (1 << 62) - 1


@dataclass(frozen=True, eq=False)
class BitPlanes:
    tiles: Array  # (tiles, planes, TILE_GROUPS) int64
    count: int  # of codes
    width: int  # the words of a code

    @classmethod
    def of(cls, words: Matrix, earlier: Array | None = None) -> "BitPlanes":
        """Of `as_words`; after the codes of some whole tiles, if any."""
        (count, width), before = words.shape, 0 if earlier is None else len(earlier)
        planes = GROUP * width + (2 * GROUP * width).bit_length()  # the last is always zero
        tiles = aligned_zeros((before + -(-count // TILE), planes, TILE_GROUPS), np.int64)
        if earlier is not None:
            tiles[:before] = earlier
        for span in spans(count, _TILES_AT_ONCE * TILE):
            own = np.zeros((-(-len(words[span]) // TILE) * TILE, width + 1), np.uint64)
            own[: len(words[span]), :width] = words[span]
            own[:, width] = GROUP * width - sum(np.bitwise_count(column) + np.uint16(0) for column in own.T)
            groups = _transposed(as_groups(own)).reshape(-1, TILE_GROUPS, (width + 1) * GROUP)
            tiles[before + span.start // TILE :][: len(groups)] = groups[..., :planes].transpose(0, 2, 1)
        return cls(tiles, before * TILE + count, width)

    def extended(self, words: Matrix) -> "BitPlanes":
        if not len(words):
            return self
        whole = self.count // TILE
        unfinished = words_of(self._groups_of(self.tiles[whole:]), self.count % TILE)
        return BitPlanes.of(np.concatenate([unfinished, words]), self.tiles[:whole])

    @cached
    def groups(self) -> Array:
        """As `as_groups` gives them. They take as much memory again."""
        return self._groups_of(self.tiles)[: -(-self.count // GROUP)]

    def _groups_of(self, tiles: Array) -> Array:
        groups = aligned_zeros((len(tiles), TILE_GROUPS, self.width * GROUP), np.uint64)
        groups.view(np.int64)[:] = tiles[:, : self.width * GROUP].transpose(0, 2, 1)
        return _transposed(groups.reshape(-1, self.width, GROUP)).view(np.uint64)


def words_of(groups: Array, count: int) -> Matrix:
    return groups.transpose(0, 2, 1).reshape(-1, groups.shape[1])[:count]


def _transposed(groups: Array) -> Array:
    """In place: each 64 words, as a square of bits."""
    _transpose(groups.view(np.int64).reshape(-1, GROUP))
    return groups.view(np.int64)


@lean_kernel
def _transpose(squares: Matrix) -> None:
    for square in squares:
        size, mask = 32, 0xFFFFFFFF
        while size:
            for first in range(0, GROUP, 2 * size):
                for low in range(np.uint64(first), np.uint64(first + size)):
                    high = low + np.uint64(size)
                    swapped = (square[low] >> size ^ square[high]) & mask
                    square[low] ^= swapped << size
                    square[high] ^= swapped
            size >>= 1
            mask ^= mask << size


@kernel
def nearest_hits(tiles: Array, allowed: Vector, queries: Matrix, k: int) -> Matrix:
    """Each query's `k` best hits (`scan.py`), in heap order. `allowed` has a bit for each code."""
    bits, planes = GROUP * queries.shape[1], tiles.shape[1]
    heaps, sums = np.full((len(queries), k), _NO_HIT), np.empty((planes - bits + 1) * _LINE, np.int64)
    places, ones = np.empty((len(queries), bits), np.int32), np.empty(len(queries), np.int64)
    for query in range(len(queries)):
        ones[query] = _list_ones(queries[query], planes - 1, places[query])
    _scan(tiles, allowed, places, ones, sums, heaps)
    return heaps


@subkernel
def _list_ones(words: Vector, zero_plane: int, places: Vector) -> int:
    """Fill `places` with where a query's planes begin in a tile, and then with that of zeros."""
    count = 0
    for bit in range(len(places)):
        places[bit] = zero_plane * TILE_GROUPS
    for bit in range(len(places)):
        if np.int64(words[bit // GROUP]) >> bit % GROUP & 1:
            places[count] = bit * TILE_GROUPS
            count += 1
    return count


@subkernel
def _scan(tiles: Array, allowed: Vector, places: Matrix, ones: Vector, sums: Vector, heaps: Matrix) -> None:
    bits, planes = places.shape[1], tiles.shape[1]
    digits, tile_words = planes - bits, planes * TILE_GROUPS
    for group in range(0, len(allowed), _LINE):
        wanted = load(allowed, group, _LINE)
        start = group // TILE_GROUPS * tile_words + group % TILE_GROUPS
        for query in range(len(heaps) if lane_union(wanted) else 0):
            for one in range(ones[query] if query == 0 else 0):
                prefetch(tiles, start + tile_words + places[query, one], 1)
            for digit in range(digits):
                store(sums, digit * _LINE, load(tiles, start + (bits + digit) * TILE_GROUPS, _LINE))
            _add_twice(tiles, start, places[query], ones[query], sums, digits)
            most = bits + ones[query]
            passing = wanted & _at_least(sums, digits, max(most - (heaps[query, 0] >> ROW_BITS) + 1, 0))
            if lane_union(passing):
                store(sums, digits * _LINE, passing)
                _keep_nearer(sums, digits, most, group * GROUP, heaps[query])


@inlined
def _add_twice(tiles: Array, start: int, places: Vector, count: int, sums: Vector, digits: int) -> None:
    """Add those planes to the sums from their second digit on, by carry-save adders (Harley and Seal)."""
    ones, twos, fours = load(sums, _LINE, _LINE), load(sums, 2 * _LINE, _LINE), load(sums, 3 * _LINE, _LINE)
    for first in range(0, count, _ADDED_AT_ONCE):
        some_fours, ones, twos = _add_four(tiles, start, places, first, ones, twos)
        more_fours, ones, twos = _add_four(tiles, start, places, first + 4, ones, twos)
        carry, fours = _add(fours, some_fours, more_fours)
        for digit in range(4, digits):
            own = load(sums, digit * _LINE, _LINE)
            store(sums, digit * _LINE, own ^ carry)
            carry = own & carry
    store(sums, _LINE, ones)
    store(sums, 2 * _LINE, twos)
    store(sums, 3 * _LINE, fours)


@inlined
def _add_four(
    tiles: Array, start: int, places: Vector, first: int, ones: Array, twos: Array
) -> tuple[Array, Array, Array]:
    """The fours that come of it, and the new ones and twos."""
    some_twos, ones = _add(ones, _plane(tiles, start, places, first), _plane(tiles, start, places, first + 1))
    more_twos, ones = _add(
        ones, _plane(tiles, start, places, first + 2), _plane(tiles, start, places, first + 3)
    )
    fours, twos = _add(twos, some_twos, more_twos)
    return fours, ones, twos


@inlined
def _plane(tiles: Array, start: int, places: Vector, number: int) -> Array:
    return load(tiles, start + places[np.uint64(number)], _LINE)


@inlined
def _add(a: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """The carry and the sum."""
    either = b ^ c
    return (b & c) | (either & a), either ^ a


@inlined
def _at_least(sums: Vector, digits: int, least: int) -> Array:
    """A bit for each code, from the lowest digit up."""
    reaches = zeros(np.int64, _LINE) ^ -1
    for digit in range(digits):
        own, is_free = load(sums, digit * _LINE, _LINE), (least >> digit & 1) - 1
        reaches = (reaches & own) | ((reaches | own) & is_free)
    return reaches


@subkernel
def _keep_nearer(sums: Vector, digits: int, most: int, first_row: int, heap: Vector) -> None:
    """After the sums come the bits of the codes to look at."""
    for word in range(_LINE):
        passing = sums[digits * _LINE + word]
        while passing:
            lane = lowest_lane(passing)
            passing &= passing - 1
            distance = most
            for digit in range(digits):
                distance -= (sums[np.uint64(digit * _LINE + word)] >> lane & 1) << digit
            hit = distance << ROW_BITS | first_row + word * GROUP + lane
            if hit < heap[0]:
                replace_largest(heap, hit)
