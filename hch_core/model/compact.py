"""The model of `compact`, whose codes decode to vectors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from hch_core.arrays import Array, Arrays, Codes, Matrix, Vector, aligned_zeros, group_indices
from hch_core.checks import as_codes
from hch_core.errors import InputError
from hch_core.method.beam import Beam
from hch_core.method.normalizing import Normalizer
from hch_core.model.base import Model
from hch_core.numerics.products import PANEL, as_panels, from_bfloat16, padded, product, to_bfloat16
from hch_core.numerics.threads import serial_blas

FEW_ROWS = 8192  # by default a search scans at least so many, which costs next to nothing
_TRIED_CELLS = 3
_DETOUR_PER_LOSS = 0.5  # how much farther than the nearest a cell may be, as a share of the loss so far
_TILE_VALUES = 1 << 22  # large, since a tile's rows are searched cell by cell


@dataclass(frozen=True)
class CompactModel(Model):
    """A code's first bits number its cell, and the others are signs b: it decodes to `(centre + b D) axes'`.

    Under cosine, the code of all zeros is kept for the zero vector.
    """

    axes: Matrix  # (d, p), orthonormal
    centres: Matrix  # (cells, p)
    panels: Array  # each cell's D' in bfloat16, with p filled up to whole panels
    signs: int
    dampings: Vector  # (cells,)
    probe: int  # cells that hold nearly all of a query's true neighbours

    @classmethod
    def with_decoders(
        cls,
        normalizer: Normalizer,
        axes: Matrix,
        centres: Matrix,
        decoders: Array,
        dampings: Vector,
        probe: int,
    ) -> Self:
        """`decoders` is (cells, signs, p). Rounding it to bfloat16 halves what a lone query must fetch."""
        count, signs, width = decoders.shape
        panels = aligned_zeros((count, padded(signs) // PANEL, padded(width), PANEL), np.uint16)
        for own, decoder in zip(panels, decoders, strict=True):
            own[:, :width] = to_bfloat16(as_panels(decoder.T))
        return cls(normalizer, axes, centres, panels, signs, dampings, probe)

    def decoder(self, cell: int) -> Matrix:
        """D, (signs, p)."""
        rows = self.panels[cell].transpose(0, 2, 1).reshape(-1, self.panels.shape[2])
        return from_bfloat16(rows[: self.signs, : self.axes.shape[1]])

    @property
    def cell_bits(self) -> int:
        return (len(self.centres) - 1).bit_length()

    @property
    def bits(self) -> int:
        return self.cell_bits + self.signs

    @property
    def ranked_by(self) -> str:
        return "decoder"

    @property
    def cell_count(self) -> int:
        return len(self.centres)

    def default_probe(self, rows: int) -> int:
        return max(self.probe, -(-self.cell_count * FEW_ROWS // max(rows, 1)))

    def require_hamming(self, run: object, purpose: str) -> None:
        raise InputError(
            f"{run}: its codes are of the preset compact, which Hamming distance cannot compare, and "
            f"{purpose} needs that. Train with --preset neighbors, or semantic."
        )

    def cell_sizes(self, codes: Codes) -> Vector:
        return np.bincount(self.cells_of(codes)[~self.are_zero(codes)], minlength=self.cell_count)

    @property
    def tile_rows(self) -> int:
        return max(_TILE_VALUES // max(self.columns, self.bits), 256)

    def encode_queries(self, vectors: Matrix, n_jobs: int | None = None) -> Matrix:
        """Queries stay floats."""
        return self.checked_rows("queries", vectors)

    def codes_of(self, normalized: Matrix) -> Codes:
        cells, signs = self.choose(product(normalized, self._axis_panels)[:, : self.axes.shape[1]])
        bits = np.hstack([(cells[:, None] >> np.arange(self.cell_bits) & 1).astype(bool), signs])
        if self.normalizer.metric.unit_length:
            bits[:, -1] |= ~bits.any(axis=1)
            bits[self.normalizer.are_zero(normalized)] = False
        return np.packbits(bits, axis=1, bitorder="little")

    def choose(self, reduced: Matrix) -> tuple[Vector, Matrix]:
        """Of each row's nearest cells, the one and the signs (as booleans) that decode nearest.

        A farther cell is tried only if it is farther by little beside the loss. So long codes, which would
        gain little from it, stay where a search looks first.
        """
        scores = product(reduced, self._centre_panels)[:, : len(self.centres)] * np.float32(2)
        scores -= np.einsum("ij,ij->i", self.centres, self.centres)  # |x|^2 less the squared distance
        every, nearest = np.arange(len(reduced)), scores.max(axis=1)
        cells, signs = np.zeros(len(reduced), np.int64), np.zeros((len(reduced), self.signs), bool)
        least = np.full(len(reduced), np.inf, np.float32)
        for _ in range(min(_TRIED_CELLS, len(self.centres))):
            tried = scores.argmax(axis=1)
            trying = np.flatnonzero(nearest - scores[every, tried] <= _DETOUR_PER_LOSS * least)
            scores[every, tried] = -np.inf
            for rows in (trying[some] for some in group_indices(tried[trying])):
                cell = tried[rows[0]]
                found, losses = self._beam(cell).search(reduced[rows] - self.centres[cell])
                better = losses < least[rows]
                won = rows[better]
                cells[won], signs[won], least[won] = cell, found[better], losses[better]
        return cells, signs

    def cells_of(self, codes: Codes) -> Vector:
        """Refuses what this model cannot have written."""
        first = codes[:, 0] + (codes[:, min(1, codes.shape[1] - 1)].astype(np.uint16) << 8)
        cells = first & (1 << self.cell_bits) - 1
        if cells.max(initial=0) >= len(self.centres):
            raise InputError(
                f"codes: row {cells.argmax():,} names no cell of this model. Give codes that it encoded."
            )
        return cells

    def signs_of(self, codes: Codes) -> Matrix:
        """(n, signs) uint8, 1 for +1 and 0 for -1."""
        return np.unpackbits(codes, axis=1, count=self.bits, bitorder="little")[:, self.cell_bits :]

    def are_zero(self, codes: Codes) -> Vector:
        """For each code, whether it is the one kept for the zero vector."""
        return (
            np.all(codes == 0, axis=1) if self.normalizer.metric.unit_length else np.zeros(len(codes), bool)
        )

    def decode(self, codes: Any) -> Matrix:
        """The vectors that codes stand for, (n, columns). Under cosine they stand for unit rows."""
        codes = as_codes("codes", codes, self.bits)
        cells, reduced = self.cells_of(codes), np.empty((len(codes), self.axes.shape[1]), np.float32)
        for rows in group_indices(cells):
            cell = cells[rows[0]]
            reduced[rows] = self.centres[cell] + (
                self.signs_of(codes[rows]) * np.float32(2) - 1
            ) @ self.decoder(cell)
        decoded = self.normalizer.restore(reduced @ self.axes.T)
        decoded[self.are_zero(codes)] = 0
        return decoded

    def arrays(self) -> Arrays:
        own = {
            "axes": self.axes,
            "centres": self.centres,
            "decoders": np.array([to_bfloat16(self.decoder(cell)) for cell in range(len(self.centres))]),
            "dampings": self.dampings,
        }
        return self.normalizer.arrays() | own | {"probe": np.asarray(self.probe)}

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        own = arrays["axes"], arrays["centres"], from_bfloat16(arrays["decoders"]), arrays["dampings"]
        return cls.with_decoders(Normalizer.of(arrays), *own, int(arrays["probe"]))

    def _beam(self, cell: int) -> Beam:
        if cell not in self._beams:
            with serial_blas():
                self._beams[cell] = Beam.of(self.decoder(cell), float(self.dampings[cell]))
        return self._beams[cell]

    @cached_property
    def _beams(self) -> dict[int, Beam]:
        return {}

    @cached_property
    def _axis_panels(self) -> Array:
        return as_panels(self.axes)

    @cached_property
    def _centre_panels(self) -> Array:
        return as_panels(self.centres.T)
