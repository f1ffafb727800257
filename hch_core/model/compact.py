"""The model of `compact`, whose codes decode to vectors."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hch_core.arrays import Array, Arrays, Codes, Matrix, Vector, group_indices
from hch_core.checks import as_codes
from hch_core.errors import InputError
from hch_core.lazy import cached
from hch_core.method.beam import WIDE, Beam
from hch_core.method.cells import cell_costs
from hch_core.method.normalizing import Normalizer
from hch_core.model.base import Model
from hch_core.numerics.products import as_panels, from_bfloat16, product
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

    axes: Matrix | None  # (d, p), orthonormal; None if the cells are in the rows' own d columns
    centres: Matrix  # (cells, p)
    decoders: Array  # (cells, signs, p): each cell's D in bfloat16, which halves what a query must fetch
    dampings: Vector  # (cells,)
    probe: int  # cells that hold nearly all of a query's true neighbours
    spreads: Vector | None = None  # (cells,) if rows try their likeliest cells, and not the nearest
    paths: int = WIDE  # of the beam

    def decoder(self, cell: int) -> Matrix:
        return from_bfloat16(self.decoders[cell])

    def expanded(self, reduced: Array) -> Array:
        """Normalized rows, from their components along the axes."""
        return reduced if self.axes is None else reduced @ self.axes.T

    @property
    def signs(self) -> int:
        return self.decoders.shape[1]

    @property
    def width(self) -> int:
        return self.decoders.shape[2]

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

    @property
    def tile_rows(self) -> int:
        return max(_TILE_VALUES // max(self.columns, self.bits), 256)

    def encode_queries(self, vectors: Matrix, n_jobs: int | None = None) -> Matrix:
        """Queries stay floats."""
        return self.checked_rows("queries", vectors)

    def codes_of(self, normalized: Matrix) -> Codes:
        reduced = normalized if self.axes is None else product(normalized, self._axis_panels)[:, : self.width]
        cells, signs, _ = self.choose(reduced)
        bits = np.hstack([(cells[:, None] >> np.arange(self.cell_bits) & 1).astype(bool), signs])
        if self.normalizer.metric.unit_length:
            bits[:, -1] |= ~bits.any(axis=1)
            bits[self.normalizer.are_zero(normalized)] = False
        return np.packbits(bits, axis=1, bitorder="little")

    def choose(self, reduced: Matrix) -> tuple[Vector, Matrix, Vector]:
        """Of each row's nearest cells, the one and the signs (as booleans) that decode nearest; and the loss.

        A farther cell is tried only if it is farther by little beside the loss. So long codes, which would
        gain little from it, stay where a search looks first.
        """
        scores = product(reduced, self._centre_panels)[:, : len(self.centres)] * np.float32(2)
        scores -= np.einsum("ij,ij->i", self.centres, self.centres)  # |x|^2 less the squared distance
        every, nearest = np.arange(len(reduced)), scores.max(axis=1)
        cells, signs = np.zeros(len(reduced), np.int64), np.zeros((len(reduced), self.signs), bool)
        least = np.full(len(reduced), np.inf, np.float32)
        likelihoods = scores
        if self.spreads is not None:
            likelihoods = -cell_costs(np.einsum("ij,ij->i", reduced, reduced)[:, None] - scores, self.spreads)
        for _ in range(min(_TRIED_CELLS, len(self.centres))):
            tried = likelihoods.argmax(axis=1)
            trying = np.flatnonzero(nearest - scores[every, tried] <= _DETOUR_PER_LOSS * least)
            likelihoods[every, tried] = -np.inf
            for rows in (trying[some] for some in group_indices(tried[trying])):
                cell = tried[rows[0]]
                found, losses = self._beam(cell).search(reduced[rows] - self.centres[cell])
                better = losses < least[rows]
                won = rows[better]
                cells[won], signs[won], least[won] = cell, found[better], losses[better]
        return cells, signs, least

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
        decoded = self.normalizer.restore(self.decode_normalized(codes))
        decoded[self.are_zero(codes)] = 0
        return decoded

    def decode_normalized(self, codes: Codes) -> Matrix:
        """As normalized rows. Each depends on its own code alone."""
        cells, reduced = self.cells_of(codes), np.empty((len(codes), self.width), np.float32)
        for rows in group_indices(cells):
            cell, signs = cells[rows[0]], self.signs_of(codes[rows]) * np.float32(2) - 1
            reduced[rows] = (
                self.centres[cell] + product(signs, as_panels(self.decoder(cell)))[:, : self.width]
            )
        return reduced if self.axes is None else product(reduced, self._column_panels)[:, : self.columns]

    def arrays(self) -> Arrays:
        own = {
            name: vars(self)[name]
            for name in ("axes", "centres", "decoders", "dampings", "probe", "spreads", "paths")
        }
        return self.normalizer.arrays() | {
            name: np.asarray(each) for name, each in own.items() if each is not None
        }

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        cells = arrays["centres"], arrays["decoders"], arrays["dampings"], int(arrays["probe"])
        paths = int(arrays.get("paths", WIDE))
        return cls(Normalizer.of(arrays), arrays.get("axes"), *cells, arrays.get("spreads"), paths)

    def _beam(self, cell: int) -> Beam:
        if cell not in self._beams:
            with serial_blas():
                self._beams[cell] = Beam.of(self.decoder(cell), float(self.dampings[cell]), self.paths)
        return self._beams[cell]

    @cached
    def _beams(self) -> dict[int, Beam]:
        return {}

    @cached
    def _axis_panels(self) -> Array:
        assert self.axes is not None
        return as_panels(self.axes)

    @cached
    def _column_panels(self) -> Array:
        assert self.axes is not None
        return as_panels(self.axes.T)

    @cached
    def _centre_panels(self) -> Array:
        return as_panels(self.centres.T)
