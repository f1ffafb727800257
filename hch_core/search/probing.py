"""A batch of float queries against compact codes: which cells each scans, and in what order."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, lean_kernel
from hch_core.numerics.products import PANEL, multiply
from hch_core.search.cell_scan import Blocks, Tables, scan_cell
from hch_core.search.keys import NO_KEY, key_of, select_smallest

_TOGETHER = 16  # queries whose weights for a cell come from one product
_NEAR = 4  # cells that a query scans before its others, since they leave the fewest rows to score
_WAVES = 3


class Cells(NamedTuple):
    """The cells that hold rows. Matrices are in panels, and p is filled up to whole panels."""

    axes: Array  # (d, p)
    centres: Matrix  # (cells, p), not in panels
    centre_panels: Array  # (p, cells)
    centre_squares: Vector
    decoders: Array  # each cell's D', (p, bits)
    sizes: Vector


@kernel
def nearest_keys(cells: Cells, blocks: Blocks, queries: Matrix, k: int, probe: int) -> tuple[Matrix, Vector]:
    """Each normalized query's best `k` keys in no order, and its squared distance to the axes' span."""
    count, width, tables = len(queries), cells.centres.shape[1], 2 * blocks.signs.shape[1]
    reduced = np.empty((count, width), np.float32)
    multiply(queries, count, cells.axes, reduced)
    ends, askers = _visits(cells, reduced, k, probe)
    hits, states = np.empty((count, k + max(k, 8)), np.int64), np.zeros((count, 2), np.int64)
    states[:, 1] = NO_KEY
    residuals = np.empty((_TOGETHER, width), np.float32)
    weights = np.empty((_TOGETHER, cells.decoders.shape[1] * PANEL), np.float32)
    room = Tables(
        np.empty((tables, 16), np.float32), np.empty((tables, 16), np.uint8), np.empty(tables, np.float32)
    )
    _scan_all(cells, blocks, reduced, ends, askers, residuals, weights, room, hits, states, k)
    outside = np.zeros(count, np.float32)
    for query in range(count):
        outside[query] = max(_squares(queries[query]) - _squares(reduced[query]), 0)
    return hits[:, :k], outside


@kernel
def _visits(cells: Cells, reduced: Matrix, k: int, probe: int) -> tuple[Vector, Vector]:
    """The queries in order of wave and then cell, and where those of each wave and cell end.

    A query's nearest cell is in the first wave. Within a wave, all the queries of a cell pass over it
    together.
    """
    count = len(cells.sizes)
    products, keys = (
        np.empty((_TOGETHER, len(cells.centre_panels) * PANEL), np.float32),
        np.empty(count, np.int64),
    )
    visits, ends = np.empty(len(reduced) * count, np.int64), np.zeros(_WAVES * count + 1, np.int64)
    total = 0
    for query in range(len(reduced)):
        if query % _TOGETHER == 0:
            multiply(reduced[query:], min(_TOGETHER, len(reduced) - query), cells.centre_panels, products)
        for rank in range(
            _rank_cells(cells, _squares(reduced[query]), products[query % _TOGETHER], k, probe, keys)
        ):
            turn = ((rank > 0) + (rank >= _NEAR)) * count + (keys[rank] & 0xFFFFFFFF)
            visits[total] = query << 32 | turn
            ends[turn + 1] += 1
            total += 1
    ends, askers = np.cumsum(ends), np.empty(total, np.int64)
    for visit in visits[:total]:
        askers[ends[visit & 0xFFFFFFFF]] = visit >> 32
        ends[visit & 0xFFFFFFFF] += 1
    return ends[:-1], askers


@lean_kernel
def _rank_cells(cells: Cells, squares: float, products: Vector, k: int, probe: int, keys: Vector) -> int:
    """Put the nearest cells first in `keys`. Returns how many to scan: `probe`, or enough for `k` rows."""
    for cell in range(len(keys)):
        keys[cell] = key_of(squares + cells.centre_squares[cell] - products[cell] - products[cell], cell)
    select_smallest(keys, len(keys), probe)
    select_smallest(keys, probe, min(_NEAR, probe))
    select_smallest(keys, min(_NEAR, probe), 1)
    rows = 0
    for rank in range(len(keys)):
        if rank >= probe:
            if rows >= k:
                return rank
            select_smallest(keys[rank:], len(keys) - rank, 1)
        rows += cells.sizes[keys[rank] & 0xFFFFFFFF]
    return len(keys)


@lean_kernel
def _scan_all(
    cells: Cells,
    blocks: Blocks,
    reduced: Matrix,
    ends: Vector,
    askers: Vector,
    residuals: Matrix,
    weights: Matrix,
    tables: Tables,
    hits: Matrix,
    states: Matrix,
    k: int,
) -> None:
    for turn in range(len(ends)):
        for first in range(ends[turn - 1] if turn else 0, ends[turn], _TOGETHER):
            cell, together = turn % len(cells.sizes), askers[first : min(first + _TOGETHER, ends[turn])]
            for i, query in enumerate(together):
                for j in range(reduced.shape[1]):
                    residuals[i, j] = reduced[query, j] - cells.centres[cell, j]
            multiply(residuals, len(together), cells.decoders[cell], weights)
            for i, query in enumerate(together):
                scan_cell(
                    blocks, cell, weights[i], _squares(residuals[i]), tables, hits[query], states[query], k
                )
    for query in range(len(hits)):
        select_smallest(hits[query], states[query, 0], k)


@lean_kernel
def _squares(row: Vector) -> float:
    total = np.float32(0)
    for j in range(len(row)):
        total += row[j] * row[j]
    return total  # type: ignore[return-value]
