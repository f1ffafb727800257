"""Search of compact codes with float queries."""

from typing import Any

import numpy as np

from hch_core.arrays import Codes, Matrix, Vector, aligned_zeros, group_indices, spans
from hch_core.checks import as_codes, whole_number
from hch_core.errors import InputError
from hch_core.model.compact import CompactModel
from hch_core.numerics.products import PANEL, as_panels, padded, product
from hch_core.numerics.threads import in_batches, on_threads
from hch_core.search.cell_scan import BLOCK, Blocks
from hch_core.search.keys import as_keys, check_searchable, split_keys
from hch_core.search.probing import Cells, nearest_keys
from hch_core.search.rescoring import in_source_units

_FEW_ROWS = 8192  # by default at least so many are scanned, which costs next to nothing
_BATCH = 4096
_BATCH_HITS = 1 << 19
_HIT_WORK = 100
_DECODED_ROWS = 4096


def default_probe(model: CompactModel, rows: int) -> int:
    return max(model.probe, -(-len(model.centres) * _FEW_ROWS // max(rows, 1)))


class CompactIndex:
    """Holds the codes of a `compact` model, and ranks them by a query's distance to what they decode to.

    `model` is a fitted `HCH`, or the model of a run or of `load_model`. `codes` is what it encoded: uint8 of
    shape (n, bytes). Ties rank by row number.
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
        self._count, self._zero_rows = len(codes), np.flatnonzero(zero)
        by_cell = [kept for rows in group_indices(cells) if len(kept := rows[~zero[rows]])]
        used = np.array([cells[rows[0]] for rows in by_cell], np.int64)
        self._cells = _cells(self._model, used, np.array(list(map(len, by_cell)), np.int64))
        self._blocks = _blocks(self._model, codes, used, by_cell, n_jobs)

    def __len__(self) -> int:
        return self._count

    def search(
        self, vectors: Matrix, k: int = 10, probe: int | None = None, n_jobs: int | None = None
    ) -> tuple[Matrix, Matrix]:
        """Distances and row numbers of the nearest rows to float vectors, each (queries, min(k, n)).

        Distances are Euclidean, or 1 - cos. Each query scans its `probe` nearest cells, and more if those
        hold fewer than `k` rows. `n_jobs` counts threads, all cores by default.
        """
        queries, k = self._model.checked_rows("queries", vectors), min(whole_number("k", k, 1), self._count)
        normalizer, probe = self._model.normalizer, self._probe(probe)

        def search_span(span: slice) -> tuple[Matrix, Matrix]:
            keys, offsets = self._keys(normalizer(queries[span]), k, probe)
            keys.sort(axis=1)
            squares, rows = split_keys(keys)
            return in_source_units(squares + offsets[:, None], normalizer), rows

        found = in_batches(
            search_span, len(queries), self._work(len(queries), k, probe), n_jobs, batch_size(k)
        )
        return (
            found[0]
            if len(found) == 1
            else (np.vstack([d for d, _ in found]), np.vstack([rows for _, rows in found]))
        )

    def shortlists(self, queries: Matrix, length: int, probe: int | None) -> Matrix:
        """The rows of `search` in no order, for a batch of checked queries, on this thread."""
        keys = self._keys(self._model.normalizer(queries), min(length, self._count), self._probe(probe))[0]
        return split_keys(keys)[1]

    def _probe(self, probe: int | None) -> int:
        wanted = default_probe(self._model, self._count) if probe is None else whole_number("probe", probe, 1)
        return min(wanted, len(self._cells.sizes))

    def _work(self, queries: int, k: int, probe: int) -> int:
        return queries * (
            self._blocks.signs.size * probe // (8 * len(self._cells.sizes) or 1) + _HIT_WORK * (k + 50)
        )

    def _keys(self, normalized: Matrix, k: int, probe: int) -> tuple[Matrix, Vector]:
        """The best `k` in no order, and what each query adds to all their squared distances."""
        normalizer, scanned = self._model.normalizer, min(k, self._count - len(self._zero_rows))
        if scanned:
            keys, offsets = nearest_keys(self._cells, self._blocks, normalized, scanned, probe)
        else:
            keys, offsets = np.empty((len(normalized), 0), np.int64), np.zeros(len(normalized), np.float32)
        if not normalizer.cosine:
            return keys, offsets
        # A zero vector is at right angles to all others.
        right_angle = np.float32(2 / normalizer.radius**2)
        if len(self._zero_rows):
            zero_keys = as_keys((right_angle - offsets)[:, None], self._zero_rows[:k])
            keys = np.sort(np.hstack([keys, zero_keys]), axis=1)[:, :k]
        if (zero := normalizer.are_zero(normalized)).any():
            keys[zero], offsets[zero] = np.arange(k), right_angle
        return keys, offsets


def batch_size(k: int) -> int:
    """Queries to search together: many share each cell, and their hits stay within a few megabytes."""
    return min(max(_BATCH_HITS // max(k, 1), 1), _BATCH)


def _cells(model: CompactModel, used: Vector, sizes: Vector) -> Cells:
    width = model.axes.shape[1]
    centres = np.zeros((len(used), padded(width)), np.float32)
    centres[:, :width] = model.centres[used]
    decoders = np.zeros(
        (len(used), padded(model.decoders.shape[1]) // PANEL, padded(width), PANEL), np.float32
    )
    for panels, cell in zip(decoders, used, strict=True):
        panels[:, :width] = as_panels(model.decoders[cell].T)
    squares = np.einsum("ij,ij->i", centres, centres)
    return Cells(as_panels(model.axes), centres, as_panels(centres.T), squares, decoders, sizes)


def _blocks(
    model: CompactModel, codes: Codes, used: Vector, by_cell: list[Vector], n_jobs: int | None
) -> Blocks:
    starts = np.cumsum([0, *(-(-len(rows) // BLOCK) for rows in by_cell)])
    width = -(-model.decoders.shape[1] // 8)
    signs = aligned_zeros((starts[-1], width, BLOCK), np.uint8)
    terms, numbers = np.full(starts[-1] * BLOCK, np.inf, np.float32), np.zeros(starts[-1] * BLOCK, np.uint32)

    def fill(number: int) -> None:
        rows, panels = by_cell[number], as_panels(model.decoders[used[number]])
        first, last = starts[number : number + 2]
        own, packed = np.empty(len(rows), np.float32), np.zeros(((last - first) * BLOCK, width), np.uint8)
        for span in spans(len(rows), _DECODED_ROWS):
            bits = model.signs_of(codes[rows[span]])
            decoded = product(bits * np.float32(2) - 1, panels)
            own[span] = np.einsum("ij,ij->i", decoded, decoded)
            packed[span] = np.packbits(bits, axis=1, bitorder="little")
        order, places = np.argsort(own), slice(first * BLOCK, first * BLOCK + len(rows))
        terms[places], numbers[places], packed[: len(rows)] = own[order], rows[order], packed[order]
        signs[first:last] = packed.reshape(-1, BLOCK, width).transpose(0, 2, 1)

    list(on_threads(n_jobs if len(codes) > _FEW_ROWS else 1)(fill, range(len(by_cell))))
    return Blocks(signs, terms, terms[::BLOCK].copy(), numbers, starts)
