"""Search of compact codes with float queries."""

from copy import copy
from typing import Any, Self

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector, aligned_zeros, spans
from hch_core.checks import as_codes, whole_number
from hch_core.errors import InputError
from hch_core.model.compact import FEW_ROWS, CompactModel
from hch_core.numerics.products import as_panels, padded, product
from hch_core.numerics.threads import in_batches, on_threads
from hch_core.search.cell_scan import BLOCK, Blocks, allowed_bits
from hch_core.search.keys import as_keys, batch_size, check_searchable, split_keys
from hch_core.search.probing import Cells, nearest_keys

_HIT_WORK = 100
_DECODED_ROWS = 4096


class CompactIndex:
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
        self._model: CompactModel = getattr(model, "model_", model)
        if not isinstance(self._model, CompactModel):
            raise InputError(
                "The model is no fitted one of the preset compact. Give other codes to HammingIndex."
            )
        codes = as_codes("codes", codes, self._model.bits)
        check_searchable(len(codes))
        cells, zero = self._model.cells_of(codes), self._model.are_zero(codes)
        rows = np.flatnonzero(~zero).astype(np.uint32)
        self._stored = np.bincount(cells[rows], minlength=len(self._model.centres))
        self._cells = _cells(self._model, self._stored)
        self._blocks = _blocks(
            self._model, codes, rows[np.argsort(cells[rows], kind="stable")], self._stored, n_jobs
        )
        self._zero_rows = np.flatnonzero(zero)
        self._allow(np.ones(len(codes), bool))

    def __len__(self) -> int:
        return self._count

    def search(
        self, vectors: Matrix, k: int = 10, probe: int | None = None, n_jobs: int | None = None
    ) -> tuple[Matrix, Matrix]:
        """Distances and row numbers of the nearest rows to float vectors, each (queries, min(k, n)).

        Distances are Euclidean, or 1 - cos. Each query scans its `probe` nearest cells, and more if those
        hold fewer than `k` rows. `n_jobs` counts threads, all cores by default.
        """
        queries, k = self._model.checked_rows("queries", vectors), whole_number("k", k, 1)
        normalizer, probe = self._model.normalizer, self._probe(probe)

        def search_span(span: slice) -> Matrix:
            keys = self._keys(normalizer(queries[span]), k, probe)
            keys.sort(axis=1)
            return keys

        scanned_words = self._blocks.signs.size * probe // (8 * len(self._stored))
        work = len(queries) * (scanned_words + _HIT_WORK * (k + 50))
        found = in_batches(search_span, len(queries), work, n_jobs, batch_size(min(k, self._count)))
        return split_keys(np.concatenate(found), normalizer)

    def shortlists(self, queries: Matrix, length: int, probe: int | None, n_jobs: int | None) -> Matrix:
        return self._keys(self._model.normalizer(queries), length, self._probe(probe))

    def search_radius(
        self, vectors: Matrix, radius: int, n_jobs: int | None
    ) -> tuple[Vector, Vector, Vector]:
        raise InputError("Hamming distance cannot compare codes of the preset compact. Use `search`.")

    def filtered(self, allowed: Vector) -> Self:
        filtered = copy(self)
        filtered._allow(allowed)
        return filtered

    def as_part(self, cell_sizes: Vector) -> Self:
        part = copy(self)
        part._set_sizes(cell_sizes)
        return part

    def _allow(self, allowed: Vector) -> None:
        bits, sizes = allowed_bits(self._blocks, self._stored, allowed)
        self._blocks = self._blocks._replace(allowed=bits)
        self._zero_rows = self._zero_rows[allowed[self._zero_rows]]
        self._count = int(sizes.sum()) + len(self._zero_rows)
        self._allowed = np.packbits(allowed)
        self._set_sizes(sizes)

    def _set_sizes(self, sizes: Vector) -> None:
        self._cells = self._cells._replace(sizes=sizes)
        self._in_cells = int(sizes.sum())
        self._filled_cells = int(np.count_nonzero(sizes))

    def _probe(self, probe: int | None) -> int:
        if probe is None:
            probe = self._model.default_probe(self._in_cells)
        return min(whole_number("probe", probe, 1), self._filled_cells)

    def _keys(self, normalized: Matrix, k: int, probe: int) -> Matrix:
        """The best `k`, or as many as there are, in no order."""
        normalizer, kept = self._model.normalizer, min(k, self._count)
        keys = np.empty((len(normalized), 0), np.int64)
        if self._in_cells:
            keys = nearest_keys(self._cells, self._blocks, normalized, min(k, self._in_cells), probe)
        if not normalizer.metric.unit_length and keys.shape[1] == kept:
            return keys
        if len(self._zero_rows) or keys.shape[1] > kept:
            zero_keys = np.tile(self._at_right_angles(self._zero_rows[:k]), (len(keys), 1))
            keys = np.ascontiguousarray(np.sort(np.hstack([keys, zero_keys]), axis=1)[:, :kept])
        if (zero := normalizer.are_zero(normalized)).any():
            keys[zero] = self._at_right_angles(np.flatnonzero(np.unpackbits(self._allowed))[:kept])
        return keys

    def _at_right_angles(self, rows: Vector) -> Matrix:
        """The keys of rows that a zero vector is compared with, under cosine."""
        square = self._model.normalizer.right_angle if len(rows) else 0
        return as_keys(np.full((1, len(rows)), square, np.float32), rows[None])


def _cells(model: CompactModel, sizes: Vector) -> Cells:
    width = model.axes.shape[1]
    centres = np.pad(model.centres, ((0, 0), (0, padded(width) - width)))
    squares = np.einsum("ij,ij->i", centres, centres)
    return Cells(
        as_panels(model.axes),
        centres,
        as_panels(centres.T),
        squares,
        model.panels,
        width < model.columns,
        sizes,
    )


def _blocks(model: CompactModel, codes: Codes, by_cell: Vector, sizes: Vector, n_jobs: int | None) -> Blocks:
    """`by_cell` lists the rows, cell after cell."""
    ends, starts = sizes.cumsum(), np.cumsum([0, *-(-sizes // BLOCK)])
    width = -(-model.signs // 8)
    signs = aligned_zeros((starts[-1], width, BLOCK), np.uint8)
    entries = np.zeros(starts[-1] * BLOCK, np.int64)

    def fill(cell: int) -> None:
        rows, panels = by_cell[ends[cell] - sizes[cell] : ends[cell]], as_panels(model.decoder(cell))
        first, last = starts[cell : cell + 2]
        own, packed = np.empty(len(rows), np.float32), np.zeros(((last - first) * BLOCK, width), np.uint8)
        for span in spans(len(rows), _DECODED_ROWS):
            bits = model.signs_of(codes[rows[span]])
            decoded = product(bits * np.float32(2) - 1, panels)
            own[span] = np.einsum("ij,ij->i", decoded, decoded)
            packed[span] = np.packbits(bits, axis=1, bitorder="little")
        order = np.argsort(own)
        entries[first * BLOCK :][: len(rows)] = as_keys(own[None, order], rows[None, order].astype(np.int64))[
            0
        ]
        packed[: len(rows)] = packed[order]
        signs[first:last] = packed.reshape(-1, BLOCK, width).transpose(0, 2, 1)

    list(on_threads(n_jobs if len(codes) > FEW_ROWS else 1)(fill, np.flatnonzero(sizes).tolist()))
    least_terms = (entries[::BLOCK] >> 32).astype(np.int32).view(np.float32)
    return Blocks(signs, entries, least_terms, np.empty(0, np.int64), starts, int(np.diff(starts).max()))
