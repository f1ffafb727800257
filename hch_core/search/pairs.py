"""The pairs of a query and a cell that a scan will meet. Each needs tables of its own."""

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.numerics.compiled import strict_subkernel
from hch_core.numerics.lanes import store, zeros
from hch_core.numerics.scan_lanes import read
from hch_core.numerics.vector_products import WIDE
from hch_core.search.blocks import CELL, RUN, Lists
from hch_core.search.keys import NO_KEY, ROW_MASK
from hch_core.search.tables import Decoders, Tables, fill_tables, reduce_query, weigh

SKIP = NO_KEY  # in place of a visit
ALL_CELLS = np.empty((0, 0), np.int64)
_MET, _UNMET = -1, -2  # a pair, until it has the number of its tables


@strict_subkernel
def mark_pairs(lists: Lists, stride: int, visits: Matrix, cells: Matrix, pairs: Matrix) -> int:
    """Set `pairs[query, cell]` to _MET where the query may meet the cell's rows, and count those."""
    count = cells.size
    for query in range(len(visits)):
        for cell in range(pairs.shape[1]):
            pairs[query, cell] = _UNMET
        for rank in range(cells.shape[1]):
            pairs[query, cells[query, rank] & ROW_MASK] = _MET
        for visit in visits[query, : 0 if len(cells) else visits.shape[1]]:
            if visit != SKIP:
                count += _mark_list(lists, visit & ROW_MASK, stride, pairs[query])
    return count


@strict_subkernel
def _mark_list(lists: Lists, number: int, stride: int, marks: Vector) -> int:
    count = 0
    for piece in range(lists.first_pieces[number], lists.first_pieces[number + 1]):
        end = lists.pieces[piece, 0] + stride
        last_end = lists.pieces[piece, 0] + lists.pieces[piece, 1] * stride
        while end <= last_end:
            cell = read(lists.memory, end + CELL, np.uint32)
            count += marks[cell] == _UNMET
            marks[cell] = _MET
            end += stride * np.int64(read(lists.memory, end + RUN, np.uint32))
    return count


@strict_subkernel
def fill_pairs(
    decoders: Decoders,
    queries: Matrix,
    reduced: Matrix,
    missed: Vector,
    integers: Vector,
    pairs: Matrix,
    tables: Tables,
) -> None:
    """Number the marked pairs, and fill their tables: cell by cell, so that each decoder is fetched once."""
    for query in range(len(queries)):
        missed[query] = reduce_query(decoders, queries[query], reduced[query])
    pair, residual = 0, reduced[len(queries)]
    for cell in range(pairs.shape[1]):
        for query in range(len(queries)):
            if pairs[query, cell] != _MET:
                continue
            if cell < len(decoders.centres):
                base = missed[query] + weigh(
                    decoders, cell, reduced[query], residual, integers, tables.weights[pair]
                )
            else:  # of the zero vectors
                base = np.float32(decoders.right_angle)
                for start in range(0, tables.weights.shape[1], WIDE):
                    store(tables.weights[pair], start, zeros(np.float32, WIDE))
            fill_tables(tables, pair, base, len(decoders.exact) > 0)
            pairs[query, cell] = pair
            pair += 1
