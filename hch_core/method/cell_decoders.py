"""Fitting one cell of `compact`: a row decodes to `centre + b D`, for signs b."""

from typing import NamedTuple

import numpy as np

from hch_core.arrays import Matrix, Vector
from hch_core.method.beam import Beam, path_count

_VARIANCE_LEFT = 0.33  # of an axis's variance, once it has been given one more bit
_VARIANCE_TAKEN = 0.8  # the bit's own: more than the rest, so that the codes reach into heavy tails
_MIXED_BITS = 64  # bits
_ROUNDS = 3
_RIDGE = 20  # rows that hold each round to the one before
_PULL = 10  # rows a bit that hold it to the start, which has seen the neighbouring cells too


class CellDecoder(NamedTuple):
    centre: Vector  # (p,)
    decoder: Matrix  # (bits, p)
    damping: float  # of its `Beam`


def first_decoder(centre: Vector, covariance: Matrix, bits: int, rng: np.random.Generator) -> CellDecoder:
    """Each bit goes to the axis with the most variance left. Rotating the bits lets each serve many axes."""
    left, axes = np.linalg.eigh(covariance)
    floor = max(1e-12 * left[-1], 1e-16)
    left, decoder = np.maximum(left, floor), np.empty((bits, len(axes)))
    for bit in range(bits):
        axis = left.argmax()
        decoder[bit] = axes[:, axis] * np.sqrt(left[axis] * _VARIANCE_TAKEN)
        left[axis] = max(left[axis] * _VARIANCE_LEFT, floor)
    for part in np.array_split(decoder, -(-bits // _MIXED_BITS)):
        part[:] = np.linalg.qr(rng.standard_normal((len(part), len(part))))[0] @ part
    longest_first = np.argsort(-np.einsum("ij,ij->i", decoder, decoder), kind="stable")
    return CellDecoder(centre, decoder[longest_first].astype(np.float32), float(left.max() / 2))


def fitted_decoder(start: CellDecoder, rows: Matrix) -> CellDecoder:
    """Alternate between encoding the cell's rows, and least squares for D and the centre.

    What the bits miss is noise to the fit. So the less of the variance they miss, the less the start holds
    it.
    """
    bits, first = len(start.decoder), np.vstack([start.decoder, start.centre])
    both, design = first.copy(), np.ones((len(rows), bits + 1), np.float32)
    for _ in range(_ROUNDS if len(rows) else 0):
        beam = Beam.of(both[:bits], start.damping, path_count(bits))
        design[:, :bits] = np.float32(2) * beam.search(rows - both[bits])[0] - 1
        errors = rows - design @ both
        missed = float(np.square(errors).sum()) / len(rows)
        pull = _PULL * bits * missed / (missed + float(np.square(both[:bits]).sum()))
        gram = (design.T @ design).astype(np.float64) + (_RIDGE + pull) * np.eye(bits + 1)
        both += np.linalg.solve(gram, design.T @ errors + pull * (first - both))
    return CellDecoder(both[bits], both[:bits], start.damping)
