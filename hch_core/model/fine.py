"""Fine codes: a second code for each row of `compact`, of what the first one leaves over."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hch_core.arrays import Array, Arrays, Codes, Matrix, Vector, spans
from hch_core.lazy import cached
from hch_core.method.trellis import MOST_BITS, STEPS, fitted_scales, levels_of, symbols_for
from hch_core.model.compact import CompactModel
from hch_core.numerics.products import as_panels, product

GROUP = 8  # axes that have the same number of bits, so that each of their bits fills a byte
FACTOR_BYTES = 8
_TILE_VALUES = 1 << 19
_SHORTEST = 1e-6  # what a row is taken to decode to at least, under cosine
_LEAST_VARIANCE = 1e-12


def byte_count(columns: int, bits: float) -> int:
    """Of a code with so many bits a column, without its factors."""
    return round(bits * -(-columns // GROUP))


@dataclass(frozen=True)
class Axes:
    """The principal axes of the residuals, widest first, filled up with zeros to whole groups."""

    directions: Matrix  # (d, axes)
    variances: Vector

    @classmethod
    def of(cls, residuals: Matrix) -> "Axes":
        """Half of the rows give the axes, and the others their variances, which few rows would overrate."""
        lengths = np.sqrt(np.square(residuals, dtype=np.float64).sum(axis=1, keepdims=True))
        alike = (residuals / np.maximum(lengths, 1e-30)).astype(np.float32)  # each row has its own scale
        fitted, unseen = alike[::2], alike[1::2]
        directions = np.linalg.eigh((fitted.T @ fitted).astype(np.float64))[1].astype(np.float32)
        variances = np.maximum(np.square(unseen @ directions).mean(axis=0), _LEAST_VARIANCE)
        order, lacking = np.argsort(-variances, kind="stable"), -len(variances) % GROUP
        return cls(
            np.pad(directions[:, order], ((0, 0), (0, lacking))), np.pad(variances[order], (0, lacking))
        )

    def allotted(self, size: int) -> Vector:
        """The bits of each axis, for so many bytes: each goes to the group whose error is largest."""
        variances = self.variances.reshape(-1, GROUP).mean(axis=1, dtype=np.float64)
        errors = variances[:, None] / 4.0 ** np.arange(MOST_BITS)
        groups = np.argsort(-errors, axis=None, kind="stable")[:size] // MOST_BITS
        return np.bincount(groups, minlength=len(variances)).repeat(GROUP)


@dataclass(frozen=True)
class FineCoder:
    """A fine code has the lowest bit of each axis's symbol, then the next bit of those that have two, and so
    on. Last come two float32: a term t, and a gain g.

    With c what the short code decodes to, and v = (levels * steps) basis', a row decodes to c + g v. Under
    cosine, that is the unit vector (1 + t) c / |c| + g v. `search/fine.py` tells what else t is for.
    """

    model: CompactModel
    basis: Matrix  # (d, axes)
    bits: Vector  # of each axis, falling
    steps: Vector  # between its levels

    @classmethod
    def fitted(cls, model: CompactModel, axes: Axes, size: int, seed: int) -> Self:
        """Of `size` bytes. A rotation mixes the axes that have equal bits, so that all are about normal."""
        bits = axes.allotted(size)
        bits = bits[bits > 0]
        basis, steps = np.empty((model.columns, len(bits)), np.float32), np.empty(len(bits), np.float32)
        for count in np.unique(bits).tolist():
            own = np.flatnonzero(bits == count)
            rotation = np.linalg.qr(np.random.default_rng([seed, count]).normal(size=(len(own), len(own))))[0]
            basis[:, own] = axes.directions[:, own] @ rotation.astype(np.float32)
            steps[own] = STEPS[count] * np.sqrt(axes.variances[own].mean())
        return cls(model, basis, bits, steps)

    @cached
    def plane_bytes(self) -> Vector:
        """Of the symbols' lowest bits, of their next, and so on."""
        return (self.bits > np.arange(self.bits[0])[:, None]).sum(axis=1) // GROUP

    @property
    def row_bytes(self) -> int:
        return int(self.plane_bytes.sum()) + FACTOR_BYTES

    def encode(self, vectors: Matrix, codes: Codes) -> Codes:
        """Of rows, and their short codes. Each depends on its own row alone."""
        fine = np.empty((len(vectors), self.row_bytes), np.uint8)
        for span in self._tiles(len(vectors)):
            fine[span] = self._encoded(self.model.normalizer(vectors[span]), codes[span])
        return fine

    def decode(self, codes: Codes, fine: Codes) -> Matrix:
        """The vectors that short and fine codes stand for together."""
        normalizer = self.model.normalizer
        vectors = np.empty((len(codes), self.model.columns), normalizer.restored_type)
        for span in self._tiles(len(codes)):
            terms, gains = np.hsplit(fine[span, -FACTOR_BYTES:].copy().view("<f4"), 2)
            coarse = self.model.decode_normalized(codes[span])
            detail = gains * self._along_columns(
                levels_of(self._symbols_in(fine[span]), self.bits) * self.steps
            )
            if normalizer.metric.unit_length:
                shares = ((1 + np.float64(terms)) / self._lengths(coarse)).astype(vectors.dtype)
                vectors[span] = shares * normalizer.centre.astype(vectors.dtype)
                vectors[span] += normalizer.radius * (shares * coarse + detail)
            else:
                vectors[span] = normalizer.restore(coarse + detail)
        vectors[self.model.are_zero(codes)] = 0
        return vectors

    def arrays(self) -> Arrays:
        return {"basis": self.basis, "bits": self.bits, "steps": self.steps}

    def _encoded(self, rows: Matrix, codes: Codes) -> Codes:
        coarse = self.model.decode_normalized(codes)
        values = product(rows - coarse, self._basis_panels)[:, : len(self.bits)]
        scales = fitted_scales(np.ascontiguousarray(values), self.bits, self.steps)
        symbols = symbols_for(values / (np.maximum(scales, 1e-20)[:, None] * self.steps), self.bits)
        quantized = levels_of(symbols, self.bits) * self.steps
        gains = _products(values, quantized) / _products(quantized, quantized)  # by least squares
        factors = self._factors(coarse, self._along_columns(quantized), gains)
        factors[self.model.are_zero(codes)] = 0
        planes = [
            np.packbits(symbols[:, : GROUP * size] >> plane & 1, axis=1, bitorder="little")
            for plane, size in enumerate(self.plane_bytes.tolist())
        ]
        return np.hstack([*planes, factors.astype("<f4").view(np.uint8)])

    def _factors(self, coarse: Matrix, directions: Matrix, gains: Matrix) -> Matrix:
        normalizer, detail = self.model.normalizer, gains * directions
        if not normalizer.metric.unit_length:
            terms = _products(2 * coarse + detail, detail) * (not normalizer.metric.inner_product)
            return np.hstack([terms, gains])
        lengths = self._lengths(coarse + detail)
        return np.hstack([self._lengths(coarse) / lengths - 1, gains / lengths])

    def _symbols_in(self, fine: Codes) -> Matrix:
        symbols = np.zeros((len(fine), len(self.bits)), np.uint8)
        planes = np.hsplit(fine, self.plane_bytes.cumsum())[:-1]
        for number, plane in enumerate(planes):
            symbols[:, : GROUP * plane.shape[1]] |= np.unpackbits(plane, axis=1, bitorder="little") << number
        return symbols

    def _lengths(self, normalized: Matrix) -> Matrix:
        """(n, 1) float64, in the units of unit rows."""
        centre, radius = self.model.normalizer.centre, np.float64(self.model.normalizer.radius)
        along = _products(normalized, np.broadcast_to(np.float32(centre), normalized.shape))
        squares = centre @ centre + 2 * radius * along + radius**2 * _products(normalized, normalized)
        return np.sqrt(np.maximum(squares, _SHORTEST**2))

    def _along_columns(self, along_axes: Matrix) -> Matrix:
        return product(along_axes, self._column_panels)[:, : self.model.columns]

    def _tiles(self, count: int) -> list[slice]:
        return list(spans(count, max(_TILE_VALUES // self.model.columns, 16 * self.model.cell_count, 256)))

    @cached
    def _basis_panels(self) -> Array:
        return as_panels(self.basis)

    @cached
    def _column_panels(self) -> Array:
        return as_panels(self.basis.T)


def _products(rows: Matrix, others: Matrix) -> Matrix:
    """(n, 1)"""
    return np.einsum("ij,ij->i", rows, others)[:, None]
