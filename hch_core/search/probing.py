"""A batch of float queries against compact codes: which cells each scans, and in what order."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Matrix, Vector
from hch_core.numerics.compiled import kernel, subkernel
from hch_core.numerics.products import PANEL, multiply
from hch_core.search.cell_scan import BLOCK, Blocks, Tables, scan_cell
from hch_core.search.keys import NO_KEY, select_smallest

_TOGETHER = 16  # queries whose weights for a cell come from one product
_NEAR = 4  # cells that a query scans before its others, since they leave the fewest rows to score
_WAVES = 3


class Cells(NamedTuple):
    """Matrices are in panels, and p is filled up to whole panels."""

    axes: Array  # (d, p)
    centres: Matrix  # (cells, p), not in panels
    centre_panels: Array  # (p, cells)
    centre_squares: Vector
    decoders: Array  # each cell's D', (p, bits)
    partial: bool  # whether the axes are fewer than the columns
    sizes: Vector  # rows that may be found in each


class _Room(NamedTuple):
    """What a scan works in."""

    residuals: Matrix
    weights: Matrix
    tables: Tables
    missed: Vector  # each query's squared distance to the span of the axes
    states: Matrix


@kernel
def nearest_keys(cells: Cells, blocks: Blocks, queries: Matrix, k: int, probe: int) -> Matrix:
    """Each normalized query's best `k` keys, in no order. If `blocks` hold too few, the rest are NO_KEY."""
    count, (centres, width), tables = len(queries), cells.centres.shape, 2 * blocks.signs.shape[1]
    reduced, hits = np.empty((count, width), np.float32), np.empty((count, k + max(k, 8)), np.int64)
    multiply(queries, count, cells.axes, reduced)
    products = np.empty((_TOGETHER, len(cells.centre_panels) * PANEL), np.float32)
    visits, ends = np.empty((2, count * centres), np.int64), np.zeros(_WAVES * centres + 1, np.int64)
    _order_visits(cells, reduced, k, probe, products, np.empty(centres, np.int64), visits, ends)
    room = _Room(
        np.empty((_TOGETHER, width), np.float32),
        np.empty((_TOGETHER, cells.decoders.shape[1] * PANEL), np.float32),
        Tables(
            np.empty((tables, 16), np.float32),
            np.empty((tables, 16), np.uint8),
            np.empty(tables, np.float32),
            np.empty(blocks.widest * BLOCK, np.int16),
            np.empty(blocks.widest * BLOCK, np.int64),
        ),
        np.empty(count, np.float32),
        np.empty((count, 2), np.int64),
    )
    _scan_all(cells, blocks, queries, reduced, ends[:-1], visits[1], room, hits, k)
    return hits[:, :k]


@subkernel
def _order_visits(
    cells: Cells,
    reduced: Matrix,
    k: int,
    probe: int,
    products: Matrix,
    keys: Vector,
    visits: Matrix,
    ends: Vector,
) -> None:
    """A counting sort of the queries, into `visits[1]`, by wave and then cell; `ends` gets where each turn
    ends.

    A query's nearest cell is in the first wave. Within a wave, all the queries of a cell pass over it
    together.
    """
    total = 0
    for query in range(len(reduced)):
        if query % _TOGETHER == 0:
            multiply(reduced[query:], min(_TOGETHER, len(reduced) - query), cells.centre_panels, products)
        for rank in range(
            _rank_cells(cells, _squares(reduced[query]), products[query % _TOGETHER], k, probe, keys)
        ):
            turn = ((rank > 0) + (rank >= _NEAR)) * len(keys) + (keys[rank] & 0xFFFFFFFF)
            visits[0, total] = query << 32 | turn
            ends[turn + 1] += 1
            total += 1
    for turn in range(1, len(ends)):
        ends[turn] += ends[turn - 1]
    for visit in visits[0, :total]:
        visits[1, ends[visit & 0xFFFFFFFF]] = visit >> 32
        ends[visit & 0xFFFFFFFF] += 1


@subkernel
def _rank_cells(cells: Cells, squares: float, products: Vector, k: int, probe: int, keys: Vector) -> int:
    """Put the nearest cells first in `keys`. Returns how many to scan: `probe`, or enough for `k` rows.

    The cells hold at least `k` rows, and at least `probe` of them hold any.
    """
    distances, count, limit = products[: len(keys)].view(np.int32), len(keys), np.int32(0)
    for cell in range(np.uint64(count)):  # floats from 0 order as their bits do
        distance = np.float32(squares + cells.centre_squares[cell] - products[cell] - products[cell]).view(
            np.int32
        )
        distances[cell] = max(distance, np.int32(0)) if cells.sizes[cell] else np.int32(NO_KEY >> 32)
    for group in range(probe):  # so at least `probe` cells are within the limit
        least = np.int32(NO_KEY >> 32)
        for distance in distances[group * count // probe : (group + 1) * count // probe]:
            least = min(least, distance)
        limit = max(limit, least)
    while True:
        near = 0
        for cell in range(count):
            if distances[np.uint64(cell)] <= limit:
                keys[near] = np.int64(distances[np.uint64(cell)]) << 32 | cell
                near += 1
        select_smallest(keys, near, probe)
        select_smallest(keys, probe, min(_NEAR, probe))
        select_smallest(keys, min(_NEAR, probe), 1)
        rows = 0
        for rank in range(near):
            if rank >= probe:
                select_smallest(keys[rank:], near - rank, 1)
            rows += cells.sizes[keys[rank] & 0xFFFFFFFF]
            if rank + 1 >= probe and rows >= k:
                return rank + 1
        limit = np.int32(NO_KEY >> 32)


@subkernel
def _scan_all(
    cells: Cells,
    blocks: Blocks,
    queries: Matrix,
    reduced: Matrix,
    ends: Vector,
    askers: Vector,
    room: _Room,
    hits: Matrix,
    k: int,
) -> None:
    residuals, weights, tables, missed, states = room
    for query in range(len(hits)):
        missed[query] = max(_squares(queries[query]) - _squares(reduced[query]), 0) if cells.partial else 0
        states[query, 0], states[query, 1] = 0, NO_KEY
    for turn in range(len(ends)):
        for first in range(ends[turn - 1] if turn else 0, ends[turn], _TOGETHER):
            cell, together = turn % len(cells.sizes), askers[first : min(first + _TOGETHER, ends[turn])]
            for i, query in enumerate(together):
                for j in range(reduced.shape[1]):
                    residuals[i, j] = reduced[query, j] - cells.centres[cell, j]
            multiply(residuals, len(together), cells.decoders[cell], weights)
            for i, query in enumerate(together):
                length = _squares(residuals[i]) + missed[query]
                scan_cell(blocks, cell, weights[i], length, tables, hits[query], states[query], k)
    for query in range(len(hits)):
        select_smallest(hits[query], states[query, 0], k)
        for place in range(states[query, 0], k):
            hits[query, place] = NO_KEY


@subkernel
def _squares(row: Vector) -> float:
    total = np.float32(0)
    for j in range(len(row)):
        total += row[j] * row[j]
    return total  # type: ignore[return-value]
