"""How a list's rows lie in memory and on disk: in blocks of 16, each block of one cell."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Array, Codes, Matrix, Vector, aligned_zeros, group_indices, spans
from hch_core.model.compact import CompactModel
from hch_core.numerics.products import as_panels, product
from hch_core.search.keys import ROW_MASK

BLOCK = 16  # rows
LINE = 64  # bytes: four bytes of each row's code, or a float32 for each row
NO_LIST = 0xFFFF
NO_ROW = ROW_MASK

# Where the last fields of a block begin, in bytes from its end.
ROWS, SPILL_LISTS, CELL, RUN = -128, -64, -32, -28

_DECODED_ROWS = 4096
_SHORTEST = 1e-6  # what a row is taken to decode to at least, under cosine
_COLUMNS = np.r_[0:BLOCK:2, 1:BLOCK:2]  # of each row's code bytes: the kernel adds even and odd columns apart


class Lists(NamedTuple):
    """Lists at hand. A list has a piece in each part of the index that holds some of its rows."""

    memory: Vector  # bytes, read-only
    first_pieces: Vector  # (lists + 1,)
    pieces: Matrix  # (pieces, 3): the address in memory, the count of blocks, and the first block's number
    loaded: Vector  # (lists,) whether a list is in memory, and checked


def code_lines(model: CompactModel) -> int:
    return -(-model.signs // 32)


def block_type(model: CompactModel) -> np.dtype:
    return np.dtype(
        [
            ("signs", "u1", (4 * code_lines(model), BLOCK)),
            ("term", "<f4", BLOCK),
            ("gain", "<f4", BLOCK * model.normalizer.metric.unit_length),
            ("row", "<u4", BLOCK),
            ("spill_list", "<u2", BLOCK),
            ("cell", "<u4"),
            ("run", "<u4"),  # how many blocks of this list and cell there are, from this one on
            ("unused", "u1", 24),
        ]
    )


def entry_type(model: CompactModel) -> np.dtype:
    """A row in one list. `spill_list` is its other list.

    For r, the query less the cell's centre, the row scores `(|r|^2 - 2 b.(D r) + term) * gain`.
    """
    numbers = [
        ("list", "<u2"),
        ("spill_list", "<u2"),
        ("cell", "<u4"),
        ("row", "<u4"),
        ("term", "<f4"),
        ("gain", "<f4"),
    ]
    return np.dtype([*numbers, ("signs", "u1", 4 * code_lines(model))])


def entries_of(model: CompactModel, codes: Codes, rows: Vector) -> Array:
    """In list 0 alone. Zero vectors get a cell of their own, after the model's."""
    entries = np.zeros(len(codes), entry_type(model))
    cells = np.where(model.are_zero(codes), model.cell_count, model.cells_of(codes))
    entries["cell"], entries["row"], entries["spill_list"], entries["gain"] = cells, rows, NO_LIST, 1
    for members in group_indices(cells):
        if (cell := cells[members[0]]) == model.cell_count:
            continue
        panels = as_panels(model.decoder(cell))
        for some in (members[span] for span in spans(len(members), _DECODED_ROWS)):
            bits = model.signs_of(codes[some])
            entries["signs"][some, : -(-model.signs // 8)] = np.packbits(bits, axis=1, bitorder="little")
            if not model.normalizer.metric.inner_product:
                offsets = product(bits * np.float32(2) - 1, panels)[:, : model.width]
                entries["term"][some], entries["gain"][some] = _terms_and_gains(model, cell, offsets)
    return entries


def in_both_lists(entries: Array) -> Array:
    """From each row's entry in its first list, those and the entries in the second lists."""
    spilled = entries[entries["spill_list"] != NO_LIST]
    spilled["list"], spilled["spill_list"] = spilled["spill_list"].copy(), spilled["list"].copy()
    return np.concatenate([entries, spilled])


def _terms_and_gains(model: CompactModel, cell: int, offsets: Matrix) -> tuple[Vector, Vector | int]:
    """From bD. For a unit q and a decoded x of length n, 2 - 2 cos = (|q - x|^2 - (1 - n)^2) / n."""
    terms, normalizer = np.einsum("ij,ij->i", offsets, offsets), model.normalizer
    if not normalizer.metric.unit_length:
        return terms, 1
    centre = normalizer.centre + normalizer.radius * model.expanded(model.centres[cell].astype(np.float64))
    along = np.einsum("ij,j->i", offsets, centre if model.axes is None else centre @ model.axes)
    squares = centre @ centre + normalizer.radius * (2 * along + normalizer.radius * terms.astype(np.float64))
    lengths = np.sqrt(np.maximum(squares, _SHORTEST**2))
    return terms - ((1 - lengths) / normalizer.radius) ** 2, 1 / lengths


def packed(model: CompactModel, entries: Array) -> tuple[Array, Vector]:
    """Blocks, list after list and within a list cell after cell; and the list of each."""
    groups = entries["list"].astype(np.int64) << 16 | entries["cell"]
    order = np.argsort(groups, kind="stable")
    groups, firsts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    runs = -(-sizes // BLOCK)
    ends = runs.cumsum()
    blocks = aligned_zeros((int(runs.sum()),), block_type(model))
    blocks["row"], blocks["spill_list"] = NO_ROW, NO_LIST
    blocks["cell"] = np.repeat(groups & 0xFFFF, runs)
    blocks["run"] = np.repeat(ends, runs) - np.arange(len(blocks))
    positions = np.empty(len(entries), np.int64)
    positions[order] = np.arange(len(entries)) + np.repeat((ends - runs) * BLOCK - firsts, sizes)
    block, lane = np.divmod(positions, BLOCK)
    blocks["signs"][block, :, _COLUMNS[lane]] = entries["signs"]
    for name in ("term", "gain", "row", "spill_list"):
        if blocks[name].size:
            blocks[name][block, lane] = entries[name]
    return blocks, np.repeat(groups >> 16, runs)
