"""The order of a scan. A turn is one query's pass over one run, `query << 32 | the run's line`.

Turns come in three waves: every query's best cell, its next few, and the others; with no cells to tell apart,
its best lists. The first waves leave the last few rows to rank. Within a wave they go cell by cell, so
that a query needs one cell's tables at a time, and run by run, so that a run's queries share its fetch.
"""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import inlined, strict_subkernel
from hch_core.search.keys import NO_KEY, ROW_MASK
from hch_core.search.routing import NEAR_LISTS
from hch_core.search.runs import CELL, Runs

SKIP = NO_KEY  # in place of a visit
ALL_CELLS = np.empty((0, 0), np.int64)
WAVES = 3  # and the wave of the cells that a query does not meet
_LIST_MASK = 0xFFFF


@inlined
def _wave(rank: int) -> int:
    return (rank > 0) + (rank >= NEAR_LISTS)


@strict_subkernel
def sort_visits(visits: Matrix, ends: Vector, ordered: Vector) -> int:
    """Fill `ordered` with `query << 32 | wave << 16 | list`, and return their number.

    Given zeros in `ends`, one more than there are lists, sort them by list.
    """
    total = 0
    for placing in range(len(ends) == 0, 2):
        for query in range(len(visits)):
            for rank, visit in enumerate(visits[query]):
                if visit == SKIP:
                    continue
                number = visit & ROW_MASK
                if placing:
                    ordered[ends[number] if len(ends) else total] = query << 32 | _wave(rank) << 16 | number
                    total += 1
                if len(ends):
                    ends[number + 1 - placing] += 1
        for number in range(1, 0 if placing else len(ends)):
            ends[number] += ends[number - 1]
    return total


@strict_subkernel
def mark_waves(cells: Matrix, waves: Matrix) -> None:
    """From the keys of each query's cells, `waves[query, cell]`."""
    for query in range(len(cells)):
        for cell in range(waves.shape[1]):
            waves[query, cell] = WAVES
        for rank in range(cells.shape[1]):
            # The cell of the zero vectors ranks first, and tells nothing of the others.
            waves[query, cells[query, rank] & ROW_MASK] = _wave(max(rank - 1, 0))


@strict_subkernel
def deal_turns(runs: Runs, visits: Vector, waves: Matrix, ends: Vector, turns: Vector) -> int:
    """A counting sort, in two calls: the first has no room in `turns`, and returns how many there are.

    `ends` begins as zeros, for each wave and cell and two more. The last turn is a place for those not taken.
    """
    cell_count, placing = waves.shape[1], len(turns) > 0
    for visit in visits:
        query, number = visit >> 32, visit & _LIST_MASK
        first = runs.spans[number, 0]
        for line in range(np.uint64(first), np.uint64(first + runs.spans[number, 1])):
            cell = runs.table[line, CELL]
            wave = np.int64(waves[np.uint64(query), np.uint64(cell)]) if len(waves) else visit >> 16 & 3
            group = np.uint64(min(wave * cell_count + cell, WAVES * cell_count))
            if placing:
                turns[np.uint64(ends[group])] = query << 32 | np.int64(line)
                ends[group] += wave < WAVES
            else:
                ends[group + np.uint64(1)] += 1
    for later in range(1, 0 if placing else len(ends)):
        ends[later] += ends[later - 1]
    return ends[-2]
