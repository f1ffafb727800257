"""What a filter leaves of the lists, as ranges of blocks that are each of one list and one cell."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import lean_kernel, subkernel
from hch_core.numerics.scan_lanes import read
from hch_core.search import blocks
from hch_core.search.blocks import BLOCK, NO_ROW, Lists
from hch_core.search.keys import ROW_MASK

CELL, LIST, PIECE, FIRST_BLOCK, BLOCKS = range(5)  # the columns of `BlockRanges.table`
UNREAD = -1


class BlockRanges(NamedTuple):
    """A list is read when it is first visited. Threads that read one at once write the same numbers."""

    table: Matrix  # a line for each range with a row that may be found
    spans: Matrix  # (lists, 2): each list's first line, and the count of its lines or UNREAD
    masks: Vector  # for each block, a bit for each row that may be found

    @classmethod
    def unread(cls, lists: Lists, cell_count: int) -> "BlockRanges":
        block_counts = lists.pieces[:, 1]
        firsts = np.append(0, np.minimum(block_counts, cell_count).cumsum())[lists.first_pieces]
        spans = np.column_stack([firsts[:-1], np.full(len(firsts) - 1, UNREAD)])
        return cls(np.zeros((firsts[-1], 5), np.int32), spans, np.zeros(block_counts.sum(), np.uint16))


@lean_kernel
def read_ranges(lists: Lists, numbers: Vector, stride: int, allowed: Vector, ranges: BlockRanges) -> None:
    """Of those lists. `allowed` has a bit for each row, or is empty to allow all."""
    for number in numbers:
        if ranges.spans[number, 1] != UNREAD:
            continue
        line = ranges.spans[number, 0]
        for piece in range(lists.first_pieces[number], lists.first_pieces[number + 1]):
            end, block = lists.pieces[piece, 0] + stride, lists.pieces[piece, 2]
            while block < lists.pieces[piece, 2] + lists.pieces[piece, 1]:
                count = np.int64(read(lists.memory, end + blocks.RUN, np.uint32))
                if _fill_masks(lists.memory, end, stride, allowed, ranges.masks[block : block + count]):
                    block_range = ranges.table[line]
                    block_range[CELL] = read(lists.memory, end + blocks.CELL, np.uint32)
                    block_range[LIST], block_range[PIECE] = number, piece
                    block_range[FIRST_BLOCK], block_range[BLOCKS] = block, count
                    line += 1
                end, block = end + count * stride, block + count
        ranges.spans[number, 1] = line - ranges.spans[number, 0]


@subkernel
def _fill_masks(memory: Vector, first_end: int, stride: int, allowed: Vector, masks: Vector) -> bool:
    """Returns whether any row may be found."""
    every = 0
    for block in range(len(masks)):
        mask = 0
        for lane in range(BLOCK):
            row = np.int64(read(memory, first_end + block * stride + blocks.ROWS + 4 * lane, np.uint32))
            if row != NO_ROW:
                mask |= (allowed[row >> 3] >> (row & 7) & 1 if len(allowed) else 1) << lane
        masks[block] = mask
        every |= mask
    return every != 0


@lean_kernel
def examine_visits(
    vectors: Matrix, visits: Matrix, sizes: Vector, least: int, loaded: Vector, range_spans: Matrix
) -> tuple[bool, bool, bool]:
    """Whether each query's lists hold `least` entries, whether all are ready, and whether a query is zero."""
    are_enough, are_ready, has_zero = True, True, False
    for query in range(len(visits)):
        entries, nonzero = 0, 0
        for visit in visits[query]:
            entries += sizes[visit & ROW_MASK]
            are_ready &= loaded[visit & ROW_MASK] & (range_spans[visit & ROW_MASK, 1] != UNREAD)
        for column in range(vectors.shape[1]):
            nonzero += vectors[query, column] != 0
        are_enough &= entries >= least
        has_zero |= nonzero == 0
    return are_enough, are_ready, has_zero
