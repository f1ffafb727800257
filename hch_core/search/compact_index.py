"""Compact codes in memory, with a list for each of the model's cells."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hch_core.arrays import Codes, Vector, aligned_zeros, group_indices, spans
from hch_core.checks import as_codes
from hch_core.errors import InputError
from hch_core.model.compact import FEW_ROWS, CompactModel
from hch_core.numerics.threads import on_threads
from hch_core.search.blocks import BLOCK, Lists, block_type, entries_of, packed
from hch_core.search.keys import check_searchable
from hch_core.search.list_index import ListIndex
from hch_core.search.routing import cell_router

_PACKED_ROWS = 1 << 16


class CompactIndex(ListIndex):
    """Holds the codes of a `compact` model, and ranks them by a query's distance to what they decode to.

    Ties rank by row number.

    Args:
        model: A fitted `HCH`, or the model of a run or of `load_model`.
        codes: What it encoded: uint8 of shape (n, bytes).
        n_jobs: Threads that build the index; by default one for each core.

    Example:
        >>> from sklearn.datasets import load_digits
        >>> from hch_core import HCH
        >>> vectors = load_digits().data
        >>> model = HCH(n_bits=64, preset="compact").fit(vectors)
        >>> distances, rows = CompactIndex(model, model.transform(vectors)).search(vectors[:3], k=1)
        >>> rows.tolist()
        [[0], [1], [2]]
    """

    def __init__(self, model: Any, codes: Codes, n_jobs: int | None = None) -> None:
        model = getattr(model, "model_", model)
        if not isinstance(model, CompactModel):
            raise InputError(
                "The model is no fitted one of the preset compact. Give other codes to HammingIndex."
            )
        codes = as_codes("codes", codes, model.bits)
        check_searchable(len(codes))
        super().__init__(model, cell_router(model, np.int16), _CellLists(model, codes, n_jobs))


class _CellLists:
    """A `ListStore` that is all in memory."""

    copies = 1
    mixes_cells = False

    def __init__(self, model: CompactModel, codes: Codes, n_jobs: int | None) -> None:
        self.rows = len(codes)
        self._list_count = model.cell_count + 1
        self._cells = np.where(model.are_zero(codes), model.cell_count, model.cells_of(codes)).astype(
            np.uint16
        )
        counts = -(-self.sizes(None) // BLOCK)
        firsts = counts.cumsum() - counts
        blocks = aligned_zeros((int(counts.sum()),), block_type(model))

        def fill(task: tuple[Vector, slice]) -> None:
            members, span = task
            rows = members[span]
            some = packed(model, entries_of(model, codes[rows], rows))[0]
            blocks[firsts[self._cells[rows[0]]] + span.start // BLOCK :][: len(some)] = some

        tasks = [
            (rows, span) for rows in group_indices(self._cells) for span in spans(len(rows), _PACKED_ROWS)
        ]
        list(on_threads(n_jobs if len(codes) > FEW_ROWS else 1)(fill, tasks))
        memory = blocks.view(np.uint8)
        memory.flags.writeable = False
        pieces = np.column_stack([firsts * blocks.itemsize, counts, firsts])
        self.resident = Lists(
            memory, np.arange(self._list_count + 1), pieces, np.ones(self._list_count, bool)
        )

    def sizes(self, allowed: Vector | None) -> Vector:
        return np.bincount(
            self._cells if allowed is None else self._cells[allowed], minlength=self._list_count
        )

    def estimated_sizes(self, allowed: Vector, count: int) -> None:
        """Counting is quick in memory."""

    def load(self, numbers: Vector) -> Iterator[tuple[Lists, Vector]]:
        yield self.resident, numbers
