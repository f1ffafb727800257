"""The order of a scan. A job is one query's pass over one range of blocks: `query << 32 | the range's line`.

Jobs have three priorities: every query's best cell, its next few, and the others. With no cells to tell
apart, its lists stand for them. The first jobs leave the last ones few rows to rank. Within a priority, jobs
go cell by cell, so that a query needs one cell's tables at a time. Within a cell they go range by range, so
that a range's queries share its fetch.
"""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import inlined, strict_subkernel
from hch_core.search.block_ranges import CELL, BlockRanges
from hch_core.search.keys import NO_KEY, ROW_MASK
from hch_core.search.routing import NEAR_LISTS

SKIP = NO_KEY  # in place of a visit
ALL_CELLS = np.empty((0, 0), np.int64)
PRIORITIES = 3  # which is also the priority of the cells that a query does not meet
_LIST_MASK = 0xFFFF


@inlined
def _priority(rank: int) -> int:
    return (rank > 0) + (rank >= NEAR_LISTS)


@strict_subkernel
def sort_visits(visits: Matrix, ends: Vector, ordered: Vector) -> int:
    """Fill `ordered` with `query << 32 | priority << 16 | list`, and return their number.

    Given zeros in `ends`, one more than there are lists, sort them by list.
    """
    if len(ends):
        _count_visits(visits, ends)
    total = 0
    for query in range(len(visits)):
        for rank, visit in enumerate(visits[query]):
            if visit == SKIP:
                continue
            number, position = visit & ROW_MASK, total
            if len(ends):
                position = ends[number]
                ends[number] += 1
            ordered[position] = query << 32 | _priority(rank) << 16 | number
            total += 1
    return total


@inlined
def _count_visits(visits: Matrix, starts: Vector) -> None:
    """Where each list's visits are to begin."""
    for query in range(len(visits)):
        for visit in visits[query]:
            if visit != SKIP:
                starts[(visit & ROW_MASK) + 1] += 1
    for number in range(1, len(starts)):
        starts[number] += starts[number - 1]


@strict_subkernel
def mark_priorities(cells: Matrix, priorities: Matrix) -> None:
    """From the keys of each query's cells, `priorities[query, cell]`."""
    for query in range(len(cells)):
        for cell in range(priorities.shape[1]):
            priorities[query, cell] = PRIORITIES
        for rank in range(cells.shape[1]):
            # The cell of the zero vectors ranks first, and tells nothing of the others.
            priorities[query, cells[query, rank] & ROW_MASK] = _priority(max(rank - 1, 0))


@strict_subkernel
def deal_jobs(ranges: BlockRanges, visits: Vector, priorities: Matrix, ends: Vector, jobs: Vector) -> int:
    """A counting sort, in two calls: the first has no room in `jobs`, and returns how many there are.

    `ends` begins as zeros, for each priority and cell and two more. The last job is room for those not taken.
    """
    cell_count, is_placing = priorities.shape[1], len(jobs) > 0
    for visit in visits:
        query, number = visit >> 32, visit & _LIST_MASK
        first = ranges.spans[number, 0]
        for line in range(np.uint64(first), np.uint64(first + ranges.spans[number, 1])):
            cell, priority = ranges.table[line, CELL], visit >> 16 & 3
            if len(priorities):
                priority = np.int64(priorities[np.uint64(query), np.uint64(cell)])
            group = np.uint64(min(priority * cell_count + cell, PRIORITIES * cell_count))
            if is_placing:
                jobs[np.uint64(ends[group])] = query << 32 | np.int64(line)
                ends[group] += priority < PRIORITIES
            else:
                ends[group + np.uint64(1)] += 1
    if not is_placing:
        for later in range(1, len(ends)):
            ends[later] += ends[later - 1]
    return ends[-2]
