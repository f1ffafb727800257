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
_MET, _UNMET, _PASSED_OVER = -1, -2, -3  # a pair, until it has the number of its tables


@strict_subkernel
def mark_pairs(lists: Lists, stride: int, visits: Matrix, cells: Matrix, pairs: Matrix) -> int:
    """Set `pairs[cell, query]` to _MET where the query will meet the cell's rows, and count those."""
    count = 0
    for query in range(len(visits)):
        for cell in range(len(pairs)):
            pairs[cell, query] = _PASSED_OVER if len(cells) else _UNMET
        for rank in range(cells.shape[1]):
            pairs[cells[query, rank] & ROW_MASK, query] = _UNMET
        for visit in visits[query]:
            if visit == SKIP:
                continue
            number = visit & ROW_MASK
            for piece in range(lists.first_pieces[number], lists.first_pieces[number + 1]):
                end = lists.pieces[piece, 0] + stride
                last_end = lists.pieces[piece, 0] + lists.pieces[piece, 1] * stride
                while end <= last_end:
                    cell = read(lists.memory, end + CELL, np.uint32)
                    if pairs[cell, query] == _UNMET:
                        pairs[cell, query] = _MET
                        count += 1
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
    for cell in range(len(pairs)):
        for query in range(len(queries)):
            if pairs[cell, query] != _MET:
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
            pairs[cell, query] = pair
            pair += 1
